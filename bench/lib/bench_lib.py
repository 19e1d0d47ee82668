# SPDX-License-Identifier: GPL-2.0
"""Measures libfarmem, and checks what the manual claims for it: `make bench-lib`.

Rounds of the things compared are interleaved, and the figures are medians. The exit status is 1
if a claim does not hold.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

from bench_analytics import analytics
from bench_cache import compare
from harness import BUILD, MIB, PAGE, Cgroup, farmemctl, open_backend, run, wait_for
from lib.hinted import HOT, KEEP, SCANNED, STREAM, survivors
from lib.parts import IN_GUEST, PROGRAMS, Client, Server
from release.builds import NEW, OLD

BENCH = PROGRAMS / "lib-bench"
HASH_ROUNDS = 5
TLS_ROUNDS = 7
TLS_OBJECTS = 20000

Claims = Iterator[tuple[bool, str]]


def rounds(part: str, environment: dict[str, str] | None = None) -> list[Any]:
    output = run(BENCH, part, env=environment, timeout=600).stdout
    return [json.loads(line) for line in output.splitlines()]


def middle(rows: list[Any], key: str) -> float:
    return float(median(row[key] for row in rows))


def ratio(rows: list[Any], key: str) -> float:
    return float(median(row[key] / row["plain"] for row in rows))


def deref() -> Claims:
    rows = rounds("deref")
    for case in dict.fromkeys(row["case"] for row in rows):
        own = [row for row in rows if row["case"] == case]
        yield ratio(own, "far") <= 2, (
            f"{case}: a local dereference takes {middle(own, 'far'):.2f} ns to a plain one's "
            f"{middle(own, 'plain'):.2f}, {ratio(own, 'far'):.2f} times (at most 2); "
            f"{ratio(own, 'scoped'):.2f} times with a scope for each")


def scan() -> Claims:
    with Server("tcp", 272 * MIB, program=BUILD / "bin/farmemd") as server:
        for store, environment in ("a file", None), ("TCP", server.environment()):
            rows = rounds("scan", environment)
            yield ratio(rows, "far") <= 1.2, (
                f"a scan on {store}, 10% local, takes {middle(rows, 'far'):.2f} us a block to "
                f"{middle(rows, 'plain'):.2f} all local, {ratio(rows, 'far'):.2f} times (at most "
                f"1.2); {middle(rows, 'prefetches'):.0f} prefetches, "
                f"{middle(rows, 'fetches'):.0f} misses")


def threads() -> Claims:
    """By CPU time: with more threads than cores, the rate depends on what else the host runs."""
    with Server("tcp", 272 * MIB, program=BUILD / "bin/farmemd") as server:
        rows = rounds("threads", server.environment())
    costs = {}
    for count in dict.fromkeys(row["threads"] for row in rows):
        own = [row for row in rows if row["threads"] == count]
        costs[count] = middle(own, "cpu")
        print(f"       {count} threads: {costs[count] * 1e9:.0f} ns of CPU for each object written, "
              f"{middle(own, 'sleeps') * 1000:.0f} sleeps for 1,000, and "
              f"{middle(own, 'rate') / 1e6:.2f} million a second")
    growth = max(costs[8], costs[32]) / costs[2]
    yield growth <= 1.25, (f"with 8 or 32 threads, an object takes up to {growth:.2f} times the CPU "
                           "that it does with 2 (at most 1.25)")


def cpu_seconds(pid: int) -> float:
    return sum(int(path.read_text().split()[0])
               for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


def time_objects(program: Path) -> dict[str, float]:
    """Microseconds for each object of 4 KiB: written in batches, and fetched one at a time."""
    figures = {}
    with Server("tcp", 96 * MIB, program=program) as server, \
            subprocess.Popen([PROGRAMS / "lib-client"], stdin=subprocess.PIPE, text=True,
                             stdout=subprocess.PIPE, env=server.environment()) as process:
        ask, pids = Client(process), (process.pid, server.process.pid)
        for name, command in ("write", f"write {TLS_OBJECTS}"), ("fetch", "check"):
            start, cpu = time.monotonic(), sum(map(cpu_seconds, pids))
            assert ask(command) == {"OK": TLS_OBJECTS}
            figures[name] = (time.monotonic() - start) * 1e6 / TLS_OBJECTS
            figures[f"{name} CPU"] = (sum(map(cpu_seconds, pids)) - cpu) * 1e6 / TLS_OBJECTS
    return figures


def tls() -> Claims:
    """The last release's server speaks version 1, and so no TLS."""
    plain, secured = zip(*([time_objects(build.farmemd) for build in (OLD, NEW)]
                           for _ in range(TLS_ROUNDS)))
    for name in plain[0]:
        without, with_tls = middle(list(plain), name), middle(list(secured), name)
        yield with_tls <= 2 * without, (f"{name}: {with_tls:.1f} us for 4 KiB with TLS, and "
                                        f"{without:.1f} without (at most twice)")


