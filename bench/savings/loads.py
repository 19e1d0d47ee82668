# SPDX-License-Identifier: GPL-2.0
"""The services whose memory is to be saved. Each answers "pass" and "mixed"."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import savings.data
from harness import BUILD, MIB, Cgroup, run
from loads import Service, Work, cache_program, converse
from ram import base_pages_only

DIRECTORY = BUILD / "savings"
REQUESTS_PER_MIB = 200
ALL_KEYS_PER_MIB = 2048  # more than any file holds


@dataclass(frozen=True)
class Redis(Service):
    """With JSON for values, or with noise."""

    compressible: bool = True

    @property
    def values(self) -> Path:
        return DIRECTORY / f"{'json' if self.compressible else 'noise'}-{self.size // MIB}.values"

    def prepare(self) -> None:
        made = self.values.stat().st_mtime if self.values.exists() else 0
        if made < Path(savings.data.__file__).stat().st_mtime:
            # Redis adds the rest, mostly by rounding sizes up.
            savings.data.make(self.values, int(self.size * (0.82 if self.compressible else 0.95)),
                              self.compressible)

    def cache(self) -> list[Path]:
        for program in ("redis-server", "bench-kv"):
            cache_program(program)
        return [self.values]

    def client_arguments(self) -> list[object]:
        return [ALL_KEYS_PER_MIB * self.size // MIB, REQUESTS_PER_MIB * self.size // MIB, self.values]

    @contextlib.contextmanager
    def start(self, cgroup: Cgroup) -> Iterator[Work]:
        with contextlib.ExitStack() as stack:
            with base_pages_only():
                work = stack.enter_context(super().start(cgroup))
            yield work


@dataclass(frozen=True)
class Java:
    """Records are 60% of its size. The rest is the young generation and the JVM's own."""

    size: int
    compressible = True

    def command(self, records_mib: int) -> list[object]:
        # The heap is not touched in advance, as pages of zeros would be a saving for nothing.
        # C2 would still be compiling in the timed runs of an emulated guest.
        heap = max(32, 3 * records_mib)
        return ["java", "-XX:+UseG1GC", f"-Xms{heap}m", f"-Xmx{heap}m",
                f"-Xmn{max(4, records_mib // 4)}m", "-Xshare:auto", "-XX:TieredStopAtLevel=1",
                "-XX:-UsePerfData", "-cp", DIRECTORY, "Shop", records_mib,
                REQUESTS_PER_MIB * records_mib * 5 // 3]

    def prepare(self) -> None:
        """make compiles it."""

    def cache(self) -> list[Path]:
        """A short run reads the parts of the JVM's files that are needed."""
        run(*self.command(1), input="pass\nmixed\n", timeout=600)
        return []

    @contextlib.contextmanager
    def start(self, cgroup: Cgroup) -> Iterator[Work]:
        yield converse(cgroup.start(*self.command(self.size * 3 // 5 // MIB)))


Subject = Redis | Java


def subject(name: str, size: int) -> Subject:
    if name == "java":
        return Java(size)
    return Redis("Redis", size, passes=1, compressible=name == "redis")
