# SPDX-License-Identifier: GPL-2.0
"""Debian's own programs at half their memory: farmem against Linux swap at its best."""

import argparse
import hashlib
import os
import shlex
import sys
from pathlib import Path

import programs.jobs
import programs.tables
from harness import BUILD
from programs.jobs import JOBS, SCRIPTS, Job
from programs.runs import rehearsed
from programs.tables import Result
from systems import Farmem, warm_guest_memory
from workloads.offload import setting


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=JOBS, default=list(JOBS), metavar="PROGRAM",
        help=f"of: {' '.join(JOBS)}; the results of the others are kept")
    add("--reuse", action="store_true",
        help="run only farmem, if Linux's runs of the same job on the same kernel are stored")
    add("--attach", type=shlex.split, default=[], metavar="ARGUMENTS",
        help="more for farmemctl attach, such as a policy")
    add("--store", type=Path, default=BUILD / "bench/programs", metavar="DIRECTORY",
        help="of the results; the tables show all that are there")
    add("--icount", action="store_true", help="say that the clock counts instructions")
    add("--prepare", action="store_true", help="run nothing: make the programs' data")
    add("--report", action="store_true", help="run nothing: print the tables and verdicts")
    return parser.parse_args()


def method_of(job: Job, icount: bool) -> dict[str, object]:
    sources = [Path(programs.jobs.__file__), *sorted(SCRIPTS.glob("*.*"))]
    return {"kernel": os.uname().release, "cpus": os.cpu_count(), "icount": icount,
            "version": job.version(),
            "jobs": hashlib.md5(b"".join(map(Path.read_bytes, sources))).hexdigest()}


def compare(job: Job, path: Path, options: argparse.Namespace) -> None:
    method = method_of(job, options.icount)
    result = Result.read(path) if options.reuse else None
    # If a run fails, no older result may stand in for it.
    path.unlink(missing_ok=True)
    with rehearsed(job, options.icount) as runner:
        if result and result.method == method:
            result.reused = True
        else:
            unlimited, digest = runner.unlimited()
            result = Result(job.title, method, digest, unlimited,
                            runner.baselines(int(unlimited["memory"]), digest))
        result.attach = options.attach
        result.farmem = runner.at_half(Farmem(options.attach), int(result.unlimited["memory"]),
                                       result.digest)
    result.store(path)


def report(store: Path) -> None:
    results = [result for name in JOBS if (result := Result.read(store / f"{name}.json"))]
    if not results:
        sys.exit(f"no results in {store}: run make bench-programs")
    if len({result.method["icount"] for result in results}) > 1:
        sys.exit(f"{store} has both times and counts of instructions: give each its own --store")
    programs.tables.print_all(results, len(JOBS))


def main() -> None:
    options = parse_arguments()
    if options.report:
        report(options.store)
    elif options.prepare:
        for name in options.only:
            JOBS[name].prepare()
    else:
        if not options.icount:
            warm_guest_memory()
        # Where a mapping falls decides whether it gets huge pages, and so how large a program is.
        with setting("/proc/sys/kernel/randomize_va_space", 0):
            for name in options.only:
                compare(JOBS[name], options.store / f"{name}.json", options)


if __name__ == "__main__":
    main()
