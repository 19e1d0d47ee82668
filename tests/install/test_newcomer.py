# SPDX-License-Identifier: GPL-2.0
"""The README's two commands, run by an ordinary user on a minimal Debian 12 with an empty cache.

Each test carries on from the one before.
"""

import os
import re

import manual
import pytest
from harness import BUILD, TOP
from machines import Tree, clone, remove

pytestmark = pytest.mark.slow

WORK = BUILD / "newcomer"
TREE = Tree(WORK / "tree")
DEMO, TEST = (line.split("#")[0].strip()
              for line in manual.command_blocks(TOP / "README.md")[0].splitlines())

# The whole suite is CI's job. These need every kind of tool that it does, and both kinds of guest.
SOME_TESTS = ("tests/install/test_help.py tests/install/test_install.py "
              "tests/system/test_monitoring.py tests/system/test_service.py")
# Set it to nothing for the whole suite.
TESTS = os.environ.get("NEWCOMER_TESTS", SOME_TESTS)


def as_newcomer(command):
    said = TREE.run(f"cd farmem; {command}", user="user")
    print(said)
    return said


def test_a_minimal_machine_gets_a_clone():
    TREE.create("git", "make", "sudo")
    clone(WORK / "farmem.git", "--bare")
    TREE.copy_in(WORK / "farmem.git", "/srv/farmem.git")
    TREE.run("useradd -m -s /bin/bash user; chown -R user /srv/farmem.git\n"
             "echo 'user ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/user")
    TREE.run("git clone file:///srv/farmem.git", user="user")
    assert not TREE.run("command -v gcc python3 || true")


def test_the_demo_installs_what_it_lacks_and_runs():
    said = as_newcomer(DEMO)
    assert "Installing Debian packages" in said and "unchanged" in said
    assert not TREE.run("ls -A /boot")


def test_the_tests_run(request):
    assert re.search(r"\n[1-9]\d* passed, 0 failed\n$", as_newcomer(f"{TEST} TESTS='{TESTS}'"))
    if not request.session.testsfailed:
        remove(WORK)
