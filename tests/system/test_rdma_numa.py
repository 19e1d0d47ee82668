# SPDX-License-Identifier: GPL-2.0
# guest: --cpus 8 --sockets 2
"""The rdma backend's queues on a machine with two NUMA nodes."""

import os

import pytest
from harness import MIB
from pool.card import faulty_card
from pool.fixtures import make_client, make_server  # noqa: F401


@pytest.fixture
def card():
    with faulty_card() as card:
        yield card


@pytest.mark.slow
def test_a_reads_interrupt_is_on_the_node_that_asked(card, make_server, make_client):
    server = make_server()
    client = make_client([server])
    client.await_server(server.endpoint(), "queues", 8 + 2 + 1)
    client.load(12 * MIB, 4 * MIB)
    client.cgroup.attach("auto")
    card.set(reads=0, remote_reads=0)
    for cpu in range(8):
        os.sched_setaffinity(client.memory.pid, {cpu})
        client.do("verify")
    print(card.remote_reads, "of", card.reads, "reads complete on another node")
    assert client.attachment()["prefetched_pages"] > 1000
    # A thread may move between choosing its queue and sending.
    assert card.remote_reads < card.reads / 50
