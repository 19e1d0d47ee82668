# SPDX-License-Identifier: GPL-2.0
# shares: servers
"""The rdma backend and what tcp shares with it, with the servers in the same guest. tests/pool has
the tests that need more guests."""

import contextlib
import os
import re
import struct
import subprocess
from pathlib import Path

import pytest
from harness import MIB, await_call, farmemctl, run, wait_for
from pool import wire
from pool.fixtures import make_client, make_server, over_both  # noqa: F401
from pool.parts import KEY, Client, key_file
from workloads import CheckMem, Sigbus
from workloads.offload import kernel_log

LIAR = "192.0.2.1:17999"


def refused(pattern, *arguments, status=1):
    done = farmemctl("backend", *arguments, check=False)
    assert done.returncode == status and re.search(pattern, done.stderr), done


def test_a_backend_that_cannot_work_is_refused_with_the_cause(make_server):
    server = make_server(8 * MIB)
    here, key = server.endpoint(), ["--key", server.key]
    refused("keys differ", "add", "p", f"rdma://{here}", "--key", key_file(os.urandom(32)))
    refused("192.0.2.1:9: nothing listens", "add", "p", f"rdma://{here},192.0.2.1:9", *key)
    refused("has that server already", "add", "p", f"rdma://{here},{here}", *key)
    refused("needs --key", "add", "p", f"rdma://{here}", status=2)
    refused("2 copies need", "add", "p", f"rdma://{here}", "--copies", "2", *key, status=2)
    refused("host is missing", "add", "p", f"rdma://{here},", *key, status=2)
    refused("write rdma://HOST", "add", "p", f"rdma:{here}", *key, status=2)
    assert farmemctl("backend", "list", "--json") == []
    wait_for(lambda: not server.status()["clients"], "the server to have no clients")


def honest_reply(request, handshake, key=KEY, queues=3):
    _, _, kind, _, sequence = wire.HEADER.unpack_from(request)
    if kind == wire.LOGIN:
        body = struct.pack("<QII16sQII", 0, queues, 1, b"token", 1, 600, 0)
        return wire.signed(key, handshake, wire.WELCOME, body, sequence)
    if kind == wire.LIST:
        return wire.message(wire.CHUNKS, bytes(8 + 168 * wire.CHUNK_FORMAT.size), sequence)
    return wire.message(wire.USAGE, struct.pack("<QQ", 64 * MIB, 64 * MIB), sequence)


def patched(offset, data):
    def reply(request, handshake):
        honest = honest_reply(request, handshake)
        return honest[:offset] + data + honest[offset + len(data):]
    return reply


def endless_list(request, handshake):
    first, = struct.unpack_from("<I", request, wire.HEADER.size)
    chunks = (wire.CHUNK_FORMAT.pack(first + i, 0, 1, wire.CHUNK, 0) for i in range(168))
    return patched(16, struct.pack("<II", 168, 0) + b"".join(chunks))(request, handshake)


def relayed(request, handshake):
    return honest_reply(request, handshake[:64] + wire.address("192.0.2.1:9"))


LIES = {
    "another address": (wire.LOGIN, relayed, "keys differ"),
    "another key": (wire.LOGIN, lambda *both: honest_reply(*both, key=bytes(32)), "keys differ"),
    "too many queues": (wire.LOGIN, lambda *both: honest_reply(*both, queues=999), "no sense"),
    "short": (wire.PING, lambda *both: honest_reply(*both)[:20], "no sense"),
    "oversized": (wire.PING, lambda *both: honest_reply(*both) + bytes(8000), "server " + LIAR),
    "out of turn": (wire.PING, patched(12, b"\xff"), "no sense"),
    "no long messages": (wire.LIST, None, "same MTU"),
    "overlong list": (wire.LIST, patched(16, b"\xff\xff"), "no sense"),
    "empty chunk": (wire.LIST, patched(16, b"\x01"), "no sense"),
    "endless list": (wire.LIST, endless_list, "no sense"),
}


