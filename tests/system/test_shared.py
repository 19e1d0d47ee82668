# SPDX-License-Identifier: GPL-2.0
# guest: --far-node 128M
# shares: node
"""Shared memory goes through the policies, the pipeline and the fault hook."""

import contextlib
import itertools
import threading
from pathlib import Path

import pytest

from harness import BUILD, MIB, PAGE, run, wait_for
from workloads import CheckMem
from workloads.faulty_disk import NAME, dmsetup, open_faulty_disk
from workloads.offload import (LOCAL, SIZE, attach, await_empty_backends, backend_status,
                               evict_all, exercise, filled, grown, offloaded, settle)

POLICIES = BUILD / "tests/policies"
names = itertools.count()


@pytest.fixture
def brd(make_backend):
    return make_backend("brd")


@contextlib.contextmanager
def two_mappers(cgroup, size=SIZE):
    """Unrelated processes that map one file differently. The first never touches it."""
    options = {"backing": "tmpfs", "name": next(names)}
    try:
        with (CheckMem(cgroup, size, **options) as idle,
              filled(cgroup, size, skew=77, **options) as busy):
            yield idle, busy
    finally:
        for file in Path("/dev/shm").glob("checkmem*"):
            file.unlink()


@pytest.mark.parametrize("backing, backend", [("anonymous", "zram"), ("memfd", "rdma"),
                                              ("sysv", "brd")], indirect=["backend"])
@pytest.mark.slow_for("memfd-rdma")
def test_it_leaves_in_batches_and_comes_back_through_the_hook(cgroup, backend, backing):
    with offloaded(cgroup, backend, POLICIES / "witness.bpf.o", size=10 * MIB,
                   backing=backing) as memory:
        stored = backend_status(backend)
        assert stored["written_pages"] > 16 * stored["write_requests"]
        with memory.fork() as child:
            memory.churn(pages=1280)
            child.churn(first=1280)
            for process in (memory, child):
                process.advance(500)
                process.stop()
            child.verify()
        memory.verify()
        status = cgroup.await_idle()
        assert status["evicted_pages"] > 10 * status["kernel_reclaimed_pages"]
        assert status["evicted_pages"] > 32 * status["shootdowns"]
        assert status["parameters"]["shared"] > 0.9 * status["faults"] > memory.pages / 4
        cgroup.detach()
        assert memory.far_pages() == 0
        memory.verify()
    await_empty_backends()


def test_a_policy_chooses_its_victims(cgroup, brd):
    with offloaded(cgroup, brd, POLICIES / "picky.bpf.o", backing="memfd") as memory:
        assert set(memory.places()[::4]) == {"L"}
        memory.verify()


def test_a_page_that_any_process_uses_stays_and_counts_once(cgroup, brd):
    hot = {"first": 1000, "pages": 600}
    with two_mappers(cgroup) as (idle, busy):
        busy.churn(**hot)
        cgroup.attach("cold", "--backend", brd, "--set", "min_idle_ms=2000", "--set", "scan_ms=200")
        cold = idle.pages - hot["pages"]
        # far_pages() must wait: mincore() holds each page, which can keep one in the swap cache.
        wait_for(lambda: cgroup.status()["evicted_pages"] >= cold, "eviction", interval=0.2)
        scans = cgroup.status()["scans"]
        wait_for(lambda: cgroup.status()["scans"] > scans + 4, "the last of it", interval=0.2)
        wait_for(lambda: idle.far_pages() >= cold, "the idle pages to leave")
        assert idle.far_pages(**hot) == 0
        seen = sum(age["local_bytes"] + age["far_bytes"] for age in cgroup.status()["idle_ages"])
        assert SIZE <= seen < SIZE + MIB
        busy.stop()
        idle.verify()


def test_a_page_has_one_state_whoever_faults(cgroup, brd):
    with two_mappers(cgroup, 2 * MIB) as processes:
        attach(cgroup, brd, None, POLICIES / "witness.bpf.o")
        for process in processes:
            evict_all(cgroup, process)
            process.verify()
        assert cgroup.status()["parameters"]["remembered"] > 0.9 * process.pages


