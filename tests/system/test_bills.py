# SPDX-License-Identifier: GPL-2.0
# shares: tenants
"""What is done for a cgroup goes on its bills for CPU and I/O, and stays within its quotas.

The "swap" cases are the controls: they show that Linux's own swap meets the same bounds.
"""

import contextlib
import os
import subprocess
import time

import pytest

from harness import KIB, MIB, PAGE, ram_disk, wait_for
from harness.commands import PATIENCE
from workloads.allocator import Allocator
from workloads.offload import SLACK, assert_mostly_far, backend_status, evict_all, filled, settle
from workloads.tenants import (Farmem, controller, disk_number, disk_traffic, null_disk, on_disk,
                               on_zstd)

SIZE = 8 * MIB
LOCAL = 4 * MIB
MARGIN = 1.25
CPU_SHARE = 0.1
CPU_MAX = "10000 100000"
WINDOW_SECONDS = 8 * PATIENCE
IO_MAX = 2 * MIB

with_control = pytest.mark.parametrize("name", ["farmem", "swap"])


def read_proc(name):
    """In a guest, pathlib would make a sample last a good part of the window."""
    with open(f"/proc/{name}", "rb", buffering=0) as file:
        return file.read().decode()


def run_seconds(task):
    return int(read_proc(f"{task}/schedstat").split()[0]) / 1e9


def kernel_workers():
    """The CPU time of each. A workqueue's rescuer is among them."""
    seconds = {}
    for pid in read_proc("2/task/2/children").split():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            if read_proc(f"{pid}/comm").startswith(("kworker", "farmem")):
                seconds[pid] = run_seconds(pid)
    return seconds


def workers_since(before):
    return sum(seconds - before.get(pid, 0) for pid, seconds in kernel_workers().items())


def idle_workers_share():
    """Capped, since the host may stop the guest in the midst of one worker's turn."""
    start, before = time.monotonic(), kernel_workers()
    time.sleep(0.5)
    return min(workers_since(before) / (time.monotonic() - start), CPU_SHARE / 10)


def assert_thrashes_within_quota(system, attached, tenant, memory):
    """Leaves the tenant thrashing under its quota."""
    def own():
        return sum(run_seconds(f"{memory.pid}/task/{thread}")
                   for thread in os.listdir(f"/proc/{memory.pid}/task"))

    def billed(cgroup=tenant):
        return cgroup.read_keys("cpu.stat")["usage_usec"] / 1e6

    def reported():
        return attached.status()["worker_cpu_seconds"] if isinstance(system, Farmem) else 0

    system.await_idle(attached)
    idle_share = idle_workers_share()
    tenant.write("cpu.max", CPU_MAX)
    memory.churn(sweeps=1)

    traffic, said, start = system.traffic(), reported(), time.monotonic()
    workers, threads, bill, whole = kernel_workers(), own(), billed(), billed(attached)
    time.sleep(WINDOW_SECONDS)
    bill, threads, workers = billed() - bill, own() - threads, workers_since(workers)
    # What serves a slice as a whole is on the slice's bill alone.
    common = billed(attached) - whole - bill
    elapsed, said = time.monotonic() - start, reported() - said
    read, written = (new - old for new, old in zip(system.traffic(), traffic))
    quota, unrelated = CPU_SHARE * elapsed, idle_share * elapsed
    print(f"{quota=:.2f} {bill=:.2f} {threads=:.2f} {workers=:.2f} {said=:.2f} {unrelated=:.2f} "
          f"{common=:.2f} {read=} {written=}")

    assert min(read, written) >= 64 * PAGE
    assert quota / 2 <= bill <= MARGIN * quota
    assert threads + workers - unrelated - common <= MARGIN * quota and common < quota / 3
    assert bill + common == pytest.approx(threads + said, abs=quota / 4)
    assert said == pytest.approx(workers, abs=quota / 4 + unrelated)
    assert said > 0 or not isinstance(system, Farmem)


def end_thrashing(system, attached, tenant, memory):
    tenant.write("cpu.max", "max")
    system.limit(attached, None)
    memory.stop()
    memory.verify()


def refaults(cgroup):
    return cgroup.read_keys()["workingset_refault_anon"]


@pytest.mark.slow
@with_control
def test_cpu_max_covers_the_work_that_is_done_for_a_cgroup(enter, make_cgroup, name):
    system = enter(on_zstd(name))
    enter(controller("cpu"))
    tenant = make_cgroup()
    with filled(tenant, SIZE) as memory:
        system.manage(tenant, LOCAL)
        assert_thrashes_within_quota(system, tenant, tenant, memory)
        end_thrashing(system, tenant, tenant, memory)


