# SPDX-License-Identifier: GPL-2.0
# shares: library
"""Prefetches that are in flight together, lists of scattered pages, and a policy that predicts."""

import errno

import pytest

from harness import BUILD, MIB, PAGE, wait_for
from workloads.offload import await_empty_backends, evict_all, filled, grown

SIZE = 4 * MIB
ASKED = 512  # eight chunks
STEP = 389  # has no factor in common with the number of pages


def ask(cgroup, memory, way, **values):
    """The policy may act as soon as `way` is set, so that comes last."""
    values = {"pid": memory.pid, "address": memory.address, "span": memory.pages, "pages": ASKED,
              "step": STEP, "last": 0, "cut": 0} | values
    cgroup.attach(*(f"--set={key}={value}" for key, value in values.items()))
    cgroup.attach("--set", f"way={way}")


def answer(cgroup):
    wait_for(lambda: cgroup.status()["parameters"]["way"] == "none", "the policy to ask")
    return cgroup.status()["parameters"]["error"]


def await_reads(cgroup, pages):
    wait_for(lambda: cgroup.status()["read_pages"] >= pages, f"{pages} reads to be in flight")


def local_pages(memory):
    return {page for page, place in enumerate(memory.places()) if place == "L"}


def scattered(memory, step=STEP):
    return {i * step % memory.pages for i in range(1, ASKED + 1)}


@pytest.fixture
def memory(cgroup, faulty):
    """All far, with no frame left in the swap cache."""
    with filled(cgroup, SIZE, "text") as memory:
        memory.lock_program()
        cgroup.attach(BUILD / "tests/policies/scatter.bpf.o", "--backend", faulty.backend)
        evict_all(cgroup, memory)
        wait_for(lambda: cgroup.reclaim() or not cgroup.read_keys()["swapcached"],
                 "the swap cache to empty")
        yield memory


@pytest.mark.parametrize("way, step", [("list", STEP), ("range", 1)])
@pytest.mark.slow_for("range-1")
def test_reads_are_in_flight_together_and_are_mapped_when_they_end(cgroup, faulty, memory, way,
                                                                   step):
    # A list may span mappings.
    if way == "list":
        memory.advise("hugepage", first=300, pages=100)
    with faulty.suspended():
        ask(cgroup, memory, way, step=step)
        assert answer(cgroup) == 0
        await_reads(cgroup, ASKED)
        assert not local_pages(memory)
    status = cgroup.await_idle()
    assert local_pages(memory) == scattered(memory, step)
    assert (status["prefetched_pages"], status["faults"]) == (ASKED, 0)
    memory.verify()


def test_requests_for_one_page_each_share_the_queue(cgroup, faulty, memory):
    ask(cgroup, memory, "singly")
    with faulty.suspended():
        memory.send("verify", pages=1)
        assert answer(cgroup) == 0
    memory.receive()
    assert cgroup.await_idle()["prefetch_dropped"] == 0
    assert local_pages(memory) == scattered(memory) | {0}
    memory.verify()


def test_mappings_may_change_while_their_pages_are_read(cgroup, faulty, memory):
    half = memory.pages // 2
    with faulty.suspended():
        ask(cgroup, memory, "list")
        await_reads(cgroup, ASKED)
        memory.advise("hugepage", first=half + 100, pages=100)
        memory.advise("dontneed", pages=half)
        memory.fill("random", seed=2, pages=half // 2)
    cgroup.await_idle()
    kept = {page for page in scattered(memory) if page >= half}
    assert local_pages(memory) == kept | set(range(half // 2))
    assert cgroup.read_keys()["swapcached"] <= len(kept) * PAGE
    memory.verify()


@pytest.mark.parametrize("detach", [False, True], ids=["attached", "detached"])
@pytest.mark.slow_for("attached")
def test_a_process_may_exit_while_its_pages_are_read(cgroup, faulty, memory, detach):
    with faulty.suspended():
        ask(cgroup, memory, "list")
        await_reads(cgroup, ASKED)
        memory.close()
        if detach:
            cgroup.detach()
    await_empty_backends()


def test_frames_in_flight_do_not_hand_eviction_to_linux(cgroup, faulty, memory):
    # Zeros can leave without a write.
    with filled(cgroup, SIZE, "zero") as other, faulty.suspended():
        other.lock_program()
        ask(cgroup, memory, "list")
        await_reads(cgroup, ASKED)
        before = cgroup.status()
        cgroup.reclaim(SIZE // 4)
        figures = grown(cgroup, before)
        assert figures["evicted_pages"] > figures["kernel_reclaimed_pages"] == 0


def test_a_bad_list_is_refused_whole(cgroup, memory):
    requests = [({"pages": 1025}, errno.EINVAL),
                ({"cut": 4}, errno.EINVAL),
                ({"last": 2**62}, errno.EINVAL),
                ({"pid": 4194303}, errno.ESRCH),
                ({"pages": 0}, 0),
                ({"address": PAGE, "span": 8}, 0)]  # nothing is mapped there
    for values, error in requests:
        ask(cgroup, memory, "list", **values)
        assert answer(cgroup) == error, values
    status = cgroup.await_idle()
    assert (status["dropped_requests"], status["read_pages"]) == (4, 0)


@pytest.mark.parametrize("orders", [1, 2])
@pytest.mark.slow_for("2")
def test_markov_learns_each_order_in_which_a_list_is_walked(cgroup, make_backend, orders):
    cgroup.attach("markov", "--backend", make_backend("brd"), "--local", "4M")
    walker = cgroup.start("shuffled-list", 8)
    walker.stdout.readline()

    def do(command):
        before = cgroup.await_idle()
        print(command, file=walker.stdin, flush=True)
        assert walker.stdout.readline()
        work = grown(cgroup, before)
        print(command, {key: work[key] for key in ("faults", "read_pages", "prefetched_pages")})
        assert work["read_pages"] < 2 * 8 * MIB / PAGE
        return work

    for order in range(orders):
        if order:
            do("shuffle")
        # A page is learnt when it first faults, and `auto` keeps a part of the list local.
        first, *later = [do("walk") for _ in range(6)]
        assert first["prefetched_pages"] < first["faults"] / 4
        assert min(walk["faults"] for walk in later) < first["faults"] / (4 if order else 5)
