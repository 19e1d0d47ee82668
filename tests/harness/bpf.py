# SPDX-License-Identifier: GPL-2.0
"""The few bpf(2) commands that bpftool has no word for, or is too slow at."""

import contextlib
import ctypes
import os
import struct
from collections.abc import Iterator

SYS_BPF = 321
MAP_LOOKUP_ELEM, MAP_UPDATE_ELEM, OBJ_GET, MAP_GET_FD_BY_ID, LINK_UPDATE = 1, 2, 7, 14, 29


def bpf(command: int, attributes: bytes) -> int:
    libc = ctypes.CDLL(None, use_errno=True)
    result: int = libc.syscall(SYS_BPF, command, attributes, len(attributes))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def open_pin(path: str) -> int:
    name = ctypes.create_string_buffer(os.fsencode(path))
    return bpf(OBJ_GET, struct.pack("Q", ctypes.addressof(name)))


@contextlib.contextmanager
def pinned(path: str) -> Iterator[int]:
    descriptor = open_pin(path)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def on_element(command: int, path: str, key: bytes, value: bytes) -> bytes:
    buffers = [ctypes.create_string_buffer(part, len(part)) for part in (key, value)]
    with pinned(path) as descriptor:
        bpf(command, struct.pack("QQQ", descriptor, *map(ctypes.addressof, buffers)))
    return buffers[1].raw


def lookup(path: str, key: bytes, size: int) -> bytes:
    return on_element(MAP_LOOKUP_ELEM, path, key, bytes(size))


def update(path: str, key: bytes, value: bytes) -> None:
    on_element(MAP_UPDATE_ELEM, path, key, value)


def open_map(map_id: int) -> int:
    return bpf(MAP_GET_FD_BY_ID, struct.pack("I", map_id))


def update_link(link: int, struct_ops_map: int) -> None:
    bpf(LINK_UPDATE, struct.pack("II", link, struct_ops_map))
