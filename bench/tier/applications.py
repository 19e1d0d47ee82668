# SPDX-License-Identifier: GPL-2.0
"""Where hotbox places the pages of Redis and PageRank, beside Linux's tiering at its best.

A guest has no counter of accesses by node. But each load's accesses to each page are known in
advance, so the benchmark weighs them by where it finds the pages, about once a second.

Runs in a guest with a far node: `make bench-tier-programs`.
"""

import argparse
import contextlib
import random
import re
import shutil
import struct
import threading
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from statistics import fmean

from harness import MIB, PAGE, Cgroup, run
from loads import VALUE_BYTES, Figures, Service, Work, cache_program, converse
from tables import Verdict, print_table, print_verdicts
from tiering import STORE, Load, Run, prepared_guest, under_farmem, under_linux
from workloads.checkmem import PAGEMAP_FRAME
from workloads.tier import FAR

GRAPH = STORE / "graph"
SETTINGS = ["default", "fastest", "fastest+classic", "fastest+strict+classic"]
ZIPF_EXPONENT, SCATTER = 0.99, 1000003  # as in kv.c
EDGES_PER_VERTEX = 16  # as in pagerank.c

Weights = dict[int, float]  # the accesses to each page, by its address // PAGE


def first_far_frame() -> int:
    zoneinfo = Path("/proc/zoneinfo").read_text("ascii")
    return int(re.findall(rf"Node {FAR},.*?start_pfn: +(\d+)", zoneinfo, re.DOTALL)[0])


