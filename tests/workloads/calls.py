# SPDX-License-Identifier: GPL-2.0
"""Counting the calls of kernel functions, on the whole machine."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from .offload import setting

TRACING = Path("/sys/kernel/tracing")


def change_probes(command: str) -> None:
    """Python would seek in a file that it opens for appending, and truncating removes all probes."""
    events = os.open(TRACING / "kprobe_events", os.O_WRONLY | os.O_APPEND)
    try:
        os.write(events, command.encode())
    finally:
        os.close(events)


@contextlib.contextmanager
def counted_calls(*functions: str) -> Iterator[dict[str, int]]:
    """The dictionary is filled in when the block ends."""
    calls: dict[str, int] = {}
    with contextlib.ExitStack() as stack:
        for function in functions:
            change_probes(f"p:calls/{function} {function}")
            stack.callback(change_probes, f"-:calls/{function}")
        with setting(TRACING / "events/calls/enable", 1):
            yield calls
        for name, hits, _ in map(str.split, (TRACING / "kprobe_profile").read_text().splitlines()):
            calls[name] = int(hits)


@contextlib.contextmanager
def traced_calls(function: str, argument: str) -> Iterator[list[int]]:
    """The list gets a kprobe's `argument` for each call, when the block ends."""
    values: list[int] = []
    change_probes(f"p:calls/{function} {function} value={argument}:u8")
    try:
        (TRACING / "trace").write_text("")
        with setting(TRACING / "events/calls/enable", 1):
            yield values
        values += map(int, re.findall(r" value=(\d+)", (TRACING / "trace").read_text()))
    finally:
        change_probes(f"-:calls/{function}")