def test_it_is_prefetched_and_mapped(cgroup, brd):
    with two_mappers(cgroup) as (_, busy):
        attach(cgroup, brd, 12 * MIB, "auto")
        evict_all(cgroup, busy)
        before = cgroup.await_idle()
        busy.verify()
        assert grown(cgroup, before)["faults"] < busy.pages / 10
        wait_for(lambda: grown(cgroup, before)["prefetch_hits"] > busy.pages / 2, "the hits")


def test_pinned_and_locked_pages_stay(cgroup, brd):
    with two_mappers(cgroup) as (idle, busy):
        busy.pin(pages=256)
        busy.lock(first=256, pages=256)
        attach(cgroup, brd)
        settle(cgroup)
        exercise(idle, touches=2000)
        assert idle.far_pages(pages=512) == 0 < idle.far_pages()


def test_holes_punched_in_far_memory_read_as_zeros_and_free_its_space(cgroup, brd):
    with offloaded(cgroup, brd, "auto", backing="memfd") as memory, memory.fork() as child:
        child.churn(first=3072)
        for _ in range(3):
            memory.advise("remove", pages=3072)
            assert backend_status(brd)["used_bytes"] <= 5 * MIB
            memory.verify(pages=1024)
            memory.fill(pages=3072)
        child.stop()
        memory.verify()


def test_a_failed_read_or_write_costs_no_page(cgroup, backend_stack):
    disk = backend_stack.enter_context(open_faulty_disk())
    with offloaded(cgroup, disk.backend, size=8 * MIB, backing="memfd") as memory:
        memory.lock_program()
        disk.become("no reads")
        assert memory.survey() * PAGE >= memory.size - LOCAL - MIB
        disk.become("no writes")
        memory.verify()
        wait_for(lambda: cgroup.status()["write_errors"], "writes to fail")
        disk.become("healthy")
        settle(cgroup)
        memory.verify()


def test_a_read_that_fails_after_its_reader_died_costs_no_page(cgroup, backend_stack):
    disk = backend_stack.enter_context(open_faulty_disk())
    with two_mappers(cgroup, 2 * MIB) as (survivor, victim):
        for process in (survivor, victim):
            process.lock_program()
        attach(cgroup, disk.backend, local=None)
        evict_all(cgroup, victim)
        before = cgroup.await_idle()
        with disk.suspended():
            victim.send("verify")
            wait_for(lambda: grown(cgroup, before)["faults"], "the read to begin")
            victim.close()
            dmsetup("load", NAME, "--table", disk.table("no reads"))
        wait_for(lambda: backend_status(disk.backend)["read_errors"], "the read to fail")
        disk.become("healthy")
        cgroup.detach()
        survivor.verify()


def test_fallocate_does_not_fail_for_the_budget(cgroup, brd, tmp_path):
    attach(cgroup, brd)
    run("mount", "-t", "tmpfs", "none", tmp_path)
    try:
        cgroup.run("fallocate", "--length=100M", tmp_path / "file")
        settle(cgroup, 96 * MIB)
    finally:
        run("umount", tmp_path)


def test_it_goes_to_a_node_and_back(cgroup, make_backend):
    with filled(cgroup, 4 * MIB, backing="memfd") as memory:
        cgroup.attach(POLICIES / "shuttle.bpf.o", "--backend", make_backend("node", size=64 * MIB),
                      "--set", "down=1")
        wait_for(lambda: cgroup.status()["node_bytes"] >= memory.size, "the pages to go down")
        cgroup.attach("--set", "up=1")
        exercise(memory, touches=2000)
        cgroup.attach("--set", "down=0")
        wait_for(lambda: cgroup.status()["node_bytes"] < MIB / 4, "the pages to come up")
        memory.verify()


def test_a_detach_waits_for_the_memory_of_an_empty_cgroup_to_be_freed(make_cgroup, brd):
    """The file stands for a process that has exited, and whose memory a worker has yet to free."""
    cgroup, file = make_cgroup(memory_high=4 * MIB), Path("/dev/shm/outlives")
    attach(cgroup, brd, local=None)
    cgroup.run("dd", "if=/dev/zero", f"of={file}", "bs=64K", "count=192")
    assert cgroup.read_int("memory.swap.current") > 4 * MIB
    removal = threading.Timer(0.5, file.unlink)
    removal.start()
    try:
        cgroup.detach()
    finally:
        removal.join()
