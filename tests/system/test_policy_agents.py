# SPDX-License-Identifier: GPL-2.0
# shares: library
"""A policy's maps, an agent's orders, and the shipped policies that build on `auto`."""

import errno
import mmap
import os
import random
import re
import struct
from pathlib import Path

import pytest

from harness import BUILD, MIB, PAGE, TOP, agent, bpf, farmemctl, open_backend, run, wait_for
from workloads.offload import evict_all, filled, grown

TOOLBOX, REVISED, MINIMAL, ROGUE = (BUILD / f"tests/policies/{name}.bpf.o"
                                    for name in ("toolbox", "revised", "minimal", "rogue"))
SIZE = 4 * MIB


@pytest.fixture(scope="module")
def brd():
    with open_backend("brd") as backend:
        yield backend


@pytest.fixture
def memory(cgroup):
    with filled(cgroup, SIZE, "text") as memory:
        memory.lock_program()
        yield memory


def local_pages(memory):
    return {page for page, place in enumerate(memory.places()) if place == "L"}


def map_ids(cgroup):
    def identify(pin):
        with bpf.pinned(pin) as descriptor:
            return re.search(r"map_id:\s*(\d+)",
                             Path(f"/proc/self/fdinfo/{descriptor}").read_text())[1]

    return {pin.name: identify(pin) for pin in Path(agent.map_path(cgroup, "")).iterdir()}


def tally(cgroup):
    return struct.unpack("III", bpf.lookup(agent.map_path(cgroup, "tally"), bytes(4), 12))[1]


def test_a_timer_a_spin_lock_and_both_ring_buffers_work(brd, cgroup):
    cgroup.attach(TOOLBOX, "--backend", brd)
    wait_for(lambda: tally(cgroup) >= 3, "the timer to fire again and again")

    # A ring has a page for the consumer's position, one for the producer's, and then its records.
    with (bpf.pinned(agent.map_path(cgroup, "numbers_from_an_agent")) as numbers,
          bpf.pinned(agent.map_path(cgroup, "doubled")) as doubled,
          mmap.mmap(numbers, 2 * PAGE, offset=PAGE) as sent,
          mmap.mmap(doubled, 2 * PAGE, offset=PAGE, prot=mmap.PROT_READ) as received):
        struct.pack_into("IIQ", sent, PAGE, 8, 0, 21)
        sent[0] = 16
        wait_for(lambda: cgroup.status()["policy_counters"]["echoes"], "the answer")
        assert struct.unpack_from("I4xQ", received, PAGE) == (8, 42)


def test_maps_belong_to_the_attachment_and_are_kept_where_they_match(brd, cgroup, make_cgroup):
    def kept(policy):
        before = map_ids(cgroup)
        done = farmemctl("attach", cgroup, policy)
        assert ("'no_hook'" in done.stderr and "will not run" in done.stderr) == (policy == REVISED)
        assert len(list(pins.glob("maps-*"))) == 1
        return {name for name, _ in map_ids(cgroup).items() & before.items()}

    neighbour = make_cgroup()
    for each in (cgroup, neighbour):
        each.attach(TOOLBOX, "--backend", brd)
    pins = Path(cgroup.status()["pin_path"])
    assert set(map_ids(cgroup)) == {"tally", "alarm", "numbers_from_an_agent", "doubled",
                                    "_data_counters"}
    assert not set(map_ids(cgroup).values()) & set(map_ids(neighbour).values())
    assert not Path("/sys/fs/bpf/doubled").exists()
    neighbour.detach()

    bpf.update(agent.map_path(cgroup, "tally"), bytes(4), struct.pack("III", 0, 10**9, 0))
    assert kept(TOOLBOX) == {"tally", "numbers_from_an_agent", "doubled"}
    assert tally(cgroup) > 10**9 / 2
    assert kept(REVISED) == {"numbers_from_an_agent"}

    before = map_ids(cgroup)
    assert farmemctl("attach", cgroup, ROGUE, "--set", "vice=refuse", check=False).returncode == 1
    assert map_ids(cgroup) == before and len(list(pins.glob("maps-*"))) == 1

    cgroup.attach("builtin")
    assert not list(pins.glob("maps*")) and cgroup.status()["policy_counters"] == {}
    cgroup.attach(TOOLBOX)
    last = map_ids(cgroup)
    cgroup.detach()
    assert not pins.exists()

    def is_freed(map_id):
        try:
            return os.close(bpf.open_map(int(map_id)))
        except FileNotFoundError:
            return True

    wait_for(lambda: all(map(is_freed, [*before.values(), *last.values()])), "the maps to be freed")


