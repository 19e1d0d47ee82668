# SPDX-License-Identifier: GPL-2.0
# shares: commands
"""The module's side of hints: what /dev/farmem-hints accepts."""

import ctypes
import errno
import fcntl
import mmap
import os
import random
import struct
import traceback

import pytest

from harness import MIB, PAGE, run, wait_for

HINT = 0x4018fa80
NONE, STREAM, KEEP, COLD, SOON, TAG = range(6)
MAX_RANGES = 4096
BASE = 1 << 40


def hint(start, length, mark, tag=0):
    """Returns the errno, or 0."""
    with open("/dev/farmem-hints", "rb", buffering=0) as device:
        try:
            fcntl.ioctl(device, HINT, struct.pack("QQII", start, length, mark, tag))
        except OSError as error:
            return error.errno
    return 0


def in_child(work, user=65534):
    """A process of its own starts without marks, and takes them with it."""
    if not (pid := os.fork()):
        try:
            os.setuid(user)
            work()
            os._exit(0)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)
    assert os.waitpid(pid, 0)[1] == 0


@pytest.fixture(autouse=True)
def module():
    run("modprobe", "farmem")


def test_bad_hints_are_refused():
    for bad in [(BASE, 0, KEEP), (BASE, PAGE, TAG + 1), (BASE, PAGE, KEEP, 1),
                (BASE, PAGE, TAG, 256), (1 << 63, PAGE, KEEP), (BASE, (1 << 64) - 1, KEEP)]:
        assert hint(*bad) == errno.EINVAL, bad


def test_the_limit_counts_the_ranges_that_are_left():
    """Against a model, in which each stored range has a name and may be cut into pieces."""
    def work():
        chance, pages = random.Random(1), [None] * 200
        for name in range(300):
            first = chance.randrange(len(pages))
            count = min(chance.choice([1, 3, 20]), len(pages) - first)
            mark = chance.choice([NONE, KEEP, COLD])
            assert not hint(BASE + first * PAGE, count * PAGE, mark)
            pages[first:first + count] = [name if mark else None] * count
        held = sum(name is not None and name != before
                   for before, name in zip([None, *pages], pages))
        for number in range(MAX_RANGES - held):
            assert not hint(2 * BASE + 2 * number * PAGE, PAGE, TAG, number % 256)
        assert hint(3 * BASE, PAGE, KEEP) == errno.ENOSPC
        assert not hint(0, 4 * BASE, NONE)
        assert not hint(3 * BASE, PAGE, KEEP)

    in_child(work)


def test_marks_that_move_under_the_evictors(cgroup, make_backend):
    """The boundary between two ranges changes in place, while looks read them."""
    cgroup.attach("--backend", make_backend("brd"), "--local", "6M")

    def work():
        cgroup.write("cgroup.procs", 0)
        region = mmap.mmap(-1, 16 * MIB, flags=mmap.MAP_PRIVATE)
        base = ctypes.addressof(ctypes.c_char.from_buffer(region))
        chance, written = random.Random(1), {}
        for turn in range(6000):
            split = chance.randrange(1, len(region) // PAGE) * PAGE
            assert not hint(*chance.choice([(base, split, KEEP), (base, split, SOON),
                                            (base + split, len(region) - split, COLD)]))
            assert region[split] == written.get(split, 0)
            region[split] = written[split] = turn % 255 + 1

    in_child(work, user=0)
    assert cgroup.status()["evicted_pages"] and cgroup.status()["policy"] == "auto"


def test_marks_are_charged_to_their_owner(cgroup):
    def work():
        cgroup.write("cgroup.procs", 0)
        before = cgroup.read_keys()["slab"]
        for number in range(MAX_RANGES):
            assert not hint(BASE + 2 * number * PAGE, PAGE, KEEP)
        wait_for(lambda: cgroup.read_keys()["slab"] - before > 16 * MAX_RANGES, "the charge")

    in_child(work, user=0)


def test_the_module_unloads_under_marks():
    assert not hint(BASE, MIB, KEEP)
    wait_for(lambda: not run("rmmod", "farmem", check=False).returncode, "the module to unload")
    assert not os.path.exists("/dev/farmem-hints")
