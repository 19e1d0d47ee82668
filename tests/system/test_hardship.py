# SPDX-License-Identifier: GPL-2.0
# guest: --memory 640M
"""Workloads, operators and devices at their worst: never a freeze, never a wrong byte."""

import contextlib
import ctypes
import errno
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

from harness import BUILD, GIB, MIB, PAGE, Cgroup, await_call, farmemctl, run, wait_for
from harness.commands import PATIENCE
from harness.backends import zram_disk
from workloads import CheckMem, Died, Sigbus
from workloads.faulty_disk import Swapoff
from workloads.offload import (LOCAL, SIZE, SLACK, assert_mostly_far, attach, await_empty_backends,
                               backend_status, evict_all, exercise, filled, kernel_log, offloaded,
                               other_swap, proc_bytes, setting, settle, swap_used)

FEW_LINES = 25
# Linux lets ten of a repeated message through in five seconds, and then counts the rest.
LINES_PER_SECOND = 11 / 5


@pytest.fixture
def brd(make_backend):
    return make_backend("brd")


@contextlib.contextmanager
def quiet_log():
    before, start = len(kernel_log()), time.monotonic()
    yield
    lines = kernel_log()[before:]
    assert len(lines) <= FEW_LINES + LINES_PER_SECOND * (time.monotonic() - start), lines


def allocate_until_killed(cgroup, kind):
    with CheckMem(cgroup, 4 * GIB, page_size="default") as hog:
        Path(f"/proc/{hog.pid}/oom_score_adj").write_text("1000")
        with pytest.raises(Died):
            hog.fill(kind)
        assert hog.wait() == -signal.SIGKILL


def test_endless_allocation_ends_inside_its_cgroup(make_cgroup, make_backend):
    backend = make_backend("brd", size=48 * MIB)
    greedy = make_cgroup(memory_max=8 * MIB)
    attach(greedy, backend, local=None)
    with offloaded(make_cgroup(), backend) as neighbour:
        neighbour.trickle()
        allocate_until_killed(greedy, "text")
        assert greedy.read_int("memory.swap.peak") >= 24 * MIB
        assert greedy.read_keys("memory.events")["oom_kill"] == 1
        neighbour.stop()
        neighbour.verify()


@pytest.mark.parametrize("attached", [True, False], ids=["tenant", "stranger"])
@pytest.mark.slow_for("stranger")
def test_the_whole_machine_runs_out_of_memory(make_cgroup, make_backend, attached):
    backend = make_backend("zram", size=64 * MIB)
    greedy, cgroup = make_cgroup(), make_cgroup()
    if attached:
        attach(greedy, backend, local=None)
    with offloaded(cgroup, backend) as neighbour:
        neighbour.trickle()
        allocate_until_killed(greedy, "varied")
        assert (greedy.read_int("memory.swap.peak") > 0) == attached
        neighbour.stop()
        neighbour.verify()


def test_a_tenth_local_with_many_threads(make_cgroup, brd):
    cgroup = make_cgroup(memory_max=LOCAL)
    attach(cgroup, brd, local=None)
    with filled(cgroup, 10 * LOCAL, "mixed") as memory:
        memory.churn(32)
        wait_for(lambda: memory.progress()["fewest"] >= 200, "every thread to make progress")
        memory.stop()
        memory.verify()
    assert cgroup.read_keys("memory.events")["oom"] == 0


def test_a_full_backend_keeps_pages_local_until_there_is_room(make_cgroup, make_backend):
    backend = make_backend("brd", size=12 * MIB)
    late = make_cgroup()
    with quiet_log(), offloaded(make_cgroup(), backend) as first, filled(late, seed=2) as second:
        attach(late, backend)
        wait_for(lambda: late.status()["refused_pages"], "refusals")
        assert late.read_int("memory.current") > SIZE - 3 * MIB
        exercise(second, touches=1000)
        first.verify()
        first.close()
        settle(late)
        second.verify()


def test_shadow_copies_give_way_on_a_small_backend(make_cgroup, make_backend):
    cgroup = make_cgroup(memory_max=12 * MIB)
    attach(cgroup, make_backend("brd", size=8 * MIB), local=None)
    with filled(cgroup) as memory:
        memory.touch(rounds=3)
        exercise(memory)
    assert cgroup.read_keys("memory.events")["oom"] == 0


@pytest.fixture
def on_zram_device(backend_stack):
    """A block backend on one of Linux's zram devices, and that device's directory in sysfs."""
    device = backend_stack.enter_context(zram_disk())
    farmemctl("backend", "add", "device", f"block:{device}")
    backend_stack.callback(farmemctl, "backend", "remove", "device")
    return "device", Path("/sys/block", device.name)


