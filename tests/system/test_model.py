# SPDX-License-Identifier: GPL-2.0
# guest: --sockets 2 --far-node 256M --mitigations --no-take-turns
# alone: its CPUs spin for each other, and so must really run at once
"""The seeded programs of tests/model. FARMEM_SEED picks another sequence."""

import json
import os
import shutil
import tempfile

import pytest

from harness import (BACKEND_KINDS, BUILD, MIB, farmemctl, make_key, memory_server, ram_disk, run,
                     wait_for)
from harness.commands import PATIENCE
from workloads.offload import (attach, await_empty_backends, filled, kernel_log, zswap_is_on,
                               zswap_stores)

SHUTTLE = f"{BUILD}/tests/policies/shuttle.bpf.o --set down=1 --set up=1"
GREEDY = f"{BUILD}/tests/policies/greedy.bpf.o"
SEED = int(os.environ.get("FARMEM_SEED", "1"))
BYTES_PER_THREAD = BYTES_PER_PROCESS = 4 * MIB
WHOLE_BUDGET = 16 * MIB
ROUNDS = 3


def run_round(seed, cgroups, swaps, *, processes, threads, quota, seconds):
    """Returns how many pages were checked."""
    deadline = 240 * PATIENCE
    with ram_disk() as disk, tempfile.TemporaryDirectory(dir="/dev/shm") as directory:
        done = run("model", "--seed", seed, "--processes", processes, "--threads", threads,
                   "--quota", quota, "--seconds", seconds, "--deadline", deadline,
                   "--disk", disk, "--directory", directory,
                   *(word for cgroup in cgroups for word in ("--cgroup", cgroup)),
                   *(word for swap in swaps for word in ("--swap-command", swap)),
                   timeout=seconds + deadline + 120, check=False)
    assert not done.returncode, "\n".join([done.stdout, done.stderr, *kernel_log()[-20:]])
    counts = json.loads(done.stdout)
    print(f"seed {seed}: {counts['checked_pages']} pages checked")
    print(*(f"{name}: {count['exercised']} of {count['runs']}"
            for name, count in counts["operations"].items()), sep=", ")
    assert all(count["exercised"] >= quota for count in counts["operations"].values())
    return counts["checked_pages"]


