# SPDX-License-Identifier: GPL-2.0
"""The stored runs under a pressure goal, and the figures that follow from them."""

import json
import statistics
from dataclasses import asdict, dataclass, field
from pathlib import Path

from loads import Figures

UNMANAGED, SURVEY = "unmanaged", "survey"
PEERS = ("senpai", "senpai-high", "damon")
LOADS = {"redis": "Redis", "java": "A Java service", "postgresql": "PostgreSQL",
         "files": "A file server"}
BACKENDS = {"zram": "zram", "disk": "a slow disk"}
SAMPLE_SECONDS = 5
WINDOW_SECONDS = 10
MAIN_TARGET = 0.1
# A peer whose pressure over farmem's is outside these bounds needs another goal.
CLEARLY_LOWER, CLEARLY_HIGHER = 0.75, 1.5


@dataclass
class Run:
    load: str
    system: str
    backend: str = ""
    target: float = 0
    goal: float = 0  # what the system was told, which for a peer may differ from the target
    settings: dict[str, float] = field(default_factory=dict)
    samples: list[Figures] = field(default_factory=list)  # counters run from the first
    latency: Figures = field(default_factory=dict)
    estimates: Figures = field(default_factory=dict)  # a survey's, by target

    @property
    def name(self) -> str:
        goals = [f"{self.target:g}", f"{self.goal:g}"] if self.target else []
        return "_".join(filter(None, [self.load, self.backend, self.system, *goals]))

    def store(self, directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        (directory / f"{self.name}.json").write_text(json.dumps(asdict(self)) + "\n")

    def percent(self, counter: str = "memory_stall_us") -> float:
        return self.samples[-1][counter] / self.samples[-1]["seconds"] / 1e4

    def windows(self) -> list[tuple[float, float]]:
        """The end of each, and its memory pressure."""
        edges = self.samples[::WINDOW_SECONDS // SAMPLE_SECONDS]
        return [(end["seconds"], (end["memory_stall_us"] - start["memory_stall_us"])
                 / (end["seconds"] - start["seconds"]) / 1e4)
                for start, end in zip(edges, edges[1:])]

    def calm_share(self) -> float:
        return statistics.fmean(percent < 2 * self.target for _, percent in self.windows())


def read_all(directory: Path) -> list[Run]:
    return [Run(**json.loads(path.read_text())) for path in sorted(directory.glob("*.json"))]


@dataclass
class Case:
    """The runs of one load, on one backend, at one target."""

    load: str
    backend: str
    target: float
    plain: Run
    runs: list[Run]
    estimate: float | None

    def of(self, system: str) -> list[Run]:
        return sorted((run for run in self.runs if run.system == system), key=lambda run: run.goal)

    @property
    def ours(self) -> Run | None:
        return next(iter(self.of("farmem")), None)

    @property
    def pressure(self) -> float:
        """At which the systems are compared. Until farmem has run, it is a guess."""
        return self.ours.percent() if self.ours else self.target

    def savings(self, run: Run) -> list[float]:
        return [plain["memory"] - sample["memory"]
                for plain, sample in zip(self.plain.samples, run.samples)][1:]

    def mean_saving(self, run: Run) -> float:
        return statistics.fmean(self.savings(run))

    def final_saving(self, run: Run) -> float:
        """The mean of the last quarter."""
        savings = self.savings(run)
        return statistics.fmean(savings[len(savings) * 3 // 4:])

    def settling_seconds(self, run: Run) -> float:
        """Until it first has 90% of its final saving."""
        final = self.final_saving(run)
        return next(sample["seconds"] for sample, saved in zip(run.samples[1:], self.savings(run))
                    if saved >= min(0.9 * final, final))

    def falls_short(self, peer: str) -> bool:
        return all(run.percent() < CLEARLY_LOWER * self.pressure for run in self.of(peer))

    def overshoots(self, peer: str) -> bool:
        return all(run.percent() > CLEARLY_HIGHER * self.pressure for run in self.of(peer))

    def peer_saving(self, peer: str) -> float:
        """At the common pressure.

        It is the best of its runs at a lower pressure, and of the lines from those to its runs at a
        higher one. If all were higher, it keeps the whole saving of the nearest.
        """
        points = sorted((run.percent(), self.mean_saving(run)) for run in self.of(peer))
        below = [point for point in points if point[0] <= self.pressure]
        return max([y for _, y in below or points[:1]]
                   + [y0 + (y1 - y0) * (self.pressure - x0) / (x1 - x0)
                      for x0, y0 in below for x1, y1 in points[len(below):]])

    def shown(self) -> list[Run]:
        """Each system's run that is nearest to the common pressure."""
        return [min(runs, key=lambda run: abs(run.percent() - self.pressure))
                for system in (*PEERS, "farmem") if (runs := self.of(system))]


def find_case(runs: list[Run], load: str, backend: str, target: float) -> Case | None:
    plain = [run for run in runs if (run.load, run.system) == (load, UNMANAGED)]
    here = [run for run in runs if (run.load, run.backend) == (load, backend)]
    managed = [run for run in here if run.target == target]
    estimates = [run.estimates.get(f"{target:g}") for run in here if run.system == SURVEY]
    if not plain or not managed:
        return None
    return Case(load, backend, target, plain[0], managed, next(iter(estimates), None))


def cases(runs: list[Run]) -> list[Case]:
    targets = sorted({run.target for run in runs} - {0})
    return [case for target in targets for backend in BACKENDS for load in LOADS
            if (case := find_case(runs, load, backend, target))]
