# SPDX-License-Identifier: GPL-2.0
"""Repeated walks of a shuffled list, half local, on a disk that takes 4 ms for each request.

Runs in a guest whose clock counts instructions: `make bench-prefetch`.
"""

import argparse
import contextlib
from collections.abc import Iterator

from harness import MIB, Cgroup, farmemctl, ram_disk, run
from loads import Figures, cache_program, converse
from tables import print_table
from workloads.faulty_disk import dmsetup

NAME = "delayed"
DELAY_MS = 4
GOAL = 10
# The first walk teaches the order. The second adds the pages that were still local in the first.
LEARNING_WALKS = 2
COUNTERS = ("faults", "read_pages", "prefetch_wasted", "prefetch_dropped")
PREDICTOR = "markov"
# Without prefetch, auto is faster than markov: it keeps a part of the loop local.
BASELINE = "auto, no prefetch"
SYSTEMS = {BASELINE: ("auto", "--set", "prefetch=none"), PREDICTOR: ("markov",)}


@contextlib.contextmanager
def delayed_backend(size: int) -> Iterator[str]:
    run("modprobe", "dm_delay")
    with ram_disk() as disk, contextlib.ExitStack() as stack:
        dmsetup("create", NAME, "--table", f"0 {size // 512} delay {disk} 0 {DELAY_MS}")
        stack.callback(dmsetup, "remove", NAME)
        device = dmsetup("info", "-c", "--noheadings", "-o", "blkdevname", NAME)
        farmemctl("backend", "add", NAME, f"block:/dev/{device}")
        stack.callback(farmemctl, "backend", "remove", NAME)
        yield NAME


def measure(system: str, backend: str, size: int, walks: int) -> Iterator[Figures]:
    with Cgroup(memory_high=size // 2) as cgroup:
        cgroup.attach(*SYSTEMS[system], "--backend", backend)
        work = converse(cgroup.start("shuffled-list", size // MIB))
        before = cgroup.await_idle()
        for _ in range(walks):
            figures = work("walk")
            after = cgroup.await_idle()
            yield figures | {key: after[key] - before[key] for key in COUNTERS}
            before = after


def mean(walks: list[Figures], key: str) -> float:
    return sum(walk[key] for walk in walks) / len(walks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=16, metavar="MIB", help="of the list")
    parser.add_argument("--walks", type=int, default=5, help="the first two are for learning")
    options = parser.parse_args()
    if options.size < 8 or options.walks <= LEARNING_WALKS:
        parser.error(f"give at least 8 MiB and {LEARNING_WALKS + 1} walks")
    size = options.size * MIB

    cache_program("shuffled-list")
    with delayed_backend(4 * size) as backend:
        results = {system: list(measure(system, backend, size, options.walks))
                   for system in SYSTEMS}
    print_table(f"A shuffled list of {options.size} MiB, half local, on a {DELAY_MS} ms disk; "
                "the times are emulated",
                ["policy", "walk", "seconds", "faults", "pages read", "fetched in vain",
                 "requests dropped"],
                ([system, str(number), f"{walk['seconds']:.2f}",
                  *(f"{walk[key]:,}" for key in COUNTERS)]
                 for system, walks in results.items() for number, walk in enumerate(walks, 1)))

    def compare(first: int) -> tuple[float, str]:
        ours, base = results[PREDICTOR][first:], results[BASELINE][first:]
        ratio = mean(base, "seconds") / mean(ours, "seconds")
        return ratio, (f"{ratio:.1f}, with {mean(ours, 'faults'):,.0f} faults a walk against "
                       f"{mean(base, 'faults'):,.0f}")

    ratio, text = compare(LEARNING_WALKS)
    print(f"\n{'met' if ratio >= GOAL else 'MISSED':7}{GOAL} times the speed without prefetch, "
          f"from walk {LEARNING_WALKS + 1} on: {text}")
    print(f"{'':7}over all {options.walks} walks, learning included: {compare(0)[1]}")


if __name__ == "__main__":
    main()
