# SPDX-License-Identifier: GPL-2.0
"""A block backend whose device can be made to fail or lag, through the device mapper."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from harness import MIB, Backend, farmemctl, ram_disk, run

NAME = "faulty"
SIZE = 64 * MIB
# dm-flakey is up for 0 seconds and then down for 1, which is to say always down.
TARGETS = {
    "healthy": "linear {disk} 0",
    "no writes": "flakey {disk} 0 0 1 1 error_writes",
    "no reads": "flakey {disk} 0 0 1 1 error_reads",
    "dead": "error",
    "slow": "delay {disk} 0 20",
}


def dmsetup(*arguments: object) -> str:
    return run("dmsetup", "--noudevsync", *arguments).stdout.strip()


class FaultyDisk:
    def __init__(self, disk: Path) -> None:
        self.disk = disk
        dmsetup("create", NAME, "--table", self.table("healthy"))
        device = Path("/dev", dmsetup("info", "-c", "--noheadings", "-o", "blkdevname", NAME))
        self.backend = Backend(NAME, "block", f"block:{device}", device=device)

    def table(self, state: str) -> str:
        return f"0 {SIZE // 512} {TARGETS[state].format(disk=self.disk)}"

    def become(self, state: str) -> None:
        """Takes a key of TARGETS."""
        dmsetup("load", NAME, "--table", self.table(state))
        dmsetup("resume", "--nolockfs", NAME)

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        """Requests wait meanwhile."""
        dmsetup("suspend", "--nolockfs", NAME)
        try:
            yield
        finally:
            dmsetup("resume", NAME)


@contextlib.contextmanager
def open_faulty_disk() -> Iterator[FaultyDisk]:
    run("modprobe", "-a", "dm-flakey", "dm-delay")
    with ram_disk() as disk, contextlib.ExitStack() as stack:
        faulty = FaultyDisk(disk)
        stack.callback(dmsetup, "remove", NAME)
        farmemctl("backend", "add", NAME, faulty.backend.spec)
        stack.callback(farmemctl, "backend", "remove", NAME)
        yield faulty
