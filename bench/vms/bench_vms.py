# SPDX-License-Identifier: GPL-2.0
"""What farmem does for virtual machines and huge pages. Runs in a guest: `make bench-vms`."""

import argparse
import contextlib
import json
import statistics
import time
from collections.abc import Callable, Iterator

from harness import BUILD, MIB, Cgroup, open_backend, run
from systems import Farmem, Linux
from tables import Verdict, print_table, print_verdicts
from workloads import CheckMem
from workloads.kvm import InnerMem, inner_guest
from workloads.offload import evict_all, filled, grown, proc_bytes

REGION = 64 * MIB
HOT = 8 * MIB
STREAM = 16 * MIB
IDLE_SECONDS = 40

Figures = dict[str, float]
Rows = dict[str, Figures]


def medians(rounds: list[Rows]) -> Rows:
    return {name: {key: statistics.median(rows[name][key] for rows in rounds) for key in figures}
            for name, figures in rounds[0].items()}


def timed(work: Callable[[], None]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start


@contextlib.contextmanager
def machine(backend: str, regions: tuple[int, int]) -> Iterator[tuple[Cgroup, InnerMem, InnerMem]]:
    """Both processes have their pages scattered over the same huge pages of the host."""
    with Cgroup() as cgroup, inner_guest(cgroup, regions, 256 * MIB, backend) as (first, second):
        for process in (first, second):
            process.send("touch", write=1, stride=0, rounds=4)
        for process in (first, second):
            process.receive()
            process.fill("random")
        yield cgroup, first, second


def far_share(cgroup: Cgroup, process: InnerMem) -> float:
    """Without prefetch, a far page is a fault, unless it comes back inside a huge one."""
    before = cgroup.status()
    process.touch()
    return min(grown(cgroup, before)["read_pages"] / process.pages, 1)


def idle_machine(backend: str) -> Figures:
    with open_backend("brd") as device, machine(backend, (REGION, HOT)) as (cgroup, idle, hot):
        keys = cgroup.read_keys()
        cgroup.attach("cold", "--backend", device, "--set", "prefetch=none")
        end = time.monotonic() + IDLE_SECONDS
        while time.monotonic() < end:
            hot.touch()
            time.sleep(0.2)
        left = cgroup.read_keys()
        hot_far = far_share(cgroup, hot)
        cgroup.attach("builtin", "--set", "granularity=4K")
        before, after = (figures["anon"] + figures["shmem"] for figures in (keys, left))
        return {"before_mib": before / MIB, "after_mib": after / MIB,
                "reclaimed": (before - after) / (before - HOT),
                "hot_far": hot_far, "idle_far": far_share(cgroup, idle)}


def idle_machines(_rounds: int) -> Rows:
    return {"private": idle_machine("ram"), "memfd": idle_machine("memfd")}


def restore(cgroup: Cgroup, memory: CheckMem) -> Figures:
    evict_all(cgroup, memory)
    before = cgroup.read_keys()["pgmajfault"]
    seconds = timed(memory.touch)
    figures = {"seconds": seconds, "faults": cgroup.read_keys()["pgmajfault"] - before,
               "huge": proc_bytes(f"/proc/{memory.pid}/smaps_rollup", "AnonHugePages") / REGION}
    memory.verify()
    return figures


def restore_under(system: Linux | Farmem) -> Figures:
    with system.provide("brd", 4 * REGION), Cgroup() as cgroup, \
            filled(cgroup, REGION, page_size="huge") as memory:
        memory.lock_program()
        if isinstance(system, Farmem):
            cgroup.attach("--backend", system.backend, *system.attach_arguments)
        return restore(cgroup, memory)


def huge_pages(rounds: int) -> Rows:
    no_prefetch = ["--set", "prefetch=none"]
    systems: dict[str, Linux | Farmem] = {
        "Linux": Linux(), "Linux, read-ahead 32": Linux(read_ahead=32),
        "4K": Farmem(["--set", "granularity=4K", *no_prefetch]),
        "4K, with prefetch": Farmem(["--set", "granularity=4K"]),
        "2M": Farmem(["--set", "granularity=2M", *no_prefetch])}
    run("rmmod", "farmem", check=False)
    return medians([{name: restore_under(system) for name, system in systems.items()}
                    for _ in range(rounds)])


def stream(cgroup: Cgroup, process: InnerMem, prefetcher: str) -> Figures:
    cgroup.attach("lru", "--set", f"prefetch={prefetcher}")
    cgroup.reclaim()
    # The guest's kernel and the program's own code come back outside the timed run.
    process.touch(pages=0)
    before = cgroup.status()
    seconds = timed(process.touch)
    figures = grown(cgroup, before)
    process.verify()
    return {"seconds": seconds, "faults": figures["faults"], "read": figures["read_pages"]}


def prefetchers(rounds: int) -> Rows:
    rows: Rows = {}
    with open_backend("brd") as disk, open_backend("rdma") as server, \
            machine("ram", (STREAM, MIB)) as (cgroup, process, _):
        for backend in (disk, server):
            cgroup.attach("--backend", backend, "--set", "granularity=4K")
            rows |= medians([{f"{backend.kind}, {name}": stream(cgroup, process, name)
                              for name in ("none", "stride", "guest")} for _ in range(rounds)])
    return rows


def judge(part: str, rows: Rows) -> Iterator[Verdict]:
    if part == "idle":
        for name, row in rows.items():
            yield min(row["reclaimed"], row["idle_far"]) >= 0.9 and row["hot_far"] <= 0.01, (
                f"cold takes 90% of what is idle and leaves the hot set, {name}: "
                f"{row['reclaimed']:.1%} and {row['hot_far']:.1%} are far")
    if part == "huge":
        ratio = rows["4K"]["faults"] / rows["2M"]["faults"]
        yield ratio >= 100, f"2M takes 100 times fewer faults than 4K: {ratio:.0f} times"
        yield rows["2M"]["huge"] >= 0.9, f"and keeps 90% huge: {rows['2M']['huge']:.0%}"
    for kind in ("brd", "rdma") if part == "prefetch" else ():
        ours, plain = rows[f"{kind}, guest"], rows[f"{kind}, stride"]
        yield all(ours[key] < plain[key] for key in ("faults", "seconds")), (
            f"guest beats stride on {kind}: {plain['faults'] / ours['faults']:.0f} times fewer "
            f"faults, {plain['seconds'] / ours['seconds']:.1f} times as fast")


SECONDS, FAULTS = ("seconds", "seconds", ".2f"), ("faults", "faults", ",.0f")
PARTS = {
    "idle": (idle_machines, "A mostly idle guest under cold",
             [("MiB before", "before_mib", ".0f"), ("MiB after", "after_mib", ".0f"),
              ("of all but the hot region", "reclaimed", ".1%"),
              ("idle region far", "idle_far", ".1%"), ("hot region far", "hot_far", ".1%")]),
    "huge": (huge_pages, "Reading a far region of huge pages in order",
             [FAULTS, ("huge afterwards", "huge", ".0%"), SECONDS]),
    "prefetch": (prefetchers, "A guest reads far, scattered pages in order",
                 [FAULTS, ("pages read", "read", ",.0f"), SECONDS]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()

    results = {}
    for part in options.only:
        measure, title, columns = PARTS[part]
        results[part] = measure(options.rounds)
        print_table(title, ["", *(heading for heading, _, _ in columns)],
                    ([name, *(format(row[key], form) for _, key, form in columns)]
                     for name, row in results[part].items()))
        print_verdicts(judge(part, results[part]))
    (BUILD / "bench/vms.json").write_text(json.dumps(results, indent=1) + "\n")
    print("\nThe CPUs are emulated: the counts carry over to hardware, the times do not.")


if __name__ == "__main__":
    main()
