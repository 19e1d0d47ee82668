# SPDX-License-Identifier: GPL-2.0
"""Which files run together, in what kind of guest, and in what order."""

import itertools
import math
import re
import shlex
from dataclasses import dataclass
from pathlib import Path

SYSTEM = Path("tests/system")
DEBUG_ONLY = Path("tests/debug")
TIMES = Path("tests/suite/times")
TIMES_HEADER = "# Seconds that each file took. `make test-times` writes this.\n"
GUEST_CPUS = 2  # unless a file asks for more
DEBUG_SLOWDOWN = 10
LAST_RELEASE_SERIES = "6.12"


@dataclass(frozen=True)
class Setup:
    """What all the guests of a job boot with."""

    kernel: str  # as for tests/vm/run
    zswap: str  # off or on
    label: str = ""  # sets it apart, in a run of several

    @property
    def debug(self) -> bool:
        return "debug" in self.kernel

    @property
    def slowdown(self) -> int:
        return DEBUG_SLOWDOWN if self.debug else 1

    def marks(self, slow: bool) -> str:
        """The expression that selects its tests."""
        series = re.match(r"\d+\.\d+", self.kernel)
        terms = ["slow" if slow else "not slow"]
        if not self.debug:
            terms.append("not debug_kernel")
        if series and series[0] != LAST_RELEASE_SERIES:
            terms.append("not old_module")
        return " and ".join(terms)


@dataclass
class Job:
    """One run of pytest."""

    name: str
    setup: Setup
    files: list[Path]
    guest: list[str] | None  # options for tests/vm/run, or None to run on the host
    alone: bool = False  # each of its CPUs is to have a core to itself

    def threads(self, take_turns: bool) -> int:
        """How many of the host's CPUs it can keep busy."""
        if self.guest is None:
            return 1 if take_turns else GUEST_CPUS
        if "--take-turns" in self.guest or (take_turns and "--no-take-turns" not in self.guest):
            return 1
        cpus = re.search(r"--cpus[ =](\d+)", " ".join(self.guest))
        return int(cpus[1]) if cpus else GUEST_CPUS


def name_of(file: Path) -> str:
    return "-".join(file.parts)


def header(file: Path, key: str) -> str:
    line = re.search(rf"^# {key}: (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
    return line[1] if line else ""


def read_times() -> dict[Path, float]:
    rows = (line.split() for line in TIMES.read_text(encoding="utf-8").splitlines())
    return {Path(row[1]): float(row[0]) for row in rows if row and row[0] != "#"}


def write_times(measured: dict[Path, float]) -> None:
    times = read_times() | measured
    TIMES.write_text(TIMES_HEADER + "".join(f"{times[file]:4.0f} {file}\n" for file in sorted(times)
                                            if file.exists()), encoding="utf-8")


def make_setups(kernels: list[str], zswaps: list[str]) -> list[Setup]:
    pairs = dict.fromkeys(itertools.product(kernels, zswaps))
    return [Setup(kernel, zswap, f"{kernel}{'+zswap' * (zswap == 'on')}" if len(pairs) > 1 else "")
            for kernel, zswap in pairs]


def make_jobs(files: list[Path], setup: Setup) -> list[Job]:
    jobs: dict[str, Job] = {}
    for file in files:
        in_guest = file.is_relative_to(SYSTEM) or file.is_relative_to(DEBUG_ONLY)
        guest = shlex.split(header(file, "guest")) if in_guest else None
        # A debug kernel tells of a leak only at the end, so there each file has a guest to itself.
        group = "" if setup.debug else header(file, "shares")
        name = f"shared-{group}" if group else name_of(file)
        job = jobs.setdefault(name, Job(name, setup, [], guest, bool(header(file, "alone"))))
        if job.guest != guest:
            raise SystemExit(f"{file} shares a guest with {job.files[0]}, "
                             "so give both the same '# guest:' line")
        job.files.append(file)
    return list(jobs.values())


def longest_first(jobs: list[Job]) -> list[Job]:
    """A file of unknown length counts as the longest."""
    times = read_times()
    return sorted(jobs, reverse=True, key=lambda job: job.setup.slowdown *
                  sum(times.get(file, math.inf) for file in job.files))
