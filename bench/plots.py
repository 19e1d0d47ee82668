# SPDX-License-Identifier: GPL-2.0
"""The results as SVG, through gnuplot."""

import subprocess
from pathlib import Path
from typing import Any

import pressure.runs
from contest import Cases
from harness import MIB
from loads import Figures
from savings.tables import TITLES_OF_LOADS, UNATTACHED, Curves
from tables import TITLES, pair

COLOURS = {"farmem": "#0072b2", "Linux + thread": "#d55e00", "Linux": "#777777"}
SAVINGS_COLOURS = dict(zip(("farmem", "zram", "zswap"), COLOURS.values()))
PRESSURE_COLOURS = {"farmem": "#0072b2", "senpai": "#d55e00", "senpai-high": "#e69f00",
                    "damon": "#009e73", pressure.runs.UNMANAGED: "#777777"}
COLUMNS = 4


def draw(path: Path, size: str, script: list[str]) -> None:
    head = [f"set terminal svg size {size} font 'sans-serif,12' background 'white' noenhanced",
            f"set output '{path}'", "set border 3", "set tics nomirror"]
    subprocess.run(["gnuplot"], input="\n".join(head + script) + "\n", text=True, check=True)


def draw_ratios(results: dict[str, Any], path: Path) -> None:
    rows = [(f"{case}, {'RAM disk' if part in ('brd', 'programs') else part}", *pair(systems))
            for part in TITLES for case, systems in results.get(part, {}).items()
            if "4 threads" not in case]
    draw(path, f"760,{90 + 20 * len(rows)}", [
        "set title 'Throughput over that of the best Linux, half the memory local (emulated)'",
        f"set yrange [{len(rows) - 0.3}:-0.7]", "set xrange [0:]", "set offsets 0,1,0,0", "unset key",
        "set ytics scale 0", "set arrow from 1,graph 0 to 1,graph 1 nohead dashtype 2 front",
        "$rows << END", *(f'"{name}" {ours["rate"] / best["rate"]:.3f}' for name, ours, best in rows),
        "END",
        "plot $rows using ($2/2):0:($2/2):(0.35):ytic(1) with boxxyerror fill solid "
        f"linecolor '{COLOURS['farmem']}', "
        "'' using 2:0:(sprintf('%.1f', $2)) with labels left offset 0.5,0"])


def curve(points: dict[str, Cases], case: str, system: str) -> list[str]:
    local = points["0"][case]["all local"]["median"]["rate"]
    return [f"{share} {100 * cases[case][system]['median']['rate'] / local:.3f}"
            for share, cases in points.items() if share != "0"] + ["e"]


def draw_curves(points: dict[str, Cases], path: Path) -> None:
    rows = -(-len(points["0"]) // COLUMNS)
    script = [f"set multiplot layout {rows},{COLUMNS} title 'Percent of the all-local throughput, "
              "by percent of the memory that is far (RAM disk, emulated)'",
              "set logscale y", "set xrange [0:100]", "set xtics 10,20", "set key top right samplen 1"]
    for case in points["0"]:
        script += [f"set title '{case}'", "plot " + ", ".join(
            f"'-' title '{system}' with linespoints pointtype 7 pointsize 0.4 linewidth 2 "
            f"linecolor '{colour}'" for system, colour in COLOURS.items())]
        script += [line for system in COLOURS for line in curve(points, case, system)]
        script.append("unset key")
    draw(path, f"1100,{40 + 270 * rows}", [*script, "unset multiplot"])


def draw_savings(loads: dict[str, Curves], path: Path, clock: str) -> None:
    script = [f"set multiplot layout 1,{len(loads)} title 'Percent of the unattached throughput, "
              f"by percent of the memory saved, net ({clock})'",
              "set yrange [0:]", "set key below samplen 2 maxcols 2", "set yzeroaxis",
              "set offsets 2,2,5,0", "set xtics 20", "set bmargin 9"]
    for load, curves in loads.items():
        plain = curves[UNATTACHED]
        drawn = {name: points for name, points in curves.items() if name != UNATTACHED}
        if not drawn:
            continue
        script += [f"set title '{TITLES_OF_LOADS[load]}'", "plot " + ", ".join(
            f"'-' title '{name}' with linespoints pointtype {5 if 'thread' in name else 7} "
            f"pointsize 0.4 linewidth 2 dashtype {2 if 'classic' in name or 'high' in name else 1} "
            f"linecolor '{SAVINGS_COLOURS[name.split('+')[0]]}'" for name in drawn)]
        for points in drawn.values():
            script += [f"{100 * point['saved_at_end'] / base['memory_at_end']:.3f} "
                       f"{100 * point['rate'] / base['rate']:.3f}"
                       for point, base in zip(points, plain)] + ["e"]
    draw(path, f"{max(760, 400 * len(loads))},440", [*script, "unset multiplot"])


def lines(curves: dict[str, list[tuple[float, float]]]) -> list[str]:
    return ["plot " + ", ".join(f"'-' title '{name}' with lines linewidth 2 "
                                f"linecolor '{PRESSURE_COLOURS[name]}'" for name in curves),
            *(line for points in curves.values()
              for line in [*(f"{x:g} {y:.5g}" for x, y in points), "e"])]


def draw_pressure(cases: list[pressure.runs.Case], path: Path) -> None:
    """A column for each load, with its memory above its pressure."""
    target, least = cases[0].target, cases[0].target / 100
    script = [f"set multiplot layout 2,{len(cases)} title 'Memory and pressure by seconds, on "
              f"{pressure.runs.BACKENDS[cases[0].backend]} with a target of {target:g}%'",
              "set yrange [0:]", "set xrange [0:]", "set xtics 60", "set lmargin 9",
              "set key bottom left Left reverse samplen 1", "set ylabel 'MiB, net'"]
    for case in cases:
        script += [f"set title '{pressure.runs.LOADS[case.load]}'",
                   *lines({run.system: [(at["seconds"], at["memory"] / MIB) for at in run.samples]
                           for run in [case.plain, *case.shown()]}), "unset key", "unset ylabel"]
    script += ["unset title", "set logscale y", f"set yrange [{least}:{100 * target}]",
               f"set ylabel 'percent stalled, in {pressure.runs.WINDOW_SECONDS} s'",
               f"set arrow from graph 0,first {target} to graph 1,first {target} nohead dashtype 2"]
    for case in cases:
        script += [*lines({run.system: [(end, max(share, least)) for end, share in run.windows()]
                           for run in case.shown()}), "unset ylabel"]
    draw(path, f"{max(760, 300 * len(cases))},560", [*script, "unset multiplot"])


def draw_tails(systems: dict[str, list[Figures]], path: Path, clock: str) -> None:
    colours = COLOURS | {"all local": "#009e73"}
    draw(path, "760,440", [
        f"set title 'p99 latency of memcached by offered load, half the memory local ({clock})'",
        "set xlabel 'thousands of requests a second'", "set ylabel 'microseconds'",
        "set logscale y", "set xrange [0:]",
        "set key top left Left reverse samplen 1",
        "plot " + ", ".join(f"'-' title '{name}' with linespoints pointtype 7 pointsize 0.4 "
                            f"linewidth 2 linecolor '{colours[name]}'" for name in systems),
        *(line for points in systems.values() for line in
          [*(f"{point['offered'] / 1000:g} {point['p99_us']:g}" for point in points), "e"])])


def draw_all(results: dict[str, Any], directory: Path) -> None:
    if any(results.get(part) for part in TITLES):
        draw_ratios(results, directory / "ratios.svg")
    if results.get("curves"):
        draw_curves(results["curves"], directory / "curves.svg")
