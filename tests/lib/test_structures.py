# SPDX-License-Identifier: GPL-2.0
"""Structures and scans, where that takes a server, a full store or an old release."""

import struct
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import BUILD, MIB, run, wait_for
from lib.parts import PLUGINS, Server, client
from lib.peer import (ABSENT, CALL, CLEAR, CONSTRUCT, DESTROY, DONE, EXTEND, FULL, INVALID, MAP,
                      NOT_OWNED, OPERATE, OVER_LIMIT, SCAN, TOO_COSTLY, UNKNOWN, WRITE, Peer, op)
from pool.wire import CHUNK
from release.builds import OLD

EXAMPLES = BUILD / "examples"
ADD, ORDERED = b"add".ljust(32, b"\0"), b"farmem.map".ljust(32, b"\0")
PUSH, NTH, CENSUS, _, _, LOOP = range(6)


def word(number):
    return struct.pack("<Q", number)


def chain(code, number=0):
    return op(OPERATE, 0, 8, word(number), variant=code)


@pytest.fixture
def server():
    with Server("tcp", 16 * MIB, "--quota", "8M", "--plugins", PLUGINS) as running:
        yield running


def test_the_map_speaks_the_protocol_of_the_manual(server):
    def put(key, value):
        return op(OPERATE, 0, 1, struct.pack("<HH", len(key), len(value)) + key + value, variant=1)

    def between(low, high, limit, flags):
        head = struct.pack("<4H", len(low), len(high), limit, flags)
        return op(OPERATE, 0, 99, head + low + high, variant=3)

    with Peer(server) as peer:
        assert peer.log_in()(op(MAP), op(CONSTRUCT, 0, 256, ORDERED)) == [DONE, b"\0\0"]
        assert peer(put(b"b", b"1"), put(b"a", b"2"), put(b"b", b"33"), put(b"b", bytes(300)),
                    op(OPERATE, 0, 9, b"b"), op(OPERATE, 0, 3, b"b"), op(OPERATE, 0, 9, b"c")) == \
            [b"\0", b"\0", b"\1", FULL, b"\2\00033", b"\2\0", ABSENT]
        assert peer(op(EXTEND, 256, 512), put(b"c", bytes(300)), between(b"", b"c", 9, 3),
                    between(b"a", b"", 1, 0), between(b"", b"", 1, 4),
                    op(OPERATE, 0, 0, b"c", variant=2), op(DESTROY), op(DESTROY),
                    put(b"", b"")) == \
            [DONE, b"\0", b"\0\1\0\2\0b33\1\0\1\0a2", b"\1\1\0\1\0a2", INVALID, DONE, DONE,
             NOT_OWNED, NOT_OWNED]


def test_a_client_reaches_only_its_own_memory_and_structures(server):
    def scan(address, width=8, count=1, reserved=0):
        column = struct.pack("<QII", address, width, reserved)
        return op(SCAN, 0, count, ADD + column + word(1), 8, 1)

    with Peer(server) as owner, Peer(server) as other:
        assert owner.log_in()(op(MAP, CHUNK), op(CONSTRUCT, CHUNK, 64, ADD), chain(PUSH, 7)) == \
            [DONE, b"\0\0", DONE]
        assert other.log_in()(op(MAP), chain(NTH), op(DESTROY), op(CONSTRUCT, CHUNK, 64, ADD),
                              scan(CHUNK), scan(CHUNK - 8, count=2)) == [DONE] + [NOT_OWNED] * 5
        # It points its own chain at where the owner's number is.
        assert other(op(CONSTRUCT, 0, 64, ADD), op(EXTEND, CHUNK - 8, 64), chain(PUSH, 1),
                     op(WRITE, 8, payload=word(CHUNK + 8)), chain(NTH, 1), scan(16)) == \
            [b"\0\0", NOT_OWNED, DONE, DONE, NOT_OWNED, word(1)]
        assert other(scan(4), scan(0, 0), scan(0, count=MIB), scan(0, reserved=1)) == \
            [INVALID, INVALID, INVALID, UNKNOWN]
        assert owner(chain(NTH)) == [word(7)]


