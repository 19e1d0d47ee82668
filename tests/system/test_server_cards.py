# SPDX-License-Identifier: GPL-2.0
# shares: servers
"""farmemd and its RDMA devices. tests/pool/server_card.c gives Soft-RoCE a card's faults."""

import contextlib
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import BUILD, MIB, run, wait_for
from lib.parts import client
from pool import wire
from pool.parts import KEY, Device, Server
from pool.wire import CHUNK, Closed, Refused, Session, TcpSession

SECRET = b"secret!!" * 512
LIMITED = ("prlimit", f"--memlock={12 * MIB}", "setpriv", "--bounding-set=-ipc_lock")


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def card(tmp_path):
    (tmp_path / "log").touch()
    return tmp_path


@pytest.fixture
def serve(stack, card):
    def start(size, *options, prefix=(), host="192.0.2.1", **settings):
        for name, value in settings.items():
            (card / name).write_text(str(value))
        server = Server(size, options, host, prefix=(
            *prefix, "env", f"CARD={card}", f"LD_PRELOAD={BUILD}/tests/pool/server_card.so"))
        stack.enter_context(contextlib.closing(server)).start()
        return server

    return start


@pytest.fixture
def log_in(stack):
    def connect(server, host="192.0.2.1", **fields):
        endpoint = f"{host}:{wire.split(server.endpoint())[1]}"
        return stack.enter_context(Session(endpoint, KEY, version=2)).log_in(**fields)

    return connect


def refusal(call, *arguments, **options):
    with pytest.raises(Refused) as caught:
        call(*arguments, **options)
    return caught.value.args[0]


def await_log(server, text):
    wait_for(lambda: text in server.log(), f"'{text}' in the log")


def add_link(stack, name, kind, *options, address=None):
    run("ip", "link", "add", name, "type", kind, *options)
    stack.callback(run, "ip", "link", "delete", name)
    if address:
        run("ip", "address", "add", f"{address}/24", "dev", name)
        run("ip", "link", "set", name, "up")
        run("rdma", "link", "add", "rxe1", "type", "rxe", "netdev", name)
        stack.callback(run, "rdma", "link", "delete", "rxe1", check=False)


def test_no_ping_waits_for_the_firmware(serve, log_in, card):
    server = serve(3 * CHUNK, "--grace", "1")
    alive = [log_in(server) for _ in range(4)]
    pinger, _, closing, absent = alive
    queue, chunk = pinger.join(), pinger.alloc()
    closing.join()
    absent.alloc()

    def hang(command, cause):
        (card / command).touch()
        job = pool.submit(cause)
        wait_for(lambda: [session.room() for session in alive] and
                 f"\n{command} " in (card / "log").read_text(), command)
        return job

    with ThreadPoolExecutor() as pool:
        try:
            hang("dereg_mr", alive.pop().close)
            hang("destroy_qp", alive.pop().close)
            allocating = hang("reg_mr", alive.pop().alloc)
            joining = hang("create_qp", lambda: pinger.join(1))
            queue.write(chunk, SECRET)
            assert pinger.chunks() == [chunk] and pinger.room() == 0
        finally:
            for command in card.glob("*_[qm][pr]"):
                command.unlink()
        assert joining.result().read(chunk) == SECRET and allocating.result()
    wait_for(lambda: pinger.room() == CHUNK, "the absent one's memory")


def test_a_client_has_left_before_its_queues_close(serve, log_in, card):
    """A drain returns when they do, and the server must then agree to stop."""
    server = serve(CHUNK)
    session = log_in(server)
    session.join()
    session.alloc()
    (card / "destroy_qp").touch()
    with ThreadPoolExecutor() as pool:
        try:
            leaving = pool.submit(session.call, wire.LEAVE, wire.USAGE)
            wait_for(lambda: "destroy_qp " in (card / "log").read_text(), "the queue to close")
            assert " left; taking back" in server.log()
        finally:
            (card / "destroy_qp").unlink()
        leaving.result()


def test_the_devices_limits_cap_what_is_offered(serve, log_in, card):
    server = serve(8 * CHUNK, max_mr=4, max_qp=24)
    await_log(server, "rxe0 has registrations for only 12 MiB")
    first, second = log_in(server, queues=192), log_in(server, queues=192)
    assert first.call(wire.PING, wire.USAGE) == (3 * CHUNK).to_bytes(8, "little") * 2
    chunk, _, _ = first.alloc(), first.alloc(), second.alloc()
    assert first.room() == 0 and refusal(second.alloc) == wire.NO_ROOM
    first.free(chunk)
    assert second.room() == CHUNK
    assert (card / "log").read_text().count("relaxed_ordering 1") == 3

    assert (first.granted, second.granted, log_in(server).granted) == (9, 4, 3)
    assert refusal(log_in, server) == wire.BUSY
    await_log(server, "needs queue pairs")


