# SPDX-License-Identifier: GPL-2.0
"""The README's commands, run by an ordinary user on a minimal Debian with an empty cache.

On each release, each test carries on from the one before.
"""

import os
import re

import manual
import pytest
from harness import BUILD, TOP
from machines import DEBIAN_12, DEBIAN_13, Tree, clone, remove

pytestmark = pytest.mark.slow

WORK = BUILD / "newcomer"
DEMO, TEST = (line.split("#")[0].strip()
              for line in manual.command_blocks(TOP / "README.md")[0].splitlines())

# The whole suite is CI's job. These need every kind of tool that it does, and both kinds of guest.
SOME_TESTS = ("tests/install/test_help.py tests/install/test_install.py "
              "tests/system/test_monitoring.py tests/system/test_service.py")
# Set it to nothing for the whole suite.
TESTS = os.environ.get("NEWCOMER_TESTS", SOME_TESTS)


@pytest.fixture(scope="module", params=[DEBIAN_12, DEBIAN_13])
def tree(request):
    failures = request.session.testsfailed
    yield Tree(WORK / request.param, request.param)
    if request.session.testsfailed == failures:
        remove(WORK / request.param)


def as_newcomer(tree, command):
    said = tree.run(f"cd farmem; {command}", user="user")
    print(said)
    return said


def test_a_minimal_machine_gets_a_clone(tree):
    tree.create("git", "make", "sudo", "passwd")
    clone(WORK / "farmem.git", "--bare")
    tree.copy_in(WORK / "farmem.git", "/srv/farmem.git")
    tree.run("useradd -m -s /bin/bash user; chown -R user /srv/farmem.git\n"
             "echo 'user ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/user")
    tree.run("git clone file:///srv/farmem.git", user="user")
    assert not tree.run("command -v gcc python3 || true")


def test_the_demo_installs_what_it_lacks_and_runs(tree):
    said = as_newcomer(tree, DEMO)
    assert "Installing Debian packages" in said and "unchanged" in said
    assert ("+deb13" in said) == (tree.suite == DEBIAN_13)
    assert not tree.run("ls -A /boot")


def test_the_packages_are_built(tree):
    as_newcomer(tree, "make deb")
    depends = as_newcomer(tree, "dpkg-deb -f build/deb/farmem_*.deb Depends")
    assert ("libbpf1" in depends) == (tree.suite == DEBIAN_13)


def test_the_tests_run(tree):
    said = as_newcomer(tree, f"{TEST} TESTS='{TESTS}'")
    assert re.search(r"\n[1-9]\d* passed, 0 failed\n$", said)


def test_only_debian_12_needs_tools_that_are_not_its_own(tree):
    cached = as_newcomer(tree, "ls ~/.cache/farmem")
    fetched = set(re.findall("^(libbpf|qemu|toolchain)-", cached, re.MULTILINE))
    assert fetched == ({"libbpf", "qemu"} if tree.suite == DEBIAN_12 else set())
