# SPDX-License-Identifier: GPL-2.0
# shares: commands
"""A writer that waits for a process's mmap lock keeps the evictors out of that process."""

import contextlib
import subprocess

import pytest

from harness import MIB, PAGE, await_call, wait_for
from workloads.checkmem import ADVICE
from workloads.offload import LOCAL, SIZE, attach, evict_all, filled, settle


@pytest.fixture
def memory(faulty, make_backend, cgroup):
    """Its first page is on the faulty disk, and any others will go to a sound one."""
    with filled(cgroup) as memory:
        memory.lock_program()
        attach(cgroup, faulty.backend, local=None)
        wait_for(lambda: memory.advise("pageout", pages=1) or memory.far_pages(), "a page to go")
        wait_for(lambda: memory.advise("pageout", pages=1) or not cgroup.status()["shadow_bytes"],
                 "its frame to be freed")
        attach(cgroup, f"{make_backend('brd')},{faulty.backend}", local=None)
        yield memory


@contextlib.contextmanager
def locked(memory, faulty):
    """A debugger's read hangs with the lock held. Yields a way to queue a writer behind it."""
    def start(function, command):
        await_call(processes.enter_context(subprocess.Popen(command, shell=True)), function)

    with contextlib.ExitStack() as processes, faulty.suspended():
        start("access_remote_vm", f"exec dd if=/proc/{memory.pid}/mem skip={memory.address}B "
                                  "count=1 of=/dev/null status=none")
        yield lambda: start("clear_refs_write", f"echo 5 >/proc/{memory.pid}/clear_refs")


def test_faults_that_hold_up_a_writer_do_not_wait_at_the_budget(cgroup, memory, faulty):
    with filled(cgroup, LOCAL + MIB) as ballast:
        ballast.lock()
        evict_all(cgroup, memory)
        cgroup.attach("--local", f"{LOCAL // 1024}K")
        # Or reclaim may lock a page as it arrives, and that fault would let the writer through.
        cgroup.write("memory.swap.max", 0)
        before = cgroup.status()
        # The first writer makes the call queue, so that the second is sure to be behind it.
        with locked(memory, faulty) as queue_writer:
            queue_writer()
            memory.send("advise", advice=ADVICE["populate"], first=1, pages=SIZE // PAGE - 1)
            await_call(memory, "madvise")
            queue_writer()
        memory.receive()
        after = cgroup.status()
    assert after["faults"] - before["faults"] >= SIZE // PAGE - 1
    assert after["budget_waits"] - before["budget_waits"] < SIZE // PAGE // 10
    memory.verify()


def test_a_locked_process_gives_pages_while_a_neighbour_is_busy(cgroup, memory, faulty):
    with filled(cgroup, MIB) as neighbour:
        neighbour.churn(8)
        with locked(memory, faulty) as queue_writer:
            queue_writer()
            cgroup.attach("--local", f"{LOCAL // 1024}K")
            settle(cgroup)
            assert cgroup.status()["kernel_reclaimed_pages"] * PAGE >= SIZE - LOCAL
        neighbour.stop()
    memory.verify()
