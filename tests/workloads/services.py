# SPDX-License-Identifier: GPL-2.0
"""Services with a busy part and an idle part, for the tests of pressure targets and surveys."""

import contextlib
import re
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from harness import MIB, PAGE, Cgroup, ram_disk, run

from .checkmem import CheckMem
from .offload import SIZE, filled

HOT = 4 * MIB
HOT_PAGES = HOT // PAGE


@contextlib.contextmanager
def mostly_idle(cgroup: Cgroup, size: int = SIZE, **options: str) -> Iterator[CheckMem]:
    """Its first HOT bytes are in use."""
    with filled(cgroup, size, "varied", 1, **options) as memory:
        memory.churn(sweeps=1, nap_us=200000, pages=HOT_PAGES)
        yield memory


@contextlib.contextmanager
def file_system(directory: Path) -> Iterator[Path]:
    with ram_disk() as disk:
        run("mkfs.ext4", "-qF", "-b", PAGE, "-O", "^has_journal", disk, "128M")
        run("mount", disk, directory)
        try:
            yield directory
        finally:
            run("umount", directory)


@contextlib.contextmanager
def reading(cgroup: Cgroup, file: Path, way: str = "read") -> Iterator[None]:
    """A file of SIZE whose first HOT bytes are in use. It is checked whole at the end."""
    with subprocess.Popen(cgroup.wrap("reader", file, SIZE, HOT, way), text=True,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as reader:
        assert reader.stdout and reader.stdout.readline() == "ok\n"
        yield
        assert reader.communicate("\n")[0] == "ok\n"
    file.unlink()


def stall_us(cgroup: Cgroup) -> int:
    return int(re.findall(r"total=(\d+)", cgroup.read("memory.pressure"))[0])


def pressure_over(cgroup: Cgroup, seconds: float) -> float:
    """In percent, by Linux's own count."""
    before = stall_us(cgroup)
    time.sleep(seconds)
    return (stall_us(cgroup) - before) / seconds / 10000
