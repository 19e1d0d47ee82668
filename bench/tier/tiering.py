# SPDX-License-Identifier: GPL-2.0
"""Runs a load under Linux's tiering or under farmem, with most of its memory on the far node."""

import contextlib
import ctypes
import json
import mmap
import os
import re
import subprocess
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

from harness import BUILD, PAGE, Cgroup, open_backend, run, wait_for
from loads import Figures
from systems import write
from workloads.offload import setting
from workloads.tier import BALANCING, DEMOTION, FAR, NEAR, linux_leaves_pages_be

TIERING = 2  # NUMA_BALANCING_MEMORY_TIERING
SCANS = Path("/sys/kernel/debug/sched/numa_balancing")
STORE = BUILD / "bench/tier"
SYS_SET_MEMPOLICY, MPOL_DEFAULT, MPOL_BIND = 238, 0, 2
MAP_LOCKED = 0x2000
BATCH_PAGES = 256

# Linux's settings. A run's name joins some of these with "+".
KNOBS: dict[str, dict[Path, object]] = {
    "default": {},
    # Linux spends a whole period on each idle mapping, and Redis has dozens.
    "fastest": {SCANS / "scan_delay_ms": 0, SCANS / "scan_period_min_ms": 12,
                SCANS / "scan_period_max_ms": 24, SCANS / "scan_size_mb": 32},
    "strict": {SCANS / "hot_threshold_ms": 100},
    "classic": {Path("/sys/kernel/mm/lru_gen/enabled"): 0},
}

# Does a load's work, and gives near_pages, near_share and best_share for the second half of it.
Run = Callable[[], Figures]


class Load(Protocol):
    name: str
    near_pages: int  # about as many as Linux is to have room for

    def start(self, cgroup: Cgroup, busy: bool) -> contextlib.AbstractContextManager[Run]:
        """With `busy`, it is to use all the CPU time that it can get."""

    def pages(self, cgroup: Cgroup) -> int:
        """Those among which a run counts near_pages."""


def set_mempolicy(mode: int, nodes: int) -> None:
    if ctypes.CDLL(None).syscall(SYS_SET_MEMPOLICY, mode, ctypes.byref(ctypes.c_ulong(nodes)), 64):
        raise OSError("set_mempolicy failed")


class Tenant(Cgroup):
    """Only its processes use the near node. The benchmark and its clients keep off it."""

    def start(self, *command: object, **options: Any) -> "subprocess.Popen[Any]":
        set_mempolicy(MPOL_DEFAULT, 0)
        try:
            return super().start(*command, **options)
        finally:
            set_mempolicy(MPOL_BIND, 1 << FAR)


@contextlib.contextmanager
def prepared_guest() -> Iterator[None]:
    run("modprobe", "farmem")
    set_mempolicy(MPOL_BIND, 1 << FAR)
    # Huge pages, the watermarks and the CPUs' free lists would outweigh so small a near tier.
    with linux_leaves_pages_be(), setting("/sys/kernel/mm/transparent_hugepage/enabled", "never"), \
            setting("/proc/sys/vm/min_free_kbytes", 2048), \
            setting("/proc/sys/vm/percpu_pagelist_high_fraction", 1000):
        yield


def near_room() -> int:
    """The near node's pages that are free above kswapd's mark, and those that it can demote."""
    zones = Path("/proc/zoneinfo").read_text("ascii").partition(f"Node {FAR}")[0]

    def total(key: str) -> int:
        return sum(map(int, re.findall(rf"^ +{key} +(\d+)$", zones, re.MULTILINE)))

    return total("pages free") - total("promo") + total("nr_(?:in)?active_(?:anon|file)")


@contextlib.contextmanager
def small_near_node(pages: int) -> Iterator[None]:
    """Linux has no budget for a cgroup's near memory, so locked pages take up the rest."""
    with contextlib.ExitStack() as stack:
        write("/proc/sys/vm/drop_caches", 2)
        set_mempolicy(MPOL_BIND, 1 << NEAR)
        while (excess := near_room() - pages) > 0:
            stack.enter_context(mmap.mmap(-1, max(excess // 2, 32) * PAGE,
                                          flags=mmap.MAP_PRIVATE | MAP_LOCKED))
        set_mempolicy(MPOL_BIND, 1 << FAR)
        yield


def run_linux(load: Load, settings: dict[Path, object]) -> Figures:
    def copies() -> int:
        return sum(count for key, count in cgroup.read_keys().items()
                   if key.startswith(("pgdemote_", "pgpromote_success")))

    with contextlib.ExitStack() as stack:
        for file, value in settings.items():
            stack.enter_context(setting(file, value))
        stack.enter_context(small_near_node(load.near_pages))
        cgroup = stack.enter_context(Tenant())
        work = stack.enter_context(load.start(cgroup, busy=True))
        # kswapd gave the node up while the balloon grew, and waits for a reclaim to succeed.
        cgroup.reclaim(32 * PAGE)
        before = copies()
        figures = work() | {"copies": copies() - before}
    return figures


def under_linux(load: Load, knobs: str, reuse: bool) -> Figures:
    """A run is stored, and serves again for the same kernel, load and settings."""
    settings: dict[Path, object] = {Path(DEMOTION): 1, Path(BALANCING): TIERING}
    for knob in knobs.split("+"):
        settings |= KNOBS[knob]
    method = [os.uname().release, repr(load), repr(settings)]
    path = STORE / f"{load.name}-{knobs}.json".replace(" ", "-")
    stored = json.loads(path.read_text("ascii")) if reuse and path.exists() else {}
    if stored.get("method") != method:
        stored = {"method": method, "figures": run_linux(load, settings)}
        STORE.mkdir(exist_ok=True)
        path.write_text(json.dumps(stored) + "\n", "ascii")
    figures: Figures = stored["figures"]
    return figures


def under_farmem(load: Load, near_pages: int, policy: Sequence[object] = ("hotbox",),
                 runs: int = 1) -> Figures:
    """The figures are those of the last run."""
    with open_backend("node") as node, Tenant() as cgroup, load.start(cgroup, busy=False) as work:
        # The budget also pays for the program's other pages, and for the room that is kept free:
        # the headroom, and on average half of the evictors' last batch.
        far_pages = load.pages(cgroup) - near_pages * 33 // 32 - BATCH_PAGES // 2
        local = cgroup.read_int("memory.current") - far_pages * PAGE
        cgroup.attach(*policy, "--backend", node, "--local", f"{local}B")
        wait_for(lambda: int(cgroup.status()["local_bytes"]) <= local, "the budget to be met")
        for _ in range(runs):
            before, figures, after = cgroup.status(), work(), cgroup.status()
        grown = {key: after[key] - before[key] for key in (
            "promoted_pages", "promotion_aborts", "demoted_pages", "shadow_hits", "scans")}
        copies = (grown["promoted_pages"] + grown["promotion_aborts"] + grown["demoted_pages"]
                  - grown["shadow_hits"])
        return figures | grown | {"copies": copies}
