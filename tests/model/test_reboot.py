# SPDX-License-Identifier: GPL-2.0
"""A guest reboots with pages far and under load. This runs on the host."""

from harness import TOP, run

# The runner has QEMU exit where a machine would restart, and calls that a failed run.
GUEST_STOPPED = 125
SCRIPT = """
import ctypes
from harness import Cgroup, open_backend
from workloads.offload import offloaded

with (open_backend("zram") as zram, open_backend("rdma") as rdma,
      offloaded(Cgroup(), zram) as first, offloaded(Cgroup(), rdma) as second):
    for memory in (first, second):
        memory.churn(2)
        memory.advance(500)
    RB_AUTOBOOT = 0x1234567
    ctypes.CDLL(None).reboot(RB_AUTOBOOT)
"""


def test_a_reboot_with_pages_far_goes_through(tmp_path):
    log = tmp_path / "log"
    done = run(TOP / "tests/vm/run", "--timeout", 300, "--log", log, "--", "python3", "-c", SCRIPT,
               cwd=TOP / "tests", check=False, timeout=1800)
    assert done.returncode == GUEST_STOPPED, done.stderr
    assert "the guest stopped before the command ended" in done.stderr, done.stderr
    assert "reboot: Restarting system" in log.read_text()
