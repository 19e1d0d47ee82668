# SPDX-License-Identifier: GPL-2.0
"""A bad network between a heap and its server, on loopback. relayed.c sends the heap here."""

import contextlib
import random
import select
import socket
import threading

from lib.parts import Server


class Relay:
    """Carries one connection at a time, and drops each after up to `most_bytes`, in mid-message."""

    def __init__(self, server: Server, most_bytes: int = 1 << 62) -> None:
        self.server, self.most_bytes = server, most_bytes
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.dice = random.Random(1)
        self.connections = 0
        self.down = False  # connections are closed as soon as they have something to carry
        self.mute = False  # until the next connection, replies vanish
        self.thread = threading.Thread(target=self.serve, daemon=True)
        self.thread.start()

    def __enter__(self) -> "Relay":
        return self

    def __exit__(self, *_: object) -> None:
        self.listener.shutdown(socket.SHUT_RDWR)
        self.thread.join(60)
        self.listener.close()

    def environment(self, **more: str) -> dict[str, str]:
        return self.server.environment(FARMEM_TEST_RELAY=str(self.listener.getsockname()[1]), **more)

    def serve(self) -> None:
        while True:
            try:
                client, _ = self.listener.accept()
            except OSError:
                return
            self.connections += 1
            self.mute = False
            with client, contextlib.suppress(OSError), \
                    socket.create_connection(("127.0.0.1", self.server.port)) as upstream:
                self.carry(client, upstream)

    def carry(self, client: socket.socket, upstream: socket.socket) -> None:
        left = self.dice.randrange(self.most_bytes) + 4096 * (self.connections == 1)
        other = {client: upstream, upstream: client}
        pending = {client: b"", upstream: b""}
        for end in other:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            end.setblocking(False)
        while left > 0:
            readable, writable, _ = select.select(other, [end for end in other if pending[end]], [])
            for end in readable:
                data = end.recv(1 << 18)
                if not data or self.down:
                    return
                if end is client or not self.mute:
                    pending[other[end]] += data
            for end in writable:
                sent = end.send(pending[end][:max(left, 0)])
                pending[end] = pending[end][sent:]
                left -= sent
