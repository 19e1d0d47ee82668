# SPDX-License-Identifier: GPL-2.0
"""What the manual promises about the library's sources. Runs on the host."""

import re

import pytest

from harness import BUILD, TOP, run

SOURCES = sorted((TOP / "policies").glob("*.bpf.c"))
MANUAL = (TOP / "docs/policies.md").read_text()
GUIDE = (TOP / "docs/writing-policies.md").read_text()


@pytest.mark.parametrize("name", ["lru", "lfu"])
def test_a_classic_policy_takes_twenty_lines_and_builds_outside_the_tree(name, tmp_path):
    source = (TOP / f"policies/{name}.bpf.c").read_text()
    assert len(source.splitlines()) <= 20

    run("make", "-C", TOP, "install-headers", f"DESTDIR={tmp_path}", "PREFIX=/opt/x")
    (tmp_path / "keep.bpf.c").write_text(source)
    command = re.search(r"^clang.*", GUIDE, re.MULTILINE)[0]
    run(*command.replace("/usr/local", f"{tmp_path}/opt/x").split(), cwd=tmp_path)
    assert "prefetch" in run(BUILD / "bin/farmemctl", "policies", tmp_path / "keep.bpf.o").stdout


@pytest.mark.parametrize("source", re.findall(r"```c\n(#include <farmem/rank_auto.h>.*?)```", GUIDE,
                                              re.S), ids=["prefetcher", "tier"])
def test_an_addition_to_auto_takes_under_fifteen_lines_and_builds(source, tmp_path):
    assert len(source.splitlines()) < 15
    (tmp_path / "keep.bpf.c").write_text(source)
    command = re.search(r"^clang.*", GUIDE, re.MULTILINE)[0]
    run(*command.replace("/usr/local", str(BUILD)).split(), "-Werror", cwd=tmp_path)
    assert "auto, " in run(BUILD / "bin/farmemctl", "policies", tmp_path / "keep.bpf.o").stdout


def test_the_manuals_controller_builds_and_is_one(tmp_path):
    source = re.search(r"```c\n(.*?)```", (TOP / "docs/pressure.md").read_text(), re.S)[1]
    (tmp_path / "keep.bpf.c").write_text(source)
    command = re.search(r"^clang.*", GUIDE, re.MULTILINE)[0]
    run(*command.replace("/usr/local", str(BUILD)).split(), cwd=tmp_path)
    (tmp_path / "conf").write_text(f"[attach a.service]\ncontroller = {tmp_path}/keep.bpf.o")
    assert "keep.bpf.o" in run(BUILD / "bin/farmemctl", "config", tmp_path / "conf").stdout


@pytest.mark.parametrize("source", SOURCES, ids=lambda source: source.name)
def test_each_policy_is_described(source):
    text = source.read_text()
    opening = text[:text.index("*/")]
    assert "Good:" in opening and "Bad:" in opening
    assert f"| `{source.name.removesuffix('.bpf.c')}` |" in MANUAL
    for key in re.findall(r"FARMEM_PARAM\([^,]+, (\w+)", text):
        assert f"`{key}`" in MANUAL
