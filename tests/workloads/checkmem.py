# SPDX-License-Identifier: GPL-2.0
"""Drives checkmem, a process that knows every byte of one region of its memory.

    with CheckMem(cgroup, 32 * MIB) as memory:
        memory.fill()
        ...
        assert memory.far_pages() > 4000
        memory.verify()

Methods that take **span work on the whole region, or on `first=` and `pages=`.
"""

from __future__ import annotations

import contextlib
import copy
import json
import mmap
import os
import select
import signal
import socket
import subprocess
import time
from pathlib import Path
from typing import Any, TypeVar

PAGE = 4096
MIB = 1 << 20
DEADLINE_SECONDS = 300
PAGEMAP_SOFT_DIRTY = 1 << 55
PAGEMAP_FRAME = PAGEMAP_SOFT_DIRTY - 1

KINDS = ("zero", "random", "text", "same", "speck", "varied", "mixed")
BACKINGS = ("private", "hugetlb", "zero", "anonymous", "memfd", "sysv", "tmpfs")
PAGE_SIZES = {"4k": mmap.MADV_NOHUGEPAGE, "huge": mmap.MADV_HUGEPAGE, "default": mmap.MADV_NORMAL}
ADVICE = {"willneed": 3, "dontneed": 4, "free": 8, "remove": 9, "mergeable": 12, "hugepage": 14,
          "nohugepage": 15, "cold": 20, "pageout": 21, "populate": 22, "collapse": 25,
          "hwpoison": 100}
MEMORY_POLICIES = ("default", "preferred", "bind", "interleave")

Kind = TypeVar("Kind", bound="CheckMem")


class Corrupt(AssertionError):
    """A byte was wrong."""


class Sigbus(Exception):
    """A page of the region could not be read. The process lives on."""


class Died(Exception):
    """The process ended; CheckMem.wait() tells how."""


class Refused(Exception):
    """A system call failed, or the command made no sense."""


ERRORS = {"corrupt": Corrupt, "sigbus": Sigbus, "refused": Refused}


