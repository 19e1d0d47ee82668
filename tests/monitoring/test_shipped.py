# SPDX-License-Identifier: GPL-2.0
"""The alert rules and the script that writes node_exporter's file, without the module."""

import os
import re
from pathlib import Path

import pytest
from harness import run

from .exporter import fill_script
from .promtool import PROMTOOL, RULES

CASES = Path(__file__).with_name("alerts.test.yml")


def test_the_rules_pass_their_tests():
    run(PROMTOOL, "check", "rules", "--lint-fatal", RULES)
    run(PROMTOOL, "test", "rules", CASES)


def test_each_rule_is_tested_firing_and_not():
    alerts = set(re.findall(r"- alert: (\w+)", RULES.read_text()))
    firing = re.findall(r"- alertname: (\w+)\n.*\n +exp_alerts:", CASES.read_text())
    quiet = re.findall(r"- \{alertname: (\w+), eval_time: \w+\}", CASES.read_text())
    assert alerts and alerts == set(firing) == set(quiet)


class Textfile:
    """The script, with a farmemctl that runs some shell commands."""

    def __init__(self, root):
        self.directory, self.tool = root / "with space", root / "farmemctl"
        self.file = self.directory / "farmem.prom"
        self.script = fill_script(root / "textfile", root)
        self.directory.mkdir()
        self.tool.touch(0o755)

    def run(self, *command, result="success"):
        return run(*command, check=False, umask=0o077, env={
            "PATH": os.environ["PATH"], "DIRECTORY": str(self.directory), "SERVICE_RESULT": result})

    def serve(self, commands):
        """As farmem-metrics.service does. Returns whether the write worked."""
        self.tool.write_text(f"#!/bin/sh\n{commands}\n")
        worked = not self.run(self.script, "write").returncode
        assert not self.run(self.script, "finish",
                            result="success" if worked else "exit-code").returncode
        return worked

    def samples(self):
        assert list(self.directory.iterdir()) == [self.file]
        return dict(re.findall(r"^(\w+) (\d+)$", self.file.read_text(), re.MULTILINE))


@pytest.fixture
def textfile(tmp_path):
    textfile = Textfile(tmp_path)
    assert textfile.serve("echo farmem_figure 1")
    return textfile


def test_a_reader_sees_the_old_file_whole_until_the_new_one_is(textfile):
    old = textfile.file.read_text()
    with textfile.file.open() as reader:
        assert textfile.serve("echo farmem_figure 2; cat ./*.prom >../meanwhile")
        assert reader.read() == (textfile.directory.parent / "meanwhile").read_text() == old
    assert textfile.samples()["farmem_figure"] == "2"
    assert textfile.file.stat().st_mode & 0o777 == 0o644


@pytest.mark.parametrize("end", ["exit 1", "kill -KILL $PPID"])
def test_a_failure_leaves_no_figures(textfile, end):
    assert not textfile.serve(f"echo farmem_figure 2; {end}")
    assert textfile.samples() == {"farmem_textfile_success": "0"}
    assert textfile.serve("echo farmem_figure 3")
    assert textfile.samples()["farmem_textfile_success"] == "1"


def test_a_full_disk_leaves_no_figures(textfile):
    done = textfile.run("unshare", "--map-root-user", "--mount", "sh", "-ec", """
        mount -t tmpfs -o size=4k none "$DIRECTORY"
        "$0" write; ls "$DIRECTORY"
        "$0" write || SERVICE_RESULT=exit-code "$0" finish; ls "$DIRECTORY" """, textfile.script)
    assert (done.returncode, done.stdout) == (0, "farmem.prom\n"), done.stderr


@pytest.mark.parametrize("name", ["farmem.prom", "farmem.prom.new"])
def test_a_link_in_the_way_is_replaced_and_not_followed(textfile, tmp_path, name):
    (tmp_path / "other").write_text("kept")
    textfile.file.unlink()
    (textfile.directory / name).symlink_to(tmp_path / "other")
    assert textfile.serve("echo farmem_figure 2")
    assert textfile.samples()["farmem_figure"] == "2" and (tmp_path / "other").read_text() == "kept"


def test_without_the_directory_nothing_is_run_or_made(textfile):
    assert not textfile.run(textfile.script, "remove").returncode
    textfile.directory.rmdir()
    assert textfile.serve("exit 1") and not textfile.directory.exists()
