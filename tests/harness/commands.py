# SPDX-License-Identifier: GPL-2.0
"""Running commands, and waiting for what they bring about."""

import json
import os
import re
import shlex
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

TOP = Path(__file__).resolve().parents[2]
BUILD = TOP / "build"
KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
PAGE = 4 * KIB

# The series of Linux that farmem works on, and the running one, as in LINUX >= (7, 0).
SERIES = re.findall(r"^all-series := (.*)", (TOP / "kernel/mm/Kbuild.series").read_text(),
                    re.M)[0].split()
LINUX = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))

# Every deadline and pause is stretched by this: the debug kernel is about ten times slower.
PATIENCE = 10 if "debug" in os.environ.get("KERNEL", "") + os.uname().release else 1

LONGEST_PAUSE = 0.5

T = TypeVar("T")


def require_guest() -> None:
    """`make bench GUEST=no` vouches for a machine that is set aside for benchmarks."""
    if not os.environ.get("FARMEM_GUEST") and not os.environ.get("FARMEM_BENCH_MACHINE"):
        raise RuntimeError("this changes cgroups, swap and modules: run it with tests/vm/run")


def run(*command: object, check: bool = True, timeout: float = 120,
        **options: Any) -> "subprocess.CompletedProcess[str]":
    """Run a command and capture its output. With check, a failure shows that output."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, timeout=timeout * PATIENCE,
                          check=False, **options)
    if check and done.returncode:
        raise AssertionError(f"{shlex.join(words)} exited with {done.returncode}\n"
                             f"{done.stdout}{done.stderr}")
    return done


def farmemctl(*arguments: object, check: bool = True, **options: Any) -> Any:
    """Run farmemctl and return the completed process.

    With "--json" among the arguments, and unless check is off, return the parsed output instead.
    """
    done = run("farmemctl", *arguments, check=check, **options)
    return json.loads(done.stdout) if check and "--json" in arguments else done


def wait_for(condition: Callable[[], T], what: str = "", timeout: float = 60,
             interval: float = 0.05) -> T:
    """Poll until condition() is true, and return its value.

    In a guest a poll takes time from what it waits for, so the pauses grow with the wait.
    """
    start = time.monotonic()
    deadline = start + timeout * PATIENCE
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout * PATIENCE:g} s for {what or condition}")
        time.sleep(max(interval * PATIENCE, min((time.monotonic() - start) / 5, LONGEST_PAUSE)))
    return value


def await_call(process: Any, function: str) -> None:
    """Wait until a process, or anything else with a pid, sleeps under a function of the kernel."""
    wait_for(lambda: function in Path(f"/proc/{process.pid}/stack").read_text(), function)


def emulator_of(runner: int) -> int:
    """To stop a guest with SIGSTOP. The runner's own way to pause would stop its clock too."""
    children = Path(f"/proc/{runner}/task/{runner}/children").read_text().split()
    [pid] = [pid for pid in children if "qemu" in Path(f"/proc/{pid}/comm").read_text()]
    return int(pid)
