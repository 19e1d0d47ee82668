# SPDX-License-Identifier: GPL-2.0
# guest: --far-node 128M
# shares: node
"""What a policy hears of single pages, what it may ask about them, and where it may send them."""

import collections
import errno
import mmap
import os
import re
import struct
from pathlib import Path

import pytest

from harness import BUILD, MIB, PAGE, agent, bpf, farmemctl, wait_for
from workloads.offload import backend_status, exercise, filled
from workloads.tier import linux_leaves_pages_be

NONE, LOCAL, NODE, FAR = range(4)
NO_TIER = 255
ACCESSED, DIRTY, HUGE, PREFETCHED, KNOWN = (1 << bit for bit in range(5))
ANON, HEAP, STACK, SHMEM, FILE, OTHER = range(6)
SIZE = 4 * MIB
PAGES = SIZE // PAGE

Entry = collections.namedtuple("Entry", "arrivals arrival_flags offset sum place_on_arrival "
                                        "departures pages place tier place_before nr_tiers")
Answer = collections.namedtuple("Answer", "address pid answers page_error mapping_error "
                                          "oversize_error last_used looks faults state flags mark "
                                          "now place tier start end offset inode kind access name")
ANSWER = struct.Struct("QIIiii4x HBBIIHHBB2x4x QQQQII64s")


def follow(cgroup, memory, *tiers, odd_tier=0, granularity="auto"):
    memory.lock_program()
    cgroup.attach(BUILD / "tests/policies/traffic.bpf.o", "--backend", ",".join(map(str, tiers)),
                  "--set", f"address={memory.address:#x}", "--set", f"odd_tier={odd_tier}",
                  "--set", f"granularity={granularity}")


def log(cgroup):
    entry = struct.Struct(f"{len(Entry._fields)}Q")
    words = bpf.lookup(agent.map_path(cgroup, "journal"), bytes(4), PAGES * entry.size)
    return [Entry(*fields) for fields in entry.iter_unpack(words)]


def evict(cgroup, memory, page=None):
    """One page, or all under the policy `traffic`. A page that is busy is passed over at first."""
    def gone():
        assert agent.order(cgroup, agent.EVICT, memory.pid, memory.address + (page or 0) * PAGE,
                           memory.pages if page is None else 1) == 0
        counters = cgroup.await_idle()["policy_counters"]
        if page is None:
            return counters["departures"] >= memory.pages
        return "L" not in memory.places(first=page, pages=1)

    wait_for(gone, "the pages to leave")


def sums(memory):
    with open(f"/proc/{memory.pid}/mem", "rb", buffering=0) as file:
        words = memoryview(os.pread(file.fileno(), memory.size, memory.address)).cast("Q")
    return [(first + last) % 2**64 for first, last in zip(words[::512], words[511::512])]


@pytest.mark.parametrize("kind, backing", [("zram", "private"), ("slow", "private"),
                                           ("brd", "memfd")])
@pytest.mark.slow_for("brd-memfd")
def test_each_page_is_heard_to_leave_and_to_arrive_with_its_contents(cgroup, make_backend, request,
                                                                     kind, backing):
    """Linux maps a page whose read the fault has to wait for, and the module maps the others."""
    disk = request.getfixturevalue("faulty") if kind == "slow" else None
    with filled(cgroup, SIZE, "text", backing=backing) as memory:
        expected = sums(memory)
        follow(cgroup, memory, disk.backend if disk else make_backend(kind))
        evict(cgroup, memory)
        assert {entry[5:] for entry in log(cgroup)} == {(1, 1, FAR, 0, LOCAL, 1)}

        assert agent.order(cgroup, agent.PREFETCH, memory.pid, memory.address + 4 * PAGE,
                           PAGES - 4) == 0
        cgroup.await_idle()
        if disk:
            disk.become("slow")
        memory.verify()
        entries = log(cgroup)
        assert [entry.sum for entry in entries] == expected
        assert [entry[:2] for entry in entries] == [(1, 0)] * 4 + [(1, 1)] * (PAGES - 4)
        assert backing != "private" or {entry.place_on_arrival for entry in entries} == {LOCAL}

        status = cgroup.status()
        assert status["policy_counters"] == {"arrivals": PAGES, "departures": PAGES}
        assert 0 < status["policy_cpu_seconds"] and status["controller_cpu_seconds"] == 0
        if kind == "zram":
            assert re.search(rf"^counters .*arrivals={PAGES}", farmemctl("status", cgroup).stdout,
                             re.MULTILINE)
            metrics = farmemctl("metrics").stdout
            assert f'counter="arrivals"}} {PAGES}\n' in metrics
            assert "\nfarmem_policy_cpu_seconds_total{" in metrics


