# SPDX-License-Identifier: GPL-2.0
# guest: --cpus 3 --sockets 2 --far-node 128M
"""Pages and work stay on the nodes and CPUs where Linux would keep them.

The cases named "swap" are the controls: they show the same of Linux's own swap.
"""

import contextlib
import itertools
import os
import re
from collections import Counter
from pathlib import Path

import pytest

from harness import BUILD, MIB, PAGE, run, wait_for
from harness.backends import far_node
from workloads import CheckMem
from workloads.offload import (SLACK, attach, backend_status, evict_all, filled, other_swap,
                               proc_bytes, setting, settle)
from workloads.tier import linux_leaves_pages_be, nodes

SIZE = 4 * MIB
PAGES = SIZE // PAGE
POLICIES = BUILD / "tests/policies"
TRACING = Path("/sys/kernel/tracing")
THP = Path("/sys/kernel/mm/transparent_hugepage")

# Tests and commands run on OUR_CPU, on node 0, where a page lands if nothing says otherwise.
OUR_CPU, SPARE_CPU, HOME_CPU = 0, 1, 2
HOME = 1

BINDINGS = {
    "cpuset": lambda cgroup, _: cgroup.write("cpuset.mems", HOME),
    "bind": lambda _, memory: memory.set_mempolicy("bind", HOME),
    "mbind": lambda _, memory: memory.mbind("bind", HOME),
    "prefer": lambda _, memory: memory.set_mempolicy("preferred", HOME),
    "mbind_prefer": lambda _, memory: memory.mbind("preferred", HOME),
    "interleave": lambda _, memory: memory.set_mempolicy("interleave", 0, HOME),
    "cpu": lambda _, memory: os.sched_setaffinity(memory.pid, {HOME_CPU}),
}

serials = itertools.count(1)


@pytest.fixture(scope="module", autouse=True)
def machine():
    """The module stays loaded, which saves each test a second."""
    os.sched_setaffinity(0, {OUR_CPU})
    with linux_leaves_pages_be(), setting(THP / "khugepaged/scan_sleep_millisecs", 3600000):
        run("modprobe", "farmem")
        yield


@pytest.fixture(autouse=True)
def remove_files():
    yield
    for file in Path("/dev/shm").glob("checkmem*"):
        file.unlink()


@pytest.fixture
def workers_on_our_cpu():
    """Or one could be on the right node by luck."""
    with setting("/sys/devices/virtual/workqueue/cpumask", f"{1 << OUR_CPU:x}"):
        yield


@pytest.fixture
def store(way, make_backend, backend_stack):
    """A backend, or for a control a swap device."""
    return backend_stack.enter_context(other_swap()) if way == "swap" else make_backend("brd")


