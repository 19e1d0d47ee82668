# SPDX-License-Identifier: GPL-2.0
# shares: paging
"""What Linux promises about a cgroup's memory still holds, and tenants stay apart."""

import contextlib
import os
import re
import signal
import stat
from pathlib import Path

import pytest

from harness import MIB, PAGE, farmemctl, ram_disk, run, wait_for
from workloads import CheckMem, Died
from workloads.faulty_disk import open_faulty_disk
from workloads.offload import (LOCAL, PARKED, SIZE, SLACK, assert_mostly_far, attach,
                               await_empty_backends, backend_status, evict_all, exercise, filled,
                               offloaded, other_swap, proc_bytes, setting, settle, swap_used)

NOBODY = 65534


@pytest.fixture
def brd(make_backend):
    return make_backend("brd")


def major_faults(pid):
    return int(Path(f"/proc/{pid}/stat").read_text().split()[11])


def stalled_microseconds(cgroup):
    return int(re.search(r"some .*total=(\d+)", cgroup.read("memory.pressure"))[1])


def test_sizes_agree_everywhere(cgroup, brd):
    with offloaded(cgroup, brd) as memory:
        exercise(memory)

        def agree():
            rollup, status = f"/proc/{memory.pid}/smaps_rollup", f"/proc/{memory.pid}/status"
            keys, ours = cgroup.read_keys(), cgroup.status()
            charged = cgroup.read_int("memory.swap.current")
            far = [memory.far_pages() * PAGE, proc_bytes(rollup, "Swap"),
                   proc_bytes(status, "VmSwap")]
            slots = [ours["far_bytes"], charged - keys["swapcached"]]
            local = [SIZE - far[0], proc_bytes(rollup, "Anonymous"), proc_bytes(status, "RssAnon"),
                     keys["anon"], keys["active_anon"] + keys["inactive_anon"]]
            print(far, slots, local, charged)
            return (max(far) - min(far) <= SLACK / 2 and max(local) - min(local) <= SLACK / 2 and
                    all(-SLACK / 2 <= size - far[1] <= SLACK / 2 + PARKED for size in slots) and
                    charged == swap_used() <= cgroup.read_int("memory.swap.peak"))

        wait_for(agree, "the figures to agree", timeout=10, interval=0.5)

    await_empty_backends()
    wait_for(lambda: cgroup.read_int("memory.swap.current") <= PARKED and
             cgroup.read_keys()["anon"] == cgroup.read_keys()["swapcached"] == 0,
             "the charges to go")


def test_far_faults_count_as_major_faults_refaults_and_stalls(cgroup, brd):
    def figures():
        keys = cgroup.read_keys()
        return {"ours": cgroup.status()["faults"], "process": major_faults(memory.pid),
                "cgroup": keys["pgmajfault"], "refaults": keys["workingset_refault_anon"],
                "stolen": keys["pgsteal"], "stalled": stalled_microseconds(cgroup)}

    with offloaded(cgroup, brd) as memory:
        before = figures()
        memory.touch(stride=0, rounds=3)
        grown = {name: value - before[name] for name, value in figures().items()}

    assert grown["ours"] > memory.pages
    for name in ("process", "cgroup", "refaults", "stolen"):
        assert grown[name] == pytest.approx(grown["ours"], rel=0.15), (name, grown)
    assert grown["stalled"] > grown["ours"] / 10


def test_waiting_for_a_read_is_a_stall(cgroup, backend_stack):
    """With no budget, so that nothing else stalls. Linux counts only pages that were in use."""
    def restored_with_a_stall_each():
        evict_all(cgroup, memory)
        disk.become("slow")
        before = cgroup.read_keys()["workingset_restore_anon"], stalled_microseconds(cgroup)
        memory.verify(pages=32)
        restored = cgroup.read_keys()["workingset_restore_anon"] - before[0]
        stalled = stalled_microseconds(cgroup) - before[1]
        disk.become("healthy")
        memory.verify()
        # A few may be pages of zeros, which wait for nothing, or have been counted late.
        if restored < 16:
            return False
        assert stalled >= restored * 10000
        return True

    disk = backend_stack.enter_context(open_faulty_disk())
    with filled(cgroup, MIB) as memory:
        attach(cgroup, disk.backend, local=None)
        for _ in range(2):
            evict_all(cgroup, memory)
            memory.verify()
        os.sched_setaffinity(memory.pid, {0})  # Linux averages stalls over the CPUs in use
        # Linux forgets that a far page was in use whenever its own reclaim has aged the cgroup.
        wait_for(restored_with_a_stall_each, "pages that count as having been in use")