@pytest.mark.slow
def test_a_controller_has_maps_and_a_cpu_time_of_its_own(brd, cgroup, memory):
    cgroup.attach(MINIMAL, "--backend", brd, "--pressure", "1%")
    status = wait_for(lambda: (status := cgroup.status())["controller_cpu_seconds"] and status)
    assert status["policy_cpu_seconds"] == 0
    assert Path(status["pin_path"], "controller-maps").is_dir()
    cgroup.attach("--pressure", "off")
    assert not list(Path(status["pin_path"]).glob("controller*"))


def test_the_verifier_accepts_the_helpers_that_the_manual_lists(brd):
    """It accepts more with each series of Linux, and even with a stable update."""
    manual = (TOP / "docs/writing-policies.md").read_text()
    table = "".join(re.findall(r"^\|.*", manual.split("\n## Helpers\n")[1].split("\n#")[0], re.M))
    listed = set(re.findall(r"`(bpf_\w+)`", table))
    accepted = set(run("policy-helpers").stdout.split())
    assert "bpf_loop" in listed and listed <= accepted
    assert not accepted & {"bpf_probe_write_user", "bpf_override_return", "bpf_skb_store_bytes"}


def test_an_agents_orders_are_served_at_once_and_exactly(brd, cgroup, make_cgroup):
    """No hook runs, and no scan has to have seen the process."""
    def order(action, page, pages, **more):
        return agent.order(cgroup, action, memory.pid, memory.address + page * PAGE, pages, **more)

    cgroup.attach("builtin", "--backend", brd)
    with filled(cgroup, SIZE, "text") as memory:
        everything = set(range(memory.pages))
        assert order(agent.EVICT, 100, 800) == 0
        cgroup.await_idle()
        assert local_pages(memory) == everything - set(range(100, 900))
        assert order(agent.PREFETCH, 500, 100, stride=-3) == 0
        assert agent.order_list(cgroup, memory.pid, [memory.address + page * PAGE + 5
                                                     for page in (700, 150, 899)]) == 0
        cgroup.await_idle()
        local = everything - set(range(100, 900)) | set(range(500, 200, -3)) | {700, 150, 899}
        assert local_pages(memory) == local

        assert [order(3, 0, 1), order(agent.EVICT, 0, 0), order(agent.EVICT, 0, 2**50),
                order(agent.EVICT, 0, 1, stride=2), order(agent.EVICT, 0, 1, zero=1),
                order(agent.PREFETCH, 0, 4097), order(agent.PREFETCH, 0, 2**32 + 1),
                agent.order_list(cgroup, memory.pid, [memory.address] * 1025),
                agent.order_list(cgroup, memory.pid, [2**63])] == [errno.EINVAL] * 9
        assert agent.order(cgroup, agent.EVICT, os.getpid(), memory.address, 1) == errno.ESRCH
        assert agent.order(cgroup, agent.PREFETCH_PAGES, memory.pid, 8, 1) == errno.EFAULT
        assert agent.order(make_cgroup(), agent.EVICT, memory.pid, 0, 1) == errno.ENOENT
        assert agent.order_list(cgroup, memory.pid, []) == 0
        assert cgroup.await_idle()["dropped_requests"] == 10
        assert local_pages(memory) == local
        memory.verify()


