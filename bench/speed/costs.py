# SPDX-License-Identifier: GPL-2.0
"""What farmem costs when it has nothing to do, and what one fault over RDMA costs."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

from contest import running
from harness import MIB, Cgroup, ram_disk, run
from loads import Figures, Touch
from pool import parts
from speed import pool_cost
from systems import Farmem

IDLE_SECONDS = 10
DIRECT_READS = 20_000


def kernel_thread_seconds() -> float:
    total = 0
    for pid in Path("/proc/2/task/2/children").read_text("ascii").split():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            total += int(Path(f"/proc/{pid}/schedstat").read_text("ascii").split()[0])
    return total / 1e9


def at_rest(size: int) -> Figures:
    """What farmem writes when nothing was changed, and what it burns when nothing happens."""
    with running(Touch("random", "read", size, 4, ("1",)), Farmem(), "brd", 0.5) as (cgroup, work):
        # After this every page has a far copy.
        cgroup.reclaim(size)
        figures = work("1")
        time.sleep(2)
        before = kernel_thread_seconds()
        time.sleep(IDLE_SECONDS)
        busy = kernel_thread_seconds() - before
    return {"clean_evicted_pages": figures["evicted_pages"],
            "clean_written_pages": figures["written_pages"],
            "idle_cpu_percent": 100 * busy / IDLE_SECONDS}


@contextlib.contextmanager
def module_state(state: str, cgroup: Cgroup, size: int) -> Iterator[None]:
    if state == "no module":
        yield
        return
    system = Farmem()
    with system.provide("brd", size), Cgroup() as other:
        attached = cgroup if state == "attached" else other
        attached.attach("--backend", system.backend, "--local", f"{8 * size}B")
        yield
        attached.detach()


def timed(cgroup: Cgroup, *command: object) -> float:
    """In CPU time, workers' included. The wall clock would add the waits of starting a process."""
    before = cgroup.read_keys("cpu.stat")["usage_usec"]
    cgroup.run(*command)
    return (cgroup.read_keys("cpu.stat")["usage_usec"] - before) / 1e6


def overhead(size: int, rounds: int) -> dict[str, Any]:
    """Seconds for fixed work with all memory local. Direct I/O passes the hooks on pins."""
    states = ["no module", "attached", "unattached"]
    with ram_disk() as disk, Cgroup() as cgroup, NamedTemporaryFile(dir="/dev/shm") as file, \
            Touch("random", "write", size, 100, ("1",)).start(cgroup) as touch:
        loads: dict[str, Callable[[], float]] = {
            "random writes": lambda: touch("1")["seconds"],
            "new memory": lambda: timed(cgroup, "dd", "if=/dev/zero", "of=/dev/null", "count=1",
                                        f"bs={2 * size}"),
            "new small pages": lambda: timed(cgroup, "dd", "if=/dev/zero", f"of={file.name}",
                                             f"bs={MIB}", f"count={size // MIB}"),
            "direct reads": lambda: timed(cgroup, "dd", f"if={disk}", "of=/dev/null", "bs=4k",
                                          "iflag=direct", f"count={DIRECT_READS}")}
        times: dict[str, dict[str, list[float]]] = {
            load: {state: [] for state in states} for load in loads}
        for number in range(rounds):
            for state in states[number % 3:] + states[:number % 3]:
                with module_state(state, cgroup, size):
                    for name, load in loads.items():
                        # Loading a module patches code, which an emulator must translate again.
                        times[name][state].append(min(load(), load()))
    return {load: {state: {"rounds": values, "median": statistics.median(values)}
                   for state, values in by_state.items()} for load, by_state in times.items()}


def rdma_latency(rounds: int) -> Figures:
    run("modprobe", "farmem")
    with contextlib.closing(parts.Server(48 * MIB)) as server:
        server.start()
        with contextlib.closing(parts.Client([server.endpoint()])) as client:
            pairs = [(pool_cost.raw_read_us(server),
                      pool_cost.touch(client, "read", False)["p50_us"])
                     for _ in range(rounds)]
    run("rmmod", "farmem")
    return {"raw_read_us": statistics.median(raw for raw, _ in pairs),
            "fault_us": statistics.median(fault for _, fault in pairs)}