@pytest.mark.slow_for("swap")
@with_control
def test_cpu_max_of_a_child_holds_that_child_and_not_its_sibling(enter, make_cgroup, name):
    system = enter(on_zstd(name))
    enter(controller("cpu"))
    parent = make_cgroup()
    parent.write("cgroup.subtree_control", "+cpu")
    tenant, sibling = make_cgroup(parent=parent), make_cgroup(parent=parent)
    with filled(tenant, SIZE) as memory:
        system.manage(parent, LOCAL)
        assert_thrashes_within_quota(system, parent, tenant, memory)

        with filled(sibling, SIZE, "text") as free:
            assert_mostly_far(free, LOCAL)
            before = refaults(tenant)
            free.touch(rounds=2)
            free.verify()
            throttled, unthrottled = refaults(tenant) - before, refaults(sibling)
            print(f"{throttled=} {unthrottled=}")
            assert unthrottled > throttled
        end_thrashing(system, parent, tenant, memory)


def test_a_new_cpu_max_owes_nothing_for_the_time_without_one(enter, make_cgroup):
    def evicted():
        """Not from the status, whose scans alone could use up so small a quota."""
        return tenant.read_keys()["pgsteal_kswapd"]

    system = enter(on_zstd("farmem"))
    enter(controller("cpu"))
    least = f"{2000 * PATIENCE} 100000"
    tenant = make_cgroup()
    with filled(tenant, SIZE) as memory:
        tenant.write("cpu.max", least)
        system.manage(tenant, LOCAL)
        wait_for(lambda: tenant.read_int("memory.swap.current"), "work under the first quota")
        tenant.write("cpu.max", "max")
        # Under that quota, so much would take half a minute to pay off.
        wait_for(lambda: memory.touch(write=True) or
                 tenant.status()["worker_cpu_seconds"] > 0.6 * PATIENCE,
                 "work without a quota")
        system.await_idle(tenant)
        tenant.write("cpu.max", least)
        before = evicted()
        with subprocess.Popen(["sh", "-c", f"echo 128K >{tenant}/memory.reclaim"]) as reclaim:
            try:
                wait_for(lambda: evicted() > before, "a batch", timeout=8)
            finally:
                reclaim.kill()
        tenant.write("cpu.max", "max")
        memory.verify()


def test_a_detach_of_a_throttled_cgroup_ends(enter, make_cgroup):
    system = enter(on_zstd("farmem"))
    enter(controller("cpu"))
    tenant = make_cgroup()
    with filled(tenant, SIZE, "text") as memory:
        system.manage(tenant, LOCAL)
        settle(tenant, LOCAL)
        tenant.write("cpu.max", CPU_MAX)
        memory.churn(2)
        wait_for(lambda: tenant.read_keys("cpu.stat")["nr_throttled"] >= 3, "the quota to bite")
        tenant.detach()
        tenant.write("cpu.max", "max")
        memory.stop()
        assert memory.far_pages() == 0
        memory.verify()


def io_bill(cgroup, disk):
    """The bytes read and written."""
    rows = {row[0]: row[1:] for row in map(str.split, cgroup.read("io.stat").splitlines())}
    fields = dict(word.split("=") for word in rows.get(disk_number(disk), []) if "=" in word)
    return int(fields.get("rbytes", 0)), int(fields.get("wbytes", 0))


def about(figure):
    return pytest.approx(figure, rel=0.05, abs=256 * KIB)


@pytest.mark.slow_for("swap-null_blk", "farmem-brd", "swap-brd")
@pytest.mark.parametrize("kind", ["null_blk", "brd"])
@with_control
def test_io_is_billed_and_reads_are_held_to_io_max(enter, make_cgroup, name, kind):
    """Linux never delays a write to swap. It only bills it."""
    disk = enter(ram_disk()) if kind == "brd" else null_disk()
    system = enter(on_disk(name, disk))
    enter(controller("io"))
    traffic = system.traffic if kind == "brd" else lambda: disk_traffic(disk)
    tenant, before = make_cgroup(), traffic()
    with filled(tenant, 12 * MIB, "text") as memory:
        system.manage(tenant, 8 * MIB)
        system.await_idle(tenant)

        start = time.monotonic()
        tenant.write("io.max", f"{disk_number(disk)} rbps={IO_MAX} wbps={IO_MAX}")
        memory.touch(write=True)
        system.await_idle(tenant)
        read, written = (new - old for new, old in zip(traffic(), before))
        allowed, bill = IO_MAX * (time.monotonic() - start), io_bill(tenant, disk)
        print(f"{read=} {written=} {bill=} {allowed=:.0f}")
        assert min(read, written) >= 3 * MIB
        assert bill == about((read, written))
        assert read <= MARGIN * allowed

        tenant.write("io.max", f"{disk_number(disk)} rbps=max wbps=max")
        memory.verify()


