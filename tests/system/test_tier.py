# SPDX-License-Identifier: GPL-2.0
# guest: --far-node 128M
# shares: node
"""A NUMA node without CPUs as a backend."""

import json
import os
import re
import subprocess
import time
from pathlib import Path

import pytest

from harness import BUILD, MIB, PAGE, farmemctl, open_backend, run, wait_for
from workloads.checkmem import PAGEMAP_FRAME, PAGEMAP_SOFT_DIRTY
from workloads.offload import (LOCAL, SIZE, SLACK, attach, backend_status, exercise, filled,
                               grown, other_swap, proc_bytes, setting)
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


def test_linux_finds_no_swap_for_a_shadowed_page(shadowed):
    """Linux 7.0 then charges the page's swap entry, which is where a shadow's sign is kept."""
    shadowed.advise("pageout")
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


def test_the_oom_killer_frees_the_shadows_first(node, shadowed):
    """SysRq calls the killer with no reclaim, and so with no shrinker, before it."""
    with subprocess.Popen(["choom", "-n", "1000", "--", "sh", "-c", "echo; exec sleep 600"],
                          stdout=subprocess.PIPE) as victim:
        victim.stdout.readline()
        Path("/proc/sysrq-trigger").write_text("f")
        victim.wait(60)
    assert backend_status(node)["shadow_bytes"] == 0
    shadowed.verify()


def test_pages_that_were_written_on_the_node_come_near_writable(cgroup, node):
    with filled(cgroup, 4 * MIB) as memory:
        attach(cgroup, node, None, SHUTTLE)
        send(cgroup, FAR, memory)
        memory.fill(seed=2, pages=512)
        send(cgroup, NEAR, memory)
        wait_for(lambda: backend_status(node)["shadow_bytes"] > MIB, "the others' shadows")
        before = memory.faults()
        memory.fill(seed=3, pages=512)
        assert memory.faults() - before < 128
        memory.verify()


def shuttle_until(cgroup, **goals):
    before = cgroup.status()
    cgroup.attach("--set", "down=1", "--set", "up=1")
    wait_for(lambda: all(grown(cgroup, before)[key] >= goal for key, goal in goals.items()), goals)


def test_pages_written_throughout_their_promotion_keep_every_write(cgroup, shadowed):
    shadowed.churn(2, writes=100, pages=256)
    shuttle_until(cgroup, promotion_aborts=100, promoted_pages=200)
    shadowed.stop()
    shadowed.verify()


def test_a_page_that_is_never_left_alone_comes_near_too(cgroup, node):
    with filled(cgroup, MIB) as memory:
        attach(cgroup, node, None, SHUTTLE)
        send(cgroup, FAR, memory)
        cgroup.attach("--set", "down=0")
        memory.churn(2, writes=100, pages=2)
        cgroup.attach("--set", "up=1")
        wait_for(lambda: share_on(NEAR, memory, pages=2) == 1, "the busy pages to come near")
        memory.stop()
        memory.verify()


def leave_room(cgroup, pages):
    """A lower memory.high makes the CPUs give back the charges that they have taken ahead."""
    cgroup.write("memory.high", cgroup.read_int("memory.current") - PAGE)
    cgroup.write("memory.high", "max")
    cgroup.write("memory.max", cgroup.read_int("memory.current") + pages * PAGE)


def test_transactions_at_memory_max_charge_nothing(cgroup, node, shadowed):
    """With only a node, nothing can leave: a few charges more would be an OOM kill."""
    shadowed.churn(2, writes=100, pages=256)
    shadowed.advance(1000)
    leave_room(cgroup, 8)
    shuttle_until(cgroup, promotion_aborts=100, promoted_pages=2 * shadowed.pages)
    assert cgroup.read_keys("memory.events")["max"] == 0
    # Shadow frames are charged to nobody, and so would be a way round the limit.
    wait_for(lambda: backend_status(node)["shadow_bytes"] < 64 * PAGE, "the shadows to go")
    cgroup.write("memory.max", "max")
    shadowed.stop()
    shadowed.verify()