@pytest.mark.parametrize("first", ["zram", "node"])
def test_the_policy_chooses_each_victims_tier(cgroup, make_backend, first):
    tiers = [make_backend(first, size=16 * MIB), make_backend("brd")]
    with linux_leaves_pages_be(), filled(cgroup, SIZE, "text") as memory:
        follow(cgroup, memory, *tiers, odd_tier=1)
        evict(cgroup, memory)
        even = (NODE if first == "node" else FAR, 0)
        assert [(entry.place, entry.tier) for entry in log(cgroup)] == [even, (FAR, 1)] * (PAGES // 2)
        for tier in cgroup.await_idle()["tiers"]:
            assert tier["far_bytes"] == pytest.approx(SIZE / 2, rel=0.1)
        memory.verify()


@pytest.mark.parametrize("why", ["full", "failing", "unwanted", "absent"])
@pytest.mark.slow_for("failing", "unwanted")
def test_a_victim_that_its_tier_does_not_take_goes_in_the_usual_order(cgroup, make_backend, request,
                                                                      why):
    first = make_backend("brd")
    disk = request.getfixturevalue("faulty") if why == "failing" else None
    second = disk.backend if disk else make_backend("zram", size=4 * MIB)
    with filled(cgroup, SIZE, "random" if why == "unwanted" else "text") as memory:
        if why == "full":
            with filled(cgroup, SIZE, "text") as other:
                follow(cgroup, other, second, first)
                evict(cgroup, other)
                follow(cgroup, memory, first, second, odd_tier=1)
                evict(cgroup, memory)
        else:
            if disk:
                disk.become("dead")
                farmemctl("doctor", check=False)
                wait_for(lambda: backend_status(second)["health"] != "ok", "the probe to fail")
            follow(cgroup, memory, first, second, odd_tier=2 if why == "absent" else 1)
            evict(cgroup, memory)
        assert sum(entry.tier == 0 for entry in log(cgroup)) > 0.9 * PAGES
        assert (cgroup.status()["dropped_requests"] >= PAGES // 2) == (why == "absent")
        memory.verify()


@pytest.mark.parametrize("backing", ["private", "zero"])
@pytest.mark.slow_for("zero")
def test_a_huge_page_goes_whole_to_its_tier(cgroup, make_backend, backing):
    with filled(cgroup, SIZE, "text", page_size="huge", backing=backing) as memory:
        expected = sums(memory)
        memory.advise("cold")
        follow(cgroup, memory, make_backend("zram"), make_backend("brd"), odd_tier=1,
               granularity="2M")
        evict(cgroup, memory)
        memory.verify(first=700, pages=1)
        entries = log(cgroup)
        assert {page: (entry.pages, entry.tier) for page, entry in enumerate(entries)
                if entry.departures} == {0: (512, 1), 512: (512, 1)}
        assert {page: entry.sum for page, entry in enumerate(entries)
                if entry.arrivals} == {700: expected[700]}
        memory.verify()


@pytest.mark.slow
def test_steering_under_checked_load(cgroup, make_backend):
    tiers = [make_backend("node", size=4 * MIB), make_backend("zram"), make_backend("brd")]
    with linux_leaves_pages_be(), filled(cgroup, 4 * SIZE) as memory:
        follow(cgroup, memory, *tiers, odd_tier=2)
        cgroup.attach("--local", "6M")
        exercise(memory, touches=6000)
        assert min(cgroup.status()["policy_counters"].values()) > PAGES / 4


def ask(cgroup, *questions):
    """Each is a pid and an address."""
    def answers():
        return [Answer(*ANSWER.unpack_from(shared, i * ANSWER.size)) for i in range(len(questions))]

    with (bpf.pinned(agent.map_path(cgroup, "questions")) as descriptor,
          mmap.mmap(descriptor, PAGE) as shared):
        for i, (pid, address) in enumerate(questions):
            struct.pack_into("QI", shared, i * ANSWER.size, address, pid)
        goal = answers()[-1].answers + 3
        wait_for(lambda: answers()[-1].answers >= goal, "the policy to answer")
        return answers()


def test_a_policy_reads_the_state_of_any_page(cgroup, make_backend):
    tiers = f"{make_backend('zram')},{make_backend('brd')}"
    with (filled(cgroup, SIZE, "random") as memory,
          filled(cgroup, SIZE, "text", backing="memfd") as shared,
          filled(cgroup, SIZE, "text", page_size="huge") as huge):
        # The module would map a huge page that is in use by PTEs for a while, to measure it.
        huge.advise("cold")
        cgroup.attach(BUILD / "tests/policies/asks.bpf.o", "--backend", tiers, "--set",
                      "granularity=2M")
        memory.advise("dontneed", first=1, pages=1)
        for owner, page in ((memory, 2), (memory, 3), (shared, 1)):
            evict(cgroup, owner, page)
        agent.order(cgroup, agent.PREFETCH, memory.pid, memory.address + 3 * PAGE, 1)
        cgroup.await_idle()
        pages = [(memory, 0), (memory, 1), (memory, 2), (memory, 3), (shared, 0), (shared, 1)]
        answers = ask(cgroup, *((owner.pid, owner.address + page * PAGE + 8)
                                for owner, page in pages))
        assert [(answer.place, answer.tier, answer.flags & ~DIRTY, answer.state)
                for answer in answers] == [
            (LOCAL, NO_TIER, KNOWN, 77), (NONE, NO_TIER, 0, 0), (FAR, 1, KNOWN, 0),
            (LOCAL, NO_TIER, KNOWN | PREFETCHED, 0), (LOCAL, NO_TIER, KNOWN, 77),
            (FAR, 0, KNOWN, 0)]
        wait_for(lambda: ask(cgroup, (huge.pid, huge.address + 5 * PAGE))[0].flags & HUGE)
        assert answers[0].flags & DIRTY and not answers[3].flags & DIRTY

        memory.verify(first=2, pages=1)
        back, hole, wild, stranger = ask(cgroup, (memory.pid, memory.address + 2 * PAGE),
                                         (memory.pid, PAGE), (memory.pid, 2**64 - 1),
                                         (os.getpid(), memory.address))
        assert (back.place, back.faults, back.oversize_error) == (LOCAL, 1, -errno.EINVAL)
        assert [(answer.page_error, answer.mapping_error) for answer in (hole, wild, stranger)] == [
            (-errno.ENOENT,) * 2, (-errno.ENOENT,) * 2, (-errno.ESRCH,) * 2]

        check_mappings(cgroup, shared.pid)
        check_mappings(cgroup, memory.pid)


def check_mappings(cgroup, pid):
    """Against /proc/PID/maps, for one line of each sort."""
    kinds = {"": ANON, "[heap]": HEAP, "[stack]": STACK, "[vdso]": OTHER}
    expected = {}
    for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
        span, access, offset, _, inode, path, *_ = *line.split(), ""
        kind = SHMEM if "memfd:" in path else FILE if path.startswith("/") else kinds.get(path)
        bits = sum(1 << bit for bit, letter in enumerate("rwxs") if access[bit] == letter)
        name = path[1:] if kind == SHMEM else os.path.basename(path) if kind == FILE else ""
        if kind is not None:
            expected[kind, bits] = (*(int(end, 16) for end in span.split("-")), int(offset, 16),
                                    int(inode), kind, bits, name.encode().ljust(64, b"\0"))
    answers = ask(cgroup, *((pid, end - 1) for _, end, *_ in expected.values()))
    assert [answer[-7:] for answer in answers] == list(expected.values())
    assert {kind for kind, _ in expected} >= {ANON, HEAP, STACK, FILE, OTHER}
