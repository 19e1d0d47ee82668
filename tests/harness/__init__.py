# SPDX-License-Identifier: GPL-2.0
"""Helpers that the tests and the benchmarks share."""

from .backends import BACKEND_KINDS, Backend, make_key, memory_server, open_backend, ram_disk
from .cgroups import CGROUP_ROOT, Cgroup
from .commands import (BUILD, GIB, KIB, LINUX, MIB, PAGE, SERIES, TOP, await_call, farmemctl, run,
                       wait_for)

__all__ = [
    "BACKEND_KINDS", "BUILD", "CGROUP_ROOT", "GIB", "KIB", "LINUX", "MIB", "PAGE", "SERIES", "TOP",
    "Backend", "Cgroup", "await_call", "farmemctl", "make_key", "memory_server", "open_backend",
    "ram_disk", "run", "wait_for",
]
