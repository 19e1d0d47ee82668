# SPDX-License-Identifier: GPL-2.0
"""The memory that is really in use, by the machine's own counters and nobody's claims."""

import contextlib
import ctypes
import mmap
import os
import re
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from harness import KIB, MIB, PAGE, Cgroup, ram_disk, run
from systems import Farmem, write, zram_device
from workloads.offload import setting

SAMPLE_SECONDS = 0.5
STEADY_BYTES = 64 * KIB
MCL_CURRENT = 1


def total(path: str, key: str) -> int:
    """Of the numbers after a key."""
    with open(path, "rb", buffering=0) as file:
        return sum(map(int, re.findall(key.encode() + rb":\s+(\d+)", file.read())))


def tools_bytes(cgroup: Cgroup | None, quick: bool) -> int:
    """Of this program and its children outside the cgroup: clients, and a memory server."""
    us = os.getpid()
    tools = {str(us), *Path(f"/proc/{us}/task/{us}/children").read_text("ascii").split()}
    if cgroup:
        tools -= set(cgroup.read("cgroup.procs").split())
    if quick:
        return KIB * sum(total(f"/proc/{pid}/status", "(?:RssAnon|VmPTE)") for pid in tools)
    return KIB * sum(total(f"/proc/{pid}/smaps_rollup", "\nAnonymous")
                     + total(f"/proc/{pid}/status", "VmPTE") for pid in tools)


def in_use(cgroup: Cgroup | None = None, quick: bool = False) -> int:
    """All that is not free, less the benchmark's own tools and the cache of files.

    The swap cache and shared memory count. The free pages on the per-CPU lists, which can be many
    MiB, are missing from MemFree. With @quick it walks no page tables, and may be off by 32 pages
    for each tool and CPU.
    """
    tools = tools_bytes(cgroup, quick)
    write("/proc/sys/vm/stat_refresh", 1)
    # One file has both kinds of free page, so that few can move between them unseen.
    with open("/proc/zoneinfo", "rb", buffering=0) as file:
        zones = file.read()

    def pages(key: bytes) -> int:
        return sum(map(int, re.findall(rb" %b +(\d+)" % key, zones)))

    files = pages(b"nr_file_pages") - pages(b"nr_shmem") - pages(b"nr_swapcached")
    return PAGE * (pages(b"managed") - pages(b"pages free") - pages(b"count:") - files) - tools


def ram_disk_bytes() -> int:
    return PAGE * sum(int(count.read_bytes())
                      for count in Path("/sys/kernel/debug/ramdisk_pages").glob("*"))


def settled(quick: bool = False) -> int:
    """Of an idle machine. Linux frees some of what has ended only a while later."""
    now = in_use(quick=quick)
    for _ in range(20):
        time.sleep(SAMPLE_SECONDS)
        before, now = now, in_use(quick=quick)
        if abs(now - before) <= STEADY_BYTES:
            break
    return now


@contextlib.contextmanager
def sampling(cgroup: Cgroup, samples: list[int]) -> Iterator[None]:
    """It takes CPU time, so it is not for a timed run."""
    done = threading.Event()

    def sample() -> None:
        while not done.wait(SAMPLE_SECONDS):
            samples.append(in_use(cgroup))

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def base_pages_only() -> contextlib.AbstractContextManager[None]:
    """Redis turns huge pages off, but only after it has got a few, which are mostly zeros.

    They would be a saving for nothing, and not the same in each run.
    """
    return setting("/sys/kernel/mm/transparent_hugepage/enabled", "madvise")


@contextlib.contextmanager
def pinned(files: Iterable[Path]) -> Iterator[None]:
    """Keeps these files and this program in RAM, at the expense of this program's cgroup."""
    libc = ctypes.CDLL(None, use_errno=True)
    with contextlib.ExitStack() as stack:
        for path in files:
            with path.open("rb") as file:
                stack.enter_context(mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))
        if libc.mlockall(MCL_CURRENT):
            raise OSError(ctypes.get_errno(), "mlockall")
        stack.callback(libc.munlockall)
        yield


def rehearse(files: Iterable[Path]) -> None:
    """What Linux allocates once in a boot and keeps must not count against whoever runs first.

    That is the huge zero page, the index of cached files, Linux's own drivers, and its types as BPF
    parses them.
    """
    with mmap.mmap(-1, 4 * MIB, flags=mmap.MAP_PRIVATE) as zeros:
        assert not zeros[2 * MIB]
    for file in files:
        run("dd", f"if={file}", "of=/dev/null", "bs=1M")
    with zram_device(MIB), ram_disk():
        pass
    farmem = Farmem()
    with farmem.provide("zram", 16 * MIB), Cgroup() as cgroup:
        cgroup.attach("--backend", farmem.backend)
