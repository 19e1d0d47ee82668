# SPDX-License-Identifier: GPL-2.0
"""A record of a pytest run that survives the crash of its guest: a line of JSON for each event."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


class Journal:
    """The plugin that writes it."""

    def __init__(self, path: str) -> None:
        self.file = open(path, "wb", buffering=0)
        self.seconds = 0.0
        self.failed = False

    def write(self, **event: object) -> None:
        self.file.write(json.dumps(event).encode() + b"\n")

    def pytest_collectreport(self, report: Any) -> None:
        if report.failed:
            self.write(test=report.nodeid, seconds=0, failed=True)

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        self.seconds, self.failed = 0.0, False
        self.write(test=nodeid)

    def pytest_runtest_logreport(self, report: Any) -> None:
        self.seconds += report.duration
        self.failed |= not report.passed

    def pytest_runtest_logfinish(self, nodeid: str) -> None:
        self.write(test=nodeid, seconds=round(self.seconds, 2), failed=self.failed)


@dataclass
class Tally:
    """Of one file."""

    passed: int = 0
    failed: int = 0
    seconds: float = 0
    unfinished: set[str] = field(default_factory=set)


def read(path: Path) -> dict[str, Tally]:
    """By file, in the order of their last events. Names are relative to pytest's root."""
    tallies: dict[str, Tally] = {}
    # What follows the last newline is nothing, or a line that a crash cut short.
    for line in path.read_bytes().split(b"\n")[:-1] if path.exists() else []:
        event = json.loads(line)
        name = event["test"].partition("::")[0]
        tally = tallies[name] = tallies.pop(name, Tally())
        if "seconds" not in event:
            tally.unfinished.add(event["test"])
            continue
        tally.unfinished.discard(event["test"])
        tally.seconds += event["seconds"]
        tally.failed += event["failed"]
        tally.passed += not event["failed"]
    return tallies
