# SPDX-License-Identifier: GPL-2.0
"""The cache server on far objects, against the same program with a plain table that is paged."""

import contextlib
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from harness import BUILD, MIB, PAGE, Cgroup, farmemctl, run, wait_for
from lib.parts import PROGRAMS, Server

ON_OBJECTS = BUILD / "examples/cache_server"
PLAIN = PROGRAMS / "cache_server-plain"
OUTSIDE_HEAP = 7 * MIB // 2  # stacks, buffers and the kernel's memory, which must fit too
PAGING_THREADS = (1, 2, 8)
SHAPES = ((1, 64), (4, 16), (64, 1))  # connections, and the requests in progress on each
TARGET_SHAPE = (4, 16)
ROUNDS = 3


class Cache:
    """A cache server, in a cgroup of its own."""

    def __init__(self, stack: contextlib.ExitStack, name: str, environment: dict[str, str],
                 program: Path, size: int, threads: int) -> None:
        self.name, self.paged = name, False
        self.cgroup = stack.enter_context(Cgroup())
        # So that its code is cached at another's expense.
        run(program, "--help")
        process = subprocess.Popen(
            ["sh", "-c", 'echo 0 >"$0" && exec "$@"', self.cgroup.path / "cgroup.procs", program,
             "0", str(size), str(threads)], stdout=subprocess.PIPE, text=True, env=environment)
        self.cgroup.processes.append(process)
        assert process.stdout
        self.port = int(process.stdout.readline().rpartition(":")[2])

    def page(self, budget: int) -> None:
        self.paged = True
        self.cgroup.attach("--backend", "pool", "--local", f"{budget}B")
        wait_for(lambda: self.cgroup.read_int("memory.current") <= budget, "the table to go far")

    def counts(self) -> tuple[int, int]:
        """Misses and bytes moved, so far."""
        if self.paged:
            status = self.cgroup.status()
            return status["faults"], PAGE * (status["read_pages"] + status["written_pages"])
        with socket.create_connection(("127.0.0.1", self.port)) as client:
            client.sendall(b"stats\r\nquit\r\n")
            stats = dict(line.split()[1:] for line in client.makefile() if "STAT" in line)
        return int(stats["far_fetches"]), int(stats["far_traffic_bytes"])


class Clients:
    """bench_cache.c."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self.process = stack.enter_context(subprocess.Popen(
            [PROGRAMS / "lib-bench", "cache"], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
            text=True))
        self.plain_bytes = int(self.answer())

    def answer(self) -> float:
        assert self.process.stdout
        return float(self.process.stdout.readline())

    def send(self, cache: Cache, shape: tuple[int, int], requests: int) -> float:
        print(cache.port, *shape, requests, file=self.process.stdin, flush=True)
        return self.answer()

    def measure(self, cache: Cache, shape: tuple[int, int]) -> list[float]:
        """Microseconds, misses and bytes, for each request."""
        requests = 1024 if cache.paged else 2048 if shape[1] == 1 else 8192
        before = cache.counts()
        seconds = self.send(cache, shape, requests)
        return [seconds * 1e6 / requests, *((now - then) / (requests + shape[0])
                                            for now, then in zip(cache.counts(), before))]


def prepare(stack: contextlib.ExitStack, clients: Clients, budget: int) -> list[Cache]:
    """Filled, at their budgets and warm: on far objects, all local, and then paged."""
    server = stack.enter_context(Server("rdma", 640 * MIB))
    farmemctl("backend", "add", "pool", server.store, "--key", server.key, "--size", "200M")
    stack.callback(farmemctl, "backend", "remove", "pool")
    objects = Cache(stack, "far objects", server.environment(), ON_OBJECTS, budget - OUTSIDE_HEAP, 1)
    clients.send(objects, (1, 256), 0)
    clients.send(objects, TARGET_SHAPE, 65536)

    # A plain table leaves the heap untouched, so its size costs nothing.
    plain = server.environment(FARMEM_STORE=""), PLAIN, 16 * MIB
    caches = [objects, Cache(stack, "all local", *plain, 1)]
    for threads in PAGING_THREADS:
        caches.append(Cache(stack, f"paging, {threads} thread{'s' * (threads > 1)}", *plain, threads))
        caches[-1].page(budget)
        clients.send(caches[-1], TARGET_SHAPE, 4096)
    return caches


def compare() -> Iterator[tuple[bool, str]]:
    with contextlib.ExitStack() as stack:
        clients = Clients(stack)
        budget = clients.plain_bytes // 5
        caches = prepare(stack, clients, budget)
        gains, used = {}, 0
        for shape in SHAPES:
            rounds = [[clients.measure(cache, shape) for cache in caches] for _ in range(ROUNDS)]
            figures = [[median(column) for column in zip(*own)] for own in zip(*rounds)]
            gains[shape] = min(paged[0] for paged in figures[2:]) / figures[0][0]
            print(f"       {shape[0]} connections of {shape[1]} requests: {gains[shape]:.1f} times")
            for cache, (micros, misses, moved) in zip(caches, figures):
                print(f"         {cache.name}: {micros:.1f} us (emulated), {misses:.2f} misses and "
                      f"{moved:.0f} bytes a request, in "
                      f"{cache.cgroup.read_int('memory.current') / MIB:.1f} MiB")
            if shape == TARGET_SHAPE:
                used = caches[0].cgroup.read_int("memory.current")
    yield gains[TARGET_SHAPE] >= 5 and used <= budget, (
        f"the cache server serves {gains[TARGET_SHAPE]:.1f} times what it does under paging (at "
        f"least 5), in {used / MIB:.1f} MiB (at most {budget / MIB:.1f})")
