# SPDX-License-Identifier: GPL-2.0
"""How long a writer stalls while its pages are promoted, by farmem and by Linux.

Runs in a guest with a far node: `make bench-tier-stalls`.
"""

import argparse
import contextlib
import ctypes
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from harness import BUILD, PAGE, Cgroup, open_backend, run, wait_for
from loads import cache_program, converse
from tables import Verdict, print_table, print_verdicts
from tiering import SCANS, TIERING
from workloads.offload import setting
from workloads.tier import BALANCING, FAR, NEAR, SYS_MOVE_PAGES, linux_leaves_pages_be

SHUTTLE = BUILD / "tests/policies/shuttle.bpf.o"
WORKERS = Path("/sys/devices/virtual/workqueue/cpumask")
BATCH = 32  # farmem's
LINUX = "Linux's tiering"


@dataclass(frozen=True)
class Case:
    pages: int
    gap_ns: int
    rounds: int
    writes_first: bool = True  # or only once the pages have been promoted


CASES = {"paced": Case(4096, 20000, 1), "flat out": Case(4096, 0, 1),
         "flat out, on 1 MiB": Case(256, 0, 4), "after reads only": Case(4096, 20000, 1, False)}


class Writer:
    def __init__(self, cgroup: Cgroup, case: Case) -> None:
        self.cgroup, self.pages = cgroup, case.pages
        process = cgroup.start("bench-stall", case.pages, case.gap_ns)
        assert process.stdout
        self.pid, start = process.pid, int(process.stdout.readline())
        end = start + case.pages * PAGE
        self.addresses = (ctypes.c_ulong * case.pages)(*range(start, end, PAGE))
        self.ask: Callable[[str], Any] = converse(process)

    def move_pages(self, first: int, count: int, node: int | None) -> list[int]:
        """Returns where the pages are. With no node, none moves."""
        found = (ctypes.c_int * count)()
        targets = None if node is None else (ctypes.c_int * count)(*[node] * count)
        ctypes.CDLL(None).syscall(SYS_MOVE_PAGES, self.pid, ctypes.c_ulong(count),
                                  ctypes.byref(self.addresses, first * 8), targets, found, 0)
        return list(found)

    def is_on(self, node: int) -> bool:
        return self.move_pages(0, self.pages, None).count(node) == self.pages

    def send(self, node: int) -> None:
        def moved() -> bool:
            for first in range(0, self.pages, BATCH):
                self.move_pages(first, BATCH, node)
            return self.is_on(node)

        wait_for(moved, f"the pages to be on node {node}")


Steps = tuple[Callable[[], object], Callable[[], object]]  # to demote, and to promote


@contextlib.contextmanager
def by_nobody(_: Writer) -> Iterator[Steps]:
    yield lambda: None, lambda: None


@contextlib.contextmanager
def by_move_pages(writer: Writer) -> Iterator[Steps]:
    yield lambda: writer.send(FAR), lambda: writer.send(NEAR)


@contextlib.contextmanager
def by_tiering(writer: Writer) -> Iterator[Steps]:
    def promote() -> None:
        with setting(BALANCING, TIERING):
            writer.ask("write")
            wait_for(lambda: writer.is_on(NEAR), "Linux to promote the pages", interval=0.2)

    yield lambda: writer.send(FAR), promote


@contextlib.contextmanager
def by_farmem(writer: Writer) -> Iterator[Steps]:
    def send(node: int) -> None:
        writer.cgroup.attach("--set", f"{'up' if node == NEAR else 'down'}=1")
        wait_for(lambda: writer.is_on(node), f"the pages to be on node {node}", interval=0.2)
        writer.cgroup.attach("--set", "up=0", "--set", "down=0")

    with open_backend("node") as node:
        writer.cgroup.attach(SHUTTLE, "--backend", node)
        try:
            yield lambda: send(FAR), lambda: send(NEAR)
        finally:
            writer.cgroup.kill()
            writer.cgroup.detach()


SYSTEMS = {"no migration": by_nobody, LINUX: by_tiering, "move_pages()": by_move_pages,
           "farmem": by_farmem}


@dataclass
class Stalls:
    ns: list[int] = field(default_factory=list)
    lost_ns: int = 0
    elapsed_ns: int = 0
    aborts: int | None = None

    def quantile(self, share: float) -> float:
        return sorted(self.ns)[int(share * (len(self.ns) - 1))] / 1e3


def measure(case: Case, system: str) -> Stalls:
    stalls = Stalls()
    with Cgroup() as cgroup, SYSTEMS[system](writer := Writer(cgroup, case)) as (demote, promote):
        for _ in range(case.rounds):
            demote()
            writer.ask("write" if case.writes_first else "rest")
            writer.ask("reset")
            promote()
            # A fault that the promotion has left for later counts too.
            writer.ask("write")
            times = writer.ask("report")
            stalls.ns += times["stalls_ns"]
            stalls.lost_ns += times["lost_ns"]
            stalls.elapsed_ns += times["elapsed_ns"]
        if system == "farmem":
            stalls.aborts = cgroup.status()["promotion_aborts"]
    return stalls


def row(case: str, system: str, stalls: Stalls) -> list[str]:
    return [case, system, *(f"{stalls.quantile(share):,.1f}" for share in (0.5, 0.99, 1)),
            f"{stalls.lost_ns / len(stalls.ns) / 1e3:,.1f}",
            "" if stalls.aborts is None else f"{stalls.aborts / len(stalls.ns):.1%}"]


def judge(results: dict[str, dict[str, Stalls]]) -> Iterator[Verdict]:
    for case, systems in results.items():
        ratio = systems["farmem"].quantile(0.99) / systems[LINUX].quantile(0.99)
        yield ratio <= 0.2, f"a p99 of a fifth of Linux's tiering or less, {case}: {ratio:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), metavar="CASE")
    options = parser.parse_args()

    cache_program("bench-stall")
    run("modprobe", "farmem")
    # The last CPU is the writer's alone.
    os.sched_setaffinity(0, {0})
    with linux_leaves_pages_be(), setting(WORKERS, 1), setting(SCANS / "scan_delay_ms", 0), \
            setting(SCANS / "scan_period_min_ms", 100), setting(SCANS / "scan_period_max_ms", 200):
        results = {case: {system: measure(CASES[case], system) for system in SYSTEMS}
                   for case in options.only}
    print_table("Each promoted page's slowest store, and the writer's time lost for it, in µs",
                ["writer", "promoted by", "p50", "p99", "most", "lost", "aborts"],
                (row(case, system, stalls) for case, systems in results.items()
                 for system, stalls in systems.items()))
    print_verdicts(judge(results))


if __name__ == "__main__":
    main()
