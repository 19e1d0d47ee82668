# SPDX-License-Identifier: GPL-2.0
"""Prints the pages that each policy reads, and checks what the manual claims for the library.

Runs in a guest: `make bench-policies`. The exit status is 1 if a claim does not hold.
"""

import argparse
import functools
import sys
from collections.abc import Callable, Iterator

from cases import cold_case, phase_case, restore_case
from harness import Backend, open_backend
from reads import LINUXES, linux_swap, optimum, under_farmem, under_linux

TRACES = ("zipf", "scans", "loop", "strides", "phases", "uniform", "matrix")
# The other policies add a prefetcher to one of these, or are for a node.
RANKINGS = ("auto", "clock", "cold", "fifo", "lfu", "lru", "phase", "reuse", "s3fifo")

Claims = Iterator[tuple[bool, str]]


class Bench:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.farmem = functools.cache(
            lambda trace, policy, prefetch="": under_farmem(trace, backend, policy, prefetch))
        self.linux = functools.cache(under_linux)

    def table(self) -> Claims:
        def row(name: str, cell: Callable[[str], object]) -> None:
            print(f"| {name:13} |", *(f"{cell(trace):>7} |" for trace in TRACES), flush=True)

        row("pages read", str)
        print("|---------------|" + "--------:|" * len(TRACES))
        row("Belady", optimum)
        for linux in LINUXES:
            row(f"Linux {linux}", functools.partial(self.linux, linux=linux))
        for policy in RANKINGS:
            row(policy, functools.partial(self.reads, policy=policy))
        print()
        return iter(())

    def reads(self, trace: str, policy: str) -> int:
        return self.farmem(trace, policy).reads

    def auto(self) -> Claims:
        for trace in *TRACES, "sorts":
            ratio = self.reads(trace, "auto") / min(self.linux(trace, linux=linux)
                                                    for linux in LINUXES)
            limit = 0.5 if trace == "loop" else 1.05
            yield ratio <= limit, (f"auto reads {ratio:.3f} times as much as the better Linux "
                                   f"on {trace} (at most {limit})")

    def rivals(self) -> Claims:
        for trace in TRACES:
            rival = min(RANKINGS[1:], key=functools.partial(self.reads, trace))
            ratio = self.reads(trace, "auto") / self.reads(trace, rival)
            yield ratio <= 1.05, (f"auto reads {ratio:.3f} times as much as {rival}, the best of "
                                  f"the others on {trace} (at most 1.05)")
        for trace in "scans", "strides":
            ratio = self.reads(trace, "auto") / optimum(trace)
            yield ratio <= 1.25, (f"auto reads {ratio:.3f} times the optimum on {trace} "
                                  "(at most 1.25)")

    def prefetch(self) -> Claims:
        for trace, prefetcher in ("sequential", "next"), ("sequential", "stride"), \
                ("strides", "stride"), ("arrays", "stride"), ("merge", "stride"), \
                ("collector", "stride"):
            least = {"merge": 0.9, "collector": 0.5}.get(trace, 0.95)
            removed = 1 - (self.farmem(trace, "auto", prefetcher).faults /
                           self.farmem(trace, "auto", "none").faults)
            yield removed >= least, (f"prefetch={prefetcher} removes {removed:.1%} of the faults "
                                     f"on {trace} (at least {least:.0%})")
        for trace, prefetcher, most in ("uniform", "next", 0.05), ("uniform", "stride", 0.05), \
                ("sparse", "stride", 0.25):
            added = (self.farmem(trace, "auto", prefetcher).reads /
                     self.farmem(trace, "auto", "none").reads) - 1
            yield added < most, (f"prefetch={prefetcher} adds {added:.1%} to the reads on {trace} "
                                 f"(under {most:.0%})")

    def reuse(self) -> Claims:
        reuse, lru = (self.farmem("matrix", policy, "none").faults for policy in ("reuse", "lru"))
        yield reuse <= 0.6 * lru, (f"reuse has {1 - reuse / lru:.1%} fewer faults than lru on "
                                   f"matrix, {reuse} to {lru} without prefetch (at least 40%)")

    def cold(self) -> Claims:
        held, unbounded = cold_case(self.backend, rate=2), cold_case(self.backend, rate=100)
        yield held.freed >= 0.9, (f"cold frees {held.freed:.1%} of an untouched region "
                                  "(at least 90%)")
        yield held.rate <= 0.02 < unbounded.rate, (
            f"cold reads back {held.rate:.2%} of the working set in a window (at most 2%), "
            f"against {unbounded.rate:.2%} without a target")

    def phase(self) -> Claims:
        phase, lru, cold = (phase_case(self.backend, name) for name in ("phase", "lru", "cold"))
        yield phase < 0.9 * min(lru, cold), (
            f"phase holds {phase:.1f} MiB after a change of phase, against {lru:.1f} for lru "
            f"and {cold:.1f} for cold (at least 10% less)")

    def restore(self) -> Claims:
        restored, absent = (restore_case(self.backend, name) for name in ("restore", "none"))
        yield restored < absent / 2, (f"restore leaves {restored} faults after the budget rises, "
                                      f"against {absent} without it (under half)")


PARTS: dict[str, Callable[[Bench], Claims]] = {
    part.__name__: part for part in (Bench.table, Bench.auto, Bench.rivals, Bench.prefetch,
                                     Bench.reuse, Bench.cold, Bench.phase, Bench.restore)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parts = parser.parse_args().only

    missed = 0
    with open_backend("brd") as backend, linux_swap():
        bench = Bench(backend)
        optimum("uniform")  # so that the program's own pages are charged to no measured cgroup
        for part in parts:
            for holds, claim in PARTS[part](bench):
                print("ok    " if holds else "MISSED", claim, flush=True)
                missed += not holds
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
