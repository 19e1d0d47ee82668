# SPDX-License-Identifier: GPL-2.0
"""The systems that are compared, each set up afresh on a device of the same kind."""

import contextlib
import mmap
import os
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from harness import KIB, MIB, Backend, Cgroup, farmemctl, open_backend, ram_disk, run, wait_for
from harness.backends import ADDRESS
from workloads.offload import setting

HIGHEST_PRIORITY = 32767
WRITE_DELAY_MS = 4
SLOW_DISK_US = 1000
SUBSYSTEM = "farmem-bench"
DEVICES = {"brd": "a RAM disk", "zram": "zram", "rdma": "RDMA (Linux: NVMe-oF)",
           "tcp": "TCP (Linux: NVMe-oF)"}
FABRICS = ("rdma", "tcp")


def write(path: Path | str, value: object) -> None:
    Path(path).write_text(str(value), encoding="ascii")


def read_keys(path: str) -> dict[str, int]:
    with open(path, encoding="ascii") as lines:
        return {words[0].rstrip(":"): int(words[1]) for words in map(str.split, lines)}


def warm_guest_memory() -> None:
    """The emulator pays for each guest page's first use, which must not fall into a timed run."""
    if not os.environ.get("FARMEM_GUEST"):
        return
    size = read_keys("/proc/meminfo")["MemFree"] * KIB - 100 * MIB
    mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()


@contextlib.contextmanager
def zram_device(size: int, algorithm: str = "") -> Iterator[Path]:
    run("modprobe", "zram", "num_devices=0")
    number = Path("/sys/class/zram-control/hot_add").read_text(encoding="ascii").strip()
    if algorithm:
        write(f"/sys/block/zram{number}/comp_algorithm", algorithm)
    write(f"/sys/block/zram{number}/disksize", size)
    try:
        yield Path(f"/dev/zram{number}")
    finally:
        write("/sys/class/zram-control/hot_remove", number)


def mount_configfs() -> None:
    if not os.path.ismount("/sys/kernel/config"):
        run("mount", "-t", "configfs", "configfs", "/sys/kernel/config")


@contextlib.contextmanager
def slow_disk(name: str, size: int, contents: Path = Path("/dev/zero")) -> Iterator[Path]:
    """Each request takes SLOW_DISK_US and no CPU. It is full, so the RAM behind it never grows.

    dm-delay counts in ticks, and its thread spins through a delay of less than 50 ms.
    """
    run("modprobe", "null_blk", "nr_devices=0")
    mount_configfs()
    disk = Path("/sys/kernel/config/nullb", name)
    disk.mkdir()
    for key, value in dict(size=size // MIB, blocksize=4 * KIB, memory_backed=1, irqmode=2,
                           completion_nsec=1000 * SLOW_DISK_US, power=1).items():
        write(disk / key, value)
    try:
        run("dd", f"if={contents}", f"of=/dev/{name}", "bs=4M", f"count={size}", "oflag=direct",
            "iflag=count_bytes,nocache", timeout=600)
        yield Path("/dev", name)
    finally:
        disk.rmdir()


