# SPDX-License-Identifier: GPL-2.0
# shares: commands
"""Patterns, the follower and drop-ins, on a machine without systemd."""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
from cli_support import FAILED, NOT_ATTACHED, refused
from harness import CGROUP_ROOT, MIB, run, wait_for
from harness import farmemctl as start_farmemctl
from harness.resident import farmemctl
from workloads import CheckMem

CONFIG = Path("/etc/farmem/farmem.conf")
DROP_INS = CONFIG.with_name("farmem.conf.d")
INOTIFY = Path("/proc/sys/fs/inotify")


def sections(**budgets):
    """Each name's budget in MiB tells which section a cgroup got."""
    return "".join(f"[attach {name}]\npolicy = builtin\nlocal = {size}Mi\n"
                   for name, size in budgets.items())


def apply(text):
    CONFIG.write_text(text)
    return {step["name"]: step["outcome"] for step in start_farmemctl("apply", "--json")["steps"]}


def budgets():
    return {status["cgroup"]: (status["budget_bytes"] or 0) // MIB
            for status in farmemctl("status", "--json")}


def expect(wanted):
    with contextlib.suppress(AssertionError):
        wait_for(lambda: budgets() == wanted)
    assert budgets() == wanted


def make(*paths):
    for path in paths:
        directory = CGROUP_ROOT / path[1:]
        (directory.parent / "cgroup.subtree_control").write_text("+memory")
        directory.mkdir()


def remove(*paths):
    for path in paths:
        (CGROUP_ROOT / path[1:]).rmdir()


def follower():
    """Its pid, or None."""
    if not os.path.exists("/run/farmem/follower"):
        return None
    inode = os.stat("/run/farmem/follower").st_ino
    holder = re.search(rf"(?m)^\d+: POSIX +\w+ +WRITE (\d+) \S+:{inode} ", Path("/proc/locks").read_text())
    return holder and int(holder[1])


def idle_follower():
    """Its pid, once it has dealt with all that happened before the call, but for retries."""
    def is_idle():
        pid = follower()
        return pid and "poll" in Path(f"/proc/{pid}/wchan").read_text() and pid

    return wait_for(is_idle, "the follower to wait")


def diagnosis():
    checks = json.loads(start_farmemctl("doctor", "--json", check=False).stdout)["checks"]
    return [check["status"] for check in checks if check["name"] == "follower"]


def watches(pid):
    """The files come and go while it searches."""
    return run("sh", "-c", f"cat /proc/{pid}/fdinfo/*", check=False).stdout.count("inotify wd:")


@contextlib.contextmanager
def limited(setting, value):
    before = (INOTIFY / setting).read_text()
    (INOTIFY / setting).write_text(str(value))
    try:
        yield
    finally:
        (INOTIFY / setting).write_text(before)


@pytest.fixture(autouse=True)
def machine():
    before = set(CGROUP_ROOT.iterdir())
    DROP_INS.mkdir(parents=True, exist_ok=True)
    make("/lxc")
    yield
    start_farmemctl("revert", "--all")
    wait_for(lambda: not follower(), "the follower to end")
    shutil.rmtree(CONFIG.parent)
    for top in set(CGROUP_ROOT.iterdir()) - before:
        for directory, _, _ in os.walk(top, topdown=False):
            os.rmdir(directory)


def test_the_most_specific_section_gets_each_cgroup_now_later_and_after_a_restart():
    first, second = (rf"/machine.slice/machine-qemu\x2d{n}\x2dweb.scope" for n in (1, 2))
    make("/lxc/old")
    steps = apply(sections(**{"/lxc/*": 10, "/lxc/db*": 11, "/lxc/db-main": 12, "/*/*/deep": 13,
                              r"machine-qemu\x2d*\x2dweb.scope": 14, "/machine.slice/*": 15})
                  + "[attach /lxc/*-raw]\noffload = never\n")
    assert (steps["/lxc/old"], steps["/lxc/db*"], steps["/lxc/db-main"]) == (
        "attached", "waiting", "waiting")
    assert budgets() == {"/lxc/old": 10}

    make("/lxc/db-raw", "/lxc/db1", "/lxc/db-main", "/lxc/db1/inner", "/machine.slice", first,
         "/machine.slice/other.scope", "/a", "/a/b", "/a/b/deep")
    wanted = {"/lxc/old": 10, "/lxc/db1": 11, "/lxc/db-main": 12, "/a/b/deep": 13,
              "/machine.slice/other.scope": 15}
    expect(wanted | {first: 14})

    remove(first, "/a/b/deep", "/a/b", "/a")
    make(second, "/a", "/a/b", "/a/b/deep")
    with CheckMem(CGROUP_ROOT / second[1:], 20 * MIB) as memory:
        memory.fill()
        wait_for(lambda: memory.far_pages() > 1000)
        expect(wanted | {second: 14})
        # Without the pattern, its cgroups go to the next best section, or are detached.
        apply(sections(**{"/lxc/*": 10}) + "[attach /lxc/old]\noffload = never\n")
        assert budgets() == {"/lxc/db1": 10, "/lxc/db-main": 10, "/lxc/db-raw": 10}
        assert not memory.far_pages()
        memory.verify()


