# SPDX-License-Identifier: GPL-2.0
"""Instructions for each page moved, in all threads: `make bench-instructions`.

The guest must have one CPU, and a clock that counts an instruction as a nanosecond.
"""

import argparse
import json
import os
import shlex
from collections.abc import Iterator

from contest import run_until_done
from harness import BUILD, MIB, PAGE
from loads import Figures, Touch
from systems import Farmem, Linux, System
from tables import Verdict, print_table, print_verdicts

RESULTS = BUILD / "bench/instructions.json"
ACCESSES = ("read", "write")
SIZE = 64 * MIB
PASSES = 2
TARGET = 0.6
BASELINES = [Linux(mglru, read_ahead, headroom) for mglru in (True, False)
             for read_ahead in (0, 1) for headroom in (0, 4 * MIB)]

Runs = dict[str, Figures]  # farmem's under its name, and Linux's by their settings


def measure(load: Touch, system: System) -> Figures:
    [figures] = run_until_done(load, system, "brd", 0.5).values()
    return figures


def for_each_page(figures: Figures) -> float:
    """A page that is read and the eviction that makes room for it are one move.

    If writes counted apart, a system would gain by writing clean pages again.
    """
    return 1e9 * figures["cpu_seconds"] / figures["read_pages"]


def print_runs(case: str, runs: Runs) -> None:
    print_table(f"Instructions of a {case}",
                ["system", "for each page", "for each touch", "pages read", "pages written"],
                ([name, f"{for_each_page(figures):,.0f}",
                  f"{1e9 * figures['cpu_seconds'] / (PASSES * SIZE // PAGE):,.0f}",
                  f"{figures['read_pages']:,.0f}", f"{figures['written_pages']:,.0f}"]
                 for name, figures in runs.items()))


def judge(cases: dict[str, Runs]) -> Iterator[Verdict]:
    for case, runs in cases.items():
        ours = for_each_page(runs["farmem"])
        best, settings = min((for_each_page(figures), name) for name, figures in runs.items()
                             if name != "farmem")
        yield ours <= TARGET * best, (
            f"at most {TARGET:.0%} of the best Linux's instructions for each page, {case}: "
            f"{ours / best:.1%}, {ours:,.0f} against {best:,.0f} ({settings})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accesses", nargs="+", choices=ACCESSES, default=ACCESSES)
    parser.add_argument("--attach", type=shlex.split, default=[], metavar="ARGUMENTS",
                        help="more for farmemctl attach, such as a policy")
    options = parser.parse_args()
    if os.cpu_count() != 1:
        parser.error("run it in a guest with --icount --cpus 1")

    cases: dict[str, Runs] = {}
    for access in options.accesses:
        load = Touch("random", access, SIZE, PASSES, ("1",))
        cases[load.name] = {"farmem": measure(load, Farmem(options.attach))} | {
            linux.settings: measure(load, linux) for linux in BASELINES}
    RESULTS.parent.mkdir(exist_ok=True)
    RESULTS.write_text(json.dumps({
        "method": {"kernel": os.uname().release, "attach": options.attach}, "cases": cases,
        "targets": [{"met": met, "target": text} for met, text in judge(cases)]}, indent=1) + "\n")
    for case, runs in cases.items():
        print_runs(case, runs)
    print_verdicts(judge(cases))


if __name__ == "__main__":
    main()
