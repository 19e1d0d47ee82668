# SPDX-License-Identifier: GPL-2.0
"""In a guest: a backend of each kind, each with far pages, made by the farmemctl on the PATH."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from harness import MIB, Cgroup, farmemctl, make_key, memory_server, ram_disk, wait_for
from workloads import CheckMem
from workloads.offload import filled

CONFIG = Path("/etc/farmem/farmem.conf")
KEY = CONFIG.with_name("pool.key")
SIZE, LOCAL = 7 * MIB, 4 * MIB
KINDS = ("zram", "block", "rdma", "node")
DECLARED = """\
[backend block]
spec = block:{disk}
size = 32M
[backend rdma]
spec = rdma://{server}
key = pool.key
size = 16M
[backend node]
spec = node:1
size = 32M
[attach block.service]
policy = builtin
backend = block
local = 4M
[attach rdma.service]
policy = builtin
backend = rdma
local = 4M
[attach node.service]
policy = builtin
backend = node
local = 4M
"""
BY_HAND = ("attach", "zram.service", "fifo", "--local", "4M", "--set", "prefetch=none",
           "--set", "granularity=4K")


@dataclass
class Scene:
    """The cgroup KIND.service is on the backend KIND. All but zram are in the configuration."""

    memories: list[CheckMem]

    def await_far_pages(self) -> None:
        wait_for(lambda: [status["far_bytes"] >= SIZE - LOCAL
                          for status in farmemctl("status", "--json")] == [True] * len(KINDS),
                 "pages to go to each backend")

    def verify(self) -> None:
        for memory in self.memories:
            memory.verify()


@contextlib.contextmanager
def open_scene() -> Iterator[Scene]:
    CONFIG.parent.mkdir(exist_ok=True)
    with contextlib.ExitStack() as stack:
        disk = stack.enter_context(ram_disk())
        _, server = stack.enter_context(memory_server(make_key(KEY), 16 * MIB))
        CONFIG.write_text(DECLARED.format(disk=disk, server=server))
        stack.callback(CONFIG.unlink)
        stack.callback(farmemctl, "revert", "--all")
        cgroups = [stack.enter_context(Cgroup(f"{kind}.service")) for kind in KINDS]
        scene = Scene([stack.enter_context(filled(cgroup, SIZE)) for cgroup in cgroups])
        farmemctl("apply")
        farmemctl(*BY_HAND)
        scene.await_far_pages()
        yield scene
