# SPDX-License-Identifier: GPL-2.0
# guest: --far-node 128M
# shares: node
"""A NUMA node without CPUs as a backend."""

import json
import os
import re
from pathlib import Path

import pytest

from harness import BUILD, MIB, PAGE, farmemctl, open_backend, run, wait_for
from workloads.checkmem import PAGEMAP_FRAME, PAGEMAP_SOFT_DIRTY
from workloads.offload import (LOCAL, SIZE, SLACK, attach, backend_status, exercise, filled,
                               other_swap, proc_bytes, setting)
from workloads.tier import BALANCING, DEMOTION, FAR, NEAR, linux_leaves_pages_be, nodes, share_on

SHUTTLE = BUILD / "tests/policies/shuttle.bpf.o"
NODE = Path("/sys/devices/system/node/node1")
KSM = Path("/sys/kernel/mm/ksm")


@pytest.fixture(scope="module", autouse=True)
def module():
    """Stays loaded, which saves each test a second."""
    with linux_leaves_pages_be():
        run("modprobe", "farmem")
        yield


@pytest.fixture
def node(make_backend):
    return make_backend("node", size=64 * MIB)


def await_budget(cgroup, local=LOCAL):
    return wait_for(lambda: (status := cgroup.status())["local_bytes"] <= local and status,
                    "the budget to be met")


def send(cgroup, to, *memories):
    cgroup.attach("--set", f"down={int(to == FAR)}", "--set", f"up={int(to == NEAR)}")
    # The last few may wait in a CPU's batch, where nobody can take them.
    wait_for(lambda: all(share_on(to, memory) > 0.9 for memory in memories), f"node {to}")


@pytest.fixture
def shadowed(cgroup, node):
    """A process whose pages have been to the node and back."""
    with filled(cgroup, 4 * MIB) as memory:
        attach(cgroup, node, None, SHUTTLE)
        send(cgroup, FAR, memory)
        send(cgroup, NEAR, memory)
        wait_for(lambda: backend_status(node)["shadow_bytes"] >= 0.9 * memory.size, "the shadows")
        yield memory


@pytest.mark.parametrize("page_size", ["4k", "huge"])
def test_pages_on_the_node_are_used_in_place_and_come_back(cgroup, node, page_size):
    with filled(cgroup, page_size=page_size) as memory:
        attach(cgroup, node)
        status = await_budget(cgroup)
        assert nodes(memory).count(FAR) * PAGE >= SIZE - LOCAL
        assert SIZE - LOCAL <= status["far_bytes"] == status["node_bytes"] <= SIZE
        assert status["demoted_pages"] * PAGE >= SIZE - LOCAL - SLACK  # a batch is counted last
        assert bool(status["split_huge_pages"]) == (page_size == "huge")
        exercise(memory)
        status = cgroup.status()
        assert status["faults"] == status["fallback_reclaims"] == memory.far_pages() == 0
        assert cgroup.path.name in farmemctl("backend", "remove", node, check=False).stderr
        assert "detach first" in farmemctl("attach", cgroup, "--backend", "zram", check=False).stderr

        assert farmemctl("detach", cgroup, "--json")["returned_bytes"] >= SIZE - LOCAL - SLACK
        assert share_on(NEAR, memory) == 1
        memory.verify()


@pytest.mark.parametrize("policy", ["builtin", "hotbox"])
def test_only_hot_pages_are_promoted(cgroup, node, policy):
    with filled(cgroup) as memory:
        attach(cgroup, node, policy=policy)
        await_budget(cgroup)
        hot = {"first": "".join(map(str, nodes(memory))).index(str(FAR) * 512), "pages": 256}
        memory.touch(first=hot["first"] + 256, pages=256)
        memory.keep_warm(**hot)
        wait_for(lambda: share_on(NEAR, memory, **hot) == 1, "the hot pages to come near")
        memory.stop()
        assert share_on(FAR, memory, first=hot["first"] + 256, pages=256) == 1
        status = await_budget(cgroup)
        assert status["skipped_extents"] and not status["budget_waits"]
        memory.verify()


def test_clean_pages_go_back_to_their_shadows(cgroup, shadowed):
    shadowed.verify()
    before = cgroup.status()["shadow_hits"]
    send(cgroup, FAR, shadowed)
    wait_for(lambda: cgroup.status()["shadow_hits"] - before > 0.8 * shadowed.pages, "remaps")
    shadowed.verify()


def test_a_shadow_is_not_used_after_any_kind_of_write(cgroup, shadowed):
    shadowed.fill(seed=2, first=0, pages=256)
    shadowed.fill_by_kernel(first=256, pages=256)
    shadowed.advise("dontneed", first=512, pages=256)
    shadowed.fill(seed=3, first=512, pages=256)
    shadowed.fill(seed=4, first=768, pages=256)
    shadowed.advise("free", first=768, pages=256)
    shadowed.fork().close()  # makes them look shared again
    send(cgroup, FAR, shadowed)
    shadowed.verify()


