# SPDX-License-Identifier: GPL-2.0
"""An object client over TCP, written from docs/protocol.md."""

import os
import struct

from pool import wire
from pool.wire import message

from .parts import Server

BATCH, RESULTS = 17, 18
(NOTHING, MAP, UNMAP, READ, WRITE, CLEAR, COPY, GATHER, AGGREGATE, CALL, GET, PUT, DELETE,
 REHASH, CONSTRUCT, DESTROY, EXTEND, OPERATE, SCAN) = range(19)
DONE, INVALID, UNKNOWN, NOT_OWNED, FULL, ABSENT, TOO_COSTLY, DECLINED, BROKEN, OVER_LIMIT = range(10)


def op(code: int, address: int = 0, count: int = 0, payload: bytes = b"", width: int = 0,
       variant: int = 0, reserved: int = 0) -> bytes:
    return struct.pack("<BBHIQII", code, variant, width, len(payload), address, count,
                       reserved) + payload


class Peer(wire.Stream):
    """It speaks version 1, which has no TLS."""

    def __init__(self, server: Server, source: str = "127.0.0.1") -> None:
        super().__init__(source)
        self.server = server
        self.dial(server.tcp)

    def log_in(self, features: int = 1) -> "Peer":
        nonce, key = os.urandom(32), self.server.key.read_bytes()
        challenge = wire.body_of(self.exchange(message(wire.HELLO, nonce)), wire.CHALLENGE)
        handshake = nonce + challenge + wire.address(self.server.tcp)
        login = struct.pack("<QII32s96s", features, 3, 0, b"", b"test")
        reply = self.exchange(wire.signed(key, handshake, wire.LOGIN, login))
        body = wire.body_of(reply, wire.WELCOME)
        assert reply == wire.signed(key, handshake, wire.WELCOME, body[:-32])
        assert struct.unpack_from("<QI", body) == (features & 3, 0)
        return self

    def __call__(self, *ops: bytes) -> list[bytes | int]:
        """For each operation, its data if it has any, or else its outcome."""
        body, results = wire.body_of(self.exchange(message(BATCH, b"".join(ops))), RESULTS), []
        while body:
            outcome, length = struct.unpack_from("<II", body)
            results.append(body[8:8 + length] or outcome)
            body = body[8 + length:]
        return results
