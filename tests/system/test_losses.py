# SPDX-License-Identifier: GPL-2.0
# guest: --no-take-turns
# shares: parallel
"""Ways in which an operator, a device or a race could cost a good page, or hand back a wrong one."""

import contextlib
import errno
import mmap
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import BUILD, MIB, PAGE, await_call, farmemctl, run, wait_for
from harness.backends import add_partition, ram_disk, zram_disk
from harness.commands import PATIENCE
from workloads import Sigbus
from workloads.faulty_disk import Swapoff
from workloads.offload import backend_status, evict_all, filled, kernel_log, offloaded, setting

HUGE = 2 * MIB
PARTS = 512
THP = Path("/sys/kernel/mm/transparent_hugepage")


def overwrite(device, offset, size):
    with open(device, "r+b", buffering=0) as disk:
        os.pwrite(disk.fileno(), b"\xa5" * size, offset)
        os.fsync(disk)


@pytest.mark.parametrize("disk", [zram_disk, ram_disk])
def test_nobody_else_can_write_to_the_device(backend_stack, cgroup, disk):
    device, backend = backend_stack.enter_context(disk()), "guarded"
    farmemctl("backend", "add", backend, f"block:{device}", "--size", "64M")
    backend_stack.callback(farmemctl, "backend", "remove", backend)
    with offloaded(cgroup, backend, size=10 * MIB) as memory:
        with pytest.raises(OSError) as by_write:
            overwrite(device, 0, 8 * MIB)
        with open(device, "r+b") as disk, pytest.raises(OSError) as by_mapping:
            mmap.mmap(disk.fileno(), MIB)
        assert by_write.value.errno == by_mapping.value.errno == errno.ETXTBSY
        for command in (["blkdiscard", "--force", "--length=8M"],
                        ["blkdiscard", "--force", "--zeroout", "--length=8M"],
                        ["fallocate", "--punch-hole", "--length=8M"]):
            assert run(*command, device, check=False).returncode, command
        with pytest.raises(OSError):
            add_partition(device, 8, 4096)
        by_io_uring = run("uring-discard", device, 8 * MIB, check=False)
        memory.verify()
        assert by_io_uring.returncode == errno.ETXTBSY


def test_the_device_is_free_again_afterwards(make_backend):
    backend = make_backend("brd")
    farmemctl("backend", "remove", backend)
    overwrite(backend.device, 0, PAGE)
    with open(backend.device, "rb") as disk:
        assert disk.read(PAGE) == b"\xa5" * PAGE
    add_partition(backend.device, 8, 4096)
    run("partx", "--delete", "--nr=1", backend.device)


@pytest.mark.parametrize("page_size", ["4k", "huge"])
def test_a_write_below_the_device_is_noticed_and_never_mapped(cgroup, faulty, page_size):
    with filled(cgroup, HUGE, page_size=page_size) as memory:
        memory.lock_program()
        cgroup.attach("builtin", "--backend", faulty.backend, "--set", "granularity=2M")
        evict_all(cgroup, memory)
        wait_for(lambda: cgroup.reclaim() or not cgroup.await_idle()["shadow_bytes"], "no frames")
        for page in (3, 200):
            overwrite(faulty.disk, memory.slot(page) * PAGE, PAGE)

        assert memory.survey() == 2
        wait_for(lambda: backend_status(faulty.backend)["lost_pages"] == 2, "the count")
        assert backend_status(faulty.backend)["health"] == "down"
        assert any("no longer holds what was written" in line for line in kernel_log())
    wait_for(lambda: backend_status(faulty.backend)["health"] == "ok", "the loss to be forgotten")


@contextlib.contextmanager
def far_page_run(cgroup, faulty, **options):
    """A process with 2 MiB that is all far, and in no frame."""
    with filled(cgroup, HUGE, **options) as memory:
        memory.lock_program()
        cgroup.attach(BUILD / "tests/policies/shuttle.bpf.o", "--backend", faulty.backend,
                      "--set", "down=1", "--set", "granularity=2M")
        wait_for(lambda: cgroup.status()["evicted_pages"] >= PARTS, "every page to leave")
        cgroup.attach("builtin")
        yield memory


def file_of(memory):
    return next(Path(f"/proc/{memory.pid}/map_files").glob(f"{memory.address:x}-*"))


def test_swapoff_loses_no_good_part_of_a_huge_page_that_is_being_read(cgroup, faulty):
    with far_page_run(cgroup, faulty, page_size="huge") as memory:
        device, bad_slot = backend_status(faulty.backend)["device"], memory.slot(7)
        faulty.become("stuck", bad_slot)
        try:
            memory.send("verify", first=100, pages=1)
            wait_for(lambda: cgroup.status()["restored_huge_pages"], "the read to begin")
            swapoff = Swapoff(device)
            # Nobody else may have to wait as long as swapoff does.
            run("blockdev", "--getsize64", device, timeout=20)
        finally:
            faulty.become("healthy", bad_slot)
        memory.receive()
        assert swapoff.wait() == 0
        assert memory.survey() == memory.survey(first=7, pages=1) == 1


