# SPDX-License-Identifier: GPL-2.0
# shares: library
"""What a policy is shown, what it can bring about, and what happens when it misbehaves."""

import contextlib
import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from harness import BUILD, MIB, PAGE, bpf, farmemctl, open_backend, run, wait_for
from workloads import CheckMem
from workloads.faulty_disk import open_faulty_disk

FAULT_WRITE = 1
EXTENT = 512


def policy(name):
    return BUILD / f"tests/policies/{name}.bpf.o"


def settings(**values):
    return [word for key, value in values.items() for word in ("--set", f"{key}={value}")]


def far_set(memory):
    return {page for page, place in enumerate(memory.places()) if place == "F"}


def wait_for_budget(cgroup, budget):
    wait_for(lambda: cgroup.read_int("memory.current") <= budget, "the budget to be met")


@pytest.fixture(scope="module")
def brd():
    with open_backend("brd") as backend:
        yield backend


@pytest.fixture
def memory(cgroup):
    with CheckMem(cgroup, 16 * MIB) as memory:
        memory.fill("text")
        yield memory
        memory.verify()


class Spy:
    """The maximal policy, watching one page. Its records are pinned, so they outlive it."""

    def __init__(self, cgroup, memory, page, *options):
        self.cgroup, self.memory, self.serial = cgroup, memory, 0
        self.address = memory.address + page * PAGE
        cgroup.attach(policy("maximal"), *options, *settings(pid=memory.pid, address=self.address))
        maps = json.loads(run("bpftool", "-j", "map", "show").stdout)
        newest = max(map["id"] for map in maps if map.get("name") == "seen_by_policy")
        self.pin = f"/sys/fs/bpf/seen{newest}"
        run("bpftool", "map", "pin", "id", newest, self.pin)

    def seen(self):
        return json.loads(run("bpftool", "map", "dump", "pinned", self.pin).stdout)[0]["value"]

    def wait(self, condition):
        return wait_for(lambda: condition(seen := self.seen()) and seen, "the policy to see it")

    def rescan(self):
        """What it has seen after one more whole scan."""
        scans = self.seen()["scan_ends"]
        return self.wait(lambda seen: seen["scan_ends"] >= scans + 2)

    def request(self, request, **values):
        self.serial += 1
        values = {"pid": self.memory.pid, "address": self.address, "pages": 1, "stride": 1} | values
        self.cgroup.attach(*settings(request=request, serial=self.serial, **values))
        return self.wait(lambda seen: seen["serial"] == self.serial)["result"]

    def evict(self):
        evicted = self.cgroup.status()["evicted_pages"]
        assert self.request("evict") == 0
        wait_for(lambda: self.cgroup.status()["evicted_pages"] > evicted, "the frame to be freed")
        self.wait(lambda seen: seen["bits"]["far"])


@pytest.fixture
def spy_on(cgroup, memory):
    with contextlib.ExitStack() as stack:
        def start(page, *options):
            spy = Spy(cgroup, memory, page, *options)
            stack.callback(os.unlink, spy.pin)
            return spy
        yield start