def test_room_that_cannot_be_registered_is_not_offered(serve, log_in):
    session = log_in(serve(4 * CHUNK, chunks=1))
    chunk = session.alloc()
    assert refusal(session.alloc) == wire.NO_ROOM and session.room() == 0
    session.free(chunk)
    session.alloc()


def test_the_rings_of_queues_fit_under_the_lock_limit(serve, log_in):
    server = serve(CHUNK, prefix=LIMITED)
    assert [log_in(server, queues=192).granted for _ in range(3)] == [192, 160, 80]


@pytest.mark.parametrize("node, policy", [(0, "prefer:0"), (-1, "default")])
def test_the_pool_is_put_on_the_cards_node(serve, node, policy):
    server = serve(3 * CHUNK, numa_node=node)
    pool, = re.findall(rf"^\w+ (\S+) anon={3 * CHUNK // 4096} ",
                       Path(f"/proc/{server.process.pid}/numa_maps").read_text(), re.MULTILINE)
    assert pool == policy


def test_replies_to_libfarmem_take_its_traffic_class(serve, card):
    server = serve(2 * CHUNK)
    with client({"FARMEM_STORE": f"rdma://{server.endpoint()}", "FARMEM_KEY": str(server.key),
                 "FARMEM_TOS": "104"}):
        assert "traffic_class 104" in (card / "log").read_text()


def test_clients_come_over_ipv4_and_link_local_ipv6(serve, log_in, stack):
    run("ip", "address", "add", "fe80::7476/64", "dev", "far0", "nodad")
    stack.callback(run, "ip", "address", "delete", "fe80::7476/64", "dev", "far0")
    server = serve(2 * CHUNK, host="[::]")
    for host in ("192.0.2.1", "[fe80::7476%far0]"):
        session = log_in(server, host)
        queue, chunk = session.join(), session.alloc()
        queue.write(chunk, SECRET)
        assert queue.read(chunk) == SECRET


def test_only_the_clients_of_a_device_notice_its_removal(serve, log_in, stack):
    add_link(stack, "far1", "dummy", address="198.51.100.1")
    server = serve(2 * CHUNK, host="0.0.0.0")
    staying, moving = log_in(server), log_in(server, "198.51.100.1")
    queue, chunk = staying.join(), staying.alloc()
    moving.join().write(moving.alloc(), SECRET)
    moving.close()
    run("rdma", "link", "delete", "rxe1")
    await_log(server, "device is going away")
    assert staying.chunks() == [chunk] and queue.read(chunk) == bytes(len(SECRET))
    moved = log_in(server, token=moving.token)
    assert moved.join().read(*moved.chunks()) == SECRET


def test_it_listens_anew_when_a_bond_fails_over(serve, log_in, stack):
    add_link(stack, "bond9", "bond", "mode", "active-backup", "fail_over_mac", "active",
             address="198.51.100.1")
    for name in ("leg0", "leg1"):
        add_link(stack, name, "dummy")
        run("ip", "link", "set", name, "master", "bond9")
    server = serve(CHUNK, host="198.51.100.1")
    run("ip", "link", "set", "bond9", "type", "bond", "active_slave", "leg1")
    await_log(server, "again")
    assert log_in(server, "198.51.100.1").room() == CHUNK


def test_it_serves_tcp_without_a_device_and_a_session_may_change_transport(serve, log_in, stack):
    Device().delete()
    try:
        server = serve(CHUNK, "--tcp", "127.0.0.1:7477")
        await_log(server, "serving over TCP alone")
        assert not server.status()["listening"]
        first = stack.enter_context(TcpSession("127.0.0.1:7477", KEY)).log_in()
        first.join().write(first.alloc(), SECRET)
    finally:
        Device().create()
    wait_for(lambda: server.status()["listening"], "it to find the device")
    second = log_in(server, token=first.token)
    queue, (chunk,) = second.join(), second.chunks()
    assert queue.read(chunk) == SECRET
    third = stack.enter_context(TcpSession("127.0.0.1:7477", KEY)).log_in(token=first.token)
    with pytest.raises(Closed):
        queue.write(chunk, bytes(len(SECRET)))
    assert third.join().read(*third.chunks()) == SECRET
