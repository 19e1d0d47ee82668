# SPDX-License-Identifier: GPL-2.0
"""Runs farmemctl simulate on a trace that is a path, or else text for its standard input."""

import json
import subprocess
from pathlib import Path
from typing import Any

from harness import BUILD, run

BASE = 0x7F0000000000


def simulate(trace: Path | str, *arguments: object,
             check: bool = True) -> "subprocess.CompletedProcess[str]":
    path, text = (trace, "") if isinstance(trace, Path) else ("-", trace)
    return run(BUILD / "bin/farmemctl", "simulate", path, *arguments, input=text, check=check)


def rows(trace: Path | str, *arguments: object) -> dict[str, Any]:
    return {row["policy"]: row for row in json.loads(simulate(trace, *arguments, "--json").stdout)}


def refusal(trace: Path | str, *arguments: object, status: int = 1) -> str:
    done = simulate(trace, *arguments, check=False)
    assert done.returncode == status and not done.stdout, done
    return done.stderr