class Table:
    """bench_hash.c, in a cgroup of its own."""

    def __init__(self, stack: contextlib.ExitStack, kind: str, server: Server) -> None:
        self.paged = kind == "paged"
        self.cgroup = stack.enter_context(Cgroup())
        self.process = subprocess.Popen([BENCH, kind, self.cgroup.path / "cgroup.procs"],
                                        stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True,
                                        env=server.environment())
        self.cgroup.processes.append(self.process)

    def answer(self) -> Any:
        assert self.process.stdout
        return json.loads(self.process.stdout.readline())

    def round(self, lookups: int, batch: int, tasks: int = 0) -> dict[str, float]:
        """Seconds, misses and bytes, for each lookup."""
        before = self.cgroup.status() if self.paged else {}
        print(lookups, batch, tasks, file=self.process.stdin, flush=True)
        totals = self.answer()
        if self.paged:
            after = self.cgroup.status()
            totals["misses"] = after["faults"] - before["faults"]
            totals["bytes"] = PAGE * sum(after[key] - before[key]
                                         for key in ("read_pages", "written_pages"))
        return {key: total / lookups for key, total in totals.items()}


def hash_table() -> Claims:
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(Server("rdma", 160 * MIB))
        farmemctl("backend", "add", "pool", server.store, "--key", server.key, "--size", "80M")
        stack.callback(farmemctl, "backend", "remove", "pool")
        paged, objects = Table(stack, "paged", server), Table(stack, "objects", server)
        budget = int(paged.answer())
        assert objects.answer() == budget
        paged.cgroup.attach("--backend", "pool", "--local", f"{budget}B")
        wait_for(lambda: paged.cgroup.read_int("memory.current") <= budget, "the table to go far")

        cases = {"paging": (paged, (3072, 1, 0)),
                 "objects, 256 keys a call": (objects, (65536, 256, 0)),
                 "objects, 16 keys a call": (objects, (8192, 16, 0)),
                 "objects, 1 key a call": (objects, (1024, 1, 0)),
                 "objects, 1 key a call in 64 tasks": (objects, (16384, 1, 64))}
        paged.round(8192, 1)
        objects.round(262144, 256)
        rows: dict[str, list[Any]] = {name: [] for name in cases}
        for _ in range(HASH_ROUNDS):
            for name, (table, shape) in cases.items():
                rows[name].append(table.round(*shape))
        for name, own in rows.items():
            print(f"       {name}: {middle(own, 'seconds') * 1e6:.1f} us (emulated), "
                  f"{middle(own, 'misses'):.2f} misses and {middle(own, 'bytes'):.0f} bytes a "
                  f"lookup, in {cases[name][0].cgroup.read_int('memory.current') / MIB:.1f} MiB")

    paging, batched = rows["paging"], rows["objects, 256 keys a call"]
    speed = middle(paging, "seconds") / middle(batched, "seconds")
    share = middle(batched, "bytes") / middle(paging, "bytes")
    yield speed >= 6, f"batched lookups are {speed:.1f} times as fast as paging (at least 6)"
    yield share <= 0.1, f"and move {share:.1%} of its bytes (at most 10%)"
    speed = middle(paging, "seconds") / middle(rows["objects, 1 key a call in 64 tasks"], "seconds")
    yield speed >= 5, f"single lookups in tasks are {speed:.1f} times as fast as paging (at least 5)"


def aggregate() -> Claims:
    with Server("rdma") as server:
        first, second = rounds("aggregate", server.environment())
    yield second["moved"] < second["input"] / 100, (
        f"an aggregate over {second['input'] // MIB} MiB moves {second['moved']} bytes, "
        f"{second['moved'] / second['input']:.4%} (under 1%); just after filling, it first writes "
        f"back {first['moved'] / first['input']:.0%}")


def hints() -> Claims:
    with open_backend("brd") as backend:
        unhinted = survivors(backend)
        for name, hint in ("the scan as streaming", (SCANNED, STREAM)), ("it as keep", (HOT, KEEP)):
            left = survivors(backend, hint)
            yield left >= 90, (f"{left}% of a hot set is local after a scan, hinting {name} "
                               f"(at least 90%); {unhinted}% without a hint")


NATIVE = {"deref": deref, "scan": scan, "threads": threads, "analytics": analytics, "tls": tls}
EMULATED = {"hash": hash_table, "cache": compare, "aggregate": aggregate, "hints": hints}
PARTS = [*NATIVE, *EMULATED]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; default all")
    parser.add_argument("--icount", action="store_true",
                        help="give the guest one CPU, and a clock that counts instructions")
    arguments = parser.parse_args()
    parts = arguments.parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no part '{unknown.pop()}'; choose from {', '.join(PARTS)}")
    os.environ.pop("FARMEM_STORE", None)

    missed = False
    for name, part in (EMULATED if IN_GUEST else NATIVE).items():
        for holds, text in part() if name in parts else ():
            print("met   " if holds else "MISSED", text, flush=True)
            missed |= not holds
    if not IN_GUEST and set(parts) & set(EMULATED):
        clock = ["--icount", "--cpus", "1"] * arguments.icount
        missed |= bool(subprocess.call(["tests/vm/run", *clock, "--timeout", "900", "--env",
                                        "PYTHONPATH=tests", "--", sys.executable, "-u",
                                        __file__, *parts]))
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
