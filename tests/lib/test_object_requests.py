# SPDX-License-Identifier: GPL-2.0
"""farmemd's side of the object protocol, through a client written from docs/protocol.md."""

import contextlib
import shutil
import struct

import pytest
from harness import BUILD, MIB, make_key, run, wait_for
from lib.parts import FARMEMD, PLUGINS, Server, client
from lib.peer import (ABSENT, AGGREGATE, BATCH, CALL, CLEAR, COPY, DELETE, DONE, FULL, GATHER, GET,
                      INVALID, MAP, NOT_OWNED, NOTHING, PUT, READ, REHASH, RESULTS, TOO_COSTLY,
                      UNKNOWN, UNMAP, WRITE, Peer, op)
from pool import wire
from pool.wire import CHUNK, Closed, Refused, message

SECRET = b"secret!!" * 8


@pytest.fixture
def server():
    with Server("tcp", 12 * MIB, "--quota", "8M", "--plugins", PLUGINS) as running:
        yield running


@pytest.fixture
def connect(server):
    with contextlib.ExitStack() as stack:
        yield lambda: stack.enter_context(Peer(server))


def test_every_operation_is_checked_against_the_clients_own_regions(connect):
    owner, other = connect().log_in(), connect().log_in(features=2**64 - 3)
    assert owner(op(MAP, CHUNK), op(WRITE, CHUNK, payload=SECRET)) == [DONE, DONE]
    assert other(op(MAP, 0)) == [DONE]
    head = b"hashk"
    for address in (CHUNK, CHUNK - 2, 1 << 42, 2**64 - 2):
        far = struct.pack("<Q", address)
        ops = [op(READ, address, 8), op(WRITE, address, payload=bytes(8)), op(CLEAR, address, 8),
               op(COPY, address, 8, bytes(8)), op(COPY, 0, 8, far), op(GATHER, 0, 0, far, 8),
               op(AGGREGATE, address, 1, bytes(4), 8),
               op(CALL, address, 1, b"add".ljust(32, b"\0") + SECRET[:8], 8, 1),
               op(GET, address, 1, head, 2, 1), op(PUT, address, 1, head + b"v", 2, 1),
               op(DELETE, address, 1, head, 2, 1),
               op(REHASH, 0, 9, far + struct.pack("<II", 1, 0), 2, 1)]
        assert other(*ops) == [NOT_OWNED] * len(ops)
    assert other(op(UNMAP, CHUNK), op(MAP, CHUNK), op(READ, CHUNK, 64)) == \
        [NOT_OWNED, DONE, bytes(64)]
    assert owner(op(READ, CHUNK, 64)) == [SECRET]


def test_quota_and_pool_hold_and_memory_is_scrubbed(connect):
    first, second = connect().log_in(), connect().log_in()
    assert first(op(MAP, 0, 3)) == [FULL]
    assert first(op(MAP, 0, 2), op(MAP, 0), op(MAP, 1), op(MAP, CHUNK), op(MAP, 2 * CHUNK)) == \
        [DONE, INVALID, INVALID, DONE, FULL]
    assert first(op(WRITE, CHUNK - 32, payload=SECRET), op(READ, CHUNK - 32, 64)) == [DONE, SECRET]
    assert second(op(MAP, 0), op(MAP, CHUNK)) == [DONE, FULL]
    assert first(op(UNMAP, CHUNK), op(READ, CHUNK, 1)) == [DONE, NOT_OWNED]
    assert second(op(MAP, CHUNK), op(READ, CHUNK, 32)) == [DONE, bytes(32)]
    first.close()
    assert second(op(UNMAP, 0)) == [DONE]
    wait_for(lambda: second.server.used() == CHUNK, "the memory to come back")


def test_a_table_probes_past_deleted_slots(connect):
    peer = connect().log_in()

    def table(code, payload):
        return op(code, 64, 2, b"hash" + payload, 2, 1)

    assert peer(op(MAP), table(PUT, b"a1"), table(PUT, b"b2"), table(PUT, b"c3"),
                table(DELETE, b"a"), table(GET, b"a"), table(PUT, b"b4"), table(PUT, b"c5"),
                table(GET, b"b"), table(GET, b"c")) == \
        [DONE, b"\0", b"\0", FULL, DONE, ABSENT, b"\2", b"\1", b"4", b"5"]


