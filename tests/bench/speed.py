# SPDX-License-Identifier: GPL-2.0
"""Checked page touches with half the memory local: farmem against Linux swap, in one boot."""

import argparse
import contextlib
import dataclasses
import itertools
import json
import os
import shlex
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from harness import MIB, PAGE, Cgroup
from systems import DEVICES, Farmem, Linux, System, warm_guest_memory

CASES = [f"{order}-{access}-{threads}" for order in ("random", "sequential")
         for access in ("read", "write") for threads in (1, 2)]
SYSTEMS = {"linux": "Linux", "thread": "Linux + thread", "farmem": "farmem"}
TARGET_RATIO = 2.5
IDLE_SECONDS = 10

Figures = dict[str, float]


def machine_counters(cgroup: Cgroup) -> Figures:
    tlb = next(line for line in Path("/proc/interrupts").read_text("ascii").splitlines()
               if "TLB:" in line)
    return {"shootdown_interrupts": sum(int(word) for word in tlb.split() if word.isdigit()),
            "kernel_scanned_pages": cgroup.read_keys()["pgscan_direct"]}


@contextlib.contextmanager
def workload(options: argparse.Namespace, case: str, system: System,
             passes: int) -> Iterator[tuple[Cgroup, Callable[[], Figures]]]:
    """Yields a warmed-up workload's cgroup, and a function that has it do one measured run."""
    order, access, threads = case.split("-")
    size = options.size * MIB
    # Linux keeps the far copies of clean pages only while its swap is under half full.
    with system.provide(options.device, 3 * size), Cgroup() as cgroup, \
            system.limit(cgroup, size // 2):
        process = cgroup.start("bench-touch", options.size, threads, passes * size // PAGE, order,
                               access, options.pages)

        def answer() -> str:
            assert process.stdout
            line: str = process.stdout.readline()
            if not line:
                sys.exit(f"{case} under {system.name} died with status {process.wait()}")
            return line

        def measure() -> Figures:
            before = system.counters(cgroup) | machine_counters(cgroup)
            print(file=process.stdin, flush=True)
            figures: Figures = json.loads(answer())
            after = machine_counters(cgroup) | system.counters(cgroup)
            return figures | {name: after[name] - before[name] for name in after}

        answer()
        yield cgroup, measure


def run_once(options: argparse.Namespace, case: str, system: System, passes: int) -> Figures:
    with workload(options, case, system, passes) as (_, measure):
        figures = measure()
    if not figures["read_pages"]:
        sys.exit(f"{case} under {system.name} read no far page, so it measured nothing")
    print(f"  {system.name:15} {figures['touches_per_second']:9,.0f}/s "
          f"{figures['major_faults']:8,.0f} major faults   {system.settings}", file=sys.stderr)
    return figures


def tune(options: argparse.Namespace, case: str, start: Linux) -> Linux:
    """Try each of Linux's settings in turn on a short run, and keep whatever is faster."""
    choices: dict[str, list[Any]] = {
        "read_ahead": [0, 8, 32] if case.startswith("sequential") else [0, 1],
        "mglru": [True, False],
        "headroom": [MIB, 4 * MIB] if start.headroom else [0],
    }
    rates: dict[Linux, float] = {}
    best = start
    for setting, values in choices.items():
        for candidate in (dataclasses.replace(best, **{setting: value}) for value in values):
            if candidate not in rates:
                rates[candidate] = run_once(options, case, candidate, 1)["touches_per_second"]
        best = max(rates, key=rates.__getitem__)
    return best


def contenders(options: argparse.Namespace, case: str) -> list[System]:
    likely_best = Linux(read_ahead=32 if case.startswith("sequential") else int("read" in case))
    baselines = [linux for linux in (likely_best, dataclasses.replace(likely_best, headroom=4 * MIB))
                 if linux.name in options.systems]
    if options.tune and baselines:
        print(f"{case}: tuning Linux", file=sys.stderr)
        baselines = [tune(options, case, linux) for linux in baselines]
    return [*baselines, *[Farmem(options.attach)] * ("farmem" in options.systems)]


def run_case(options: argparse.Namespace, case: str) -> dict[str, Any]:
    systems = contenders(options, case)
    rounds: dict[str, list[Figures]] = {system.name: [] for system in systems}
    for number in range(options.rounds):
        print(f"{case}: round {number + 1} of {options.rounds}", file=sys.stderr)
        turn = number % len(systems)
        for system in systems[turn:] + systems[:turn]:
            rounds[system.name].append(run_once(options, case, system, options.passes))
    return {system.name: {"settings": system.settings, "rounds": rounds[system.name],
                          "median": {key: statistics.median(run[key] for run in rounds[system.name])
                                     for key in rounds[system.name][0]}}
            for system in systems}


def kernel_thread_seconds() -> float:
    threads = Path("/proc/2/task/2/children").read_text("ascii").split()
    total = 0
    for pid in threads:
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            total += int(Path(f"/proc/{pid}/schedstat").read_text("ascii").split()[0])
    return total / 1e9


def run_at_rest(options: argparse.Namespace) -> Figures:
    """What farmem writes when nothing was changed, and what it burns when nothing happens."""
    print("clean pages and idle time", file=sys.stderr)
    with workload(options, "random-read-1", Farmem(options.attach), 4) as (cgroup, measure):
        # After this every page has a far copy. Asking for more than there is ends in EAGAIN.
        with contextlib.suppress(BlockingIOError):
            cgroup.write("memory.reclaim", f"{options.size}M")
        figures = measure()
        time.sleep(2)
        before = kernel_thread_seconds()
        time.sleep(IDLE_SECONDS)
        busy = kernel_thread_seconds() - before
    return {"clean_evicted_pages": figures["evicted_pages"],
            "clean_written_pages": figures["written_pages"],
            "idle_cpu_percent": 100 * busy / IDLE_SECONDS}


def ratio(systems: dict[str, Any]) -> float | None:
    rates: Figures = {name: result["median"]["touches_per_second"]
                      for name, result in systems.items()}
    ours = rates.pop("farmem", None)
    return ours / max(rates.values()) if ours and rates else None


def print_table(cases: dict[str, Any]) -> None:
    print("| case | system | touches/s | ratio | p99 µs | major faults | pages read "
          "| pages written | shootdown interrupts | settings |\n" + "|---" * 10 + "|")
    for case, systems in cases.items():
        for name, result in systems.items():
            cells = [f"{result['median'][key]:7,.0f}" for key in (
                "touches_per_second", "p99_us", "major_faults", "read_pages", "written_pages",
                "shootdown_interrupts")]
            cells.insert(1, f"{ratio(systems):4.1f}" if name == "farmem" and ratio(systems)
                         else "    ")
            print(f"| {case:18} | {name:14} | {' | '.join(cells)} | {result['settings']} |")


def judge(options: argparse.Namespace, results: dict[str, Any]) -> Iterator[tuple[bool, str]]:
    ratios = {case: value for case, systems in results["cases"].items()
              if (value := ratio(systems))}
    if ratios and options.device == "brd":
        worst = min(ratios, key=ratios.__getitem__)
        yield ratios[worst] >= TARGET_RATIO, (
            f"at least {TARGET_RATIO} times the better Linux: {ratios[worst]:.2f} in {worst}")

    ours = [systems["farmem"]["rounds"] for systems in results["cases"].values()
            if "farmem" in systems]
    if ours:
        pages = min(sum(run["evicted_pages"] for run in runs) /
                    max(1, sum(run["shootdowns"] for run in runs)) for runs in ours)
        yield pages >= 100, f"at least 100 evicted pages a shootdown: {pages:.0f} at worst"
        fallbacks, scanned = (sum(run[key] for run in itertools.chain(*ours))
                              for key in ("fallback_reclaims", "kernel_scanned_pages"))
        yield not fallbacks, (f"no kernel reclaim on the application's threads: {fallbacks} times; "
                              f"the kernel scanned {scanned} pages")

    if rest := results.get("at_rest"):
        yield rest["clean_evicted_pages"] and not rest["clean_written_pages"], (
            f"no second write of a clean page: {rest['clean_written_pages']} written of "
            f"{rest['clean_evicted_pages']:,} evicted")
        yield rest["idle_cpu_percent"] < 1, (
            f"under 1% of a CPU when idle: {rest['idle_cpu_percent']:.2f}% in all kernel threads")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--cases", nargs="*", choices=CASES, default=CASES, metavar="CASE",
        help=f"ORDER-ACCESS-THREADS, of: {' '.join(CASES)}")
    add("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    add("--device", choices=DEVICES, default="brd")
    add("--rounds", type=int, default=3)
    add("--size", type=int, default=128, metavar="MIB", help="of the region; half of it is local")
    add("--passes", type=int, default=4, help="touches in a run, for each page of the region")
    add("--pages", choices=("base", "huge"), default="base")
    add("--attach", type=shlex.split, default=[], metavar="ARGUMENTS",
        help="more for farmemctl attach, such as a policy")
    add("--tune", action=argparse.BooleanOptionalAction, default=True,
        help="search for Linux's best settings in each case")
    add("--rest", action=argparse.BooleanOptionalAction,
        help="measure clean rewrites and idle CPU; default: only with all cases")
    add("--json", type=Path, metavar="FILE")
    options = parser.parse_args()
    if min(options.rounds, options.passes) < 1 or options.size < 32:
        parser.error("it takes at least one round, one pass and 32 MiB")
    options.systems = [SYSTEMS[name] for name in options.systems]
    if options.rest is None:
        options.rest = options.cases == CASES and "farmem" in options.systems
    return options


def main() -> None:
    options = parse_arguments()
    warm_guest_memory()
    results: dict[str, Any] = {
        "kernel": os.uname().release, "cpus": os.cpu_count(), "device": options.device,
        "size_bytes": options.size * MIB, "touches": options.passes * options.size * MIB // PAGE,
        "pages": options.pages,
        "cases": {case: run_case(options, case) for case in options.cases}}
    if options.rest:
        results["at_rest"] = run_at_rest(options)
    results["targets"] = [{"met": bool(met), "target": text}
                          for met, text in judge(options, results)]

    print(f"\n{results['touches']:,} touches of {options.size} MiB, half of it local, on "
          f"{DEVICES[options.device]}. Medians of {options.rounds}. Linux {results['kernel']}, "
          f"{results['cpus']} emulated CPUs: the counts carry over to hardware, the times do not.\n")
    print_table(results["cases"])
    print()
    for target in results["targets"]:
        print(f"{'met' if target['met'] else 'MISSED':7}{target['target']}")
    if options.json:
        options.json.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
