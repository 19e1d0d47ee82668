# SPDX-License-Identifier: GPL-2.0
"""The runs under a pressure goal as tables, and the verdict on each target."""

import math
import statistics
from collections.abc import Iterator

from harness import MIB
from pressure.runs import BACKENDS, PEERS, WINDOW_SECONDS, Case, Run
from tables import Verdict, print_table

SAVING_GOAL = 1.25
SETTLING_SECONDS = 120
CALM_SHARE = 0.95
SURVEY_ERROR = 0.2
# A saving counts as at least this in a ratio, so that a peer that saves nothing leaves it finite.
LEAST_SAVING = MIB


def mib(size: float | None) -> str:
    return "" if size is None else f"{size / MIB:.1f}"


def label(case: Case) -> str:
    return f"{case.load}, {case.backend}"


def peer_savings(case: Case) -> dict[str, float]:
    return {peer: case.peer_saving(peer) for peer in PEERS if case.of(peer)}


def lead(case: Case, ours: Run) -> float:
    return max(case.mean_saving(ours), LEAST_SAVING) / max(LEAST_SAVING,
                                                           *peer_savings(case).values())


def print_unmanaged(cases: list[Case]) -> None:
    print_table("Unmanaged", ["load", "MiB", "page cache", "busy", "mean µs", "p99 µs"], (
        [load, *(mib(statistics.fmean(sample[key] for sample in run.samples))
                 for key in ("memory", "page_cache")), f"{run.percent('cpu_us'):.2f}%",
         f"{run.latency['mean_us']:,.0f}", f"{run.latency['p99_us']:,.0f}"]
        for load, run in {case.load: case.plain for case in cases}.items()))


def print_runs(cases: list[Case]) -> None:
    def row(case: Case, run: Run) -> list[str]:
        return [label(case), run.system, f"{run.goal:g}%", f"{run.percent():.3f}%",
                f"{run.percent('io_stall_us'):.3f}%", f"{run.calm_share():.0%}",
                mib(case.mean_saving(run)), mib(case.final_saving(run)),
                f"{case.settling_seconds(run):.0f}",
                *(f"{run.latency[key] / case.plain.latency[key]:.2f}"
                  for key in ("mean_us", "p99_us")),
                *(f"{run.samples[-1][key]:,.0f}"
                  for key in ("major_faults", "file_refaults", "pages_in", "pages_out"))]

    print_table(f"A target of {cases[0].target:g}%",
                ["case", "system", "goal", "pressure", "I/O pressure", "calm", "mean saved",
                 "final saved", "seconds to 90%", "mean latency", "p99 latency", "faults",
                 "file refaults", "pages in", "pages out"],
                (row(case, run) for case in cases for system in ("farmem", *PEERS)
                 for run in case.of(system)))


def print_comparison(cases: list[Case]) -> None:
    def row(case: Case, ours: Run) -> list[str]:
        theirs = {peer: mib(saving) + "<" * case.falls_short(peer) + ">" * case.overshoots(peer)
                  for peer, saving in peer_savings(case).items()}
        return [label(case), f"{case.pressure:.3f}%", mib(case.mean_saving(ours)),
                *(theirs.get(peer, "") for peer in PEERS),
                f"{lead(case, ours):.2f}" if theirs else "",
                mib(case.final_saving(ours)), mib(ours.samples[-1]["saved_bytes"]),
                mib(case.estimate)]

    if rows := [row(case, case.ours) for case in cases if case.ours]:
        print_table(f"Saved at farmem's pressure, with a target of {cases[0].target:g}%",
                    ["case", "pressure", "farmem", *PEERS, "lead", "final saved", "saved_bytes",
                     "survey"], rows)


def judge(cases: list[Case]) -> Iterator[Verdict]:
    """Of one target."""
    def listed(figures: dict[str, float], form: str) -> str:
        return "; ".join(f"{name} {figure:{form}}" for name, figure in figures.items())

    ours = [(label(case), case, case.ours) for case in cases if case.ours]
    if not ours:
        return
    if leads := {name: lead(case, run) for name, case, run in ours if peer_savings(case)}:
        mean = statistics.geometric_mean(leads.values())
        yield mean >= SAVING_GOAL, (f"saves {SAVING_GOAL} times as much as the better peer, as a "
                                    f"geometric mean of {len(leads)} cases: {mean:.2f}")
        yield min(leads.values()) >= 1, f"never saves less: {listed(leads, '.2f')}"
    times = {name: case.settling_seconds(run) for name, case, run in ours}
    yield round(max(times.values())) <= SETTLING_SECONDS, (
        f"has 90% of its final saving within {SETTLING_SECONDS} s: {listed(times, '.0f')}")
    calm = {name: run.calm_share() for name, _, run in ours}
    yield min(calm.values()) >= CALM_SHARE, (
        f"{CALM_SHARE:.0%} of windows are under twice the target: {listed(calm, '.0%')}")
    if errors := {name: case.estimate / max(case.final_saving(run), LEAST_SAVING) - 1
                  for name, case, run in ours if case.estimate is not None}:
        yield max(map(math.fabs, errors.values())) <= SURVEY_ERROR, (
            f"survey is within {SURVEY_ERROR:.0%} of the final saving: {listed(errors, '+.0%')}")


def print_all(cases: list[Case]) -> None:
    by_target = {target: [case for case in cases if case.target == target]
                 for target in sorted({case.target for case in cases})}
    print_unmanaged(cases)
    for some in by_target.values():
        print_runs(some)
        print_comparison(some)
    print(f"\nThe backends are {' and '.join(BACKENDS.values())}. Savings are MiB, net, and the "
          "final one is the mean of\nthe last quarter. Pressure is the cgroup's PSI some. Calm is "
          f"the share of {WINDOW_SECONDS} s windows under\ntwice the target. Latencies are over "
          "the unmanaged run's. Pages in and out are the backend's.\nA peer with < or > stayed "
          "clearly below or above farmem's pressure at each goal.\n")
    for target, some in by_target.items():
        for met, text in judge(some):
            print(f"{'met' if met else 'MISSED':7}{target:g}%: {text}")
