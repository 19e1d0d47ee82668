# SPDX-License-Identifier: GPL-2.0
"""Counts what it takes to follow a trace in LOCAL bytes: under farmem, under Linux, and at best."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from harness import MIB, Backend, Cgroup, ram_disk, run

LOCAL = 16 * MIB
SWAP_SIZE = 256 * MIB
LINUXES = {"mglru": "7", "classic": "0"}


@dataclass
class Counts:
    reads: int
    faults: int


@contextlib.contextmanager
def setting(file: str, value: str) -> Iterator[None]:
    before = Path(file).read_text()
    Path(file).write_text(value)
    try:
        yield
    finally:
        Path(file).write_text(before)


@contextlib.contextmanager
def linux_swap() -> Iterator[None]:
    """Without read-ahead, which is how Linux reads the fewest pages."""
    with ram_disk() as device, setting("/proc/sys/vm/page-cluster", "0"):
        run("mkswap", device, SWAP_SIZE // 1024)
        run("swapon", device)
        try:
            yield
        finally:
            run("swapoff", device)


def swapped_in() -> int:
    return int(dict(map(str.split, Path("/proc/vmstat").read_text().splitlines()))["pswpin"])


def optimum(trace: str) -> int:
    done = run("sh", "-c", f"replay {trace} --print | "
               f"farmemctl simulate - optimum --local {LOCAL}B --json")
    return int(json.loads(done.stdout)[0]["read_pages"])


def under_linux(trace: str, linux: str) -> int:
    """Under memory.high, since at memory.max the classic LRU sometimes kills the program."""
    with setting("/sys/kernel/mm/lru_gen/enabled", LINUXES[linux]), \
            Cgroup(memory_high=LOCAL) as cgroup:
        before = swapped_in()
        cgroup.run("replay", trace, timeout=600)
        return swapped_in() - before


def under_farmem(trace: str, backend: Backend, policy: str, prefetch: str = "") -> Counts:
    with Cgroup(memory_high=LOCAL) as cgroup:
        cgroup.attach(policy, "--backend", backend,
                      *(["--set", f"prefetch={prefetch}"] if prefetch else []))
        cgroup.run("replay", trace, timeout=600)
        status = cgroup.status()
    if status["policy_ejections"]:
        raise RuntimeError(f"{policy} was ejected on {trace}: {status}")
    return Counts(status["read_pages"], status["faults"])
