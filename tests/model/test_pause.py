# SPDX-License-Identifier: GPL-2.0
"""A guest's host denies it a CPU now and then, while its clock runs on. This runs on the host."""

import os
import signal
import subprocess
import time

import pytest

from harness import TOP
from harness.commands import emulator_of

pytestmark = pytest.mark.slow

PAUSES = 10
SCRIPT = """
from harness import MIB, Cgroup, open_backend
from workloads.offload import attach, filled

with open_backend("zram") as zram, Cgroup(memory_max="32M") as cgroup:
    attach(cgroup, zram, local=None)
    with filled(cgroup, 64 * MIB, "text") as memory:
        memory.churn(4)
        memory.advance(5000)
        before = cgroup.status()["fallback_reclaims"]
        input("ready\\n")
        print(cgroup.status()["fallback_reclaims"] - before)
        memory.stop()
        memory.verify()
"""


def test_a_pause_does_not_pass_for_a_backend_that_hangs():
    command = [TOP / "tests/vm/run", "--timeout", "900", "--stdin", "--", "python3", "-c", SCRIPT]
    with subprocess.Popen(command, cwd=TOP / "tests", stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE, text=True) as guest:
        assert guest.stdout.readline() == "ready\n"
        emulator = emulator_of(guest.pid)
        for _ in range(PAUSES):
            os.kill(emulator, signal.SIGSTOP)
            time.sleep(1.5)
            os.kill(emulator, signal.SIGCONT)
            time.sleep(0.5)
        fallbacks, _ = guest.communicate("\n")
    assert guest.returncode == 0
    assert int(fallbacks) == 0
