# SPDX-License-Identifier: GPL-2.0
"""What the tests of farmemctl share."""

import contextlib
import itertools
import json
import os
import pty
import signal
import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness import BUILD, CGROUP_ROOT, farmemctl, run

PINS = Path("/sys/fs/bpf/farmem")
FAILED, USAGE, NOT_ATTACHED = 1, 2, 3
KILLED = 128 + signal.SIGKILL


def policy_file(name: str) -> Path:
    return BUILD / f"tests/loader/policies/{name}.bpf.o"


TYPED = policy_file("typed")


def refused(status: int, *arguments: object, wrapper: tuple[object, ...] = ()) -> str:
    """The one-line error of a command that must end with this status."""
    done = run(*wrapper, "farmemctl", "--json", *arguments, check=False)
    assert done.returncode == status, done.stdout + done.stderr
    error: str = json.loads(done.stdout)["error"]
    assert "\n" not in error
    return error


def kill_points(*arguments: object) -> Iterator[int]:
    """Kills the command at each point in turn. The loop's body undoes what it did."""
    for point in itertools.count(1):
        done = run("kill-at", point, "farmemctl", *arguments, check=False)
        assert done.returncode in (0, KILLED), done.stderr
        yield point
        if not done.returncode:
            assert point > 2
            return


def machine_state() -> dict[str, object]:
    """All that farmemctl can leave behind, read without its help."""
    return {
        "disks": sorted(disk.name for disk in Path("/sys/block").glob("*")
                        if disk.name.startswith(("zram", "farmem"))),
        "swaps": [line.split()[0] for line in Path("/proc/swaps").read_text().splitlines()[1:]],
        # Unlike rglob(), walk() passes over a directory that is removed meanwhile.
        "pins": sorted(str(Path(top, name).relative_to(PINS)).split("-")[0]
                       for top, directories, files in os.walk(PINS)
                       for name in directories + files),
        "cgroups": sorted(CGROUP_ROOT.glob("farmem-run-*")),
    }


@pytest.fixture
def no_backend_left(backend_stack: contextlib.ExitStack) -> None:
    """Removes the backends that the test's commands make, once its cgroups are gone."""
    def remove_all() -> None:
        for backend in farmemctl("backend", "list", "--json"):
            farmemctl("backend", "remove", backend["name"])

    backend_stack.callback(remove_all)


class Terminal:
    """farmemctl on a pseudo-terminal."""

    def __init__(self, *arguments: object) -> None:
        self.master, slave = pty.openpty()
        self.process = subprocess.Popen(["farmemctl", *map(str, arguments)], stdin=slave,
                                        stdout=slave, stderr=slave)
        os.close(slave)
        self.seen = b""

    def expect(self, text: str) -> None:
        """Reads up to the text; raises OSError if the command ends without printing it."""
        while text.encode() not in self.seen:
            self.seen += os.read(self.master, 4096)

    def finish(self) -> int:
        with contextlib.suppress(OSError):
            self.expect("\0")
        os.close(self.master)
        return self.process.wait()