@pytest.mark.parametrize("lie", LIES)
@pytest.mark.slow_for("no long messages")
def test_the_servers_replies_are_not_trusted(lie):
    when, false_reply, complaint = LIES[lie]
    with wire.Peer() as liar:
        liar.ask("listen", *LIAR.split(":"))
        with subprocess.Popen(["farmemctl", "backend", "add", "p", f"rdma://{LIAR}", "--size", "8M",
                               "--key", key_file()], stderr=subprocess.PIPE, text=True) as add:
            nonce = os.urandom(32)
            hello = liar.ask("accept", wire.message(wire.CHALLENGE, nonce))
            handshake = wire.body_of(hello, wire.HELLO) + nonce + wire.address(LIAR)
            with pytest.raises(wire.Closed):
                for _ in range(20):
                    request = liar.ask("receive")
                    assert KEY not in request
                    reply = false_reply if request[6] == when else honest_reply
                    if reply:
                        liar.ask("send", reply(request, handshake))
            assert complaint in add.stderr.read()
            assert add.wait() == 1


@over_both
def test_pages_spread_over_the_servers_and_space_is_given_back(make_server, make_client):
    servers = [make_server(16 * MIB), make_server(32 * MIB, ("--quota", "16M", "--queues", "3"))]
    client = make_client(servers)
    client.load(24 * MIB)
    client.do("verify")
    state = client.state()
    assert (state["size_bytes"], state["health"]) == (32 * MIB, "ok")
    assert all(server["held_bytes"] >= 8 * MIB for server in state["servers"])
    for server, queues in zip(servers, (os.cpu_count() + 2, 3)):
        client.await_server(server.endpoint(), "queues", queues)

    client.memory.close()
    wait_for(lambda: not any(server.status()["used_bytes"] for server in servers), "the space")
    client.close()
    wait_for(lambda: not any(server.status()["clients"] for server in servers), "it to leave")


@over_both
def test_a_cpu_may_come_online_later(make_server, make_client):
    online = Path("/sys/devices/system/cpu/cpu1/online")
    online.write_text("0")
    try:
        client = make_client([make_server()])
        client.load(12 * MIB)
    finally:
        online.write_text("1")
    os.sched_setaffinity(client.memory.pid, {1})
    client.do("verify")


@over_both
def test_a_corrupt_page_is_never_mapped(make_server, make_client):
    server = make_server()
    client = make_client([server])
    client.load()
    assert server.corrupt(10) == 10
    assert client.do("survey") == 10
    state = client.state()
    assert state["lost_pages"] == 10
    assert any(re.search(f"{client.name}: cannot read slot .* copy was corrupt", line)
               for line in kernel_log())
    assert state["servers"][0]["checksum_errors"] >= 20, "each is read twice before it is given up"


@over_both
def test_a_server_that_comes_back_empty_loses_far_pages_but_not_shadows(make_server, make_client):
    server = make_server()
    client = make_client([server])
    client.load()
    client.do("verify")
    client.cgroup.attach("--local", "max")
    client.memory.verify(first=0, pages=2048)
    assert client.attachment()["shadow_bytes"] >= 4 * MIB

    server.close()
    server.start()
    client.await_server(server.endpoint(), "resets", 1)
    client.await_server(server.endpoint(), "state", "up")
    far = client.do("far_pages")
    assert far > 0 and client.state()["health"] == "down"

    # The clean pages leave again, and must be written though they had a far copy.
    client.cgroup.attach("--local", "4M")
    wait_for(lambda: client.memory.far_pages(first=0, pages=2048) > 512, "clean pages to leave")
    assert client.do("survey") == far


@over_both
def test_linux_does_not_drop_a_page_whose_shadow_was_lost(make_server, make_client):
    server = make_server()
    client = make_client([server])
    client.load()
    client.cgroup.attach("--local", "max")
    client.do("verify")
    assert client.attachment()["shadow_bytes"] >= 4 * MIB

    server.close()
    server.start()
    client.await_server(server.endpoint(), "resets", 1)
    client.await_server(server.endpoint(), "state", "up")
    client.do("advise", "pageout")
    assert client.do("far_pages") > 3072
    client.do("verify")


@over_both
def test_a_backend_stays_while_its_pages_may_come_back(make_server, make_client):
    server = make_server()
    client = make_client([server], "--timeout", "1")
    client.load()
    server.signal("SIGSTOP")
    client.await_server(server.endpoint(), "state", "down")
    farmemctl("detach", client.cgroup, "--force")
    refused("servers that are down.*--force", "remove", client.name)
    server.signal("SIGCONT")
    client.await_server(server.endpoint(), "state", "up")
    client.do("verify")


@over_both
def test_faults_wait_killably_for_a_server_that_is_away(make_server, make_client):
    server = make_server()
    client = make_client([server], "--timeout", "3600")
    client.load()
    child = client.memory.fork()
    server.signal("SIGSTOP")
    client.await_server(server.endpoint(), "state", "down")

    for memory in (child, client.memory):
        memory.send("verify")
        await_call(memory, "folio_wait")
    child.close()
    server.signal("SIGCONT")
    client.memory.receive()


