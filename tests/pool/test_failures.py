# SPDX-License-Identifier: GPL-2.0
"""Failures under checked load, with the client and each server in a guest of its own."""

import contextlib
import itertools
import os
import random

import pytest
from harness import MIB, wait_for

from .guests import Guest

TOUCHES = 100
LONGEST_STALL = 5 * (4 if os.environ.get("KERNEL") == "debug" else 1)


class Site:
    """A client's guest and two servers' guests."""

    def __init__(self, link, stack):
        self.link = link
        self.client, *self.hosts = (
            stack.enter_context(contextlib.closing(Guest(link, f"192.0.2.{number}", cpus)))
            for number, cpus in ((1, 2), (2, 1), (3, 1)))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Site(tmp_path_factory.mktemp("link"), stack)


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


def start_server(stack, host, size=32 * MIB, *options):
    server = host.make("Server", size, options, host=host.address)
    stack.callback(lambda: (print(server.log()), server.close()))
    server.start()
    return server


def connect(stack, guest, servers, *options):
    client = guest.make("Client", [server.endpoint() for server in servers], options)
    stack.callback(client.close)
    return client


@contextlib.contextmanager
def churning(client):
    client.do("trickle", 2)
    client.do("advance", TOUCHES)
    yield
    client.do("advance", TOUCHES)
    client.do("stop")
    client.do("verify")


@contextlib.contextmanager
def killed(server):
    server.close()
    yield
    server.start()


@contextlib.contextmanager
def paused(server):
    server.guest.pause()
    try:
        yield
    finally:
        server.guest.resume()


@contextlib.contextmanager
def unplugged(server):
    server.guest.cut.touch()
    try:
        yield
    finally:
        server.guest.cut.unlink()


@contextlib.contextmanager
def without_device(remote):
    device = remote.guest.make("Device")
    device.delete()
    try:
        yield
    finally:
        device.create()


def lose_and_regain(client, server, outage):
    """The load goes on meanwhile, so the server misses writes."""
    endpoint = server.endpoint()  # a paused guest cannot be asked
    with outage(server):
        client.await_server(endpoint, "state", "down")
        # For a moment, a write may have reached the lost server and not yet the other.
        wait_for(lambda: client.state()["health"] == "degraded", "the mirror to be degraded",
                 timeout=LONGEST_STALL)
        client.do("advance", TOUCHES)
    client.await_server(endpoint, "state", "up")
    client.await_copies()


def assert_nothing_lost(client):
    state = client.state()
    assert (state["health"], state["lost_pages"]) == ("ok", 0)
    # A stale copy would be caught by its checksum, but must not even be read.
    assert [server["checksum_errors"] for server in state["servers"]] == [0, 0]
    longest = client.do("progress")["longest_seconds"]
    print(f"longest stall {longest:.2f} s, {state['rebuilt_pages']} pages rebuilt")
    assert longest < LONGEST_STALL


@pytest.fixture
def mirror(site, stack):
    servers = [start_server(stack, host) for host in site.hosts]
    client = connect(stack, site.client, servers, "--copies", "2")
    client.load(8 * MIB)
    return client, servers


@pytest.mark.parametrize("outages", [
    (unplugged, killed),
    pytest.param((paused, unplugged, without_device, killed, killed), marks=pytest.mark.slow),
], ids=["two", "all"])
def test_two_copies_ride_out_the_loss_of_either_server(mirror, outages):
    """Each outage leaves the pages on the server that the one before had hit."""
    client, servers = mirror
    with churning(client):
        for server, outage in zip(itertools.cycle(servers), outages):
            lose_and_regain(client, server, outage)
            assert client.server(server.endpoint())["resets"] == (outage is killed)
        assert_nothing_lost(client)


def test_a_corrupt_page_comes_from_the_other_copy_and_is_mended(site, stack):
    first, second = servers = [start_server(stack, host) for host in site.hosts]
    client = connect(stack, site.client, servers, "--copies", "2")
    # Reads go to the copy that was made first, so the other server is away for that.
    endpoint = second.endpoint()
    with killed(second):
        client.await_server(endpoint, "state", "down")
        client.load(8 * MIB)
    client.await_server(endpoint, "state", "up")
    client.await_copies()
    rebuilt = client.state()["rebuilt_pages"]

    assert first.corrupt(100000) > 500
    client.do("verify")
    assert client.server(first.endpoint())["checksum_errors"]
    client.await_copies()
    assert client.state()["rebuilt_pages"] > rebuilt
    assert client.server(second.endpoint())["checksum_errors"] == 0


@pytest.mark.slow
def test_one_copy_waits_through_outages(site, stack):
    server = start_server(stack, site.hosts[0])
    client = connect(stack, site.client, [server], "--timeout", "600")
    client.load(12 * MIB)
    with churning(client):
        for victim, outage in ((server, unplugged), (client, without_device)):
            with outage(victim):
                client.await_server(server.endpoint(), "state", "down")
                assert client.attachment()["backend_health"] == "down"
            client.await_server(server.endpoint(), "state", "up")
            client.do("advance", TOUCHES)
    assert client.server(server.endpoint())["resets"] == 0


@pytest.mark.slow
def test_a_full_pool_gets_room_when_a_crashed_client_runs_out_of_grace(site, stack):
    server = start_server(stack, site.hosts[0], 16 * MIB, "--grace", "2")
    other = stack.enter_context(contextlib.closing(Guest(site.link, "192.0.2.4", 1)))
    client = connect(stack, site.client, [server])
    other.make("Client", [server.endpoint()]).load(20 * MIB)
    wait_for(lambda: server.status()["used_bytes"] == 16 * MIB, "the pool to fill")

    client.load(12 * MIB, 6 * MIB, False)
    with churning(client):
        wait_for(lambda: client.attachment()["write_errors"], "a refused write")
        assert client.server(server.endpoint())["held_bytes"] == 0
        other.crash()
        wait_for(lambda: len(server.status()["clients"]) == 1, "the grace time to end",
                 timeout=300)
        client.await_far(6 * MIB)
    assert "fell silent; keeping 16 MiB for 2 s" in server.log()


@pytest.mark.slow
def test_fifty_kills_lose_nothing(mirror):
    client, servers = mirror
    pace = random.Random(1)
    with churning(client):
        for kill in range(50):
            client.do("advance", pace.randrange(1, TOUCHES))
            lose_and_regain(client, servers[kill % 2], killed)
        assert [server["resets"] for server in client.state()["servers"]] == [25, 25]
        assert_nothing_lost(client)
