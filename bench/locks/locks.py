# SPDX-License-Identifier: GPL-2.0
"""On the debug kernel: which locks are contended under a storm of faults."""

import re
import sys
from dataclasses import dataclass, field
from pathlib import Path

from contest import running
from harness import MIB
from loads import Touch
from systems import Farmem, write

STATISTICS = Path("/proc/lock_stat")
SHOWN = 8
# The classes that lockdep names after the module's own fields.
OURS = re.compile(r"^&(att|evictors|prefetcher|requests|scanner|walker|hints|life)->")


@dataclass
class Lock:
    name: str
    contentions: int
    acquisitions: int
    waiters: dict[str, int] = field(default_factory=dict)


def read_locks() -> list[Lock]:
    """A class's line is followed by where it was waited for, and then by where it was held."""
    locks: list[Lock] = []
    rules = 0
    for line in STATISTICS.read_text("ascii").splitlines()[4:]:
        if match := re.fullmatch(r"\s*(\S.*):((?:\s+[\d.]+){12})", line):
            numbers = match[2].split()
            locks.append(Lock(match[1], int(numbers[1]), int(numbers[7])))
            rules = 0
        elif re.fullmatch(r"\s*-+", line):
            rules += 1
        elif (match := re.search(r"(\d+)\s+\[<\w+>\] (\w+)", line)) and rules == 1:
            locks[-1].waiters[match[2]] = locks[-1].waiters.get(match[2], 0) + int(match[1])
    return locks


def print_locks(title: str, locks: list[Lock]) -> None:
    print(f"\n| {title} | taken | contended | by |\n|---|--:|--:|---|")
    for lock in locks:
        waiters = ", ".join(f"{name} {count}" for name, count in lock.waiters.items())
        print(f"| `{lock.name}` | {lock.acquisitions:,} | {lock.contentions:,} | {waiters} |")


def main() -> None:
    if not STATISTICS.exists():
        sys.exit("this needs lock statistics: run `make bench-locks`")
    with running(Touch("random", "write", 64 * MIB, 1, ("8",)), Farmem(), "brd", 0.5) as (_, work):
        write(STATISTICS, 0)
        write("/proc/sys/kernel/lock_stat", 1)
        print(f"8 threads: {work('8')['faults']:,} faults")
        write("/proc/sys/kernel/lock_stat", 0)
        locks = sorted(read_locks(), key=lambda lock: -lock.contentions)
    print_locks("our locks", [lock for lock in locks if OURS.search(lock.name)])
    print_locks("Linux's", [lock for lock in locks if not OURS.search(lock.name)][:SHOWN])


if __name__ == "__main__":
    main()
