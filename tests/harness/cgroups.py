# SPDX-License-Identifier: GPL-2.0
"""A cgroup that lasts for one test."""

import contextlib
import itertools
import os
import subprocess
from pathlib import Path
from typing import Any

from .commands import require_guest, run, wait_for
from .resident import farmemctl

CGROUP_ROOT = Path("/sys/fs/cgroup")
NOT_ATTACHED = 3

_numbers = itertools.count()


class Cgroup:
    """A new cgroup. Keyword arguments set its files: memory_max="64M" writes memory.max.

    It stands for its path in a command line. Leaving its `with` block kills its processes,
    detaches it and removes it.
    """

    def __init__(self, name: str | None = None, parent: "Cgroup | None" = None,
                 **files: object) -> None:
        require_guest()
        if parent:
            parent.write("cgroup.subtree_control", "+memory")
        self.path: Path = (parent.path if parent else CGROUP_ROOT) / (
            name or f"test-{os.getpid()}-{next(_numbers)}")
        self.path.mkdir()
        self.processes: list["subprocess.Popen[Any]"] = []
        for file, value in files.items():
            self.write(file.replace("_", "."), value)

    def __str__(self) -> str:
        return str(self.path)

    def __fspath__(self) -> str:
        return str(self.path)

    def __enter__(self) -> "Cgroup":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    def read(self, file: str) -> str:
        # In a guest, pathlib and text files would make each poll several times dearer.
        with open(f"{self.path}/{file}", "rb", buffering=0) as source:
            return source.read().decode().strip()

    def read_int(self, file: str) -> int:
        return int(self.read(file))

    def read_keys(self, file: str = "memory.stat") -> dict[str, int]:
        """A file of "key value" lines, such as memory.stat or memory.events."""
        if file == "memory.stat":
            # It may lag by 64 pages for each CPU. Reading this one brings it up to date.
            self.read("cpu.stat")
        return {key: int(value) for key, value in map(str.split, self.read(file).splitlines())}

    def write(self, file: str, value: object) -> None:
        (self.path / file).write_text(str(value))

    def wrap(self, *command: object) -> list[str]:
        """A command line that enters this cgroup and then becomes the command."""
        return ["/bin/sh", "-c", 'echo 0 >"$0/cgroup.procs" && exec "$@"', str(self.path),
                *map(str, command)]

    def start(self, *command: object, **options: Any) -> "subprocess.Popen[Any]":
        """Start a command in here, with text pipes to its input and output unless told otherwise."""
        defaults: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE,
                                    "text": True}
        process = subprocess.Popen(self.wrap(*command), **(defaults | options))
        self.processes.append(process)
        wait_for(lambda: process.poll() is not None or self.holds(process.pid),
                 f"{command[0]} to enter {self}", interval=0.005)
        return process

    def run(self, *command: object, **options: Any) -> "subprocess.CompletedProcess[str]":
        return run(*self.wrap(*command), **options)

    def holds(self, pid: int) -> bool:
        return str(pid) in self.read("cgroup.procs").split()

    def attach(self, *arguments: object) -> None:
        farmemctl("attach", self, *arguments)

    def detach(self) -> None:
        farmemctl("detach", self)

    def status(self) -> Any:
        return farmemctl("status", self, "--json")

    def await_idle(self, timeout: float = 60) -> Any:
        """Wait until the module has no work left for this cgroup, and return the status of then.

        Every batch and prefetch that had begun is counted in it. Stop the load first.
        """
        return farmemctl("await-idle", "status", self, "--json", timeout=timeout)

    def reclaim(self, size: int | None = None) -> None:
        """Ask for so many bytes, or for all that is here. It is no error if fewer leave."""
        with contextlib.suppress(BlockingIOError):
            self.write("memory.reclaim", self.read("memory.current") if size is None else size)

    def kill(self) -> None:
        """Kill every process in here and below, and wait until they are gone."""
        self.write("cgroup.kill", 1)
        wait_for(lambda: not self.read_keys("cgroup.events")["populated"], f"{self} to empty",
                 interval=0.01)
        for process in self.processes:
            process.kill()  # it may have moved to another cgroup
            process.wait()
        self.processes.clear()

    def remove(self) -> None:
        if not self.path.exists():
            return
        self.kill()
        if os.path.exists("/sys/module/farmem"):
            done = farmemctl("detach", self, "--force", check=False)
            assert done.returncode in (0, NOT_ATTACHED), done.stderr
        for directory, _, _ in os.walk(self.path, topdown=False):
            os.rmdir(directory)
