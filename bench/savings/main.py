# SPDX-License-Identifier: GPL-2.0
"""Net memory saved against throughput: farmem beside Linux on zram and on zswap, in one boot."""

import argparse
import json
import os
import shlex
import sys
import time
from pathlib import Path

import plots
import ram
import savings.tables
from contest import machine_counters, run_seconds
from harness import BUILD, MIB, PAGE, Cgroup, run
from loads import Figures, Work
from savings.loads import Subject, subject
from savings.systems import NAMES, ZSWAP, Compressing, Saver, saver
from savings.tables import TITLES_OF_LOADS, UNATTACHED, Curves
from systems import warm_guest_memory
from workloads.offload import setting

SYSTEMS = ["farmem", "zram", "zram+classic", "zswap", "zswap+classic"]
NOISE_SYSTEMS = ["farmem", "farmem+high", "zram", "zswap"]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--loads", nargs="+", choices=TITLES_OF_LOADS, default=list(TITLES_OF_LOADS))
    add("--systems", nargs="+", choices=NAMES, metavar="SYSTEM",
        help=f"of: {' '.join(NAMES)}. The unattached run is always made. +classic is without "
        "MGLRU, +thread with a thread that reclaims ahead, and +high under memory.high. The "
        f"default is {' '.join(SYSTEMS)}, and for noise {' '.join(NOISE_SYSTEMS)}")
    add("--budgets", nargs="+", type=int, default=[80, 60, 45, 30], metavar="PERCENT",
        help="of the unattached cgroup, to stay uncompressed")
    add("--size", type=int, default=100, metavar="MIB", help="of each load, roughly")
    add("--rounds", type=int, default=2, help="pieces of work that are timed at each point")
    add("--algorithm", default="lz4", help="every system's compressor")
    add("--attach", type=shlex.split, default=[], metavar="ARGUMENTS",
        help="more for farmemctl attach, such as a policy")
    add("--icount", action="store_true", help="the guest's clock counts instructions")
    add("--prepare", action="store_true", help="run nothing: make the loads' data")
    add("--plot", type=Path, metavar="DIRECTORY", help="run nothing: draw the last results there")
    options = parser.parse_args()
    if options.rounds < 1 or options.size < 8:
        parser.error("it takes at least one round and 8 MiB")
    if not all(10 <= budget <= 100 for budget in options.budgets):
        parser.error("a budget is from 10 to 100")
    options.budgets = sorted(set(options.budgets), reverse=True)
    return options


def timed(system: Saver, cgroup: Cgroup, work: Work, rounds: int) -> Figures:
    before = system.counters(cgroup) | machine_counters(cgroup)
    busy = run_seconds()
    runs = [work("mixed") for _ in range(rounds)]
    busy = run_seconds() - busy
    after = machine_counters(cgroup) | system.counters(cgroup)
    requests = round(sum(one["rate"] * one["seconds"] for one in runs))
    seconds = sum(one["seconds"] for one in runs)
    return ({"requests": requests, "seconds": seconds, "rate": requests / seconds,
             "cpu_seconds": busy, "cpu_rate": requests / busy}
            | {name: after[name] - before[name] for name in after})


def measure(system: Saver, cgroup: Cgroup, work: Work, empty: int, rounds: int) -> Figures:
    """One point: a pass over the data, work that brings the hot part back, and the timed work."""
    point: Figures = {}
    samples = [ram.in_use(cgroup)]

    def note(moment: str) -> None:
        samples.append(now := ram.in_use(cgroup))
        point[f"memory_{moment}"] = now - empty
        point[f"cgroup_{moment}"] = cgroup.read_int("memory.current")
        if isinstance(system, Compressing) and "saved_bytes" in (status := cgroup.status()):
            point[f"claimed_{moment}"] = status["saved_bytes"]

    with ram.sampling(cgroup, samples):
        work("pass")
    note("after_pass")
    with ram.sampling(cgroup, samples):
        work("mixed")
    point |= timed(system, cgroup, work, rounds)
    note("at_end")
    return point | {"peak": max(samples) - empty}


