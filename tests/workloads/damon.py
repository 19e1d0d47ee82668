# SPDX-License-Identifier: GPL-2.0
"""DAMON, sampling chosen frames as DAMON_STAT samples the whole machine."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from .checkmem import PAGE
from .offload import setting

KDAMONDS = Path("/sys/kernel/mm/damon/admin/kdamonds")
STAT = Path("/sys/module/damon_stat/parameters/enabled")
CONTEXT = KDAMONDS / "0/contexts/0"
SCHEME = CONTEXT / "schemes/0"


def write(folder: Path, **files: object) -> None:
    for name, value in files.items():
        (folder / name).write_text(str(value))


@contextlib.contextmanager
def sampled(frames: Iterable[int]) -> Iterator[None]:
    """DAMON clears the accessed bits of each frame, of at least three, every 5 ms."""
    regions = sorted(frames)
    with contextlib.ExitStack() as stack:
        if STAT.exists():  # It tolerates no other user of DAMON.
            stack.enter_context(setting(STAT, "N"))
        write(KDAMONDS, nr_kdamonds=1)
        stack.callback(write, KDAMONDS, nr_kdamonds=0)
        write(CONTEXT.parent, nr_contexts=1)
        write(CONTEXT, operations="paddr")
        write(CONTEXT / "monitoring_attrs/intervals", sample_us=5000, aggr_us=500000)
        write(CONTEXT / "monitoring_attrs/nr_regions", min=len(regions), max=len(regions))
        write(CONTEXT / "targets", nr_targets=1)
        write(CONTEXT / "targets/0/regions", nr_regions=len(regions))
        for index, frame in enumerate(regions):
            write(CONTEXT / f"targets/0/regions/{index}", start=frame * PAGE,
                  end=(frame + 1) * PAGE)
        write(SCHEME.parent, nr_schemes=1)
        write(SCHEME, action="stat")
        for bound in ("sz", "nr_accesses", "age"):
            write(SCHEME / "access_pattern" / bound, max=2**31)
        write(KDAMONDS / "0", state="on")
        stack.callback(write, KDAMONDS / "0", state="off")
        yield


def accessed_frames() -> set[int]:
    """Those that DAMON finds accessed in its next half second."""
    write(KDAMONDS / "0", state="update_schemes_tried_regions")
    return {int((region / "start").read_text()) // PAGE
            for region in (SCHEME / "tried_regions").glob("[0-9]*")
            if int((region / "nr_accesses").read_text())}
