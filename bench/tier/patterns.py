# SPDX-License-Identifier: GPL-2.0
"""Where hotbox places the pages of a synthetic program, and how many copies that takes.

Runs in a guest with a far node: `make bench-tier-patterns`.
"""

import argparse
import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

from harness import BUILD, MIB, PAGE, Cgroup
from loads import Figures, cache_program, converse
from tables import Verdict, print_table, print_verdicts
from tiering import Run, prepared_guest, under_farmem, under_linux

PAGES = 64 * MIB // PAGE
NEAR_PAGES = PAGES // 4
NEXT_TOUCH = BUILD / "bench/tier/next_touch.bpf.o"


@dataclass
class Pattern:
    """placement.c describes these. Each run takes the next of the sets."""

    name: str
    sets: tuple[object, ...]
    life: int = 0
    written_pages: int = 0
    writes: int = 0
    seconds: int = 30
    near_pages: int = NEAR_PAGES

    @contextlib.contextmanager
    def start(self, cgroup: Cgroup, busy: bool) -> Iterator[Run]:
        cache_program("bench-placement")
        work = converse(cgroup.start("bench-placement", PAGES, self.seconds,
                                     "busy" if busy else "idle"))
        sets = iter(self.sets)
        yield lambda: work(f"{next(sets)} {self.life} {self.written_pages} {self.writes}")

    def pages(self, cgroup: Cgroup) -> int:
        return PAGES


LARGER = Pattern("larger", (3 * NEAR_PAGES,))
UNIFORM = Pattern("uniform", ("uniform",))
MOVING = Pattern("moving", (NEAR_PAGES,), life=20)
FLEETING = Pattern("fleeting", (NEAR_PAGES,), life=4)
# Promotion has paused by the end of the first run, and the new set must wake it.
WOKEN = Pattern("after a pause", ("uniform", NEAR_PAGES // 2))

HEADER = ["hot set", "system", "near pages", "touches near", "at best", "copies",
          "promoted and used", "scans"]


def row(pattern: Pattern, system: str, figures: Figures) -> list[str]:
    return [pattern.name, system, f"{figures['near_pages']:,}", f"{figures['near_share']:.1%}",
            f"{figures['best_share']:.1%}", f"{figures['copies']:,}",
            f"{figures['used'] / figures['promoted']:.0%}" if figures["promoted"] else "",
            str(figures.get("scans", ""))]


def placement(reuse: bool) -> Iterator[Verdict]:
    rows = []
    for pattern in LARGER, UNIFORM, MOVING:
        linux = under_linux(pattern, "default", reuse)
        ours = under_farmem(pattern, int(linux["near_pages"]))
        rows += [row(pattern, "Linux", linux), row(pattern, "hotbox", ours)]
        if pattern == LARGER:
            gap = 100 * (ours["best_share"] - ours["near_share"])
            yield gap <= 5, f"within 5 points of the best placement, {pattern.name}: {gap:.1f}"
            yield 2 * ours["copies"] <= linux["copies"], (
                f"at most half of Linux's copies: {ours['copies']} to {linux['copies']}")
        if pattern == UNIFORM:
            yield ours["promoted_late"] <= PAGES / 100, (
                f"all but stopped on uniform access: {ours['promoted_late']} promotions in the "
                "second half")
    rows.append(row(WOKEN, "hotbox", under_farmem(WOKEN, NEAR_PAGES, runs=2)))
    print_table("Placement", HEADER, rows)


def timing() -> None:
    print_table("Promotion from scans, and at the next touch", HEADER,
                [row(pattern, name, under_farmem(pattern, NEAR_PAGES, [policy]))
                 for pattern in (LARGER, MOVING, FLEETING)
                 for name, policy in (("scan", "hotbox"), ("next touch", NEXT_TOUCH))])


def shadows() -> None:
    def shadow_row(name: str, figures: Figures) -> list[str]:
        hits = figures["shadow_hits"]
        return [name, f"{figures['demoted_pages']:,}", f"{hits:,}", f"{figures['copies']:,}",
                f"{hits / (hits + figures['copies']):.0%}"]

    patterns = {"none": FLEETING, "1% of the touches": replace(FLEETING, writes=1),
                "half of the pages": replace(FLEETING, written_pages=50),
                "all": replace(FLEETING, writes=100)}
    print_table("Shadow frames",
                ["writes", "demotions", "without a copy", "copies", "copies saved"],
                [shadow_row(name, under_farmem(pattern, NEAR_PAGES))
                 for name, pattern in patterns.items()])


def main() -> None:
    parts = ["placement", "timing", "shadows"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--reuse", action="store_true",
                        help="do not repeat the runs of Linux that are stored")
    options = parser.parse_args()

    with prepared_guest():
        if "timing" in options.only:
            timing()
        if "shadows" in options.only:
            shadows()
        if "placement" in options.only:
            print_verdicts(list(placement(options.reuse)))


if __name__ == "__main__":
    main()
