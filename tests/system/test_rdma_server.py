# SPDX-License-Identifier: GPL-2.0
# shares: servers
"""farmemd by itself: starting, stopping, and how it treats its peers."""

import contextlib
import os
import random
import re
import shutil
from pathlib import Path

import pytest
from harness import MIB, run, wait_for
from pool import wire
from pool.fixtures import make_server  # noqa: F401
from pool.parts import KEY, Device, Server, key_file
from pool.wire import CHUNK, Closed, Peer, Refused, Session, message

SECRET = b"secret!!" * 512
NOBODY = 65534


@pytest.fixture
def connect():
    with contextlib.ExitStack() as stack:
        yield lambda server, key=KEY: stack.enter_context(Session(server.endpoint(), key))


def refusal(call, *arguments, **options):
    with pytest.raises(Refused) as caught:
        call(*arguments, **options)
    return caught.value.args[0]


def farmemd(*prefix, listen="192.0.2.1", size="16M", key=None, more=()):
    done = run(*prefix, "farmemd", "--listen", listen, "--size", size, "--key", key or key_file(),
               *more, check=False)
    assert "listening on" not in done.stderr
    return done.returncode, done.stderr


def test_it_fails_before_listening_with_the_figures_and_the_remedy(make_server):
    def fails(status, pattern, *prefix, **arguments):
        outcome = farmemd(*prefix, **arguments)
        assert outcome[0] == status and re.search(pattern, outcome[1]), outcome

    fails(1, "RLIMIT_MEMLOCK is 1 MiB.*16 MiB needs 24 MiB.*ulimit -l 24576",
          "prlimit", f"--memlock={MIB}", "setpriv", "--bounding-set=-ipc_lock")
    fails(1, "1 TiB is larger than the .* available; lower --size", size="1T")
    fails(1, "is in use.*another port", listen=make_server(4 * MIB).endpoint())
    fails(1, "no RDMA device has 192.0.2.99:7476", listen="192.0.2.99")
    fails(1, "32", key=key_file(b"short"))
    fails(1, "--status file", more=["--status", "/nonexistent/status"])
    fails(2, "too small", size="1M")
    fails(2, "port must be", listen="192.0.2.1:0")
    fails(2, "bad --grace", more=["--grace", "-1"])
    fails(2, "choose from: --listen", more=["--qouta", "4M"])


def test_it_outlives_its_device_and_does_not_start_without_one(make_server, connect):
    for host in ("192.0.2.1", "0.0.0.0"):
        server = make_server(4 * MIB, host=host)
        endpoint = server.endpoint().replace(host, "192.0.2.1")
        with Session(endpoint, KEY) as before:
            before.log_in().join().write(before.alloc(), SECRET)
        Device().delete()
        try:
            assert "there is no RDMA device" in farmemd()[1]
        finally:
            Device().create()
        # Its log may be silent: from Linux 7.3 on, a listener on every device can outlast one.
        wait_for(lambda: re.search(rf"LISTEN .*:{endpoint.split(':')[1]}\b",
                                   run("rdma", "resource", "show", "cm_id").stdout),
                 "it to listen again")
        with Session(endpoint, KEY) as after:
            assert after.log_in(token=before.token).join().read(*after.chunks()) == SECRET
        server.close()