@contextlib.contextmanager
def nvme_over(transport: str, backing: Path) -> Iterator[Path]:
    """The kernel's own target and host, over the link that farmem uses."""
    run("modprobe", "-a", f"nvmet_{transport}", f"nvme_{transport}")
    mount_configfs()
    subsystem = Path("/sys/kernel/config/nvmet/subsystems", SUBSYSTEM)
    namespace = subsystem / "namespaces/1"
    port = Path("/sys/kernel/config/nvmet/ports/1")
    for directory in (subsystem, namespace, port):
        directory.mkdir()
    write(subsystem / "attr_allow_any_host", 1)
    write(namespace / "device_path", backing)
    write(namespace / "enable", 1)
    for name, value in dict(adrfam="ipv4", trtype=transport, traddr=ADDRESS, trsvcid=4420).items():
        write(port / f"addr_{name}", value)
    (port / "subsystems" / SUBSYSTEM).symlink_to(subsystem)
    write("/dev/nvme-fabrics", f"transport={transport},traddr={ADDRESS},trsvcid=4420,nqn={SUBSYSTEM}")

    [controller] = [path.parent for path in Path("/sys/class/nvme").glob("*/subsysnqn")
                    if path.read_text(encoding="ascii").strip() == SUBSYSTEM]
    [ours] = [path.parent for path in Path("/sys/class/nvme-subsystem").glob(f"*/{controller.name}")]
    disks = wait_for(lambda: [*ours.glob("nvme*n1"), *controller.glob(f"{controller.name}n1")],
                     "the NVMe namespace")
    try:
        yield wait_for(lambda: [path for path in [Path("/dev", disks[0].name)] if path.exists()])[0]
    finally:
        write(controller / "delete_controller", 1)
        (port / "subsystems" / SUBSYSTEM).unlink()
        for directory in (port, namespace, subsystem):
            directory.rmdir()


@contextlib.contextmanager
def mapped(device: Path, size: int, target: str) -> Iterator[Path]:
    run("modprobe", "-a", "dm_mod", "dm_delay")
    run("dmsetup", "--noudevsync", "create", SUBSYSTEM, "--table", f"0 {size // 512} {target}")
    try:
        yield Path("/dev", os.listdir(f"/sys/block/{device.name}/holders")[0])
    finally:
        run("dmsetup", "--noudevsync", "remove", SUBSYSTEM)


def asynchronous(device: Path, size: int) -> contextlib.AbstractContextManager[Path]:
    """A dm mapping, which hides that a device completes its requests at once.

    On such a device Linux bypasses the swap cache: it neither reads ahead nor keeps the far copy
    of a clean page. Which way is faster depends on the workload.
    """
    return mapped(device, size, f"linear {device} 0")


@contextlib.contextmanager
def slow_writing_backend(size: int) -> Iterator[Backend]:
    """Its writes take time and no CPU, as a real device's do. Soft-RoCE's take both."""
    with ram_disk() as disk, \
            mapped(disk, size, f"delay {disk} 0 0 {disk} 0 {WRITE_DELAY_MS}") as device:
        backend = Backend("slow", "slow writes", f"block:{device}")
        farmemctl("backend", "add", backend, backend.spec)
        yield backend
        farmemctl("backend", "remove", backend)


@contextlib.contextmanager
def reclaim_thread(cgroup: Cgroup, headroom: int, limit: str = "memory.max") -> Iterator[None]:
    with subprocess.Popen(["bench-headroom", cgroup, str(headroom), limit]) as thread:
        try:
            yield
            assert thread.poll() is None, "the reclaim thread died"
        finally:
            thread.kill()


