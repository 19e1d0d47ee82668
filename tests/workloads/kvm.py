# SPDX-License-Identifier: GPL-2.0
"""An unmodified QEMU with a KVM guest, whose processes are checkmems."""

import contextlib
import os
import socket
import subprocess
from collections.abc import Iterator

from harness import BUILD, MIB, Cgroup, run
from harness.commands import PATIENCE

from .checkmem import DEADLINE_SECONDS, CheckMem

INNER = BUILD / "tests/inner"
ARGUMENTS = ("console=ttyS0 quiet panic=-1 nokaslr mitigations=off no_timer_check tsc=reliable "
             "cryptomgr.notests init_on_alloc=0 nowatchdog rcupdate.rcu_cpu_stall_suppress=1 "
             "initcall_blacklist=tracer_init_tracefs,ftrace_check_for_weak_functions")


class InnerMem(CheckMem):
    """A checkmem in the inner guest. It ends with the machine, and cannot tell its places."""

    def __init__(self, channel: socket.socket, qemu: "subprocess.Popen[str]", size: int) -> None:
        self.process = None
        self._connect(channel, qemu.pid)
        channel.settimeout(DEADLINE_SECONDS * PATIENCE)
        self.receive()
        self._map(size)

    def scatter(self) -> None:
        """Touches the pages first at random, so that neighbours get frames far apart."""
        self.touch(write=True, stride=0, rounds=4)


def qemu_command(size: int, backend: str, ports: list[socket.socket]) -> list[object]:
    command: list[object] = [
        (BUILD / "qemu").resolve(), "-nodefaults", "-no-reboot", "-display", "none",
        "-accel", "kvm", "-cpu", "qemu64", "-machine", "pc,memory-backend=ram,smm=off",
        "-m", f"{size // MIB}M", "-object", f"memory-backend-{backend},id=ram,size={size}",
        "-kernel", (INNER / "vmlinuz").resolve(), "-initrd", INNER / "initramfs",
        "-append", ARGUMENTS, "-serial", "file:/dev/stderr"]
    for number, port in enumerate(ports):
        command += ["-chardev", f"socket,id=port{number},fd={port.fileno()}",
                    "-serial", f"chardev:port{number}"]
    return command


@contextlib.contextmanager
def inner_guest(cgroup: Cgroup, regions: tuple[int, int], size: int = 192 * MIB,
                backend: str = "ram") -> Iterator[list[InnerMem]]:
    """Yields two processes, with `regions` of those sizes. `backend` is "ram" or "memfd"."""
    if not os.path.exists("/dev/kvm"):
        run("modprobe", "kvm-amd")
    pairs = [socket.socketpair() for _ in regions]
    theirs = [port for _, port in pairs]
    qemu = cgroup.start(*qemu_command(size, backend, theirs),
                        pass_fds=[port.fileno() for port in theirs])
    for port in theirs:
        port.close()
    with contextlib.ExitStack() as stack:
        stack.callback(qemu.wait)
        stack.callback(qemu.kill)
        yield [stack.enter_context(InnerMem(ours, qemu, region))
               for (ours, _), region in zip(pairs, regions)]