def zram_bytes(device):
    return int((device / "mm_stat").read_text().split()[2])


def test_pages_that_do_not_compress_stay_local_when_zram_is_out_of_room(cgroup, on_zram_device):
    backend, zram = on_zram_device
    (zram / "mem_limit").write_text("4M")
    with quiet_log(), filled(cgroup, kind="random") as memory:
        attach(cgroup, backend)
        wait_for(lambda: cgroup.status()["write_errors"], "refusals")
        exercise(memory, touches=1000)
        assert cgroup.read_int("memory.current") >= SIZE - 4 * MIB

        memory.fill("text")
        settle(cgroup)
        memory.verify()
    wait_for(lambda: zram_bytes(zram) < SLACK / 2, "freed slots to give their memory back")


@pytest.mark.parametrize("writer", ["an evictor", "Linux"])
def test_no_stale_copy_keeps_a_zram_device_full(cgroup, on_zram_device, writer):
    backend, zram = on_zram_device
    with offloaded(cgroup, backend, kind="random") as memory:
        assert zram_bytes(zram) > 4 * MIB
        cgroup.attach("--local", "max")
        memory.touch()
        memory.fill("text")
        assert zram_bytes(zram) < SLACK
        (zram / "mem_limit").write_text("4M")

        if writer == "Linux":
            memory.advise("pageout")
            assert zram_bytes(zram) <= 4 * MIB
        else:
            cgroup.attach("--local", f"{LOCAL // 1024}K")
            settle(cgroup)
        memory.verify()


@pytest.mark.parametrize("limit", ["its own", "a child's"])
def test_a_detach_that_does_not_fit_is_refused(make_cgroup, brd, limit):
    cgroup = make_cgroup()
    limited = cgroup if limit == "its own" else make_cgroup(parent=cgroup)
    limited.write("memory.max", LOCAL)
    attach(cgroup, brd, local=None)
    with filled(limited) as memory:
        memory.churn()
        done = farmemctl("detach", cgroup, check=False)
        assert done.returncode == 1 and "MiB" in done.stderr
        assert farmemctl("backend", "remove", brd, check=False).returncode == 1
        memory.advance(1000)
        assert cgroup.status()["far_bytes"] >= SIZE - LOCAL - SLACK

        limited.write("memory.max", "max")
        assert farmemctl("detach", cgroup, "--json")["left_bytes"] == 0
        memory.stop()
        assert memory.far_pages() == 0
        memory.verify()
    assert cgroup.read_keys("memory.events")["oom"] == 0


def test_the_limit_of_a_removed_child_does_not_hold_up_a_detach(make_cgroup, brd):
    parent = make_cgroup()
    child, sibling = make_cgroup(parent=parent, memory_max=LOCAL), make_cgroup(parent=parent)
    attach(parent, brd, local=None)
    with filled(child) as memory:
        memory.move(sibling)
        child.path.rmdir()
        assert farmemctl("detach", parent, "--json")["left_bytes"] == 0
        assert memory.far_pages() == 0
        memory.verify()


def unreclaimable_bytes():
    Path("/proc/sys/vm/drop_caches").write_text("2")
    return sum(proc_bytes("/proc/meminfo", field)
               for field in ("SUnreclaim", "VmallocUsed", "Percpu", "KernelStack"))


@pytest.mark.slow
def test_set_up_and_tear_down_over_and_over(cgroup):
    def cycle():
        for _ in range(2):
            farmemctl("backend", "add", "again", "zram", "--size", "32M")
        for _ in range(2):
            cgroup.attach("clock", "--backend", "again", "--local", "4M")
        wait_for(lambda: cgroup.read_int("memory.swap.current") >= 2 * MIB, "eviction")
        cgroup.detach()
        assert farmemctl("detach", cgroup, check=False).returncode in (0, 3)
        farmemctl("backend", "remove", "again")
        assert "busy" not in farmemctl("backend", "remove", "again", check=False).stderr
        wait_for(lambda: not run("rmmod", "farmem", check=False).returncode, "the module to unload")

    with filled(cgroup, 8 * MIB, "mixed") as memory:
        memory.churn()
        cycle()
        before, disks = unreclaimable_bytes(), os.listdir("/sys/block")
        for _ in range(rounds - 1):
            cycle()
        memory.stop()
        memory.verify()
        assert os.listdir("/sys/block") == disks
        assert not [path for path in Path("/sys/fs/bpf/farmem").rglob("*") if not path.is_dir()]
        wait_for(lambda: unreclaimable_bytes() - before < 4 * MIB, "the kernel's memory to return")


