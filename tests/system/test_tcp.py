# SPDX-License-Identifier: GPL-2.0
# shares: servers
"""What only the tcp backend has. test_rdma.py and tests/pool run the rest over both transports."""

import contextlib
import itertools
import os
import random
import re
import socket
import struct
from pathlib import Path

import pytest
from harness import MIB, Cgroup, farmemctl, run, wait_for
from pool import wire
from pool.fixtures import make_client, make_server  # noqa: F401
from pool.parts import KEY, key_file
from pool.tcp_server import TcpServer

SIZE, LOCAL = 8 * MIB, 4 * MIB
SO_RCVBUFFORCE = 33


@pytest.fixture
def transport():
    return "tcp"


@pytest.fixture
def make_liar(enter):
    return lambda change: enter(contextlib.closing(TcpServer(change)))


def refusal(spec, key=KEY):
    done = farmemctl("backend", "add", "p", spec, "--size", "8M", "--key", key_file(key),
                     check=False)
    assert done.returncode == 1, done
    return done.stderr


def test_a_mirror_outlives_a_server_without_the_rdma_module(make_server, make_client):
    if Path("/sys/module/farmem_rdma").exists():
        run("rmmod", "farmem_rdma")
    servers = [make_server(16 * MIB) for _ in range(2)]
    client = make_client(servers, "--copies", "2")
    client.load(SIZE, LOCAL)
    client.do("trickle", 2)
    servers[0].close()
    client.await_server(servers[0].endpoint(), "state", "down")
    assert "has a server that is down" in farmemctl("doctor", check=False).stdout
    servers[0].start()
    client.await_server(servers[0].endpoint(), "state", "up")
    client.await_copies()
    servers[1].close()
    client.do("stop")
    client.do("verify")
    assert not Path("/sys/module/farmem_rdma").exists()


def test_a_backend_that_cannot_work_is_refused_with_the_cause(make_server):
    server = make_server(8 * MIB)
    here = server.endpoint()
    assert "keys differ" in refusal(f"tcp://{here}", os.urandom(32))
    assert "has that server already" in refusal(f"tcp://{here},{here}")
    server.close()
    assert "nothing listens there; start farmemd with --tcp" in refusal(f"tcp://{here}")


def with_field(reply, offset, layout, change):
    value, = struct.unpack_from(layout, reply, offset)
    end = offset + struct.calcsize(layout)
    return reply[:offset] + struct.pack(layout, change(value)) + reply[end:]


def with_version(version):
    return lambda _, reply: with_field(reply, 4, "<H", lambda _: version)


def with_length(length):
    return lambda _, reply: with_field(reply, 8, "<I", lambda _: length)


def welcome_with(offered, chosen):
    return lambda server, reply: server.welcome(struct.pack("<HH", offered, chosen),
                                                wire.HEADER.unpack_from(reply)[4])


GREETINGS = {
    "version 1": (wire.HELLO, with_version(1), "too old to page over TCP"),
    "version 3": (wire.HELLO, with_version(3), "no sense"),
    "saw version 1 offered": (wire.LOGIN, welcome_with(1, 2), "no sense"),
    "saw no versions": (wire.LOGIN, welcome_with(0, 0), "no sense"),
    "not farmemd": (wire.HELLO, lambda *_: b"HTTP/1.1 400 Bad Request\r\n\r\n", "no sense"),
    "short": (wire.LOGIN, with_length(15), "no sense"),
    "oversized": (wire.LOGIN, with_length(4097), "no sense"),
    "oversized join": (wire.JOIN, with_length(25), "no sense"),
    "refused join": (wire.JOIN, lambda *_: wire.message(wire.ERROR, struct.pack("<Q", wire.BUSY)),
                     "no more clients"),
}


def test_a_false_greeting_is_refused(make_liar):
    for lie, (when, false_reply, complaint) in GREETINGS.items():
        server = make_liar(lambda kind, reply: [false_reply(server, reply) if kind == when
                                                else reply])
        assert complaint in refusal(f"tcp://{server.endpoint()}"), lie


def in_pieces(reply, pace):
    cuts = sorted(pace.randrange(min(len(reply), limit)) for limit in (16, 16, 4200, 1 << 20))
    return [reply[start:end] for start, end in itertools.pairwise([0, *cuts, len(reply)])]


LIES = [
    lambda reply: with_field(reply, 0, "<I", lambda magic: magic + 1),
    lambda reply: with_field(reply, 4, "<H", lambda version: version + 1),
    lambda reply: with_field(reply, 6, "<H", lambda kind: kind ^ 2),
    lambda reply: with_field(reply, 8, "<I", lambda length: length + 4096) + bytes(4096),
    # It answers what has not been asked.
    lambda reply: with_field(reply, 12, "<I", lambda sequence: sequence + 2048),
    lambda reply: with_field(reply, 12, "<I", lambda sequence: sequence - 2048 & 0xffffffff),
]


@pytest.mark.slow
def test_replies_may_come_in_pieces_and_false_ones_cost_only_the_connection(make_liar, make_client):
    pace, due = random.Random(1), {}

    def change(kind, reply):
        return [due.pop(kind)(reply)] if kind in due else in_pieces(reply, pace)

    server = make_liar(change)
    client = make_client([server])
    client.load(SIZE, LOCAL)
    client.do("churn", 2)
    for count, (kind, lie) in enumerate(itertools.product((wire.READ, wire.WRITE), LIES), 1):
        due[kind] = lie
        wait_for(lambda: client.server(server.endpoint())["reconnects"] >= count, "a reconnect")
        assert not due
        client.do("advance", 20)
    client.do("stop")
    client.do("verify")
    assert client.server(server.endpoint())["checksum_errors"] == 0


def test_packets_in_both_directions_have_the_type_of_service(make_server, make_client):
    server = make_server(8 * MIB)
    port = struct.pack("!H", int(server.endpoint().split(":")[1]))
    with socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_TCP) as tap:
        tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 * MIB)
        tap.settimeout(60)
        client = make_client([server], "--tos", "104")
        sent, answered = set(), set()
        while not answered:
            packet = tap.recv(100)
            message = packet[20 + (packet[32] >> 4) * 4:]
            if packet[22:24] == port:
                sent.add(packet[1] & 0xfc)
            # The server adopts a client's type of service once it has logged in.
            elif packet[20:22] == port and message[:8] == wire.message(wire.DATA)[:8]:
                answered.add(packet[1] & 0xfc)
    assert sent == answered == {104} and client.state()["tos"] == 104


@pytest.mark.slow
def test_sockets_have_their_traffic_class_and_no_tenants_cgroup(make_server):
    """Otherwise the limits and filters of whoever ran farmemctl would apply to all paging."""
    server = make_server(8 * MIB, host="[::1]")
    with Cgroup() as cgroup:
        assert not cgroup.start("farmemctl", "backend", "add", "p", f"tcp://{server.endpoint()}",
                                "--key", server.key, "--tos", "104").wait()
        listing = run("ss", "-HOtn", "--tos", "--cgroup", "dst", server.endpoint()).stdout
        farmemctl("backend", "remove", "p")
    assert len(listing.splitlines()) >= 4
    assert set(re.findall(r"tclass:(\S+).* cgroup:(\S+)", listing)) == {("0x68", "/")}
