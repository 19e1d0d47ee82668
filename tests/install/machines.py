# SPDX-License-Identifier: GPL-2.0
"""A Debian of its own: a tree that commands can enter, and a guest that boots from it."""

import os
import secrets
import shlex
import socket
import subprocess
from pathlib import Path

from harness import BUILD, TOP, run

AS_ROOT = [] if os.getuid() == 0 else ["sudo"]
HOUR = 3600
SCRIPT_SECONDS = 600
DEBIAN_12, DEBIAN_13 = "bookworm", "trixie"

# Mounts and processes end with the command. The tree becomes the root mount, as on a machine of
# its own: in a mere chroot, Linux allows no user namespace, and some tests need one.
ENTER = """
mount --bind "$0" "$0" && mount -t proc proc "$0/proc" && mount --rbind /dev "$0/dev" &&
mount -t sysfs -o ro sysfs "$0/sys" && cd "$0" && mount --move . / && exec chroot . "$@"
"""


def remove(path: Path) -> None:
    run(*AS_ROOT, "rm", "-rf", "--one-file-system", path, timeout=HOUR)


def mirror(label: str) -> str:
    """The one that this machine uses for the archive with that label."""
    return run("apt-get", "indextargets", "--format", "$(REPO_URI)",
               f"Label: {label}").stdout.split()[0]


class Tree:
    def __init__(self, root: Path, suite: str) -> None:
        self.root, self.suite = root, suite

    def create(self, *packages: str) -> None:
        """Debian's essential packages and apt, and these."""
        remove(self.root)
        self.root.parent.mkdir(parents=True, exist_ok=True)
        run(*AS_ROOT, "mmdebstrap", "--variant=apt", f"--include={','.join(packages)}",
            "--dpkgopt=force-unsafe-io", self.suite, self.root,
            f"deb {mirror('Debian')} {self.suite} main",
            f"deb {mirror('Debian-Security')} {self.suite}-security main", timeout=HOUR)

    def add_backports(self) -> None:
        self.write("/etc/apt/sources.list.d/backports.list",
                   f"deb {mirror('Debian')} {self.suite}-backports main\n")
        self.run("apt-get update")

    def run(self, script: str, user: str = "root") -> str:
        """Run a script in the user's home, and return all that it printed."""
        return run(*AS_ROOT, "unshare", "--mount", "--pid", "--fork", "--kill-child", "sh", "-c",
                   ENTER, self.root, "env", "-i", "/sbin/runuser", "--login", user, "--command",
                   f"set -e; exec 2>&1; export DEBIAN_FRONTEND=noninteractive\n{script}",
                   stdin=subprocess.DEVNULL, timeout=HOUR).stdout

    def copy_in(self, source: Path, target: str) -> None:
        run(*AS_ROOT, "cp", "-rT", source, self.root / target.lstrip("/"))

    def write(self, path: str, text: str) -> None:
        run(*AS_ROOT, "tee", self.root / path.lstrip("/"), input=text)

    def make_disk(self, image: Path) -> None:
        remove(image)
        image.touch()
        run(*AS_ROOT, "/sbin/mke2fs", "-q", "-t", "ext4", "-d", self.root, image, "8G", timeout=HOUR)


def clone(target: Path, *options: str) -> None:
    remove(target)
    run("git", "clone", *options, TOP.as_uri(), target)


# What a guest needs in its tree, for Guest.run() to reach it.
SHELL_UNIT = """
[Unit]
After=multi-user.target
[Service]
User=root
WorkingDirectory=/root
ExecStartPre=/bin/sh -c 'until [ -c /dev/virtio-ports/shell ]; do sleep 0.5; done'
TimeoutStartSec=infinity
ExecStart=/bin/bash -c 'exec bash <>/dev/virtio-ports/shell >&0 2>&0'
Restart=always
[Install]
WantedBy=graphical.target
"""


class Guest:
    """Boots a tree's disk with one of its kernels. It has a spare disk, a far node, no network.

    It has one CPU, since QEMU can abort if one CPU does MMIO while another sets up PCI.
    """

    def __init__(self, tree: Tree, image: Path, release: str) -> None:
        self.console = image.with_name(f"console-{release}.log")
        spare = image.with_name("spare.img")
        spare.touch()
        os.truncate(spare, 1 << 30)
        self.port, theirs = socket.socketpair()
        self.port.settimeout(2 * SCRIPT_SECONDS)
        self.output = self.port.makefile(errors="replace")
        with theirs:
            self.qemu = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", (BUILD / "qemu").resolve(), "-nodefaults",
                 "-no-reboot", "-display", "none", "-machine", "q35", "-smp", "1", "-m", "3G",
                 "-object", "memory-backend-ram,id=near,size=2816M",
                 "-object", "memory-backend-ram,id=far,size=256M",
                 "-numa", "node,memdev=near,cpus=0", "-numa", "node,memdev=far",
                 "-accel", "tcg,thread=multi", "-cpu", "max,-erms,-fsrm",
                 "-kernel", tree.root / f"boot/vmlinuz-{release}",
                 "-initrd", tree.root / f"boot/initrd.img-{release}",
                 "-append", "root=/dev/vda rw console=ttyS0 quiet mitigations=off tsc=reliable "
                 "no_timer_check cryptomgr.notests panic=-1 oops=panic panic_on_warn=1",
                 "-drive", f"file={image},format=raw,if=virtio,cache=unsafe",
                 "-drive", f"file={spare},format=raw,if=none,id=spare",
                 "-device", "nvme,drive=spare,serial=spare", "-serial", f"file:{self.console}",
                 "-device", "virtio-serial-pci", "-chardev", f"socket,id=shell,fd={theirs.fileno()}",
                 "-device", "virtserialport,chardev=shell,name=shell"],
                stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()])

    def __enter__(self) -> "Guest":
        return self

    def __exit__(self, *_: object) -> None:
        self.qemu.kill()
        self.qemu.wait()

    def run(self, script: str) -> str:
        """Run a script as root, stopping at the first failure, and return all that it printed."""
        marker = secrets.token_hex(8)
        # The guest ends a script that hangs, so that its output is seen and the next one can run.
        self.port.sendall(f"timeout -v -k 10 {SCRIPT_SECONDS} bash -e -o pipefail -c "
                          f"{shlex.quote(script)} </dev/null >/run/output 2>&1; "
                          f"status=$?; cat /run/output; echo {marker} $status\n".encode())
        text = ""
        while marker not in (line := self.output.readline()):
            assert line, f"the guest stopped during: {script}\n{self.console.read_text()}"
            text += line
        last, _, status = line.partition(marker)
        print(f"$ {script}\n{text}{last}", flush=True)
        assert int(status) == 0, f"{script}\nexited with{status}{text}{last}"
        return (text + last).strip()

    def until(self, condition: str) -> None:
        self.run(f"until {{ {condition}; }} >/run/tried 2>&1; do "
                 "((SECONDS < 180)) || { cat /run/tried; exit 1; }; sleep 0.5; done")

    def shut_down(self, how: str) -> None:
        """QEMU ends at a reboot too, so that the next boot can be of another kernel."""
        self.port.sendall(f"systemctl {how}\n".encode())
        self.qemu.wait(SCRIPT_SECONDS)
        console = self.console.read_text(errors="replace")
        assert "Kernel panic" not in console, console