@over_both
def test_a_server_gone_for_good_hurts_only_the_owner(make_server, make_client):
    server = make_server()
    client = make_client([server], "--timeout", "2")
    client.load()
    with CheckMem(None, 4 * MIB) as bystander:
        bystander.fill()
        server.close()
        with pytest.raises(Sigbus):
            client.do("verify")
        assert client.server(server.endpoint())["down_seconds"] >= 2
        assert client.do("survey") >= 2048
        bystander.verify()
    client.close()
    assert farmemctl("backend", "list", "--json") == []


@pytest.mark.slow
@over_both
def test_lost_copies_are_rebuilt_on_a_server_with_room(make_server, make_client):
    servers = [make_server(32 * MIB) for _ in range(3)]
    client = make_client(servers, "--copies", "2", "--size", "32M", "--timeout", "1")
    client.load()
    client.do("trickle", 2)
    for server in servers[:2]:
        client.await_copies()
        server.close()
        client.await_server(server.endpoint(), "state", "down")
    client.do("advance", 300)
    client.do("stop")
    client.do("verify")
    assert client.state()["degraded_pages"] > 0

    client.command("extend", make_server(32 * MIB).endpoint())
    client.await_copies()
    for server in servers[:2]:
        client.command("drain", server.endpoint(), "--force")
    assert client.state()["health"] == "ok"
    servers[2].close()
    client.do("verify")


@over_both
def test_servers_are_added_and_drained_while_programs_run(make_server, make_client):
    old, small, new = make_server(32 * MIB), make_server(4 * MIB), make_server(32 * MIB)
    client = make_client([old])
    client.load()
    client.do("trickle", 2)
    refused("fewer servers than its 1 copy", "drain", client.name, old.endpoint())
    refused("choose from: " + old.endpoint(), "drain", client.name, new.endpoint())

    client.command("extend", small.endpoint())
    refused("could not be moved", "drain", client.name, old.endpoint())
    assert client.server(old.endpoint())["state"] == "up"

    client.command("extend", new.endpoint())
    client.command("drain", old.endpoint())
    old.signal("SIGTERM")
    assert old.process.wait(60) == 0
    client.do("advance", 300)
    client.do("stop")
    client.do("verify")
    state = client.state()
    assert [server["address"] for server in state["servers"]] == [small.endpoint(), new.endpoint()]
    assert state["health"] == "ok"
    assert not any(server["checksum_errors"] or server["reconnects"] for server in state["servers"])


@pytest.mark.slow
@over_both
def test_a_drain_rides_out_an_outage(make_server, make_client):
    old, new = make_server(32 * MIB), make_server(32 * MIB)
    client = make_client([old])
    client.load(8 * MIB, 4 * MIB)
    client.command("extend", new.endpoint())
    new.signal("SIGSTOP")
    client.await_server(new.endpoint(), "state", "down")
    with subprocess.Popen(["farmemctl", "backend", "drain", client.name, old.endpoint()]) as drain:
        # Longer than it waits when there is merely no room.
        with pytest.raises(subprocess.TimeoutExpired):
            drain.wait(5)
        new.signal("SIGCONT")
    assert drain.returncode == 0
    client.do("verify")


def test_a_member_that_is_down_cannot_join_by_another_address(make_server):
    endpoint = make_server(8 * MIB, host="0.0.0.0").endpoint()
    first, second = (endpoint.replace("0.0.0.0", host) for host in ("192.0.2.77", "192.0.2.1"))
    run("ip", "address", "add", "192.0.2.77/32", "dev", "far0")
    with contextlib.closing(Client([first])) as client:
        run("ip", "address", "delete", "192.0.2.77/32", "dev", "far0")
        client.await_server(first, "state", "down")
        refused("has that server already", "extend", client.name, second)


@over_both
def test_a_full_server_does_not_cost_a_copy(make_server, make_client):
    large, small = make_server(32 * MIB), make_server(8 * MIB)
    client = make_client([large, small], "--copies", "2", "--size", "32M", "--timeout", "1")
    client.load(24 * MIB, wait=False)
    wait_for(lambda: client.attachment()["write_errors"], "a refused write")
    wait_for(lambda: client.attachment()["far_bytes"], "the pages that fit to go far")
    client.cgroup.attach("--local", "max")
    large.close()
    client.do("verify")
