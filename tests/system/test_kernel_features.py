# SPDX-License-Identifier: GPL-2.0
# guest: --memory 1G --icount --cpus 1
# shares: counted
"""What newer kernels do by default: DAMON, freeing page tables, lazy preemption, broadcast TLB
invalidation. docs/kernels.md says how each bears on farmem."""

from pathlib import Path

import pytest

from harness import MIB, PAGE, farmemctl, wait_for
from harness.agent import PREFETCH, order
from workloads import damon
from workloads.calls import counted_calls, traced_calls
from workloads.checkmem import PAGEMAP_FRAME
from workloads.offload import (await_empty_backends, evict_all, filled, grown, offloaded,
                               proc_bytes)

EXTENT = 2 * MIB
PARTS = EXTENT // PAGE


def kernel_has(name):
    """A function, a type or a field."""
    return f"\0{name}\0".encode() in Path("/sys/kernel/btf/vmlinux").read_bytes()


def frames_of(memory, pages):
    entries = memory.pagemap()
    return {entries[page] & PAGEMAP_FRAME for page in pages}


def await_scans(cgroup, count):
    goal = cgroup.status()["scans"] + count
    wait_for(lambda: cgroup.status()["scans"] >= goal, "scans", interval=0.5)


@pytest.mark.parametrize("options", [{}, {"page_size": "huge"}, {"backing": "memfd"}],
                         ids=["small", "huge", "shared"])
@pytest.mark.slow_for("huge", "shared")
def test_damon_and_scans_both_tell_hot_from_cold(make_cgroup, make_backend, options):
    def accessed_pages():
        process, = farmemctl("heat", cgroup, "--json")["processes"]
        extents = {extent["address"]: extent["accessed_pages"] for extent in process["extents"]}
        return extents[memory.address], extents[memory.address + EXTENT]

    cgroup, samples = make_cgroup(), range(0, PARTS, 64)
    with filled(cgroup, 2 * EXTENT, **options) as memory, \
            filled(make_cgroup(), 2 * EXTENT, **options) as neighbour:
        hot = frames_of(memory, samples) | frames_of(neighbour, samples)
        cold = frames_of(memory, [PARTS]) | frames_of(neighbour, [PARTS])
        memory.keep_warm(pages=PARTS)
        neighbour.keep_warm(pages=PARTS)
        cgroup.attach("builtin", "--backend", make_backend("brd"), "--set", "granularity=2M")
        with damon.sampled(hot | cold):
            await_scans(cgroup, 2)
            for _ in range(3):
                await_scans(cgroup, 1)
                assert accessed_pages() == (PARTS, 0)
            seen = damon.accessed_frames()
        # Of frames in one huge page, DAMON credits at least the first.
        assert seen <= hot and all(seen & frames_of(each, samples) for each in (memory, neighbour))
        memory.stop()
        neighbour.stop()


def test_damon_does_not_hide_the_use_of_a_prefetched_page(cgroup, make_backend):
    pages = 16
    with filled(cgroup, EXTENT) as memory:
        memory.lock_program()
        cgroup.attach("builtin", "--backend", make_backend("brd"))
        evict_all(cgroup, memory)
        await_scans(cgroup, 1)
        assert order(cgroup, PREFETCH, memory.pid, memory.address, pages) == 0
        wait_for(lambda: memory.far_pages(pages=pages) == 0, "the prefetch")
        with damon.sampled(frames_of(memory, range(pages))):
            await_scans(cgroup, 1)
            before = cgroup.status()
            memory.touch(pages=pages)
            await_scans(cgroup, 2)
        assert grown(cgroup, before)["prefetch_hits"] == pages


def test_page_tables_may_go_while_their_pages_leave_and_return(cgroup, make_backend):
    def tables():
        return proc_bytes(f"/proc/{memory.pid}/status", "VmPTE") // PAGE

    frees_tables = kernel_has("reclaim_pt")
    with offloaded(cgroup, make_backend("brd"), "clock") as memory:
        for seed in range(2, 5):
            before = tables()
            order(cgroup, PREFETCH, memory.pid, memory.address, memory.pages // 4)
            memory.advise("dontneed")
            assert before - tables() == (memory.size // EXTENT if frees_tables else 0)
            await_scans(cgroup, 1)
            memory.verify()
            memory.fill("varied", seed)
        memory.verify()
        memory.advise("dontneed")
        await_empty_backends(cgroup)
        await_scans(cgroup, 2)
        process, = farmemctl("heat", cgroup, "--json")["processes"]
        assert not any(extent["local_pages"] or extent["far_pages"] for extent in process["extents"]
                       if 0 <= extent["address"] - memory.address < memory.size)


def test_a_polling_fault_gives_way_to_the_threads_that_serve_it(cgroup, make_backend):
    """Soft-RoCE and the server need the only CPU. A poller that kept it would poll for 1 ms."""
    with offloaded(cgroup, make_backend("rdma"), size=8 * MIB) as memory:
        before = cgroup.status()
        with counted_calls("fr_queue_reap") as calls:
            memory.touch(stride=0)
        faults = grown(cgroup, before)["faults"]
        assert faults > memory.pages / 10
        assert sum(calls.values()) < 20 * faults


def test_each_shootdown_asks_for_a_broadcast_where_there_are_any(cgroup, make_backend):
    """With INVLPGB, Linux broadcasts only if the batch says so, and a busy process ignores the
    interrupts that it would send otherwise. QEMU lacks the instruction, so this reads the batch."""
    broadcasts = kernel_has("unmapped_pages")
    # That field follows a mask of CPUs. A built kernel's probes cannot find it by name.
    offset = (int(Path("/sys/devices/system/cpu/kernel_max").read_text()) // 64 + 1) * 8
    with filled(cgroup) as memory:
        memory.lock_program()
        with traced_calls("arch_tlbbatch_flush", f"+{offset}($arg1)") as asked:
            cgroup.attach("builtin", "--backend", make_backend("brd"), "--local", "8M")
            wait_for(lambda: memory.far_pages() >= memory.pages / 2, "pages to go far")
            shootdowns = cgroup.await_idle()["shootdowns"]
        assert len(asked) >= shootdowns > 0
        assert all(asked) or not broadcasts
        memory.verify()