def sweep(load: Subject, system: Saver, plain: list[Figures],
          options: argparse.Namespace) -> list[Figures]:
    """The service starts once, and its budget falls from point to point.

    A service grows as it works. So the unattached run, @plain, does the same work in the same
    order, and each point is compared with its own step of that run.
    """
    points: list[Figures] = []
    # A swap device's tables count against it, so it holds the service and little more.
    size = int(1.1 * max((point["cgroup_at_end"] for point in plain), default=0)) // MIB * MIB
    empty = ram.settled()
    with system.provide("zram", size), Cgroup() as cgroup:
        set_up = ram.in_use() - empty
        with load.start(cgroup) as work:
            work("mixed")
            start = cgroup.read_int("memory.current")
            for step, percent in enumerate(options.budgets):
                began = time.monotonic()
                budget = int(plain[step]["cgroup_at_end"]) * percent // 100 if plain else 0
                with system.limit(cgroup, budget // PAGE * PAGE):
                    point = measure(system, cgroup, work, empty, options.rounds)
                base = plain[step] if plain else point
                points.append({"budget_percent": percent, "budget": budget} | {
                    f"saved_{moment}": base[f"memory_{moment}"] - point[f"memory_{moment}"]
                    for moment in ("after_pass", "at_end")} | point)
                print(f"  {system.name:21}{percent:3}% {point['memory_at_end'] / MIB:7.1f} MiB "
                      f"{point['rate']:9,.0f}/s {point['major_faults']:7,.0f} faults "
                      f"{time.monotonic() - began:5.1f} s", file=sys.stderr)
    residue = ram.settled() - empty
    return [point | {"set_up": set_up, "cgroup_at_start": start, "residue": residue}
            for point in points]


def compare(name: str, load: Subject, options: argparse.Namespace) -> Curves:
    curves: Curves = {}
    chosen = options.systems or (SYSTEMS if load.compressible else NOISE_SYSTEMS)
    print(name, file=sys.stderr)
    for system in dict.fromkeys([UNATTACHED, *chosen]):
        curves[system] = sweep(
            load, saver(system, options.algorithm, name == "redis", options.attach),
            curves.get(UNATTACHED, []), options)
    return curves


def main() -> None:
    options = parse_arguments()
    path = BUILD / f"bench/savings{'-icount' * options.icount}.json"
    loads = {name: subject(name, options.size * MIB) for name in options.loads}
    if options.prepare:
        for load in loads.values():
            load.prepare()
        return
    if options.plot:
        if path.exists():
            last = json.loads(path.read_text())
            plots.draw_savings(last["loads"], options.plot / f"{path.stem}.svg",
                               last["method"]["clock"])
        return

    emulated = bool(os.environ.get("FARMEM_GUEST"))
    method = {"kernel": os.uname().release, "cpus": os.cpu_count(),
              "clock": "by instructions" if options.icount else "emulated" if emulated else "timed",
              **{name: getattr(options, name) for name in ("size", "rounds", "algorithm", "attach")}}
    results: dict[str, Curves] = {}
    warm_guest_memory()
    run("modprobe", f"crypto-{options.algorithm}")
    ram.rehearse([file for load in loads.values() for file in load.cache()])
    path.parent.mkdir(exist_ok=True)
    # Where a mapping falls decides whether it gets huge pages, and so how large a service is.
    with setting(ZSWAP / "enabled", "N"), setting("/proc/sys/kernel/randomize_va_space", 0):
        for name, load in loads.items():
            results[name] = compare(name, load, options)
            targets = [{"met": met, "target": text} for met, text in savings.tables.judge(results)]
            path.write_text(json.dumps({"method": method, "loads": results, "targets": targets},
                                       indent=1) + "\n")
            path.with_suffix(".tsv").write_text(savings.tables.tab_separated(results))

    savings.tables.print_all(results, options.icount)
    if emulated and not options.icount:
        print("\nThe CPUs are emulated: the counts carry over to hardware, the times do not.")


if __name__ == "__main__":
    main()
