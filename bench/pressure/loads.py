# SPDX-License-Identifier: GPL-2.0
"""Paced services, whose clients are outside the cgroup and check each reply.

The newest 60% of the data is asked for by Zipf's law, and the rest is idle. Each rate keeps its
service busy for about 1% of the time: PSI drops the stalls of any period, between two readings, in
which a cgroup was busy for less than a tick.
"""

import contextlib
import json
import re
import shutil
import signal
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import pressure.data
import savings.loads
from harness import MIB, Cgroup, run, wait_for
from loads import SOCKET, Died, Figures, converse
from pressure.data import ACCOUNTS, NOBODY, POSTGRESQL, POSTGRESQL_BIN
from ram import base_pages_only
from systems import slow_disk

WARM_UP_SECONDS = 10
# The client outlasts the last sample, since a service frees memory when its client leaves.
SPARE_SECONDS = 2
REDIS = savings.loads.Redis("Redis", 80 * MIB, passes=1)

# Waits for the client to end, and returns its latencies.
Finish = Callable[[], Figures]


def with_libraries(*programs: str | Path) -> list[Path]:
    files = [shutil.which(program) or str(program) for program in programs]
    return [*map(Path, {*files, *re.findall(r"(/\S+) \(0x", run("ldd", *files).stdout)})]


