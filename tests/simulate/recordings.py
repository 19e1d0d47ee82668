# SPDX-License-Identifier: GPL-2.0
"""Reads and writes recorded traces as docs/simulating.md specifies them, without farmemctl."""

import io
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

HEADER = b"\x89farmem\n" + struct.pack("<I", 1)
ALL = (1 << 512) - 1
WORD = (1 << 64) - 1
FIELDS: dict[str, list[str]] = {
    "fault": ["pid", "page", "offset", "tid", "ip", "flags"],
    "look": ["pid", "page", "pages", "far", "accessed", "dirty"],
    "prefetch": ["pid", "page"],
    "exit": ["pid"],
    "mapping": ["pid", "page", "length", "file_offset", "inode", "kind", "flags", "name"],
    "dropped": ["count"],
    "end": [],
}
CHANGES = ("time", "pid", "page", "tid", "ip")
# Each bitmap, and the one that it is a part of.
BITMAPS = {"pages": None, "far": "pages", "accessed": "pages", "dirty": "accessed"}

Event = dict[str, Any]


def read_number(block: io.BytesIO) -> int:
    byte = block.read(1)[0]
    return byte if byte < 128 else byte - 128 | read_number(block) << 7


def read_bitmap(block: io.BytesIO, whole: int) -> int:
    codes, bitmap = int.from_bytes(block.read(2), "little"), 0
    for word in range(8):
        if codes >> 2 * word & 3 == 1:
            bitmap |= whole & WORD << 64 * word
        elif codes >> 2 * word & 3 == 2:
            bitmap |= int.from_bytes(block.read(8), "little") << 64 * word
    return bitmap


def read_block(payload: bytes) -> Iterator[Event]:
    block, bases = io.BytesIO(payload), dict.fromkeys(CHANGES, 0)
    while block.tell() < len(payload):
        event: Event = {"type": list(FIELDS)[read_number(block) - 1]}
        for field in ["time", *FIELDS[event["type"]]]:
            if field in BITMAPS:
                event[field] = read_bitmap(block, event.get(BITMAPS[field] or "", ALL))
            elif field in CHANGES:
                number = read_number(block)
                event[field] = bases[field] = bases[field] + (number >> 1 ^ -(number & 1)) & WORD
            elif field == "name":
                event[field] = block.read(read_number(block))
            else:
                event[field] = read_number(block)
        yield event


def read(trace: bytes) -> list[Event]:
    """The events of its whole blocks."""
    assert HEADER.startswith(trace[:len(HEADER)])
    events: list[Event] = []
    at = len(HEADER)
    while at + 8 <= len(trace):
        size, crc = struct.unpack_from("<II", trace, at)
        at += 8 + size
        if at <= len(trace):
            assert zlib.crc32(trace[at - size:at]) == crc
            events += read_block(trace[at - size:at])
    return events


def number_bytes(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + number_bytes(number >> 7)


def event_bytes(event: Event, bases: dict[str, int]) -> bytes:
    out = number_bytes(list(FIELDS).index(event["type"]) + 1)
    for field in ["time", *FIELDS[event["type"]]]:
        value = event.get(field, 0)
        if field in BITMAPS:
            out += b"\xaa\xaa" + value.to_bytes(64, "little")
        elif field in CHANGES:
            change, bases[field] = value - bases[field], value
            out += number_bytes(2 * change if change >= 0 else -2 * change - 1)
        else:
            out += number_bytes(len(value)) + value if field == "name" else number_bytes(value)
    return out


def write(events: Iterable[Event]) -> bytes:
    """A field that is left out is 0."""
    listed, out = list(events), HEADER
    for first in range(0, len(listed), 128):
        bases = dict.fromkeys(CHANGES, 0)
        payload = b"".join(event_bytes(event, bases) for event in listed[first:first + 128])
        out += struct.pack("<II", len(payload), zlib.crc32(payload)) + payload
    return out
