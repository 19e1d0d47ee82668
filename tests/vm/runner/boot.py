# SPDX-License-Identifier: GPL-2.0
"""What a guest boots from: its kernel, and an initramfs that carries the command."""

import fcntl
import os
import shlex
import shutil
import struct
import subprocess
import sys
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

VM = Path(__file__).resolve().parents[1]
TOP = VM.parents[1]
BUILD = TOP / "build"
SYSTEM_PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
BOOT_MODULES = ["virtio_pci", "virtio_console", "9pnet_virtio", "9p", "overlay", "rdma_rxe",
                "rdma_ucm"]
SIGNATURE_END = b"~Module signature appended~\n"
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


class SetupError(Exception):
    """The guest could not be started."""


@dataclass
class Kernel:
    image: Path
    packed_image: Path
    headers: Path
    modules: Path  # ROOT/lib/modules/RELEASE


def quickest_image(directory: Path) -> Path:
    """A guest takes seconds to unpack its kernel. QEMU can boot an unpacked one that has PVH."""
    packed, unpacked = directory / "linux/vmlinuz", directory / "vmlinux"
    if unpacked.exists():
        return unpacked
    if "CONFIG_PVH=y" not in (directory / "linux/build/.config").read_text(encoding="utf-8"):
        return packed
    # The fields are setup_sects, payload_offset and payload_length of the x86 boot protocol.
    image = packed.read_bytes()
    offset, length = struct.unpack_from("<II", image, 0x248)
    start = (image[0x1f1] + 1) * 512 + offset
    if not image.startswith(ZSTD_MAGIC, start):
        return packed
    # The last four bytes of the payload give its unpacked size, and are not zstd's.
    partial = unpacked.with_suffix(".partial")
    partial.write_bytes(subprocess.check_output(["zstd", "-d"],
                                                input=image[start:start + length - 4]))
    return partial.rename(unpacked)


def prepare_kernel(which: str) -> Kernel:
    """Fetch the kernel and bring the module up to date for it."""
    BUILD.mkdir(exist_ok=True)
    environment = {name: value for name, value in os.environ.items()
                   if name not in ("MAKEFLAGS", "MFLAGS", "MAKELEVEL")}
    with open(BUILD / "guest.lock", "w", encoding="ascii") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        make = subprocess.run(["make", "-C", TOP, "-s", "guest", f"KERNEL={which}"], text=True,
                              env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                              check=False)
        if make.returncode:
            sys.stderr.write(make.stdout)
            raise SetupError(f"could not build for the kernel '{which}'")
        directory = Path(make.stdout.splitlines()[-1])
        return Kernel(quickest_image(directory), directory / "linux/vmlinuz",
                      directory / "linux/build", next(directory.glob("root/lib/modules/*")))


def boot_modules(kernel: Kernel, linked: bool) -> list[str]:
    """The files that the guest must load, in order, for the host's files and for its network."""
    # Linux 6.12's Soft-RoCE asks the crypto API for its checksum, so it does not depend on it.
    checksum = [file.stem for file in kernel.modules.glob("kernel/crypto/crc32_generic.ko")]
    listing = subprocess.check_output(
        ["modprobe", "-C", "/dev/null", "-d", kernel.modules.parents[2], "-S", kernel.modules.name,
         "--show-depends", "-a", *checksum, *BOOT_MODULES, "virtio_net" if linked else "dummy"],
        text=True, env={"PATH": SYSTEM_PATH})
    files = [line.removeprefix("insmod ").strip() for line in listing.splitlines()
             if line.startswith("insmod ")]
    return list(dict.fromkeys(files))


def without_signature(module: bytes) -> bytes:
    """A guest takes longer to check a module's signature than to load the module."""
    if not module.endswith(SIGNATURE_END):
        return module
    # A struct module_signature, of 12 bytes, follows the signature and ends in its length.
    end = len(module) - len(SIGNATURE_END)
    return module[:end - 12 - int.from_bytes(module[end - 4:end], "big")]


def command_environment(options: Namespace) -> list[str]:
    inherited = [f"{name}={value}" for name, value in os.environ.items()
                 if name.startswith("FARMEM_")]
    return [f"PATH={BUILD}/bin:{BUILD}/tests/bin:{SYSTEM_PATH}", "HOME=/root", "LANG=C.UTF-8",
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1", "FARMEM_GUEST=1", *inherited, *options.env]


def job_script(options: Namespace, kernel: Kernel, marker: str) -> str:
    """The settings that tests/vm/guest-init reads."""
    settings = {
        "directory": os.getcwd(),
        "modules": kernel.modules,
        "address": options.address,
        "linked": "yes" if options.link else "",
        "output": options.output.resolve() if options.output else "",
        "systemd": "yes" if options.systemd else "",
        "marker": marker,
    }
    lines = [f"{name}={shlex.quote(str(value))}" for name, value in settings.items()]
    lines.append(f"environment=({shlex.join(command_environment(options))})")
    lines.append(f"command=({shlex.join(options.command)})")
    return "\n".join(lines) + "\n"


def write_initramfs(archive: Path, kernel: Kernel, job: str, linked: bool) -> None:
    root = archive.with_suffix(".tree")
    for directory in ("bin", "modules"):
        (root / directory).mkdir(parents=True)
    shutil.copy("/bin/busybox", root / "bin")
    shutil.copy(VM / "initramfs-init", root / "init")
    shutil.copy(VM / "guest-init", root)
    (root / "job").write_bytes(os.fsencode(job))
    for index, module in enumerate(boot_modules(kernel, linked)):
        (root / f"modules/{index:02}.ko").write_bytes(without_signature(Path(module).read_bytes()))
    names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
    subprocess.run(["cpio", "--quiet", "-o", "-H", "newc", "-R", "0:0", "-O", archive],
                   input=names, text=True, cwd=root, check=True)
    shutil.rmtree(root)