def test_removing_the_cgroup_ends_the_attachment(brd):
    with Cgroup() as cgroup:
        with offloaded(cgroup, brd):
            pins = Path(cgroup.status()["pin_path"])
        cgroup.path.rmdir()
    wait_for(lambda: not pins.exists() and not backend_status(brd)["attachments"], "the end")
    await_empty_backends()


def test_a_process_outlives_the_cgroup_that_holds_its_far_pages(make_cgroup, brd):
    old, new = make_cgroup(), make_cgroup()
    with offloaded(old, brd) as memory:
        memory.move(new)
        old.path.rmdir()
        wait_for(lambda: not backend_status(brd)["attachments"], "the attachment to end")
        memory.verify(pages=memory.pages // 2)
        farmemctl("backend", "remove", brd)
        assert memory.far_pages() == 0
        memory.verify()


def test_each_of_a_family_sees_its_own_data(cgroup, brd):
    with offloaded(cgroup, brd) as parent, parent.fork() as child, child.fork() as grandchild:
        child.fill(seed=2, pages=1024)
        exercise(parent, child, threads=1, touches=2000)
        parent.close()
        grandchild.verify()
        child.exec(SIZE)
        child.fill("varied", seed=3)
        settle(cgroup)
        assert_mostly_far(child)
        assert_mostly_far(grandchild)
        child.verify()
        child.close()
        grandchild.verify()
    await_empty_backends()


def test_a_process_moves_between_cgroups(make_cgroup, make_backend, brd):
    first, second, unattached = make_cgroup(), make_cgroup(), make_cgroup()
    other = make_backend("zram")
    attach(second, other)
    with offloaded(first, brd) as memory:
        for destination in (second, unattached):
            memory.move(destination)
            exercise(memory, touches=2000)
            # Its old pages are still charged to the first, whose budget still holds.
            settle(first)
            assert backend_status(other)["used_bytes"] < SLACK
        memory.advise("dontneed")
        memory.fill(seed=2)
        memory.advise("pageout")
        assert memory.far_pages() == 0

        memory.move(second)
        memory.advise("dontneed")
        memory.fill("varied", seed=3)
        settle(second)
        assert backend_status(other)["used_bytes"] >= SIZE - LOCAL
        first.detach()
        memory.verify()


def assert_goes_to_other_swap(memory, backend):
    written = backend_status(backend)["written_pages"]
    with other_swap():
        memory.touch(write=True)
        wait_for(lambda: memory.advise("pageout") or swap_used("/dev/ram") >= SIZE - SLACK,
                 "the pages to reach other swap", timeout=10)
        assert backend_status(backend)["written_pages"] == written
        memory.verify()


@pytest.mark.parametrize("policy", ["builtin", "clock"])
@pytest.mark.slow_for("clock")
def test_what_a_detach_leaves_behind_is_reported_and_goes_elsewhere_next(make_cgroup, brd, policy):
    old, new = make_cgroup(), make_cgroup()
    attach(new, brd, local=None, policy=policy)
    with offloaded(old, brd) as memory:
        memory.lock_program()
        memory.move(new)
        left = farmemctl("detach", old, "--json")["left_bytes"]
        assert left == pytest.approx(memory.far_pages() * PAGE, abs=SLACK)
        memory.verify()
        assert_goes_to_other_swap(memory, brd)


def test_the_pages_of_a_removed_cgroup_go_elsewhere_next(make_cgroup, brd):
    old, new = make_cgroup(), make_cgroup()
    with offloaded(old, brd) as memory:
        memory.verify()
        memory.move(new)
        old.path.rmdir()
        wait_for(lambda: not backend_status(brd)["attachments"], "the attachment to end")
        assert_goes_to_other_swap(memory, brd)


def test_swapoff_under_load(make_cgroup, brd):
    cgroup = make_cgroup()
    with offloaded(cgroup, brd, kind="mixed") as memory:
        [device] = Path("/dev").glob("farmem[0-9]*")
        memory.churn(2)
        memory.advance(1000)
        run("swapoff", device)
        assert cgroup.read_int("memory.swap.current") == 0
        memory.advance(1000)

        run("swapon", "--discard=pages", device)
        with filled(make_cgroup(), 4 * MIB) as stranger:
            stranger.advise("pageout")
            assert stranger.far_pages() == 0
        memory.stop()
        settle(cgroup)
        memory.verify()


def interrupt_swapoff(device):
    """swapoff looks for a signal before each process, so it cannot finish two."""
    libc = ctypes.CDLL(None, use_errno=True)
    handler = signal.signal(signal.SIGALRM, lambda *_: None)
    signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
    try:
        assert libc.swapoff(bytes(device)) and ctypes.get_errno() == errno.EINTR
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)