@pytest.mark.slow_for("swap")
@with_control
def test_each_child_is_billed_for_the_io_of_its_own_pages(enter, make_cgroup, name):
    disk = null_disk()
    system = enter(on_disk(name, disk))
    enter(controller("io"))
    parent = make_cgroup()
    parent.write("cgroup.subtree_control", "+io")
    large, small = children = [make_cgroup(parent=parent) for _ in range(2)]
    with filled(large, 2 * SIZE, "text") as first, filled(small, SIZE, "text", seed=2) as second:
        system.manage(parent, LOCAL)
        system.await_idle(parent)
        written = [child.read_int("memory.swap.current") for child in children]
        far = [size - child.read_keys()["swapcached"] for size, child in zip(written, children)]
        assert min(far) >= SIZE - LOCAL

        system.limit(parent, None)
        first.verify()
        second.verify()
        system.await_idle(parent)
        bills = [io_bill(child, disk) for child in children]
        print(f"{far=} {written=} {bills=}")
        assert bills == [about(sizes) for sizes in zip(far, written)]


def test_a_read_that_io_max_holds_back_harms_neither_backend_nor_neighbour(enter, make_cgroup):
    disk = null_disk()
    system = enter(on_disk("farmem", disk))
    enter(controller("io"))
    tenant, neighbour = make_cgroup(), make_cgroup()
    hinter = Allocator(tenant, SIZE)
    hinter.ask("allocate")
    with filled(neighbour, SIZE, "text") as memory:
        system.manage(neighbour, LOCAL)
        system.manage(tenant)
        tenant.reclaim()
        tenant.await_idle()
        neighbour.await_idle()

        before = disk_traffic(disk)[0]
        tenant.write("io.max", f"{disk_number(disk)} rbps=64")
        try:
            hinter.send("soon")
            hinter.send("verify")
            # A request that hangs shows within 7 s.
            deadline = time.monotonic() + 7.5
            while time.monotonic() < deadline:
                assert backend_status(system.backend)["health"] == "ok"
                time.sleep(0.5)
            assert disk_traffic(disk)[0] - before <= 16 * PAGE

            written = neighbour.status()["written_pages"]
            memory.touch(write=True)
            assert neighbour.status()["written_pages"] - written >= (SIZE - LOCAL) // PAGE // 2
            assert backend_status(system.backend)["health"] == "ok"
            tenant.kill()
            before = disk_traffic(disk)[0]
        finally:
            tenant.write("io.max", f"{disk_number(disk)} rbps=max")
        wait_for(lambda: disk_traffic(disk)[0] - before >= 32 * PAGE, "the prefetch that waited")
        memory.verify()


@pytest.mark.slow_for("swap")
@with_control
def test_a_bulk_reader_does_not_starve_the_faults_of_another(enter, make_cgroup, name):
    threads = 16
    # Linux reads up to 8 pages for each thread, and farmem two requests of 64 for them all.
    fair = threads * 8
    disk = null_disk(mbps=8)
    system = enter(on_disk(name, disk))
    # Or the many threads would keep the one from the CPU as well.
    enter(controller("cpu"))
    bulk, other = make_cgroup(), make_cgroup()
    with filled(bulk, 40 * MIB, "same") as stream, filled(other, 4 * MIB, "text") as memory:
        memory.lock_program()
        system.manage(other, None, "--set", "prefetch=none")
        evict_all(other, memory)
        # Linux frees a page only when it meets it again after the write.
        wait_for(lambda: other.reclaim() or other.read_keys()["swapcached"] < 16 * PAGE,
                 "the swap cache to empty")
        # With no budget, or the wait for room would hold its reads back.
        system.manage(bulk)
        evict_all(bulk, stream)
        system.await_idle(bulk)
        start = disk_traffic(disk)[0]
        stream.churn(threads, sweeps=1, nap_us=10000)
        wait_for(lambda: disk_traffic(disk)[0] - start >= MIB, "the streams to get going")
        # The first fault waits behind what was asked for while the disk was the reader's alone.
        memory.touch(pages=1)

        faults, start = other.read_keys()["pgmajfault"], disk_traffic(disk)[0]
        # Too far apart for Linux's read-ahead.
        memory.touch(stride=-41)
        pages = (disk_traffic(disk)[0] - start) // PAGE
        faults = other.read_keys()["pgmajfault"] - faults
        print(f"{pages=} {faults=} each={pages / faults:.0f}")
        assert faults >= 20
        assert faults < pages - faults <= 1.5 * fair * faults

        stream.stop()
        stream.verify()
        memory.verify()


@pytest.mark.slow_for("swap")
@with_control
def test_memory_swap_max_leaves_the_rest_of_a_backend_to_a_neighbour(enter, make_cgroup, name):
    quota = 4 * MIB
    system = enter(on_disk(name, enter(ram_disk()), size=12 * MIB))
    greedy, neighbour = make_cgroup(memory_swap_max=quota), make_cgroup()
    with filled(greedy, 16 * MIB, "text") as first, filled(neighbour, 10 * MIB, "text") as second:
        system.manage(greedy, LOCAL)
        wait_for(lambda: greedy.read_int("memory.swap.current") >= quota - SLACK, "the quota")
        system.await_idle(greedy)
        system.manage(neighbour, LOCAL)
        settle(neighbour, LOCAL)
        assert second.far_pages() * PAGE >= second.size - LOCAL
        assert greedy.read_int("memory.swap.peak") <= quota

        system.limit(greedy, None)
        first.verify()
        second.verify()
