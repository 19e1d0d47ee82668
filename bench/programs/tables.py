# SPDX-License-Identifier: GPL-2.0
"""The stored results of each program, their tables, and the verdict on each target."""

import json
import statistics
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

from harness import MIB
from loads import Figures
from tables import Verdict, print_table, print_verdicts

MEAN_SPEED = 1.4
MOST_PAGES = 1.05


@dataclass
class Result:
    title: str
    method: dict[str, object]  # all that the runs without farmem depend on
    digest: str
    unlimited: Figures
    linux: dict[str, Figures]  # by settings
    farmem: Figures = field(default_factory=dict)
    attach: list[str] = field(default_factory=list)
    reused: bool = False

    @staticmethod
    def read(path: Path) -> "Result | None":
        return Result(**json.loads(path.read_text())) if path.exists() else None

    def store(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(asdict(self), indent=1) + "\n")

    @property
    def best(self) -> str:
        return min(self.linux, key=lambda settings: self.linux[settings]["time"])

    def both(self, *keys: str) -> list[float]:
        """The sum of these figures under the best Linux, and under farmem."""
        return [sum(run[key] for key in keys) for run in (self.linux[self.best], self.farmem)]

    @property
    def speed(self) -> float:
        linux, farmem = self.both("time")
        return linux / farmem

    @property
    def faults(self) -> list[float]:
        return self.both("major_faults")

    @property
    def pages(self) -> list[float]:
        return self.both("read_pages", "written_pages")


def judge(results: list[Result], of: int) -> Iterator[Verdict]:
    def none(what: str, ratios: list[float], most: float) -> Verdict:
        over = [f"{result.title} {ratio - 1:+.1%}" for result, ratio in zip(results, ratios)
                if ratio > most]
        return not over, f"none {what}: {', '.join(over) or f'{max(ratios) - 1:+.1%} at worst'}"

    mean = statistics.geometric_mean(result.speed for result in results)
    yield mean >= MEAN_SPEED and len(results) == of, (
        f"{MEAN_SPEED:g} times the best Linux, as a geometric mean: {mean:.2f}, with "
        f"{len(results)} programs of {of}")
    yield none("is slower", [1 / result.speed for result in results], 1)
    yield none("has more major faults", [one.faults[1] / one.faults[0] for one in results], 1)
    yield none(f"moves over {MOST_PAGES - 1:.0%} more pages",
               [one.pages[1] / one.pages[0] for one in results], MOST_PAGES)


def print_all(results: list[Result], of: int) -> None:
    def row(result: Result) -> list[str]:
        times = [1000 * time for time in (result.unlimited["time"], *result.both("time"))]
        return [result.title, f"{result.unlimited['memory'] / MIB:.0f}",
                *(f"{time:,.0f}" for time in times), f"**{result.speed:.2f}**",
                *(f"{count:,.0f}" for count in result.faults + result.pages)]

    unit = "million instructions" if results[0].method["icount"] else "ms"
    print_table("Programs at half their memory, on a RAM disk",
                ["program", "MiB", f"{unit}: all local", "Linux", "farmem", "speed",
                 "major faults: Linux", "farmem", "pages moved: Linux", "farmem"],
                map(row, results))
    print_table("The runs behind it",
                ["program", "version", "the best Linux", "Linux's boot", "farmem's settings"],
                ([result.title, str(result.method["version"]), result.best,
                  "earlier" if result.reused else "the same", " ".join(result.attach) or "default"]
                 for result in results))
    print_verdicts(judge(results, of))
