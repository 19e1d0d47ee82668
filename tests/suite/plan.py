# SPDX-License-Identifier: GPL-2.0
"""Which files run together, in what kind of guest, and in what order."""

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


@dataclass
class Job:
    """One run of pytest."""

    name: str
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


def make_jobs(files: list[Path], share: bool) -> list[Job]:
    """The longest comes first, and a file of unknown length counts as the longest."""
    jobs: dict[str, Job] = {}
    for file in files:
        in_guest = file.is_relative_to(SYSTEM) or file.is_relative_to(DEBUG_ONLY)
        guest = shlex.split(header(file, "guest")) if in_guest else None
        group = header(file, "shares") if share else ""
        name = f"shared-{group}" if group else name_of(file)
        job = jobs.setdefault(name, Job(name, [], guest, bool(header(file, "alone"))))
        if job.guest != guest:
            raise SystemExit(f"{file} shares a guest with {job.files[0]}, "
                             "so give both the same '# guest:' line")
        job.files.append(file)
    times = read_times()
    return sorted(jobs.values(), reverse=True,
                  key=lambda job: sum(times.get(file, math.inf) for file in job.files))