def test_a_stranger_gets_no_slot_after_a_failed_swapoff(make_cgroup, brd):
    """Linux lists the device again. Since 6.18 a CPU that has used it would also go on doing so."""
    cgroup = make_cgroup()
    with (filled(cgroup) as first, filled(cgroup) as second, other_swap() as other,
          filled(make_cgroup(), 4 * MIB) as stranger):
        attach(cgroup, brd, local=None)
        evict_all(cgroup, first, second)
        [device] = Path("/dev").glob("farmem[0-9]*")
        interrupt_swapoff(device)
        written = backend_status(brd)["written_pages"]

        wait_for(lambda: stranger.advise("pageout") or swap_used(other) >= stranger.size,
                 "the stranger's pages to reach other swap", timeout=10)
        assert backend_status(brd)["written_pages"] == written
        evict_all(cgroup, first, second)
        for memory in (first, second, stranger):
            memory.verify()


def test_a_failed_write_leaves_the_page_local(cgroup, faulty):
    with offloaded(cgroup, faulty.backend) as memory:
        faulty.become("no writes")
        with quiet_log():
            memory.touch(write=True)
            wait_for(lambda: cgroup.status()["write_errors"], "write errors")
            memory.advise("pageout")
            memory.verify()
            assert cgroup.read_int("memory.current") >= SIZE

        faulty.become("healthy")
        settle(cgroup)
        exercise(memory)
    await_empty_backends()


@pytest.mark.parametrize("way", ["fault", "prefetch", "willneed"])
@pytest.mark.slow_for("willneed")
def test_a_failed_read_ends_in_sigbus_for_its_owner_alone(make_cgroup, faulty, brd, way):
    cgroup = make_cgroup()
    with (offloaded(make_cgroup(), brd) as neighbour,
          offloaded(cgroup, faulty.backend, "clock" if way == "prefetch" else "builtin") as memory):
        # The neighbour keeps the frame caches full of data that must not show through.
        neighbour.trickle()
        memory.lock_program()
        cgroup.attach("--local", "max")
        if way == "prefetch":
            memory.verify(first=memory.places().index("F" * 64), pages=32)
        faulty.become("no reads")
        with quiet_log():
            if way == "willneed":
                memory.advise("willneed")
            with pytest.raises(Sigbus):
                memory.touch(write=way == "fault", stride=0 if way == "fault" else 1)
            lost = memory.survey()
        assert (SIZE - LOCAL) / 2 <= lost * PAGE <= SIZE
        assert backend_status(faulty.backend)["read_errors"] >= lost
        neighbour.stop()

        faulty.become("healthy")
        assert memory.survey() <= lost
    await_empty_backends()


def test_swapoff_loses_no_good_page_to_a_prefetch_that_fails(cgroup, faulty):
    with filled(cgroup, MIB) as memory, quiet_log():
        cgroup.attach(BUILD / "tests/policies/picky.bpf.o", "--backend", faulty.backend,
                      "--set", "stride=-1")
        wait_for(lambda: memory.advise("pageout", pages=6) or memory.far_pages() == 6, "six pages")
        wait_for(lambda: memory.advise("pageout", pages=6) or not cgroup.status()["shadow_bytes"],
                 "their frames to be freed")
        [device] = Path("/dev").glob("farmem[0-9]*")
        bad_slot = memory.slot(2)
        faulty.become("stuck", bad_slot)
        try:
            memory.send("verify", first=5, pages=1)
            wait_for(lambda: cgroup.status()["read_pages"] == 6, "the prefetch to begin")
            swapoff = Swapoff(device)
        finally:
            faulty.become("healthy", bad_slot)
        memory.receive()
        assert swapoff.wait() == 0
        assert memory.survey() == memory.survey(first=2, pages=1) == 1


def test_a_dead_device_can_be_left_behind(cgroup, faulty):
    with offloaded(cgroup, faulty.backend) as memory:
        memory.lock_program()
        faulty.become("dead")
        assert farmemctl("detach", cgroup, check=False).returncode == 1
        left = farmemctl("detach", cgroup, "--force", "--json")["left_bytes"]
        assert left >= SIZE - LOCAL - SLACK
        assert memory.survey() * PAGE >= SIZE - LOCAL - SLACK
    await_empty_backends()


