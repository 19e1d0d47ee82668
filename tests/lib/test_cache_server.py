# SPDX-License-Identifier: GPL-2.0
"""The cache server among the examples, against packaged clients and memcached itself."""

import contextlib
import random
import re
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import BUILD, MIB, TOP, run, wait_for
from lib.parts import FARMEMD, PROGRAMS, Server
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheServerError
from release.builds import OLD

EXAMPLE = BUILD / "examples/cache_server"


@contextlib.contextmanager
def cache(environment=None, size="2M", threads=1, sanitizer="asan"):
    """Gives its port. It must then end cleanly, with a client still connected."""
    with subprocess.Popen([PROGRAMS / f"cache_server-{sanitizer}", "0", size, str(threads)],
                          stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            port = int(process.stdout.readline().rpartition(":")[2])
            with socket.create_connection(("127.0.0.1", port)):
                yield port
                process.terminate()
                assert process.wait(120) == 0
        finally:
            process.kill()


def connect(port):
    return contextlib.closing(Client(("127.0.0.1", port), default_noreply=False, timeout=120,
                                     no_delay=True))


def converse(address, script, piece=1 << 30):
    """Sends all of it without waiting for any reply, and returns the replies."""
    with socket.socket(socket.AF_UNIX if isinstance(address, str) else socket.AF_INET) as client, \
            ThreadPoolExecutor(1) as pool:
        client.settimeout(120)
        client.connect(address if isinstance(address, str) else ("127.0.0.1", address))
        replies = pool.submit(lambda: b"".join(iter(lambda: client.recv(MIB), b"")))
        for at in range(0, len(script), piece):
            client.sendall(script[at:at + piece])
        client.shutdown(socket.SHUT_WR)
        return replies.result()


def value_of(number, size):
    return random.Random(number).randbytes(size)


def fill(port, numbers, size):
    return converse(port, b"".join(b"set k%d 0 0 %d\r\n%s\r\n" % (n, size, value_of(n, size))
                                   for n in numbers)).splitlines()


def survivors(port, numbers, size):
    with connect(port) as client:
        found = client.get_many([f"k{n}" for n in numbers])
    assert all(value == value_of(int(key[1:]), size) for key, value in found.items())
    return len(found)


def test_libmemcached_finds_it_capable():
    with cache() as port:
        done = run("memccapable", "-h", "127.0.0.1", "-p", port, "-a", "-t", 120)
    assert "All tests passed" in done.stdout


def test_a_stock_client_gets_cas_expiry_flushes_and_stats():
    with cache() as port, connect(port) as client:
        assert client.set("a", "1") and client.set("brief", "x", expire=1)
        assert client.set("touched", "x", expire=3600) and client.touch("touched", 1)
        assert client.set("dated", "x", expire=int(time.time()) + 3600)
        _, unique = client.gets("a")
        assert client.incr("a", 41) == 42 and client.cas("a", "3", unique) is False
        assert client.cas("a", "3", client.gets("a")[1]) and client.cas("b", "3", unique) is None
        wait_for(lambda: client.stats()[b"curr_items"] == 2, "the expired to be reclaimed")
        assert client.get_many(["a", "brief", "touched", "dated"]) == {"a": b"3", "dated": b"x"}
        stats = client.stats()
        assert (stats[b"get_misses"], stats[b"cas_badval"], stats[b"reclaimed"]) == (2, 1, 2)
        assert client.flush_all(delay=3600) and client.get("a")
        assert client.flush_all(delay=1)
        wait_for(lambda: not client.get("a"), "the flush")
        assert client.set("a", bytes(MIB)) and client.get("a") == bytes(MIB)


def random_command(dice):
    key = dice.choice([b"a", b"b", b"noreply", b"\xc3\xa9", b"k" * 250, b"n%d" % dice.randrange(50)])
    noreply = dice.choice([b"", b"", b" noreply"])
    exptime = dice.choice([0, 0, 0, 3600, -1, 2592000, 2592001])
    data = dice.choice([b"", b"x\r\nEND\r\n", b"x" + dice.randbytes(dice.randrange(400)),
                        b"x" * dice.randrange(20000)])
    storage = b"%s %d %d %d" % (key, dice.choice([0, 7, 2**32 - 1]), exptime, len(data))
    verb = dice.choice([b"set", b"set", b"add", b"replace", b"append", b"prepend"])
    return dice.choice([
        *[b"%s %s%s\r\n%s" % (verb, storage, noreply, data)] * 4,
        b"cas %s 99999999%s\r\n%s" % (storage, noreply, data),
        b"get " + key, b"get  a b %s a " % key, b"gets " + key, b"gat %d b %s" % (exptime, key),
        b"touch %s %d%s" % (key, exptime, noreply), b"delete " + key + noreply,
        b"set count 0 0 20\r\n18446744073709551000", b"incr count %d" % dice.randrange(999),
        b"decr count %d" % dice.randrange(999), b"incr %s 1%s" % (key, noreply),
        dice.choice([
            b"", b"bogus", b"get", b"GET a", b"set a", b"set a x 0 1", b"set a 0 0 -1", b"incr a -1",
            b"incr a 18446744073709551616", b"touch a x", b"gat x a", b"delete a 1", b"delete a 0",
            b"delete", b"delete " + b"k" * 251, b"set %s 0 0 1" % (b"k" * 251), b"flush_all",
            b"flush_all x", b"flush_all noreply", b"flush_all 0", b"verbosity 0", b"stats bogus",
            b"verbosity 0 noreply", b"set a 0 0 1\r\nxyz", b"cas a 0 0 1",
            b"set a 0 0 1100000\r\n" + bytes(1100000)]),
    ]) + b"\r\n"


@pytest.mark.parametrize("seed, piece", [(1, 1 << 30), (2, 97)])
def test_it_answers_a_pipeline_as_memcached_does(tmp_path, seed, piece):
    dice, path = random.Random(seed), str(tmp_path / "memcached")
    script = b"".join(random_command(dice) for _ in range(1500))

    def comparable(replies):
        return re.sub(rb"(VALUE \S+ \d+ \d+) \d+", rb"\1 unique", replies).split(b"\r\n")

    with subprocess.Popen(["memcached", "-s", path, "-t", "1", "-u", "root"]) as memcached:
        try:
            wait_for(lambda: not socket.socket(socket.AF_UNIX).connect_ex(path), "memcached")
            expected = comparable(converse(path, script))
        finally:
            memcached.kill()
    with cache() as port:
        assert comparable(converse(port, script, piece)) == expected


def test_endless_lines_and_quit_end_only_their_connections():
    with cache() as port:
        assert converse(port, b"x" * 2049) == b"CLIENT_ERROR line too long\r\n"
        assert converse(port, b"get a " + b"k" * 251 + b"\n").startswith(b"CLIENT_ERROR")
        assert converse(port, b"set a 0 0 5\r\nab") == b""
        assert converse(port, b"get a\nquit\nversion\n") == b"END\r\n"


@pytest.mark.parametrize("farmemd", [FARMEMD, OLD.farmemd], ids=["new", "released"])
def test_items_go_far_and_requests_share_round_trips(farmemd):
    with Server("tcp", program=farmemd) as server, cache(server.environment()) as port, \
            connect(port) as client:
        assert set(fill(port, range(6000), 1000)) == {b"STORED"}
        before = client.stats()
        assert survivors(port, range(6000), 1000) == 6000
        after = client.stats()
    assert after[b"far_fetches"] == 6000 and after[b"local_bytes"] <= 2 * MIB
    assert after[b"far_round_trips"] - before[b"far_round_trips"] < 6000 / 4


def test_clients_of_several_threads_lose_no_update():
    with cache(size="8M", threads=3, sanitizer="tsan") as port, connect(port) as client, \
            ThreadPoolExecutor(6) as pool:
        assert client.set("count", "0") and client.set("log", "")
        script = b"incr count 1 noreply\r\nappend log 0 0 1 noreply\r\nx\r\nget count log\r\n" * 100
        list(pool.map(converse, [port] * 6, [script] * 6))
        assert client.get_many(["count", "log"]) == {"count": b"600", "log": b"x" * 600}


@pytest.mark.parametrize("size, count", [(20, 16000), (4000, 2500)], ids=["slots", "apart"])
def test_a_full_store_evicts(size, count):
    with Server("tcp", 4 * MIB) as server, cache(server.environment()) as port, \
            connect(port) as client:
        assert set(fill(port, range(count), size)) == {b"STORED"}
        stats = client.stats()
        assert stats[b"curr_items"] == count - stats[b"evictions"] > count / 10
        assert survivors(port, range(count), size) == stats[b"curr_items"] < count * 0.6
        assert survivors(port, range(count - 100, count), size) > 90


def test_damaged_or_lost_items_are_errors():
    with Server("tcp", 20 * MIB) as server, cache(server.environment()) as port:
        assert set(fill(port, range(100), 5000)) == {b"STORED"}
        server.corrupt()
        for harm, words in ((lambda: None, "damaged"), (server.kill, "lost")):
            harm()
            with pytest.raises(MemcacheServerError, match=words):
                survivors(port, range(100), 5000)


@pytest.mark.parametrize("arguments, complaint", [
    ([], "usage"), (["x", "2M"], "PORT"), (["65536", "2M"], "PORT"), (["0", "1M"], "from 2M"),
    (["0", "64X"], "LOCAL_SIZE"), (["0", "-4M"], "LOCAL_SIZE"), (["0", "2M", "0"], "THREADS"),
    (["0", "2MiB", "9"], "no room")])
def test_bad_arguments_are_refused(arguments, complaint):
    done = run(EXAMPLE, *arguments, check=False)
    assert done.returncode in (1, 2) and complaint in done.stderr


def test_a_seeded_round_of_fuzzing(tmp_path):
    done = run(BUILD / "fuzz/cache", "-seed=1", "-runs=1000", tmp_path,
               TOP / "tests/lib/cache_seeds", cwd=tmp_path, timeout=600)
    assert "Done 1000 runs" in done.stderr
