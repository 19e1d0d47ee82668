# SPDX-License-Identifier: GPL-2.0
"""Memory saved under a pressure target: farmem beside Senpai and DAMON_RECLAIM."""

import argparse
import contextlib
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import plots
import pressure.runs
import pressure.tables
import ram
from harness import BUILD, CGROUP_ROOT, MIB, Cgroup, run
from loads import SOCKET, Figures
from pressure.loads import LOADS, with_libraries
from pressure.runs import (BACKENDS, MAIN_TARGET, PEERS, SAMPLE_SECONDS, SURVEY, UNMANAGED,
                           WINDOW_SECONDS, Run)
from pressure.systems import ALGORITHM, MANAGERS, OOMD, SWAP_BYTES, Farmem, Manager
from systems import read_keys, slow_disk, write
from workloads.offload import setting

GOAL_STEP = 3


def change(text: str) -> tuple[str, float]:
    key, value = text.split("=")
    if not any(key in kind(None, {}).settings for kind in MANAGERS.values()):
        raise argparse.ArgumentTypeError(f"no peer has the setting '{key}'")
    return key, float(value)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--loads", nargs="+", choices=LOADS, default=list(LOADS))
    add("--backends", nargs="+", choices=BACKENDS, default=list(BACKENDS))
    add("--systems", nargs="+", choices=MANAGERS, default=list(MANAGERS),
        help="the unmanaged run is also made if none is stored")
    add("--targets", nargs="+", type=float, default=[MAIN_TARGET, 0.01, 1], metavar="PERCENT",
        help="farmem's")
    add("--peer-targets", nargs="+", type=float, default=[MAIN_TARGET], metavar="PERCENT")
    add("--seconds", type=int, default=200, help="of each run")
    add("--survey-seconds", type=int, default=120, metavar="SECONDS")
    add("--retries", type=int, default=2, metavar="N",
        help=f"how often a peer whose pressure is clearly not farmem's is run again, with a goal "
        f"{GOAL_STEP} times as high or as low")
    add("--set", nargs="+", type=change, default=[], metavar="KEY=VALUE",
        help="change the peers' settings")
    add("--reuse", action="store_true", help="make only the runs that are not stored")
    add("--store", type=Path, default=BUILD / "bench/pressure", metavar="DIRECTORY",
        help="of the runs; the tables and plots show all that are there")
    add("--prepare", action="store_true", help="run nothing: make the loads' data")
    add("--report", action="store_true", help="run nothing: print the tables and verdicts")
    add("--plot", type=Path, metavar="DIRECTORY", help="run nothing: draw the plots there")
    options = parser.parse_args()
    if options.seconds < WINDOW_SECONDS or options.seconds % WINDOW_SECONDS:
        parser.error(f"a run takes a multiple of {WINDOW_SECONDS} seconds")
    if not all(0 < target < 100 for target in options.targets + options.peer_targets):
        parser.error("a target is above 0 and below 100")
    return options


def counters(cgroup: Cgroup) -> Figures:
    def stalled(resource: str) -> int:
        return int(cgroup.read(f"{resource}.pressure").split()[4].removeprefix("total="))

    return {"seconds": time.monotonic(), "memory_stall_us": stalled("memory"),
            "io_stall_us": stalled("io")}


def totals(cgroup: Cgroup) -> Figures:
    """Too dear for each sample."""
    stat, vmstat = cgroup.read_keys(), read_keys("/proc/vmstat")
    return {"cpu_us": cgroup.read_keys("cpu.stat")["usage_usec"],
            "major_faults": stat["pgmajfault"], "file_refaults": stat["workingset_refault_file"],
            "pages_in": vmstat["pswpin"], "pages_out": vmstat["pswpout"]}


def memory(cgroup: Cgroup, empty: int) -> Figures:
    words = cgroup.read("memory.stat").split()
    cache = int(words[words.index("file") + 1]) - int(words[words.index("shmem") + 1])
    return {"memory": ram.in_use(cgroup, quick=True) - empty + cache, "page_cache": cache,
            "cgroup": cgroup.read_int("memory.current")}


def watch(one: Run, manager: Manager, cgroup: Cgroup, empty: int, seconds: int) -> None:
    def since(now: Figures) -> Figures:
        return {key: now[key] - start[key] for key in now}

    start = totals(cgroup) | counters(cgroup)
    one.samples.append(dict.fromkeys(start, 0.0) | memory(cgroup, empty))
    with manager.manage(cgroup, one.goal):
        for due in range(SAMPLE_SECONDS, seconds + 1, SAMPLE_SECONDS):
            time.sleep(max(0, start["seconds"] + due - time.monotonic()))
            one.samples.append(since(counters(cgroup)) | memory(cgroup, empty)
                               | manager.claims(cgroup))
        last = one.samples[-1]
        last |= since(totals(cgroup))
        if isinstance(manager, Farmem):
            last |= {"pages_in": last["read_pages"], "pages_out": last["written_pages"]}