def anonymous_pages(cgroup: Cgroup) -> list[int]:
    """On each node."""
    cgroup.read("cpu.stat")  # brings the next file up to date
    words = cgroup.read("memory.numa_stat").splitlines()[0].split()
    return [int(word.partition("=")[2]) // PAGE for word in words[1:]]


class Observer:
    def __init__(self, cgroup: Cgroup, weights: Weights) -> None:
        self.cgroup, self.far_frame = cgroup, first_far_frame()
        self.first = min(weights)
        self.weights = [weights.get(page, 0) for page in range(self.first, max(weights) + 1)]
        self.samples: list[tuple[float, int]] = []

    def sample(self) -> None:
        with open(f"/proc/{self.cgroup.processes[0].pid}/pagemap", "rb", buffering=0) as pagemap:
            pagemap.seek(self.first * 8)
            entries = memoryview(pagemap.read(len(self.weights) * 8)).cast("Q")
        # A page that is being moved has no frame to show, and counts as far.
        near = (entry >> 63 and entry & PAGEMAP_FRAME < self.far_frame for entry in entries)
        self.samples.append((sum(compress(self.weights, near)), anonymous_pages(self.cgroup)[0]))

    def run(self, work: Work, request: str, rounds: int) -> Figures:
        def watch() -> None:
            pauses = random.Random(1)
            while not done.wait(pauses.uniform(0.5, 1.5)):
                self.sample()

        done, watcher = threading.Event(), threading.Thread(target=watch)
        began = time.monotonic()
        for number in range(rounds):
            if number == rounds // 2:
                watcher.start()
            work(request)
        done.set()
        watcher.join()
        total, near_pages = sum(self.weights), round(fmean(pages for _, pages in self.samples))
        return {"near_pages": near_pages, "seconds": time.monotonic() - began,
                "near_share": fmean(weight for weight, _ in self.samples) / total,
                "best_share": sum(sorted(self.weights, reverse=True)[:near_pages]) / total}


def read_memory(cgroup: Cgroup, addresses: list[int]) -> Iterator[int]:
    """The word at each address."""
    with open(f"/proc/{cgroup.processes[0].pid}/mem", "rb", buffering=0) as memory:
        for address in addresses:
            memory.seek(address)
            yield int.from_bytes(memory.read(8), "little")


def mappings(cgroup: Cgroup) -> Iterator[tuple[int, int, list[str]]]:
    for line in Path(f"/proc/{cgroup.processes[0].pid}/maps").read_text("ascii").splitlines():
        start, end = (int(bound, 16) for bound in line.split()[0].split("-"))
        yield start, end, line.split()


@dataclass
class Redis:
    """GETs by Zipf's law. An access is the reading of a value, each of which has a page."""

    name: str = "Redis"
    size: int = 32 * MIB
    near_pages: int = 2048
    rounds: int = 24

    def weights(self, cgroup: Cgroup) -> Weights:
        # A value follows a header of 5 bytes, and its second half repeats its key, inverted.
        pages = [page for start, end, fields in mappings(cgroup)
                 if len(fields) == 5 and fields[1] == "rw-p"
                 for page in range(start // PAGE, end // PAGE)]
        words = read_memory(cgroup, [page * PAGE + 5 + VALUE_BYTES - 8 for page in pages])
        page_of = {~word % (1 << 64): page for page, word in zip(pages, words)}
        keys = self.size // VALUE_BYTES
        return {page_of[rank * SCATTER % keys]: (rank + 1) ** -ZIPF_EXPONENT
                for rank in range(keys)}

    @contextlib.contextmanager
    def start(self, cgroup: Cgroup, busy: bool) -> Iterator[Run]:
        with Service(self.name, self.size, passes=1).start(cgroup) as work:
            observer = Observer(cgroup, self.weights(cgroup))
            yield lambda: observer.run(work, "zipf", self.rounds)

    def pages(self, cgroup: Cgroup) -> int:
        return sum(anonymous_pages(cgroup))


@dataclass
class PageRank:
    """An access is a load or a store in one of its arrays."""

    name: str = "PageRank"
    near_pages: int = 2816
    rounds: int = 14

    def arrays(self, cgroup: Cgroup) -> dict[str, int]:
        names = ["first_edge", "degree", "sources", "shares", "ranks"]
        program = str(shutil.which("bench-pagerank"))
        symbols = {words[-1]: words[0] for words in
                   map(str.split, run("nm", program).stdout.splitlines())}
        base = next(start for start, _, fields in mappings(cgroup) if "pagerank" in fields[-1])
        return dict(zip(names, read_memory(cgroup, [base + int(symbols[name], 16)
                                                    for name in names])))

    def weights(self, cgroup: Cgroup) -> Weights:
        with GRAPH.open("rb") as file:
            vertices = 1 << struct.unpack("QQ", file.read(16))[0]
            file.seek((vertices + 1) * 4, 1)
            degrees = memoryview(file.read(vertices * 4)).cast("I")
        at, weights = self.arrays(cgroup), Counter[int]()
        # Each iteration's accesses to each element, in steps that seldom straddle two pages.
        for array, size, count, accesses in [("first_edge", 4, vertices, 1),
                                             ("degree", 4, vertices, 1),
                                             ("sources", 4, vertices * EDGES_PER_VERTEX, 1),
                                             ("shares", 8, vertices, 1), ("ranks", 8, vertices, 2)]:
            first = 0
            while first < count:
                page = (at[array] + first * size) // PAGE
                end = min(count, ((page + 1) * PAGE - at[array]) // size)
                weights[page] += (end - first) * accesses
                weights[page] += sum(degrees[first:end]) if array == "shares" else 0
                first = end
        return dict(weights)

    @contextlib.contextmanager
    def start(self, cgroup: Cgroup, busy: bool) -> Iterator[Run]:
        cache_program("bench-pagerank")
        run("sh", "-c", 'cat "$0" >/dev/null', GRAPH)
        work = converse(cgroup.start("bench-pagerank", "run", GRAPH))
        observer = Observer(cgroup, self.weights(cgroup))
        yield lambda: observer.run(work, "1", self.rounds)

    def pages(self, cgroup: Cgroup) -> int:
        return sum(anonymous_pages(cgroup))


LOADS: dict[str, Load] = {"redis": Redis(), "pagerank": PageRank()}


def shortfall(figures: Figures) -> float:
    """The runs differ in their near pages, so each is judged by what it could have reached."""
    return figures["best_share"] - figures["near_share"]


def compare(load: Load, options: argparse.Namespace) -> Iterator[Verdict]:
    runs = {f"Linux, {knobs}": under_linux(load, knobs, options.reuse) for knobs in options.linux}
    name = min(runs, key=lambda name: shortfall(runs[name]))
    best = runs[name]
    ours = runs["hotbox"] = under_farmem(load, int(best["near_pages"]))
    print_table(load.name,
                ["system", "near pages", "accesses near", "at best", "copies", "seconds"],
                ([system, f"{figures['near_pages']:,}", f"{figures['near_share']:.1%}",
                  f"{figures['best_share']:.1%}", f"{figures['copies']:,}",
                  f"{figures['seconds']:.0f}"]
                 for system, figures in runs.items()))
    yield ours["near_share"] >= best["near_share"], (
        f"{load.name}, no fewer accesses near than {name}: {ours['near_share']:.1%} to "
        f"{best['near_share']:.1%}")
    yield 2 * ours["copies"] <= best["copies"], (
        f"{load.name}, at most half of its copies: {ours['copies']:,} to {best['copies']:,}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=LOADS, default=list(LOADS))
    add("--linux", nargs="+", choices=SETTINGS, default=SETTINGS, metavar="SETTINGS",
        help=f"of: {' '.join(SETTINGS)}")
    add("--reuse", action="store_true", help="do not repeat the runs of Linux that are stored")
    options = parser.parse_args()

    with prepared_guest():
        print_verdicts([verdict for name in options.only
                        for verdict in compare(LOADS[name], options)])


if __name__ == "__main__":
    main()