@dataclass(frozen=True)
class Linux:
    """Linux swap, with the settings that matter to its speed."""

    mglru: bool = True
    read_ahead: int = 0  # pages for each fault, through the swap cache; 0 to bypass the cache
    headroom: int = 0  # bytes that a reclaim thread keeps free; 0 for no thread
    hard: bool = True  # under memory.max, and not memory.high
    algorithm: str = ""  # of zram; the kernel's default if empty

    @property
    def name(self) -> str:
        return "Linux + thread" if self.headroom else "Linux"

    @property
    def settings(self) -> str:
        return ", ".join(["MGLRU" if self.mglru else "classic LRU",
                          *[f"read-ahead {self.read_ahead}"] * bool(self.read_ahead),
                          *[f"{self.headroom // MIB} MiB free"] * bool(self.headroom),
                          *["memory.high"] * (not self.hard and not self.headroom)])

    @contextlib.contextmanager
    def provide(self, kind: str, size: int) -> Iterator[None]:
        # The module's hooks would tax the baseline.
        assert not os.path.exists("/sys/module/farmem")
        with contextlib.ExitStack() as stack:
            device = stack.enter_context(zram_device(size, self.algorithm) if kind == "zram"
                                         else ram_disk())
            if kind in FABRICS:
                device = stack.enter_context(nvme_over(kind, device))
            elif self.read_ahead:
                device = stack.enter_context(asynchronous(device, size))
            stack.enter_context(self.swap_to(device, size))
            yield

    @contextlib.contextmanager
    def swap_to(self, device: Path, size: int) -> Iterator[None]:
        with setting("/sys/kernel/mm/lru_gen/enabled", "ny"[self.mglru]), \
                setting("/proc/sys/vm/page-cluster", max(0, self.read_ahead.bit_length() - 1)):
            run("mkswap", device, size // KIB)
            run("swapon", "--priority", HIGHEST_PRIORITY, device)
            try:
                yield
            finally:
                run("swapoff", device)

    @contextlib.contextmanager
    def limit(self, cgroup: Cgroup, local: int) -> Iterator[None]:
        def shrunk() -> bool:
            cgroup.write("memory.high", local)
            return cgroup.read_int("memory.current") <= local

        # Whoever lowers memory.max gives up on a slow device, and calls the OOM killer.
        wait_for(shrunk, "the cgroup to shrink")
        if self.hard or self.headroom:
            cgroup.write("memory.max", local)
            cgroup.write("memory.high", "max")
        if not self.headroom:
            yield
            return
        with reclaim_thread(cgroup, min(self.headroom, local // 4)):
            yield

    def counters(self, _cgroup: Cgroup) -> dict[str, int]:
        vmstat = read_keys("/proc/vmstat")
        return {"read_pages": vmstat["pswpin"], "written_pages": vmstat["pswpout"]}


class Farmem:
    COUNTERS = ("faults", "evicted_pages", "prefetched_pages", "prefetch_hits", "shootdowns",
                "fallback_reclaims", "budget_waits")
    # The attachment's own count of pages written leaves out those of Linux's reclaim.
    BACKEND_COUNTERS = ("read_pages", "written_pages", "read_requests", "write_requests",
                        "read_latency_sum_ns")

    def __init__(self, attach_arguments: Sequence[str] = (), switches: Sequence[str] = (),
                 name: str = "farmem") -> None:
        self.attach_arguments, self.switches, self.name = attach_arguments, switches, name
        self.settings = " ".join([*attach_arguments, *switches]) or "default policy"
        self.backend = ""

    @contextlib.contextmanager
    def provide(self, kind: str, size: int) -> Iterator[None]:
        run("modprobe", "farmem", *self.switches)
        opened = slow_writing_backend(size) if kind == "slow writes" else open_backend(kind, size)
        with opened as backend:
            self.backend = backend.name
            yield
        run("rmmod", "farmem")

    @contextlib.contextmanager
    def limit(self, cgroup: Cgroup, local: int) -> Iterator[None]:
        cgroup.attach(*self.attach_arguments, "--backend", self.backend, "--local", f"{local}B")
        # A memory.max below the present usage would make its writer do the evicting.
        wait_for(lambda: cgroup.read_int("memory.current") <= local, "the cgroup to shrink")
        cgroup.write("memory.max", local)
        yield

    def counters(self, cgroup: Cgroup) -> dict[str, int]:
        status = cgroup.status()
        [backend] = farmemctl("backend", "list", "--json")
        return ({name: status[name] for name in self.COUNTERS}
                | {name: backend[name] for name in self.BACKEND_COUNTERS}
                | {"timed_reads": sum(backend["read_latency_buckets"])})


class AllLocal:
    name = "all local"
    settings = "no limit"

    def provide(self, _kind: str, _size: int) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def limit(self, _cgroup: Cgroup, _local: int) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def counters(self, _cgroup: Cgroup) -> dict[str, int]:
        return {"read_pages": 0, "written_pages": 0}


System = Linux | Farmem | AllLocal
