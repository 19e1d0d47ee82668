# SPDX-License-Identifier: GPL-2.0
"""Where hotbox places pages, beside Linux's tiering and no migration at all.

Runs in a guest with a far node: `make bench-tier`.
"""

import argparse
import contextlib
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from harness import BUILD, MIB, PAGE, Cgroup, open_backend, run, wait_for
from loads import Figures, Work, cache_program, converse
from systems import read_keys, write
from tables import Verdict, print_table, print_verdicts
from workloads.offload import setting
from workloads.tier import BALANCING, DEMOTION, linux_leaves_pages_be

PAGES = 64 * MIB // PAGE
NEAR_PAGES = PAGES // 4
SETS = {"smaller": str(NEAR_PAGES // 2), "equal": str(NEAR_PAGES), "larger": str(3 * NEAR_PAGES),
        "uniform": "uniform"}
BALLOON = Path("/sys/devices/system/node/node0/hugepages/hugepages-2048kB/nr_hugepages")
TIERING = 2  # NUMA_BALANCING_MEMORY_TIERING
FAR_NS, NEAR_NS = 750, 100

Results = dict[str, dict[str, Figures]]  # by set, then by system


def spare_near_pages() -> int:
    """Above the mark up to which kswapd demotes."""
    zones = re.findall(r"Node 0, zone +DMA32\n.*?pages free +(\d+).*?promo +(\d+)",
                       Path("/proc/zoneinfo").read_text("ascii"), re.DOTALL)
    return sum(int(free) - int(mark) for free, mark in zones)


@contextlib.contextmanager
def small_near_node() -> Iterator[None]:
    """Linux has no budget for a cgroup's near memory, so the node itself must be short."""
    with setting(DEMOTION, 1):
        # Until all that can leave has left, or it would leave later and make more room.
        for _ in range(3):
            write("/proc/sys/vm/drop_caches", 2)
            write(BALLOON, 1000)
            write("/sys/devices/system/node/node0/compact", 1)
    while spare_near_pages() < NEAR_PAGES:
        write(BALLOON, int(BALLOON.read_text("ascii")) - 1)
    yield
    write(BALLOON, 0)


@contextlib.contextmanager
def started(seconds: int) -> Iterator[tuple[Cgroup, Work]]:
    with Cgroup() as cgroup:
        yield cgroup, converse(cgroup.start("bench-placement", PAGES, seconds))


def counted(work: Work, hot_set: str, copies: Callable[[], int]) -> Figures:
    before = copies()
    return work(hot_set) | {"copies": copies() - before}


def under_linux(hot_set: str, seconds: int, tiering: bool) -> Figures:
    with small_near_node(), setting(DEMOTION, int(tiering)), \
            setting(BALANCING, TIERING * tiering), started(seconds) as (cgroup, work):
        if tiering:
            # kswapd gave the node up while the balloon grew, and waits for a reclaim to succeed.
            cgroup.write("memory.reclaim", "128K")
        return counted(work, hot_set, lambda: read_keys("/proc/vmstat")["pgmigrate_success"])


def under_farmem(hot_sets: list[str], seconds: int, near_pages: int) -> list[Figures]:
    def copies() -> int:
        status = cgroup.status()
        return int(status["promoted_pages"] + status["promotion_aborts"] + status["demoted_pages"]
                   - status["shadow_hits"])

    with open_backend("node") as node, started(seconds) as (cgroup, work):
        # The budget also pays for the program's tables, and for the room that is kept free.
        local = cgroup.read_int("memory.current") - (PAGES - near_pages * 33 // 32) * PAGE
        cgroup.attach("hotbox", "--backend", node, "--local", f"{local}B")
        wait_for(lambda: int(cgroup.status()["local_bytes"]) <= local, "the budget to be met")
        return [counted(work, hot_set, copies) for hot_set in hot_sets]


def measure(name: str, seconds: int) -> Results:
    linux = under_linux(SETS[name], seconds, True)
    # Promotion has paused by the end of a run, and a new hot set must wake it.
    sequel = [SETS["equal"]] * (name == "uniform")
    ours, *later = under_farmem([SETS[name], *sequel], seconds, int(linux["near_pages"]))
    results = {name: {"no migration": under_linux(SETS[name], 2, False), "Linux": linux,
                      "hotbox": ours}}
    return results | {"equal, after uniform": {"hotbox": figures} for figures in later}


def row(name: str, system: str, figures: Figures) -> list[str]:
    share = figures["near_share"]
    return [name, system, f"{figures['near_pages']:,}", f"{share:.1%}",
            f"{figures['best_share']:.1%}", f"{figures['copies']:,}",
            f"{figures['used'] / figures['promoted']:.0%}" if figures["promoted"] else "",
            f"{share * NEAR_NS + (1 - share) * FAR_NS:.0f}"]


def judge(results: Results) -> Iterator[Verdict]:
    for name, systems in results.items():
        ours = systems["hotbox"]
        gap = 100 * (ours["best_share"] - ours["near_share"])
        if name != "uniform":
            yield gap <= 5, f"within 5 points of the best static placement, {name}: {gap:.1f}"
        if name == "larger":
            yield 2 * ours["copies"] <= systems["Linux"]["copies"], (
                f"at most half of Linux's copies: {ours['copies']} to {systems['Linux']['copies']}")
        if name == "uniform":
            yield ours["promoted_late"] <= PAGES / 100, (
                f"all but stopped on uniform access: {ours['promoted_late']} promotions in the "
                f"second half, to Linux's {systems['Linux']['promoted_late']}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--seconds", type=int, default=30, help="of each run")
    options = parser.parse_args()

    results: Results = {}
    cache_program("bench-placement")
    run("modprobe", "farmem")
    # The watermarks and the CPUs' free lists would otherwise outweigh so small a near tier.
    with linux_leaves_pages_be(), setting("/proc/sys/vm/min_free_kbytes", 2048), \
            setting("/proc/sys/vm/percpu_pagelist_high_fraction", 1000):
        for name in options.only:
            results |= measure(name, options.seconds)
    (BUILD / "bench/tier.json").write_text(json.dumps(results, indent=1) + "\n")
    print_table("Placement; the times are a model, not a measurement",
                ["hot set", "system", "near pages", "reads near", "at best", "copies",
                 "promoted and used", "ns a read"],
                (row(name, system, figures) for name, systems in results.items()
                 for system, figures in systems.items()))
    print_verdicts(judge(results))


if __name__ == "__main__":
    main()