def test_an_exception_whose_pages_did_not_fit_back_is_detached_by_the_next_apply():
    make("/lxc/web")
    pattern, limit = sections(**{"/lxc/*": 8}), CGROUP_ROOT / "lxc/web/memory.max"
    excepted = pattern + "[attach /lxc/web]\noffload = never\n"
    apply(pattern)
    with CheckMem(limit.parent, 48 * MIB) as memory:
        memory.fill()
        wait_for(lambda: memory.far_pages() > 0.8 * memory.pages)
        limit.write_text("24M")
        CONFIG.write_text(excepted)
        assert start_farmemctl("apply", check=False).stderr.count("do not fit back") == 1
        limit.write_text("max")
        assert apply(excepted)["/lxc/web"] == "detached"
        memory.verify()
    farmemctl("attach", "/lxc/web", "builtin", "--local", "20M")
    apply(excepted)
    assert budgets() == {"/lxc/web": 20}


def test_what_is_done_by_hand_stays_and_a_dead_follower_loses_nothing():
    make("/lxc/detached", "/lxc/changed")
    apply(sections(**{"/lxc/*": 10}))
    farmemctl("detach", "/lxc/detached")
    farmemctl("attach", "/lxc/changed", "--local", "20M")
    os.kill(idle_follower(), signal.SIGKILL)
    wait_for(lambda: not follower())
    assert diagnosis() == ["warning"]
    make("/lxc/meanwhile", "/lxc/manual")
    farmemctl("attach", "/lxc/manual", "builtin", "--local", "30M")
    assert budgets() == {"/lxc/changed": 20, "/lxc/manual": 30}

    with subprocess.Popen(["farmemctl", "follow"], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert idle_follower() == process.pid
            assert diagnosis() == ["ok"]
            assert budgets() == {"/lxc/changed": 20, "/lxc/manual": 30, "/lxc/meanwhile": 10}
            remove("/lxc/detached")
            make("/lxc/detached")
            expect({"/lxc/changed": 20, "/lxc/manual": 30, "/lxc/meanwhile": 10, "/lxc/detached": 10})
            idle_follower()
            apply("format = 1\n")
            assert process.wait(60) == NOT_ATTACHED
        finally:
            process.kill()
        assert process.stdout.read() == "/lxc/meanwhile: attached\n/lxc/detached: attached\n"
    assert not budgets() and not diagnosis()


def test_nothing_is_missed_when_the_queue_overflows_and_no_watch_is_leaked():
    with limited("max_queued_events", 4):
        apply(sections(**{"/lxc/*/payload": 10, "worker-*.service": 11}))
        pid = idle_follower()
    before = watches(pid)
    os.kill(pid, signal.SIGSTOP)
    wait_for(lambda: "T (stopped)" in Path(f"/proc/{pid}/status").read_text())
    many = [f"/lxc/{number}" for number in range(8)]
    make(*many, "/lxc/7/payload", "/lxc/7/its-own.slice", "/unrelated", "/unrelated/below")
    os.kill(pid, signal.SIGCONT)
    expect({"/lxc/7/payload": 10})
    assert watches(idle_follower()) == before + len(many)
    remove("/lxc/7/payload", "/lxc/7/its-own.slice", *many)
    wait_for(lambda: watches(pid) == before, "the watches to go")


def test_a_cgroup_is_tried_again_until_it_has_its_memory_controller():
    apply(sections(**{"/lxc/*": 10}))
    idle_follower()
    (CGROUP_ROOT / "lxc/early").mkdir()
    wait_for(lambda: "/lxc/early: the memory controller is off" in run("dmesg").stdout)
    make("/lxc/late")
    expect({"/lxc/early": 10, "/lxc/late": 10})


def test_an_attachment_covers_matches_of_its_pattern_below_it_and_our_own_are_skipped():
    apply(sections(**{"k-*.slice": 10, "*.service": 11}))
    make("/k-a.slice", "/k-a.slice/k-a-b.slice", "/farmemd.service", "/lxc/no-unit.service",
         "/k-a.slice/k-a-b.slice/job.service")
    expect({"/k-a.slice": 10, "/k-a.slice/k-a-b.slice/job.service": 11})


def test_paths_of_the_first_release_name_what_they_named():
    make("/lxc/a*", "/lxc/ab", "/lxc/b?", "/lxc/bc", "/lxc/[c]", "/lxc/c")
    apply(sections(**{"/lxc/a*": 10, '"/lxc/[c]"': 11, "/lxc/b?": 12}))
    assert budgets() == {"/lxc/a*": 10, "/lxc/[c]": 11, "/lxc/b?": 12}
    assert "no pattern to follow" in refused(NOT_ATTACHED, "follow")

    assert apply(sections(**{"/lxc/web": 13}) + "offload = always\n")["/lxc/web"] == "waiting"
    make("/lxc/web2", "/lxc/web")
    expect({"/lxc/web": 13})


def test_save_edits_the_file_that_counts_and_excepts_from_a_pattern():
    drop_in, main = DROP_INS / "web.conf", sections(**{"/lxc/a*": 10})
    drop_in.write_text("# Mine.\n" + sections(**{"/lxc/web": 12}) + "offload = always\n")
    make("/lxc/web", "/lxc/a1")
    apply(main + sections(**{"/lxc/web": 11}))
    assert budgets() == {"/lxc/web": 12, "/lxc/a1": 10}
    farmemctl("attach", "/lxc/web", "--local", "16Mi", "--save")
    assert drop_in.read_text() == ("# Mine.\n[attach /lxc/web]\npolicy = builtin\nlocal = 16M\n"
                                   "offload = always\n")
    assert "11Mi" in CONFIG.read_text()
    farmemctl("detach", "/lxc/web", "--save")
    assert (CONFIG.read_text(), drop_in.read_text()) == (main, "# Mine.\n")

    assert "is a pattern" in refused(FAILED, "detach", "/lxc/a*", "--save")
    farmemctl("detach", "/lxc/a1", "--save")
    assert CONFIG.read_text() == main + "\n[attach /lxc/a1]\noffload = never\n"
    assert "not attached" in refused(NOT_ATTACHED, "detach", "/lxc/a1", "--save")
    remove("/lxc/a1")
    make("/lxc/a1", "/lxc/a2")
    expect({"/lxc/a2": 10})
    farmemctl("attach", "/lxc/a1", "builtin", "--local", "24M", "--save")
    assert CONFIG.read_text() == main + "\n[attach /lxc/a1]\npolicy = builtin\nlocal = 24M\n"


@pytest.mark.slow
def test_without_watches_the_follower_searches():
    with limited("max_user_watches", 2):
        apply(sections(**{"/lxc/*": 10}))
        idle_follower()
        make("/lxc/a")
        expect({"/lxc/a": 10})
    assert "raise fs.inotify.max_user_watches" in run("dmesg").stdout
    wait_for(lambda: watches(idle_follower()) == 3, "it to watch again")


@pytest.mark.slow
def test_a_follower_that_is_killed_half_way_is_finished_by_the_next():
    apply(sections(**{"/lxc/*": 10}))
    os.kill(idle_follower(), signal.SIGKILL)
    make("/lxc/a")
    # An attach gives the budget last, so this is all that the killed one would have left.
    farmemctl("attach", "/lxc/a", "builtin")
    Path(f"/run/farmem/begun-{(CGROUP_ROOT / 'lxc/a').stat().st_ino}").mkdir()
    with subprocess.Popen(["farmemctl", "follow"]) as process:
        try:
            expect({"/lxc/a": 10})
        finally:
            process.kill()


@pytest.mark.slow
def test_thousands_of_cgroups_that_come_and_go_cost_no_watch_and_hide_no_match():
    apply(sections(**{"/lxc/web*": 10, "/lxc/brief*": 11}))
    pid = idle_follower()
    before = watches(pid)
    for number in range(2000):
        make(f"/lxc/other{number}")
        if number % 40 == 0:
            make(f"/lxc/brief{number}", f"/lxc/web{number}")
            remove(f"/lxc/brief{number}")
    expect({f"/lxc/web{number}": 10 for number in range(0, 2000, 40)})
    assert watches(idle_follower()) == before
    files = [os.readlink(file) for file in Path(f"/proc/{pid}/fd").iterdir()]
    assert "/dev/farmem" not in files and "/run/farmem/lock" not in files
