# SPDX-License-Identifier: GPL-2.0
# shares: tenants
"""A budget holds against allocations, and so do the limits and protections around an attachment.

The "swap" cases are the controls: they show that Linux's own swap meets the same bounds.
"""

import contextlib
import os

import pytest

from harness import KIB, MIB, PAGE, ram_disk, run, wait_for
from workloads import CheckMem
from workloads.allocator import Allocator
from workloads.offload import SLACK, backend_status, filled, settle
from workloads.services import file_system
from workloads.tenants import Farmem, disk_with_slow_writes, null_disk, on_disk

BUDGET = 16 * MIB
HUGE_BUDGET = 48 * MIB
# Linux charges so much at a time on each CPU, and looks at memory.high only afterwards.
CHARGE = 64 * PAGE

with_control = pytest.mark.parametrize("name", ["farmem", "swap"])


@pytest.fixture
def system(enter, name):
    return enter(on_disk(name, enter(ram_disk())))


@pytest.fixture
def farmem(make_backend):
    return Farmem(make_backend("brd"))


@contextlib.contextmanager
def peak_within(cgroup, most):
    """A write resets memory.peak, for that descriptor only."""
    with open(cgroup.path / "memory.peak", "r+b", buffering=0) as file:
        file.write(b"reset")
        yield
        peak = int(os.pread(file.fileno(), 32, 0))
    print(f"peak {peak / MIB:.2f} MiB, of at most {most / MIB:.2f}")
    assert peak <= most


def near(budget):
    return budget * 1.1 + 4 * MIB


WAYS = {
    "touch": ("touch", 1, BUDGET),
    "populate": ("populate", 1, BUDGET),
    "tmpfs": ("write", 1, BUDGET),
    "threads": ("touch", 64, BUDGET),
    "huge": ("huge", 16, HUGE_BUDGET),
}


@pytest.mark.slow_for(*(f"swap-{way}" for way in WAYS))
@pytest.mark.parametrize("way", WAYS)
@with_control
def test_the_peak_of_a_fast_allocation_stays_near_the_budget(system, cgroup, name, way):
    call, threads, budget = WAYS[way]
    memory = Allocator(cgroup, 4 * budget, call, threads)
    system.manage(cgroup, budget)
    # memory.high is weaker than --local: it stops each thread only after that thread's charge.
    late = threads * (2 * MIB if way == "huge" else CHARGE) if name == "swap" else 0
    with peak_within(cgroup, near(budget) + late):
        memory.ask("allocate")
    system.limit(cgroup, None)
    memory.ask("verify")


@pytest.mark.slow
def test_threads_that_write_to_huge_pages_of_zeros_stay_near_the_budget(farmem, cgroup):
    """After 6.12, such a write gets a huge page, by another path than a first touch."""
    memory = Allocator(cgroup, 4 * HUGE_BUDGET, "huge", threads=16)
    memory.ask("peek")
    farmem.manage(cgroup, HUGE_BUDGET)
    with peak_within(cgroup, near(HUGE_BUDGET)):
        memory.ask("allocate")
    farmem.limit(cgroup, None)
    memory.ask("verify")


@pytest.mark.slow
def test_threads_that_fault_on_whole_huge_pages_stay_near_the_budget(enter, cgroup):
    """It has no control, since Linux reads a huge page back in parts."""
    system = enter(on_disk("farmem", enter(disk_with_slow_writes(50))))
    memory = Allocator(cgroup, 2 * HUGE_BUDGET, "huge", threads=16)
    memory.ask("allocate")
    system.manage(cgroup, HUGE_BUDGET, "--set", "granularity=2M")
    settle(cgroup, HUGE_BUDGET)
    with peak_within(cgroup, near(HUGE_BUDGET)):
        for _ in range(2):
            memory.ask("allocate")
    assert cgroup.status()["restored_huge_pages"] >= 16
    system.limit(cgroup, None)
    memory.ask("verify")


