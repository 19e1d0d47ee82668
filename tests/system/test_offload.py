# SPDX-License-Identifier: GPL-2.0
# shares: paging
"""Offloading end to end: the data, the budget, huge pages, and what eviction costs."""

import contextlib
import os
import time
from pathlib import Path

import pytest

from harness import MIB, PAGE, farmemctl, run, wait_for
from workloads.offload import (LOCAL, PARKED, SIZE, SLACK, assert_mostly_far, attach,
                               await_empty_backends, backend_status, exercise, filled, grown,
                               offloaded, proc_bytes, setting, settle, swap_used)

THP = Path("/sys/kernel/mm/transparent_hugepage")


@pytest.fixture
def brd(make_backend):
    return make_backend("brd")


def test_every_byte_comes_back(cgroup, backend):
    with offloaded(cgroup, backend, "clock", kind="mixed") as memory:
        memory.verify()
        exercise(memory)
        status = cgroup.await_idle()
        for counter in ("faults", "read_pages", "evicted_pages", "written_pages", "zero_pages"):
            assert status[counter] > 100, counter
        assert backend_status(backend)["read_pages"] >= status["read_pages"] * 0.9

        cgroup.detach()
        assert memory.places() == "L" * memory.pages
        assert cgroup.read_int("memory.swap.current") <= PARKED
        await_empty_backends()
        memory.verify()


def test_descendants_are_covered(make_cgroup, brd):
    parent = make_cgroup()
    older = make_cgroup(parent=parent)
    with filled(older) as first:
        attach(parent, brd)
        younger = make_cgroup(parent=make_cgroup(parent=parent))
        with filled(younger, seed=2) as second:
            settle(parent)
            assert_mostly_far(first)
            assert_mostly_far(second)
            exercise(first, second, threads=1)


def test_each_cgroup_keeps_to_its_own_budget_and_backend(make_cgroup, make_backend):
    common, own = make_backend("brd"), make_backend("zram")
    plan = [(make_cgroup(), common, 5 * MIB), (make_cgroup(), common, 10 * MIB),
            (make_cgroup(), own, 7 * MIB)]
    with contextlib.ExitStack() as stack:
        memories = [stack.enter_context(filled(cgroup, seed=local)) for cgroup, _, local in plan]
        for cgroup, backend, local in plan:
            attach(cgroup, backend, local)
        exercise(*memories, threads=1, touches=2000)
        for cgroup, _, local in plan:
            settle(cgroup, local)
            assert cgroup.read_int("memory.current") > local - 3 * MIB

        def books_agree():
            return all(backend_status(backend)["used_bytes"] ==
                       sum(cgroup.read_int("memory.swap.current")
                           for cgroup, used, _ in plan if used is backend)
                       for backend in (common, own))

        wait_for(books_agree, "each backend to hold just its cgroups' pages")


@pytest.mark.parametrize("owner, file", [("own", "memory.high"), ("own", "memory.max"),
                                         ("ancestor", "memory.high"), ("ancestor", "memory.max"),
                                         ("descendant", "memory.max")])
def test_limits_are_kept_and_read_live(make_cgroup, brd, owner, file):
    family = {"ancestor": make_cgroup()}
    family["own"] = make_cgroup(parent=family["ancestor"])
    family["descendant"] = make_cgroup(parent=family["own"])
    limited = family[owner]
    limited.write(file, 10 * MIB)
    attach(family["own"], brd, local=None)

    with filled(family["descendant"]) as memory:
        settle(limited, 10 * MIB)
        limited.write(file, LOCAL)
        exercise(memory)
        settle(limited)
        assert_mostly_far(memory)
        status = family["own"].status()
        assert status["evicted_pages"] * PAGE >= SIZE - LOCAL
        if owner != "descendant":
            assert status["budget_bytes"] == LOCAL
        if file == "memory.max":
            assert limited.read_int("memory.peak") <= 10 * MIB
        assert limited.read_keys("memory.events")["oom"] == 0

        limited.write(file, "max")
        memory.verify()
        assert memory.far_pages() == 0


def test_the_budget_is_the_least_of_the_limits(make_cgroup, brd):
    cgroup = make_cgroup(memory_high=12 * MIB, memory_max=14 * MIB)
    attach(cgroup, brd, 10 * MIB)
    with filled(cgroup) as memory:
        settle(cgroup, 10 * MIB)
        assert cgroup.status()["budget_bytes"] == 10 * MIB
        cgroup.write("memory.high", 8 * MIB)
        assert cgroup.status()["budget_bytes"] == 8 * MIB
        cgroup.attach("--local", "6M")
        settle(cgroup)
        memory.verify()
    cgroup.detach()
    assert cgroup.read_int("memory.high") == 8 * MIB
    assert cgroup.read_int("memory.max") == 14 * MIB


def test_clean_pages_are_written_once(cgroup, brd):
    with offloaded(cgroup, brd) as memory:
        memory.lock_program()
        memory.touch(rounds=4)
        status = cgroup.await_idle()
        assert status["evicted_pages"] > 2.5 * memory.pages
        # The program's own few pages were written before it locked them.
        assert backend_status(brd)["written_pages"] <= memory.pages + 64

        memory.touch(write=True)
        memory.verify()
        assert cgroup.await_idle()["written_pages"] - status["written_pages"] >= memory.pages / 2


def test_zero_pages_cost_no_io(cgroup, brd):
    with offloaded(cgroup, brd, kind="zero") as memory:
        memory.verify()
        assert cgroup.await_idle()["zero_pages"] * PAGE >= SIZE - LOCAL
        counts = backend_status(brd)
        assert counts["written_pages"] < 64 and counts["read_pages"] < 64

        memory.fill("speck")
        memory.verify()
        memory.fill("zero")
        memory.verify()


