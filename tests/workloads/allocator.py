# SPDX-License-Identifier: GPL-2.0
"""Drives allocator.c."""

import select

from harness import Cgroup
from harness.commands import PATIENCE

DEADLINE_SECONDS = 60 * PATIENCE


class Allocator:
    """It holds no memory until it is asked to "allocate", and ends with its cgroup.

    Another "allocate" writes to the same pages again.
    """

    def __init__(self, cgroup: Cgroup, size: int, way: str = "touch", threads: int = 1) -> None:
        self.process = cgroup.start("allocator", way, size, threads)
        self.receive()

    def send(self, command: str) -> None:
        print(command, file=self.process.stdin, flush=True)

    def receive(self) -> None:
        answers = self.process.stdout
        assert answers and select.select([answers], [], [], DEADLINE_SECONDS)[0], "it is stuck"
        answer = answers.readline()
        assert answer == "ok\n", f"it ended with status {self.process.wait()}"

    def ask(self, command: str) -> None:
        self.send(command)
        self.receive()
