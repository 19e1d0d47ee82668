# SPDX-License-Identifier: GPL-2.0
"""farmemd over TCP on loopback, under the sanitizers: paging, resuming, and clients at once."""

import contextlib
import os
import random
import re
import signal
import socket
import struct
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import BUILD, MIB, PAGE, run, wait_for
from lib.parts import PLUGINS, PROGRAMS, Server
from lib.peer import BATCH, CALL, DONE, MAP, RESULTS, UNMAP, Peer, op
from lib.peer import READ as READ_OP
from lib.peer import WRITE as WRITE_OP
from pool import wire
from pool.wire import (CHUNK, DATA, READ, WRITE, WRITTEN, Closed, Refused, TcpSession, message,
                       transfer)

SECRET = b"secret!!" * 512
RESUMABLE = 3


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture(params=["asan", "tsan"])
def serve(request, stack):
    def start(size, *options):
        server = stack.enter_context(Server("tcp", size, *options,
                                            program=PROGRAMS / f"farmemd-{request.param}"))
        # ThreadSanitizer reports a race, and carries on.
        stack.callback(lambda: "Sanitizer" not in server.log() or pytest.fail(server.log()))
        return server

    return start


@pytest.fixture
def connect(stack):
    return lambda server, **options: stack.enter_context(
        TcpSession(server.tcp, server.key.read_bytes(), **options))


def refusal(call, *arguments, **options):
    with pytest.raises(Refused) as caught:
        call(*arguments, **options)
    return caught.value.args[0]


def send_in_background(peer, data):
    def send():
        with contextlib.suppress(OSError):
            peer.socket.sendall(data)

    threading.Thread(target=send, daemon=True).start()


