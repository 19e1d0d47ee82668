# SPDX-License-Identifier: GPL-2.0
"""The few bpf(2) commands that bpftool has no word for."""

import ctypes
import os
import struct

SYS_BPF = 321
OBJ_GET, MAP_GET_FD_BY_ID, LINK_UPDATE = 7, 14, 29


def bpf(command: int, attributes: bytes) -> int:
    libc = ctypes.CDLL(None, use_errno=True)
    result: int = libc.syscall(SYS_BPF, command, attributes, len(attributes))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def open_pin(path: str) -> int:
    name = ctypes.create_string_buffer(os.fsencode(path))
    return bpf(OBJ_GET, struct.pack("Q", ctypes.addressof(name)))


def open_map(map_id: int) -> int:
    return bpf(MAP_GET_FD_BY_ID, struct.pack("I", map_id))


def update_link(link: int, struct_ops_map: int) -> None:
    bpf(LINK_UPDATE, struct.pack("II", link, struct_ops_map))
