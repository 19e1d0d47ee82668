# SPDX-License-Identifier: GPL-2.0
"""Backends of each kind, and the devices and servers behind them."""

import contextlib
import ctypes
import fcntl
import functools
import itertools
import os
import struct
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from .commands import GIB, KIB, MIB, require_guest, run, wait_for
from .resident import farmemctl

BACKEND_KINDS = ("zram", "brd", "rdma")
# Only the tests that name these run on them.
POOL_KINDS = ("rdma", "tcp", "rdma+encrypt", "tcp+encrypt")
LISTEN_OPTIONS = {"rdma": "--listen", "tcp": "--tcp"}
ADDRESS = os.environ.get("FARMEM_RDMA_ADDRESS") or "192.0.2.1"
RAM_DISKS = 16
RAM_DISK_SIZE = 8 * GIB  # brd takes memory only for what is written
ERASE_STEP = 32 * MIB
BLKDISCARD, BLKPG = 0x1277, 0x1269
BLKPG_ADD_PARTITION = 1
SECTOR = 512

_numbers = itertools.count()
_ports = itertools.count(17000)
_disks_in_use: set[Path] = set()


@dataclass
class Backend:
    """It stands for its name in a command line."""

    name: str
    kind: str
    spec: str
    device: Path | None = None
    key: Path | None = None
    server: "subprocess.Popen[bytes] | None" = None

    def __str__(self) -> str:
        return self.name


def erase(disk: Path) -> None:
    """brd takes time for each page of a discard, written or not, so stop once the disk is empty."""
    pages = Path("/sys/kernel/debug/ramdisk_pages", disk.name)
    with open(disk, "r+b", buffering=0) as file:
        os.fsync(file)
        for start in range(0, RAM_DISK_SIZE, ERASE_STEP):
            fcntl.ioctl(file, BLKDISCARD, struct.pack("QQ", start, ERASE_STEP))
            if pages.exists() and not int(pages.read_bytes()):
                break


def add_partition(disk: Path | str, first_sector: int, sectors: int) -> None:
    """Tell the kernel of a partition 1, and write no table. Debian 13 has no addpart."""
    partition = ctypes.create_string_buffer(
        struct.pack("qqi128s0q", first_sector * SECTOR, sectors * SECTOR, 1, b""))
    with open(disk, "rb") as file:
        fcntl.ioctl(file, BLKPG, struct.pack("iiiP", BLKPG_ADD_PARTITION, 0, len(partition),
                                             ctypes.addressof(partition)))


@contextlib.contextmanager
def ram_disk() -> Iterator[Path]:
    """A blank brd device."""
    require_guest()
    if not os.path.exists("/sys/module/brd"):
        run("modprobe", "brd", f"rd_nr={RAM_DISKS}", f"rd_size={RAM_DISK_SIZE // KIB}")
    device = next(path for number in reversed(range(RAM_DISKS))
                  if (path := Path(f"/dev/ram{number}")) not in _disks_in_use)
    _disks_in_use.add(device)
    try:
        yield device
    finally:
        _disks_in_use.remove(device)
        erase(device)


@contextlib.contextmanager
def zram_disk() -> Iterator[Path]:
    """One of Linux's zram devices."""
    require_guest()
    run("modprobe", "zram")
    device = Path(run("zramctl", "--find", "--size", "256M").stdout.strip())
    try:
        yield device
    finally:
        run("zramctl", "--reset", device)


def far_node() -> int:
    """The node that `tests/vm/run --far-node` adds, which has no CPUs."""
    found = [int(cpus.parent.name.removeprefix("node"))
             for cpus in Path("/sys/devices/system/node").glob("node*/cpulist")
             if not cpus.read_text().strip()]
    assert found, "no node is without CPUs: give the guest a --far-node"
    return max(found)


def make_key(path: Path) -> Path:
    path.touch(mode=0o600)
    path.write_bytes(os.urandom(32))
    return path


def is_listening(transport: str, endpoint: str) -> bool:
    if transport == "tcp":
        port = int(endpoint.rpartition(":")[2])
        return f":{port:04X} 00000000:0000 0A " in Path("/proc/net/tcp").read_text("ascii")
    return any("LISTEN" in line and endpoint in line
               for line in run("rdma", "resource", "show", "cm_id").stdout.splitlines())


@functools.cache
def use_aes_instructions() -> None:
    """udev does this on a real machine. The debug kernel has only the generic code."""
    run("modprobe", "aesni_intel", check=False)


@contextlib.contextmanager
def memory_server(key: Path, size: int,
                  transport: str = "rdma") -> Iterator[tuple["subprocess.Popen[bytes]", str]]:
    """A farmemd in this guest, and the HOST:PORT on which it listens."""
    require_guest()
    endpoint = f"{ADDRESS}:{next(_ports)}"
    command = ["farmemd", LISTEN_OPTIONS[transport], endpoint, "--size", f"{size // MIB}M",
               "--key", str(key)]

    with subprocess.Popen(command, stdin=subprocess.DEVNULL) as server:
        def listening() -> bool:
            assert server.poll() is None, "farmemd exited before it listened"
            return is_listening(transport, endpoint)

        try:
            wait_for(listening, "farmemd to listen")
            yield server, endpoint
        finally:
            server.kill()


@contextlib.contextmanager
def open_backend(kind: str, size: int = 256 * MIB) -> Iterator[Backend]:
    """Add a backend of one of BACKEND_KINDS or POOL_KINDS, or on the guest's far "node", and
    remove it after."""
    require_guest()
    name = f"{kind.replace('+', '-')}{next(_numbers)}"
    options: list[str | Path] = []
    with contextlib.ExitStack() as stack:
        if kind == "zram":
            backend = Backend(name, kind, "zram")
        elif kind == "brd":
            device = stack.enter_context(ram_disk())
            backend = Backend(name, kind, f"block:{device}", device=device)
        elif kind == "node":
            backend = Backend(name, kind, f"node:{far_node()}")
        elif kind in POOL_KINDS:
            transport, _, encrypt = kind.partition("+")
            key = make_key(Path(stack.enter_context(tempfile.TemporaryDirectory()), "key"))
            server, endpoint = stack.enter_context(memory_server(key, size, transport))
            backend = Backend(name, kind, f"{transport}://{endpoint}", key=key, server=server)
            options = ["--key", key]
            if encrypt:
                use_aes_instructions()
                options.append("--encrypt")
        else:
            raise ValueError(f"no backend kind '{kind}': choose from {BACKEND_KINDS}")

        farmemctl("backend", "add", name, backend.spec, "--size", f"{size // MIB}M", *options)
        try:
            yield backend
        finally:
            # The test may have removed it already.
            done = farmemctl("backend", "remove", name, check=False)
            assert not done.returncode or f"no backend '{name}'" in done.stderr, done.stderr
