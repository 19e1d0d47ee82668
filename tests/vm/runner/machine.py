# SPDX-License-Identifier: GPL-2.0
"""Starts QEMU, watches it, and judges the run."""

import contextlib
import itertools
import math
import os
import re
import secrets
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from argparse import Namespace
from pathlib import Path

from . import boot, streams
from .link import Link

TIMED_OUT = 124
GUEST_FAILED = 125
PORTS = ("stdin", "stdout", "stderr")

KERNEL_ARGUMENTS = [
    "console=ttyS0", "loglevel=5", "tsc=reliable", "no_timer_check",
    "cryptomgr.notests", "net.ifnames=0", "log_buf_len=1M", "printk.devkmsg=on",
    # QEMU can abort if one CPU does MMIO while another sets up PCI; guest-init starts the rest.
    "maxcpus=1",
    # Otherwise each further CPU measures its delay loop, which a busy host makes it repeat.
    "lpj=8000000",
    # These take seconds of the boot, and no guest needs what they prepare.
    "initcall_blacklist=ftrace_check_for_weak_functions,trace_eval_init,jent_mod_init",
    "panic=-1", "oops=panic", "panic_on_warn=1", "softlockup_panic=1",
    "sysctl.kernel.hung_task_panic=1",
    # Statistics cost the debug kernel a tenth of its speed; kernel.lock_stat turns them on.
    "lockdep.lock_stat=0",
    # After a timeout an NMI makes it show its memory, its CPUs and its blocked tasks.
    "unknown_nmi_panic", "panic_print=0xc2",
]
NO_MITIGATIONS = ["mitigations=off", "nokaslr"]
# Linux finds QEMU's CPU free of Retbleed and Meltdown, so it must be told to mitigate them.
MITIGATIONS = ["spectre_v2=retpoline", "retbleed=force,unret", "pti=on"]

# Most trouble ends in a panic, but lockdep, RCU, kmemleak and the page checks only report it.
TROUBLE = re.compile(
    r"^\[[ \d.]+\](?:\[[ \w]+\])? (?:WARNING:|BUG[: ]|kernel BUG|Oops|Kernel panic|UBSAN:|"
    r"INFO: task .* blocked|INFO: trying to register non-static key|rcu: INFO: .*stall|"
    r"watchdog: BUG|kmemleak: .*suspected memory leak|unreferenced object).*", re.MULTILINE)


def escape(path: object) -> str:
    return str(path).replace(",", ",,")


def tier_arguments(sockets: int) -> list[str]:
    """Linux puts the far node in a lower tier only if the firmware says that it is slower."""
    arguments = ["-machine", "hmat=on"]
    for initiator, target in itertools.product(range(sockets), range(sockets + 1)):
        # Linux ranks nodes while only the first has a CPU online, so no socket may look slower.
        nanoseconds, bandwidth = (750, "25G") if target == sockets else (100, "100G")
        entry = f"hmat-lb,initiator={initiator},target={target},hierarchy=memory,data-type=access"
        arguments += ["-numa", f"{entry}-latency,latency={nanoseconds}",
                      "-numa", f"{entry}-bandwidth,bandwidth={bandwidth}"]
    return arguments


def node_arguments(node: int, mebibytes: int, place: str) -> list[str]:
    return ["-object", f"memory-backend-ram,id=node{node},size={mebibytes}M",
            "-numa", f"node,nodeid={node},memdev=node{node},{place}"]


def far_node_arguments(options: Namespace) -> list[str]:
    node, size = options.sockets, options.far_node
    if not options.movable:
        return node_arguments(node, size, "initiator=0")
    return ["-object", f"memory-backend-ram,id=node{node},size={size}M",
            "-numa", f"node,nodeid={node},initiator=0",
            "-device", f"pc-dimm,memdev=node{node},node={node}"]


def share_of(total: int, node: int, sockets: int) -> range:
    """The first nodes get what is left over."""
    return range(math.ceil(total * node / sockets), math.ceil(total * (node + 1) / sockets))


