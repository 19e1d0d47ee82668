# SPDX-License-Identifier: GPL-2.0
"""A paging server over TCP whose replies a test can change. It follows docs/protocol.md."""

import contextlib
import itertools
import socket
import struct
import threading

from . import wire
from .parts import KEY

ROOM = 4 * wire.CHUNK


class TcpServer:
    """`change(kind, reply)` returns what to send for a request of that kind, as a list of pieces."""

    def __init__(self, change) -> None:
        self.change = change
        self.chunks: dict[int, tuple[int, bytearray]] = {}  # each one's tag and bytes, by id
        self.ids = itertools.count(1)
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = "%s:%d" % self.listener.getsockname()
        threading.Thread(target=self.accept, daemon=True).start()

    def endpoint(self) -> str:
        return self.address

    def close(self) -> None:
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                connection, _ = self.listener.accept()
                threading.Thread(target=self.serve, args=(connection,), daemon=True).start()

    def serve(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError), connection, connection.makefile("rb") as stream:
            while header := stream.read(wire.HEADER.size):
                _, _, kind, length, sequence = wire.HEADER.unpack(header)
                body = stream.read(length - len(header))
                if len(body) < length - len(header):
                    return
                for piece in self.change(kind, self.answer(kind, body, sequence)):
                    connection.sendall(piece)

    def answer(self, kind: int, body: bytes, sequence: int) -> bytes:
        if kind == wire.HELLO:
            self.handshake = body + bytes(32) + wire.address(self.address)
            return wire.message(wire.CHALLENGE, bytes(32), version=2)
        if kind == wire.LOGIN:
            return self.welcome(body[12:16], sequence)
        if kind == wire.JOIN:
            return wire.message(wire.JOINED, b"", sequence)
        if kind in (wire.READ, wire.WRITE):
            return wire.message(kind + 1, self.transfer(kind, body), sequence)
        if kind == wire.ALLOC:
            self.chunks[id := next(self.ids)] = struct.unpack("<II", body)[0], bytearray(wire.CHUNK)
            return wire.message(wire.GRANT, self.describe(id) + struct.pack("<Q", ROOM), sequence)
        if kind == wire.LIST:
            listed = struct.pack("<II", len(self.chunks), 0) + b"".join(map(self.describe,
                                                                            self.chunks))
            return wire.message(wire.CHUNKS, listed.ljust(8 + 168 * wire.CHUNK_FORMAT.size, b"\0"),
                                sequence)
        if kind == wire.FREE:
            del self.chunks[struct.unpack("<II", body)[0]]
        return wire.message(wire.USAGE, struct.pack("<QQ", ROOM, ROOM), sequence)

    def welcome(self, versions: bytes, sequence: int) -> bytes:
        body = struct.pack("<QII16sQI4s", 0, 3, 1, b"token", 1, 600, versions)
        return wire.signed(KEY, self.handshake, wire.WELCOME, body, sequence)

    def describe(self, id: int) -> bytes:
        """Every chunk is at address 0, and its id is its rkey."""
        return wire.CHUNK_FORMAT.pack(id, self.chunks[id][0], id, wire.CHUNK, 0)

    def transfer(self, kind: int, body: bytes) -> bytes:
        start = end = 8 + 16 * struct.unpack_from("<I", body)[0]
        read = []
        for offset, rkey, size in struct.iter_unpack("<QII", body[8:start]):
            _, memory = self.chunks[rkey]
            if kind == wire.WRITE:
                memory[offset:offset + size] = body[end:end + size]
                end += size
            else:
                read.append(memory[offset:offset + size])
        return b"".join(read)
