# SPDX-License-Identifier: GPL-2.0
"""farmem against Linux swap at its best. Each part compares within one boot."""

import argparse
import json
import os
import shlex
import sys
from pathlib import Path
from typing import Any

import plots
import tables
from harness import BUILD
from speed.sections import PARTS, QUICK_PARTS
from systems import warm_guest_memory

RESULTS = BUILD / "bench/speed.json"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true",
        help="one round of the main parts, with Linux at the settings that usually win")
    add("--only", nargs="*", choices=PARTS, metavar="PART",
        help=f"of: {' '.join(PARTS)}; the results of the others are kept")
    add("--load", default="", metavar="TEXT", help="only the workloads with this in their names")
    add("--rounds", type=int)
    add("--tune", action=argparse.BooleanOptionalAction, help="search for Linux's best settings")
    add("--size", type=int, default=64, metavar="MIB", help="of each workload")
    add("--passes", type=int, default=2, help="touches in a run, for each page")
    add("--threads", type=lambda text: tuple(text.split(",")), default="1,2,4")
    add("--attach", type=shlex.split, default=[], metavar="ARGUMENTS",
        help="more for farmemctl attach, such as a policy")
    add("--plot", type=Path, metavar="DIRECTORY", help="run nothing: draw the last results there")
    options = parser.parse_args()
    if options.rounds is None:
        options.rounds = 1 if options.quick else 3
    if options.tune is None:
        options.tune = not options.quick
    if min(options.rounds, options.passes) < 1 or options.size < 64:
        parser.error("it takes at least one round, one pass and 64 MiB")
    if not all(count.isdigit() and int(count) for count in options.threads):
        parser.error("--threads takes numbers, such as 1,2,4")
    return options


def last_results() -> dict[str, Any]:
    results: dict[str, Any] = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    return results


def main() -> None:
    options = parse_arguments()
    if options.plot:
        plots.draw_all(last_results(), options.plot)
        return
    results = {} if options.only is None else last_results()
    parts = (QUICK_PARTS if options.quick else list(PARTS)) if options.only is None else options.only
    machine = {"kernel": os.uname().release, "cpus": os.cpu_count(),
               "emulated": bool(os.environ.get("FARMEM_GUEST"))}
    if parts:
        warm_guest_memory()
    for part in parts:
        print(part, file=sys.stderr)
        results[part] = PARTS[part](options)
        results.setdefault("methods", {})[part] = machine | {
            name: getattr(options, name) for name in ("rounds", "tune", "size", "passes", "attach")}
        results["targets"] = [{"met": met, "target": text} for met, text in tables.judge(results)]
        RESULTS.parent.mkdir(exist_ok=True)
        RESULTS.write_text(json.dumps(results, indent=1) + "\n")

    tables.print_all(results)
    if any(method["emulated"] for method in results.get("methods", {}).values()):
        print("\nThe CPUs are emulated: the counts carry over to hardware, the times do not.")


if __name__ == "__main__":
    main()