@contextlib.contextmanager
def shadowed(cgroup, backend):
    """A process whose pages are all local, clean, and still on the backend too."""
    with filled(cgroup, 2 * MIB) as memory:
        attach(cgroup, backend, local=None)
        evict_all(cgroup, memory)
        memory.verify()
        assert cgroup.read_int("memory.swap.current") >= memory.size
        yield memory


@pytest.mark.parametrize("writer, way", [("pin", "evictors"), ("pin", "child"), ("pin", "pageout"),
                                         ("tls", "evictors"), ("tls", "pageout")])
def test_a_write_by_the_kernel_outdates_the_shadow_copy(cgroup, brd, writer, way):
    with shadowed(cgroup, brd) as memory:
        memory.fill_by_kernel(tls=writer == "tls")
        survivor = memory.fork() if way == "child" else memory
        if way == "child":
            memory.close()
        if way == "pageout":
            memory.advise("pageout")
        evict_all(cgroup, survivor)
        survivor.verify()


def test_a_poisoned_page_does_not_fall_back_to_a_stale_shadow_copy(cgroup, brd):
    with shadowed(cgroup, brd) as memory:
        memory.touch(write=True, pages=1)
        # The kernel signals at once, at the next access, or both.
        with contextlib.suppress(Died):
            memory.advise("hwpoison", pages=1)
            assert memory.survey() == 1
            return
        assert memory.wait() == -signal.SIGBUS


def test_pages_that_a_dead_child_read_do_not_keep_the_budget(cgroup, brd):
    hot = LOCAL // 2 // PAGE
    with offloaded(cgroup, brd) as parent:
        with parent.fork() as child:
            child.verify()
        wait_for(lambda: parent.touch(pages=hot, rounds=3) or not parent.far_pages(pages=hot),
                 "the hot pages to stay local", timeout=20)
        settle(cgroup)
        parent.verify()


def test_discarding_a_farmem_device_is_refused(cgroup, brd):
    with offloaded(cgroup, brd) as memory:
        assert run("blkdiscard", "--force", backend_status(brd)["device"], check=False).returncode
        memory.verify()


def test_huge_pages_that_cannot_leave_are_not_split(cgroup, brd):
    attach(cgroup, brd)
    cgroup.write("memory.swap.max", 0)
    with filled(cgroup, page_size="huge") as memory:
        with pytest.raises(BlockingIOError):
            cgroup.write("memory.reclaim", "8M")
        cgroup.detach()  # joins those that a scan has opened, but none that was split
        assert proc_bytes(f"/proc/{memory.pid}/smaps_rollup", "AnonHugePages") == SIZE


def test_memory_reclaim_takes_what_it_is_asked_for(cgroup, brd):
    with filled(cgroup) as memory:
        attach(cgroup, brd, local=None)
        before = cgroup.read_int("memory.current")
        with pytest.raises(BlockingIOError):
            cgroup.write("memory.reclaim", "4M swappiness=0")
        assert memory.far_pages() == 0

        cgroup.write("memory.reclaim", "8M")
        assert 8 * MIB - SLACK <= before - cgroup.read_int("memory.current") <= 12 * MIB
        with pytest.raises(BlockingIOError):
            cgroup.write("memory.reclaim", "1G")
        memory.verify()