def test_busy_huge_pages_leave_though_their_threads_want_them_back_at_once(enter, cgroup):
    system = enter(on_disk("farmem", enter(disk_with_slow_writes(100))))
    with filled(cgroup, 2 * HUGE_BUDGET, "same", page_size="huge") as memory:
        system.manage(cgroup, HUGE_BUDGET, "--set", "granularity=2M")
        settle(cgroup, HUGE_BUDGET)
        with peak_within(cgroup, near(HUGE_BUDGET)):
            memory.churn(16, writes=100)
            wait_for(lambda: cgroup.status()["restored_huge_pages"] >= 100, "pages to come and go",
                     timeout=30)
            memory.stop()
        system.limit(cgroup, None)
        memory.verify()


def test_linux_writes_a_huge_page_in_one_request(make_backend, cgroup):
    """One for each of its pages would hold the huge page for 512 times the disk's delay."""
    backend = make_backend("brd")
    with filled(cgroup, 4 * MIB, "same", page_size="huge") as memory:
        cgroup.attach("--backend", backend, "--set", "granularity=2M")
        memory.advise("pageout")
        written = backend_status(backend)
        assert written["written_pages"] == memory.pages and written["write_requests"] == 2
        memory.verify()


def test_allocations_go_on_when_no_page_can_leave(farmem, cgroup):
    """It has no control, since memory.high all but stops such a process."""
    memory = Allocator(cgroup, 4 * BUDGET)
    farmem.manage(cgroup, BUDGET)
    cgroup.write("memory.swap.max", 0)
    memory.ask("allocate")
    assert cgroup.read_int("memory.current") >= 4 * BUDGET
    memory.ask("verify")


