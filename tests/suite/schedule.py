# SPDX-License-Identifier: GPL-2.0
"""Runs as many jobs at once as the host has CPUs for."""

from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import TypeVar

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


def run_all(jobs: list[Job], run: Callable[[Job], Outcome], weight: Callable[[Job], float],
            capacity: float) -> Iterator[Outcome]:
    """Starts each job once its weight fits. One that never would runs alone.

    Heavy jobs go first, or they would be left to run alone at the end. Equals keep their order.
    """
    waiting = sorted(jobs, key=weight, reverse=True)
    running: dict[Future[Outcome], float] = {}
    with ThreadPoolExecutor(max(len(jobs), 1)) as pool:
        while waiting or running:
            for job in list(waiting):
                if not running or sum(running.values()) + weight(job) <= capacity:
                    waiting.remove(job)
                    running[pool.submit(run, job)] = weight(job)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                del running[future]
                yield future.result()