@contextlib.contextmanager
def stuck_command(command, cgroup, function):
    process = subprocess.Popen(["farmemctl", command, cgroup])
    try:
        await_call(process, function)
        yield process
    finally:
        # Not waited for: should the signal not reach it, the device must resume first.
        process.kill()


@pytest.mark.parametrize("behind", ["its own read", "an evictor's write"])
def test_a_detach_that_is_stuck_on_its_device_can_be_ended(make_cgroup, faulty, brd, behind):
    stuck, other = make_cgroup(), make_cgroup()
    with offloaded(stuck, faulty.backend) as memory:
        memory.lock_program()
        stuck.attach("--local", "max")
        wait_for(lambda: not stuck.read_keys()["file_writeback"], "the writes to end")
        with faulty.suspended():
            if behind == "an evictor's write":
                stuck.attach("--local", "4M")
                wait_for(lambda: stuck.read_keys()["file_writeback"], "a write to hang")
            with stuck_command("detach", stuck, "farmem_detach") as detach:
                farmemctl("status", stuck, timeout=20)
                # It takes the mmap lock for writing.
                memory.unlock(pages=1)
                detach.send_signal(signal.SIGINT)
                assert detach.wait(20 * PATIENCE)
            attach(other, brd)
        memory.verify()
        stuck.detach()
        assert memory.far_pages() == 0


def test_a_detach_that_is_stuck_on_its_device_ends_with_the_cgroup(cgroup, faulty):
    with offloaded(cgroup, faulty.backend) as memory:
        memory.lock_program()
        cgroup.attach("--local", "max")
        wait_for(lambda: not cgroup.read_keys()["file_writeback"], "the writes to end")
        with faulty.suspended(), stuck_command("detach", cgroup, "farmem_detach") as detach:
            cgroup.kill()
            cgroup.path.rmdir()
            assert detach.wait(60 * PATIENCE) == 0
    await_empty_backends()


@contextlib.contextmanager
def awaited_work(function):
    """Ends once a workqueue has begun to run the function."""
    tracing = Path("/sys/kernel/tracing")
    with setting(tracing / "events/workqueue/workqueue_execute_start/enable", 1):
        (tracing / "trace").write_text("")
        yield
        wait_for(lambda: f"function {function} " in (tracing / "trace").read_text(), function)


def test_a_removed_cgroup_that_is_stuck_on_its_device_holds_up_no_other(make_cgroup, faulty, brd):
    stuck, other = make_cgroup(), make_cgroup()
    with filled(stuck) as memory:
        memory.lock_program()
        attach(stuck, faulty.backend, local=None)
        with faulty.suspended():
            stuck.attach("--local", "4M")
            wait_for(lambda: stuck.read_keys()["file_writeback"], "a write to hang")
            stuck.kill()
            with awaited_work("reap_work"):
                stuck.path.rmdir()
            farmemctl("attach", other, "--backend", brd, timeout=20)
            farmemctl("detach", other, timeout=20)
    wait_for(lambda: not backend_status(faulty.backend)["attachments"], "the attachment to end")
    await_empty_backends()


@pytest.mark.parametrize("command", ["status", "heat"])
@pytest.mark.slow_for("heat")
def test_a_look_that_waits_for_a_stuck_scan_can_be_ended(cgroup, faulty, command):
    with filled(cgroup) as memory:
        memory.lock_program()
        attach(cgroup, faulty.backend, local=None)
        with faulty.suspended():
            cgroup.attach("cold", "--set=min_idle_ms=0", "--set=window_ms=500", "--set=scan_ms=50")
            wait_for(lambda: cgroup.read_keys()["file_writeback"], "a scan's write to hang")
            time.sleep(1)  # until the last scan is too old to answer with
            with stuck_command(command, cgroup, "farmem_status") as look:
                farmemctl("status", timeout=20)
                look.send_signal(signal.SIGINT)
                assert look.wait(20 * PATIENCE) == -signal.SIGINT
        farmemctl(command, cgroup)
        memory.verify()


def test_a_slow_device_with_kills_in_mid_fault(make_cgroup, faulty):
    cgroup = make_cgroup(memory_max=LOCAL)
    attach(cgroup, faulty.backend, local=None)
    with filled(cgroup) as memory:
        faulty.become("slow")
        for _ in range(3):
            with memory.fork() as child:
                child.churn(8)
                child.advance(50)
        memory.churn(8)
        memory.advance(300)
        memory.stop()
        faulty.become("healthy")
        memory.verify()
        assert not cgroup.status().get("ejected_reason")
    await_empty_backends()
