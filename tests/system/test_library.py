# SPDX-License-Identifier: GPL-2.0
# shares: servers
"""libfarmem over RDMA."""

import contextlib
import os
import re
from pathlib import Path

import pytest
from harness import MIB, run, wait_for
from lib import parts
from lib.parts import PLUGINS, Server, client
from lib.peer import Peer
from pool import wire
from pool.parts import Device
from pool.wire import Refused, Session, message


def test_the_model_over_rdma():
    with Server("rdma", 64 * MIB, "--plugins", PLUGINS) as server:
        run("lib-suite", "test_model*", env=server.environment(FARMEM_STEPS="200"), timeout=600)
        assert f":{server.port:04X} " not in Path("/proc/net/tcp").read_text()


def test_a_lost_server_gives_errors():
    parts.check_loss("rdma", "restart")


@pytest.mark.slow
def test_a_heap_resumes_over_rdma_with_a_request_in_flight():
    """The heap gives up on a silent connection, and dials again."""
    def connections():
        return set(re.findall(r"cm-idn (\d+)", "".join(
            line for line in run("rdma", "resource", "show", "cm_id").stdout.splitlines(True)
            if "lib-client" in line)))

    with Server("rdma") as server, client(server.environment()) as ask:
        assert ask("write 1500") == {"OK": 1500}
        first = connections()
        with server.stopped():
            print("put 20", file=ask.process.stdin, flush=True)
            wait_for(lambda: connections() - first, "another connection")
        assert ask.answer() == ask("get 20") == {"OK": 20}
        assert ask("check") == {"OK": 1500} and ask("reconnects") == {"OK": 1}


def test_a_quota_holds_and_a_dead_client_gives_its_memory_back():
    parts.check_quota("rdma")


def test_only_the_key_lets_a_client_in():
    parts.check_keys("rdma")


def test_a_crowd_on_tcp_does_not_push_out_a_handshake_over_rdma():
    with Server("both", 8 * MIB) as server, contextlib.ExitStack() as stack:
        pager = stack.enter_context(Session(server.rdma, server.key.read_bytes()))
        with server.stopped():
            crowd = [stack.enter_context(Peer(server, f"127.0.0.{i}")) for i in range(1, 66)]
        wire.body_of(crowd[-1].exchange(message(wire.HELLO, os.urandom(32))), wire.CHALLENGE)
        assert pager.log_in().room() == 8 * MIB


def test_heaps_cannot_use_up_the_sessions_for_paging():
    with Server("both", 8 * MIB) as server, contextlib.ExitStack() as stack:
        for _ in range(256):
            stack.enter_context(Peer(server)).log_in()
        with pytest.raises(Refused, match=str(wire.BUSY)):
            stack.enter_context(Peer(server)).log_in()
        with Session(server.rdma, server.key.read_bytes()) as pager:
            assert pager.log_in().room() == 8 * MIB


def test_pages_and_objects_share_a_pool_and_tcp_outlives_the_device():
    with Server("both", 20 * MIB) as server, \
            client(server.environment(FARMEM_STORE=f"tcp://{server.tcp}")) as over_tcp:
        with Session(server.rdma, server.key.read_bytes()) as pager, \
                client(server.environment()) as over_rdma:
            queue, chunk = pager.log_in().join(), pager.alloc()
            queue.write(chunk, b"page" * 1024)
            assert over_tcp("write 1100") == over_rdma("write 1100") == {"OK": 1100}
            assert pager.room() == 8 * MIB and pager.chunks() == [chunk]
            assert queue.read(chunk) == b"page" * 1024
        Device().delete()
        try:
            wait_for(lambda: "device is going away" in server.log(), "the server to notice")
            assert over_tcp("check") == {"OK": 1100}
        finally:
            Device().create()
