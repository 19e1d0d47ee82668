# SPDX-License-Identifier: GPL-2.0
# guest: --memory 512M --far-node 128M --movable
"""A node whose memory goes offline while it is a backend."""

import contextlib
from pathlib import Path

import pytest

from harness import BUILD, MIB, PAGE, run, wait_for
from workloads.offload import LOCAL, SIZE, attach, backend_status, filled, settle
from workloads.tier import FAR, NEAR, linux_leaves_pages_be, share_on

SHUTTLE = BUILD / "tests/policies/shuttle.bpf.o"


@pytest.fixture(scope="module", autouse=True)
def module():
    with linux_leaves_pages_be():
        run("modprobe", "farmem")
        yield


@contextlib.contextmanager
def offline():
    """Linux tries for ever to move a frame that somebody holds."""
    (state,) = Path("/sys/devices/system/node/node1").glob("memory[0-9]*/state")
    run("timeout", 60, "sh", "-c", 'echo offline >"$0"', state, timeout=120)
    try:
        yield
    finally:
        state.write_text("online_movable")


def test_the_node_goes_offline_in_mid_move_and_is_used_again(make_backend, cgroup):
    node = make_backend("node", size=64 * MIB)
    with filled(cgroup, 4 * MIB) as memory:
        attach(cgroup, node, None, SHUTTLE)
        cgroup.attach("--set", "down=1", "--set", "up=1")
        memory.churn(writes=100, pages=128)
        wait_for(lambda: cgroup.status()["shadow_hits"], "shadows in use")
        with offline():
            assert share_on(FAR, memory) == 0
            assert backend_status(node)["shadow_bytes"] == 0
            assert cgroup.status()["backend_health"] != "ok"
            wait_for(lambda: cgroup.status()["node_bytes"] == 0, "the node to count as empty")
            memory.advance(1000)
        hits = cgroup.status()["shadow_hits"]
        wait_for(lambda: cgroup.status()["shadow_hits"] > hits, "shadows in use again")
        wait_for(lambda: cgroup.status()["backend_health"] == "ok", "the node to be well")
        memory.stop()
        memory.verify()


def test_idle_shadows_do_not_keep_the_node_online(make_backend, cgroup):
    node = make_backend("node", size=64 * MIB)
    with filled(cgroup, 2 * MIB) as memory:
        attach(cgroup, node, None, SHUTTLE)
        cgroup.attach("--set", "down=1")
        wait_for(lambda: share_on(FAR, memory) > 0.8, "the pages to go")
        cgroup.attach("--set", "down=0", "--set", "up=1")
        wait_for(lambda: backend_status(node)["shadow_bytes"] > MIB, "the shadows")
        with offline():
            assert share_on(NEAR, memory) == 1
            cgroup.detach()
        memory.verify()


def test_the_next_tier_keeps_the_budget_while_the_node_is_offline(make_backend, cgroup):
    node, disk = make_backend("node", size=64 * MIB), make_backend("brd")
    with filled(cgroup) as memory:
        cgroup.attach("builtin", "--backend", f"{node},{disk}", "--local", f"{LOCAL}B")
        wait_for(lambda: share_on(FAR, memory) * SIZE >= SIZE - LOCAL, "the pages to go")
        with offline():
            settle(cgroup)
            assert memory.far_pages() * PAGE >= SIZE - LOCAL
            memory.verify()
