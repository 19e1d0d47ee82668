# SPDX-License-Identifier: GPL-2.0
# shares: paging
"""Transparent huge pages move whole or in parts, by the setting or by their use."""

import contextlib
import os
from pathlib import Path

import pytest

from harness import BUILD, MIB, PAGE, farmemctl, wait_for
from workloads import CheckMem
from workloads.faulty_disk import open_faulty_disk
from workloads.offload import (PARKED, attach, await_empty_backends, backend_status, evict_all,
                               exercise, filled, grown, proc_bytes, setting)

HUGE = 2 * MIB
PARTS = 512
SIZE = 8 * HUGE
POLICIES = BUILD / "tests/policies"
THP = Path("/sys/kernel/mm/transparent_hugepage")


@pytest.fixture
def brd(make_backend):
    return make_backend("brd")


@pytest.fixture(autouse=True, scope="module")
def without_khugepaged():
    """Or it could pass for farmem in making pages huge again."""
    with setting(THP / "khugepaged/scan_sleep_millisecs", 3600000):
        yield


def mapped_huge(memory):
    return sum(proc_bytes(f"/proc/{memory.pid}/smaps_rollup", field)
               for field in ("AnonHugePages", "ShmemPmdMapped"))


def send_far(cgroup, backend, memory, granularity):
    """By a policy, since memory.reclaim turns to Linux when the evictors are slow."""
    memory.lock_program()
    cgroup.attach(POLICIES / "shuttle.bpf.o", "--backend", backend, "--set", "down=1",
                  "--set", f"granularity={granularity}")
    wait_for(lambda: cgroup.status()["evicted_pages"] >= memory.pages, "every page to leave")


@contextlib.contextmanager
def far_whole(cgroup, backend, policy="builtin", kind="varied", **options):
    with filled(cgroup, SIZE, kind, page_size="huge", **options) as memory:
        send_far(cgroup, backend, memory, "2M")
        cgroup.attach(policy)
        yield memory


