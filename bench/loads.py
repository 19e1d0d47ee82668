# SPDX-License-Identifier: GPL-2.0
"""The workloads. Each is started once and then does a fixed piece of work for each request."""

import contextlib
import functools
import json
import subprocess
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from harness import MIB, PAGE, Cgroup, run, wait_for

SOCKET = Path("/run/farmem-bench.sock")
GRAPH = Path("/run/farmem-bench.graph")
VALUE_BYTES = 4000
GRAPH_BYTES_PER_VERTEX = 88

Figures = dict[str, float]
Work = Callable[[str], Figures]


class Died(Exception):
    """A workload was killed, or found wrong data."""


def converse(process: "subprocess.Popen[str]") -> Work:
    """Waits until one of the benchmark's programs is ready."""
    def answer() -> str:
        assert process.stdout
        line: str = process.stdout.readline()
        if not line:
            raise Died(f"{process.args!r} ended with status {process.wait()}")
        return line

    def work(variant: str) -> Figures:
        print(variant, file=process.stdin, flush=True)
        figures: Figures = json.loads(answer())
        return figures

    answer()
    return work


@functools.cache
def cache_program(name: str) -> None:
    """Whoever reads a file first is charged for it, and that should not be the workload."""
    run("sh", "-c", 'file=$(command -v "$0") && cat "$file" $(ldd "$file" | grep -o "/[^ ]*") '
        ">/dev/null", name)


@dataclass(frozen=True)
class Touch:
    order: str
    access: str
    size: int
    passes: float
    variants: tuple[str, ...] = ("1", "2", "4")  # threads
    unit = "touches"

    @property
    def name(self) -> str:
        return f"{self.order} {self.access}"

    @property
    def streams(self) -> bool:
        return self.order == "sequential"

    @contextlib.contextmanager
    def start(self, cgroup: Cgroup) -> Iterator[Work]:
        cache_program("bench-touch")
        yield converse(cgroup.start("bench-touch", self.size // MIB, max(map(int, self.variants)),
                                    int(self.passes * self.size / PAGE), self.order, self.access,
                                    "base"))


@functools.cache
def make_graph(scale: int) -> Path:
    run("bench-pagerank", "make", GRAPH, scale, timeout=3600)
    return GRAPH


@dataclass(frozen=True)
class PageRank:
    size: int  # at most
    variants: tuple[str, ...] = ("2",)  # threads
    name = "PageRank"
    unit = "edges"
    streams = True

    @contextlib.contextmanager
    def start(self, cgroup: Cgroup) -> Iterator[Work]:
        cache_program("bench-pagerank")
        graph = make_graph((self.size // GRAPH_BYTES_PER_VERTEX).bit_length() - 1)
        yield converse(cgroup.start("bench-pagerank", "run", graph))


@dataclass(frozen=True)
class Service:
    """The server is in the cgroup, and its client is outside."""

    name: str
    size: int
    passes: float
    variants: tuple[str, ...] = ("uniform", "zipf")
    unit = "GETs"
    streams = False

    def command(self) -> list[object]:
        if self.name == "Redis":
            return ["redis-server", "--port", 0, "--unixsocket", SOCKET, "--save", "",
                    "--dir", "/run", "--loglevel", "warning"]
        return ["memcached", "-u", "root", "-s", SOCKET, "-t", 1, "-m", 2 * self.size // MIB]

    def client_arguments(self) -> list[object]:
        keys = self.size // VALUE_BYTES
        return [keys, int(self.passes * keys)]

    @contextlib.contextmanager
    def start(self, cgroup: Cgroup) -> Iterator[Work]:
        cache_program(str(self.command()[0]))
        SOCKET.unlink(missing_ok=True)
        cgroup.start(*self.command())
        wait_for(SOCKET.exists, f"{self.name} to listen")
        with subprocess.Popen(["bench-kv", self.name.lower(), SOCKET,
                               *map(str, self.client_arguments())], text=True,
                              stdin=subprocess.PIPE, stdout=subprocess.PIPE) as client:
            yield converse(client)


Load = Touch | PageRank | Service


def case_name(load: Load, variant: str) -> str:
    if not variant.isdigit():
        return f"{load.name}, {variant}"
    return f"{load.name}, {variant} thread{'s' * (variant != '1')}"
