# SPDX-License-Identifier: GPL-2.0
# shares: devices
"""Backends on files, on real file systems."""

import contextlib
import ctypes
import errno
import fcntl
import json
import mmap
import os
import re
import stat
import struct
from pathlib import Path

import pytest
from cli_support import FAILED, KILLED, USAGE

from harness import KIB, MIB, PAGE, Backend, ram_disk, run
from harness.resident import farmemctl
from workloads.checkmem import Sigbus
from workloads.offload import evict_all, filled, offloaded

LIBC = ctypes.CDLL(None, use_errno=True)
PUNCH_HOLE, FICLONE = 3, 0x40049409
BACKEND_ADD, STORE_FILE = struct.Struct("32s512sQQIIIIQ"), 3
IOC_BACKEND_ADD = 0xc000_0000 | BACKEND_ADD.size << 16 | 0xfa << 8 | 1
MKFS = {
    "ext4": "mkfs.ext4 -qF -b 4096 -E nodiscard,lazy_journal_init {} 64M",
    "ext4-1k": "mkfs.ext4 -qF -b 1024 -m 0 -O ^has_journal -E nodiscard {} 40M",
    "xfs": "mkfs.xfs -qfK -d size=300m {}",
    "btrfs": "mkfs.btrfs -qfK -b 256M {}",
    "btrfs-dup": "mkfs.btrfs -qfK -b 256M -d dup {}",
}


@contextlib.contextmanager
def mounted(directory, *source):
    run("mount", *source, directory)
    try:
        yield directory
    finally:
        run("umount", directory)


@contextlib.contextmanager
def file_system(kind, directory):
    with ram_disk() as disk:
        run(*MKFS[kind].format(disk).split())
        with mounted(directory, "-t", kind.split("-")[0], disk):
            yield directory


@pytest.fixture(scope="module")
def ext4(tmp_path_factory):
    with file_system("ext4", tmp_path_factory.mktemp("ext4")) as directory:
        yield directory


@pytest.fixture
def stack(backend_stack):
    return backend_stack


@pytest.fixture
def path(ext4, stack):
    stack.callback((ext4 / "far").unlink, missing_ok=True)
    return ext4 / "far"


def add(stack, path, *options):
    farmemctl("backend", "add", "b", f"file:{path}", *options)
    stack.callback(farmemctl, "backend", "remove", "b", check=False)
    return Backend("b", "file", f"file:{path}")


def refusal(path, *options, status=FAILED):
    done = farmemctl("backend", "add", "other", f"file:{path}", *options, "--json", check=False)
    assert done.returncode == status, done.stdout + done.stderr
    return json.loads(done.stdout)["error"]


def error_of(function, *arguments):
    with pytest.raises(OSError) as caught:
        function(*arguments)
    return caught.value.errno


def hand_to_module(fd, size=4 * MIB):
    """Adds a backend without farmemctl, which gives the module none but new files."""
    config = ctypes.c_int(fd)
    request = BACKEND_ADD.pack(b"raw", b"file:/none", size, ctypes.addressof(config),
                               ctypes.sizeof(config), STORE_FILE, 0, 0, 0)
    with open("/dev/farmem", "r+b", buffering=0) as control:
        fcntl.ioctl(control, IOC_BACKEND_ADD, bytearray(request))


def punch(fd, offset, length):
    if LIBC.fallocate(fd, PUNCH_HOLE, ctypes.c_long(offset), ctypes.c_long(length)):
        raise OSError(ctypes.get_errno(), "fallocate")


def assert_protected(path):
    with path.open("r+b", buffering=0) as file:
        fd = file.fileno()
        assert error_of(os.write, fd, b"x") == errno.ETXTBSY
        assert error_of(os.ftruncate, fd, 0) == errno.ETXTBSY
        assert error_of(punch, fd, 0, MIB) == errno.ETXTBSY
        assert error_of(mmap.mmap, fd, PAGE) == errno.ETXTBSY
        assert error_of(hand_to_module, fd) == errno.ETXTBSY
        with open(os.open(path.parent, os.O_TMPFILE | os.O_RDWR), "r+b") as copy:
            assert error_of(fcntl.ioctl, copy, FICLONE, fd) in (errno.ETXTBSY, errno.EOPNOTSUPP)
        assert file.read(4 * MIB) == bytes(4 * MIB)
    assert error_of(path.unlink) == error_of(path.rename, f"{path}2") == errno.EPERM
    assert LIBC.swapon(bytes(path), 0) and ctypes.get_errno() == errno.EBUSY
    assert LIBC.umount(bytes(path.parent)) and ctypes.get_errno() == errno.EBUSY


