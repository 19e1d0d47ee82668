# SPDX-License-Identifier: GPL-2.0
# shares: library
"""libfarmem's hints, from a program without privileges, and what policies make of them."""

import errno
import os

import pytest
from harness import BUILD, run, wait_for
from lib.hinted import COLD, HOT, KEEP, NONE, SCANNED, SOON, STREAM, Hinted, survivors


@pytest.fixture
def disk(make_backend):
    return make_backend("brd")


def test_without_the_module_hints_do_nothing(cgroup):
    if os.path.exists("/sys/module/farmem"):
        run("rmmod", "farmem")
    ask = Hinted(cgroup, 1, 1)
    assert ask("advise", 0, KEEP) == ask("tag", 1, 255) == 0
    assert ask("advise", 0, SOON + 1) == ask("tag", 1, 256) == -errno.EINVAL


@pytest.mark.parametrize("hint", [(SCANNED, STREAM), (HOT, KEEP)], ids=["stream", "keep"])
def test_a_hot_set_survives_a_hinted_scan(disk, hint):
    assert survivors(disk, hint) >= 90


@pytest.mark.parametrize("cold", [0, 1])
def test_cold_goes_first_and_soon_comes_back(disk, cgroup, cold):
    ask = Hinted(cgroup, 12, 12)
    assert not ask("advise", 1 - cold, COLD) and not ask("advise", 1 - cold, NONE)
    assert not ask("advise", cold, COLD)
    ask("use", 1 - cold)
    ask("use", cold)
    ask.squeeze(disk, 19)
    assert ask("local", cold) < 60 and ask("local", 1 - cold) >= 90

    cgroup.attach("--set", "prefetch=none")  # or a larger budget alone restores the pages
    cgroup.attach("--local", "64M")
    assert ask("local", cold) < 60
    assert not ask("advise", cold, SOON)
    wait_for(lambda: ask("local", cold) == 100, "the pages to come back untouched")
    ask("use", cold)


def test_keeping_does_not_beat_the_budget(disk, cgroup):
    ask = Hinted(cgroup, 24, 1)
    assert not ask("advise", 0, KEEP)
    ask("use", 0)
    ask.squeeze(disk, 12)
    assert ask("local", 0) <= 50
    ask("use", 0)


@pytest.mark.parametrize("tagged", [0, 1])
def test_a_policy_sees_tags(disk, cgroup, tagged):
    ask = Hinted(cgroup, 12, 12)
    assert not ask("tag", tagged, 200) and not ask("tag", 1 - tagged, 201)
    ask("use", 0)
    ask("use", 1)
    ask.squeeze(disk, 19, BUILD / "tests/lib/tagged.bpf.o")
    assert ask("local", tagged) < 60 and ask("local", 1 - tagged) >= 90
