# SPDX-License-Identifier: GPL-2.0
"""Failures under checked load, with the client and each server in a guest of its own."""

import contextlib
import itertools
import os
import random
import signal
import time
from typing import NamedTuple

import pytest
from harness import MIB, wait_for
from harness.commands import emulator_of

from .guests import Guest

TOUCHES = 100
LONGEST_STALL = 5 * (4 if "debug" in os.environ.get("KERNEL", "") else 1)


class Network(NamedTuple):
    transport: str = "rdma"
    ipv6: bool = False
    options: tuple[str, ...] = ()

    def __str__(self):
        return "-".join([self.transport, *["ipv6"] * self.ipv6,
                         *(option.lstrip("-") for option in self.options)])


RDMA, TCP = Network("rdma"), Network("tcp")
# The debug kernel has no IPv6.
IPV6 = Network("rdma", True), Network("tcp", True)
ENCRYPTED = Network("rdma", options=("--encrypt",)), Network("tcp", options=("--encrypt",))


def over(*networks):
    """Only plain RDMA is quick."""
    return pytest.mark.parametrize("network", [
        pytest.param(network, marks=[pytest.mark.slow] * (network != RDMA), id=str(network))
        for network in networks])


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


def address_of(guest, network):
    """Gives the guest an IPv6 address, if that is what the network uses."""
    if not network.ipv6:
        return guest.address
    address = guest.address.replace("192.0.2.", "2001:db8::")
    guest.make("Machine").add_ipv6_address(address)
    return f"[{address}]"


def start_server(stack, network, host, size=32 * MIB, *options):
    server = host.make("Server", size, options, host=address_of(host, network),
                       transport=network.transport)
    stack.callback(lambda: (print(server.log()), server.close()))
    server.start()
    return server


def connect(stack, network, guest, servers, *options):
    address_of(guest, network)
    client = guest.make("Client", [server.endpoint() for server in servers],
                        (*options, *network.options), network.transport)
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
def stopped(server):
    """Its kernel still accepts connections and acknowledges bytes."""
    server.signal("SIGSTOP")
    try:
        yield
    finally:
        server.signal("SIGCONT")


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
    assert [server["checksum_errors"] for server in state["servers"]] == [0] * state["copies"]
    longest = client.do("progress")["longest_seconds"]
    print(f"longest stall {longest:.2f} s, {state['rebuilt_pages']} pages rebuilt")
    assert longest < LONGEST_STALL


@pytest.fixture
def mirror(site, stack, network):
    servers = [start_server(stack, network, host) for host in site.hosts]
    client = connect(stack, network, site.client, servers, "--copies", "2")
    client.load(8 * MIB)
    return client, servers


def all_outages(network):
    return (paused, unplugged, without_device if network.transport == "rdma" else stopped,
            killed, killed)


@pytest.mark.parametrize("network, outages", [
    pytest.param(RDMA, (unplugged, killed), id="two"),
    *(pytest.param(network, all_outages(network), marks=pytest.mark.slow, id=f"all-{network}")
      for network in (RDMA, TCP, *ENCRYPTED))])
def test_two_copies_ride_out_the_loss_of_either_server(mirror, outages):
    """Each outage leaves the pages on the server that the one before had hit."""
    client, servers = mirror
    with churning(client):
        for server, outage in zip(itertools.cycle(servers), outages):
            lose_and_regain(client, server, outage)
            assert client.server(server.endpoint())["resets"] == (outage is killed)
        assert_nothing_lost(client)


@over(*IPV6)
def test_three_copies_ride_out_the_loss_of_any_two_servers(site, stack, network):
    third = stack.enter_context(contextlib.closing(Guest(site.link, "192.0.2.5", 1)))
    servers = [start_server(stack, network, host) for host in (*site.hosts, third)]
    client = connect(stack, network, site.client, servers, "--copies", "3")
    client.load(8 * MIB)
    with churning(client):
        for first, second in itertools.combinations(servers, 2):
            endpoints = first.endpoint(), second.endpoint()
            with killed(first), unplugged(second):
                for endpoint in endpoints:
                    client.await_server(endpoint, "state", "down")
                client.do("advance", TOUCHES)
            for endpoint in endpoints:
                client.await_server(endpoint, "state", "up")
            client.await_copies()
        assert_nothing_lost(client)


