# SPDX-License-Identifier: GPL-2.0
"""libfarmem over TCP, through a relay that records, alters and downgrades what passes."""

import contextlib
import re
import socket
import threading

import pytest
from harness import MIB, run, wait_for
from lib.parts import Server, client, refusal
from lib.relay import Relay
from release.builds import OLD

UP, DOWN = range(2)
# Each way, TLS begins after so many bytes: HELLO and LOGIN, and CHALLENGE and WELCOME.
IN_THE_CLEAR = (48 + 192, 48 + 96)
VERSION_AT = 4


class Meddler(Relay):
    """Records what passes, flips the bits `flips[way, offset]`, and adds to the WELCOME."""

    def __init__(self, server, flips=None, appendix=b""):
        self.flips, self.appendix = flips or {}, appendix
        self.recorded = (bytearray(), bytearray())
        self.next_flips = self.client = None
        super().__init__(server)

    def cut(self, flips):
        """Ends this connection. The offsets of `flips` count from the start of the next."""
        self.next_flips = flips
        self.client.shutdown(socket.SHUT_RDWR)

    def carry(self, client, upstream):
        self.client = client
        if self.next_flips is not None:
            self.flips, self.next_flips = self.next_flips, None
            self.recorded = (bytearray(), bytearray())
        replies = threading.Thread(target=self.pass_on, args=(DOWN, upstream, client))
        replies.start()
        self.pass_on(UP, client, upstream)
        replies.join()

    def pass_on(self, way, source, sink):
        record = self.recorded[way]
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError):
            while data := bytearray(source.recv(MIB)):
                for (flip_way, offset), bits in self.flips.items():
                    if flip_way == way and 0 <= offset - len(record) < len(data):
                        data[offset - len(record)] ^= bits
                record += data
                welcome = way == DOWN and len(record) == IN_THE_CLEAR[DOWN]
                sink.sendall(data + self.appendix * welcome)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def server():
    with Server("tcp", 32 * MIB) as running:
        yield running


def stored_bytes(server):
    """Some of what a client has stored, from the server's memory."""
    with open(f"/proc/{server.process.pid}/mem", "rb", buffering=0) as memory:
        memory.seek(server.pool_address())
        return re.search(rb"[^\0]{64}", memory.read(server.size))[0]


@pytest.mark.parametrize("old", [False, True], ids=["this server", "version 1"])
def test_objects_cross_the_wire_in_the_clear_only_to_a_server_of_version_1(old):
    with Server("tcp", 32 * MIB, **{"program": OLD.farmemd} if old else {}) as server, \
            Meddler(server) as relay, client(relay.environment()) as ask:
        assert ask("write 1000") == ask("check") == {"OK": 1000}
        sample = stored_bytes(server)
        for record, clear in zip(relay.recorded, IN_THE_CLEAR):
            assert len(record) > MIB
            assert (sample in record) == (b"farm\1\0" in record[clear:]) == old
        if not old:
            wait_for(lambda: [one["transport"] for one in server.status()["clients"]] == ["tls"])


@pytest.mark.parametrize("way", [UP, DOWN], ids=["to the server", "to the client"])
def test_a_changed_byte_costs_a_connection_and_no_data(server, way):
    with Meddler(server, {(way, MIB): 1}) as relay, client(relay.environment()) as ask:
        # Objects have checksums, which would give EBADMSG if the byte had got that far.
        assert ask("write 1000") == ask("check") == {"OK": 1000}
        assert relay.connections > 1


@pytest.mark.parametrize("way", [UP, DOWN], ids=["to the server", "to the client"])
def test_a_changed_byte_in_the_login_of_a_reconnection_costs_no_data(server, way):
    with Meddler(server) as relay, client(relay.environment()) as ask:
        assert ask("write 1000") == {"OK": 1000}
        # Each message's magic, version, first byte after the header, and last byte.
        for offset in (0, VERSION_AT, 16, 47, 48, 48 + VERSION_AT, 48 + 16, IN_THE_CLEAR[way] - 1):
            before = relay.connections
            relay.cut({(way, offset): 3})
            assert ask("put 1") == {"OK": 1}, f"byte {offset}: {ask.error}"
            assert relay.connections >= before + 2
        assert ask("check") == {"OK": 1000}


def test_a_connection_that_just_ends_is_not_taken_for_a_changed_one(server):
    with client(server.environment()) as ask:
        ask.process.kill()
    wait_for(lambda: "disconnected" in server.log(), "the server's log")


@pytest.mark.parametrize("ways", [(UP,), (DOWN,), (UP, DOWN)], ids=["hello", "challenge", "both"])
def test_nobody_in_between_can_change_the_version(server, ways):
    with Meddler(server, {(way, VERSION_AT): 2 ^ 1 for way in ways}) as relay:
        assert refusal(relay.environment()).startswith("EACCES")
    wait_for(lambda: "version changed on the way" in server.log(), "the server's log")
    assert "connected" not in server.log()


def test_nobody_in_between_can_hide_the_versions(server):
    """HELLO is lowered, and LOGIN is made to look like that of a client of version 1."""
    versions_at = 48 + 28
    flips = {(UP, VERSION_AT): 3, (UP, versions_at): 2, (UP, versions_at + 2): 1}
    with Meddler(server, flips) as relay:
        assert refusal(relay.environment()).startswith("EACCES")
        assert relay.recorded[UP][versions_at:versions_at + 4] == bytes(4)
    assert "connected" not in server.log()


def test_nobody_in_between_can_raise_the_version_of_an_old_server():
    with Server("tcp", program=OLD.farmemd) as server, \
            Meddler(server, {(DOWN, VERSION_AT): 3}) as relay:
        assert re.match("EACCES.*version was changed", refusal(relay.environment()))


def test_nothing_can_be_slipped_in_before_tls_or_replayed(server):
    with Meddler(server, appendix=b"farm") as relay:
        assert re.match("EPROTO|ECONNRESET", refusal(relay.environment()))
    with Meddler(server) as relay, client(relay.environment()) as ask:
        ask("write 1")
    with socket.create_connection(("127.0.0.1", server.port)) as again:
        again.sendall(relay.recorded[UP][:IN_THE_CLEAR[UP]])
        assert again.makefile("rb").read()[48 + 16] == 3


def test_the_traffic_class_comes_from_the_environment(server):
    with client(server.environment(FARMEM_TOS="104")):
        sockets = run("ss", "-Htn", "--tos", f"sport = :{server.port} or dport = :{server.port}")
        assert re.findall(r"tos:(\w+)", sockets.stdout) == ["0x68"] * 2
    for text in ("256", "-1", "0x68", "1 "):
        assert re.match("EINVAL.*bad FARMEM_TOS", refusal(server.environment(FARMEM_TOS=text)))
