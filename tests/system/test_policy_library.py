# SPDX-License-Identifier: GPL-2.0
# shares: library
"""Each shipped policy and prefetcher does the thing that it is named for."""

import json

import pytest

from harness import BUILD, MIB, TOP, open_backend, run, wait_for
from workloads import CheckMem
from workloads.offload import setting

LIBRARY = sorted(path.name.removesuffix(".bpf.c") for path in (TOP / "policies").glob("*.bpf.c"))
LOCAL_PAGES = 2048
HOT_PAGES = 256


@pytest.fixture(scope="module")
def brd():
    with open_backend("brd") as backend:
        yield backend


@pytest.fixture
def start(brd, cgroup):
    """start(policy, MiB, KEY=VALUE...) fills that much under the policy, with 8 MiB local."""
    started = []

    def start(policy, size, local="8M", **parameters):
        cgroup.attach(policy, "--backend", brd, "--local", local,
                      *(f"--set={key}={value}" for key, value in parameters.items()))
        started.append(CheckMem(cgroup, size * MIB))
        started[0].fill("text")
        # --local does not hold back new allocations, so the evictors may not have begun.
        if budget := cgroup.status()["budget_bytes"]:
            wait_for(lambda: cgroup.read_int("memory.current") <= budget, "the budget to be met")
        return started[0]

    yield start
    with started[0] as memory:
        memory.verify()
        assert cgroup.status()["policy_ejections"] == 0


def cost(cgroup, counter, work):
    before = cgroup.await_idle()[counter]
    work()
    return cgroup.await_idle()[counter] - before


def hot_pages_lost(memory):
    """Uses a hot set between every few cold pages, and counts the faults on it."""
    step, lost = 64, 0
    for first in range(HOT_PAGES, memory.pages, step):
        before = memory.faults()
        # By other code than the cold pages, since that is how `reuse` tells pages apart.
        memory.verify(pages=HOT_PAGES)
        lost += memory.faults() - before
        memory.touch(first=first, pages=step)
    return lost


@pytest.mark.parametrize("policy", LIBRARY)
@pytest.mark.slow_for("chase", "cold", "hotbox", "lfu", "lru", "mappings", "markov", "phase",
                      "relay", "reuse", "s3fifo")
def test_a_hot_set_stays_unless_the_policy_is_fifo(cgroup, start, policy):
    memory = start(policy, 16, prefetch="none")
    hot_pages_lost(memory)
    assert (hot_pages_lost(memory) >= HOT_PAGES) == (policy == "fifo")
    assert cgroup.status()["policy"] == policy


def test_hotbox_keeps_a_hot_set_through_many_laps_without_a_scan(start):
    memory = start("hotbox", 16, prefetch="none", scan_ms=600000)
    hot_pages_lost(memory)
    assert hot_pages_lost(memory) < HOT_PAGES


@pytest.mark.parametrize("policy, resists", [("auto", True), ("reuse", True), ("lru", False)])
def test_a_loop_larger_than_memory(cgroup, start, policy, resists):
    memory = start(policy, 10, prefetch="none")
    memory.touch(rounds=3)
    missed = cost(cgroup, "faults", lambda: memory.touch(rounds=4)) / (4 * memory.pages)
    assert missed < 0.6 if resists else missed > 0.8


@pytest.mark.parametrize("policy, resists", [("auto", True), ("lfu", True), ("s3fifo", True),
                                             ("lru", False)])