class CheckMem:
    """One checkmem process, which ends with the `with` block or at close()."""

    def __init__(
        self,
        cgroup: os.PathLike[str] | str | None,
        size: int,
        page_size: str = "4k",
        backing: str = "private",
        **place: int,
    ) -> None:
        """Maps `size` untouched bytes in `cgroup`. `page_size` is a key of PAGE_SIZES.

        BACKINGS from "anonymous" on are shared. Processes that give "tmpfs" the same `name=` have
        one region, and `skew=` maps it so many pages out of line with a huge page.
        """
        ours, theirs = socket.socketpair()
        with theirs:
            process = subprocess.Popen(["checkmem"], stdin=theirs.fileno(), stdout=theirs.fileno())
        self.process: subprocess.Popen[bytes] | None = process
        self._connect(ours, process.pid)
        self.receive()
        if cgroup is not None:
            self.move(cgroup)
        self._map(size, page_size, backing, **place)

    def _connect(self, channel: socket.socket, pid: int) -> None:
        channel.settimeout(DEADLINE_SECONDS)
        self._channel = channel
        self._replies = channel.makefile("rb")
        self.pid = pid
        self._pidfd = os.pidfd_open(pid)

    def _map(self, size: int, page_size: str = "4k", backing: str = "private",
             **place: int) -> None:
        reply = self.ask("map", size=size, advice=PAGE_SIZES[page_size],
                         backing=BACKINGS.index(backing), **place)
        self.address: int = reply["address"]
        self.size = size
        self.pages = size // PAGE

    def __enter__(self: Kind) -> Kind:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def send(self, command: str, **arguments: int) -> None:
        """Starts a command without waiting; receive() collects its answer."""
        words = [command, *(f"{key}={int(value)}" for key, value in arguments.items())]
        with contextlib.suppress(ConnectionError):
            self._channel.sendall(" ".join(words).encode() + b"\n")

    def receive(self) -> dict[str, Any]:
        line = b""
        with contextlib.suppress(ConnectionError):
            line = self._replies.readline()
        if not line.endswith(b"\n"):
            raise Died(f"checkmem {self.pid} ended with status {self.wait()}")
        reply: dict[str, Any] = json.loads(line)
        if "error" in reply:
            raise ERRORS[reply["error"]](f"checkmem {self.pid}: {reply}")
        return reply

    def ask(self, command: str, **arguments: int) -> dict[str, Any]:
        self.send(command, **arguments)
        return self.receive()

    def move(self, cgroup: os.PathLike[str] | str) -> None:
        """Moves the process. Its pages stay charged where they are."""
        Path(cgroup, "cgroup.procs").write_text(str(self.pid))

    def fill(self, kind: str = "mixed", seed: int = 1, **span: int) -> None:
        """Writes pages of one of KINDS: "random" does not compress, "text" and "varied" do, and
        "mixed" is all.

        A sixth of the "mixed" pages are zero, and so are never written to a backend.
        """
        self.ask("fill", kind=KINDS.index(kind), seed=seed, **span)

    def fill_by_kernel(self, tls: bool = False, **span: int) -> None:
        """Has the kernel write random pages through a pin, as a device would, or as kTLS does."""
        self.ask("fill_by_kernel", tls=tls, **span)

    def pin(self, **span: int) -> None:
        self.ask("pin", **span)

    def verify(self, **span: int) -> None:
        """Checks every byte, in address order."""
        self.ask("verify", **span)

    def survey(self, **span: int) -> int:
        """Like verify(), but goes on after a SIGBUS. Returns the number of pages lost."""
        return int(self.ask("survey", **span)["lost"])

    def touch(self, write: bool = False, stride: int = 1, rounds: int = 1, **span: int) -> None:
        """Reads a word of each `stride`th page, or checks and rewrites it.

        A negative stride goes down; 0 touches as many pages as the span has, at random.
        """
        self.ask("touch", write=write, stride=stride, rounds=rounds, **span)

    def churn(self, threads: int = 1, writes: int = 50, **span: int) -> None:
        """Checks random pages in the background, and rewrites `writes` percent, until stop()."""
        self.ask("churn", threads=threads, writes=writes, **span)

    def trickle(self, threads: int = 1, **span: int) -> None:
        """A churn that leaves the CPU to others, for a test that mostly waits for the clock."""
        self.churn(threads, nap_us=10000, **span)

    def keep_warm(self, **span: int) -> None:
        """Reads every page in the background, many times a second, until stop()."""
        self.churn(sweeps=1, nap_us=40000, **span)

    def progress(self) -> dict[str, Any]:
        """The churn's `touches`, the `fewest` of any thread and the `longest_seconds` of one."""
        return self.ask("progress")

    def advance(self, touches: int) -> None:
        """Waits until the churn has made so many more touches."""
        goal = self.progress()["touches"] + touches
        deadline = time.monotonic() + DEADLINE_SECONDS
        while self.progress()["touches"] < goal:
            assert time.monotonic() < deadline, f"checkmem {self.pid} is stuck"
            time.sleep(0.05)

    def stop(self) -> dict[str, Any]:
        """Ends the churn, and returns its progress() or raises what a thread met."""
        return self.ask("stop")

    def advise(self, advice: str, **span: int) -> None:
        """Calls madvise(2) with a key of ADVICE."""
        self.ask("advise", advice=ADVICE[advice], **span)

    def set_mempolicy(self, mode: str, *nodes: int) -> None:
        """Gives the process one of MEMORY_POLICIES. Pages that it has stay where they are."""
        self.ask("set_mempolicy", mode=MEMORY_POLICIES.index(mode),
                 nodes=sum(1 << node for node in nodes))

    def mbind(self, mode: str, *nodes: int, move: bool = False, **span: int) -> None:
        """Like set_mempolicy(), for the region alone. With `move`, its pages move too."""
        self.ask("mbind", mode=MEMORY_POLICIES.index(mode), move=move,
                 nodes=sum(1 << node for node in nodes), **span)

    def lock(self, **span: int) -> None:
        self.ask("lock", **span)

    def unlock(self, **span: int) -> None:
        self.ask("unlock", **span)

    def lock_program(self) -> None:
        """Locks all but the region, so that the process outlives the loss of its far pages."""
        self.ask("lock_program")

    def places(self, **span: int) -> str:
        """A letter for each page: L is local, F is far (or in any swap), "." is untouched."""
        return str(self.ask("places", **span)["places"])

    def far_pages(self, **span: int) -> int:
        return self.places(**span).count("F")

    def faults(self) -> int:
        """Minor and major, so far: a page on its way out comes back without a read."""
        with open(f"/proc/{self.pid}/stat") as stat:
            fields = stat.read().rpartition(")")[2].split()
        return int(fields[7]) + int(fields[9])

    def pagemap(self) -> list[int]:
        """Each page's entry in /proc/PID/pagemap."""
        with open(f"/proc/{self.pid}/pagemap", "rb", buffering=0) as table:
            table.seek(self.address // PAGE * 8)
            return memoryview(table.read(self.pages * 8)).cast("Q").tolist()

    def slot(self, page: int) -> int:
        """Where a far page is on its backend."""
        return (self.pagemap()[page] & PAGEMAP_FRAME) >> 5

    def fork(self) -> CheckMem:
        """Returns the child, which has the same region and may outlive this process."""
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(f"\0checkmem{self.pid}")
            listener.listen()
            pid = self.ask("fork", socket=self.pid)["pid"]
            child = copy.copy(self)
            child.process = None
            child._connect(listener.accept()[0], pid)
        return child

    def exec(self, size: int) -> None:
        """Starts afresh in the same process, with a new region."""
        self.ask("exec")
        self._map(size)

    def wait(self) -> int | None:
        """Waits for the end. Returns the status as subprocess does, or None for a fork()."""
        ended, _, _ = select.select([self._pidfd], [], [], DEADLINE_SECONDS)
        assert ended, f"checkmem {self.pid} does not end"
        return self.process.wait() if self.process else None

    def close(self) -> None:
        """Kills the process and waits until it is gone."""
        if self._replies.closed:
            return
        with contextlib.suppress(ProcessLookupError):
            signal.pidfd_send_signal(self._pidfd, signal.SIGKILL)
        self.wait()
        self._replies.close()
        self._channel.close()
        os.close(self._pidfd)
