# SPDX-License-Identifier: GPL-2.0
"""Compares the simulator with the module's stored counts, and measures its speed and its memory.

Runs on the host: `make bench-simulate`. The exit status is 1 if a target is missed.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from harness import BUILD, MIB, run
from module_counts import LOCAL, TRACES, stored

FARMEMCTL = BUILD / "bin/farmemctl"
REPLAY = BUILD / "tests/bin/replay"
TOLERANCE = 0.1
LARGE_BYTES = 64 << 30
LEAST_RATE = 2e6

Claims = Iterator[tuple[bool, str]]


def simulate(trace: str, policies: list[str]) -> dict[str, Any]:
    done = run(FARMEMCTL, "simulate", "-", *policies, "--local", f"{LOCAL}B", "--json",
               input=run(REPLAY, trace, "--print").stdout)
    return {row["policy"]: row for row in json.loads(done.stdout)}


def fidelity(_directory: Path) -> Claims:
    module = stored()
    simulated = {trace: simulate(trace, list(module)) for trace in TRACES}
    for key in "read_pages", "written_pages", "faults":
        errors = {(policy, trace): simulated[trace][policy][key] / module[policy][trace][key] - 1
                  for policy in module for trace in TRACES}
        print(f"\n| {key:13} |", *(f"{trace:>7} |" for trace in TRACES))
        print("|---------------|" + "--------:|" * len(TRACES))
        for policy in sorted(module):
            print(f"| {policy:13} |", *(f"{errors[policy, trace]:+7.1%} |" for trace in TRACES))
        near = sum(abs(error) <= TOLERANCE for error in errors.values())
        yield near == len(errors), f"{key}: {near} of {len(errors)} are within 10% of the module's"
    # The module's own runs do not keep the order of two policies that are closer.
    pairs = [(trace, better, worse) for trace in TRACES
             for better, worse in itertools.permutations(module, 2)
             if module[better][trace]["read_pages"] * (1 + TOLERANCE) <
             module[worse][trace]["read_pages"]]
    alike = sum(simulated[trace][better]["read_pages"] < simulated[trace][worse]["read_pages"]
                for trace, better, worse in pairs)
    yield alike == len(pairs), (f"{alike} of the {len(pairs)} pairs of policies whose reads differ "
                                "by over 10% under the module are in the same order")


def speed(directory: Path) -> Claims:
    """The whole command: reading the text, auto, and the optimum."""
    for pattern in "zipf", "uniform", "sequential":
        with (directory / "trace").open("w") as trace:
            subprocess.run([BUILD / "tests/bin/large-trace", pattern], stdout=trace, check=True)
        with subprocess.Popen([FARMEMCTL, "simulate", trace.name, "--local", "25%"],
                              stdout=subprocess.PIPE, text=True) as process:
            _, status, usage = os.wait4(process.pid, 0)
            output = process.communicate()[0]
        if status or "to 64 GiB" not in output:
            sys.exit(f"the simulation failed: {output}")
        rate = int(output.split()[0]) / (usage.ru_utime + usage.ru_stime)
        memory = usage.ru_maxrss * 1024
        yield rate >= LEAST_RATE and memory < LARGE_BYTES / 100, (
            f"{pattern} over 64 GiB: {rate / 1e6:.1f} million accesses a CPU second (at least 2), "
            f"in {memory // MIB} MiB or {memory / LARGE_BYTES:.2%} (under 1%)")


def main() -> int:
    parts = {part.__name__: part for part in (fidelity, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    missed = 0
    with tempfile.TemporaryDirectory(dir=BUILD) as directory:
        for part in parser.parse_args().only:
            for holds, claim in parts[part](Path(directory)):
                print("ok    " if holds else "MISSED", claim, flush=True)
                missed += not holds
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
