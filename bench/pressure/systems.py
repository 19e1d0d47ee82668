# SPDX-License-Identifier: GPL-2.0
"""The systems that reclaim up to a pressure goal, which is in percent of the time."""

import contextlib
import json
import math
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from harness import BUILD, MIB, Cgroup, farmemctl, run
from loads import Died, Figures
from pressure.runs import MAIN_TARGET, SURVEY, UNMANAGED
from systems import Linux, write, zram_device
from workloads.offload import setting

# A swap device's tables count against it, so it holds a service and little more.
SWAP_BYTES = 112 * MIB
ALGORITHM = "lz4"
LARGEST_PROBE = 0.1
BACKEND = "pressure"
OOMD = BUILD / "pressure/oomd"
DAMON = Path("/sys/module/damon_reclaim/parameters")

Settings = dict[str, float]


class Manager:
    """As it is, it leaves the service alone. @disk is the backend, or None for zram."""

    def __init__(self, disk: Path | None, changes: Settings) -> None:
        self.disk = disk
        defaults = self.defaults()
        self.settings = defaults | {key: changes[key] for key in changes if key in defaults}

    def defaults(self) -> Settings:
        return {}

    def provide(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def manage(self, _cgroup: Cgroup, _goal: float) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def claims(self, _cgroup: Cgroup) -> Figures:
        return {}


class Farmem(Manager):
    CLAIMS = ("saved_bytes", "pressure_percent", "budget_bytes", "read_pages", "written_pages")

    @contextlib.contextmanager
    def provide(self) -> Iterator[None]:
        # A peer may have left its swap signature on the disk.
        spec = [f"block:{self.disk}", "--force"] if self.disk else [f"zram:{ALGORITHM}"]
        run("modprobe", "farmem")
        farmemctl("backend", "add", BACKEND, *spec)
        yield
        farmemctl("backend", "remove", BACKEND)
        run("rmmod", "farmem")

    @contextlib.contextmanager
    def manage(self, cgroup: Cgroup, goal: float) -> Iterator[None]:
        cgroup.attach("--pressure", f"{goal:g}%", "--backend", BACKEND)
        yield

    def claims(self, cgroup: Cgroup) -> Figures:
        status = cgroup.status()
        return {name: status[name] for name in self.CLAIMS if status[name] is not None}

    def survey(self, cgroup: Cgroup, seconds: int) -> Figures:
        """The bytes that it expects to save, by target."""
        [found] = farmemctl("survey", cgroup, "--seconds", seconds, "--backend", BACKEND, "--json",
                            timeout=seconds + 600)
        return {f"{one['pressure_percent']:g}": one["saved_bytes"] for one in found["estimates"]}


class Peer(Manager):
    def defaults(self) -> Settings:
        # Linux's manual asks for a swappiness that reflects the cost of swap against that of files.
        # Read-ahead would only bring back neighbours that nobody asked for.
        return {"mglru": 1, "swappiness": 100 if self.disk else 190, "read_ahead": 0}

    @contextlib.contextmanager
    def provide(self) -> Iterator[None]:
        assert not os.path.exists("/sys/module/farmem")
        linux = Linux(mglru=bool(self.settings["mglru"]),
                      read_ahead=int(self.settings["read_ahead"]))
        with contextlib.ExitStack() as stack:
            device = self.disk or stack.enter_context(zram_device(SWAP_BYTES, ALGORITHM))
            stack.enter_context(linux.swap_to(device, SWAP_BYTES))
            stack.enter_context(setting("/proc/sys/vm/swappiness",
                                        int(self.settings["swappiness"])))
            yield


class Senpai(Peer):
    """As in Meta's TMO: it writes to memory.reclaim while avg10 and avg60 are under the goal."""

    def defaults(self) -> Settings:
        # At MAIN_TARGET, a probe of 2% a second settles on zram within a minute. On the disk it
        # stalls for 13 times the goal at first, and even 0.5% overshoots. There the classic LRU
        # saved a third more of Redis than MGLRU did, at a lower pressure.
        return super().defaults() | ({"max_probe": 0.005, "mglru": 0} if self.disk
                                     else {"max_probe": 0.02})

    def arguments(self, goal: float) -> dict[str, object]:
        # It probes at every tick. Only memory pressure is judged, so I/O does not hold it back.
        # Linux's averages round each 2 s down to a whole percent, so below that it is the probe's
        # size that sets the pressure. The size therefore follows the goal.
        probe = min(self.settings["max_probe"] * goal / MAIN_TARGET, LARGEST_PROBE)
        return {"immediate_backoff": "true", "interval": 0, "pressure_pct": goal,
                "io_pressure_pct": 100, "max_probe": probe}

    @contextlib.contextmanager
    def manage(self, cgroup: Cgroup, goal: float) -> Iterator[None]:
        # By default it would leave 100 MiB alone, and tick every 5 s. One second is the least.
        arguments = {"cgroup": cgroup.path.name, "limit_min_bytes": 0} | self.arguments(goal)
        rules = {"name": "senpai", "detectors": [["always", {"name": "continue", "args": {}}]],
                 "actions": [{"name": "senpai",
                              "args": {key: str(value) for key, value in arguments.items()}}]}
        with tempfile.TemporaryDirectory(dir="/run") as name:
            config, log = Path(name, "oomd.json"), Path(name, "log")
            config.write_text(json.dumps({"rulesets": [rules]}))
            with log.open("w") as output, subprocess.Popen(
                    [OOMD, "--interval", "1", "--config", config, "--runtime-dir", name],
                    stdout=output, stderr=output) as oomd:
                try:
                    yield
                    if oomd.poll() is not None:
                        raise Died(f"oomd ended with status {oomd.returncode}\n{log.read_text()}")
                finally:
                    oomd.kill()


class SenpaiHigh(Senpai):
    """Senpai's first form, which moves memory.high up and down."""

    def defaults(self) -> Settings:
        # It probes 4% every 2 s, where the default is 1% every 35 s, and slows down only above half
        # the goal. That is the edge of stability, as the service itself stalls to reclaim.
        return super().defaults() | {"max_probe": 0.04, "coeff_probe": 2, "coeff_backoff": 20}

    def arguments(self, goal: float) -> dict[str, object]:
        # Its goal is whole milliseconds in a period, and Linux sums pressure up every 2 s.
        seconds = max(2, math.ceil(round(0.1 / goal, 2)))
        return {"interval": seconds - 1, "pressure_ms": round(10 * goal * seconds)} | {
            key: self.settings[key] for key in ("max_probe", "coeff_probe", "coeff_backoff")}


class Damon(Peer):
    """DAMON_RECLAIM watches the whole machine, in which only the service's pages can leave."""

    def defaults(self) -> Settings:
        # It takes a page that it finds idle twice, min_age apart, so the default of 2 minutes would
        # save nothing in a run. A fault from zram is cheap enough for a far shorter age. The quota
        # starts at a byte and at most doubles in each interval, so a longer one would ramp up for a
        # minute; a shorter one would mostly see no pressure, which Linux sums up every 2 s. Samples
        # are long, since few pages are touched in the default 5 ms.
        return super().defaults() | {
            "min_age": 20_000_000 if self.disk else 2_000_000, "quota_reset_interval_ms": 1000,
            "quota_sz": 0, "sample_interval": 500_000, "aggr_interval": 1_000_000,
            "min_nr_regions": 200}

    @contextlib.contextmanager
    def manage(self, _cgroup: Cgroup, goal: float) -> Iterator[None]:
        # The goal alone sets the quota, and the watermarks never stop it.
        fixed = {"quota_ms": 0, "wmarks_high": 1000, "wmarks_mid": 1000, "wmarks_low": 0,
                 "wmarks_interval": 100_000,
                 "quota_mem_pressure_us": 10 * goal * self.settings["quota_reset_interval_ms"]}
        for name, value in (self.settings | fixed).items():
            if name not in super().defaults():
                write(DAMON / name, round(value))
        with setting(DAMON / "enabled", "Y"):
            yield


MANAGERS: dict[str, type[Manager]] = {
    UNMANAGED: Manager, "farmem": Farmem, SURVEY: Farmem, "senpai": Senpai,
    "senpai-high": SenpaiHigh, "damon": Damon}