def test_a_shadowed_page_cannot_be_written_without_a_fault(shadowed):
    """Lockless GUP would write through a writable PTE, and need not dirty it."""
    def faults():
        return int(Path(f"/proc/{shadowed.pid}/stat").read_text().split()[9])

    before = faults()
    shadowed.fill(seed=2)
    assert faults() - before >= 0.9 * shadowed.pages


def test_a_child_cannot_free_the_pages_that_it_shares(cgroup, shadowed):
    """Only a dirty bit keeps Linux from dropping them for the parent too."""
    with shadowed.fork() as child:
        child.advise("free")
        with pytest.raises(BlockingIOError):
            cgroup.write("memory.reclaim", "64M")
    shadowed.verify()


def test_shadows_go_with_their_pages(node, shadowed):
    shadowed.fill(seed=2, pages=512)
    shadowed.advise("dontneed", first=512)
    wait_for(lambda: backend_status(node)["shadow_bytes"] < SLACK, "the sweep")


def test_shadows_make_way_for_anyone_who_wants_the_node(node, shadowed):
    pool = NODE / "hugepages/hugepages-2048kB/nr_hugepages"
    with setting(pool, 64):
        assert backend_status(node)["shadow_bytes"] < SLACK
    shadowed.verify()


def test_pages_written_throughout_their_promotion_keep_every_write(cgroup, shadowed):
    def both_outcomes():
        status = cgroup.status()
        return all(status[key] - before[key] >= 200 for key in ("promotion_aborts", "promoted_pages"))

    before = cgroup.status()
    shadowed.churn(2, writes=100, pages=256)
    cgroup.attach("--set", "down=1", "--set", "up=1")
    wait_for(both_outcomes, "aborts and commits")
    shadowed.stop()
    shadowed.verify()


def test_soft_dirty_bits_cleared_in_mid_move_still_catch_the_next_write(cgroup, node):
    """Linux's clear_refs leaves a migration entry writable."""
    def moved_enough():
        for _ in range(150):
            Path(f"/proc/{memory.pid}/clear_refs").write_text("4")
            assert not any(entry & PAGEMAP_SOFT_DIRTY for entry in memory.pagemap())
            memory.fill("zero")
            assert all(entry & PAGEMAP_SOFT_DIRTY for entry in memory.pagemap())
        return cgroup.status()["demoted_pages"] > 4 * memory.pages

    with filled(cgroup, MIB) as memory:
        attach(cgroup, node, None, SHUTTLE)
        cgroup.attach("--set", "down=1", "--set", "up=1")
        wait_for(moved_enough, "enough moves among the writes")


def test_shared_pages_take_the_ordinary_migration(cgroup, node):
    with filled(cgroup, 4 * MIB) as memory, memory.fork() as child:
        attach(cgroup, node, None, SHUTTLE)
        send(cgroup, FAR, memory, child)
        send(cgroup, NEAR, memory, child)
        assert backend_status(node)["shadow_bytes"] < SLACK
        assert proc_bytes(f"/proc/{child.pid}/smaps_rollup", "Pss_Anon") < 0.75 * memory.size
        exercise(memory, child, touches=500)


def merge(memory, pages):
    memory.fill("zero", pages=pages)
    memory.advise("mergeable", pages=pages)
    with setting(KSM / "run", 1):
        wait_for(lambda: proc_bytes(f"/proc/{memory.pid}/smaps_rollup", "KSM") > 0.9 * pages * PAGE,
                 "KSM to merge")


def test_pages_that_ksm_has_merged_stay_where_they_are(cgroup, node):
    with filled(cgroup, 2 * MIB) as memory:
        merge(memory, 256)
        attach(cgroup, node, None, SHUTTLE)
        cgroup.attach("--set", "down=1")
        wait_for(lambda: share_on(FAR, memory, first=256) > 0.8, "the others to go")
        assert share_on(NEAR, memory, pages=256) > 0.75
        assert cgroup.status()["refused_pages"] == 0
        memory.verify()


def test_merged_pages_on_the_node_do_not_keep_others_from_coming_near(cgroup, node):
    merged = 6 * MIB // PAGE
    with filled(cgroup, 7 * MIB) as memory:
        memory.fill("zero", pages=merged)
        attach(cgroup, node, None, SHUTTLE)
        send(cgroup, FAR, memory)
        wait_for(lambda: share_on(FAR, memory, first=merged) > 0.8, "the others to go")
        merge(memory, merged)
        attach(cgroup, node, 4 * MIB)
        wait_for(lambda: memory.touch() or share_on(NEAR, memory, first=merged) > 0.5,
                 "the others to come near")
        memory.verify()