def test_memory_min_protects_a_child(make_cgroup, brd):
    parent = make_cgroup()
    protected = make_cgroup(parent=parent, memory_min=10 * MIB)
    with filled(protected, 8 * MIB) as idle, filled(make_cgroup(parent=parent), seed=2) as busy:
        attach(parent, brd, 14 * MIB)
        exercise(busy)
        settle(parent, 14 * MIB)
        assert idle.far_pages() == 0

        protected.write("memory.min", 0)
        wait_for(lambda: busy.touch() or idle.far_pages() > 512, "the idle pages to leave")
        idle.verify()


def test_memory_min_beats_the_local_budget(make_cgroup, brd):
    cgroup = make_cgroup(memory_min=12 * MIB)
    with filled(cgroup) as memory:
        attach(cgroup, brd)
        settle(cgroup, 12 * MIB)
        assert cgroup.status()["budget_bytes"] == 12 * MIB
        assert memory.far_pages() * PAGE <= SIZE - 12 * MIB + 2 * SLACK


def test_memory_low_has_a_smaller_neighbour_give_way(make_cgroup, brd):
    parent = make_cgroup(memory_max=26 * MIB)
    protected, neighbour = make_cgroup(parent=parent, memory_low=20 * MIB), make_cgroup(parent=parent)
    for cgroup in protected, neighbour:
        attach(cgroup, brd, local=None)
    with filled(protected) as idle, filled(neighbour, seed=2) as busy:
        assert_mostly_far(busy, local=10 * MIB)
        assert idle.far_pages() * PAGE < SLACK

        protected.write("memory.low", 0)
        wait_for(lambda: busy.touch() or idle.far_pages() * PAGE > SLACK, "the idle pages to leave")
        idle.verify()
        busy.verify()


def test_memory_swap_max_is_obeyed(make_cgroup, brd):
    cgroup = make_cgroup(memory_swap_max=4 * MIB)
    with filled(cgroup) as memory:
        attach(cgroup, brd)
        wait_for(lambda: cgroup.status()["refused_pages"], "refusals")
        exercise(memory)
        assert 3 * MIB <= cgroup.read_int("memory.swap.peak") <= 4 * MIB
        events = cgroup.read_keys("memory.swap.events")
        assert events["fail"] >= events["max"] > 0

        cgroup.write("memory.swap.max", "max")
        settle(cgroup)
        memory.verify()


def test_shadow_copies_do_not_use_up_memory_swap_max(make_cgroup, brd):
    cgroup = make_cgroup(memory_max=12 * MIB, memory_swap_max=8 * MIB)
    attach(cgroup, brd, local=None)
    with filled(cgroup) as memory:
        memory.touch(rounds=3)
        exercise(memory)
    assert cgroup.read_keys("memory.events")["oom"] == 0


def test_memory_swap_high_throttles_for_far_pages_and_not_for_shadows(make_cgroup, brd):
    cgroup = make_cgroup(memory_swap_high=SIZE - 2 * MIB)
    with offloaded(cgroup, brd) as memory:
        memory.touch(rounds=2)
        assert cgroup.read_keys("memory.swap.events")["high"] == 0

        cgroup.write("memory.swap.high", SIZE - LOCAL - SLACK)
        wait_for(lambda: memory.touch(pages=128) or cgroup.read_keys("memory.swap.events")["high"],
                 "the process to be throttled")
        cgroup.write("memory.swap.high", "max")
        memory.verify()


def test_the_oom_killer_takes_the_largest_counting_far_pages(make_cgroup, brd):
    cgroup = make_cgroup(memory_max=8 * MIB, memory_swap_max=24 * MIB)
    attach(cgroup, brd, local=None)
    with filled(cgroup, 22 * MIB, "text") as large, filled(cgroup, 14 * MIB) as small:
        assert large.wait() == -signal.SIGKILL
        small.verify()
    assert cgroup.read_keys("memory.events")["oom_kill"] == 1