def churn(queue, chunks, start, span, seed, rounds):
    """Pipelines random requests on [start, start + span) of each chunk, and checks every reply."""
    dice, model = random.Random(seed), {chunk: bytearray(span) for chunk in chunks}
    requests, expected = [], []
    for sequence in range(rounds):
        count = dice.choice([1, 1, 1, 2, 7, 510, 511, 512])
        longest = min(span, 2 * MIB // count, dice.choice([1, 100, PAGE, 64 * PAGE]))
        runs = [(dice.choice(chunks), dice.randint(0, span - length), length)
                for length in (dice.randint(1, longest) for _ in range(count))]
        placed = [(chunk, start + at, length) for chunk, at, length in runs]
        if dice.random() < 0.6:
            requests.append(transfer(READ, placed, sequence=sequence))
            expected.append(message(DATA, b"".join(model[chunk][at:at + length]
                                                   for chunk, at, length in runs), sequence))
            continue
        data = [dice.randbytes(length) for _, _, length in runs]
        for (chunk, at, length), piece in zip(runs, data):
            model[chunk][at:at + length] = piece
        requests.append(transfer(WRITE, placed, b"".join(data), sequence))
        expected.append(message(WRITTEN, sequence=sequence))
    send_in_background(queue, b"".join(requests))
    for reply in expected:
        assert queue.receive() == reply


def test_many_clients_page_at_once_and_come_and_go(serve):
    server = serve(12 * CHUNK)
    key = server.key.read_bytes()

    def page(seed):
        for _ in range(2):
            with TcpSession(server.tcp, key).log_in() as session, ThreadPoolExecutor(3) as pool:
                chunks = [session.alloc(), session.alloc()]
                jobs = [pool.submit(churn, session.join(number), chunks, number * MIB, MIB // 8,
                                    seed + number, 25) for number in range(3)]
                session.free(session.alloc())
                for job in jobs:
                    job.result()
                for chunk in chunks:
                    session.free(chunk)

    def compute():
        for _ in range(10):
            with Peer(server) as heap:
                assert heap.log_in()(op(MAP), op(READ_OP, 0, 8), op(WRITE_OP, payload=SECRET),
                                     op(UNMAP)) == [DONE, bytes(8), DONE, DONE]
            server.process.send_signal(signal.SIGUSR1)

    with ThreadPoolExecutor(4) as pool:
        for job in [pool.submit(compute), *(pool.submit(page, seed) for seed in (10, 20, 30))]:
            job.result()
    wait_for(lambda: not server.status()["clients"] and not server.used(), "all to be forgotten")


def test_requests_may_arrive_in_any_pieces(serve, connect):
    session = connect(serve(CHUNK)).log_in()
    queue, chunk = session.join(), session.alloc()
    for byte in transfer(WRITE, [(chunk, 5, 3), (chunk, CHUNK - 2, 2)], b"abcde"):
        queue.socket.send(bytes([byte]))
    assert queue.receive() == message(WRITTEN)
    # More replies than go out together, and the last waits for no later request.
    queue.socket.sendall(transfer(READ, [(chunk, CHUNK - 2, 2), (chunk, 4, 3)]) * 200 + b"farm")
    assert {queue.receive() for _ in range(200)} == {message(DATA, b"de\0ab")}


def test_a_bad_request_runs_not_at_all_and_ends_only_its_link(serve, connect):
    server = serve(3 * CHUNK)
    other, first = connect(server).log_in(), connect(server).log_in()
    theirs, own, freed = other.alloc(), first.alloc(), first.alloc()
    first.free(freed)
    good = (own, 0, 1)
    whole = transfer(WRITE, [good], b"x")
    cases = [(wire.NO_CHUNK, transfer(WRITE, [good, run], bytes([1] * (1 + run[2])))) for run in (
        (theirs, 0, 8), (freed, 0, 8), (own, CHUNK - 4, 8), (own, CHUNK, 8), (own, 1 << 60, 8),
        (own._replace(rkey=0), 0, 8), (theirs._replace(rkey=own.rkey), 0, 8))]
    cases += [(wire.MALFORMED, request) for request in (
        transfer(READ, []), transfer(READ, [good] * 513), transfer(READ, [(own, 0, 0)]),
        transfer(READ, [(own, 0, 2 * MIB), good]), transfer(READ, [good], b"x"),
        transfer(WRITE, [good], b"xx"), transfer(wire.ALLOC, [good]), b"mraf" + whole[4:])]
    for code, request in cases:
        session = connect(server).log_in(token=first.token)
        assert refusal(wire.body_of, session.join().exchange(request), WRITTEN) == code
        with pytest.raises(Closed):
            session.receive()
    assert connect(server).log_in(token=first.token).join().read(own) == bytes(PAGE)
    assert other.join().read(theirs) == bytes(PAGE)


def test_a_queue_needs_the_key_and_a_free_number(serve, connect):
    server = serve(CHUNK)
    session = connect(server).log_in(queues=192)
    assert session.granted == 48
    queue = session.join(47)
    assert refusal(session.join, 47) == refusal(session.join, 0, bytes(32)) == wire.DENIED
    assert refusal(session.join, 48) == wire.BUSY
    assert queue.read(session.alloc()) == bytes(PAGE)
    assert refusal(connect(server, version=1).log_in) == wire.UNSUPPORTED
    assert connect(server, version=9).log_in().versions == (9, 2)


def test_a_stale_write_never_lands(serve, connect):
    server = serve(CHUNK)
    session = connect(server).log_in()
    chunk = session.alloc(7)
    stale, rest = (transfer(WRITE, [(chunk, at, MIB)], b"\xff" * MIB) for at in (0, MIB))
    for _ in range(5):
        # One queue stops halfway through a write, and one is kept full.
        halted, busy = session.join(0), session.join(1)
        halted.socket.sendall(stale[:PAGE])
        send_in_background(busy, rest * 64)
        busy.receive()
        session = connect(server).log_in(token=session.token)
        assert session.chunks() == [chunk]
        queue = session.join(2)
        queue.write(chunk, bytes(2 * MIB))
        with pytest.raises(Closed):
            halted.exchange(stale[PAGE:])
        assert queue.read(chunk, 0, 2 * MIB) == bytes(2 * MIB)
        # ThreadSanitizer notes that read after its reply has gone, which could be after the next
        # round's write. This one's reply shows that it has.
        queue.read(chunk, 3 * MIB, 8)


@pytest.mark.parametrize("serve", ["asan"], indirect=True)  # its two queues race on purpose
def test_a_chunk_is_not_lent_again_while_a_write_is_under_way(serve, connect):
    server = serve(CHUNK)
    first, second = connect(server).log_in(), connect(server).log_in()
    queue, watcher, chunk = first.join(0), first.join(1), first.alloc()
    request = transfer(WRITE, [(chunk, 0, PAGE)], SECRET)
    queue.socket.sendall(request[:-8])
    wait_for(lambda: watcher.read(chunk, 0, 8) == SECRET[:8], "the write to begin")
    first.free(chunk)
    assert first.chunks() == [] and refusal(second.alloc) == wire.NO_ROOM
    # A client cannot tell when the server is done with a request, so that must not change its room.
    assert (first.room(), second.room()) == (CHUNK, 0)
    assert queue.exchange(request[-8:]) == message(WRITTEN)
    assert second.join().read(second.alloc()) == bytes(PAGE)
    assert first.room() == 0


def test_no_client_holds_up_another(serve, connect, stack, tmp_path):
    server = serve(5 * CHUNK, "--plugins", BUILD / "tests/stall")
    deaf, flooder = connect(server).log_in(), connect(server).log_in()
    send_in_background(deaf.join(), transfer(READ, [(deaf.alloc(), 0, 2 * MIB)]) * 1000)
    send_in_background(deaf, message(wire.LIST, bytes(8)) * 100_000)
    flood = ["sh", "-c", f"while cat {tmp_path}/flood; do :; done & cat >/dev/null"]
    (tmp_path / "flood").write_bytes(transfer(WRITE, [(flooder.alloc(), 0, PAGE)], SECRET) * 500)
    (queue := flooder.join()).socket.setblocking(True)
    flooding = stack.enter_context(subprocess.Popen(flood, stdin=queue.socket, stdout=queue.socket,
                                                    stderr=subprocess.DEVNULL))
    stack.callback(queue.socket.shutdown, socket.SHUT_RDWR)

    os.mkfifo(fifo := tmp_path / "fifo")
    thinker = stack.enter_context(Peer(server)).log_in()
    thinker.socket.sendall(message(BATCH, op(MAP) + op(
        CALL, 0, 1, b"stall".ljust(32, b"\0") + bytes(fifo) + b"\0", 8)))
    with fifo.open("w"):
        session, heap = connect(server).log_in(), stack.enter_context(Peer(server)).log_in()
        churn(session.join(), [session.alloc()], 0, MIB // 8, 1, 20)
        assert heap(op(MAP), op(WRITE_OP, payload=SECRET), op(READ_OP, 0, PAGE))[2] == SECRET
        assert session.room() == 0 and flooding.poll() is None
    wire.body_of(thinker.receive(), RESULTS)


def test_each_batch_runs_once_across_links(serve, connect):
    server = serve(CHUNK, "--plugins", PLUGINS)
    add = op(CALL, 0, 1, b"add".ljust(32, b"\0") + struct.pack("<Q", 1), 8, 1) + op(READ_OP, 0, 8)

    def resume(token):
        return connect(server, version=1).log_in(token=token, features=RESUMABLE)

    def count(session, sequence):
        reply = session.exchange(message(BATCH, add, sequence))
        assert wire.HEADER.unpack_from(reply)[4] == sequence
        return int.from_bytes(reply[-8:], "little")

    first = resume(bytes(16))
    assert first.features == RESUMABLE
    first.exchange(message(BATCH, op(MAP)))
    assert [count(first, sequence) for sequence in range(1, 6)] == [1, 2, 3, 4, 5]
    assert connect(server).log_in(token=first.token).token != first.token
    for wrong in (1, 7):
        with pytest.raises(Closed):
            count(resume(first.token), wrong)
    last = resume(first.token)
    assert refusal(last.room) == wire.UNSUPPORTED
    assert [count(last, sequence) for sequence in range(2, 8)] == [2, 3, 4, 5, 6, 7]
    last.call(wire.LEAVE, wire.USAGE)
    last.close()
    wait_for(lambda: connect(server).log_in().room(), "the memory to come back")
    assert resume(first.token).token != first.token


def test_the_newest_of_many_logins_gets_the_session(serve, connect):
    server = serve(CHUNK)
    first = connect(server).log_in()
    chunk = first.alloc()
    rivals = [connect(server) for _ in range(12)]
    with server.stopped():
        for rival in rivals:
            rival.socket.sendall(rival.login_message(token=first.token))
    alive = 0
    for rival in rivals:
        with contextlib.suppress(Closed, Refused):
            wire.body_of(rival.receive(), wire.WELCOME)
    for rival in (first, *rivals):
        with contextlib.suppress(Closed):
            alive += rival.chunks() == [chunk]
    assert alive == 1


@pytest.mark.parametrize("host, options, expected", [
    ("127.0.0.1", (), 0x68), ("[::1]", (), 0x68), ("127.0.0.1", ("--tos", "32"), 32)])
def test_replies_take_the_clients_traffic_class(stack, host, options, expected):
    server = stack.enter_context(Server("tcp", CHUNK, *options))
    server.kill()
    server.command[server.command.index(server.tcp)] = f"[::]:{server.port}"
    server.start()
    session = stack.enter_context(TcpSession(f"{host}:{server.port}", server.key.read_bytes(),
                                             tos=0x68))
    assert session.log_in().join().read(session.alloc()) == bytes(PAGE)
    sockets = run("ss", "-Htn", "--tos", f"sport = :{server.port}").stdout
    field = "tclass" if ":" in host else "tos"
    assert re.findall(rf"{field}:(\w+)", sockets) == [hex(expected)] * 2
    wait_for(lambda: [(client["address"], client["transport"]) for client in
                      server.status()["clients"]] == [(host.strip("[]"), "tcp")], "the status")


def test_a_seeded_round_of_fuzzing_a_queue(tmp_path):
    done = run(BUILD / "fuzz/queue", "-seed=1", "-runs=500", "-max_len=512", "-len_control=0",
               cwd=tmp_path, timeout=600)
    assert "Done 500 runs" in done.stderr
