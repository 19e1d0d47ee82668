# SPDX-License-Identifier: GPL-2.0
"""Servers and clients in the test's own guest."""

import contextlib

import pytest

from .parts import Client, Server

# For a test of the code that the transports share.
over_both = pytest.mark.parametrize(
    "transport", ["rdma", pytest.param("tcp", marks=pytest.mark.slow)])


@pytest.fixture
def make_server(transport):
    def make(*arguments, **options):
        server = stack.enter_context(contextlib.closing(
            Server(*arguments, transport=transport, **options)))
        server.start()
        return server

    with contextlib.ExitStack() as stack:
        yield make


@pytest.fixture
def make_client(make_server, transport):
    """make_client(servers, "--copies", "2") closes before the servers do."""
    with contextlib.ExitStack() as stack:
        yield lambda servers, *options: stack.enter_context(contextlib.closing(
            Client([server.endpoint() for server in servers], options, transport)))
