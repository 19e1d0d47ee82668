# SPDX-License-Identifier: GPL-2.0
# guest: --far-node 128M
# shares: node
"""Several tiers, the machine's own swap behind them, and how long a shadow lasts."""

import contextlib
import re

import pytest
from cli_support import USAGE, refused

from harness import MIB, PAGE, Backend, ram_disk, run, wait_for
from harness.resident import farmemctl
from workloads.offload import (LOCAL, SIZE, SLACK, attach, await_empty_backends, backend_status,
                               evict_all, exercise, filled, grown, offloaded, other_swap, settle,
                               swap_used)
from workloads.tier import linux_leaves_pages_be


def far_on(cgroup):
    return {tier["backend"]: tier["far_bytes"] for tier in cgroup.await_idle()["tiers"]}


def major_faults(memory):
    with open(f"/proc/{memory.pid}/stat", encoding="utf-8") as stat:
        return int(stat.read().rpartition(")")[2].split()[9])


@pytest.mark.parametrize("backing", ["private", "memfd"])
@pytest.mark.slow_for("memfd")
def test_what_does_not_compress_goes_to_the_next_tier(cgroup, make_backend, backing):
    zram, disk = make_backend("zram"), make_backend("brd")
    with filled(cgroup, kind="random", backing=backing) as memory:
        memory.lock_program()
        memory.fill("text", pages=memory.pages // 4)
        attach(cgroup, f"{zram},{disk}", local=None)
        evict_all(cgroup, memory)
        assert list(far := far_on(cgroup)) == [zram.name, disk.name]
        assert far[zram.name] == pytest.approx(SIZE / 4, abs=SLACK / 2)
        assert far[disk.name] == pytest.approx(SIZE * 3 / 4, abs=SLACK / 2)

        wait_for(lambda: farmemctl("heat", cgroup, "--json")["processes"][0]["tier_bytes"] ==
                 pytest.approx(far, abs=SLACK / 2), "a scan to see where they went")
        assert re.search(rf"^ +[ Lm]*1+m?2+.*1 on {zram}  2 on {disk}$",
                         farmemctl("heat", cgroup).stdout, re.MULTILINE | re.DOTALL)
        assert f"tier     {disk}: 12" in farmemctl("status", cgroup).stdout
        assert f'backend="{disk}"}} {far[disk.name]}\n' in farmemctl("metrics").stdout
        cgroup.attach("--local", "6M")
        exercise(memory, touches=1000)


def test_full_tiers_pass_pages_on(cgroup, make_backend):
    tiers = [make_backend(kind, size=size * MIB)
             for kind, size in (("node", 4), ("zram", 4), ("rdma", 32))]
    with linux_leaves_pages_be(), filled(cgroup, 20 * MIB) as memory:
        attach(cgroup, ",".join(map(str, tiers)))
        wait_for(lambda: cgroup.await_idle()["local_bytes"] <= LOCAL, "the budget to be met")
        assert all(far > 3 * MIB for far in far_on(cgroup).values())
        assert cgroup.status()["limited_by"] is None
        assert farmemctl("doctor", check=False).returncode == 0
        exercise(memory, touches=1000)
    node, zram, pool = tiers
    assert "node, and first" in refused(USAGE, "attach", cgroup, "--backend", f"{zram},{node},{pool}")
    assert "once" in refused(USAGE, "attach", cgroup, "--backend", f"{zram},{zram}")


@pytest.mark.parametrize("state", ["no writes", "dead"])
def test_a_failed_tier_passes_pages_on(cgroup, faulty, make_backend, state):
    spare = make_backend("brd")
    with filled(cgroup) as memory:
        attach(cgroup, f"{faulty.backend},{spare}", local=None)
        faulty.become(state)
        cgroup.attach("--local", "4M")
        settle(cgroup, 4 * MIB)
        assert far_on(cgroup)[faulty.backend.name] == 0
        memory.verify()
        faulty.become("healthy")


@pytest.mark.parametrize("state", ["no reads", "no writes"])
@pytest.mark.slow_for("no writes")
def test_no_page_is_left_to_a_failed_last_tier(cgroup, faulty, make_backend, state):
    zram = make_backend("zram")
    with filled(cgroup, 8 * MIB, "random") as memory:
        attach(cgroup, f"{zram},{faulty.backend}", local=None)
        faulty.become(state)
        assert farmemctl("doctor", check=False).returncode == 1
        cgroup.attach("--local", "4M")
        wait_for(lambda: cgroup.status()["incompressible_pages"] > memory.pages / 2, "refusals")
        cgroup.await_idle()
        cgroup.reclaim()
        assert memory.far_pages() == 0

        # At a limit of Linux's, they can still go to the tier that works.
        cgroup.write("memory.max", 4 * MIB)
        memory.verify()
        faulty.become("healthy")


@pytest.mark.parametrize("options", [{}, {"backing": "memfd"}, {"page_size": "huge"}], ids=str)
def test_cold_pages_move_down_without_a_fault(cgroup, make_backend, options):
    zram, disk = make_backend("zram"), make_backend("brd")
    with filled(cgroup, 8 * MIB, **options) as memory:
        memory.lock_program()
        cgroup.attach("builtin", "--backend", f"{zram},{disk}", "--move-after", "0",
                      "--set", f"granularity={'2M' if 'page_size' in options else 'auto'}")
        evict_all(cgroup, memory)
        wait_for(lambda: cgroup.await_idle()["idle_ages"][2]["far_bytes"], "the pages to grow old")
        assert far_on(cgroup)[disk.name] == 0
        before, faults = cgroup.await_idle(), major_faults(memory)

        cgroup.attach("--move-after", "1")
        wait_for(lambda: far_on(cgroup)[disk.name] >= memory.size, "the pages to move")
        work = grown(cgroup, before)
        assert major_faults(memory) == faults
        assert not work["faults"] and not work["prefetched_pages"] and not work["split_huge_pages"]
        assert memory.pages <= work["moved_pages"] < 1.2 * memory.pages
        assert not cgroup.await_idle()["idle_ages"][0]["far_bytes"]
        assert backend_status(zram)["compressed_bytes"] < SLACK / 2
        memory.verify()


def test_one_attach_moves_a_busy_cgroup_to_another_backend(cgroup, make_backend):
    old, new = make_backend("brd"), make_backend("zram")
    with offloaded(cgroup, old) as memory:
        memory.churn(1, pages=memory.pages // 2)
        cgroup.attach("--backend", new)
        wait_for(lambda: len(cgroup.status()["tiers"]) == 1, "the old backend to be left")
        memory.stop()
        assert cgroup.read_int("memory.current") <= LOCAL + SLACK
        farmemctl("backend", "remove", old)
        memory.verify()


@pytest.mark.parametrize("limit", ["memory.max", "--local"])
def test_the_machines_swap_takes_what_the_tiers_cannot(make_cgroup, make_backend, limit):
    with other_swap() as swap, make_cgroup() as cgroup:
        attach(cgroup, make_backend("brd", size=4 * MIB), LOCAL if limit == "--local" else None)
        if limit == "memory.max":
            cgroup.write(limit, LOCAL)
        with filled(cgroup) as memory:
            settle(cgroup)
            assert swap_used() > 3 * MIB and swap_used(swap) >= SIZE - LOCAL - 4 * MIB
            status = cgroup.await_idle()
            assert status["overflowed_pages"] and status["limited_by"] is None
            exercise(memory, touches=1000)
        assert cgroup.read_keys("memory.events")["oom"] == 0


def test_an_operator_can_keep_pages_off_the_machines_swap(cgroup, make_backend):
    with other_swap() as swap, filled(cgroup) as memory:
        cgroup.attach("builtin", "--backend", make_backend("brd", size=4 * MIB), "--local", "6M",
                      "--overflow", "no")
        wait_for(lambda: "is full" in (cgroup.status()["limited_by"] or ""), "the reason")
        memory.advise("pageout")
        assert swap_used(swap) == 0
        cgroup.attach("--overflow", "yes")
        settle(cgroup)
        memory.verify()


def test_a_node_alone_overflows_too(make_cgroup, make_backend):
    with linux_leaves_pages_be(), other_swap() as swap, make_cgroup() as cgroup:
        with filled(cgroup) as memory:
            attach(cgroup, make_backend("node", size=4 * MIB))
            wait_for(lambda: cgroup.status()["local_bytes"] <= LOCAL, "the budget to be met")
            assert swap_used(swap) >= SIZE - LOCAL - 4 * MIB
            memory.verify()


@pytest.mark.parametrize("tight", ["backend", "memory.swap.max"])
def test_shadows_last_until_there_is_no_room(cgroup, make_backend, tight):
    room = SIZE + 6 * MIB
    disk = make_backend("brd", size=room if tight == "backend" else 256 * MIB)
    if tight != "backend":
        cgroup.write(tight, room)
    with offloaded(cgroup, disk) as memory:
        memory.lock_program()
        memory.touch()
        before = cgroup.await_idle()
        memory.touch(stride=0, rounds=2)
        work = grown(cgroup, before)
        assert work["read_pages"] > memory.pages / 2 and work["written_pages"] < 100

        # Far pages now need the room that the shadows have.
        cgroup.attach("--local", "max")
        memory.touch()
        memory.lock()
        with filled(cgroup) as second:
            evict_all(cgroup, second)
            second.verify()
        memory.verify()


@contextlib.contextmanager
def short_hours(milliseconds):
    await_empty_backends()
    run("sh", "-c", f"farmemctl revert --all; rmmod farmem; modprobe farmem hour_ms={milliseconds}")
    try:
        yield
    finally:
        run("sh", "-c", "farmemctl revert --all && rmmod farmem")


def test_a_write_limit_holds_until_the_writes_are_a_day_old(cgroup):
    with ram_disk() as device, short_hours(160), filled(cgroup) as memory:
        farmemctl("backend", "add", "ssd", f"block:{device}", "--size", "64M", "--write-limit", "6M")
        disk = Backend("ssd", "block", f"block:{device}")
        attach(cgroup, disk)
        status = wait_for(lambda: (now := backend_status(disk))["health"] == "degraded" and now)
        assert status["health_reason"] == "has reached its write limit"
        assert 6 * MIB <= status["written_today_bytes"] < 6 * MIB + SLACK
        assert status["written_pages"] * PAGE < 6 * MIB + SLACK
        settle(cgroup)
        assert backend_status(disk)["written_pages"] * PAGE > SIZE - LOCAL
        memory.verify(pages=64)