def test_the_park_agent_wakes_the_pages_that_a_burst_needs(brd, cgroup, make_cgroup, memory):
    def tell(command):
        print(command, file=park.stdin, flush=True)
        assert park.stdout.readline()
        return cgroup.await_idle()

    def burst():
        before = tell("wake")
        for page in needed:
            memory.verify(first=page, pages=1)
        return grown(cgroup, before)["faults"]

    needed = random.Random(1).sample(range(memory.pages), 100)
    program = BUILD / "policies/agents/park"
    assert "does not run the policy relay" in run(program, cgroup, check=False).stderr
    cgroup.attach("relay", "--backend", brd, "--set", "prefetch=none")
    park = make_cgroup().start(program, cgroup)
    faults = []
    for _ in range(2):
        wait_for(lambda: tell("park") and not local_pages(memory), "all pages to leave")
        faults.append(burst())
        assert local_pages(memory) == set(needed)
    assert faults[0] >= len(needed) and faults[1] < len(needed) / 10


class Graph:
    """Pointers in a process's pages, which lie in no order. Node 0 is the root."""

    def __init__(self, memory, nodes, children_of):
        self.memory = memory
        self.pages = random.Random(1).sample(range(memory.pages), nodes)
        self.addresses = [memory.address + page * PAGE + 1024 for page in self.pages]
        self.file = open(f"/proc/{memory.pid}/mem", "r+b", buffering=0)
        for node, address in enumerate(self.addresses):
            children = [self.addresses[child] for child in children_of(node) if child < nodes]
            os.pwrite(self.file.fileno(), struct.pack(f"{len(children) + 1}Q", len(children),
                                                      *children), address)

    def children(self, address):
        count, *words = struct.unpack("32Q", os.pread(self.file.fileno(), 256, address))
        return words[:count]

    def visit(self, address, work):
        """Calls work() after each fault. Without that, the walk would race with the prefetches."""
        was_far = self.memory.far_pages(first=(address - self.memory.address) // PAGE, pages=1)
        children = self.children(address)
        if was_far:
            work()
        return 1 + sum(self.visit(child, work) for child in children)


def test_chase_goes_down_a_list_by_itself_and_a_tree_takes_few_faults(brd, cgroup, memory):
    cgroup.attach("chase", "--backend", brd)
    ring = Graph(memory, 200, lambda node: [(node + 1) % 200])
    evict_all(cgroup, memory)
    ring.children(ring.addresses[0])
    status = cgroup.await_idle()
    assert local_pages(memory) == set(ring.pages[:65])
    assert status["policy_counters"] == {"pointers_followed": 64}

    faults = {}
    tree = Graph(memory, 1 + 16 + 256, lambda node: range(16 * node + 1, 16 * node + 17))
    for reach in (64, 0):
        evict_all(cgroup, memory)
        # Afresh, or it would have backed off for the pages that were just evicted unused.
        cgroup.attach("chase", "--set", f"reach={reach}")
        before = cgroup.await_idle()
        work = cgroup.await_idle if reach else lambda: None
        assert tree.visit(tree.addresses[0], work) == len(tree.pages)
        faults[reach] = grown(cgroup, before)["faults"]
    print(faults)
    assert faults[64] < faults[0] / 3


@pytest.mark.parametrize("by", ["kind", "name"])
@pytest.mark.slow_for("kind")
def test_mappings_keeps_an_idle_index_while_a_busy_heap_is_squeezed(brd, cgroup, by):
    def lost():
        index.verify()
        heap.touch(rounds=3, stride=0)
        cgroup.await_idle()
        return index.far_pages()

    cgroup.attach("mappings", "--backend", brd, "--local", "8M", "--set", "prefetch=none")
    with (filled(cgroup, 2 * MIB, "text", backing="memfd") as index,
          filled(cgroup, 12 * MIB, "text") as heap):
        before = lost()
        if by == "kind":
            cgroup.attach("--set", "shmem=last")
        else:
            bpf.update(agent.map_path(cgroup, "names"), b"memfd:checkmem0".ljust(64, b"\0"), b"\2")
        after = lost()
        print(before, after)
        assert before > index.pages / 2 and after < index.pages / 10
        heap.verify()
