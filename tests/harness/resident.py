# SPDX-License-Identifier: GPL-2.0
"""farmemctl's commands without the cost of starting it. resident.c is the other half.

They run farmemctl's own code, in the directory, environment and cgroup that the caller had at its
first call. Tests of the program as a user starts it call harness.farmemctl() instead.
"""

import json
import os
import shlex
import signal
import socket
import subprocess
import threading
from typing import Any

from .commands import BUILD, PATIENCE


class Resident:
    """The process that runs the commands. It ends when we do."""

    def __init__(self) -> None:
        self.channel, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self.outputs = [os.memfd_create(name) for name in ("stdout", "stderr")]
        with theirs:
            self.process = subprocess.Popen(
                [BUILD / "tests/resident"], stdin=theirs.fileno(), stdout=self.outputs[0],
                stderr=self.outputs[1], process_group=0)

    def run(self, words: list[str], timeout: float) -> "subprocess.CompletedProcess[str]":
        self.channel.settimeout(timeout)
        self.channel.send(os.fsencode("\0".join(words) + "\0"))
        answer = self.channel.recv(1)
        stdout, stderr = map(take_text, self.outputs)
        assert answer, f"it ended with {self.process.wait()}\n{stdout}{stderr}"
        return subprocess.CompletedProcess(words, answer[0], stdout, stderr)

    def kill(self) -> None:
        if self.process.returncode is None:
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self.channel.close()
        for output in self.outputs:
            os.close(output)


def take_text(descriptor: int) -> str:
    """What the last command wrote. We share its offset, so the next one writes from the start."""
    size = os.lseek(descriptor, 0, os.SEEK_CUR)
    os.lseek(descriptor, 0, os.SEEK_SET)
    return os.pread(descriptor, size, 0).decode()


# By thread, which also gives a forked process its own.
_residents: dict[int, Resident] = {}


def farmemctl(*arguments: object, check: bool = True, timeout: float = 120) -> Any:
    """Takes and returns the same as harness.farmemctl()."""
    words, thread = [str(word) for word in arguments], threading.get_native_id()
    resident = _residents.pop(thread, None) or Resident()
    try:
        done = resident.run(words, timeout * PATIENCE)
    except BaseException as error:
        resident.kill()
        error.add_note(f"in farmemctl {shlex.join(words)}")
        raise
    _residents[thread] = resident
    if check and done.returncode:
        raise AssertionError(f"farmemctl {shlex.join(words)} exited with {done.returncode}\n"
                             f"{done.stdout}{done.stderr}")
    return json.loads(done.stdout) if check and "--json" in words else done
