# SPDX-License-Identifier: GPL-2.0
# guest: --no-take-turns
# alone: its CPUs spin for each other, and so must really run at once
# shares: parallel
"""A KVM guest checks its own memory while its host evicts it."""

from pathlib import Path

import pytest

from harness import BUILD, MIB, Cgroup, open_backend, run, wait_for
from workloads.calls import counted_calls
from workloads.kvm import inner_guest
from workloads.offload import attach, grown, proc_bytes, settle

REGIONS = (8 * MIB, 2 * MIB)
# KVM hears of every change to the memory of a process that has made a machine, even with no CPU.
EMPTY_MACHINE = """
import fcntl, mmap, os
KVM_CREATE_VM = 0xAE01
fcntl.ioctl(os.open("/dev/kvm", os.O_RDWR), KVM_CREATE_VM)
memory = mmap.mmap(-1, 32 << 20, mmap.MAP_PRIVATE)
memory.madvise(mmap.MADV_NOHUGEPAGE)
memory[::4096] = b"x" * 8192
print("ready", flush=True)
input()
"""


@pytest.fixture(scope="module", params=["ram", pytest.param("memfd", marks=pytest.mark.slow)])
def machine(request):
    """Booted before the attach. The private one is on a backend whose reads take a while."""
    with (open_backend("rdma" if request.param == "ram" else "zram") as backend, Cgroup() as cgroup,
          inner_guest(cgroup, REGIONS, backend=request.param) as processes):
        for seed, process in enumerate(processes):
            process.scatter()
            process.fill("mixed", seed)
        cgroup.attach("builtin", "--backend", backend)
        yield cgroup, *processes


def evict(cgroup):
    """On the debug kernel such a burst can time the link out, which leaves the rest local."""
    def all_written():
        before = cgroup.status()
        cgroup.reclaim()
        figures = grown(cgroup, before)
        return figures["evicted_pages"] and not figures["write_errors"]

    wait_for(all_written, "an eviction without write errors")
    cgroup.await_idle()


def test_kvm_is_told_of_a_run_of_victims_at_once(cgroup, make_backend):
    run("modprobe", "kvm_amd")
    assert cgroup.start("python3", "-S", "-c", EMPTY_MACHINE).stdout.readline() == "ready\n"
    with counted_calls("kvm_mmu_notifier_invalidate_range_start") as calls:
        attach(cgroup, make_backend("brd"), 16 * MIB)
        settle(cgroup, 16 * MIB)
    evicted = cgroup.await_idle()["evicted_pages"]
    assert 0 < sum(calls.values()) < evicted / 8, evicted


@pytest.mark.slow
def test_scans_flush_the_guests_tlbs(machine):
    """Or a page that stayed in one would pass for idle."""
    def counts():
        flushes = Path("/sys/kernel/debug/kvm/remote_tlb_flush_requests").read_text()
        return cgroup.status()["scans"], int(flushes)

    def scanned():
        hot.touch()
        return counts()[0] >= scans + 4

    cgroup, _, hot = machine
    scans, flushes = counts()
    wait_for(scanned, "scans")
    assert counts()[1] - flushes >= 2


def test_cold_takes_what_is_idle_and_leaves_what_only_the_guest_uses(machine):
    cgroup, idle, hot = machine
    used = cgroup.read_keys()
    cgroup.attach("cold", "--set", "min_idle_ms=3000", "--set", "prefetch=none")

    def mostly_far():
        hot.touch()
        keys = cgroup.read_keys()
        return keys["anon"] + keys["shmem"] < (used["anon"] + used["shmem"]) / 6

    wait_for(mostly_far, "the idle memory to leave")
    before = cgroup.status()
    hot.verify()
    assert grown(cgroup, before)["faults"] < hot.pages / 10
    idle.verify()
    assert grown(cgroup, before)["faults"] > idle.pages / 2


def test_a_policy_sees_a_fault_as_the_guest_does(machine):
    cgroup, _, process = machine
    cgroup.attach(BUILD / "tests/policies/witness.bpf.o", "--set", f"start={process.address}",
                  "--set", f"size={process.size}", "--set", "granularity=4K")
    process.fill("varied")
    # Pages that the running guest takes back count again, so one pass can end before the newest.
    for _ in range(2):
        evict(cgroup)
    process.verify()
    seen = cgroup.status()["parameters"]
    assert seen["vcpu"] >= seen["inside"] > 0.9 * process.pages
    assert (seen["roots"], seen["mistranslated"], seen["strays"]) == (1, 0, 0)
    # A walk fails, and does not wait, if Linux or an evictor has just unmapped a guest's table.
    assert seen["untranslated"] < seen["inside"] / 100


def test_the_prefetcher_follows_each_process_of_the_guest(machine):
    cgroup, *processes = machine
    cgroup.attach("lru", "--set", "prefetch=guest")
    evict(cgroup)
    before = cgroup.status()
    for process in processes:
        process.send("verify")
    for process in processes:
        process.receive()
    figures, pages = grown(cgroup, before), sum(process.pages for process in processes)
    assert figures["prefetched_pages"] > pages / 2 > figures["faults"], figures


def test_every_byte_survives_eviction_and_policy_swaps(machine):
    cgroup, *processes = machine
    before = cgroup.status()
    cgroup.attach("--local", "12M", "--set", "granularity=auto")
    for process in processes:
        process.churn()
    for policy in ("auto", "clock", "s3fifo", "builtin"):
        cgroup.attach(policy)
        processes[0].advance(200)
    for process in processes:
        process.stop()
        process.verify()
    assert grown(cgroup, before)["evicted_pages"] > processes[0].pages
    cgroup.detach()
    for process in processes:
        process.verify()


@pytest.mark.slow
def test_a_guest_boots_and_runs_on_whole_huge_pages(cgroup, make_backend):
    cgroup.attach("--backend", make_backend("brd"), "--local", "128M", "--set", "granularity=2M")
    with inner_guest(cgroup, (48 * MIB, MIB)) as (process, _):
        process.fill("varied")
        settle(cgroup, 128 * MIB)
        evict(cgroup)
        before = cgroup.status()
        process.verify()
        assert grown(cgroup, before)["restored_huge_pages"] >= 16
        wait_for(lambda: proc_bytes(f"/proc/{process.pid}/smaps_rollup", "AnonHugePages") >=
                 process.size, "huge mappings")