@pytest.mark.parametrize("limit", ["local", "memory.max"])
def test_a_cgroup_that_is_mostly_page_cache(cgroup, brd, limit):
    if limit == "memory.max":
        cgroup.write(limit, 8 * MIB)
    attach(cgroup, brd, 8 * MIB if limit == "local" else None)
    # The cache of a block device lasts while somebody has it open.
    with ram_disk() as disk, open(disk, "rb"), filled(cgroup, 2 * MIB) as memory:
        memory.churn()
        cgroup.run("dd", f"if={disk}", "of=/dev/null", "bs=64K", "count=512")
        settle(cgroup, 8 * MIB)
        memory.stop()
        memory.verify()
        assert memory.far_pages() < memory.pages / 4
        assert cgroup.read_keys()["pgsteal"] * PAGE >= 20 * MIB
    assert cgroup.read_keys("memory.events")["oom"] == 0


def test_a_thrashing_tenant_does_not_starve_another(make_cgroup, brd):
    noisy, quiet = make_cgroup(), make_cgroup(memory_max=LOCAL)
    attach(quiet, brd, local=None)
    with offloaded(noisy, brd) as thrasher:
        thrasher.churn(8)
        thrasher.advance(2000)
        with filled(quiet, seed=2) as memory:
            memory.verify()
        thrasher.advance(100)
        thrasher.stop()
    status = quiet.status()
    assert status["evicted_pages"] * PAGE >= SIZE
    assert status["fallback_reclaims"] == 0


def assert_untouched(backend):
    assert swap_used() == 0
    assert backend_status(backend)["written_pages"] == 0


@pytest.mark.parametrize("backing", ["private", "anonymous"])
def test_without_other_swap_a_stranger_has_none(make_cgroup, brd, backing):
    attach(make_cgroup(), brd)
    stranger = make_cgroup()
    with filled(stranger, backing=backing, page_size="huge") as memory:
        memory.advise("pageout")
        with pytest.raises(BlockingIOError):
            stranger.write("memory.reclaim", "8M")
        assert memory.far_pages() == 0
        stranger.write("memory.max", LOCAL)
        assert memory.wait() == -signal.SIGKILL
    assert_untouched(brd)


@pytest.mark.parametrize("priority", [None, 32767], ids=["lower", "higher"])
@pytest.mark.slow_for("lower")
def test_with_other_swap_each_keeps_to_its_own(make_cgroup, brd, priority):
    tenant, stranger = make_cgroup(), make_cgroup(memory_max=LOCAL)
    # What zswap keeps is charged to the cgroup, and would alone fill its limit.
    stranger.write("memory.zswap.max", 0)
    attach(tenant, brd)
    with other_swap(24 * MIB, priority) as device:
        with filled(stranger, page_size="huge") as theirs:
            exercise(theirs, touches=500)
            assert swap_used(device) >= SIZE - LOCAL
            # Nor does it spill over when its own swap is full.
            with pytest.raises(Died), filled(stranger, 4 * SIZE, "text"):
                pass
            assert_untouched(brd)
        stranger.kill()
        # Not nothing: slots that Linux keeps at hand for each CPU count as used.
        left = swap_used(device)

        with filled(tenant) as ours:
            exercise(ours)
            ours.advise("pageout")
            assert_mostly_far(ours)
            assert swap_used(device) <= left
            assert swap_used() >= SIZE - LOCAL


def test_a_device_that_is_swapped_on_again_still_serves_only_its_tenants(make_cgroup, brd):
    """Linux then has the device on its own lists again, and from 7.3 on would merge its reads."""
    tenant, stranger, device = make_cgroup(), make_cgroup(), backend_status(brd)["device"]
    attach(tenant, brd)
    run("swapoff", device)
    run("swapon", "--priority=32767", device)
    with other_swap(24 * MIB) as other, filled(tenant) as ours, filled(stranger, seed=2) as theirs:
        settle(tenant)
        theirs.advise("pageout")
        assert swap_used(other) >= theirs.far_pages() * PAGE >= SIZE / 2
        assert_mostly_far(ours)
        run("swapoff", device)
        ours.verify()
        theirs.verify()


