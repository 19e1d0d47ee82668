# SPDX-License-Identifier: GPL-2.0
"""farmem and plain swap behind one interface, so that a test has the latter as its control."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from harness import CGROUP_ROOT, KIB, MIB, PAGE, Backend, Cgroup, ram_disk, run
from harness.resident import farmemctl

from .faulty_disk import dmsetup
from .offload import backend_status

NULL_DISKS = Path("/sys/kernel/config/nullb")
SIZE = 256 * MIB
SECTOR = 512


class Swap:
    """Linux's own, where memory.high stands for --local."""

    def manage(self, cgroup: Cgroup, local: int | None = None, *options: str) -> None:
        self.limit(cgroup, local)

    def limit(self, cgroup: Cgroup, local: int | None) -> None:
        cgroup.write("memory.high", local or "max")

    def await_idle(self, cgroup: Cgroup) -> None:
        """Linux reclaims in the thread that needs the room."""

    def traffic(self) -> tuple[int, int]:
        """The bytes read and written so far."""
        events = dict(map(str.split, Path("/proc/vmstat").read_text().splitlines()))
        return int(events["pswpin"]) * PAGE, int(events["pswpout"]) * PAGE


class Farmem:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def manage(self, cgroup: Cgroup, local: int | None = None, *options: str) -> None:
        limit = ["--local", f"{local}B"] if local else []
        cgroup.attach(*options, "--backend", self.backend, *limit)

    def limit(self, cgroup: Cgroup, local: int | None) -> None:
        cgroup.attach("--local", f"{local}B" if local else "1T")

    def await_idle(self, cgroup: Cgroup) -> None:
        cgroup.await_idle()

    def traffic(self) -> tuple[int, int]:
        status = backend_status(self.backend)
        return status["read_pages"] * PAGE, status["written_pages"] * PAGE


System = Swap | Farmem


@contextlib.contextmanager
def open_swap(disk: Path, size: int) -> Iterator[Swap]:
    run("mkswap", disk, size // KIB)
    run("swapon", disk)
    try:
        yield Swap()
    finally:
        run("swapoff", disk)


@contextlib.contextmanager
def open_farmem(spec: str, size: int) -> Iterator[Farmem]:
    backend = Backend("tenants", spec.partition(":")[0], spec)
    farmemctl("backend", "add", backend, spec, "--size", f"{size}B")
    try:
        yield Farmem(backend)
    finally:
        farmemctl("backend", "remove", backend)


def on_disk(name: str, disk: Path, size: int = SIZE) -> contextlib.AbstractContextManager[System]:
    """The name is "farmem" or "swap"."""
    if name == "swap":
        return open_swap(disk, size)
    return open_farmem(f"block:{disk}", size)


@contextlib.contextmanager
def on_zstd(name: str) -> Iterator[System]:
    with contextlib.ExitStack() as stack:
        if name == "swap":
            run("modprobe", "zram")
            disk = run("zramctl", "--find", "--size", SIZE, "--algorithm", "zstd").stdout.strip()
            stack.callback(run, "zramctl", "--reset", disk)
            yield stack.enter_context(open_swap(Path(disk), SIZE))
        else:
            yield stack.enter_context(open_farmem("zram:zstd", SIZE))


def null_disk(mbps: int = 0, microseconds: int = 0) -> Path:
    """A new disk with counters, which a RAM disk lacks, and one queue that it serves in order.

    It is never removed: Linux leaks a disk's throttling data then, and kmemleak would report that.
    """
    settings = {"memory_backed": 1, "size": 1024, "blocksize": PAGE, "hw_queue_depth": 1024}
    if microseconds:
        settings |= {"irqmode": 2, "completion_nsec": 1000 * microseconds}
    if mbps:
        settings |= {
            "mbps": mbps,
            # It never ends a request that is larger than what it may move in a fiftieth of a second.
            "max_sectors": mbps * 16,
            # Or a thread could take many turns without a sleep, and so without ever queueing.
            "irqmode": 2, "completion_nsec": 10_000_000}
    if not NULL_DISKS.exists():
        run("modprobe", "null_blk", "nr_devices=0")
        if not os.path.ismount(NULL_DISKS.parent):
            run("mount", "-t", "configfs", "none", NULL_DISKS.parent)
    disk = Path(tempfile.mkdtemp(prefix="tenants", dir=NULL_DISKS))
    for name, value in (settings | {"power": 1}).items():
        (disk / name).write_text(str(value))
    Path("/sys/block", disk.name, "queue/scheduler").write_text("none")
    return Path("/dev", disk.name)


@contextlib.contextmanager
def disk_with_slow_writes(milliseconds: int) -> Iterator[Path]:
    run("modprobe", "dm_delay")
    with ram_disk() as disk:
        dmsetup("create", "tenants", "--table",
                f"0 {SIZE // SECTOR} delay {disk} 0 0 {disk} 0 {milliseconds}")
        try:
            yield Path("/dev", dmsetup("info", "-c", "--noheadings", "-o", "blkdevname", "tenants"))
        finally:
            dmsetup("remove", "tenants")


def disk_traffic(disk: Path) -> tuple[int, int]:
    """The bytes read and written so far, by the disk's own count."""
    fields = Path("/sys/block", disk.name, "stat").read_text().split()
    return int(fields[2]) * SECTOR, int(fields[6]) * SECTOR


def disk_number(disk: Path) -> str:
    number = disk.stat().st_rdev
    return f"{os.major(number)}:{os.minor(number)}"


@contextlib.contextmanager
def controller(name: str) -> Iterator[None]:
    """Switches one on for the cgroups at the top. They must be gone by the end."""
    (CGROUP_ROOT / "cgroup.subtree_control").write_text(f"+{name}")
    try:
        yield
    finally:
        (CGROUP_ROOT / "cgroup.subtree_control").write_text(f"-{name}")
