# SPDX-License-Identifier: GPL-2.0
"""The cases of cold, phase and restore, which turn on time and on changes of budget."""

import random
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass

from harness import MIB, Backend, Cgroup
from workloads import CheckMem

TICK = 0.1
COLD_WINDOW = 2


def ticks(seconds: float) -> Iterator[None]:
    """Paces a loop. A loop that falls behind makes fewer turns."""
    end = time.monotonic() + seconds
    while (now := time.monotonic()) < end:
        yield
        time.sleep(max(0, now + TICK - time.monotonic()))


@dataclass
class Cold:
    freed: float  # the share of the untouched region
    rate: float  # pages read in a window, as a share of those used in it


def cold_case(backend: Backend, rate: int) -> Cold:
    """No budget. 8 MiB are hot, 4 MiB are used every 2 s on average, and 16 MiB never."""
    hot, warm, untouched, run = 2048, 1024, 4096, 4
    generator = random.Random(1)

    def window() -> int:
        used = set()
        for _ in ticks(COLD_WINDOW):
            memory.touch(pages=hot)
            for _ in range(round(warm / run * TICK / 2)):
                first = hot + generator.randrange(0, warm, run)
                memory.touch(first=first, pages=run)
                used.add(first)
        return hot + run * len(used)

    with Cgroup() as cgroup, CheckMem(cgroup, 28 * MIB) as memory:
        memory.fill("text")
        cgroup.attach("cold", "--backend", backend, "--set", "prefetch=none",
                      "--set", f"rate={rate}", "--set", f"window_ms={COLD_WINDOW * 1000}",
                      "--set", "min_idle_ms=1000", "--set", "scan_ms=250")
        for _ in range(8):
            window()
        before = cgroup.status()["read_pages"]
        used_pages = sum(window() for _ in range(8))
        read = cgroup.status()["read_pages"] - before
        freed = memory.far_pages(first=hot + warm, pages=untouched) / untouched
        memory.verify()
    return Cold(freed, read / used_pages)


def phase_case(backend: Backend, policy: str) -> float:
    """No budget. Mean local MiB over the 10 s after work moves from one 24 MiB to another."""
    half = 6144
    with Cgroup() as cgroup, CheckMem(cgroup, 48 * MIB) as memory:
        memory.fill("text", pages=half)
        cgroup.attach(policy, "--backend", backend)
        for _ in ticks(6):
            memory.touch(pages=half)
        memory.fill("text", first=half, pages=half)
        samples = []
        for _ in ticks(10):
            memory.touch(first=half, pages=half)
            samples.append(cgroup.read_int("memory.current") / MIB)
        memory.verify()
    return statistics.mean(samples)


def restore_case(backend: Backend, prefetch: str) -> int:
    """Faults of random use of 24 MiB, from a second after its budget rises from 8 to 32 MiB."""
    used = 6144
    with Cgroup() as cgroup, CheckMem(cgroup, 48 * MIB) as memory:
        cgroup.attach("auto", "--backend", backend, "--local", "8M",
                      "--set", f"prefetch={prefetch}")
        memory.fill("text")
        time.sleep(1)
        memory.touch(stride=0, rounds=4, pages=used)
        cgroup.attach("--local", "32M")
        time.sleep(1)
        before = cgroup.status()["faults"]
        memory.touch(stride=0, rounds=4, pages=used)
        faults = int(cgroup.status()["faults"] - before)
        memory.verify()
    return faults
