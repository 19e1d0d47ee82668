# SPDX-License-Identifier: GPL-2.0
"""The systems that compress memory. A budget is the memory that stays uncompressed."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from harness import MIB, PAGE, Cgroup, farmemctl, run
from savings.tables import UNATTACHED
from systems import AllLocal, Farmem, Linux, read_keys, reclaim_thread
from workloads.offload import setting

ZSWAP = Path("/sys/module/zswap/parameters")
HEADROOM = 4 * MIB
PATIENCE_SECONDS = 1.5

NAMES = [UNATTACHED, "farmem", "farmem+high",
         *(f"{kind}{lru}{thread}" for kind in ("zram", "zswap") for thread in ("", "+thread")
           for lru in ("", "+classic"))]


def await_shrinking(cgroup: Cgroup, local: int) -> None:
    """Until it fits, or shrinks no more: what does not compress may stay."""
    least, since = cgroup.read_int("memory.current"), time.monotonic()
    while least > local and time.monotonic() - since < PATIENCE_SECONDS:
        time.sleep(0.1)
        if (now := cgroup.read_int("memory.current")) < least:
            least, since = now, time.monotonic()


class Compressing(Farmem):
    """With a backend of the default size, and the budget in --local or in memory.high."""

    def __init__(self, name: str, algorithm: str, attach_arguments: Sequence[str]) -> None:
        super().__init__(attach_arguments, name=name)
        self.backend, self.algorithm = "compressed", algorithm

    @contextlib.contextmanager
    def provide(self, _kind: str, _size: int) -> Iterator[None]:
        run("modprobe", "farmem")
        farmemctl("backend", "add", self.backend, f"zram:{self.algorithm}")
        yield
        farmemctl("backend", "remove", self.backend)
        run("rmmod", "farmem")

    @contextlib.contextmanager
    def limit(self, cgroup: Cgroup, local: int) -> Iterator[None]:
        high = self.name.endswith("+high")
        cgroup.attach(*self.attach_arguments, "--backend", self.backend,
                      "--local", "max" if high else f"{local}B")
        if high:
            cgroup.write("memory.high", local)
        await_shrinking(cgroup, local)
        yield

    def counters(self, cgroup: Cgroup) -> dict[str, int]:
        status = cgroup.status()
        return {name: status[name] for name in ("read_pages", "written_pages")}


class Swap:
    """Linux on zram or on zswap under memory.high, without read-ahead or kept copies."""

    def __init__(self, name: str, algorithm: str, all_compresses: bool) -> None:
        self.name, self.zswap = name, name.startswith("zswap")
        self.linux = Linux(mglru="classic" not in name, algorithm=algorithm)
        # What zswap refuses stays in RAM too. A RAM disk has no tables, and so costs least while
        # that is next to nothing. Only zram frees a page as soon as it has been read back.
        self.device = "brd" if self.zswap and all_compresses else "zram"

    @contextlib.contextmanager
    def provide(self, _kind: str, size: int) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if self.zswap:
                for name, value in dict(compressor=self.linux.algorithm, zpool="zsmalloc",
                                        max_pool_percent=100, shrinker_enabled="N",
                                        enabled="Y").items():
                    stack.enter_context(setting(ZSWAP / name, value))
            stack.enter_context(self.linux.provide(self.device, size))
            yield

    def pool_at(self, cgroup: Cgroup, local: int) -> int:
        """What zswap's pool will take, which unlike zram's is charged to the cgroup."""
        def usage() -> tuple[int, int, int]:
            stat = cgroup.read_keys()
            return (cgroup.read_int("memory.current") - stat["zswap"], stat["zswap"],
                    cgroup.read_int("memory.swap.current") - stat["swapcached"])

        # Going there in small steps shows how well the pages compress, with little overshoot.
        resident, pool, swapped = usage()
        for _ in range(8):
            if resident <= local + MIB:
                break
            cgroup.reclaim((resident - local) // 2)
            resident, pool, swapped = usage()
        return pool * max(0, resident + swapped - local) // max(swapped, PAGE)

    @contextlib.contextmanager
    def limit(self, cgroup: Cgroup, local: int) -> Iterator[None]:
        high = local + (self.pool_at(cgroup, local) if self.zswap else 0)
        cgroup.write("memory.high", high)
        await_shrinking(cgroup, high)
        with (reclaim_thread(cgroup, min(HEADROOM, local // 4), "memory.high")
              if "thread" in self.name else contextlib.nullcontext()):
            yield

    def counters(self, _cgroup: Cgroup) -> dict[str, int]:
        vmstat = read_keys("/proc/vmstat")
        # Linux keeps pages of zeros in a bitmap, and counts them apart.
        return {name: sum(vmstat.get(key, 0) for key in (f"pswp{way}", f"zswp{way}", f"swp{way}_zero"))
                for name, way in (("read_pages", "in"), ("written_pages", "out"))}


Saver = AllLocal | Compressing | Swap


def saver(name: str, algorithm: str, all_compresses: bool, attach_arguments: Sequence[str]) -> Saver:
    if name == UNATTACHED:
        return AllLocal()
    if name.startswith("farmem"):
        return Compressing(name, algorithm, attach_arguments)
    return Swap(name, algorithm, all_compresses)