@over(RDMA, TCP, *ENCRYPTED)
def test_a_corrupt_page_comes_from_the_other_copy_and_is_mended(site, stack, network):
    first, second = servers = [start_server(stack, network, host) for host in site.hosts]
    client = connect(stack, network, site.client, servers, "--copies", "2")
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
@over(RDMA, TCP, *IPV6)
def test_one_copy_waits_through_outages(site, stack, network):
    server = start_server(stack, network, site.hosts[0])
    client = connect(stack, network, site.client, [server], "--timeout", "600")
    client.load(12 * MIB)
    with churning(client):
        for victim, outage in ((server, unplugged), (client, without_device)
                               if network.transport == "rdma" else (server, stopped)):
            with outage(victim):
                client.await_server(server.endpoint(), "state", "down")
                assert client.attachment()["backend_health"] == "down"
            client.await_server(server.endpoint(), "state", "up")
            client.do("advance", TOUCHES)
    assert client.server(server.endpoint())["resets"] == 0


@pytest.mark.slow
def test_a_pause_of_the_client_does_not_count_towards_the_timeout(site, stack):
    server = start_server(stack, RDMA, site.hosts[0])
    client = connect(stack, RDMA, site.client, [server], "--timeout", "15")
    client.load(8 * MIB)
    with contextlib.ExitStack() as pause:
        with unplugged(server):
            client.await_server(server.endpoint(), "state", "down")
            client.do("send", "verify")
            emulator = emulator_of(site.client.process.pid)
            os.kill(emulator, signal.SIGSTOP)
            pause.callback(os.kill, emulator, signal.SIGCONT)
        time.sleep(16)
    client.do("receive")


@pytest.mark.slow
@over(RDMA, TCP)
def test_a_full_pool_gets_room_when_a_crashed_client_runs_out_of_grace(site, stack, network):
    server = start_server(stack, network, site.hosts[0], 16 * MIB, "--grace", "2")
    other = stack.enter_context(contextlib.closing(Guest(site.link, "192.0.2.4", 1)))
    client = connect(stack, network, site.client, [server])
    other.make("Client", [server.endpoint()], (), network.transport).load(20 * MIB)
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


@over(TCP, ENCRYPTED[1])
def test_paging_and_reconnecting_go_on_when_the_machine_is_out_of_memory(site, stack, network):
    """No budget holds the load back, so its pages leave only by Linux's reclaim."""
    servers = [start_server(stack, network, host, 128 * MIB) for host in site.hosts]
    stack.enter_context(without_device(site.client.make("Machine")))
    client = connect(stack, network, site.client, servers, "--copies", "2")
    machine = site.client.make("Machine")
    stack.callback(machine.close)
    machine.leave_available(24 * MIB)
    before = machine.counters()

    client.load_without_budget(96 * MIB)
    client.do("churn", 4)
    for server, outage in zip(servers, (killed, stopped)):
        lose_and_regain(client, server, outage)
    client.do("stop")
    client.do("verify")
    growth = {name: count - before[name] for name, count in machine.counters().items()}
    print({name: count for name, count in growth.items() if name.startswith(("alloc", "pgsteal"))})
    assert growth["pgsteal_kswapd"] and growth["pgsteal_direct"] and not growth["oom_kill"]
    assert client.attachment()["far_bytes"] > 32 * MIB
    assert client.state()["lost_pages"] == 0


@pytest.mark.slow
@over(RDMA, TCP)
def test_fifty_kills_lose_nothing(mirror):
    client, servers = mirror
    pace = random.Random(1)
    with churning(client):
        for kill in range(50):
            client.do("advance", pace.randrange(1, TOUCHES))
            lose_and_regain(client, servers[kill % 2], killed)
        assert [server["resets"] for server in client.state()["servers"]] == [25, 25]
        assert_nothing_lost(client)