def test_a_huge_page_is_split_only_if_its_parts_differ(cgroup, node):
    def is_whole(page):
        with open("/proc/kpageflags", "rb") as flags:
            frame = memory.pagemap()[page] & PAGEMAP_FRAME
            return int.from_bytes(os.pread(flags.fileno(), 8, frame * 8), "little") >> 22 & 1

    with filled(cgroup, 8 * MIB, page_size="huge") as memory:
        # The end of the first huge page and all of the second are hot, and just fit.
        memory.churn(writes=0, first=448, pages=64 + 512)
        attach(cgroup, node, None, "hotbox")
        wait_for(lambda: cgroup.status()["scans"] >= 8, "the heat to be known")
        cgroup.attach("--local", f"{cgroup.read_int('memory.current') - 3 * MIB}B")
        wait_for(lambda: share_on(FAR, memory) > 3 / 8, "most of the other two to go")
        memory.stop()
        assert is_whole(0) and is_whole(512)

        hot = {"first": 448, "pages": 64 + 512 + 384}
        memory.keep_warm(**hot)
        wait_for(lambda: share_on(FAR, memory, pages=448), "the cold part to make way")
        memory.stop()
        assert share_on(NEAR, memory, first=448, pages=64) == 1
        assert is_whole(512) and not is_whole(0)
        memory.verify()


def test_two_tiers(make_backend, cgroup):
    node, disk = make_backend("node", size=6 * MIB), make_backend("brd")
    with filled(cgroup, 24 * MIB) as memory:
        cgroup.attach("builtin", "--backend", f"{disk},{node}", "--local", "6M")
        status = await_budget(cgroup)
        assert status["backend"] == f"{node},{disk}"
        assert 4 * MIB <= status["node_bytes"] <= 6 * MIB + SLACK
        assert status["swapped_bytes"] >= 11 * MIB
        assert status["far_bytes"] == status["node_bytes"] + status["swapped_bytes"]
        assert f'farmem_node_bytes{{cgroup="{status["cgroup"]}"}}' in farmemctl("metrics").stdout
        wait_for(lambda: farmemctl("heat", cgroup, "--json")["processes"][0]["node_bytes"] > 3 * MIB)
        assert re.search(r"MiB on node\d+, .* on brd", farmemctl("heat", cgroup).stdout)
        exercise(memory, touches=2000)

        # Linux counts the node's pages too, so they are the first to go on.
        cgroup.write("memory.max", "7M")
        assert cgroup.status()["node_bytes"] < 3 * MIB
        exercise(memory, touches=1000)
        cgroup.write("memory.max", "max")


def test_hotbox_sends_idle_pages_on_from_the_node(make_backend, cgroup, node):
    with filled(cgroup) as memory:
        cgroup.attach("hotbox", "--backend", f"{node},{make_backend('brd')}", "--local", "6M")
        assert await_budget(cgroup)["swapped_bytes"] == 0
        cgroup.attach("--set", "spill_ms=500")
        wait_for(lambda: memory.far_pages() * PAGE >= SIZE - LOCAL, "the cold pages to go on")
        memory.verify()


def test_a_full_node_leaves_pages_near(make_backend, cgroup):
    with other_swap(), filled(cgroup) as memory:
        cgroup.attach("builtin", "--backend", make_backend("node", size=4 * MIB), "--local", "6M",
                      "--overflow", "no")
        wait_for(lambda: cgroup.status()["refused_pages"], "refusals")
        assert 3 * MIB <= cgroup.status()["node_bytes"] <= 4 * MIB + SLACK
        exercise(memory, touches=1000)
        assert memory.far_pages() == 0


def test_mistakes_are_named(cgroup, node):
    with open_backend("brd") as disk:
        for *command, status, message in [
            ("backend", "add", "x", "node:0", 1, "has CPUs; choose from: 1"),
            ("backend", "add", "x", "node:7", 1, "is absent"),
            ("backend", "add", "x", "node:one", 2, "write node:N"),
            ("backend", "add", "x", "node:1", 1, "a backend already"),
            ("backend", "add", "x", "node:1", "--size", "1G", 1, "holds only"),
            ("attach", cgroup, "--backend", f"{disk},{node},zram", 2, "one node, and first"),
            ("attach", cgroup, "--backend", ",", 2, "from 1 to 16 backends"),
            ("attach", cgroup, "--backend", f"{node},absent", 1, "no backend 'absent'"),
        ]:
            done = farmemctl(*command, check=False)
            assert done.returncode == status and message in done.stderr, done


def test_doctor_notices_when_linux_moves_pages_too():
    def tiering():
        checks = json.loads(farmemctl("doctor", "--json", check=False).stdout)["checks"]
        return next(check for check in checks if check["name"] == "tiering")

    assert tiering()["status"] == "ok"
    for file in BALANCING, DEMOTION:
        with setting(file, 1):
            assert tiering()["status"] == "warning" and file in tiering()["remedy"]
