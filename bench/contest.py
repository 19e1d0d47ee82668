# SPDX-License-Identifier: GPL-2.0
"""Running one workload under several systems in turn, and finding Linux's best settings."""

import contextlib
import dataclasses
import os
import re
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from harness import MIB, PAGE, Cgroup
from loads import Died, Figures, Load, Service, Touch, Work, case_name
from systems import FABRICS, AllLocal, Linux, System

LINUX_RETRIES = 5
SCHEDSTAT = Path("/proc/schedstat")

Cases = dict[str, dict[str, Any]]  # by case, then by system


def machine_counters(cgroup: Cgroup) -> Figures:
    tlb = next(line for line in Path("/proc/interrupts").read_text("ascii").splitlines()
               if "TLB:" in line)
    stat = cgroup.read_keys()
    return {"shootdown_interrupts": sum(int(word) for word in tlb.split() if word.isdigit()),
            "major_faults": stat["pgmajfault"], "kernel_scanned_pages": stat["pgscan_direct"]}


def seconds_awake() -> float:
    """The time for which the CPUs were not idle, for a kernel without CONFIG_SCHEDSTATS."""
    timers = Path("/proc/timer_list").read_text("ascii")
    [now] = re.findall(r"^now at (\d+)", timers, re.MULTILINE)
    slept = re.findall(r"\.(?:idle|iowait)_sleeptime *: (\d+)", timers)
    return (int(now) * (os.cpu_count() or 1) - sum(map(int, slept))) / 1e9


def run_seconds() -> float:
    """Of all threads. /proc/uptime is too coarse for a clock that counts instructions."""
    time.sleep(0.001)  # a thread's time is added when it leaves its CPU
    if not SCHEDSTAT.exists():
        return seconds_awake()
    lines = SCHEDSTAT.read_text("ascii").splitlines()
    return sum(int(line.split()[7]) for line in lines if line.startswith("cpu")) / 1e9


def counted(system: System, cgroup: Cgroup, work: Callable[[], Figures]) -> Figures:
    """Does the work, and adds the CPU time and the counters' growth to its figures."""
    before = system.counters(cgroup) | machine_counters(cgroup)
    busy = run_seconds()
    figures = work() | {"cpu_seconds": run_seconds() - busy}
    after = machine_counters(cgroup) | system.counters(cgroup)
    return figures | {name: after[name] - before[name] for name in after}


@contextlib.contextmanager
def running(load: Load, system: System, device: str, far: float) -> Iterator[tuple[Cgroup, Work]]:
    """A workload that has been cut down to its share of local memory, and then warmed up."""
    # Linux keeps the far copies of clean pages only while its swap is under half full.
    with system.provide(device, 3 * load.size), Cgroup() as cgroup, load.start(cgroup) as work:
        local = int(cgroup.read_int("memory.current") * (1 - far)) // PAGE * PAGE
        with system.limit(cgroup, local):
            work(load.variants[0])
            yield cgroup, lambda variant: counted(system, cgroup, lambda: work(variant))


def run_once(load: Load, system: System, device: str, far: float = 0.5) -> dict[str, Figures]:
    with running(load, system, device, far) as (_, work):
        runs = {case_name(load, variant): work(variant) for variant in load.variants}
    for case, figures in runs.items():
        print(f"  {case:30} {system.name:15} {figures['rate']:12,.0f}/s "
              f"{figures['major_faults']:7,.0f} faults   {system.settings}", file=sys.stderr)
        if far >= 0.5 and not figures["read_pages"] and not isinstance(system, AllLocal):
            sys.exit(f"{case} under {system.name} read no far page, so it measured nothing")
    return runs


def run_until_done(load: Load, system: System, device: str, far: float) -> dict[str, Figures]:
    """At memory.max, Linux now and then kills what it could have swapped. Only it gets more tries."""
    for number in range(LINUX_RETRIES):
        try:
            return run_once(load, system, device, far)
        except Died as death:
            if not isinstance(system, Linux):
                raise
            print(f"  under {system.name}, {death}; again", file=sys.stderr)
            system = dataclasses.replace(system, hard=not number)
    return run_once(load, system, device, far)


def likely_best(load: Load, device: str) -> Linux:
    """Reading gains from the swap cache, and writing from bypassing it where it can."""
    if device not in FABRICS and ("write" in load.name or load.name == "memcached"):
        return Linux()
    return Linux(read_ahead=32 if load.streams else 1)


def try_out(load: Load, linux: Linux, device: str) -> float:
    """The median of three short runs, since one lucky run could crown a weak setting."""
    variant = load.variants[len(load.variants) // 3]
    trial = dataclasses.replace(load, variants=(variant,))
    if isinstance(trial, Touch | Service):
        trial = dataclasses.replace(trial, passes=trial.passes / 2)
    rate = 0.0
    with contextlib.suppress(Died), running(trial, linux, device, 0.5) as (_, work):
        rate = statistics.median(work(variant)["rate"] for _ in range(3))
    print(f"  trying {load.name:23} {linux.name:15} {rate:12,.0f}/s   {linux.settings}",
          file=sys.stderr)
    return rate


def fastest(best: Linux, choices: dict[str, list[Any]], rate: Callable[[Linux], float]) -> Linux:
    """Starting from @best, tries each setting in turn, and keeps whatever is faster."""
    rates: dict[Linux, float] = {}
    for setting, values in choices.items():
        for candidate in (dataclasses.replace(best, **{setting: value}) for value in values):
            if candidate not in rates:
                rates[candidate] = rate(candidate)
        best = max(rates, key=rates.__getitem__)
    return best


def tune(load: Load, device: str) -> list[Linux]:
    choices: dict[str, list[Any]] = {
        "read_ahead": [0, 8, 32] if load.streams else [0, 1],
        "mglru": [True, False],
        "headroom": [MIB, 4 * MIB],
    }
    best = fastest(dataclasses.replace(likely_best(load, device), headroom=4 * MIB), choices,
                   lambda linux: try_out(load, linux, device))
    return [dataclasses.replace(best, headroom=0), best]


def baselines(load: Load, device: str, search: bool) -> list[Linux]:
    """Linux without a reclaim thread, and with one."""
    if search:
        return tune(load, device)
    linux = likely_best(load, device)
    return [linux, dataclasses.replace(linux, headroom=4 * MIB)]


def contest(load: Load, systems: Sequence[System], device: str, rounds: int,
            far: float = 0.5) -> Cases:
    """The systems take turns, each time on a fresh device."""
    cases: Cases = {}
    for number in range(rounds):
        turn = number % len(systems)
        for system in [*systems[turn:], *systems[:turn]]:
            for case, figures in run_until_done(load, system, device, far).items():
                cases.setdefault(case, {}).setdefault(
                    system.name, {"settings": system.settings, "rounds": []})["rounds"].append(figures)
    for results in cases.values():
        for result in results.values():
            result["median"] = {key: statistics.median(run[key] for run in result["rounds"])
                                for key in result["rounds"][0]}
    return cases


def best_linux(results: dict[str, Any]) -> Any:
    """Of one case."""
    rates: Figures = {name: result["median"]["rate"] for name, result in results.items()
                      if name.startswith("Linux")}
    return results[max(rates, key=rates.__getitem__)]
