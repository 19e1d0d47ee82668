# SPDX-License-Identifier: GPL-2.0
"""The memory saved as tables, and the verdict on each target."""

import statistics
from collections.abc import Iterator

from harness import MIB
from loads import Figures
from tables import Verdict, print_table

UNATTACHED = "unattached"
TITLES_OF_LOADS = {"redis": "Redis with JSON", "java": "A Java service",
                   "noise": "Data that does not compress"}
SPEED_GOAL = 1.3
PEAK_LIMIT = 0.01

Curves = dict[str, list[Figures]]  # by system, a point for each budget


def tab_separated(loads: dict[str, Curves]) -> str:
    rows: list[dict[str, object]] = [
        {"load": load, "system": name, **point} for load, curves in loads.items()
        for name, points in curves.items() for point in points]
    keys = list(dict.fromkeys(key for row in rows for key in row))
    lines = [keys, *([str(row.get(key, "")) for key in keys] for row in rows)]
    return "".join("\t".join(line) + "\n" for line in lines)


def print_curves(load: str, curves: Curves, icount: bool) -> None:
    def row(name: str, point: Figures, plain: Figures) -> list[str]:
        def mib(*keys: str) -> str:
            return ", ".join(f"{point[key] / MIB:.1f}" for key in keys if key in point)

        return [name, "" if name == UNATTACHED else f"{point['budget_percent']}%",
                mib("saved_after_pass", "saved_at_end"),
                f"{point['saved_at_end'] / plain['memory_at_end']:.0%}",
                mib("claimed_after_pass", "claimed_at_end"),
                mib("memory_after_pass", "memory_at_end"), mib("peak"), mib("cgroup_at_end"),
                mib("cgroup_at_start"), mib("set_up"), *(f"{point[key]:,.0f}" for key in (
                    "rate", "major_faults", "read_pages", "written_pages")),
                f"{(1e9 if icount else 1e6) / point['cpu_rate']:,.0f}"]

    print_table(TITLES_OF_LOADS[load],
                ["system", "budget", "saved", "share", "saved_bytes", "memory", "peak", "cgroup",
                 "at start", "set-up", "requests/s", "faults", "pages in", "pages out",
                 "instructions" if icount else "CPU µs"],
                (row(name, *pair) for name, points in curves.items()
                 for pair in zip(points, curves[UNATTACHED])))


def best_at(saved: float, points: list[Figures], plain: list[Figures], key: str) -> float:
    """A system's speed when it saves so much, with every doubt in its favour.

    Its curve starts at the unattached run. Past its end it keeps the speed of its last point, and
    a point that both saves more and is faster counts too.
    """
    curve = sorted([(0.0, statistics.median(point[key] for point in plain)),
                    *((point["saved_at_end"], point[key]) for point in points)])
    between = [y0 + (y1 - y0) * (saved - x0) / (x1 - x0)
               for (x0, y0), (x1, y1) in zip(curve, curve[1:]) if x0 < saved < x1]
    last = max(points, key=lambda point: point["saved_at_end"])
    return max([*between, *(y for x, y in curve if x >= saved), last[key]])


def judge_savings(curves: Curves) -> Iterator[Verdict]:
    if zram := [points for name, points in curves.items() if name.startswith("zram")]:
        pairs = [(ours[key], max(point[key] for point in theirs))
                 for key in ("saved_after_pass", "saved_at_end")
                 for ours, *theirs in zip(curves["farmem"], *zram)]
        texts = [f"{ours / MIB:.1f} to {theirs / MIB:.1f}" for ours, theirs in pairs]
        yield all(ours >= theirs for ours, theirs in pairs), (
            f"saves as much as Linux on zram at each budget, in MiB: after a pass "
            f"{', '.join(texts[:len(texts) // 2])}; at the end {', '.join(texts[len(texts) // 2:])}")


def judge_speed(curves: Curves) -> Iterator[Verdict]:
    linux = [points for name, points in curves.items() if name.startswith(("zram", "zswap"))]
    if not linux:
        return
    ours = curves["farmem"]
    reach = max(point["saved_at_end"] for points in linux for point in points)
    speed, cpu = ([point[key] / max(best_at(point["saved_at_end"], points, curves[UNATTACHED], key)
                                    for points in linux) for point in ours]
                  for key in ("rate", "cpu_rate"))

    def listed(ratios: list[float]) -> str:
        return ", ".join(f"{ratio:.2f}{' or more' * (point['saved_at_end'] > reach)}"
                         for ratio, point in zip(ratios, ours))

    yield min(speed) >= SPEED_GOAL, (
        f"{SPEED_GOAL} times as fast as the best Linux in the same total memory: {listed(speed)}; "
        f"by the CPU time of all threads {listed(cpu)}")


def judge_peaks(curves: Curves) -> Iterator[Verdict]:
    for name in (name for name in curves if name.startswith("farmem")):
        extra = max(ours["peak"] / plain["peak"] - 1
                    for ours, plain in zip(curves[name], curves[UNATTACHED]))
        yield extra <= PEAK_LIMIT, (
            f"{name} peaks at most {PEAK_LIMIT:.0%} above the unattached run: {extra:+.1%}")


def judge(loads: dict[str, Curves]) -> Iterator[Verdict]:
    for load, curves in loads.items():
        verdicts = [*judge_savings(curves)] if "farmem" in curves else []
        if "farmem" in curves and load != "noise":
            verdicts += judge_speed(curves)
        for met, text in [*verdicts, *judge_peaks(curves)]:
            yield met, f"{load}: {text}"


def print_all(loads: dict[str, Curves], icount: bool) -> None:
    for load, curves in loads.items():
        print_curves(load, curves, icount)
    residue = max(abs(points[0]["residue"]) for curves in loads.values() for points in curves.values())
    print("\nSizes are MiB, and pairs are after a pass over the data, then at the end. The set-up is "
          "what a\nsystem takes while empty, and is part of its memory. The last column is for each "
          "request.\nRuns are comparable as far as their cgroups were alike at the start. After each, "
          f"the machine\nwas back within {residue / MIB:.1f} MiB of where it began.\n")
    for met, text in judge(loads):
        print(f"{'met' if met else 'MISSED':7}{text}")