@contextlib.contextmanager
def kv_client(arguments: list[object], pace: str, seconds: int) -> Iterator[Finish]:
    def finish() -> Figures:
        answer, _ = client.communicate()
        if client.returncode:
            raise Died(f"{client.args!r} ended with status {client.returncode}")
        figures: Figures = json.loads(answer)
        return figures

    with subprocess.Popen(["bench-kv", *map(str, arguments)], text=True, stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as client:
        converse(client)(f"{pace} {WARM_UP_SECONDS}")
        print(pace, seconds + SPARE_SECONDS, file=client.stdin, flush=True)
        yield finish


def await_keys(server: "subprocess.Popen[str]") -> int:
    assert server.stdout
    if not (line := server.stdout.readline()):
        raise Died(f"{server.args!r} ended with status {server.wait()}")
    return int(line.split()[1])


class Load:
    def prepare(self) -> None:
        """On the host."""

    def shared_files(self) -> list[Path]:
        """Its programs and its client's data, which are no part of its memory."""
        raise NotImplementedError

    def provide(self) -> contextlib.AbstractContextManager[None]:
        """Lasts for all of its runs."""
        return contextlib.nullcontext()

    def serve(self, cgroup: Cgroup, seconds: int) -> contextlib.AbstractContextManager[Finish]:
        """Yields once it is warm, and stays under load for so many seconds more."""
        raise NotImplementedError


class Redis(Load):
    KEYS_PER_SECOND = 1600

    def prepare(self) -> None:
        REDIS.prepare()

    def shared_files(self) -> list[Path]:
        return [REDIS.values, *with_libraries("redis-server", "bench-kv")]

    @contextlib.contextmanager
    def serve(self, cgroup: Cgroup, seconds: int) -> Iterator[Finish]:
        # For the whole run: a Redis that finds huge pages off at its start never opts out of them.
        with base_pages_only():
            cgroup.start(*REDIS.command())
            wait_for(SOCKET.exists, "Redis to listen")
            with kv_client(["redis", SOCKET, REDIS.client_arguments()[0], self.KEYS_PER_SECOND,
                            REDIS.values], "moving", seconds) as finish:
                yield finish


class Java(Load):
    CUSTOMERS_PER_SECOND = 400
    RECORDS_MIB = 40

    def shared_files(self) -> list[Path]:
        java = Path(shutil.which("java") or "java").resolve()
        lib = java.parents[1] / "lib"
        return [lib / "modules", lib / "server/classes.jsa",
                *(lib / f"lib{name}.so" for name in ("java", "jimage", "jsvml", "net", "nio")),
                *with_libraries(java, lib / "server/libjvm.so", "bench-kv")]

    @contextlib.contextmanager
    def serve(self, cgroup: Cgroup, seconds: int) -> Iterator[Finish]:
        keys = await_keys(cgroup.start(*savings.loads.Java(0).command(self.RECORDS_MIB), SOCKET))
        with kv_client(["shop", SOCKET, keys, self.CUSTOMERS_PER_SECOND], "paced",
                       seconds) as finish:
            yield finish


class OnDisk(Load):
    """Its files are on a slow disk, whichever the backend."""

    image: Path
    device: Path

    @contextlib.contextmanager
    def provide(self) -> Iterator[None]:
        with slow_disk("files", self.image.stat().st_size, self.image) as self.device:
            with self.mounted() as root:
                run("chown", "-R", NOBODY, root)
            yield

    @contextlib.contextmanager
    def mounted(self, cgroup: Cgroup | None = None) -> Iterator[Path]:
        """Afresh for each run, so that the service is the first to read its files."""
        with tempfile.TemporaryDirectory(dir="/run") as root:
            run("mount", "-t", "ext4", "-o", "noatime", self.device, root)
            try:
                yield Path(root)
            finally:
                if cgroup:
                    cgroup.kill()
                run("umount", "--recursive", root)


class Files(OnDisk):
    OBJECTS_PER_SECOND = 800
    image = pressure.data.DIRECTORY / "files.ext4"

    def prepare(self) -> None:
        REDIS.prepare()
        pressure.data.make_image(self.image, lambda root: shutil.copy(REDIS.values, root / "pack"))

    def shared_files(self) -> list[Path]:
        return [REDIS.values, *with_libraries("bench-files", "bench-kv")]

    @contextlib.contextmanager
    def serve(self, cgroup: Cgroup, seconds: int) -> Iterator[Finish]:
        with self.mounted(cgroup) as root:
            keys = await_keys(cgroup.start("bench-files", SOCKET, root / "pack"))
            with kv_client(["files", SOCKET, keys, self.OBJECTS_PER_SECOND, REDIS.values], "paced",
                           seconds) as finish:
                yield finish


class PostgreSQL(OnDisk):
    """It only reads, so that each run finds the same database."""

    QUERIES_PER_SECOND = 25
    ROWS_PER_QUERY = 8
    ROWS_PER_GROUP = 20  # neighbours that are equally popular
    SETTINGS = ["shared_buffers=24MB", "listen_addresses=", "max_connections=10", "fsync=off",
                "jit=off", "plan_cache_mode=force_generic_plan", "log_min_messages=fatal"]
    WARM = "select pg_prewarm('pgbench_accounts', 'read'), pg_prewarm('pgbench_accounts_pkey')"
    image = pressure.data.DIRECTORY / "postgresql.ext4"

    def prepare(self) -> None:
        pressure.data.make_image(self.image, pressure.data.make_database)

    def shared_files(self) -> list[Path]:
        return with_libraries(POSTGRESQL / "postgres", POSTGRESQL / "pgbench")

    def script(self) -> str:
        groups = ACCOUNTS * 60 // 100 // self.ROWS_PER_GROUP
        rows = [f":row{number}" for number in range(self.ROWS_PER_QUERY)]
        return "\n".join([
            *(f"\\set {row[1:]} {ACCOUNTS} - random(0, {self.ROWS_PER_GROUP - 1}) - "
              f"{self.ROWS_PER_GROUP} * (random_zipfian(1, {groups}, 1.001) * 1000003 % {groups})"
              for row in rows),
            f"select sum(aid) as found, sum(abalance) from unnest(array[{', '.join(rows)}]::int[]) "
            "wanted, lateral (select * from pgbench_accounts where aid = wanted limit 1) a \\gset",
            f"\\if :found != {' + '.join(rows)}", "\\set wrong_data 1 / 0", "\\endif", ""])

    def start(self, cgroup: Cgroup, root: Path) -> "subprocess.Popen[str]":
        """The cache may be in a home directory that the server's user cannot enter."""
        (root / "usr").mkdir(exist_ok=True)
        run("mount", "--bind", pressure.data.postgresql_usr(), root / "usr")
        lock = root / "data/postmaster.pid"
        server = cgroup.start("setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups",
                              root / POSTGRESQL_BIN / "postgres", "-D", root / "data", "-k", root,
                              *(f"--{setting}" for setting in self.SETTINGS), cwd=root)
        wait_for(lambda: lock.exists() and "ready" in lock.read_text(), "PostgreSQL to listen")
        return server

    @contextlib.contextmanager
    def serve(self, cgroup: Cgroup, seconds: int) -> Iterator[Finish]:
        def pgbench(script: str, *options: str) -> list[str]:
            (scratch / "script").write_text(script)
            return [str(POSTGRESQL / "pgbench"), f"--host={root}", "--username=nobody",
                    "--no-vacuum", f"--file={scratch}/script", *options, "postgres"]

        def finish() -> Figures:
            if client.wait():
                raise Died(f"pgbench ended with status {client.returncode}")
            [log] = scratch.glob("pgbench_log.*")
            # Like bench-kv's, a latency leaves out the time by which a request was sent late.
            times = sorted(int(words[2]) - int(words[6])
                           for words in map(str.split, log.read_text().splitlines())
                           if float(f"{words[4]}.{words[5]:0>6}") >= warm)
            return {"mean_us": statistics.fmean(times), "p99_us": times[len(times) * 99 // 100]}

        with self.mounted(cgroup) as root, tempfile.TemporaryDirectory(dir="/run") as name:
            scratch = Path(name)
            server = self.start(cgroup, root)
            run(*pgbench(self.WARM, "--transactions=1"))
            with subprocess.Popen(
                    pgbench(self.script(), "--protocol=prepared", "--random-seed=1", "--log",
                            f"--rate={self.QUERIES_PER_SECOND}",
                            f"--time={WARM_UP_SECONDS + seconds + SPARE_SECONDS}"),
                    cwd=scratch, stdout=subprocess.DEVNULL) as client:
                time.sleep(WARM_UP_SECONDS)
                warm = time.time()
                yield finish
            # Killed, it would leave its shared memory behind.
            server.send_signal(signal.SIGINT)
            server.wait()


LOADS: dict[str, Load] = {"redis": Redis(), "java": Java(), "postgresql": PostgreSQL(),
                          "files": Files()}
