# SPDX-License-Identifier: GPL-2.0
"""The systems that are compared, each set up afresh on a device of the same kind."""

import contextlib
import mmap
import os
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from harness import KIB, MIB, Cgroup, open_backend, ram_disk, run, wait_for
from harness.backends import ADDRESS

DEVICES = {"brd": "a RAM disk", "zram": "zram", "rdma": "RDMA (Linux: NVMe-oF)"}


def write(path: Path | str, value: object) -> None:
    Path(path).write_text(str(value), encoding="ascii")


def read_keys(path: str) -> dict[str, int]:
    with open(path, encoding="ascii") as lines:
        return {words[0].rstrip(":"): int(words[1]) for words in map(str.split, lines)}


def warm_guest_memory() -> None:
    """The emulator pays for each guest page's first use, which must not fall into a timed run."""
    size = read_keys("/proc/meminfo")["MemFree"] * KIB - 100 * MIB
    mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()


@contextlib.contextmanager
def zram_device(size: int) -> Iterator[Path]:
    run("modprobe", "zram", "num_devices=0")
    number = Path("/sys/class/zram-control/hot_add").read_text(encoding="ascii").strip()
    write(f"/sys/block/zram{number}/disksize", size)
    yield Path(f"/dev/zram{number}")
    write("/sys/class/zram-control/hot_remove", number)


@contextlib.contextmanager
def nvme_over_rdma(backing: Path) -> Iterator[Path]:
    """The kernel's own target and host, over the RDMA device that farmem uses."""
    run("modprobe", "-a", "nvmet_rdma", "nvme_rdma")
    if not os.path.ismount("/sys/kernel/config"):
        run("mount", "-t", "configfs", "configfs", "/sys/kernel/config")
    subsystem = Path("/sys/kernel/config/nvmet/subsystems/swap")
    namespace = subsystem / "namespaces/1"
    port = Path("/sys/kernel/config/nvmet/ports/1")
    for directory in (subsystem, namespace, port):
        directory.mkdir()
    write(subsystem / "attr_allow_any_host", 1)
    write(namespace / "device_path", backing)
    write(namespace / "enable", 1)
    for name, value in dict(adrfam="ipv4", trtype="rdma", traddr=ADDRESS, trsvcid=4420).items():
        write(port / f"addr_{name}", value)
    (port / "subsystems/swap").symlink_to(subsystem)
    write("/dev/nvme-fabrics", f"transport=rdma,traddr={ADDRESS},trsvcid=4420,nqn=swap")

    yield wait_for(lambda: list(Path("/dev").glob("nvme*n1")), "the NVMe namespace")[0]

    write(next(Path("/sys/class/nvme").glob("*/delete_controller")), 1)
    (port / "subsystems/swap").unlink()
    for directory in (port, namespace, subsystem):
        directory.rmdir()


@contextlib.contextmanager
def asynchronous(device: Path, size: int) -> Iterator[Path]:
    """A dm mapping, which hides that a device completes its requests at once.

    On such a device Linux bypasses the swap cache: it neither reads ahead nor keeps the far copy
    of a clean page. Which way is faster depends on the workload.
    """
    run("modprobe", "dm_mod")
    run("dmsetup", "--noudevsync", "create", "swap", "--table",
        f"0 {size // 512} linear {device} 0")
    yield Path("/dev", os.listdir(f"/sys/block/{device.name}/holders")[0])
    run("dmsetup", "--noudevsync", "remove", "swap")


@dataclass(frozen=True)
class Linux:
    """Linux swap, with the settings that matter to its speed."""

    mglru: bool = True
    read_ahead: int = 0  # pages for each fault, through the swap cache; 0 to bypass the cache
    headroom: int = 0  # bytes that a reclaim thread keeps free; 0 for no thread

    @property
    def name(self) -> str:
        return "Linux + thread" if self.headroom else "Linux"

    @property
    def settings(self) -> str:
        return ", ".join(["MGLRU" if self.mglru else "classic LRU",
                          *[f"read-ahead {self.read_ahead}"] * bool(self.read_ahead),
                          *[f"{self.headroom // MIB} MiB free"] * bool(self.headroom)])

    @contextlib.contextmanager
    def provide(self, kind: str, size: int) -> Iterator[None]:
        # The module's hooks would tax the baseline.
        assert not os.path.exists("/sys/module/farmem")
        with contextlib.ExitStack() as stack:
            device = stack.enter_context(zram_device(size) if kind == "zram" else ram_disk())
            if kind == "rdma":
                device = stack.enter_context(nvme_over_rdma(device))
            elif self.read_ahead:
                device = stack.enter_context(asynchronous(device, size))
            write("/sys/kernel/mm/lru_gen/enabled", "y" if self.mglru else "n")
            write("/proc/sys/vm/page-cluster", max(0, self.read_ahead.bit_length() - 1))
            run("mkswap", device, size // KIB)
            run("swapon", device)
            yield
            run("swapoff", device)
            write("/sys/kernel/mm/lru_gen/enabled", "y")
            write("/proc/sys/vm/page-cluster", 3)

    @contextlib.contextmanager
    def limit(self, cgroup: Cgroup, local: int) -> Iterator[None]:
        cgroup.write("memory.max", local)
        if not self.headroom:
            yield
            return
        with subprocess.Popen(["bench-headroom", cgroup, str(self.headroom)]) as thread:
            try:
                yield
                assert thread.poll() is None, "the reclaim thread died"
            finally:
                thread.kill()

    def counters(self, _cgroup: Cgroup) -> dict[str, int]:
        vmstat = read_keys("/proc/vmstat")
        return {"read_pages": vmstat["pswpin"], "written_pages": vmstat["pswpout"]}


class Farmem:
    name = "farmem"
    COUNTERS = ("faults", "read_pages", "written_pages", "evicted_pages", "prefetched_pages",
                "prefetch_hits", "shootdowns", "fallback_reclaims", "budget_waits")

    def __init__(self, attach_arguments: Sequence[str] = ()) -> None:
        self.attach_arguments = attach_arguments
        self.settings = " ".join(attach_arguments) or "default policy"
        self.backend = ""

    @contextlib.contextmanager
    def provide(self, kind: str, size: int) -> Iterator[None]:
        with open_backend(kind, size) as backend:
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
        return {name: status[name] for name in self.COUNTERS}


System = Linux | Farmem