def test_it_runs_without_root_on_huge_pages(connect):
    server = Server(8 * MIB, prefix=("prlimit", f"--memlock={16 * MIB}", "setpriv",
                                     f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"))
    os.chown(server.key, NOBODY, NOBODY)
    server.command[server.command.index("farmemd")] = shutil.copy(shutil.which("farmemd"),
                                                                  server.directory)
    # As rdma-core's udev rules do.
    for node in Path("/dev/infiniband").iterdir():
        node.chmod(0o666)
    Path("/proc/sys/vm/nr_hugepages").write_text("4")
    with contextlib.closing(server):
        server.start()
        session = connect(server).log_in()
        queue, chunks = session.join(), [session.alloc(), session.alloc()]
        queue.write(chunks[1], SECRET, CHUNK - len(SECRET))
        assert queue.read(chunks[1], CHUNK - len(SECRET)) == SECRET
        assert server.status()["huge_pages"] == "hugetlb"
        assert re.search(r"HugePages_Free: +0", Path("/proc/meminfo").read_text())
    Path("/proc/sys/vm/nr_hugepages").write_text("0")


def test_it_stops_under_a_client_only_when_forced(make_server, connect):
    server = make_server(8 * MIB)
    session = connect(server).log_in(name=b"db1/pool")
    session.alloc()
    server.signal("SIGTERM")
    wait_for(lambda: "not stopping under 1 client" in server.log(), "the refusal")
    wait_for(lambda: "'db1/pool' at 192.0.2.1 holds 4 MiB" in server.log(), "the client's line")
    assert session.room() == CHUNK
    server.signal("SIGQUIT")
    assert server.process.wait(60) == 0

    server.start()
    server.signal("SIGTERM")
    assert server.process.wait(60) == 0


def test_only_the_key_lets_a_client_in(make_server, connect):
    server = make_server(8 * MIB)
    assert refusal(connect(server, bytes(32)).log_in) == wire.DENIED

    honest = connect(server)
    recorded = honest.login_message()
    assert KEY not in recorded
    assert refusal(wire.body_of, connect(server).exchange(recorded), wire.WELCOME) == wire.DENIED
    with pytest.raises(Closed):
        connect(server).alloc()

    honest.log_in().join(0)
    assert refusal(honest.join, 0) == wire.DENIED
    assert refusal(honest.join, 1, key=bytes(32)) == wire.DENIED
    assert honest.room() == 8 * MIB


def test_a_login_meant_for_another_address_is_refused(make_server, connect):
    server = make_server(8 * MIB)
    host, port = server.endpoint().split(":")
    for dialled in (f"192.0.2.9:{port}", f"{host}:9"):
        session = connect(server)
        session.handshake = session.nonces + wire.address(dialled)
        assert refusal(session.log_in) == wire.DENIED


def test_clients_have_quotas_and_cannot_reach_each_other(make_server, connect):
    server = make_server(12 * MIB, ("--quota", "8M"))
    first, second = connect(server).log_in(), connect(server).log_in()
    chunk, _, own = first.alloc(), first.alloc(), second.alloc()
    assert refusal(first.alloc) == refusal(second.alloc) == wire.NO_ROOM
    queue = first.join()
    queue.write(chunk, SECRET)

    assert second.chunks() == [own]
    assert refusal(second.free, chunk) == wire.NO_CHUNK
    with pytest.raises(Closed):
        second.join(0).read(chunk)
    with pytest.raises(Closed):
        second.join(1).write(chunk, bytes(4096))
    with pytest.raises(Closed):
        connect(server).read(chunk)
    assert queue.read(chunk) == SECRET

    second.free(own)
    assert refusal(first.alloc) == wire.NO_ROOM
    assert second.room() == CHUNK


def test_memory_is_scrubbed_between_owners(make_server, connect):
    server = make_server(4 * MIB)
    for give_back in (Session.free, lambda session, _: session.call(wire.LEAVE, wire.USAGE), None):
        session = connect(server).log_in()
        wait_for(session.room, "the memory to come back")
        queue, chunk = session.join(), session.alloc()
        for offset in (0, CHUNK - len(SECRET)):
            assert queue.read(chunk, offset) == bytes(len(SECRET))
            queue.write(chunk, SECRET, offset)
        if give_back:
            give_back(session, chunk)
            with pytest.raises(Closed):
                queue.read(chunk)


def test_resuming_keeps_the_memory_and_cuts_off_the_old_queues(make_server, connect):
    server = make_server(8 * MIB)
    old = connect(server).log_in()
    old_queue, chunk = old.join(), old.alloc(7)
    old_queue.write(chunk, SECRET)

    assert connect(server).log_in(token=os.urandom(16)).chunks() == []
    new = connect(server).log_in(token=old.token)
    assert (new.token, new.chunks()) == (old.token, [chunk])
    with pytest.raises(Closed):
        old_queue.write(chunk, bytes(4096))
    assert new.join().read(chunk) == SECRET


def test_memory_comes_back_after_the_grace_time(make_server, connect):
    server = make_server(4 * MIB, ("--grace", "1"))
    with Session(server.endpoint(), KEY) as gone:
        gone.log_in().alloc()
    wait_for(lambda: "did not come back in time; taking back 4 MiB" in server.log(), "the grace")
    late = connect(server).log_in(token=gone.token)
    assert late.token != gone.token and late.chunks() == []


def test_bad_peers_are_dropped_and_cost_the_others_nothing(make_server, connect):
    server = make_server(8 * MIB)
    good = connect(server).log_in()
    queue, chunk = good.join(), good.alloc()
    queue.write(chunk, SECRET)
    silent = connect(server)

    for request, code in ((b"", wire.MALFORMED), (b"GET / HTTP/1.0\r\n\r\n", wire.MALFORMED),
                          (message(wire.HELLO, bytes(32), version=0), wire.BAD_VERSION),
                          (message(wire.PING), wire.MALFORMED)):
        with Peer() as peer:
            assert refusal(peer.connect, server.endpoint(), request) == code
    for request in (b"", message(wire.PING)[:-1], message(wire.PING, b"x"), message(wire.USAGE),
                    message(99, bytes(8000))):
        with pytest.raises(Closed):
            connect(server).log_in().exchange(request)
        good.room()
    with pytest.raises(Closed):
        connect(server).log_in(name=b"\x1b[2J")
    assert refusal(good.call, 99, wire.USAGE, b"from a later version") == wire.UNSUPPORTED

    with pytest.raises(Closed):
        silent.ask("receive")
    assert queue.read(chunk) == SECRET
    wait_for(lambda: len(server.status()["clients"]) == 1, "the others to be forgotten")


def test_random_requests_keep_the_books_straight(make_server, connect):
    server = make_server(16 * MIB)
    other = connect(server).log_in()
    theirs = other.alloc()
    session, dice = connect(server).log_in(), random.Random(1)
    for _ in range(300):
        kind = dice.choice([wire.ALLOC, wire.FREE, wire.FREE, wire.LIST, 2 * dice.randrange(9, 99) + 1])
        words = (dice.choice([0, 0, 1, 2, 3, 4, CHUNK, CHUNK, 2**32 - 1]) for _ in range(2))
        session.exchange(message(kind, b"".join(word.to_bytes(4, "little") for word in words)))
        assert other.room() == session.room()
    assert session.room() + CHUNK * len(session.chunks()) == 12 * MIB
    assert other.chunks() == [theirs]
