# SPDX-License-Identifier: GPL-2.0
"""Running one job without a limit, and then under each system at half of what that took."""

import contextlib
import dataclasses
import hashlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import IO

from contest import counted, fastest
from harness import MIB, PAGE, Cgroup
from loads import Died, Figures
from programs.jobs import Job
from systems import AllLocal, Linux, System

OUTPUT_BYTES = 32 * MIB
# 8 pages is Linux's default. Its best read-ahead is found first, as it matters most.
CHOICES: dict[str, list[object]] = {"read_ahead": [0, 1, 8, 32], "mglru": [True, False],
                                    "headroom": [0, 4 * MIB]}


class Runner:
    def __init__(self, job: Job, output: IO[bytes], icount: bool) -> None:
        self.job, self.output, self.icount = job, output, icount

    def execute(self, cgroup: Cgroup, size: int) -> Figures:
        """Nothing else runs meanwhile: the output is read afterwards."""
        command, text = cgroup.wrap(*self.job.command(size)), self.job.input(size).encode()
        self.output.seek(0)
        start = time.monotonic()
        done = subprocess.run(command, input=text, stdout=self.output, stderr=subprocess.PIPE,
                              cwd=self.job.files, check=False)
        seconds = time.monotonic() - start
        if cgroup.read_keys("memory.events")["oom_kill"]:
            raise Died(f"{self.job.title} was killed for lack of memory")
        if done.returncode:
            sys.exit(f"{self.job.title} ended with status {done.returncode}\n"
                     f"{done.stderr.decode(errors='replace')}")
        return {"seconds": seconds}

    def digest(self) -> str:
        """Of the last run's result."""
        length = self.output.tell()
        self.output.seek(0)
        if not (result := self.job.result(self.output.read(length))):
            sys.exit(f"{self.job.title} printed no result")
        return hashlib.md5(result).hexdigest()

    def measure(self, system: System, cgroup: Cgroup) -> Figures:
        figures = counted(system, cgroup, lambda: self.execute(cgroup, self.job.size))
        # A clock that counts instructions leaps ahead whenever a program opens a file of the host.
        figures["time"] = figures["cpu_seconds" if self.icount else "seconds"]
        print(f"  {self.job.title:13}{system.name:15}{figures['time']:7.3f} s "
              f"{figures['major_faults']:8,.0f} faults   {system.settings}", file=sys.stderr)
        return figures

    def unlimited(self) -> tuple[Figures, str]:
        with Cgroup() as cgroup:
            figures = self.measure(AllLocal(), cgroup)
            # What is left is the cache of any file that the rehearsal did not read.
            figures["memory"] = cgroup.read_int("memory.peak") - cgroup.read_keys()["file"]
        return figures, self.digest()

    def at_half(self, system: System, memory: int, digest: str) -> Figures:
        # Linux keeps the far copies of clean pages only while its swap is under half full.
        with system.provide("brd", 3 * memory // MIB * MIB), Cgroup() as cgroup, \
                system.limit(cgroup, memory // 2 // PAGE * PAGE):
            figures = self.measure(system, cgroup)
        if self.digest() != digest:
            sys.exit(f"{self.job.title} printed a wrong result under {system.name}")
        if not figures["read_pages"]:
            sys.exit(f"{self.job.title} under {system.name} read no far page")
        return figures

    def baselines(self, memory: int, digest: str) -> dict[str, Figures]:
        """Linux's runs, by their settings."""
        runs: dict[str, Figures] = {}

        def rate(linux: Linux) -> float:
            try:
                runs[linux.settings] = self.at_half(linux, memory, digest)
            except Died as death:
                print(f"  {death} under Linux with {linux.settings}", file=sys.stderr)
                # Under memory.high it kills nothing.
                return rate(dataclasses.replace(linux, hard=False, headroom=0)) if linux.hard else 0
            return 1 / runs[linux.settings]["time"]

        fastest(Linux(), CHOICES, rate)
        return runs


@contextlib.contextmanager
def rehearsed(job: Job, icount: bool) -> Iterator[Runner]:
    """Whoever first uses a page of a file is charged for it, and that should not be a timed run.

    So the output's pages are written in advance, and a small run reads the program's files.
    """
    with job.provide(), tempfile.TemporaryFile(dir="/run", buffering=0) as output, \
            Cgroup() as cgroup:
        output.write(bytes(OUTPUT_BYTES))
        runner = Runner(job, output, icount)
        runner.execute(cgroup, job.size // 10)
        yield runner
