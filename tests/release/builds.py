# SPDX-License-Identifier: GPL-2.0
"""The two builds: OLD is the latest release, as `make last-release` leaves it, and NEW this tree."""

import contextlib
import json
import os
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness import BUILD, TOP, run


def unload() -> None:
    if os.path.exists("/sys/module/farmem"):
        run("rmmod", "farmem")


@dataclass
class Build:
    top: Path
    module_path: str  # below the directory that build/kernel/ has for the running kernel

    @property
    def build(self) -> Path:
        assert self.top.exists(), "the latest release is not built; run 'make last-release'"
        return self.top / "build"

    @property
    def farmemd(self) -> Path:
        return self.build / "bin/farmemd"

    def farmemctl(self, *arguments: object, **options: Any) -> "subprocess.CompletedProcess[str]":
        return run(self.build / "bin/farmemctl", *arguments, **options)

    def json(self, *arguments: object) -> Any:
        return json.loads(self.farmemctl(*arguments, "--json").stdout)

    def with_library(self, environment: dict[str, str]) -> dict[str, str]:
        return environment | {"LD_LIBRARY_PATH": str(self.build / "lib")}

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """In a guest: its module is loaded, and its programs are first on the PATH."""
        ours = Path(run("modinfo", "-n", "farmem").stdout.strip()).resolve()
        module = ours.parents[2] / self.module_path
        path = os.environ["PATH"]
        unload()
        run("modprobe", "-a", "zram",
            *run("modinfo", "-F", "depends", module).stdout.replace(",", " ").split())
        run("insmod", module)
        os.environ["PATH"] = f"{self.build}/bin:{path}"
        try:
            yield
        finally:
            os.environ["PATH"] = path
            self.farmemctl("revert", "--all")
            unload()


OLD = Build(BUILD / "last-release", "last-release/farmem.ko")
NEW = Build(TOP, "src/kernel/farmem.ko")
