# SPDX-License-Identifier: GPL-2.0
"""The files in farmem.conf.d."""

import json
import os

import pytest
from harness import BUILD
from sandbox import Sandbox

FARMEMCTL = BUILD / "bin/farmemctl"
MAIN, DROP_INS = "/etc/farmem/farmem.conf", "/etc/farmem/farmem.conf.d"
JOB = "[attach job.service]\n"


@pytest.fixture
def box(tmp_path):
    box = Sandbox(tmp_path)
    box.config.write_text("format = 1\n")
    box.drop_ins.mkdir()
    return box


def write(box, files):
    for name, text in files.items():
        (box.drop_ins / name).write_text(text)


def test_they_are_read_in_order_and_a_later_section_replaces_an_earlier_one_whole(box):
    box.config.write_text(JOB + "policy = lru\n[attach /lxc/*]\nbackend = DENSE\n")
    write(box, {"9-last.conf": "format = 1\n[attach system.slice/job.service]\nlocal = 512Mi\n",
                "10-first.conf": JOB + "pressure = 1%\n[backend Dense]\nspec = zram\n",
                "empty.conf": "", ".hidden.conf": "bad", "old.conf~": "bad",
                "new.conf.dpkg-dist": "bad"})
    (box.drop_ins / "masked.conf").symlink_to("/dev/null")
    printed = box.run(FARMEMCTL, "config").stdout
    assert printed == f"""format = 1

# {MAIN}:3
[attach /lxc/*]
backend = Dense

# {DROP_INS}/10-first.conf:3
[backend Dense]
spec = zram

# {DROP_INS}/9-last.conf:2, in place of {DROP_INS}/10-first.conf:1
[attach job.service]
local = 512M
"""
    assert box.run(FARMEMCTL, "config", MAIN).stdout == printed
    sections = json.loads(box.run(FARMEMCTL, "config", "--json").stdout)["sections"]
    assert (sections[2]["file"], sections[2]["line"]) == (f"{DROP_INS}/9-last.conf", 2)


@pytest.mark.parametrize("text, line, words", [
    ("\n" + JOB + "locl = 1G", 3, "unknown key 'locl'"),
    ("local = 1G", 1, "unknown key 'local' before the first section"),
    ("format = 2", 1, "the file is in format 2"),
    (JOB + "policy = lur", 2, "no policy 'lur'"),
    (JOB + "backend = pool", 2, "the backend 'pool' is not declared"),
    (JOB + JOB, 2, "job.service is on line 1 too"),
    ("[attach alias.service]", 1, f"another name of other.service, at {MAIN}:1"),
    ("\n[backend b]\nspec = node:1", 3, "node:1 is the backend 'a' already"),
    ("[backend a]\nsize = 1G", 1, "the backend has no spec"),
    ("".join(f"[attach /{i}]\n" for i in range(1039)), 1039, "over 1040 sections"),
], ids=lambda value: str(value)[:20])
def test_a_mistake_is_named_with_its_own_file_and_line(box, text, line, words):
    (box.units / "other.service").touch()
    (box.units / "alias.service").symlink_to("other.service")
    box.config.write_text("[attach other.service]\n[backend a]\nspec = node:1\n")
    write(box, {"a.conf": text, "b.conf": "[attach /last]"})
    done = box.run(FARMEMCTL, "config", check=False)
    assert done.returncode == 1 and f"{DROP_INS}/a.conf:{line}: " in done.stderr, done.stderr
    assert words in done.stderr


@pytest.mark.parametrize("do_harm, words", [
    (lambda file: file.write_bytes(bytes(300)), "NUL"), (os.mkfifo, "not a regular file"),
    (lambda file: file.mkdir(), "not a regular file"),
    (lambda file: file.symlink_to("gone"), "is a link to gone"),
    (lambda file: (file.parent.rmdir(), file.parent.symlink_to("gone")), "is a link to gone"),
    (lambda file: (file.parent.rmdir(), file.parent.touch()), "a readable directory")])
def test_one_that_cannot_be_read_is_an_error(box, do_harm, words):
    do_harm(box.drop_ins / "a.conf")
    done = box.run(FARMEMCTL, "config", check=False, timeout=20)
    assert done.returncode == 1 and DROP_INS in done.stderr and words in done.stderr


def test_they_can_be_the_whole_configuration_and_the_generator_reads_them(box):
    box.config.unlink()
    write(box, {"a.conf": JOB})
    box.run(box.generator, box.generated)
    assert "farmem-attach@" in (box.generated / "job.service.d/50-farmem.conf").read_text()
    box.applied.write_text(JOB)
    assert JOB in box.run(FARMEMCTL, "config").stdout