@pytest.mark.slow
def test_promotion_at_memory_max_sends_no_page_on_to_swap(make_backend, cgroup, node):
    with filled(cgroup) as memory:
        cgroup.attach("hotbox", "--backend", f"{node},{make_backend('brd')}", "--local", "6M")
        await_budget(cgroup)
        leave_room(cgroup, 0)
        wait_for(lambda: cgroup.await_idle()["swapped_bytes"], "the headroom")
        hot = {"first": "".join(map(str, nodes(memory))).rindex(str(FAR) * 768), "pages": 768}
        before = cgroup.status()
        wait_for(lambda: memory.touch(write=True, **hot) or share_on(NEAR, memory, **hot) > 0.9,
                 "the hot pages to come near")
        assert grown(cgroup, before)["swapped_bytes"] <= 0
        cgroup.write("memory.max", "max")
        memory.verify()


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


def test_mbind_holds_for_moves_either_way_and_for_a_detach(cgroup, shadowed):
    near, far, free = ({"first": first, "pages": 256} for first in (0, 256, 512))
    shadowed.mbind("bind", NEAR, **near)
    shadowed.mbind("bind", FAR, **far)
    cgroup.attach("--set", "down=1", "--set", "up=0")
    wait_for(lambda: share_on(FAR, shadowed, first=256) > 0.9, "the others to go")
    cgroup.attach("--set", "down=0", "--set", "up=1")
    wait_for(lambda: share_on(NEAR, shadowed, **free) > 0.9, "the free pages to come back")
    assert share_on(NEAR, shadowed, **near) > 0.5
    cgroup.detach()
    assert share_on(FAR, shadowed, **far) > 0.5 and share_on(NEAR, shadowed, **free) == 1
    shadowed.verify()


def test_a_page_that_mbind_has_moved_has_no_shadow(cgroup, shadowed):
    cgroup.attach("--set", "up=0")
    shadowed.mbind("bind", FAR, move=True)
    assert share_on(FAR, shadowed) > 0.9
    shadowed.fill(seed=2)
    # Many pages get the frames that they had, under which their old shadows are recorded.
    shadowed.mbind("bind", NEAR, move=True)
    shadowed.mbind("default")
    send(cgroup, FAR, shadowed)
    assert cgroup.status()["shadow_hits"] < 256
    shadowed.verify()


@pytest.mark.slow_for("hotbox")
@pytest.mark.parametrize("policy", ["builtin", "hotbox"])
def test_pages_bound_to_the_node_do_not_keep_others_from_coming_near(cgroup, node, policy):
    bound, others = {"pages": 1536}, {"first": 1536, "pages": 128}
    with filled(cgroup, 12 * MIB) as memory:
        memory.mbind("bind", FAR, move=True, pages=2048)
        memory.mbind("default", first=1536)
        memory.keep_warm(pages=1536 + 128)
        attach(cgroup, node, 4 * MIB, policy)
        if policy == "hotbox":
            cgroup.attach("--set", "scan_ms=100")
        wait_for(lambda: share_on(NEAR, memory, **others) > 0.9, "the others to come near")
        memory.stop()
        assert share_on(FAR, memory, **bound) > 0.9
        memory.verify()


def test_a_paused_hotbox_scans_less_and_a_new_hot_set_wakes_it(cgroup, node):
    with filled(cgroup) as memory:
        cgroup.attach("hotbox", "--backend", node, "--local", "6M", "--set", "scan_ms=50")
        await_budget(cgroup)
        hot = {"first": "".join(map(str, nodes(memory))).index(str(FAR) * 256), "pages": 256}
        wait_for(lambda: cgroup.status()["scan_interval_ms"] >= 350, "the pause")
        began, before = time.monotonic(), cgroup.status()
        wait_for(lambda: grown(cgroup, before)["scans"] >= 8, "the samples")
        assert time.monotonic() - began >= 3 * 0.35

        memory.keep_warm(**hot)
        wait_for(lambda: share_on(NEAR, memory, **hot) == 1, "the hot pages to come near")
        memory.stop()


def test_hotbox_promotes_no_faster_than_it_may(cgroup, node):
    with filled(cgroup, 4 * MIB) as memory:
        memory.mbind("bind", FAR, move=True)
        memory.mbind("default")
        memory.keep_warm()
        cgroup.attach("hotbox", "--backend", node, "--set", "scan_ms=50", "--set", "promote_mib=0")
        wait_for(lambda: cgroup.status()["scans"] >= 6, "the pages to be hot")
        assert cgroup.status()["promoted_pages"] == 0

        began = time.monotonic()
        cgroup.attach("--set", "promote_mib=1")
        promoted = wait_for(lambda: (pages := cgroup.status()["promoted_pages"]) >= 384 and pages)
        assert promoted * PAGE <= (time.monotonic() - began + 0.5) * MIB
        memory.stop()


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
