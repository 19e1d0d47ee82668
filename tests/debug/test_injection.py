# SPDX-License-Identifier: GPL-2.0
# guest: --far-node 256M
"""Allocations and requests fail at each stage. The runner's kmemleak scan finds what leaks."""

import contextlib
from pathlib import Path

import pytest

from harness import BUILD, farmemctl, make_key, memory_server, run, wait_for
from workloads.faulty_disk import open_faulty_disk
from workloads.offload import (attach, await_empty_backends, backend_status, evict_all, exercise,
                               filled, offloaded, setting, settle)

pytestmark = pytest.mark.debug_kernel

DEBUGFS = Path("/sys/kernel/debug")
MANY = 1 << 30


@contextlib.contextmanager
def injecting(kind, **attributes):
    """Arms one of the kernel's fault attributes. Yields a function that counts its failures."""
    directory = DEBUGFS / kind
    with contextlib.ExitStack() as stack:
        for name, value in {"verbose": 0, "times": MANY, **attributes}.items():
            stack.enter_context(setting(directory / name.replace("_", "-"), value))
        yield lambda: MANY - int((directory / "times").read_text(), 0)


def failing_in_module(kind, **attributes):
    """Fails the allocations that have the module's code among their nearest callers."""
    [fields] = [line.split() for line in Path("/proc/modules").read_text().splitlines()
                if line.startswith("farmem ")]
    start = int(fields[5], 16)
    symbols = [line.split() for line in Path("/proc/kallsyms").read_text().splitlines()
               if line.endswith("[farmem]")]
    end = max(int(address, 16) for address, kind, *_ in symbols
              if kind in "tT" and int(address, 16) - start < int(fields[1])) + 4096
    if kind == "fail_page_alloc":
        attributes = {"min_order": 0, "ignore_gfp_highmem": "N", **attributes}
    return injecting(kind, require_start=hex(start), require_end=hex(end), stacktrace_depth=12,
                     ignore_gfp_wait="N", **attributes)


def assert_nothing_kept(cgroup):
    """kmemleak does not track pages, but a lost one would still be charged."""
    def charged():
        # Dropping caches empties each CPU's batches of pages too.
        Path("/proc/sys/vm/drop_caches").write_text("1")
        return sum(cgroup.read_keys()[key] for key in ("anon", "shmem", "swapcached"))

    await_empty_backends()
    wait_for(lambda: not charged(), "every page to be freed")


@pytest.mark.parametrize("kind", ["failslab", "fail_page_alloc"])
def test_allocations_fail_while_shared_memory_is_prefetched(cgroup, make_backend, kind):
    with filled(cgroup, 2 << 20, "mixed", backing="anonymous") as memory:
        attach(cgroup, make_backend("brd"), local=None, policy="clock")
        with failing_in_module(kind, probability=10) as failures:
            for _ in range(3):
                evict_all(cgroup, memory)
                memory.touch(write=True)
            assert failures() > 0
        assert cgroup.status()["prefetched_pages"]
        memory.verify()
    assert_nothing_kept(cgroup)


@pytest.mark.parametrize("kind", ["failslab", "fail_page_alloc"])
def test_allocations_fail_under_load(cgroup, backend, kind):
    with filled(cgroup, kind="mixed", page_size="huge") as memory:
        attach(cgroup, backend, local=None)
        with failing_in_module(kind, probability=20) as failures:
            cgroup.write("memory.high", "6M")
            exercise(memory, touches=1000)
            assert failures() > 0
        settle(cgroup)
        cgroup.write("memory.high", "max")
        cgroup.detach()
        memory.verify()
    assert_nothing_kept(cgroup)


@pytest.mark.parametrize("kind", ["failslab", "fail_page_alloc"])
def test_allocations_fail_between_the_tiers(cgroup, make_backend, kind):
    with filled(cgroup, 4 << 20, "mixed", page_size="huge") as memory:
        cgroup.attach(BUILD / "tests/policies/shuttle.bpf.o", "--backend",
                      make_backend("node", size=64 << 20))
        cgroup.attach("--set", "down=1", "--set", "up=1")
        wait_for(lambda: cgroup.status()["shadow_hits"] > 500, "round trips")
        with failing_in_module(kind, probability=20) as failures:
            exercise(memory, touches=1000)
            assert failures() > 0
        cgroup.detach()
        memory.verify()
    assert_nothing_kept(cgroup)


@pytest.mark.parametrize("kind", ["failslab", "fail_page_alloc"])
def test_allocations_fail_while_huge_pages_move_whole(cgroup, make_backend, kind):
    """Not shared ones: shmem_writepage() leaks empty nodes at a failure, and Linux warns of them."""
    with filled(cgroup, 8 << 20, "mixed", page_size="huge") as memory:
        cgroup.attach("builtin", "--backend", make_backend("brd"), "--set", "granularity=2M")
        with failing_in_module(kind, probability=30) as failures:
            for _ in range(3):
                evict_all(cgroup, memory)
                memory.touch(write=True)
            assert failures() > 0
        memory.verify()
    assert_nothing_kept(cgroup)


@pytest.fixture
def spec(request, tmp_path):
    """The arguments that add a backend of a kind."""
    transport, _, encrypt = request.param.partition("+")
    if transport not in ("rdma", "tcp"):
        yield [request.param]
        return
    key = make_key(tmp_path / "key")
    with memory_server(key, 64 << 20, transport) as (_, endpoint):
        yield [f"{transport}://{endpoint}", "--key", key, *["--encrypt"] * bool(encrypt)]


@pytest.mark.parametrize("spec, kind", [("zram", "failslab"), ("zram", "fail_page_alloc"),
                                        ("node:1", "failslab"), ("rdma", "failslab"),
                                        ("tcp+encrypt", "failslab")],
                         indirect=["spec"])
def test_allocations_fail_at_each_step_of_setting_up_and_tearing_down(cgroup, spec, kind):
    steps = [("backend", "add", "frail", *spec, "--size", "32M"),
             ("attach", cgroup, "clock", "--backend", "frail", "--local", "4M"),
             ("attach", cgroup, "fifo"), ("status", cgroup), ("detach", cgroup),
             ("backend", "remove", "frail")]
    run("modprobe", "farmem")
    refusals = 0
    with filled(cgroup, 6 << 20, "mixed") as memory:
        for step in steps:
            # Every nth allocation fails, for ever larger n, until the command gets through.
            for interval in (*range(1, 12), 16, 32, 64, 256, MANY):
                with failing_in_module(kind, interval=interval, probability=100):
                    done = farmemctl(*step, check=False)
                if not done.returncode:
                    break
                assert done.returncode == 1 and done.stderr, done
                refusals += 1
            assert not done.returncode, done.stderr
            memory.verify()
    assert refusals
    assert not farmemctl("backend", "list", "--json")
    wait_for(lambda: not run("rmmod", "farmem", check=False).returncode, "the module to unload")


def test_some_requests_fail(cgroup, backend_stack):
    """On a mapped device: the block layer injects, and a RAM disk is reached past it."""
    backend = backend_stack.enter_context(open_faulty_disk()).backend
    with offloaded(cgroup, backend) as memory:
        memory.lock_program()
        with (setting(f"/sys/block/{backend.device.name}/make-it-fail", 1),
              injecting("fail_make_request", probability=10)):
            def both_kinds_failed():
                assert memory.survey() < memory.pages
                counts = backend_status(backend)
                return counts["read_errors"] and counts["write_errors"]

            wait_for(both_kinds_failed, "reads and writes to fail")
        # The device kept the data, and no failed write may have cost a page.
        memory.verify()
    assert_nothing_kept(cgroup)