def topology_arguments(options: Namespace) -> list[str]:
    sockets = options.sockets
    # Linux warns if CPUs of two nodes share a cache, and QEMU's packages are all of one size.
    packages = options.cpus if sockets > 1 else 1
    total = f"{options.memory + (options.far_node or 0)}M"
    arguments = ["-smp", f"{options.cpus},sockets={packages}",
                 "-m", f"{options.memory}M,slots=1,maxmem={total}" if options.movable else total]
    if sockets > 1 or options.far_node:
        for node in range(sockets):
            cpus = share_of(options.cpus, node, sockets)
            arguments += node_arguments(node, len(share_of(options.memory, node, sockets)),
                                        f"cpus={cpus[0]}-{cpus[-1]}")
    if options.far_node:
        arguments += far_node_arguments(options)
        arguments += tier_arguments(sockets)
    return arguments


def share_arguments(options: Namespace) -> list[str]:
    arguments = ["-virtfs",
                 "local,path=/,mount_tag=root,security_model=none,readonly=on,multidevs=remap"]
    if options.output:
        options.output.mkdir(parents=True, exist_ok=True)
        arguments += ["-virtfs",
                      f"local,path={escape(options.output)},mount_tag=output,security_model=none"]
    return arguments


def tsc_arguments(options: Namespace) -> list[str]:
    """A guest's TSC is the host's. On a busy host it can misjudge the rate fortyfold.

    With --icount it is QEMU's own, and the guest measures it exactly.
    """
    # Linux gives twice the TSC's megahertz as its BogoMIPS.
    found = re.search(r"^bogomips\s*: ([\d.]+)", Path("/proc/cpuinfo").read_text("ascii"), re.M)
    return [f"tsc_early_khz={float(found[1]) * 500:.0f}"] if found and not options.icount else []


def qemu_arguments(options: Namespace, kernel: boot.Kernel, scratch: Path) -> list[str]:
    # setpriv takes QEMU down with the runner, however that dies. Emulated string instructions
    # are slow, so the CPU does not advertise them as fast. The default machine computes its
    # interrupt routes in an ACPI loop that takes the debug kernel a minute; q35 has a table.
    threads = ["-accel", f"tcg,thread={'single' if options.take_turns else 'multi'}"]
    shift = options.slow_down.bit_length() - 1
    clock = ["-icount", f"shift={shift},sleep=off"] if options.icount else threads
    movable = ["memhp_default_state=online_movable"] if options.movable else []
    zswap = ["zswap.enabled=1"] if options.zswap == "on" else []
    # Otherwise Linux patches itself for one CPU, and back again when the second comes online.
    stay_smp = ["noreplace-smp"] if options.cpus > 1 else []
    mitigations = MITIGATIONS if options.mitigations else NO_MITIGATIONS
    # It is the code that unpacks the kernel that picks a random address for it.
    image = kernel.packed_image if options.mitigations else kernel.image
    return ["setpriv", "--pdeathsig", "KILL", str((boot.BUILD / "qemu").resolve()),
            "-nodefaults", "-no-reboot", "-machine", "q35,sata=off,smbus=off", "-display", "none",
            *clock, "-cpu", "max,-erms,-fsrm",
            *topology_arguments(options), *share_arguments(options),
            "-kernel", str(image), "-initrd", str(scratch / "initramfs.cpio"),
            "-append", " ".join([*KERNEL_ARGUMENTS, *mitigations, *stay_smp, *movable,
                                 *zswap, *tsc_arguments(options), options.append]),
            "-chardev", f"file,id=log,path={escape(options.log)}", "-serial", "chardev:log",
            "-device", "virtio-serial-pci,max_ports=4", "-mon", "monitor"]