def run_model(make_cgroup, make_backend, kinds, *, processes, threads, quota, seconds=0,
              whole=False):
    """Each backend gets an attachment with two cgroups, held to a third of its share.

    The last of several has a node in front of it, with room for another third, and the first
    behind it, to which idle pages soon move. With `whole`,
    the first moves huge pages whole, and has at least the budget that this takes.
    """
    share = processes * (threads * BYTES_PER_THREAD + BYTES_PER_PROCESS) // len(kinds)
    budget = max(share // 3 // MIB, 4) * MIB
    backends = [make_backend(kind) for kind in kinds]
    tiered = len(kinds) > 1
    if tiered:
        backends[-1] = f"{make_backend('node', size=budget)},{backends[-1]},{backends[0]}"
    policies = [policy["name"] for policy in farmemctl("policies", "--json")]
    attached, leaves, swaps = [], [], []
    for index, backend in enumerate(backends):
        hard = index == 0
        limit = max(budget + 4 * MIB, WHOLE_BUDGET if whole else 0)
        cgroup = make_cgroup(memory_max=limit if hard else "max")
        attach(cgroup, backend, None if hard else budget, policy="auto")
        if hard and whole:
            cgroup.attach("--set", "granularity=2M")
        attached.append(cgroup)
        leaves.append([make_cgroup(parent=cgroup), make_cgroup(parent=cgroup)])
        swaps += [f"farmemctl attach {cgroup} {policy} >/dev/null" for policy in policies]
        # For a few policies at a time, trims evict beside the evictors.
        swaps.insert(-len(policies) + 1, f"farmemctl attach {cgroup} --controller {GREEDY} >/dev/null")
        swaps.insert(-len(policies) // 2, f"farmemctl attach {cgroup} --pressure off >/dev/null")
    if tiered:
        for place in range(len(swaps), -1, -3):
            swaps.insert(place, f"farmemctl attach {attached[-1]} {SHUTTLE} >/dev/null")
        attached[-1].attach(*SHUTTLE.split(), "--move-after", "1")

    # The model has a quota for its own operations, but knows nothing of these.
    wanted = ["faults", "evicted_pages", "written_pages", "prefetched_pages",
              *["demoted_pages", "promoted_pages", "shadow_hits", "moved_pages"] * tiered,
              *["evicted_huge_pages", "restored_huge_pages"] * whole]
    checked, stores = 0, zswap_stores()
    for seed in range(SEED, SEED + ROUNDS):
        checked += run_round(seed, [leaf for row in zip(*leaves) for leaf in row], swaps,
                             processes=processes, threads=threads, quota=quota, seconds=seconds)
        statuses = [cgroup.status() for cgroup in attached]
        totals = {counter: sum(status[counter] for status in statuses) for counter in wanted}
        print(totals)
        if all(totals.values()):
            break

    assert all(totals.values()) and totals["evicted_pages"] > checked / 20
    assert (zswap_stores() > stores) == zswap_is_on()
    for cgroup in attached:
        assert cgroup.read_keys("memory.events")["oom_kill"] == cgroup.status()["read_errors"] == 0
    await_empty_backends(*attached)


def test_model(make_cgroup, make_backend):
    run_model(make_cgroup, make_backend, ["brd", "zram"], processes=2, threads=2, quota=3)


@pytest.mark.slow
def test_model_with_whole_huge_pages(make_cgroup, make_backend):
    run_model(make_cgroup, make_backend, ["brd"], processes=2, threads=3, quota=3, whole=True)


@pytest.mark.slow
def test_soak(make_cgroup, make_backend):
    kinds = [*BACKEND_KINDS, "tcp", "rdma+encrypt"]
    run_model(make_cgroup, make_backend, kinds,
              processes=max(len(kinds), os.cpu_count() // 2), threads=3, quota=10, whole=True,
              seconds=int(os.environ.get("FARMEM_SOAK_SECONDS", "60")))


@pytest.mark.parametrize("calls", [3000, pytest.param(100000, marks=pytest.mark.slow)])
def test_fuzzed_control_calls_harm_nobody(make_cgroup, calls, tmp_path):
    farmemctl("backend", "add", "standing", "zram", "--size", "32M")
    parent = make_cgroup()
    busy, empty = make_cgroup(parent=parent), make_cgroup(parent=parent)
    without_controller = empty.path / "leaf"
    without_controller.mkdir()
    pins = tempfile.mkdtemp(dir="/sys/fs/bpf")
    key = make_key(tmp_path / "key")
    succeeded = set()

    with (ram_disk() as disk, memory_server(key, 32 * MIB) as (_, endpoint),
          memory_server(key, 32 * MIB, "tcp") as (_, tcp_endpoint),
          filled(busy, 8 * MIB, "mixed") as memory):
        farmemctl("backend", "add", "pool", f"rdma://{endpoint}", "--key", key, "--size", "16M")
        memory.churn()
        # Some calls succeed only a few times in a round, as the threads happen to interleave.
        for seed in range(SEED, SEED + 3 * ROUNDS):
            counts = json.loads(run("fuzz_control", seed, calls, disk, pins, tcp_endpoint, key,
                                    parent, busy, empty, without_controller, timeout=1200).stdout)
            print(counts)
            succeeded |= {name for name, count in counts.items() if count["done"]}
            if set(counts) - succeeded == {"request"}:
                break
        memory.stop()
        memory.verify()
        for cgroup in (busy, empty, parent):
            assert farmemctl("detach", cgroup, check=False).returncode in (0, 3)
        for backend in farmemctl("backend", "list", "--json"):
            farmemctl("backend", "remove", backend["name"])
        memory.verify()
    shutil.rmtree(pins)
    wait_for(lambda: not run("rmmod", "farmem", check=False).returncode, "the module to unload")

    assert all(count["refused"] for count in counts.values())
    assert set(counts) - succeeded == {"request"}
