# SPDX-License-Identifier: GPL-2.0
"""Debian's node_exporter, in a guest, and the script that writes its file."""

import contextlib
import shutil
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

from harness import BUILD, run, wait_for
from harness.commands import require_guest

from .promtool import SHIPPED

DIRECTORY = Path("/var/lib/prometheus/node-exporter")
ADDRESS = "127.0.0.1:9100"


def fill_script(target: Path, bindir: Path = BUILD / "bin") -> Path:
    target.write_text((SHIPPED / "textfile.in").read_text().replace("@BINDIR@", str(bindir)))
    target.chmod(0o755)
    return target


def scrape() -> str:
    return run("busybox", "wget", "-q", "-Y", "off", "-O-", f"http://{ADDRESS}/metrics",
               check=False).stdout


@contextlib.contextmanager
def node_exporter() -> Iterator[Callable[[], str]]:
    """As its package has it: not root, and with its default directory. Yields a way to scrape."""
    def checked() -> str:
        text = scrape()
        assert "\nnode_textfile_scrape_error 0\n" in text
        return text

    require_guest()
    DIRECTORY.mkdir(parents=True, exist_ok=True)
    # Its user cannot reach root's cache by name.
    with open(BUILD / "tests/bin/prometheus-node-exporter", "rb") as program, subprocess.Popen(
            [f"/proc/self/fd/{program.fileno()}", f"--web.listen-address={ADDRESS}",
             "--collector.disable-defaults", "--collector.textfile", "--log.level=warn"],
            pass_fds=[program.fileno()], user="nobody", group="nogroup", extra_groups=[],
            stderr=subprocess.PIPE, text=True) as exporter:
        try:
            wait_for(scrape, "node_exporter to listen")
            yield checked
        finally:
            exporter.kill()
            shutil.rmtree(DIRECTORY)
        # It only logs a series that it drops, such as a duplicate.
        assert "level=error" not in exporter.communicate()[1]
