# SPDX-License-Identifier: GPL-2.0
"""memcached's p99 latency against offered load, at half its memory: `make bench-tails`."""

import argparse
import dataclasses
import json
import os
import shlex
import sys
from operator import itemgetter
from pathlib import Path

import plots
from contest import running
from harness import BUILD, MIB
from loads import Died, Figures, Service
from systems import DEVICES, AllLocal, Farmem, Linux, System, warm_guest_memory
from tables import at_least, print_table, print_verdicts

# More requests a second than any server can take.
FLOOD = 1_000_000_000
BASELINES = [Linux(), Linux(headroom=MIB), Linux(read_ahead=1), Linux(mglru=False, read_ahead=1)]

Curves = dict[str, list[Figures]]  # by system, a point for each load


class Memcached(Service):
    def command(self) -> list[object]:
        """Without the threads that reorder its items.

        They touch far pages in bursts that grow with the server's age, so a p99 would depend more
        on when it was measured than on the load.
        """
        return [*super().command(), "-o", "no_lru_maintainer,no_lru_crawler"]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--loads", nargs="+", type=int, default=[15, 30, 45, 60, 70, 80], metavar="PERCENT",
        help="of what memcached serves with all its memory local")
    add("--device", choices=DEVICES, default="brd")
    add("--attach", type=shlex.split, default=[], metavar="ARGUMENTS",
        help="more for farmemctl attach, such as a policy")
    add("--icount", action="store_true", help="say that the clock counts instructions")
    add("--plot", type=Path, metavar="DIRECTORY", help="run nothing: draw the last results there")
    options = parser.parse_args()
    if not all(0 < percent <= 100 for percent in options.loads):
        parser.error("a load is from 1 to 100")
    return options


def sweep(system: System, device: str, rates: list[int]) -> list[Figures]:
    points = []
    load = Memcached("memcached", 64 * MIB, passes=1, variants=(f"offered {FLOOD}",))
    with running(load, system, device, 0.5) as (_, work):
        work(load.variants[0])  # after one warm-up, Linux still has hot pages to bring back
        for rate in rates:
            points.append(point := work(f"offered {rate}") | {"offered": rate})
            print(f"  {system.name:15}{point['rate']:9,.0f}/s   p99 {point['p99_us']:9,.0f} µs "
                  f"{point['major_faults']:7,.0f} faults   {system.settings}", file=sys.stderr)
    return points


def measure(options: argparse.Namespace) -> Curves:
    [flood] = sweep(AllLocal(), options.device, [FLOOD])
    rates = [int(flood["rate"] * percent / 100) for percent in sorted(options.loads)]
    curves = {AllLocal.name: sweep(AllLocal(), options.device, rates),
              "farmem": sweep(Farmem(options.attach), options.device, rates)}
    for linux in BASELINES:
        try:
            curves[linux.settings] = sweep(linux, options.device, rates)
        except Died as death:
            print(f"  under Linux, {death}; again under memory.high", file=sys.stderr)
            linux = dataclasses.replace(linux, hard=False, headroom=0)
            curves[linux.settings] = sweep(linux, options.device, rates)
    return curves


def with_best_linux(curves: Curves) -> Curves:
    """At each load, Linux has the settings that gave it the lowest p99."""
    others = {name: curves[name] for name in (AllLocal.name, "farmem")}
    linux = [points for name, points in curves.items() if name not in others]
    return others | {"Linux": [min(points, key=itemgetter("p99_us")) for points in zip(*linux)]}


def print_all(curves: Curves, device: str, clock: str) -> None:
    best = with_best_linux(curves)
    loads = list(zip(best[AllLocal.name], best["Linux"], best["farmem"]))
    print_table(f"memcached at half its memory, on {DEVICES[device]} ({clock})",
                ["offered a second", "p99 µs: all local", "Linux", "farmem", "median µs: Linux",
                 "farmem", "served a second: Linux", "farmem", "the best Linux"],
                ([f"{local['offered']:,}", f"{local['p99_us']:,.0f}",
                  *(f"{point[key]:,.0f}" for key in ("p99_us", "p50_us", "rate")
                    for point in (linux, ours)),
                  next(name for name, points in curves.items() if linux in points)]
                 for local, linux, ours in loads))
    print_verdicts(at_least(1, "lower p99 than the best Linux at each load",
                            [linux["p99_us"] / ours["p99_us"] for _, linux, ours in loads]))


def main() -> None:
    options = parse_arguments()
    path = BUILD / f"bench/tails{'-icount' * options.icount}.json"
    if options.plot:
        if path.exists():
            last = json.loads(path.read_text())
            plots.draw_tails(with_best_linux(last["curves"]), options.plot / f"{path.stem}.svg",
                             f"{DEVICES[last['method']['device']]}, {last['method']['clock']}")
        return

    emulated = bool(os.environ.get("FARMEM_GUEST"))
    clock = "by instructions" if options.icount else "emulated" if emulated else "timed"
    if not options.icount:
        warm_guest_memory()
    curves = measure(options)
    method = {"kernel": os.uname().release, "cpus": os.cpu_count(), "clock": clock,
              "device": options.device, "attach": options.attach}
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps({"method": method, "curves": curves}, indent=1) + "\n")
    print_all(curves, options.device, clock)


if __name__ == "__main__":
    main()
