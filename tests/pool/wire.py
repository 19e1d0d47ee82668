# SPDX-License-Identifier: GPL-2.0
"""The protocol as docs/protocol.md has it, sharing no code with farmemd or the module."""

import hmac
import os
import socket
import struct
import subprocess
from typing import NamedTuple

MAGIC = b"farm"
CHUNK = 4 << 20
(ERROR, HELLO, CHALLENGE, LOGIN, WELCOME, JOIN, _, PING, USAGE, ALLOC, GRANT, FREE, _, LIST,
 CHUNKS, LEAVE) = range(16)
MALFORMED, BAD_VERSION, DENIED, BUSY, NO_ROOM, NO_CHUNK, UNSUPPORTED = range(1, 8)
HEADER = struct.Struct("<4sHHII")
CHUNK_FORMAT = struct.Struct("<IIIIQ")


class Closed(Exception):
    """The other side dropped the connection."""


class Refused(Exception):
    """The server answered with an error, whose code is the argument."""


class Chunk(NamedTuple):
    id: int
    tag: int
    rkey: int
    size: int
    address: int


def message(kind: int, body: bytes = b"", sequence: int = 0, version: int = 1) -> bytes:
    return HEADER.pack(MAGIC, version, kind, HEADER.size + len(body), sequence) + body


def address(endpoint: str) -> bytes:
    """What follows the nonces in a handshake."""
    host, port = endpoint.split(":")
    return socket.inet_pton(socket.AF_INET6, f"::ffff:{host}") + struct.pack("<H", int(port))


def signed(key: bytes, handshake: bytes, kind: int, body: bytes, sequence: int = 0) -> bytes:
    text = message(kind, body + bytes(32), sequence)[:-32]
    return text + hmac.digest(key, handshake + text, "sha256")


def body_of(reply: bytes, expected: int) -> bytes:
    magic, version, kind, length, _ = HEADER.unpack_from(reply)
    assert (magic, version) == (MAGIC, 1)
    if kind == ERROR:
        raise Refused(struct.unpack_from("<I", reply, HEADER.size)[0])
    assert kind == expected
    return reply[HEADER.size:length]


class Peer:
    """One connection. It ends with the `with` block."""

    def __init__(self) -> None:
        self.process = subprocess.Popen(["wire-peer"], stdin=subprocess.PIPE,
                                        stdout=subprocess.PIPE, text=True, bufsize=1)

    def __enter__(self):
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self.process:
            self.process.kill()

    def ask(self, *words: object) -> bytes:
        print(*(word.hex() if isinstance(word, bytes) else word for word in words),
              file=self.process.stdin)
        outcome, *data = self.process.stdout.readline().split()
        reply = bytes.fromhex("".join(data))
        if outcome == "rejected":
            body_of(reply, ERROR)
        if outcome == "closed":
            raise Closed
        return reply

    def connect(self, endpoint: str, request: bytes) -> bytes:
        return self.ask("connect", *endpoint.split(":"), request)

    def exchange(self, request: bytes) -> bytes:
        self.ask("send", request)
        return self.ask("receive")

    def read(self, chunk: Chunk, offset: int = 0, length: int = 4096) -> bytes:
        return self.ask("read", chunk.address + offset, chunk.rkey, length)

    def write(self, chunk: Chunk, data: bytes, offset: int = 0) -> None:
        self.ask("write", chunk.address + offset, chunk.rkey, data)


class Session(Peer):
    """A client's control connection, up to the challenge."""

    def __init__(self, endpoint: str, key: bytes) -> None:
        super().__init__()
        self.endpoint, self.key = endpoint, key
        self.queues: list[Peer] = []
        nonce = os.urandom(32)
        self.nonces = nonce + body_of(self.connect(endpoint, message(HELLO, nonce)), CHALLENGE)
        self.handshake = self.nonces + address(endpoint)

    def close(self) -> None:
        for queue in self.queues:
            queue.close()
        super().close()

    def login_message(self, token: bytes = bytes(16), name: bytes = b"test") -> bytes:
        claim = hmac.digest(self.key, self.handshake + token, "sha256")
        body = struct.pack("<QII32s96s", 0, 3, 0, claim, name)
        return signed(self.key, self.handshake, LOGIN, body)

    def log_in(self, **fields: bytes) -> "Session":
        reply = self.exchange(self.login_message(**fields))
        body = body_of(reply, WELCOME)
        assert reply == signed(self.key, self.handshake, WELCOME, body[:-32])
        _, _, self.link, self.token = struct.unpack_from("<QII16s", body)
        return self

    def join(self, number: int = 0, key: bytes | None = None) -> Peer:
        self.queues.append(queue := Peer())
        queue.connect(self.endpoint, signed(key or self.key, self.handshake, JOIN,
                                            struct.pack("<II", self.link, number)))
        return queue

    def call(self, kind: int, expected: int, body: bytes = b"") -> bytes:
        return body_of(self.exchange(message(kind, body)), expected)

    def room(self) -> int:
        return struct.unpack("<QQ", self.call(PING, USAGE))[1]

    def alloc(self, tag: int = 0) -> Chunk:
        return Chunk(*CHUNK_FORMAT.unpack_from(self.call(ALLOC, GRANT,
                                                         struct.pack("<II", tag, CHUNK))))

    def free(self, chunk: Chunk) -> None:
        self.call(FREE, USAGE, struct.pack("<II", chunk.id, chunk.tag))

    def chunks(self) -> list[Chunk]:
        body = self.call(LIST, CHUNKS, bytes(8))
        count, = struct.unpack_from("<I", body)
        return [Chunk(*fields) for fields in CHUNK_FORMAT.iter_unpack(body[8:])][:count]
