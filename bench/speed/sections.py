# SPDX-License-Identifier: GPL-2.0
"""The parts of the benchmark. Each runs in one boot, and returns what goes into the JSON."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from contest import Cases, baselines, contest
from harness import MIB
from harness.backends import POOL_KINDS
from loads import Load, PageRank, Service, Touch
from speed import costs
from systems import AllLocal, Farmem, System

Options = argparse.Namespace

FAR_SHARES = (10, 30, 50, 70, 90)


def touches(options: Options, threads: tuple[str, ...], scale: float = 1) -> list[Load]:
    size = int(options.size * scale) * MIB
    return [Touch(order, access, size, options.passes * scale, threads)
            for order in ("random", "sequential") for access in ("read", "write")]


def programs(options: Options) -> list[Load]:
    size = options.size * MIB
    return [Touch("phases", "write", size, 4 * options.passes, ("2",)), PageRank(size),
            Service("Redis", size, options.passes / 2), Service("memcached", size, options.passes / 2)]


def chosen(options: Options, loads: Sequence[Load]) -> list[Load]:
    return [load for load in loads if options.load in load.name]


def against_linux(options: Options, loads: Sequence[Load], device: str) -> Cases:
    cases: Cases = {}
    for load in chosen(options, loads):
        systems: list[System] = [Farmem(options.attach), *baselines(load, device, options.tune)]
        results = contest(load, systems, device, options.rounds)
        for case, limit in contest(load, [AllLocal()], device, 1).items():
            cases[case] = results[case] | limit
    return cases


def curves(options: Options) -> dict[str, Cases]:
    """One run for each point, against Linux with a reclaim thread and without."""
    loads = [Touch("random", "write", options.size * MIB, 1, ("2",)),
             Touch("sequential", "read", options.size * MIB, 2, ("2",)), *programs(options)]
    points: dict[str, Cases] = {}
    for load in chosen(options, loads):
        if isinstance(load, Touch | Service) and not load.streams:
            load = dataclasses.replace(load, passes=max(load.passes / 2, 0.5))
        points.setdefault("0", {}).update(contest(load, [AllLocal()], "brd", 1))
        for share in FAR_SHARES:
            systems: list[System] = [Farmem(options.attach), *baselines(load, "brd", False)]
            points.setdefault(str(share), {}).update(contest(load, systems, "brd", 1, share / 100))
    return points


def mechanisms(options: Options) -> dict[str, Cases]:
    """Each is switched off where it has most to do: pipelining needs a device that takes time."""
    def without(*switches: str) -> list[System]:
        return [Farmem(), *(Farmem(switches=[f"{name}=0"], name=f"no {name.replace('_', ' ')}")
                            for name in switches)]

    random_read, random_write, sequential_read, _ = touches(options, ("2",))
    # Under a smaller budget, the room that the evictors keep free is a single batch.
    large_write = Touch("sequential", "write", 4 * options.size * MIB, options.passes / 2, ("2",))
    no_prefetch = Farmem(["--set", "prefetch=none"], name="no prefetch")
    return {
        "brd": contest(random_read, without("shadows"), "brd", options.rounds)
        | contest(random_write, without("batching", "frame_caches", "direct_io"), "brd",
                  options.rounds)
        | contest(sequential_read, [Farmem(), no_prefetch], "brd", options.rounds),
        "slow writes": contest(large_write, without("pipelining"), "slow writes", options.rounds)}


def encryption(options: Options) -> dict[str, Cases]:
    """By the kind of backend: each transport, without --encrypt and with it."""
    return {kind: {case: results for load in chosen(options, touches(options, ("2",), 0.5))
                   for case, results in contest(load, [Farmem()], kind, options.rounds).items()}
            for kind in POOL_KINDS}


PARTS: dict[str, Callable[[Options], Any]] = {
    "brd": lambda options: against_linux(options, touches(options, options.threads), "brd"),
    "programs": lambda options: against_linux(options, programs(options), "brd"),
    "zram": lambda options: against_linux(options, touches(options, ("2",)), "zram"),
    "rdma": lambda options: against_linux(options, touches(options, ("2",), 0.5), "rdma"),
    "tcp": lambda options: against_linux(options, touches(options, ("2",), 0.5), "tcp"),
    "encryption": encryption,
    "latency": lambda options: costs.rdma_latency(options.rounds),
    "rest": lambda options: costs.at_rest(options.size * MIB),
    "overhead": lambda options: costs.overhead(options.size * MIB, 2 * options.rounds),
    "mechanisms": mechanisms,
    "curves": curves,
}
QUICK_PARTS = ["brd", "programs", "zram", "rdma", "tcp", "latency", "rest"]