def test_a_scan_past_an_idle_hot_set(start, policy, resists):
    hot = LOCAL_PAGES // 2
    memory = start(policy, 32, prefetch="none")
    for first in range(hot, 3 * hot, 64):
        memory.touch(pages=hot)
        memory.touch(first=first, pages=64)
    memory.touch(first=3 * hot, pages=5 * LOCAL_PAGES // 4)
    lost = memory.far_pages(pages=hot) / hot
    assert lost < 0.3 if resists else lost > 0.7


def victims_in_a_lap(cgroup, work):
    def laps():
        programs = json.loads(run("bpftool", "-j", "prog", "show").stdout)
        newest = max((program for program in programs if program.get("name") == "rank_lap_end"),
                     key=lambda program: program["id"])
        return newest.get("run_cnt", 0)

    with setting("/proc/sys/kernel/bpf_stats_enabled", 1):
        before = laps()
        return cost(cgroup, "evicted_pages", work) / (laps() - before)


def test_auto_takes_long_laps_only_while_ranking_gains_nothing(cgroup, start):
    memory = start("auto", 16, prefetch="none")
    wait_for(lambda: victims_in_a_lap(cgroup, lambda: memory.touch(stride=0, rounds=2)) >
             LOCAL_PAGES / 10, "long laps on uniform access")
    wait_for(lambda: victims_in_a_lap(cgroup, memory.touch) < LOCAL_PAGES / 10,
             "short laps on a loop")


@pytest.mark.parametrize("prefetch, stride", [("next", 1), ("stride", 3), ("stride", -2)])
def test_prefetch_follows_a_stream(cgroup, start, prefetch, stride):
    memory = start("lru", 32, prefetch=prefetch)
    pages = memory.pages - LOCAL_PAGES
    faults = cost(cgroup, "faults", lambda: memory.touch(stride=stride, pages=pages))
    assert faults < 0.1 * pages / abs(stride)


@pytest.mark.parametrize("prefetch", ["none", "next", "stride"])
@pytest.mark.slow_for("none", "next")
def test_prefetch_keeps_out_of_random_access(cgroup, start, prefetch):
    memory = start("auto", 16, prefetch=prefetch)
    memory.touch(stride=0, rounds=6)
    status = cgroup.await_idle()
    assert status["prefetched_pages"] < 0.15 * status["faults"]
    assert prefetch != "none" or status["prefetched_pages"] == 0


def replay(cgroup, backend, trace):
    """The status after one of bench/policies/traces.c under the default policy."""
    cgroup.attach("--backend", backend, "--local", "16M")
    cgroup.run("replay", trace, timeout=600)
    return cgroup.await_idle()


@pytest.mark.parametrize("trace", ["arrays", "merge"])
@pytest.mark.slow_for("arrays")
def test_prefetch_follows_several_streams_of_one_thread(cgroup, brd, trace):
    status = replay(cgroup, brd, trace)
    assert status["faults"] < 0.2 * status["read_pages"]


def test_waste_while_marking_does_not_hold_back_the_sweeps(cgroup, brd):
    """The sweeps make 3/5 of the reads, and little else can be fetched ahead."""
    status = replay(cgroup, brd, "collector")
    assert status["faults"] < 0.5 * status["read_pages"]


@pytest.mark.slow
def test_prefetch_backs_off_from_a_stream_that_skips_most_pages(cgroup, brd):
    status = replay(cgroup, brd, "sparse")
    assert status["prefetch_wasted"] < 0.25 * status["faults"]


def test_auto_reads_each_page_of_a_merge_sort_once(cgroup, brd):
    sorted_pages = 12 * 2048
    assert replay(cgroup, brd, "sorts")["read_pages"] < 1.12 * sorted_pages


def test_restore_brings_back_the_most_recently_used(cgroup, start):
    used = 2 * LOCAL_PAGES
    memory = start("lru", 48, prefetch="restore")
    scans = cgroup.status()["scans"]
    wait_for(lambda: cgroup.status()["scans"] > scans + 1, "the rest to age")
    memory.touch(stride=0, rounds=6, first=used, pages=used)
    assert memory.far_pages(first=used, pages=used) >= used / 2

    cgroup.attach("--local", "20M")
    wait_for(lambda: memory.far_pages(first=used, pages=used) < used / 20, "the working set")
    assert cgroup.read_int("memory.current") <= 20 * MIB
    wait_for(lambda: cgroup.status()["scan_interval_ms"] >= 1000, "the scanner to slow down again")


def test_cold_frees_what_nobody_touches_without_a_budget(start):
    memory = start("cold", 16, local="max", min_idle_ms=1500, scan_ms=100)
    half = memory.pages // 2

    def freed():
        memory.touch(pages=half)
        return memory.far_pages(first=half, pages=half) == half
    wait_for(freed, "the untouched half to leave")
    assert memory.far_pages(pages=half) == 0


def test_phase_frees_the_old_working_set_only_after_a_surge(cgroup, start):
    memory = start("phase", 24, local="max", scan_ms=100, grace_scans=10)
    third = memory.pages // 3

    memory.advise("dontneed", first=2 * third, pages=third)
    goal = cgroup.status()["scans"] + 25
    wait_for(lambda: memory.touch(pages=2 * third) or cgroup.status()["scans"] >= goal, "calm")
    goal += 15
    wait_for(lambda: cgroup.status()["scans"] >= goal, "an idle spell")
    assert memory.far_pages() == 0

    cgroup.attach("--set", "surge=1")  # a starved guest spreads the fill over several scans
    memory.fill("text", first=2 * third, pages=third)

    def freed():
        memory.touch(first=third, pages=2 * third)
        return memory.far_pages(pages=third) == third
    wait_for(freed, "the old working set to leave")
    assert memory.far_pages(first=third, pages=2 * third) == 0


def test_the_tutorials_policy_keeps_the_process_that_it_is_told_to(cgroup, start):
    other = start(BUILD / "tests/policies/keep.bpf.o", 16)
    with CheckMem(cgroup, 4 * MIB) as kept:
        cgroup.attach("--set", f"pid={kept.pid}")
        kept.fill("text")
        other.touch(rounds=2)
        assert kept.far_pages() == 0

        cgroup.attach("--set", "pid=0")
        other.touch(rounds=2)
        assert kept.far_pages() == kept.pages
        kept.verify()