def test_a_batch_has_a_limit_on_its_work(connect):
    peer = connect().log_in()
    assert peer(op(MAP), *[op(CLEAR, 0, MIB)] * 100) == [DONE] * 17 + [TOO_COSTLY] * 84
    assert peer(op(CLEAR, 0, MIB + 1), op(200, payload=b"later"), op(NOTHING)) == \
        [INVALID, UNKNOWN, DONE]
    with pytest.raises(Refused, match=str(wire.UNSUPPORTED)):
        wire.body_of(peer.exchange(message(99, b"from a later version")), RESULTS)


def test_unknown_variants_and_reserved_bits_are_refused(connect):
    peer = connect().log_in()
    assert peer(op(MAP), op(WRITE, payload=SECRET)) == [DONE, DONE]
    ops = [*(op(code, count=8, reserved=1 << 31) for code in range(REHASH + 1)),
           *(op(code, count=8, variant=1) for code in range(AGGREGATE)),
           op(AGGREGATE, 0, 1, bytes(4), 8, 6),
           op(CALL, 0, 1, b"add".ljust(32, b"\0") + SECRET[:8], 8, 3),
           op(REHASH, 0, 9, struct.pack("<QII", 4096, 1, 1), 2, 1)]
    assert peer(*ops, op(READ, 0, 64)) == [UNKNOWN] * len(ops) + [SECRET]


def test_bad_peers_are_dropped_and_cost_the_others_nothing(server, connect):
    silent, deaf = connect(), connect().log_in()
    assert deaf(op(MAP)) == [DONE]
    deaf.socket.sendall(message(BATCH, op(READ, 0, 65536)) * 400)
    for request in (b"GET / HTTP/1.0\r\n\r\n", message(BATCH, op(MAP)), message(wire.PING),
                    message(wire.HELLO, bytes(32), version=0)):
        with pytest.raises(Closed):
            connect().exchange(request)
    for request in (message(BATCH, op(MAP)[:-1]), message(BATCH, op(WRITE, payload=b"xx")[:-1]),
                    message(BATCH, op(READ, 0, 1 << 17)), message(RESULTS),
                    wire.HEADER.pack(wire.MAGIC, 1, BATCH, 1 << 20, 0)):
        with pytest.raises(Closed):
            connect().log_in().exchange(request)
    with pytest.raises(Refused, match=str(wire.UNSUPPORTED)):
        connect().log_in(features=0)

    with client(server.environment()) as ask:
        assert ask("write 1000") == ask("check") == {"OK": 1000}
    assert {len(deaf.receive()) for _ in range(400)} == {16 + 8 + 65536}
    with pytest.raises(Closed):
        silent.receive()


def test_it_says_why_it_cannot_start(server, tmp_path):
    def fails(*options):
        done = run(FARMEMD, "--size", "4M", "--key", make_key(tmp_path / "key"), *options,
                   check=False)
        assert done.returncode and "listening on" not in done.stderr
        return done.stderr

    assert "--listen ADDRESS[:PORT] is missing" in fails()
    assert "bad --tcp" in fails("--tcp", "127.0.0.1:x")
    assert "a port that is free" in fails("--tcp", server.tcp)
    plugins = ("--tcp", server.tcp, "--plugins", tmp_path)
    for name in ("a.so", "b.so"):
        shutil.copy(PLUGINS / "add.so", tmp_path / name)
    assert "has the same name" in fails(*plugins)
    shutil.copy(BUILD / "lib/libfarmem.so", tmp_path / "b.so")
    assert "does not define 'farmem_plugin'" in fails(*plugins)
    (tmp_path / "b.so").chmod(0o666)
    assert "b.so: anyone may change it" in fails(*plugins)


def test_a_seeded_round_of_fuzzing(tmp_path):
    done = run(BUILD / "fuzz/objects", "-seed=1", "-runs=5000", "-max_len=256", "-len_control=0",
               cwd=tmp_path, timeout=600)
    assert "Done 5000 runs" in done.stderr
