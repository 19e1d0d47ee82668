# SPDX-License-Identifier: GPL-2.0
"""Runs commands on the host with an /etc and a /run of their own."""

import shutil
import subprocess
from pathlib import Path
from typing import Any

from harness import BUILD, run

ENTER = 'mount --bind "$0/etc" /etc && mount --bind "$0/run" /run && exec "$@"'


class Sandbox:
    """Its attributes are the paths at which a test sees the files."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.config = root / "etc/farmem/farmem.conf"
        self.drop_ins = root / "etc/farmem/farmem.conf.d"
        self.applied = root / "run/farmem/applied.conf"
        self.units = root / "etc/systemd/system"
        self.generated = root / "run/systemd/generator"
        self.generator = root / "farmem-generator"
        for directory in (self.config.parent, self.applied.parent, self.units, self.generated):
            directory.mkdir(parents=True)
        self.generator.symlink_to(BUILD / "bin/farmemctl")
        for file in ("passwd", "group", "os-release"):
            shutil.copy(f"/etc/{file}", root / "etc")

    def run(self, *command: object, **options: Any) -> "subprocess.CompletedProcess[str]":
        return run("unshare", "--map-root-user", "--mount", "sh", "-c", ENTER, self.root, *command,
                   **options)