@pytest.mark.parametrize("spared", [0, 3])
def test_the_policy_decides_which_pages_leave(brd, cgroup, memory, spared):
    cgroup.attach(policy("picky"), "--backend", brd, *settings(spared=spared))
    cgroup.attach("--local", "8M")
    wait_for_budget(cgroup, 8 * MIB)
    memory.touch(stride=0, rounds=2)

    far = far_set(memory)
    assert len(far) >= memory.pages / 2
    assert {(memory.address // PAGE + page) % 4 for page in far} == {0, 1, 2, 3} - {spared}


@pytest.mark.parametrize("stride", [7, -3])
def test_the_policy_decides_which_pages_are_prefetched(brd, cgroup, memory, stride):
    cgroup.attach(policy("picky"), "--backend", brd, *settings(stride=stride))
    # Each call empties only the LRU batch of the CPU that it runs on.
    wait_for(lambda: memory.advise("pageout") or memory.far_pages() == memory.pages,
             "all pages to leave")
    memory.touch(first=1000, pages=1)

    fetched = {1000 + step * stride for step in range(6)}
    wait_for(lambda: not fetched & far_set(memory), "the prefetch")
    assert far_set(memory) == set(range(memory.pages)) - fetched

    faults = cgroup.status()["faults"]
    for page in fetched:
        memory.touch(first=page, pages=1)
    wait_for(lambda: cgroup.status()["prefetch_hits"] == 5, "the hits to be counted")
    assert cgroup.status()["faults"] == faults


@contextlib.contextmanager
def changing_mappings(memory):
    """Each write to clear_refs locks all the VMAs, as the collapse of a huge page locks one."""
    loop = "import os\nwhile True: os.write(1, b'1')"
    with (open(f"/proc/{memory.pid}/clear_refs", "w") as clear_refs,
          subprocess.Popen([sys.executable, "-Sc", loop], stdout=clear_refs) as writer):
        try:
            wait_for(lambda: "syscw: 0\n" not in Path(f"/proc/{writer.pid}/io").read_text(), "a write")
            yield
        finally:
            writer.kill()


def test_a_request_outlasts_changes_of_the_mappings(brd, cgroup, memory, spy_on):
    spy = spy_on(0, "--backend", brd)
    wait_for(lambda: memory.advise("pageout") or memory.far_pages() == memory.pages,
             "all pages to leave")
    with changing_mappings(memory):
        assert spy.request("prefetch", pages=memory.pages) == 0
    wait_for(lambda: not memory.far_pages(), "the prefetch")


def test_a_policy_without_hooks_leaves_it_to_the_clock(brd, cgroup, memory):
    cgroup.attach(policy("minimal"), "--backend", brd, "--local", "8M")
    wait_for_budget(cgroup, 8 * MIB)
    memory.verify()
    status = cgroup.status()
    assert (status["policy"], status["ejected_policy"]) == ("minimal", None)
    assert status["faults"] > 0 and status["prefetched_pages"] == 0


@pytest.mark.parametrize("end", ["replaced", "ejected", "detached"])
def test_every_event_comes_between_init_and_exit(brd, cgroup, memory, spy_on, end):
    spy = spy_on(0, "--backend", brd, "--local", "32M")
    assert spy.rescan()["usage"] == pytest.approx(memory.pages, rel=0.1)

    cgroup.attach("--local", "8M")
    seen = spy.wait(lambda seen: seen["budget"] == 8 * MIB // PAGE)
    assert seen["old_budget"] == 32 * MIB // PAGE
    wait_for_budget(cgroup, 8 * MIB)
    memory.touch(rounds=2)
    seen, status = spy.rescan(), cgroup.status()
    assert seen["cgroup_id"] == cgroup.path.stat().st_ino
    assert seen["evicts"] and seen["lap_ends"] and seen["scans"] and seen["wanted"]
    assert memory.pages <= seen["group_faults"] <= status["faults"]
    assert memory.pages <= seen["faults"] <= status["faults"]
    assert memory.pages <= seen["group_evicted"] <= status["evicted_pages"]
    assert not seen["exits"]

    if end == "replaced":
        cgroup.attach(policy("minimal"))
    elif end == "ejected":
        cgroup.attach(*settings(request="fail", serial=1))
    else:
        cgroup.detach()
    spy.wait(lambda seen: seen["exits"])
    memory.touch()
    seen = spy.seen()
    assert [seen[key] for key in ("inits", "exits", "early_hooks", "late_hooks")] == [1, 1, 0, 0]


def test_what_a_policy_is_shown_of_a_page(brd, cgroup, memory, spy_on):
    page = 2 * EXTENT
    spy = spy_on(page, "--backend", brd)
    cgroup.attach(*settings(mark=41))
    seen = spy.wait(lambda seen: seen["page"]["state"] == 41 and not seen["page"]["looks"])
    assert {name for name, bit in seen["bits"].items() if bit} == {"present", "dirty"}
    cgroup.attach(*settings(mark=0))

    spy.evict()
    seen = spy.seen()
    assert not seen["bits"]["present"]
    assert (seen["page"]["nr_present"], seen["page"]["nr_far"]) == (EXTENT - 1, 1)

    memory.touch(first=page, pages=1)
    seen = spy.rescan()
    fault = seen["fault"]
    assert (fault["pid"], fault["tid"]) == (memory.pid, memory.pid)
    assert fault["address"] // PAGE == spy.address // PAGE
    assert (fault["flags"], fault["state"], fault["faults"]) == (0, 41, 0)
    assert fault["idle_ticks"] > 0
    code = next(line for line in Path(f"/proc/{memory.pid}/maps").read_text().splitlines()
                if "r-xp" in line and "checkmem" in line)
    assert fault["ip"] in range(*(int(end, 16) for end in code.split()[0].split("-")))
    assert (seen["page"]["state"], seen["page"]["faults"]) == (42, 1)
    assert seen["ever"]["arrived"] and seen["ever"]["accessed"] and not seen["bits"]["dirty"]

    spy.evict()
    memory.fill("text", seed=2, first=page, pages=1)
    assert spy.seen()["fault"]["flags"] == FAULT_WRITE

    spy.evict()
    assert spy.request("prefetch") == 0
    spy.wait(lambda seen: seen["bits"]["prefetched"] and seen["bits"]["present"])
    memory.touch(first=page, pages=1)
    spy.wait(lambda seen: not seen["bits"]["prefetched"])


@pytest.mark.parametrize("neighbours", ["many", "few", "few at first"])
@pytest.mark.slow_for("few")
def test_history_survives_a_swap_and_state_does_not(brd, cgroup, memory, spy_on, neighbours):
    if neighbours != "many":
        memory.advise("dontneed", pages=95)
        memory.advise("dontneed", first=105, pages=2 * EXTENT)
    spy = spy_on(100, "--backend", brd)
    for fault in range(3):
        spy.evict()
        memory.touch(first=100, pages=1)
        if neighbours == "few at first":
            memory.fill("text", first=105, pages=11 ** fault)
            memory.fill("text", pages=min(11 ** fault, 95))
        spy.rescan()
    if neighbours == "few at first":
        memory.fill("text", first=105, pages=2 * EXTENT)
    spy.evict()
    before = spy.seen()["page"]
    assert (before["faults"], before["state"]) == (3, 3)

    # Or else the new spy would keep the old one's map.
    cgroup.attach(policy("minimal"))
    after = spy_on(100).rescan()["page"]
    assert (after["faults"], after["state"]) == (3, 0)
    assert after["last_used"] == before["last_used"]


def test_requests_are_served_exactly(brd, cgroup, memory, spy_on):
    spy = spy_on(300, "--backend", brd)
    assert spy.request("evict", pages=1000) == 0
    wait_for(lambda: far_set(memory) == set(range(300, 1300)), "just those pages to leave")
    assert spy.request("prefetch", pages=200, stride=4) == 0
    wait_for(lambda: far_set(memory) == set(range(300, 1300)) - set(range(300, 1100, 4)),
             "just those pages to return")
    assert spy.request("interval", pages=600000) == 0
    assert cgroup.status()["scan_interval_ms"] == 600000


def test_requests_out_of_range_are_dropped_and_counted(brd, make_cgroup, cgroup, memory, spy_on):
    spy = spy_on(0, "--backend", brd)
    neighbour = make_cgroup()
    with CheckMem(neighbour, 4 * MIB) as other:
        other.fill("text")
        neighbour.attach("builtin", "--backend", brd)
        foreign = {"pid": other.pid, "address": other.address, "pages": other.pages}
        requests = [
            ("evict", foreign, errno.ESRCH),
            ("prefetch", foreign, errno.ESRCH),
            ("evict", {"pid": 4194303}, errno.ESRCH),
            ("evict", {"address": 2**63 - PAGE, "pages": 2}, errno.EINVAL),
            ("prefetch", {"pages": 4097}, errno.EINVAL),
            ("prefetch", {"address": PAGE, "pages": 3, "stride": -1}, errno.EINVAL),
            ("interval", {"pages": 9}, errno.EINVAL),
        ]
        for request, values, error in requests:
            assert spy.request(request, **values) == -error, (request, values)
        status = cgroup.status()
        assert (status["dropped_requests"], status["policy"]) == (len(requests), "maximal")
        assert other.far_pages() == memory.far_pages() == 0


@pytest.mark.parametrize("vice, reason", [("idle", "victim"), ("absent", "victim"),
                                          ("quit", "the tables are full")])
def test_a_failing_policy_is_ejected_with_the_reason(brd, cgroup, memory, vice, reason):
    cgroup.attach(policy("rogue"), "--backend", brd, *settings(vice=vice))
    cgroup.attach("--local", "8M")
    wait_for_budget(cgroup, 8 * MIB)
    wait_for(lambda: cgroup.status()["policy_ejections"], "the ejection")
    status = cgroup.status()
    assert (status["policy"], status["ejected_policy"]) == ("builtin", "rogue")
    assert status["policy_ejections"] == 1
    assert reason in status["ejected_reason"]
    assert status["ejected_reason"] in farmemctl("status", cgroup).stdout
    assert bool(status["dropped_requests"]) == (vice == "absent")

    cgroup.attach(policy("minimal"))
    status = cgroup.status()
    assert (status["policy"], status["ejected_policy"]) == ("minimal", None)


def test_hooks_overlap_only_if_the_policy_says_that_they_may(brd, cgroup, memory):
    def counts():
        return cgroup.status()["parameters"]

    cgroup.attach(policy("concurrent"), "--backend", brd, "--local", "8M")
    memory.churn()
    wait_for(lambda: counts()["overlaps"], "an evictor to run beside the scan")
    cgroup.attach(policy("overlaps"))
    wait_for(lambda: counts()["lingers"] >= 2, "the scan to give the evictors two chances")
    memory.stop()
    assert counts()["overlaps"] == 0


def test_a_policy_whose_hooks_dawdle_is_ejected(brd, cgroup, memory):
    cgroup.attach(policy("rogue"), "--backend", brd, *settings(vice="slow"))
    wait_for(lambda: cgroup.status()["ejected_policy"] == "rogue", "the ejection")
    assert "50 ms" in cgroup.status()["ejected_reason"]


def test_a_policy_is_not_blamed_for_pauses(brd, cgroup, memory):
    cgroup.attach(policy("rogue"), "--backend", brd, *settings(vice="paused"))
    wait_for(lambda: (status := cgroup.status())["policy_ejections"] or
             status["parameters"]["scanned"] > 40, "ten pauses")
    assert cgroup.status()["policy"] == "rogue"


def test_a_greedy_policy_breaks_no_limit(brd, make_cgroup):
    cgroup = make_cgroup(memory_max="8M")
    cgroup.attach(policy("rogue"), "--backend", brd, *settings(vice="greedy"))
    with CheckMem(cgroup, 16 * MIB) as memory:
        memory.fill()
        memory.verify()
        memory.touch(stride=0, write=True, pages=256)
        memory.verify()
    assert cgroup.status()["prefetched_pages"] > 0
    assert cgroup.read_keys("memory.events")["oom"] == 0


def test_a_refused_policy_leaves_the_running_one(brd, cgroup):
    cgroup.attach(policy("minimal"), "--backend", brd)
    attempts = [([policy(name)], "the verifier rejects")
                for name in ("overruns", "forges", "embezzles", "redirects", "copies_group",
                             "copies_extent")]
    attempts.append(([policy("rogue"), *settings(vice="refuse")], "did not start"))
    for arguments, cause in attempts:
        done = farmemctl("attach", cgroup, *arguments, check=False)
        assert done.returncode == 1 and cause in done.stderr, (arguments, done.stderr)
    status = cgroup.status()
    assert (status["policy"], status["policy_swaps"]) == ("minimal", 1)


def test_a_good_policy_is_not_blamed_for_a_slow_backend(backend_stack, make_cgroup):
    disk = backend_stack.enter_context(open_faulty_disk())
    disk.become("slow")
    cgroup = make_cgroup(memory_max="8M")
    cgroup.attach("auto", "--backend", disk.backend)
    with CheckMem(cgroup, 16 * MIB) as memory:
        memory.lock_program()
        memory.fill("text")
        status = cgroup.status()
        memory.verify(first=min(far_set(memory)), pages=4)
    assert status["budget_waits"] > 0
    assert (status["policy"], status["policy_ejections"]) == ("auto", 0)


def test_a_policy_built_against_an_older_abi_still_works(brd, cgroup, memory):
    cgroup.attach(policy("ancient"), "--backend", brd)
    cgroup.attach("--local", "12M")
    wait_for_budget(cgroup, 12 * MIB)
    cgroup.attach("--local", "max")
    far = far_set(memory)
    assert {(memory.address // PAGE + page) % 2 for page in far} == {1}

    page = min(page for page in far if page + 2 in far)
    memory.touch(first=page, pages=1)
    wait_for(lambda: page + 2 not in far_set(memory), "the prefetch")


def test_the_nearest_attached_ancestor_wins(brd, make_cgroup):
    def remainders_that_leave(memory, *limit):
        memory.fill("text")
        wait_for_budget(*limit)
        return {(memory.address // PAGE + page) % 4 for page in far_set(memory)}

    top = make_cgroup()
    middle = make_cgroup(parent=top)
    leaf, sibling = make_cgroup(parent=middle), make_cgroup(parent=top)
    top.attach(policy("picky"), "--backend", brd, "--local", "32M", *settings(spared=1))
    middle.attach(policy("picky"), "--backend", brd, "--local", "8M", *settings(spared=2))

    with CheckMem(leaf, 16 * MIB) as inner, CheckMem(sibling, 40 * MIB) as outer:
        assert remainders_that_leave(inner, middle, 8 * MIB) == {0, 1, 3}
        assert remainders_that_leave(outer, sibling, 32 * MIB) == {0, 2, 3}
        assert remainders_that_leave(inner, middle, 8 * MIB) == {0, 1, 3}
    middle.detach()
    with CheckMem(leaf, 40 * MIB) as inner:
        assert remainders_that_leave(inner, top, 32 * MIB) == {0, 2, 3}


@pytest.mark.parametrize("swaps", [10, pytest.param(1000, marks=pytest.mark.slow)])
def test_swaps_under_checked_load(brd, cgroup, memory, swaps):
    """Mostly among small policies: verifying the library's would take most of the time."""
    library = [entry["name"] for entry in farmemctl("policies", "--json")]
    rota = [policy("picky"), policy("minimal"), policy("maximal"), policy("ancient")]
    cgroup.attach("builtin", "--backend", brd, "--local", "12M")
    memory.churn(threads=2)
    for swap in range(swaps):
        cgroup.attach(library[swap // 5 % len(library)] if swap % 5 == 4 else rota[swap % 5])
        memory.advance(1)
    memory.stop()

    status = cgroup.status()
    assert (status["policy_swaps"], status["policy_ejections"]) == (swaps, 0)
    assert status["faults"] > swaps

    def loaded():
        maps = json.loads(run("bpftool", "-j", "map", "show").stdout)
        return sum(map["type"] == "struct_ops" for map in maps)
    wait_for(lambda: loaded() == 1, "the replaced policies to be freed")


@pytest.mark.slow
def test_a_thousand_swaps_among_loaded_policies(brd, cgroup, memory):
    """The link update that `attach` ends in, without the verifier's time between two of them."""
    names = ["auto", "clock", "s3fifo", "lfu"]
    with contextlib.ExitStack() as stack:
        maps = []
        for name in names:
            cgroup.attach(name, "--backend", brd, "--local", "12M")
            pin = cgroup.status()["pin_path"] + "/link"
            # bpftool exits with an error here even though it has printed the link.
            shown = json.loads(run("bpftool", "-j", "link", "show", "pinned", pin,
                                   check=False).stdout)
            maps.append(bpf.open_map(shown["map_id"]))
            stack.callback(os.close, maps[-1])
        link = bpf.open_pin(pin)
        stack.callback(os.close, link)

        memory.churn(threads=2)
        for swap in range(1000):
            bpf.update_link(link, maps[swap % len(maps)])
            if swap % 10 == 0:
                memory.advance(50)
        memory.stop()
    memory.verify()

    status = cgroup.status()
    assert (status["policy"], status["policy_ejections"]) == (names[-1], 0)
    assert status["policy_swaps"] == len(names) + 1000 and status["faults"] > 1000
