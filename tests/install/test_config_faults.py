# SPDX-License-Identifier: GPL-2.0
"""Damaged configuration files, and mistakes that `config` must find before `apply` does."""

import json
import os
import re

import pytest
from harness import BUILD, make_key, run
from sandbox import Sandbox

FARMEMCTL = BUILD / "bin/farmemctl"
JOB = "[attach job.service]\n"
POOL = "[backend pool]\nspec = rdma://mem1\n"
NODES = "[backend a]\nspec = node:1\n[backend b]\nspec = node:2\n"


@pytest.fixture
def box(tmp_path):
    return Sandbox(tmp_path)


def config(tmp_path, text, *options):
    (tmp_path / "draft").write_text(text)
    return run(FARMEMCTL, "config", tmp_path / "draft", *options, check=False)


def dangle_directory(file):
    file.parent.rmdir()
    file.parent.symlink_to("/unmounted/farmem")


DAMAGE = {
    "no bytes": (lambda file: file.touch(), "empty; restore"),
    "white space": (lambda file: file.write_text(" \r\n\t\n"), "empty; restore"),
    "a mark alone": (lambda file: file.write_text("\n", "utf-16"), "empty; restore"),
    "NULs": (lambda file: file.write_bytes(bytes(300)), "empty; restore"),
    "directory": (lambda file: file.mkdir(), "not a regular file"),
    "FIFO": (os.mkfifo, "not a regular file"),
    "link to /dev/null": (lambda file: file.symlink_to("/dev/null"), "not a regular file"),
    "dangling link": (lambda file: file.symlink_to("gone"), "farmem.conf is a link to gone"),
    "dangling link above": (dangle_directory, "/etc/farmem is a link to /unmounted/farmem"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_an_error_and_not_an_empty_configuration(box, damage):
    do_harm, words = DAMAGE[damage]
    do_harm(box.config)
    for command in ((FARMEMCTL, "config"), (box.generator, box.generated)):
        done = box.run(*command, check=False, timeout=20)
        assert done.returncode == 1 and words in done.stderr
    assert not list(box.generated.iterdir())


def test_a_missing_file_is_an_error_only_while_something_is_applied(box):
    assert box.run(FARMEMCTL, "config").stdout == "format = 1\n"
    box.applied.write_text("format = 1\n")
    box.run(FARMEMCTL, "config")
    box.applied.write_text(JOB)
    assert "gone, but a configuration is in force" in box.run(FARMEMCTL, "config", check=False).stderr


@pytest.mark.parametrize("text", ["format = 1", "# [attach job.service]\n"])
def test_a_file_may_say_that_nothing_is_offloaded(tmp_path, text):
    assert config(tmp_path, text).stdout == "format = 1\n"


def test_a_named_pipe_is_read_unless_nobody_writes_to_it(tmp_path):
    assert JOB in run(FARMEMCTL, "config", "/dev/stdin", input=JOB).stdout
    os.mkfifo(tmp_path / "pipe")
    assert "empty" in run(FARMEMCTL, "config", tmp_path / "pipe", check=False, timeout=20).stderr


@pytest.mark.parametrize("text, line, words", [
    (JOB + "policy = cold\nset = prefetch=none\nset = rte=5\nlocal = 1G", 4, "no parameter 'rte'"),
    (JOB + "set = rate=x\nset = prefetch=none\npolicy = cold", 2, "bad rate 'x'"),
    (JOB + "set = rate=5\npolicy = clod\nlocal = 1G", 3, "no policy 'clod'"),
    (JOB + "set = rate", 2, "set 'rate' is not KEY=VALUE"),
    (JOB + "local = 1,5G", 2, "bad local '1,5G'"),
    (JOB + "local = 1G\nbackend = pool\npolicy = lru", 3, "not declared"),
    (JOB + "backend = zram,zram", 2, "name zram once"),
    (JOB + "backend = ,", 2, "from 1 to 16 backends"),
    (NODES + JOB + "backend = a,b", 6, "at most one node"),
    (NODES.replace(":2", ":1"), 4, "node:1 is the backend 'a' already"),
    ("[backend a]\nsize = 1G\nspec = zram:zsdt", 3, "no compressor 'zsdt'.*zstd"),
    ("[backend a]\nsize = 1M\nspec = zram", 2, "cannot be 1.* MiB; give a size from"),
    ("[backend a]\ntimeout = 5\nspec = zram\nsize = 1G", 2, "timeout does not apply"),
    ("[backend a/b]\nspec = zram", 1, "bad backend name"),
    (POOL + "copies = 9", 3, "bad copies '9'"),
    (POOL + "copies = 2\nkey = k", 3, "2 copies need"),
    (POOL + "key = /etc/passwd\ntimeout = 5", 3, "key file /etc/passwd: others"),
    ("".join(f"[backend z{i}]\nspec = zram\n" for i in range(17)), 34, "over 16 backends"),
])
def test_a_mistake_is_found_on_the_line_of_its_key_and_names_no_option(tmp_path, text, line, words):
    done = config(tmp_path, text)
    assert done.returncode == 1 and re.search(f"draft:{line}: .*{words}", done.stderr), done.stderr
    assert " --" not in done.stderr


def test_the_users_own_text_is_quoted_as_it_is(tmp_path):
    assert "'zram --size 1g'" in config(tmp_path, "[backend a]\nspec = zram --size 1g").stderr


def test_a_key_that_is_not_there_yet_gets_a_warning(tmp_path):
    text = f"{POOL}key = {tmp_path}/key\n"
    done = config(tmp_path, text)
    assert not done.returncode and "draft:3: cannot check the key file" in done.stderr
    make_key(tmp_path / "key")
    done = config(tmp_path, text, "--json")
    assert not done.stderr and "lines" not in json.loads(done.stdout)["sections"][0]
