# SPDX-License-Identifier: GPL-2.0
"""For guests with a far node: where pages are, by the kernel's own account."""

import contextlib
import ctypes
from collections.abc import Iterator

from .checkmem import PAGE, CheckMem
from .offload import setting

NEAR, FAR = 0, 1  # with one socket; harness.backends.far_node() suits any guest
BALANCING = "/proc/sys/kernel/numa_balancing"
DEMOTION = "/sys/kernel/mm/numa/demotion_enabled"
SYS_MOVE_PAGES = 279


def nodes(memory: CheckMem, first: int = 0, pages: int | None = None) -> list[int]:
    """Each page's node, or a negative number if it is not mapped."""
    count = memory.pages - first if pages is None else pages
    start = memory.address + first * PAGE
    addresses = (ctypes.c_ulong * count)(*range(start, start + count * PAGE, PAGE))
    found = (ctypes.c_int * count)()
    assert not ctypes.CDLL(None).syscall(SYS_MOVE_PAGES, memory.pid, ctypes.c_ulong(count),
                                         addresses, None, found, 0)
    return list(found)


def share_on(node: int, memory: CheckMem, **span: int) -> float:
    found = nodes(memory, **span)
    return found.count(node) / len(found)


@contextlib.contextmanager
def linux_leaves_pages_be() -> Iterator[None]:
    with setting(BALANCING, 0), setting(DEMOTION, 0):
        yield
