# SPDX-License-Identifier: GPL-2.0
# guest: --memory 6G --icount --cpus 1
"""At ten times the size, time and memory grow no faster than the work."""

import contextlib
import os
from pathlib import Path

import pytest

from harness import GIB, MIB, Cgroup, wait_for
from workloads import CheckMem
from workloads.offload import attach, await_empty_backends, settle

pytestmark = pytest.mark.slow


def busy_seconds():
    """CPU time of the whole guest, which waiting and polling intervals do not distort."""
    user, nice, system, _, _, irq, softirq = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + irq + softirq) / os.sysconf("SC_CLK_TCK")


def run_fleet(backend, cgroups):
    """Four processes of 20.5 MiB to a cgroup, half of it local. Returns the costs."""
    size, local = 20 * MIB + MIB // 2, 42 * MIB
    start = busy_seconds()
    with contextlib.ExitStack() as stack:
        fleet = [stack.enter_context(Cgroup()) for _ in range(cgroups)]
        for cgroup in fleet:
            attach(cgroup, backend, local)
        memories = [stack.enter_context(CheckMem(cgroup, size)) for cgroup in fleet * 4]
        for command, arguments in (("fill", {"kind": 2}), ("verify", {})):
            for seed, memory in enumerate(memories):
                memory.send(command, seed=seed, **arguments)
            for memory in memories:
                memory.receive()
        for cgroup in fleet:
            settle(cgroup, local)
        statuses = [cgroup.status() for cgroup in fleet]
        for memory in memories:
            memory.close()
    await_empty_backends()
    assert all(status["far_bytes"] >= 4 * size - local - MIB for status in statuses)
    return {"seconds": busy_seconds() - start,
            **{key: sum(status[key] for status in statuses)
               for key in ("metadata_bytes", "read_pages", "written_pages")}}


def test_fifty_cgroups_two_hundred_processes_and_four_gibibytes(make_backend):
    backend = make_backend("zram", size=5 * GIB)
    usual, tenfold = run_fleet(backend, 5), run_fleet(backend, 50)
    print(usual, tenfold)
    # The clock counts instructions. Pages are moved more or less often by chance, and a square
    # law would give a hundred.
    for cost, figure in tenfold.items():
        assert figure <= 13 * usual[cost], cost
    assert tenfold["metadata_bytes"] < 0.003 * 4 * GIB


def run_islands(backend, span):
    """The same 64 MiB, as 32 islands spread over `span` bytes of one mapping."""
    start = busy_seconds()
    with Cgroup() as cgroup, CheckMem(cgroup, span) as memory:
        islands = [{"first": first, "pages": 512}
                   for first in range(0, memory.pages, memory.pages // 32)]
        attach(cgroup, backend, 16 * MIB)
        for island in islands:
            memory.fill("varied", island["first"], **island)
        for island in islands * 3:
            memory.verify(**island)
        settle(cgroup, 16 * MIB)
        seconds = busy_seconds() - start
        wait_for(lambda: cgroup.status()["scans"], "a scan")
        return seconds, cgroup.status()["metadata_bytes"]


def test_a_sparse_tebibyte_costs_what_its_pages_cost(make_backend):
    backend = make_backend("brd")
    dense, sparse = run_islands(backend, 128 * MIB), run_islands(backend, 1024 * GIB)
    print(dense, sparse)
    assert sparse[0] <= 2 * dense[0]
    assert sparse[1] <= 2 * dense[1]