@contextlib.contextmanager
def bound(cgroup, binding, size=SIZE, **options):
    with CheckMem(cgroup, size, **options) as memory:
        memory.lock_program()
        BINDINGS[binding](cgroup, memory)
        memory.fill("varied")
        if binding == "interleave":
            assert Counter(nodes(memory)) == {0: memory.pages // 2, HOME: memory.pages // 2}
        else:
            assert Counter(nodes(memory)) == {HOME: memory.pages}
        yield memory


def empty(cgroup, memory):
    """A page that lingered in the swap cache would keep its node."""
    evict_all(cgroup, memory)
    settle(cgroup, SLACK)


def take_requests(cgroup, backend, memory):
    cgroup.attach(POLICIES / "maximal.bpf.o", "--backend", backend, "--set", "granularity=2M",
                  "--set", f"pid={memory.pid}", "--set", f"address={memory.address}")


def request(cgroup, memory, kind, pages):
    """Has the policy ask to "evict" or "prefetch" the first pages, and waits until it is done."""
    cgroup.attach("--set", f"request={kind}", "--set", f"pages={pages}",
                  "--set", f"serial={next(serials)}")
    wait_for(lambda: memory.far_pages(pages=pages) == (pages if kind == "evict" else 0), kind)
    cgroup.await_idle()


def mapped_huge(memory):
    return proc_bytes(f"/proc/{memory.pid}/smaps_rollup", "AnonHugePages")


def read_in_order(cgroup, memory):
    """Leaves the prefetcher time to get ahead, even where the guest's CPUs take turns."""
    step = 256
    for first in range(0, memory.pages, step):
        memory.verify(first=first, pages=step)
        status = cgroup.await_idle()
    assert status["prefetched_pages"] >= memory.pages // 4


def bring_back(way, cgroup, memory):
    if way == "prefetch":
        read_in_order(cgroup, memory)
    elif way == "detach":
        cgroup.detach()
        assert memory.far_pages() == 0
    memory.verify()


def misplaced(memory, homes):
    return sum(node != home for node, home in zip(nodes(memory), homes))


@pytest.mark.parametrize("binding", ["cpuset", "bind", "interleave", "cpu"])
@pytest.mark.parametrize("way", ["prefetch", "detach", "swap"])
@pytest.mark.slow_for("swap-cpuset", "swap-bind", "swap-interleave", "swap-cpu")
@pytest.mark.usefixtures("workers_on_our_cpu")
def test_pages_come_back_to_the_node_that_a_fault_would_choose(cgroup, store, way, binding):
    with bound(cgroup, binding) as memory:
        homes = nodes(memory)
        if way != "swap":
            attach(cgroup, store, None, "auto" if way == "prefetch" else "builtin")
        empty(cgroup, memory)
        bring_back(way, cgroup, memory)
        assert misplaced(memory, homes) == 0


@pytest.mark.parametrize("way", ["prefetch", "detach", "swap"])
@pytest.mark.slow_for("swap")
@pytest.mark.usefixtures("workers_on_our_cpu")
def test_huge_pages_come_back_to_their_node(cgroup, store, way):
    with bound(cgroup, "bind", page_size="huge") as memory:
        assert mapped_huge(memory) == SIZE
        if way == "swap":
            empty(cgroup, memory)
        else:
            take_requests(cgroup, store, memory)
            request(cgroup, memory, "evict", PAGES)
        # The default policy leaves whole huge pages to their faults.
        if way == "prefetch":
            request(cgroup, memory, "prefetch", PAGES)
        elif way == "detach":
            cgroup.detach()
        assert memory.far_pages() == (PAGES if way == "swap" else 0)
        memory.verify()
        assert Counter(nodes(memory)) == {HOME: PAGES}
        wait_for(lambda: way == "swap" or mapped_huge(memory) == SIZE, "huge mappings")


@pytest.mark.parametrize("way", ["detach", "swap"])
@pytest.mark.slow_for("swap")
def test_a_file_that_nobody_maps_comes_back_within_the_cpuset(cgroup, store, way):
    with bound(cgroup, "cpuset", backing="tmpfs", name=1) as writer:
        if way == "detach":
            attach(cgroup, store, None)
        empty(cgroup, writer)
    if way == "detach":
        cgroup.start("cat")
        cgroup.detach()
    else:
        cgroup.run("cksum", "/dev/shm/checkmem1")
    with CheckMem(None, SIZE, backing="tmpfs", name=1) as reader:
        assert reader.far_pages() == 0
        reader.verify()
        assert Counter(nodes(reader)) == {HOME: PAGES}


@pytest.mark.parametrize("binding", ["cpuset", "bind", "mbind"])
def test_pages_that_may_not_be_on_the_far_node_go_to_the_next_tier(make_cgroup, make_backend,
                                                                   binding):
    budget = SIZE
    tiers = f"{make_backend('node', size=64 * MIB)},{make_backend('brd')}"
    parent = make_cgroup()
    parent.write("cgroup.subtree_control", "+cpuset")
    with (bound(make_cgroup(parent=parent), binding, 2 * SIZE) as restricted,
          filled(make_cgroup(parent=parent), 2 * SIZE) as free):
        attach(parent, tiers, budget)
        wait_for(lambda: parent.await_idle()["local_bytes"] <= budget, "the budget to be met")
        assert nodes(restricted).count(far_node()) == 0
        assert restricted.far_pages() * PAGE >= restricted.size - budget
        assert nodes(free).count(far_node()) * PAGE >= free.size - budget
        restricted.verify()
        free.verify()


@pytest.mark.parametrize("binding", ["prefer", "mbind_prefer"])
@pytest.mark.parametrize("way", ["detach", "swap"])
@pytest.mark.slow_for("swap-prefer", "swap-mbind_prefer")
def test_demoted_pages_come_back_to_the_node_that_they_prefer(cgroup, make_backend, backend_stack,
                                                              way, binding):
    with bound(cgroup, binding, 2 * SIZE) as memory:
        if way == "swap":
            backend_stack.enter_context(other_swap())
            empty(cgroup, memory)
        else:
            attach(cgroup, make_backend("node", size=64 * MIB), SIZE)
            wait_for(lambda: nodes(memory).count(far_node()) >= PAGES, "pages to be demoted")
        bring_back(way, cgroup, memory)
        assert Counter(nodes(memory)) == {HOME: memory.pages}


@pytest.mark.parametrize("maps", ["nothing", "both_files"])
def test_a_detach_leaves_the_shared_memory_of_a_neighbour_far(make_cgroup, make_backend, maps):
    backend, leaver, neighbour = make_backend("brd"), make_cgroup(), make_cgroup()
    with (filled(leaver, SIZE // 2, backing="tmpfs", name=1) as own,
          filled(neighbour, 2 * SIZE, seed=2, backing="tmpfs", name=2) as theirs,
          CheckMem(leaver, theirs.size, backing="tmpfs", name=2) as borrowed):
        # This leaves it page tables for the file, and no page in them.
        borrowed.verify()
        borrowed.advise("dontneed")
        for cgroup, memory in (leaver, own), (neighbour, theirs):
            attach(cgroup, backend, None)
            empty(cgroup, memory)
        if maps == "nothing":
            own.close()
            borrowed.close()
        neighbour.await_idle()
        own_pages = leaver.await_idle()["far_bytes"] // PAGE
        before = backend_status(backend)["read_pages"]

        leaver.detach()
        read = backend_status(backend)["read_pages"] - before
        assert read <= own_pages
        assert theirs.far_pages() == theirs.pages
        with CheckMem(None, own.size, backing="tmpfs", name=1) as reader:
            assert reader.far_pages() == 0
            reader.verify()
        theirs.verify()


@pytest.fixture
def isolated(make_cgroup):
    """A process that has SPARE_CPU to itself."""
    partition = make_cgroup(cpuset_cpus=SPARE_CPU, cpuset_cpus_partition="isolated")
    assert partition.read("cpuset.cpus.partition") == "isolated"
    with CheckMem(partition, SIZE) as memory:
        yield memory
    partition.write("cpuset.cpus.partition", "member")


def disturbances(trace, tenant):
    """Counts the events that farmem or the tenant caused, by the function that was to run."""
    found = Counter()
    for task, event, stack in re.findall(
            r"^ *(\S[^\n]*?) +\[\d+\] ([^\n]*)\n(?:[^\n]*<stack trace>\n((?: => [^\n]*\n)*))?",
            trace, re.MULTILINE):
        # An interrupt is not the doing of the code that it interrupts.
        callers = re.split(r"asm_sysvec|asm_common_interrupt", stack)[0]
        by_tenant = task.endswith(f"-{tenant.pid}") and callers == stack
        # An operator's command may interrupt any CPU.
        if by_tenant or ("[farmem]" in event + callers and not task.startswith("resident-")):
            caller = re.search(r"(\w+)\S* \[farmem\]", callers)
            found[re.search(r"func(?:tion)?[= ](\w+)", event)[1], caller and caller[1]] += 1
    return found


@contextlib.contextmanager
def leaving_the_spare_cpu_alone(tenant):
    """Traces calls, not interrupts, which Linux does not send to a CPU that polls when idle."""
    events = {"csd/csd_queue_cpu": f"cpu == {SPARE_CPU}",
              "workqueue/workqueue_queue_work": f"req_cpu == {SPARE_CPU}",
              "workqueue/workqueue_execute_start": f"CPU == {SPARE_CPU}"}
    tracer = TRACING / "instances/placement"
    tracer.mkdir()
    try:
        for option in "stacktrace", "sym-offset":
            (tracer / "options" / option).write_text("1")
        for event, condition in events.items():
            (tracer / "events" / event / "filter").write_text(condition)
            (tracer / "events" / event / "enable").write_text("1")
        yield
        # This queues work on every CPU, which shows that the trace would see farmem's.
        Path("/proc/sys/vm/stat_refresh").write_text("1")
        (tracer / "tracing_on").write_text("0")
        trace = (tracer / "trace").read_text()
    finally:
        tracer.rmdir()
    kept, written = re.search(r"entries-written: (\d+)/(\d+)", trace).groups()
    assert kept == written and "function=refresh_vm_stats" in trace and "csd_queue_cpu" in trace
    assert disturbances(trace, tenant) == {}


@pytest.mark.parametrize("way", ["prefetch", "swap"])
@pytest.mark.slow_for("swap")
def test_paging_leaves_an_isolated_cpu_alone(isolated, cgroup, store, way):
    with bound(cgroup, "cpu") as memory:
        if way != "swap":
            attach(cgroup, store, None, "auto")
        with leaving_the_spare_cpu_alone(memory):
            if way == "swap":
                memory.advise("pageout")
                assert memory.far_pages() > 0.9 * PAGES
            else:
                empty(cgroup, memory)
            bring_back(way, cgroup, memory)


def test_making_pages_huge_again_leaves_an_isolated_cpu_alone(isolated, cgroup, make_backend):
    """A fault does it for the pages that it reads, and a scan for those that were prefetched."""
    with bound(cgroup, "cpu", page_size="huge") as memory:
        take_requests(cgroup, make_backend("brd"), memory)
        with leaving_the_spare_cpu_alone(memory):
            request(cgroup, memory, "evict", PAGES)
            request(cgroup, memory, "prefetch", PAGES // 2)
            memory.verify()
            wait_for(lambda: mapped_huge(memory) == SIZE, "huge mappings")


def test_a_request_to_evict_leaves_an_isolated_cpu_alone(isolated, cgroup, make_backend):
    with bound(cgroup, "cpu") as memory:
        take_requests(cgroup, make_backend("brd"), memory)
        with leaving_the_spare_cpu_alone(memory):
            # New pages wait in their CPU's batch. The tenant's must be drained, and no others.
            memory.advise("dontneed", pages=8)
            memory.fill(pages=8)
            isolated.fill(pages=8)
            request(cgroup, memory, "evict", PAGES)
        memory.verify()


def test_an_evictor_starts_where_the_threads_last_ran(cgroup, make_backend):
    with filled(cgroup, 4 * SIZE) as memory:
        os.sched_setaffinity(memory.pid, {HOME_CPU})
        attach(cgroup, make_backend("brd"), 3 * SIZE)
        wait_for(lambda: cgroup.await_idle()["far_bytes"], "pages to leave")
        memory.touch(rounds=2)
        cgroup.await_idle()

        # The process is asleep, so a thread on another node starts the evictor.
        (TRACING / "trace").write_text("")
        with setting(TRACING / "events/workqueue/workqueue_queue_work/enable", 1):
            cgroup.attach("--local", f"{2 * SIZE}B")
            wait_for(lambda: cgroup.read_int("memory.current") <= 2 * SIZE, "the lower budget")
        cpus = re.findall(r"function=evictor_work.* req_cpu=(\d+)", (TRACING / "trace").read_text())
        assert set(cpus) == {str(HOME_CPU)}
        memory.verify()