def test_steady_load_is_served_by_the_evictors_in_batches(make_cgroup, brd):
    cgroup = make_cgroup(memory_max=32 * MIB)
    attach(cgroup, brd, local=None)
    with filled(cgroup, 64 * MIB, "text") as memory:
        memory.churn(2)
        memory.advance(5000)
        before, stat_before = cgroup.status(), cgroup.read_keys()
        memory.advance(30000)
        after, stat_after = cgroup.status(), cgroup.read_keys()
        memory.stop()

    evicted = after["evicted_pages"] - before["evicted_pages"]
    assert evicted > 10000
    assert 0 < after["shootdowns"] - before["shootdowns"] <= evicted / 100
    assert after["fallback_reclaims"] == before["fallback_reclaims"]
    assert stat_after["pgscan_direct"] == stat_before["pgscan_direct"]


def module_cpu_seconds():
    threads = [task for task in Path("/proc").glob("[0-9]*")
               if task.name != str(os.getpid()) and "farmem" in read_or_empty(task / "comm")]
    assert threads
    return sum(int((read_or_empty(task / "schedstat") or "0").split()[0]) for task in threads) / 1e9


def read_or_empty(path):
    with contextlib.suppress(OSError):
        return path.read_text()
    return ""


def test_an_idle_cgroup_costs_next_to_nothing(cgroup, brd):
    with offloaded(cgroup, brd):
        def quiet_second():
            before = module_cpu_seconds()
            time.sleep(1)
            return module_cpu_seconds() - before < 0.01

        start, before = time.monotonic(), cgroup.await_idle()
        wait_for(quiet_second, "a second in which the module takes under 1% of a CPU", timeout=20)
        work = grown(cgroup, before)
        assert work["scans"] <= time.monotonic() - start + 1
        assert not work["evicted_pages"] and not work["shootdowns"]


def test_locked_pages_stay_local(cgroup, brd):
    with offloaded(cgroup, brd) as memory:
        memory.lock(pages=512)
        memory.touch(first=512, rounds=3)
        assert memory.places(pages=512) == "L" * 512
        memory.unlock(pages=512)
        wait_for(lambda: memory.touch(first=512) or memory.far_pages(pages=512) > 256,
                 "unlocked pages to leave")
        memory.verify()


def test_shared_memory_goes_to_the_cgroups_backend(cgroup, brd):
    with offloaded(cgroup, brd, backing="anonymous") as parent, parent.fork() as child:
        assert swap_used() >= SIZE - LOCAL
        child.touch(write=True)
        parent.verify()
        cgroup.detach()
        assert cgroup.read_int("memory.swap.current") <= PARKED
        child.verify()


def huge_bytes(memory):
    return proc_bytes(f"/proc/{memory.pid}/smaps_rollup", "AnonHugePages")


def mid_size_faults():
    return int((THP / "hugepages-64kB/stats/anon_fault_alloc").read_text())


@pytest.mark.parametrize("mode", ["always", "madvise", "never", "mid-size"])
def test_huge_pages(cgroup, brd, mode):
    mid_size = mode == "mid-size"
    with (setting(THP / "enabled", "never" if mid_size else mode),
          setting(THP / "hugepages-64kB/enabled", "always" if mid_size else "never")):
        before = mid_size_faults()
        with filled(cgroup, kind="mixed",
                    page_size="huge" if mode == "madvise" else "default") as memory:
            assert (huge_bytes(memory) >= SIZE / 2) == (mode in ("always", "madvise"))
            assert (mid_size_faults() - before >= 128) == mid_size
            attach(cgroup, brd)
            settle(cgroup)
            assert_mostly_far(memory, LOCAL + SIZE // 5)  # a split drops the zero pages
            exercise(memory)
            # Huge pages that are born under pressure.
            memory.advise("dontneed")
            memory.fill(seed=2)
            memory.verify()
            settle(cgroup)

            def figures_agree():
                status = cgroup.status()
                far = cgroup.read_int("memory.swap.current") - cgroup.read_keys()["swapcached"]
                return (abs(status["far_bytes"] - far) <= SLACK and
                        abs(status["local_bytes"] - cgroup.read_int("memory.current")) <= SLACK)

            wait_for(figures_agree, "status to agree with the cgroup's files")


def test_khugepaged_and_eviction_do_not_chase_each_other(cgroup, brd):
    daemon = THP / "khugepaged"

    def await_scans(count):
        goal = int((daemon / "full_scans").read_text()) + count
        wait_for(lambda: int((daemon / "full_scans").read_text()) >= goal, "khugepaged")

    with filled(cgroup, page_size="huge") as memory:
        # A budget that leaves a few far pages in an extent, which khugepaged would fetch.
        attach(cgroup, brd, SIZE)
        settle(cgroup, SIZE)
        with (setting(daemon / "scan_sleep_millisecs", 10),
              setting(daemon / "alloc_sleep_millisecs", 10),
              setting(daemon / "max_ptes_swap", 511)):
            await_scans(20)
            before = cgroup.await_idle()["evicted_pages"]
            await_scans(50)
            assert cgroup.await_idle()["evicted_pages"] - before < 512
            exercise(memory)


def test_the_module_unloads_only_when_nothing_is_far(cgroup, brd):
    with offloaded(cgroup, brd) as memory:
        assert run("rmmod", "farmem", check=False).returncode
        cgroup.detach()
        assert run("rmmod", "farmem", check=False).returncode
        farmemctl("backend", "remove", brd)
        wait_for(lambda: not run("rmmod", "farmem", check=False).returncode, "the module to unload")
        assert not list(Path("/dev").glob("farmem*"))
        assert "farmem" not in Path("/sys/kernel/tracing/enabled_functions").read_text()
        exercise(memory, touches=100)
