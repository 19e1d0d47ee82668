# SPDX-License-Identifier: GPL-2.0
"""How many evictors are called on, from no load to a storm of faults."""

import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from contest import running
from harness import MIB
from loads import Touch
from systems import Farmem, write
from workloads.offload import setting

TRACING = Path("/sys/kernel/tracing")


def evictors_during(action: Callable[[], object]) -> int:
    """Each is a work item of its own. Sampling `status` would miss the brief ones."""
    write(TRACING / "trace", "")
    with setting(TRACING / "events/workqueue/workqueue_execute_start/enable", 1):
        action()
    return len(set(re.findall(r"work struct (\w+): function evictor_work",
                              (TRACING / "trace").read_text("ascii"))))


def main() -> None:
    # Each evictor needs a batch of the headroom to itself, and that is 1/32 of the budget.
    load = Touch("random", "write", 512 * MIB, 0.25, ("1", "2", "16"))
    with running(load, Farmem(), "brd", 0.5) as (_, work):
        time.sleep(2)
        print(f"idle: {evictors_during(partial(time.sleep, 2))} evictors")
        for threads in load.variants:
            print(f"{threads} threads: {evictors_during(partial(work, threads))} evictors")


if __name__ == "__main__":
    main()