def test_a_batch_has_a_limit_on_structures_that_spares_its_other_work(server):
    with Peer(server) as peer:
        peer.log_in()(op(MAP), op(CONSTRUCT, 0, 4096, ADD), chain(PUSH, 1))
        assert peer(*[chain(LOOP)] * 20, chain(PUSH, 2), *[op(CLEAR, MIB, MIB)] * 16) == \
            [OVER_LIMIT] * 4 + [TOO_COSTLY] * 17 + [DONE] * 16
        assert peer(chain(NTH)) == [word(1)]


def test_structures_are_limited_in_number_and_end_with_their_session(server):
    with Peer(server) as watcher:
        watcher.log_in()(op(MAP), op(CONSTRUCT, 0, 64, ADD))
        with Peer(server) as peer:
            peer.log_in()(op(MAP))
            for _ in range(64):
                peer(*[op(CONSTRUCT, 0, 64, ADD)] * 64)
            assert peer(op(CONSTRUCT, 0, 64, ADD)) == [OVER_LIMIT]
            assert watcher(chain(CENSUS)) == [word(4097)]
        wait_for(lambda: watcher(chain(CENSUS)) == [word(1)] and server.used() == CHUNK,
                 "the structures and their memory to go")


UNGUARDED = """
#include <libfarmem/plugin.h>
#include <unistd.h>
static volatile int inside;
static int run(const struct farmem_call *call)
{
    if (inside++)
        return -1;
    usleep(5000);
    return --inside;
}
const struct farmem_plugin farmem_plugin = { sizeof(farmem_plugin), "add", 0, run };
"""


def test_a_released_plug_in_still_runs_one_call_at_a_time(tmp_path):
    def call(_):
        with Peer(server) as peer:
            return peer.log_in()(op(MAP), *[op(CALL, 0, 1, ADD, 8)] * 20, op(CONSTRUCT, 0, 64, ADD))

    run("gcc", "-shared", "-fPIC", f"-I{OLD.top}/lib/include", "-o", tmp_path / "old.so", "-xc",
        "-", input=UNGUARDED)
    with Server("tcp", 12 * MIB, "--plugins", tmp_path) as server, ThreadPoolExecutor(3) as pool:
        assert list(pool.map(call, range(3))) == [[DONE] * 21 + [ABSENT]] * 3


def check_full_map(ask):
    """The store has 8 MiB, and an entry takes about 16,050 bytes of that."""
    outcomes = ask("insert 600")
    stored = outcomes["OK"]
    assert outcomes == {"OK": stored, "ENOSPC": 600 - stored} and 480 < stored < 523
    assert "the store is full" in ask.error
    assert ask("lookup 600") == {"OK": stored, "ENOENT": 600 - stored}
    assert ask("delete 100") == ask("insert 100") == {"OK": 100}


def test_a_map_counts_against_the_quota(server):
    with client(server.environment()) as ask:
        check_full_map(ask)
        wait_for(lambda: server.used() == 8 * MIB, "the status")
    wait_for(lambda: not server.used(), "the memory to come back")


def test_a_map_fills_a_file(tmp_path):
    with client({"FARMEM_STORE": f"file:{tmp_path}"}, "prlimit", f"--fsize={8 * MIB}") as ask:
        check_full_map(ask)


def test_a_changed_value_is_never_handed_out():
    with Server("tcp", 20 * MIB) as server, client(server.environment()) as ask:
        assert ask("insert 20") == {"OK": 20}
        server.corrupt()
        outcomes = ask("lookup 20")
        assert outcomes["EBADMSG"] and not outcomes["OK"]


def test_the_example_and_what_an_old_server_makes_of_it():
    expected = "Nepal: Kathmandu\nNorway: Oslo\n8 squares end in 001\n"
    assert run(EXAMPLES / "structures", EXAMPLES / "plugins").stdout == expected
    with Server("tcp", 8 * MIB, "--plugins", EXAMPLES / "plugins") as server:
        assert run(EXAMPLES / "structures", env=server.environment()).stdout == expected
    with Server("tcp", 8 * MIB, program=OLD.farmemd) as server:
        done = run(EXAMPLES / "structures", env=server.environment(), check=False)
        assert done.returncode and "too old for structures; upgrade farmemd" in done.stderr
