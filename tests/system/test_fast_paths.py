# SPDX-License-Identifier: GPL-2.0
# guest: --memory 1G --icount --cpus 1
# shares: counted
"""The work that the module does in Linux's place: that it is done there, and is counted right."""

from pathlib import Path

import pytest

from harness import MIB, wait_for
from workloads.calls import counted_calls
from workloads.offload import LOCAL, attach, filled, grown, offloaded, proc_bytes, setting, settle
from workloads.tenants import null_disk, on_disk

# do_swap_page() itself is redirected, and this is the first thing that Linux's own calls.
LINUX_MAPS = "swap_cache_get_folio"


@pytest.mark.parametrize("kind", ["brd", "zram"])
def test_exclusive_pages_leave_and_return_without_linuxs_steps(cgroup, make_backend, kind):
    with offloaded(cgroup, make_backend(kind), "clock") as memory:
        before = cgroup.status()
        with counted_calls(LINUX_MAPS, "try_to_unmap", "folio_isolate_lru",
                           "__remove_mapping") as calls:
            memory.touch(stride=0)
            memory.touch(stride=0, write=True)
            memory.verify()
        figures = grown(cgroup, before)
        assert min(figures["faults"], figures["evicted_pages"]) > memory.pages / 2
        assert max(calls.values()) < figures["faults"] / 10, calls


def test_linux_maps_and_unmaps_the_pages_of_a_fork(cgroup, make_backend):
    with filled(cgroup) as parent, parent.fork() as child:
        with counted_calls(LINUX_MAPS, "try_to_unmap") as calls:
            attach(cgroup, make_backend("brd"))
            settle(cgroup)
            parent.verify()
            child.verify()
        assert min(calls.values()) > parent.pages / 2, calls


@pytest.mark.parametrize("mglru", ["y", "n"])
def test_linuxs_counters_agree_with_the_page_tables(cgroup, make_backend, enter, mglru):
    def counters_agree():
        walked = {key: proc_bytes(f"/proc/{memory.pid}/smaps_rollup", key)
                  for key in ("Anonymous", "Swap")}
        stat = cgroup.read_keys()
        pairs = [(proc_bytes(f"/proc/{memory.pid}/status", "RssAnon"), walked["Anonymous"]),
                 (proc_bytes(f"/proc/{memory.pid}/status", "VmSwap"), walked["Swap"]),
                 (stat["anon"], walked["Anonymous"]),
                 (stat["active_anon"] + stat["inactive_anon"], walked["Anonymous"]),
                 (stat["swapcached"], cgroup.read_int("memory.swap.current") - walked["Swap"])]
        return all(abs(counted - real) < MIB / 2 for counted, real in pairs)

    enter(setting("/sys/kernel/mm/lru_gen/enabled", mglru))
    with offloaded(cgroup, make_backend("brd"), "clock") as memory:
        for write in (True, False):
            memory.touch(stride=0, write=write)
            memory.verify()
            cgroup.await_idle()
            wait_for(counters_agree, "the counters to agree")
        assert cgroup.read_keys()["swapcached"] > LOCAL / 2


@pytest.mark.parametrize("microseconds, sleeps", [(10, False), (500, True)])
def test_a_fault_spins_only_for_a_quick_device(cgroup, enter, microseconds, sleeps):
    def switches():
        status = Path(f"/proc/{memory.pid}/status").read_text()
        return int(status.partition("\nvoluntary_ctxt_switches:")[2].split()[0])

    system = enter(on_disk("farmem", null_disk(microseconds=microseconds)))
    with filled(cgroup, kind="text") as memory:
        system.manage(cgroup, LOCAL)
        settle(cgroup)
        memory.touch(stride=0)
        before, slept = cgroup.status(), switches()
        memory.touch(stride=0)
        faults = grown(cgroup, before)["faults"]
        assert faults > memory.pages / 3
        assert (switches() - slept > faults / 2) == sleeps
