# SPDX-License-Identifier: GPL-2.0
"""The protocol as docs/protocol.md has it, sharing no code with farmemd or the module."""

import contextlib
import hmac
import os
import socket
import struct
import subprocess
from typing import NamedTuple

MAGIC = b"farm"
CHUNK = 4 << 20
(ERROR, HELLO, CHALLENGE, LOGIN, WELCOME, JOIN, JOINED, PING, USAGE, ALLOC, GRANT, FREE, _, LIST,
 CHUNKS, LEAVE) = range(16)
READ, DATA, WRITE, WRITTEN = range(19, 23)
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


def split(endpoint: str) -> tuple[str, int]:
    host, _, port = endpoint.rpartition(":")
    return host.strip("[]"), int(port)


def address(endpoint: str) -> bytes:
    """What follows the nonces in a handshake."""
    host, port = split(endpoint)
    host = host.partition("%")[0] if ":" in host else f"::ffff:{host}"
    return socket.inet_pton(socket.AF_INET6, host) + struct.pack("<H", port)


def signed(key: bytes, handshake: bytes, kind: int, body: bytes, sequence: int = 0) -> bytes:
    text = message(kind, body + bytes(32), sequence)[:-32]
    return text + hmac.digest(key, handshake + text, "sha256")


def body_of(reply: bytes, expected: int) -> bytes:
    magic, version, kind, length, _ = HEADER.unpack_from(reply)
    assert magic == MAGIC and (version == 1 or kind in (HELLO, CHALLENGE))
    if kind == ERROR:
        raise Refused(struct.unpack_from("<I", reply, HEADER.size)[0])
    assert kind == expected
    return reply[HEADER.size:length]


class Peer:
    """One connection over RDMA. It ends with the `with` block."""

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
        return self.ask("connect", *split(endpoint), request)

    def exchange(self, request: bytes) -> bytes:
        self.ask("send", request)
        return self.ask("receive")

    def read(self, chunk: Chunk, offset: int = 0, length: int = 4096) -> bytes:
        return self.ask("read", chunk.address + offset, chunk.rkey, length)

    def write(self, chunk: Chunk, data: bytes, offset: int = 0) -> None:
        self.ask("write", chunk.address + offset, chunk.rkey, data)


class Stream:
    """One connection over TCP, with the calls of a Peer."""

    def __init__(self, source: str = "", tos: int = 0) -> None:
        self.source, self.tos = source, tos

    def __enter__(self):
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.socket.close()

    def dial(self, endpoint: str) -> None:
        family, *_, target = socket.getaddrinfo(*split(endpoint))[0]
        self.socket = socket.socket(family)
        self.socket.settimeout(60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.setsockopt(*((socket.IPPROTO_IP, socket.IP_TOS) if family == socket.AF_INET
                                 else (socket.IPPROTO_IPV6, socket.IPV6_TCLASS)), self.tos)
        if self.source:
            self.socket.bind((self.source, 0))
        self.socket.connect(target)

    def connect(self, endpoint: str, request: bytes) -> bytes:
        self.dial(endpoint)
        reply = self.exchange(request)
        if HEADER.unpack_from(reply)[2] == ERROR:
            body_of(reply, ERROR)
        return reply

    def take(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            with contextlib.suppress(ConnectionResetError):
                if more := self.socket.recv(size - len(data)):
                    data += more
                    continue
            raise Closed
        return bytes(data)

    def receive(self) -> bytes:
        header = self.take(HEADER.size)
        return header + self.take(HEADER.unpack(header)[3] - len(header))

    def exchange(self, request: bytes) -> bytes:
        with contextlib.suppress(BrokenPipeError, ConnectionResetError):
            self.socket.sendall(request)
        return self.receive()

    def read(self, chunk: Chunk, offset: int = 0, length: int = 4096) -> bytes:
        return body_of(self.exchange(transfer(READ, [(chunk, offset, length)])), DATA)

    def write(self, chunk: Chunk, data: bytes, offset: int = 0) -> None:
        body_of(self.exchange(transfer(WRITE, [(chunk, offset, len(data))], data)), WRITTEN)


def transfer(kind: int, runs: list[tuple[Chunk, int, int]], data: bytes = b"",
             sequence: int = 0) -> bytes:
    """A READ or WRITE. Each run is a chunk, an offset and a length."""
    body = b"".join(struct.pack("<QII", chunk.address + offset, chunk.rkey, length)
                    for chunk, offset, length in runs)
    return message(kind, struct.pack("<II", len(runs), 0) + body + data, sequence)


class Control:
    """A client's control connection. Of `version` 1, it knows nothing of later ones."""

    def greet(self, endpoint: str, key: bytes, version: int) -> None:
        self.endpoint, self.key = endpoint, key
        self.queues = []
        nonce = os.urandom(32)
        challenge = self.connect(endpoint, message(HELLO, nonce, version=version))
        chosen = HEADER.unpack_from(challenge)[1]
        assert chosen <= version
        self.versions = (version, chosen) if version > 1 else (0, 0)
        self.nonces = nonce + body_of(challenge, CHALLENGE)
        self.handshake = self.nonces + address(endpoint)

    def close(self) -> None:
        for queue in self.queues:
            queue.close()
        super().close()

    def login_message(self, token: bytes = bytes(16), name: bytes = b"test", queues: int = 3,
                      features: int = 0) -> bytes:
        claim = hmac.digest(self.key, self.handshake + token, "sha256")
        body = struct.pack("<QIHH32s96s", features, queues, *self.versions, claim, name)
        return signed(self.key, self.handshake, LOGIN, body)

    def log_in(self, **fields):
        reply = self.exchange(self.login_message(**fields))
        body = body_of(reply, WELCOME)
        assert reply == signed(self.key, self.handshake, WELCOME, body[:-32])
        self.features, self.granted, self.link, self.token = struct.unpack_from("<QII16s", body)
        assert struct.unpack_from("<HH", body, 44) in (self.versions, (0, 0))
        return self

    def join(self, number: int = 0, key: bytes | None = None):
        self.queues.append(queue := self.new_queue())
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


class Session(Control, Peer):
    """Over RDMA, up to the challenge."""

    new_queue = Peer

    def __init__(self, endpoint: str, key: bytes, version: int = 1) -> None:
        super().__init__()
        self.greet(endpoint, key, version)


class TcpSession(Control, Stream):
    """Over TCP, up to the challenge."""

    def __init__(self, endpoint: str, key: bytes, version: int = 2, tos: int = 0) -> None:
        super().__init__(tos=tos)
        self.greet(endpoint, key, version)

    def new_queue(self) -> Stream:
        return Stream(tos=self.tos)