@pytest.mark.parametrize("way", ["swapoff", "detach"])
def test_a_read_that_failed_earlier_costs_no_page_once_the_device_is_well(cgroup, faulty, way):
    with far_page_run(cgroup, faulty) as memory:
        faulty.become("no reads")
        assert memory.survey(pages=4) == 4
        faulty.become("healthy")
        if way == "swapoff":
            run("swapoff", backend_status(faulty.backend)["device"])
        else:
            cgroup.detach()
        assert memory.far_pages() == 0
        memory.verify()


def test_a_dead_device_is_not_removed_from_under_its_pages(cgroup, faulty):
    with far_page_run(cgroup, faulty, backing="memfd") as memory:
        faulty.become("dead")
        assert farmemctl("detach", cgroup, "--force", "--json")["left_bytes"] >= HUGE
        done = farmemctl("backend", "remove", faulty.backend, check=False)
        assert done.returncode == 1 and "does not answer" in done.stderr
        faulty.become("healthy")
        memory.verify()


def test_clean_pages_are_not_given_up_for_copies_that_cannot_be_read(cgroup, faulty):
    with far_page_run(cgroup, faulty) as memory:
        memory.verify(first=1)
        faulty.become("dead")
        with pytest.raises(Sigbus):
            memory.verify(pages=1)
        wait_for(lambda: backend_status(faulty.backend)["health_reason"] == "fails to read")
        cgroup.reclaim()
        memory.verify(first=1)
        faulty.become("healthy")


def test_nor_are_they_when_a_write_is_the_first_to_fail(cgroup, faulty):
    with far_page_run(cgroup, faulty) as clean:
        clean.verify()
        with filled(cgroup, MIB) as dirty:
            dirty.lock_program()
            faulty.become("dead")
            wait_for(lambda: dirty.advise("pageout") or
                     backend_status(faulty.backend)["write_errors"], "a write to fail")
            cgroup.reclaim()
            clean.verify()
            faulty.become("healthy")


def test_a_detach_does_not_hang_with_a_device_that_holds_only_a_file(cgroup, faulty):
    with far_page_run(cgroup, faulty, backing="memfd") as memory, open(file_of(memory), "rb"):
        memory.close()
        with faulty.suspended():
            assert farmemctl("detach", cgroup, "--json", timeout=30)["left_bytes"] >= HUGE


class ReaderHold:
    """See tests/policies/holds_reader.bpf.c."""

    PINS = Path("/sys/fs/bpf/hold")

    def __enter__(self):
        self.PINS.mkdir()
        run("bpftool", "prog", "load", BUILD / "tests/policies/holds_reader.bpf.o",
            self.PINS / "link", "pinmaps", self.PINS, "autoattach")
        return self

    def map(self, command, *value):
        return run("bpftool", "map", command, "pinned", self.PINS / "stage", "key", *"0000",
                   *value).stdout

    def is_holding(self):
        return '"value": 1' in self.map("lookup")

    def release(self):
        self.map("update", "value", *"2000")

    def __exit__(self, *_):
        self.release()
        shutil.rmtree(self.PINS)


@contextlib.contextmanager
def on_first_cpu():
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {0})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def test_a_huge_shared_read_beside_read_and_a_hole_punch(cgroup, faulty):
    """read() misses the swap cache, a fault puts a huge frame there, read() splits the entry."""
    with (on_first_cpu(), setting(THP / "shmem_enabled", "always"), ReaderHold() as hold,
          far_page_run(cgroup, faulty, page_size="huge", backing="memfd") as memory,
          memory.fork() as faulter):
        file = file_of(memory)
        with faulty.suspended():
            reader = subprocess.Popen(["taskset", "--cpu-list", "1", "dd", f"if={file}", "bs=4K",
                                       "skip=5", "count=1", "status=none"], stdout=subprocess.PIPE)
            wait_for(hold.is_holding, "read() to miss the swap cache")
            faulter.send("verify", first=9, pages=1)
            wait_for(lambda: cgroup.status()["restored_huge_pages"], "the huge read to begin")
            faulter.close()
            hold.release()
            await_call(reader, "folio_wait")
            memory.advise("remove", first=100, pages=1)
        page = reader.communicate(timeout=20 * PATIENCE)[0]
        memory.verify()
        with open(file, "rb", buffering=0) as again:
            assert page == os.pread(again.fileno(), PAGE, 5 * PAGE) != bytes(PAGE)
