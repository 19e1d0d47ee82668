# SPDX-License-Identifier: GPL-2.0
"""An unmodified PostgreSQL runs pgbench with half of its memory far."""

import shutil
import tempfile
from pathlib import Path

import pytest

from harness import BUILD, run, wait_for
from workloads.offload import grown, settle

pytestmark = pytest.mark.slow

NOBODY = 65534
AS_NOBODY = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
SETTINGS = ["shared_buffers=48MB", "listen_addresses=", "fsync=off", "jit=off", "autovacuum=off",
            "full_page_writes=off", "wal_level=minimal", "max_wal_senders=0"]
CLIENTS, TRANSACTIONS = 4, 150
BOOKS = """select (select sum(abalance) from pgbench_accounts),
    (select sum(tbalance) from pgbench_tellers), (select sum(bbalance) from pgbench_branches),
    (select sum(delta) from pgbench_history), (select count(*) from pgbench_history)"""
DIGEST = "select count(*), sum(hashtext(aid || filler)::bigint) from pgbench_accounts"
PROGRAMS = (BUILD / "tests/postgresql").resolve()


class Server:
    def __init__(self, directory):
        self.data = directory / "data"
        self.bin = directory / PROGRAMS.relative_to(PROGRAMS.parents[4])
        self.connection = ["-h", directory, "-U", "nobody"]

    def client(self, program, *arguments, **options):
        return run(self.bin / program, *self.connection, *arguments, "postgres", timeout=300,
                   **options)

    def query(self, sql):
        return self.client("psql", "-XAt", "-c", sql).stdout.strip().split("|")


@pytest.fixture
def server(cgroup):
    """The cache may be in a home directory that the server's user cannot enter."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as name:
        directory, server = Path(name), Server(Path(name))
        shutil.chown(directory, NOBODY)
        (directory / "usr").mkdir()
        run("mount", "--bind", PROGRAMS.parents[3], directory / "usr")
        try:
            run(*AS_NOBODY, server.bin / "initdb", "--no-sync", "--data-checksums", "--locale=C",
                server.data, cwd=directory, timeout=300)
            cgroup.start(*AS_NOBODY, server.bin / "postgres", "-D", server.data, "-k", directory,
                         *(f"--{setting}" for setting in SETTINGS), cwd=directory)
            wait_for(lambda: not server.client("psql", "-c", "", check=False).returncode,
                     "the server to start", interval=1)
            yield server
        finally:
            cgroup.kill()
            run("umount", "--lazy", directory / "usr")


def test_pgbench_at_half_local_keeps_the_books(cgroup, make_backend, server):
    server.client("pgbench", "--initialize", "--init-steps=dtGp", "--scale=1")
    digest = server.query(DIGEST)
    # Its files are in memory too, and are Linux's to evict. Sent ahead, they cannot be the half.
    cgroup.attach("--backend", make_backend("zram"))
    server.query("checkpoint")
    cgroup.write("memory.reclaim", sum(file.stat().st_size for file in
                                       (server.data / "pg_wal").glob("0*")) // 2)
    server.query(DIGEST)
    cgroup.attach("--local", f"{cgroup.read_int('memory.current') // 2048}K")
    before = cgroup.status()
    settle(cgroup, before["budget_bytes"])

    server.client("pgbench", "--no-vacuum", f"--client={CLIENTS}", f"--transactions={TRANSACTIONS}")
    *sums, count = server.query(BOOKS)
    assert len(set(sums)) == 1 and int(count) == CLIENTS * TRANSACTIONS
    assert server.query(DIGEST) == digest
    server.client("pg_amcheck", "--install-missing", "--heapallindexed", "--table=pgbench_*")
    figures = grown(cgroup, before)
    print(figures)
    assert figures["faults"] > TRANSACTIONS and figures["evicted_pages"] > figures["faults"]