def test_a_process_can_allocate_while_its_cgroup_shrinks_to_a_new_budget(enter, cgroup):
    """The disk needs 20 s for the excess, so an allocation that waits for all of it shows."""
    system = enter(on_disk("farmem", null_disk(mbps=2)))
    old, new = Allocator(cgroup, 3 * BUDGET), Allocator(cgroup, MIB)
    old.ask("allocate")
    system.manage(cgroup, BUDGET // 2)
    wait_for(lambda: cgroup.read_int("memory.swap.current"), "the shrinking to begin")
    new.ask("allocate")
    assert cgroup.read_int("memory.current") > BUDGET
    system.limit(cgroup, None)
    old.ask("verify")
    new.ask("verify")


@pytest.mark.slow_for("farmem-stream-parent", "farmem-hint-child", "swap-stream-child",
                      "swap-stream-parent", "swap-hint-child", "swap-hint-parent")
@pytest.mark.parametrize("level", ["child", "parent"])
@pytest.mark.parametrize("cause", ["stream", "hint"])
@with_control
def test_prefetch_stays_under_memory_high_at_every_level(system, make_cgroup, name, cause, level):
    parent = make_cgroup()
    child = make_cgroup(parent=parent)
    attached, limited = (parent, child) if level == "child" else (child, parent)
    with contextlib.ExitStack() as stack:
        high, others = 8 * MIB, []
        if level == "parent":
            others.append(stack.enter_context(filled(make_cgroup(parent=parent), BUDGET, "same")))
            others[0].lock()
            high += BUDGET
        memory = Allocator(child, BUDGET)
        memory.ask("allocate")
        system.manage(attached)
        limited.write("memory.high", high)
        settle(limited, high)
        system.await_idle(attached)

        before = system.traffic()[0]
        hint = "soon" if name == "farmem" else "willneed"
        # Within one system call, Linux lets a thread run up a debt of one more charge.
        charges = os.cpu_count() + (name == "swap")
        with peak_within(limited, high + charges * CHARGE):
            memory.ask(hint if cause == "hint" else "verify")
            wait_for(lambda: system.traffic()[0] > before, "pages to be read")
            system.await_idle(attached)
        assert name == "swap" or attached.status()["prefetched_pages"]
        memory.ask("verify")
        for other in others:
            other.verify()


@pytest.mark.slow_for("32")
@pytest.mark.parametrize("mebibytes", [8, 32])
def test_headroom_is_kept_under_the_memory_max_of_a_child(farmem, make_cgroup, mebibytes):
    limit, step = mebibytes * MIB, 128
    headroom = max(limit // 32, 512 * KIB)
    parent = make_cgroup()
    child = make_cgroup(parent=parent, memory_max=limit)
    farmem.manage(parent)
    with CheckMem(child, limit + 4 * MIB) as memory:
        memory.fill("text", pages=limit // PAGE)
        # In steps, since a batch that was evicted at the limit leaves room for a while too.
        for first in range(limit // PAGE, memory.pages, step):
            memory.fill("text", first=first, pages=step)
            wait_for(lambda: limit - child.read_int("memory.current") >= headroom * 3 // 4,
                     "room under the limit", timeout=5)
        parent.await_idle()
        assert child.read_int("memory.current") >= limit - headroom - 2 * SLACK
        memory.verify()


@pytest.mark.slow_for("swap")
@with_control
def test_a_siblings_page_cache_does_not_drain_a_small_cgroup(system, enter, make_cgroup, tmp_path):
    file = enter(file_system(tmp_path)) / "holes"
    run("truncate", "--size", 6 * BUDGET, file)
    parent = make_cgroup(memory_max=2 * BUDGET)
    small, sibling = make_cgroup(parent=parent), make_cgroup(parent=parent)
    with filled(small, 4 * MIB, "text") as memory:
        system.manage(small)
        memory.keep_warm()
        before = system.traffic()[1]
        sibling.run("dd", f"if={file}", "of=/dev/null", "bs=64K")
        memory.stop()
        system.await_idle(small)
        print(f"far={memory.far_pages()} written={system.traffic()[1] - before} "
              f"refaults={small.read_keys()['workingset_refault_anon']}")
        assert parent.read_keys("memory.events")["max"]
        assert system.traffic()[1] - before <= memory.size // 4
        memory.verify()


@pytest.mark.slow_for("farmem-memory.high", "swap-memory.high")
@pytest.mark.parametrize("name, limit", [("farmem", "local"), ("farmem", "memory.high"),
                                         ("swap", "memory.high")])
def test_memory_low_protects_a_child_until_nothing_else_can_go(system, make_cgroup, limit):
    def squeeze(size):
        if limit == "local":
            system.limit(parent, size)
        else:
            parent.write("memory.high", size)
        settle(parent, size)

    parent = make_cgroup()
    protected = make_cgroup(parent=parent, memory_low=10 * MIB)
    with (filled(protected, 8 * MIB, "text") as idle,
          filled(make_cgroup(parent=parent), 12 * MIB, "text", seed=2) as busy):
        system.manage(parent)
        squeeze(14 * MIB)
        busy.touch(rounds=2)
        system.await_idle(parent)
        assert idle.far_pages() == 0

        squeeze(6 * MIB)
        assert idle.far_pages() * PAGE >= 2 * MIB
        idle.verify()
        busy.verify()


@pytest.mark.slow_for("swap")
@with_control
def test_memory_low_protects_page_cache_too(system, enter, make_cgroup, tmp_path):
    file = enter(file_system(tmp_path)) / "holes"
    run("truncate", "--size", 8 * MIB, file)
    parent = make_cgroup()
    protected = make_cgroup(parent=parent, memory_low=12 * MIB)
    protected.run("dd", f"if={file}", "of=/dev/null", "bs=64K")
    with filled(make_cgroup(parent=parent), 12 * MIB, "text") as other:
        system.manage(parent, BUDGET)
        settle(parent, BUDGET)
        other.touch(rounds=3)
        assert protected.read_keys()["file"] >= 8 * MIB
        assert not protected.read_keys("memory.events")["low"]
        other.verify()


def test_memory_low_protects_a_child_from_a_policy_that_evicts_early(farmem, make_cgroup):
    parent = make_cgroup()
    protected = make_cgroup(parent=parent, memory_low=10 * MIB)
    with (filled(protected, 8 * MIB, "text") as idle,
          filled(make_cgroup(parent=parent), 8 * MIB, "text", seed=2) as other):
        farmem.manage(parent, None, "cold", "--set", "min_idle_ms=300", "--set", "scan_ms=100")
        wait_for(lambda: other.far_pages() == other.pages, "the sibling's pages to leave")
        scans = parent.status()["scans"]
        wait_for(lambda: parent.status()["scans"] >= scans + 3, "more scans")
        assert idle.far_pages() == 0

        farmem.limit(parent, 6 * MIB)
        settle(parent, 6 * MIB)
        assert idle.far_pages() * PAGE >= 2 * MIB
        idle.verify()
        other.verify()