@pytest.mark.parametrize("kind", ["ext4", "xfs", "btrfs"])
def test_pages_come_back_from_a_file_that_nobody_can_change(stack, tmp_path, cgroup, kind):
    path = stack.enter_context(file_system(kind, tmp_path)) / "far"
    snapshot = ("btrfs", "subvolume", "snapshot", tmp_path, tmp_path / "snapshot")
    if kind == "btrfs":
        run("chattr", "+c", tmp_path)
    backend = add(stack, path, "--size", "24M")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600 and path.stat().st_blocks * 512 >= 24 * MIB

    with offloaded(cgroup, backend) as memory:
        if kind == "btrfs":
            assert "Text file busy" in run(*snapshot, check=False).stderr
            # Or a reflink would be refused for its attributes alone.
            run("chattr", "-c", tmp_path)
            run("chattr", "+C", tmp_path)
        assert_protected(path)
        memory.verify()
    cgroup.remove()
    farmemctl("backend", "remove", backend)
    assert not path.exists()
    if kind == "btrfs":
        run(*snapshot)


def test_a_file_in_pieces_that_are_not_whole_pages_spares_its_neighbour(stack, tmp_path, cgroup):
    stack.enter_context(file_system("ext4-1k", tmp_path))
    neighbour = stack.enter_context((tmp_path / "neighbour").open("w+b", buffering=0))
    stride, hole = 128 * KIB, 101 * KIB
    starts = range(0, (os.statvfs(tmp_path).f_bavail * KIB - MIB) // stride * stride, stride)
    os.posix_fallocate(neighbour.fileno(), 0, starts.stop)
    for start in starts:
        os.pwrite(neighbour.fileno(), b"n" * (stride - hole), start + hole)
        punch(neighbour.fileno(), start, hole)
    os.fsync(neighbour.fileno())
    backend = add(stack, tmp_path / "far", "--size", "20M")
    assert int(run("filefrag", tmp_path / "far").stdout.split()[1]) > 100

    with filled(cgroup, 6 * MIB) as small, filled(cgroup, 6 * MIB, page_size="huge") as huge:
        cgroup.attach("builtin", "--backend", backend, "--set", "granularity=2M")
        assert cgroup.read_keys()["anon_thp"]
        evict_all(cgroup, small, huge)
        small.verify()
        huge.verify()
    os.posix_fadvise(neighbour.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    assert neighbour.read() == (bytes(hole) + b"n" * (stride - hole)) * len(starts)


def test_a_write_below_the_file_is_found_even_on_a_ram_disk(stack, path, cgroup):
    backend = add(stack, path, "--size", "8M")
    number = path.stat().st_dev
    disk = Path(f"/dev/ram{os.minor(number)}")
    assert disk.stat().st_rdev == number
    extents = re.findall(r"(?m)^ *\d+:[^:]*: *(\d+)\.\. *\d+: *(\d+):",
                         run("filefrag", "-v", path).stdout)
    with filled(cgroup, MIB) as memory, disk.open("r+b", buffering=0) as device:
        memory.lock_program()
        cgroup.attach("builtin", "--backend", backend)
        evict_all(cgroup, memory)
        memory.verify()
        evict_all(cgroup, memory)
        for start, pages in extents:
            os.pwrite(device.fileno(), bytes(int(pages) * PAGE), int(start) * PAGE)
        os.fsync(device)
        with pytest.raises(Sigbus):
            memory.verify()


def test_a_refusal_gives_its_reason_and_leaves_nothing(stack, path, tmp_path):
    before = os.listdir(path.parent), os.statvfs(path.parent).f_bfree
    assert "whole path" in refusal("far", status=USAGE)
    assert "whole path" in refusal(f"{path}/../far", status=USAGE)
    assert "No such file" in refusal(path / "far")
    assert "not a regular file" in refusal(path.parent / "lost+found", "--force")
    assert "free, and the file needs" in refusal(path, "--size", "100M")
    assert "slot tables" in refusal(path, "--size", "4T")
    assert (os.listdir(path.parent), os.statvfs(path.parent).f_bfree) == before

    for reason, mount in [("tmpfs", mounted(tmp_path, "-t", "tmpfs", "none")),
                          ("not known to keep", mounted(tmp_path, "-t", "ramfs", "none")),
                          ("'single'", file_system("btrfs-dup", tmp_path))]:
        with mount:
            assert reason in refusal(tmp_path / "far", "--size", "8M")
            assert not os.listdir(tmp_path)


def test_a_file_system_on_a_loop_file_with_holes_is_refused(stack, path, tmp_path):
    run("modprobe", "loop")
    run("mkfs.ext4", "-qF", "-O", "^has_journal", path, "16M")
    stack.enter_context(mounted(tmp_path, "-t", "ext4", "-o", "loop", path))
    assert "has holes" in refusal(tmp_path / "far")


def test_anothers_file_goes_only_by_force_and_never_while_in_use(stack, path):
    path.write_bytes(b"precious" * MIB)
    assert f"'rm {path}'" in refusal(path)
    assert "free" in refusal(path, "--force", "--size", "100M")
    assert path.read_bytes() == b"precious" * MIB

    run("mkswap", path)
    assert not LIBC.swapon(bytes(path), 0)
    try:
        assert "in use as swap" in refusal(path, "--force")
    finally:
        LIBC.swapoff(bytes(path))

    room = os.statvfs(path.parent).f_bavail * PAGE + 8 * MIB
    add(stack, path, "--force")
    assert room / 2 - MIB <= path.stat().st_size <= room / 2
    assert "in use by the backend 'b'" in refusal(path, "--force")


def test_the_module_takes_no_file_that_could_change_under_it(stack, path):
    farmemctl("backend", "remove", add(stack, path))  # loads the module
    fd = stack.enter_context(path.open("w+b", buffering=0)).fileno()
    os.ftruncate(fd, 4 * MIB)
    assert error_of(hand_to_module, fd) == errno.EINVAL
    os.posix_fallocate(fd, 0, 4 * MIB)
    assert error_of(hand_to_module, fd, 5 * MIB) == errno.ERANGE
    with mmap.mmap(fd, PAGE):
        assert error_of(hand_to_module, fd) == errno.ETXTBSY
    with path.open("rb") as read_only:
        assert error_of(hand_to_module, read_only.fileno()) == errno.EBADF
    with open(os.memfd_create("far"), "r+b") as memory:
        assert error_of(hand_to_module, memory.fileno()) == errno.EOPNOTSUPP
    assert error_of(hand_to_module, -1) == errno.EBADF

    # Dirty cache reaches the device first, or it would land on far pages later.
    os.write(fd, b"d" * PAGE)
    hand_to_module(fd)
    try:
        assert "unwritten" not in run("filefrag", "-v", path).stdout.splitlines()[3]
    finally:
        farmemctl("backend", "remove", "raw")
    assert os.write(fd, b"free again")


def test_a_killed_command_leaves_nothing_in_the_way(stack, path):
    command = ("backend", "add", "b", f"file:{path}", "--size", "40M")
    stack.callback(farmemctl, "backend", "remove", "b", check=False)
    # Its fifth change hands the module the file. To search for that would take seconds a step.
    assert run("kill-at", 5, "farmemctl", *command, check=False).returncode == KILLED
    assert path.exists()
    assert not farmemctl("backend", "list", "--json")
    farmemctl("backend", "remove", "b")
    assert not path.exists()


def test_the_configuration_replaces_the_file_of_an_earlier_boot(stack, path, tmp_path):
    config = tmp_path / "farmem.conf"
    section = f"spec = file:{path}\nsize = 40M\n"
    for text, reason in [("[backend b]\nspec = file:far\n", "whole path"),
                         (f"[backend a]\n{section}[backend b]\n{section}", "'a' already")]:
        config.write_text(text)
        assert reason in farmemctl("config", config, check=False).stderr

    # There is no room for both it and its successor.
    run("fallocate", "--length=40M", path)
    os.setxattr(path, "trusted.farmem", b"")
    config.write_text(f"[backend b]\n{section}")
    stack.callback(farmemctl, "revert")
    farmemctl("apply", config)
    assert [(entry["spec"], entry["health"]) for entry in farmemctl("backend", "list", "--json")
            ] == [(f"file:{path}", "ok")]
    farmemctl("revert")
    assert not path.exists()
