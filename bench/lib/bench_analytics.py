# SPDX-License-Identifier: GPL-2.0
"""The analytics example with a fifth of its table local, against itself in plain memory."""

import contextlib
import math
import os
import random
import subprocess
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from harness import BUILD, MIB
from lib.parts import Server

ROWS = 4_000_000
ROUNDS = 15
TRIPS = BUILD / "bench/trips.csv"
# What the paper's workload asks of New York's taxi trips.
QUERIES = [
    "select vendor, count(*) group by vendor",
    "select passengers, count(*), avg(seconds) group by passengers",
    "select hour, avg(miles), avg(seconds) where seconds > 60 and seconds < 7200 group by hour",
    "select count(*), sum(fare), max(tip) where payment = 'card' and miles > 5",
    "select pickup, count(*), avg(fare) where passengers >= 1 group by pickup",
    "select min(latitude), max(latitude), avg(longitude) where day >= '2016-01-15'",
    "select payment, vendor, sum(fare), sum(tip) where latitude > 40.75 group by payment, vendor",
    # These have too many groups for the store. It filters the first, and the second is fetched.
    "select pickup, dropoff, avg(seconds) where fare > 60 and passengers = 6 "
    "group by pickup, dropoff",
    "select pickup, hour, count(*), avg(seconds) group by pickup, hour",
]


def trips(dice: random.Random) -> Iterator[str]:
    yield "day,hour,vendor,passengers,pickup,dropoff,latitude,longitude,miles,seconds,"
    yield "payment,fare,tip\n"
    for row in range(ROWS):
        miles, card = dice.lognormvariate(0.7, 0.9), dice.random() < 0.65
        fare = 2.5 + 3 * miles
        yield (f"2016-01-{1 + row * 31 // ROWS:02},{row * 31 * 24 // ROWS % 24},"
               f"{dice.choice(('CMT', 'VTS'))},{dice.choice((1, 1, 1, 1, 1, 2, 2, 3, 4, 5, 6))},"
               f"{dice.randint(1, 265)},{dice.randint(1, 265)},{dice.gauss(40.75, 0.03):.6f},"
               f"{dice.gauss(-73.97, 0.04):.6f},{miles:.2f},{miles * dice.uniform(120, 500):.0f},"
               f"{'card' if card else 'cash'},{fare:.2f},{f'{fare * 0.2:.2f}' if card else ''}\n")


def write_trips() -> None:
    TRIPS.parent.mkdir(exist_ok=True)
    with TRIPS.with_suffix(".part").open("w") as file:
        file.writelines(trips(random.Random(1)))
    TRIPS.with_suffix(".part").rename(TRIPS)


class Analyst:
    """The program, once it has loaded the table."""

    def __init__(self, stack: contextlib.ExitStack, local: str, server: Server | None) -> None:
        self.process = stack.enter_context(subprocess.Popen(
            [BUILD / "examples/analytics", TRIPS, local], stdin=subprocess.PIPE,
            stdout=subprocess.PIPE, env=server.environment() if server else None))
        self.pids = [self.process.pid, *([server.process.pid] if server else [])]
        self.loading = self.ask("count(*)")[0]
        self.loaded = self.cpu()
        self.seconds: list[list[float]] = []

    def ask(self, query: str) -> tuple[float, bytes]:
        assert self.process.stdin and self.process.stdout
        start, answer = time.perf_counter(), b""
        os.write(self.process.stdin.fileno(), query.encode() + b"\n")
        while not answer.endswith(b"\n\n"):
            more = os.read(self.process.stdout.fileno(), MIB)
            assert more, "the program ended"
            answer += more
        return time.perf_counter() - start, answer

    def cpu(self) -> Counter[str]:
        """Nanoseconds, by the name of the thread."""
        times: Counter[str] = Counter()
        for task in (task for pid in self.pids for task in Path(f"/proc/{pid}/task").iterdir()):
            times[(task / "comm").read_text().strip()] += \
                int((task / "schedstat").read_text().split()[0])
        return times

    def report(self) -> str:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        threads = self.cpu() - self.loaded
        return (f"{int(status.split('VmHWM:')[1].split()[0]) // 1024} MiB resident, loaded in "
                f"{self.loading:.1f} s with {self.loaded.total() / 1e9:.1f} s of CPU; a round takes "
                f"{median(map(math.fsum, self.seconds)) * 1e3:.0f} ms, and of CPU " +
                ", ".join(f"{name} {ns / ROUNDS / 1e6:.1f}" for name, ns in threads.items()))

    def speed(self, baseline: "Analyst", queries: slice = slice(None)) -> float:
        return median(sum(theirs[queries]) / sum(ours[queries])
                      for ours, theirs in zip(self.seconds, baseline.seconds))


def analytics() -> Iterator[tuple[bool, str]]:
    if not TRIPS.exists():
        write_trips()
    with contextlib.ExitStack() as stack:
        def server(*options: object) -> Server:
            return stack.enter_context(Server("tcp", 256 * MIB, *options,
                                              program=BUILD / "bin/farmemd"))

        local = Analyst(stack, "all", None)
        scanning = Analyst(stack, "20%", server("--plugins", BUILD / "examples/plugins"))
        fetching = Analyst(stack, "20%", server())
        analysts = {"all local": local, "with the plug-in": scanning, "without it": fetching}
        for _ in range(ROUNDS):
            answers = set()
            for analyst in analysts.values():
                seconds, texts = zip(*map(analyst.ask, QUERIES))
                analyst.seconds.append(list(seconds))
                answers.add(texts)
            assert len(answers) == 1, "the answers differ"
        for name, analyst in analysts.items():
            print(f"       {name}: {analyst.report()}")

    for i, query in enumerate(QUERIES):
        print(f"       {median(times[i] for times in local.seconds) / ROWS * 1e9:4.1f} ns a row; "
              f"{scanning.speed(local, slice(i, i + 1)):4.0%} with, "
              f"{fetching.speed(local, slice(i, i + 1)):4.0%} without: {query}")
    yield scanning.speed(local) >= 0.8, (
        f"at 20% local, queries keep {scanning.speed(local):.0%} of their speed (at least 80%); "
        f"{fetching.speed(local):.0%} without the plug-in")
