# SPDX-License-Identifier: GPL-2.0
"""The steps that most system tests begin with, and the figures that they end with."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from harness import Backend, Cgroup, ram_disk, run, wait_for
from harness.resident import farmemctl

from .checkmem import MIB, PAGE, CheckMem

SIZE = 16 * MIB
LOCAL = 6 * MIB
# memory.current includes charges that each CPU has taken ahead.
SLACK = MIB
# Linux parks up to 64 freed slots on each CPU, where they count as used until swapoff.
PARKED = 64 * PAGE * (os.cpu_count() or 1)
ZSWAP = Path("/sys/module/zswap/parameters/enabled")


def attach(cgroup: Cgroup, backend: Backend, local: int | None = LOCAL,
           policy: str = "builtin") -> None:
    limit = ["--local", f"{local // 1024}K"] if local else []
    cgroup.attach(policy, "--backend", backend, *limit)


def settle(cgroup: Cgroup, limit: int = LOCAL) -> None:
    wait_for(lambda: cgroup.read_int("memory.current") <= limit, f"{cgroup} to shrink to {limit}")


@contextlib.contextmanager
def filled(cgroup: Cgroup, size: int = SIZE, kind: str = "varied", seed: int = 1,
           **options: Any) -> Iterator[CheckMem]:
    with CheckMem(cgroup, size, **options) as memory:
        memory.fill(kind, seed)
        yield memory


@contextlib.contextmanager
def offloaded(cgroup: Cgroup, backend: Backend, policy: str = "builtin",
              **options: Any) -> Iterator[CheckMem]:
    """A process that was running before its cgroup was attached, and is now mostly far."""
    with filled(cgroup, **options) as memory:
        attach(cgroup, backend, policy=policy)
        settle(cgroup)
        assert_mostly_far(memory)
        cgroup.await_idle()
        yield memory


def assert_mostly_far(memory: CheckMem, local: int = LOCAL) -> None:
    wait_for(lambda: memory.far_pages() * PAGE >= memory.size - local - SLACK, "pages to go far")


def evict_all(cgroup: Cgroup, *memories: CheckMem) -> None:
    def all_far() -> bool:
        cgroup.reclaim(max(memory.size for memory in memories) // 2)
        return all("L" not in memory.places() for memory in memories)

    wait_for(all_far, "every page to leave")


def grown(cgroup: Cgroup, before: Any) -> dict[str, int]:
    """By how much the figures of the status have changed."""
    return {key: value - before[key] for key, value in cgroup.status().items()
            if isinstance(value, int) and isinstance(before[key], int)}


def exercise(*memories: CheckMem, threads: int = 2, touches: int = 4000) -> None:
    """Reads and rewrites at random in all the processes at once, then checks every byte."""
    for memory in memories:
        memory.churn(threads)
    for memory in memories:
        memory.advance(touches)
    for memory in memories:
        memory.stop()
    for memory in memories:
        memory.verify()


def backend_status(backend: Backend) -> Any:
    return next(entry for entry in farmemctl("backend", "list", "--json")
                if entry["name"] == backend.name)


def swap_used(prefix: str = "/dev/farmem") -> int:
    """Bytes in use on the swap devices whose paths begin so, by the kernel's own count."""
    rows = map(str.split, Path("/proc/swaps").read_text().splitlines()[1:])
    return sum(int(row[3]) * 1024 for row in rows if row[0].startswith(prefix))


def await_empty_backends(*squeezed: Cgroup) -> None:
    """Linux leaves a page that is locked when its last user goes in the swap cache, with its
    slot, until there is pressure. Name the cgroups in which more than a few may be left so."""
    def empty() -> bool:
        for cgroup in squeezed:
            cgroup.reclaim()
        return swap_used() <= PARKED

    try:
        wait_for(empty, "the far space to be freed")
    finally:
        print(f"{swap_used()} bytes in use, {proc_bytes('/proc/meminfo', 'SwapCached')} cached")


def proc_bytes(path: str, field: str) -> int:
    """A figure from a file in the format of /proc/meminfo."""
    return int(re.findall(rf"^{field}:\s+(\d+) kB", Path(path).read_text(), re.M)[0]) * 1024


def zswap_is_on() -> bool:
    return ZSWAP.read_text() == "Y\n"


def zswap_stores() -> int:
    """How many pages zswap has taken since the boot."""
    return int(re.findall(r"^zswpout (\d+)", Path("/proc/vmstat").read_text(), re.M)[0])


def kernel_log() -> list[str]:
    return run("dmesg").stdout.splitlines()


@contextlib.contextmanager
def setting(path: Path | str, value: object) -> Iterator[None]:
    """Changes a file in /sys or /proc/sys for a while."""
    before = Path(path).read_text().strip()
    chosen = re.search(r"\[(.*)\]", before)
    Path(path).write_text(str(value))
    try:
        yield
    finally:
        Path(path).write_text(chosen[1] if chosen else before)


@contextlib.contextmanager
def other_swap(size: int = 64 * MIB, priority: int | None = None) -> Iterator[str]:
    """An ordinary swap device."""
    with ram_disk() as disk:
        run("mkswap", disk, size // 1024)
        run("swapon", *([] if priority is None else ["--priority", priority]), disk)
        try:
            yield str(disk)
        finally:
            run("swapoff", disk)