class Machine:
    """A running QEMU, with a socket to its monitor and one to each of the guest's ports."""

    def __init__(self, arguments: list[str]) -> None:
        pairs = {name: socket.socketpair() for name in ("monitor", *PORTS)}
        for name, (_, theirs) in pairs.items():
            arguments = [*arguments, "-chardev", f"socket,id={name},fd={theirs.fileno()}"]
        for number, name in enumerate(PORTS, 1):
            arguments += ["-device", f"virtserialport,chardev={name},nr={number},name={name}"]
        self.process = subprocess.Popen(
            arguments, stdin=subprocess.DEVNULL, start_new_session=True,
            pass_fds=[theirs.fileno() for _, theirs in pairs.values()])
        for _, theirs in pairs.values():
            theirs.close()
        self.sockets = {name: ours for name, (ours, _) in pairs.items()}

    def tell(self, command: str) -> None:
        with contextlib.suppress(OSError):
            self.sockets["monitor"].sendall(f"{command}\n".encode())

    def relay(self, marker: bytes, timeout: int) -> int | None:
        """Pass the output on. Returns the command's status, or None if the guest ended first."""
        deadline = time.monotonic() + timeout
        outputs = {self.sockets["stdout"]: streams.Output(1, marker),
                   self.sockets["stderr"]: streams.Output(2, marker)}
        while waiting := [port for port, output in outputs.items() if output.status is None]:
            left = deadline - time.monotonic()
            if left <= 0:
                raise TimeoutError
            # The monitor's echo is read only so that it cannot fill the socket.
            for port in select.select([*waiting, self.sockets["monitor"]], [], [], left)[0]:
                try:
                    data = port.recv(65536)
                except ConnectionResetError:
                    data = b""
                if port in outputs:
                    if not data:
                        return None
                    outputs[port].feed(data)
        return outputs[self.sockets["stdout"]].status

    def dump_state(self) -> None:
        self.tell("cont")
        self.tell("nmi")
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(20)

    def power_off(self) -> None:
        self.process.kill()
        self.process.wait()


def supervise(machine: Machine, options: Namespace, marker: bytes) -> tuple[int, str | None]:
    """Returns the exit status and, unless the command ran to its end or we were told to stop, why."""
    signals: list[int] = []

    def stop(number: int, _frame: object) -> None:
        signals.append(number)
        machine.process.kill()

    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, stop)
    signal.signal(signal.SIGUSR1, lambda *_: machine.tell("stop"))
    signal.signal(signal.SIGUSR2, lambda *_: machine.tell("cont"))
    if options.stdin:
        threading.Thread(target=streams.copy_input, args=[machine.sockets["stdin"]],
                         daemon=True).start()
    else:
        machine.sockets["stdin"].shutdown(socket.SHUT_WR)

    try:
        status = machine.relay(marker, options.timeout)
    except TimeoutError:
        machine.dump_state()
        return TIMED_OUT, f"timed out after {options.timeout} s"
    finally:
        machine.power_off()
    if signals:
        return 128 + signals[0], None
    if status is None:
        return GUEST_FAILED, "the guest stopped before the command ended"
    return status, None


def report(failure: str, log: str) -> None:
    kept = boot.BUILD / "logs" / f"guest-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}.log"
    kept.parent.mkdir(exist_ok=True)
    kept.write_text(log, encoding="utf-8")
    print(f"\n{log}\n{sys.argv[0]}: {failure}\nThe kernel's log, above, is also in {kept}",
          file=sys.stderr)


def run(options: Namespace, kernel: boot.Kernel) -> int:
    marker = f"@{secrets.token_hex(16)}"
    scratch = Path(tempfile.mkdtemp(prefix="farmem-guest-"))
    try:
        options.log = options.log or scratch / "log"
        options.log.write_bytes(b"")
        boot.write_initramfs(scratch / "initramfs.cpio", kernel,
                             boot.job_script(options, kernel, marker), bool(options.link))
        arguments = qemu_arguments(options, kernel, scratch)
        if options.link:
            link = Link(options.link, options.address)
            arguments += link.qemu_arguments()
            link.start()
        status, failure = supervise(Machine(arguments), options, marker.encode())
        log = options.log.read_text(encoding="utf-8", errors="replace")
    finally:
        shutil.rmtree(scratch)

    if not (failure and status == TIMED_OUT) and (trouble := TROUBLE.search(log)):
        status, failure = GUEST_FAILED, f"the kernel reported: {trouble[0]}"
    if failure:
        report(failure, log)
    return status
