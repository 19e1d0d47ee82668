# SPDX-License-Identifier: GPL-2.0
"""An agent's side of <farmem/farmem_agent.h>, spelt out so that a change to it fails the tests."""

import ctypes
import fcntl
import os
import struct
from collections.abc import Sequence

ORDER = 0x4028FA81
PREFETCH, PREFETCH_PAGES, EVICT = range(3)


def map_path(cgroup: os.PathLike[str], name: str) -> str:
    return f"/sys/fs/bpf/farmem/{os.stat(cgroup).st_ino}/maps/{name}"


def order(cgroup: os.PathLike[str], action: int, pid: int, address: int, pages: int,
          stride: int = 0, zero: int = 0) -> int:
    """Returns 0 or an errno."""
    request = struct.pack("QQQIIiI", os.stat(cgroup).st_ino, address, pages, pid, action, stride,
                          zero)
    with open("/dev/farmem", "rb", buffering=0) as device:
        try:
            fcntl.ioctl(device, ORDER, request)
        except OSError as error:
            return error.errno
    return 0


def order_list(cgroup: os.PathLike[str], pid: int, addresses: Sequence[int]) -> int:
    array = (ctypes.c_uint64 * len(addresses))(*addresses)
    return order(cgroup, PREFETCH_PAGES, pid, ctypes.addressof(array), len(addresses))