def test_2m_takes_one_fault_and_one_request_each_way(cgroup, backend):
    with far_whole(cgroup, backend, POLICIES / "witness.bpf.o") as memory:
        memory.touch(stride=PARTS)
        status, stored = cgroup.await_idle(), backend_status(backend)
        assert memory.far_pages() == status["split_huge_pages"] == 0
        assert {status["evicted_huge_pages"], status["restored_huge_pages"], status["faults"],
                status["parameters"]["huge"], stored["read_requests"],
                stored["write_requests"]} == {SIZE // HUGE}
        wait_for(lambda: mapped_huge(memory) == SIZE, "huge mappings")
        memory.verify()
    await_empty_backends()


def test_4k_splits_them(cgroup, brd):
    with filled(cgroup, SIZE, page_size="huge") as memory:
        send_far(cgroup, brd, memory, "4K")
        cgroup.attach("builtin")
        memory.touch(stride=PARTS)
        assert memory.far_pages() == memory.pages - SIZE // HUGE
        assert cgroup.await_idle()["split_huge_pages"] == SIZE // HUGE
        memory.verify()


def test_by_default_the_evenly_used_go_whole_and_the_others_in_parts(cgroup, brd):
    even, uneven = {"pages": 4 * PARTS}, {"first": 4 * PARTS}

    def in_use_until(condition):
        def done():
            memory.touch(**even)
            memory.touch(stride=8, **uneven)
            return condition(cgroup.status())

        wait_for(done, "the huge pages to be judged")

    with filled(cgroup, SIZE, page_size="huge") as memory:
        cgroup.attach("cold", "--backend", brd, "--set", "prefetch=none")
        in_use_until(lambda status: status["measured_huge_bytes"] == SIZE and
                     memory.far_pages(**uneven) == 4 * PARTS * 7 // 8 and
                     mapped_huge(memory) == SIZE // 2)
        assert cgroup.status()["unevenness_percent"] == 100 * 7 // 16
        assert memory.far_pages(**even) == 0

        cgroup.attach("builtin")
        evict_all(cgroup, memory)
        memory.touch(stride=PARTS)
        assert (memory.far_pages(**even), memory.far_pages(**uneven)) == (0, 4 * (PARTS - 1))
        in_use_until(lambda _: mapped_huge(memory) == SIZE // 2)
        memory.verify()


def test_idle_parts_leave_after_a_program_has_switched_huge_pages_off(cgroup, brd):
    with filled(cgroup, HUGE, page_size="huge") as memory:
        memory.advise("nohugepage")
        assert mapped_huge(memory) == HUGE
        cgroup.attach("cold", "--backend", brd, "--set", "prefetch=none")
        memory.trickle(pages=PARTS // 8)
        wait_for(lambda: memory.far_pages(first=PARTS // 8) == PARTS * 7 // 8, "the idle parts")
        memory.stop()
        memory.verify()


@pytest.mark.slow
def test_auto_gives_the_rest_of_a_restored_one_time_to_be_used(cgroup, brd):
    def await_scans(count):
        goal = cgroup.status()["scans"] + count
        wait_for(lambda: cgroup.status()["scans"] >= goal, "scans")

    with filled(cgroup, HUGE, page_size="huge") as memory:
        memory.lock_program()
        cgroup.attach("cold", "--backend", brd, "--set", "min_idle_ms=60000")
        wait_for(lambda: memory.touch() or cgroup.status()["measured_huge_bytes"], "a judgement")
        cgroup.attach("auto", "--set", "prefetch=none")
        await_scans(2)
        evict_all(cgroup, memory)
        await_scans(2)
        with filled(cgroup, SIZE) as idle:
            await_scans(5)
            memory.touch(pages=1)
            assert memory.far_pages() == 0
            cgroup.attach("--local", "14M")
            wait_for(lambda: idle.far_pages() >= PARTS, "the idle pages to leave")
            cgroup.await_idle()
            assert memory.far_pages() == 0
        memory.verify()


def test_touches_while_one_is_opened_do_not_count_for_all_its_parts(cgroup, brd):
    with filled(cgroup, 2 * SIZE, "same", page_size="huge") as memory:
        memory.send("touch", stride=PARTS // 4, rounds=1 << 40)
        cgroup.attach("cold", "--backend", brd)
        wait_for(lambda: cgroup.status()["measured_huge_bytes"] == memory.size, "a judgement")
        assert cgroup.status()["unevenness_percent"] == 99


def test_without_pressure_a_sample_is_measured_and_all_stay_huge(cgroup, brd):
    with filled(cgroup, SIZE, page_size="huge") as memory:
        attach(cgroup, brd, local=None)

        def measured():
            memory.touch(stride=4)
            assert mapped_huge(memory) >= SIZE - 2 * HUGE
            return cgroup.status()["measured_huge_bytes"] >= 2 * HUGE

        wait_for(measured, "two samples")
        status = cgroup.status()
        assert (status["unevenness_percent"], status["huge_bytes"]) == (75, SIZE)
        cgroup.detach()
        assert mapped_huge(memory) == SIZE
        memory.verify()


@pytest.mark.parametrize("backing", ["private", "anonymous"])
def test_under_a_hard_limit_with_writers_and_prefetch(make_cgroup, brd, backing):
    cgroup = make_cgroup(memory_max=20 * MIB)
    cgroup.attach("--backend", brd, "--set", "granularity=2M")
    with (setting(THP / "shmem_enabled", "advise"),
          filled(cgroup, 2 * SIZE, "mixed", page_size="huge", backing=backing) as memory):
        memory.churn(2)
        wait_for(lambda: cgroup.status()["restored_huge_pages"] > 40, "round trips")
        memory.stop()
        memory.verify()
    assert cgroup.read_keys("memory.events")["oom_kill"] == 0
    await_empty_backends(cgroup)


def test_shared_ones_come_back_whole_too(cgroup, brd):
    with (setting(THP / "shmem_enabled", "advise"),
          far_whole(cgroup, brd, backing="memfd") as memory):
        memory.touch(stride=PARTS)
        assert (cgroup.status()["faults"], mapped_huge(memory)) == (SIZE // HUGE, SIZE)
        memory.verify()


def test_a_joined_page_is_copied_on_write_after_a_fork(make_cgroup, brd):
    with far_whole(make_cgroup(), brd, kind="mixed") as parent:
        with parent.fork() as early:
            parent.touch(write=True, pages=2 * PARTS)
            early.verify()
        parent.verify()
    with far_whole(make_cgroup(), brd, kind="mixed") as parent:
        parent.verify()
        wait_for(lambda: mapped_huge(parent) == SIZE, "huge mappings")
        with parent.fork() as late:
            parent.touch(write=True, stride=3)
            late.touch(write=True, stride=5)
            late.verify()
        parent.verify()


def test_madv_free_cannot_bring_older_bytes_back(cgroup, brd):
    with far_whole(cgroup, brd) as memory:
        memory.verify()
        memory.fill("zero")
        memory.advise("free")
        cgroup.reclaim(SIZE)
        memory.verify()


@pytest.mark.parametrize("zswap", ["N", "Y"])
def test_what_linux_evicts_comes_back(cgroup, brd, zswap):
    with (setting("/sys/module/zswap/parameters/enabled", zswap),
          far_whole(cgroup, brd, kind="text") as memory):
        memory.touch(write=True)
        memory.advise("pageout")
        assert memory.far_pages() == memory.pages
        memory.touch(write=True)
        memory.advise("pageout", first=1)
        memory.verify()


def test_slots_of_two_cgroups_are_not_read_as_one(make_cgroup, brd):
    parent = make_cgroup()
    first, second = make_cgroup(parent=parent), make_cgroup(parent=parent)
    with CheckMem(first, 2 * HUGE) as memory:
        memory.lock_program()
        # The first slot is the header, so the pages from the second on line up with the slots.
        memory.fill("varied", first=1, pages=PARTS + 200)
        memory.move(second)
        memory.fill("varied", first=PARTS + 201)
        parent.attach("builtin", "--backend", brd, "--set", "granularity=2M")
        evict_all(parent, memory)
        memory.advise("hugepage")
        memory.verify()
        assert parent.await_idle()["restored_huge_pages"] == 0
    wait_for(lambda: all(0 <= cgroup.read_int("memory.swap.current") <= PARKED
                         for cgroup in (first, second)), "the slots to be uncharged")


def test_a_detach_leaves_them_huge(cgroup, brd):
    with far_whole(cgroup, brd) as memory:
        cgroup.detach()
        assert mapped_huge(memory) == SIZE
        memory.verify()


def test_hugetlbfs_stays_local_while_its_neighbours_leave(cgroup, brd):
    with setting("/proc/sys/vm/nr_hugepages", 2), \
            filled(cgroup, 2 * HUGE, backing="hugetlb") as reserved, \
            filled(cgroup, HUGE, seed=2) as ordinary:
        attach(cgroup, brd, local=None, policy="clock")
        evict_all(cgroup, ordinary)
        assert proc_bytes(f"/proc/{reserved.pid}/status", "HugetlbPages") == reserved.size
        assert reserved.far_pages() == 0
        reserved.verify()
        ordinary.verify()


def test_a_failed_read_costs_no_page(cgroup, backend_stack):
    disk = backend_stack.enter_context(open_faulty_disk())
    with far_whole(cgroup, disk.backend) as memory:
        disk.become("no reads")
        assert memory.survey(first=PARTS - 8, pages=16) == 16
        disk.become("healthy")
        exercise(memory, touches=200)


@pytest.mark.slow
def test_failed_readahead_costs_no_part_of_a_shared_one(cgroup, backend_stack):
    """Newer kernels split its entry only around the page read, and leave the others in groups."""
    disk = backend_stack.enter_context(open_faulty_disk())
    with (setting(THP / "shmem_enabled", "advise"),
          far_whole(cgroup, disk.backend, backing="memfd") as memory):
        path = next(link for link in Path(f"/proc/{memory.pid}/map_files").iterdir()
                    if "memfd:" in os.readlink(link) and link.stat().st_size >= SIZE)
        with path.open("rb", buffering=0) as file:
            for page in range(64):  # to widen the readahead
                os.pread(file.fileno(), PAGE, page * PAGE)
            disk.become("no reads")
            with pytest.raises(OSError):
                os.pread(file.fileno(), PAGE, 128 * PAGE)
            disk.become("healthy")
            for page in range(135, 128, -1):
                os.pread(file.fileno(), PAGE, page * PAGE)
        memory.verify(first=129, pages=7)


def test_a_failed_write_costs_no_page(cgroup, backend_stack):
    """Apart from a failed read, after which the pages would come back, and go again, in parts."""
    disk = backend_stack.enter_context(open_faulty_disk())
    with far_whole(cgroup, disk.backend) as memory:
        memory.touch(write=True)
        disk.become("no writes")
        before = cgroup.status()
        with pytest.raises(BlockingIOError):
            cgroup.write("memory.reclaim", SIZE)
        assert grown(cgroup, before)["write_errors"] >= PARTS
        disk.become("healthy")
        exercise(memory, touches=200)


def test_the_setting_outlives_a_policy_and_refuses_other_sizes(cgroup, brd):
    attach(cgroup, brd)
    assert cgroup.status()["granularity"] == "auto"
    cgroup.attach("--set", "Granularity=2mib")
    cgroup.attach("lru")
    done = farmemctl("attach", cgroup, "fifo", "--set", "granularity=64K", check=False)
    assert done.returncode == 2 and "auto, 4K, 2M" in done.stderr
    assert (cgroup.status()["policy"], cgroup.status()["granularity"]) == ("lru", "2M")