def make(one: Run, disk: Path, options: argparse.Namespace) -> None:
    manager = MANAGERS[one.system](disk if one.backend == "disk" else None, dict(options.set))
    one.settings = manager.settings
    seconds = options.survey_seconds if one.system == SURVEY else options.seconds
    SOCKET.unlink(missing_ok=True)
    empty = ram.settled(quick=True)
    with manager.provide(), Cgroup() as cgroup, LOADS[one.load].serve(cgroup, seconds) as finish:
        if one.system == SURVEY and isinstance(manager, Farmem):
            one.estimates = manager.survey(cgroup, seconds)
        else:
            watch(one, manager, cgroup, empty, seconds)
        one.latency = finish()
    one.store(options.store)
    print(f"{one.name:40}" + (f"{one.samples[-1]['memory'] / MIB:6.1f} MiB at the end, pressure "
                              f"{one.percent():.3f}%" if one.samples else ""), file=sys.stderr)


def peer_runs(load: str, peer: str, backend: str, target: float,
              options: argparse.Namespace) -> Iterator[Run]:
    if not options.reuse:
        for stale in options.store.glob(f"{load}_{backend}_{peer}_{target:g}_*.json"):
            stale.unlink()
    goal = target
    for _ in range(options.retries + 1):
        yield Run(load, peer, backend, target, goal)
        case = pressure.runs.find_case(pressure.runs.read_all(options.store), load, backend, target)
        if not case or not (case.falls_short(peer) or case.overshoots(peer)):
            break
        goal = float(f"{goal * GOAL_STEP if case.falls_short(peer) else goal / GOAL_STEP:.3g}")


def wanted_runs(load: str, options: argparse.Namespace) -> Iterator[Run]:
    """Each is to be made before the next is asked for."""
    plain = Run(load, UNMANAGED)
    if UNMANAGED in options.systems or not (options.store / f"{plain.name}.json").exists():
        yield plain
    for backend in options.backends:
        if "farmem" in options.systems:
            yield from (Run(load, "farmem", backend, target, target) for target in options.targets)
        if SURVEY in options.systems:
            yield Run(load, SURVEY, backend)
        for peer in (peer for peer in PEERS if peer in options.systems):
            for target in options.peer_targets:
                yield from peer_runs(load, peer, backend, target, options)


@contextlib.contextmanager
def out_of_reach() -> Iterator[None]:
    """DAMON_RECLAIM takes any cgroup's pages, and must not slow the clients."""
    home = CGROUP_ROOT / Path("/proc/self/cgroup").read_text("ascii").strip().removeprefix("0::/")
    with Cgroup(memory_swap_max=0) as tools:
        tools.write("cgroup.procs", os.getpid())
        try:
            yield
        finally:
            write(home / "cgroup.procs", os.getpid())


def run_all(options: argparse.Namespace) -> None:
    run("modprobe", "-a", f"crypto-{ALGORITHM}", "ext4")
    with contextlib.ExitStack() as stack:
        stack.enter_context(out_of_reach())
        if {"farmem", SURVEY} & set(options.systems):
            ram.rehearse([])
        stack.enter_context(setting("/sys/module/zswap/parameters/enabled", "N"))
        # Where a mapping falls decides whether it gets huge pages, and so how large a service is.
        stack.enter_context(setting("/proc/sys/kernel/randomize_va_space", 0))
        disk = stack.enter_context(slow_disk("backend", SWAP_BYTES))
        for name in options.loads:
            load = LOADS[name]
            with load.provide(), ram.pinned([*load.shared_files(), *with_libraries(OOMD)]):
                for one in wanted_runs(name, options):
                    if not (options.reuse and (options.store / f"{one.name}.json").exists()):
                        make(one, disk, options)


def show(options: argparse.Namespace) -> None:
    cases = pressure.runs.cases(pressure.runs.read_all(options.store))
    if options.report:
        pressure.tables.print_all(cases)
    for backend in BACKENDS if options.plot else ():
        if drawn := [case for case in cases
                     if (case.backend, case.target) == (backend, options.peer_targets[0])]:
            plots.draw_pressure(drawn, options.plot / f"pressure-{backend}.svg")


def main() -> None:
    options = parse_arguments()
    if options.prepare:
        for name in options.loads:
            LOADS[name].prepare()
    elif options.report or options.plot:
        show(options)
    else:
        run_all(options)


if __name__ == "__main__":
    main()