def test_pages_already_in_other_swap_stay_readable(cgroup, brd):
    with other_swap() as device, filled(cgroup, kind="mixed") as memory:
        memory.advise("pageout")
        assert swap_used(device) >= SIZE / 2
        attach(cgroup, brd)
        memory.verify()
        exercise(memory)
        assert swap_used() > 0


def test_zswap_does_not_get_in_the_way(cgroup, brd):
    with (setting("/sys/module/zswap/parameters/enabled", "Y"),
          offloaded(cgroup, brd, kind="text") as memory):
        # The kernel's own reclaim is what would put a page of this slot into zswap.
        for _ in range(2):
            memory.touch(pages=1024)
            memory.advise("pageout")
            exercise(memory, touches=2000)
        cgroup.detach()
        memory.verify()
        assert cgroup.read_int("memory.zswap.current") == 0


def test_recycled_frames_show_nothing_of_their_last_owner(make_cgroup, brd):
    with (offloaded(make_cgroup(), brd, kind="same") as secret,
          offloaded(other := make_cgroup(), brd, kind="zero") as blank):
        secret.churn(2)
        blank.verify()
        blank.fill("speck")
        blank.verify()
        with CheckMem(other, SIZE) as fresh:
            fresh.touch(write=True)
        secret.stop()


def can_open_as(uid, path):
    """Whether a process of that user, and without capabilities, can."""
    done = run("setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups",
               "--bounding-set=-all", "--inh-caps=-all", "sh", "-c", ': <"$0"', path, check=False)
    assert not done.returncode or re.search("denied|not permitted", done.stderr), done.stderr
    return not done.returncode


@contextlib.contextmanager
def open_to_all(path):
    mode = stat.S_IMODE(os.stat(path).st_mode)
    os.chmod(path, 0o666)
    try:
        yield
    finally:
        os.chmod(path, mode)


def test_only_a_privileged_user_gets_in(make_cgroup, brd):
    cgroup, delegated = make_cgroup(), make_cgroup()
    attach(cgroup, brd)
    for device in ("/dev/farmem", *Path("/dev").glob("farmem[0-9]*")):
        assert not can_open_as(NOBODY, device)
        # Distributions give block devices to a group, so the mode cannot be the only guard.
        with open_to_all(device):
            assert not can_open_as(NOBODY, device)
            assert not can_open_as(0, device)
    assert can_open_as(NOBODY, "/dev/null")

    as_nobody = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
    dump = ["bpftool", "map", "dump", "pinned", Path(cgroup.status()["pin_path"], "hotness")]
    run(*dump)
    assert run(*as_nobody, *dump, check=False).returncode
    assert not can_open_as(NOBODY, dump[-1])

    run("chown", "-R", NOBODY, delegated)
    for command in (["attach", delegated, "--backend", brd], ["detach", cgroup], ["heat", cgroup]):
        done = run(*as_nobody, "farmemctl", *command, check=False)
        assert done.returncode == 1 and "CAP_" in done.stderr
    assert farmemctl("status", delegated, check=False).returncode == 3


def test_metadata_stays_under_three_thousandths(cgroup, brd):
    size = 256 * MIB
    with filled(cgroup, size, "same", page_size="huge") as memory:
        attach(cgroup, brd, size - 32 * MIB)
        settle(cgroup, size - 32 * MIB)
        wait_for(lambda: cgroup.status()["scans"], "a scan")
        assert 0 < cgroup.status()["metadata_bytes"] < 0.003 * memory.size


def test_an_extent_with_few_pages_costs_little_until_it_fills(cgroup, brd):
    def metadata():
        scans = cgroup.status()["scans"]
        return wait_for(lambda: (status := cgroup.status())["scans"] >= scans + 2
                        and status["metadata_bytes"], "two scans")

    extents = 32
    with CheckMem(cgroup, extents * 2 * MIB) as memory:
        attach(cgroup, brd, None)
        empty = metadata()
        memory.touch(write=True, stride=64)
        assert 8 * 8 < (metadata() - empty) / extents < 1024
        memory.fill("same")
        assert 512 * 8 < (metadata() - empty) / extents < 5 * 1024
