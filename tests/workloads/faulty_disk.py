# SPDX-License-Identifier: GPL-2.0
"""A block backend whose device can be made to fail or lag, through the device mapper."""

import contextlib
import ctypes
import errno
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from harness import MIB, PAGE, Backend, await_call, ram_disk, run
from harness.resident import farmemctl

NAME = "faulty"
MODULES = ("dm_flakey", "dm_delay")
SIZE = 64 * MIB
# dm-flakey is up for 0 seconds and then down for 1, which is to say always down.
TARGETS = {
    "healthy": "linear {disk} {at}",
    "no writes": "flakey {disk} {at} 0 1 1 error_writes",
    "no reads": "flakey {disk} {at} 0 1 1 error_reads",
    "dead": "error",
    "slow": "delay {disk} {at} 20",
    "lagging": "delay {disk} {at} 50",  # by a timer, where a shorter delay keeps a CPU busy
    "stuck": "delay {disk} {at} 3600000",
}


def dmsetup(*arguments: object) -> str:
    return run("dmsetup", "--noudevsync", *arguments).stdout.strip()


class FaultyDisk:
    def __init__(self, disk: Path) -> None:
        self.disk = disk
        dmsetup("create", NAME, "--table", self.table("healthy"))
        device = Path("/dev", dmsetup("info", "-c", "--noheadings", "-o", "blkdevname", NAME))
        self.backend = Backend(NAME, "block", f"block:{device}", device=device)

    def table(self, state: str, bad_slot: int | None = None) -> str:
        """One line, or three around the bad slot."""
        def part(start: int, end: int, target: str) -> str:
            sector = start // 512
            return f"{sector} {(end - start) // 512} {target.format(disk=self.disk, at=sector)}"

        if bad_slot is None:
            return part(0, SIZE, TARGETS[state])
        bad = bad_slot * PAGE
        return "\n".join([part(0, bad, TARGETS[state]), part(bad, bad + PAGE, TARGETS["dead"]),
                          part(bad + PAGE, SIZE, TARGETS[state])])

    def become(self, state: str, bad_slot: int | None = None) -> None:
        """Takes a key of TARGETS. Requests that were held up go ahead first."""
        with tempfile.NamedTemporaryFile("w") as table:
            print(self.table(state, bad_slot), file=table, flush=True)
            dmsetup("load", NAME, table.name)
        dmsetup("resume", "--nolockfs", NAME)

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        """Requests wait meanwhile."""
        dmsetup("suspend", "--nolockfs", NAME)
        try:
            yield
        finally:
            dmsetup("resume", NAME)


class Swapoff(threading.Thread):
    """swapoff in the background. Like farmemctl, it asks again while the module says EBUSY."""

    def __init__(self, device: object) -> None:
        super().__init__(daemon=True)
        self.device, self.error = str(device).encode(), errno.EBUSY
        self.start()
        self.pid = self.native_id
        await_call(self, "swapoff")

    def run(self) -> None:
        libc = ctypes.CDLL(None, use_errno=True)
        while self.error == errno.EBUSY:
            self.error = ctypes.get_errno() if libc.swapoff(self.device) else 0

    def wait(self) -> int:
        self.join()
        return self.error


@contextlib.contextmanager
def open_faulty_disk() -> Iterator[FaultyDisk]:
    if not all(Path("/sys/module", name).exists() for name in MODULES):
        run("modprobe", "-a", *MODULES)
    with ram_disk() as disk, contextlib.ExitStack() as stack:
        faulty = FaultyDisk(disk)
        stack.callback(dmsetup, "remove", NAME)
        farmemctl("backend", "add", NAME, faulty.backend.spec)
        stack.callback(farmemctl, "backend", "remove", NAME)
        yield faulty
