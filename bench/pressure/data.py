# SPDX-License-Identifier: GPL-2.0
"""The file systems of the services that have files. They are made on the host, which is quick."""

import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from harness import BUILD, MIB, run

DIRECTORY = BUILD / "pressure"
POSTGRESQL = BUILD / "tests/postgresql"
POSTGRESQL_BIN = Path(*POSTGRESQL.resolve().parts[-5:])  # usr/lib/postgresql/VERSION/bin
NOBODY = 65534
ACCOUNTS = 400_000

# pgbench's own table. Its loader needs a running server, and its filler is blank.
TABLES = f"""
create extension pg_prewarm
create table pgbench_accounts (aid int not null, bid int, abalance int, filler char(84))
insert into pgbench_accounts select n, n / 100000 + 1, hashint4(n) % 10000, \
    'Account ' || md5(n::text) from generate_series(1, {ACCOUNTS}) n
alter table pgbench_accounts add primary key (aid)
vacuum freeze analyze
"""


def postgresql_usr() -> Path:
    return POSTGRESQL.resolve().parents[3]


def make_database(root: Path) -> None:
    """PostgreSQL refuses root, and nobody else may be able to enter the cache."""
    user = None if os.getuid() else NOBODY
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        shutil.copytree(postgresql_usr(), scratch / "usr", symlinks=True)
        if user:
            shutil.chown(scratch, user)
        run(scratch / POSTGRESQL_BIN / "initdb", "--no-sync", "--data-checksums", "--locale=C",
            "--username=nobody", "--wal-segsize=1", "data", cwd=scratch, user=user)
        run(scratch / POSTGRESQL_BIN / "postgres", "--single", "-F", "-D", "data",
            "--exit_on_error=on", "--min_wal_size=2MB", "--max_wal_size=4MB", "postgres",
            input=TABLES, cwd=scratch, user=user)
        shutil.move(scratch / "data", root)


def make_image(image: Path, fill: Callable[[Path], object]) -> None:
    if image.exists() and image.stat().st_mtime > Path(__file__).stat().st_mtime:
        return
    unfinished = image.with_suffix(".part")
    image.parent.mkdir(parents=True, exist_ok=True)
    unfinished.unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as root:
        fill(Path(root))
        size = sum(file.stat().st_size for file in Path(root).rglob("*")) // MIB + 12
        run("/sbin/mkfs.ext4", "-b", 4096, "-m", 0, "-N", 2048, "-O", "^has_journal", "-d", root,
            unfinished, f"{size}M")
    unfinished.rename(image)
