# SPDX-License-Identifier: GPL-2.0
"""What each program is given to do. It runs from start to end, and prints the same every time.

A job's files are cached outside its cgroup, so only the program's own memory can move.
"""

import contextlib
import random
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pressure.data
import savings.data
import savings.loads
from harness import BUILD, MIB, run
from pressure.data import ACCOUNTS, NOBODY, POSTGRESQL_BIN

DATA = BUILD / "programs"
SCRIPTS = Path(__file__).parent / "scripts"


class Job:
    title: str
    package: str
    size: int  # in the job's own unit
    files: Path  # the guest's copy of what make_files() made

    def make_files(self, _directory: Path) -> None:
        """On the host, where that is quick."""

    def command(self, size: int) -> list[object]:
        raise NotImplementedError

    def input(self, _size: int) -> str:
        return ""

    def result(self, output: bytes) -> bytes:
        """The part of its output that no timing changes."""
        return output

    def version(self) -> str:
        return run("dpkg-query", "-W", "-f", "${Version}", self.package).stdout

    def prepare(self) -> None:
        made, unfinished = DATA / self.package, DATA / f"{self.package}.part"
        if made.exists() and made.stat().st_mtime > Path(__file__).stat().st_mtime:
            return
        for stale in made, unfinished:
            shutil.rmtree(stale, ignore_errors=True)
        unfinished.mkdir(parents=True)
        self.make_files(unfinished)
        unfinished.rename(made)

    @contextlib.contextmanager
    def provide(self) -> Iterator[None]:
        """Lasts for all of its runs."""
        with tempfile.TemporaryDirectory(dir="/run") as name:
            self.files = Path(name)
            # A clock that counts instructions leaps ahead at each wait for the host's files.
            run("cp", "-a", f"{DATA / self.package}/.", self.files, timeout=86400)
            yield


class Sort(Job):
    title, package, size = "sort", "coreutils", 30  # MiB of text

    def make_files(self, directory: Path) -> None:
        draw = random.Random(1)
        with (directory / "text").open("w") as text:
            while text.tell() < self.size * MIB:
                text.writelines(" ".join(draw.choices(savings.data.WORDS, k=draw.randint(4, 20)))
                                + "\n" for _ in range(1000))

    def command(self, _size: int) -> list[object]:
        return ["env", "LC_ALL=C", "sort", "-S", "200M", self.files / "text"]


class SQLite(Job):
    title, package, size = "SQLite", "sqlite3", 100_000  # rows

    def command(self, _size: int) -> list[object]:
        return ["sqlite3", "-bail", ":memory:"]

    def input(self, size: int) -> str:
        prose = " ".join(savings.data.WORDS * 3).encode()
        return f"""
            pragma temp_store = memory;
            create table orders (id integer primary key, customer, cents, note);
            insert into orders select value, value * value % 1000003 % {size // 5},
                value * 7919 % 20000, substr(x'{prose.hex()}', 1 + value % 400, 200 + value % 401)
                from generate_series(1, {size});
            create index by_customer on orders (customer);
            select count(*), sum(cents), sum(unicode(note)) from generate_series(1, {size // 25})
                cross join orders on customer = value * 104729 % {size // 5};
            update orders set cents = cents + 1 where customer < {size // 100};
            select count(*), sum(cents), sum(substr(note, -1) = x'20') from orders;
        """


class RocksDB(Job):
    """Its memory is the block cache. db_bench looks for each key, but ignores the values."""

    title, package, size = "RocksDB", "rocksdb-tools", 40_000  # reads
    KEYS = 120_000

    def db_bench(self, directory: Path, *options: str) -> list[object]:
        return ["db_bench", f"--db={directory}", f"--num={self.KEYS}", "--value_size=400",
                "--seed=1", "--progress_reports=0", *options]

    def make_files(self, directory: Path) -> None:
        run(*self.db_bench(directory, "--benchmarks=fillseq,compact"))

    def command(self, size: int) -> list[object]:
        return self.db_bench(self.files, "--benchmarks=readtocache,readrandom", f"--reads={size}",
                             "--use_existing_db", "--readonly", f"--cache_size={128 * MIB}")

    def result(self, output: bytes) -> bytes:
        return b"".join(re.findall(rb"\((\d+) of \1 found\)", output))


class PostgreSQL(Job):
    """One backend in single-user mode. It only reads, so that each run finds the same database."""

    title, size = "PostgreSQL", 30_000  # lookups
    package = f"postgresql-{POSTGRESQL_BIN.parent.name}"

    def make_files(self, directory: Path) -> None:
        pressure.data.make_database(directory)

    def version(self) -> str:
        return run(pressure.data.POSTGRESQL / "postgres", "--version").stdout.split()[2]

    @contextlib.contextmanager
    def provide(self) -> Iterator[None]:
        """The cache may be in a home directory that the server's user cannot enter."""
        with super().provide():
            run("chown", "-R", NOBODY, self.files)
            (usr := self.files / "usr").mkdir()
            run("mount", "--bind", pressure.data.postgresql_usr(), usr)
            try:
                yield
            finally:
                run("umount", usr)

    def command(self, _size: int) -> list[object]:
        return ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups",
                self.files / POSTGRESQL_BIN / "postgres", "--single", "-F", "-D",
                self.files / "data", "--shared_buffers=80MB", "--jit=off", "--exit_on_error=on",
                "postgres"]

    def input(self, size: int) -> str:
        return "\n".join([
            "select pg_prewarm('pgbench_accounts'), pg_prewarm('pgbench_accounts_pkey')",
            f"select sum(abalance), sum(hashtext(filler)) from generate_series(1, {size}) n, "
            "lateral (select * from pgbench_accounts where "
            f"aid = 1 + abs(hashint4(n) % {ACCOUNTS}) limit 1) account",
            "select bid, count(*), sum(abalance) from pgbench_accounts group by 1 order by 1", ""])


class Java(Job):
    title, package, size = "Java with G1", "default-jdk-headless", 30  # MiB of records

    def version(self) -> str:
        return run("java", "--full-version").stdout.split()[-1]

    def command(self, size: int) -> list[object]:
        return savings.loads.Java(0).command(size)

    def input(self, _size: int) -> str:
        return "mixed\npass\nmixed\n"

    def result(self, output: bytes) -> bytes:
        return b" ".join(re.findall(rb'"bytes": (\d+)', output))


class Node(Job):
    title, package, size = "node", "nodejs", 50_000  # sessions

    def command(self, size: int) -> list[object]:
        return ["node", SCRIPTS / "sessions.js", size]


class NumPy(Job):
    title, package, size = "NumPy", "python3-numpy", 1500  # thousands of rows

    def command(self, size: int) -> list[object]:
        return [sys.executable, SCRIPTS / "arrays.py", 1000 * size]


JOBS: dict[str, Job] = {"sort": Sort(), "sqlite": SQLite(), "rocksdb": RocksDB(),
                        "postgresql": PostgreSQL(), "java": Java(), "node": Node(),
                        "numpy": NumPy()}
