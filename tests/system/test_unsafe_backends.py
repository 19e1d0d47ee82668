# SPDX-License-Identifier: GPL-2.0
# shares: devices
"""Devices, sizes and servers that would lose far pages or harm the machine."""

import contextlib
import ctypes
import fcntl
import mmap
import os
import re
import shutil
import signal
import socket
import struct
import traceback
from pathlib import Path

import pytest
from cli_support import FAILED, USAGE, no_backend_left, refused

from harness import GIB, LINUX, MIB, PAGE, farmemctl, ram_disk, run, wait_for
from harness.backends import add_partition
from pool.parts import Client, Server, key_file
from workloads import CheckMem
from workloads.faulty_disk import dmsetup
from workloads.offload import setting

LIBC = ctypes.CDLL(None)
PR_SET_NAME, PR_SET_IO_FLUSHER = 15, 57
MCL_CURRENT, MCL_FUTURE, MCL_ONFAULT = 1, 2, 4
NBD_SET_SOCK, NBD_SET_SIZE, NBD_DO_IT = 0xab00, 0xab02, 0xab03
FICLONE = 0x40049409
SLOT_BYTES = 0.1 if LINUX >= (7, 3) else 3.2  # that swapon allocates
UNITS = {"K": 1 << 10, "M": MIB, "G": GIB, "T": 1 << 40}


@pytest.fixture
def stack(backend_stack):
    return backend_stack


@pytest.fixture(scope="module", autouse=True)
def drivers():
    run("modprobe", "-a", "loop", "dm-mod", "farmem")


def mounted(stack, directory, *source):
    run("mount", *source, directory)
    stack.callback(run, "umount", directory)
    return directory


@pytest.fixture(scope="module")
def ext4(tmp_path_factory):
    with ram_disk() as disk, contextlib.ExitStack() as stack:
        run("mkfs.ext4", "-qF", "-b", PAGE, "-O", "^has_journal", disk, "256M")
        yield mounted(stack, tmp_path_factory.mktemp("ext4"), disk)


@pytest.fixture
def file(ext4, stack):
    path = allocate(ext4 / "file")
    stack.callback(path.unlink, missing_ok=True)
    return path


def allocate(path, size=16 * MIB):
    with path.open("ab") as opened:
        os.posix_fallocate(opened.fileno(), 0, size)
    return path


def punch(path, offset=0):
    run("fallocate", "--punch-hole", "--offset", offset, "--length", PAGE, path)


def loop(stack, path, *options, direct="on"):
    device = run("losetup", "--find", "--show", f"--direct-io={direct}", *options,
                 path).stdout.strip()
    stack.callback(run, "losetup", "--detach", device)
    return Path(device)


def mapped(stack, name, size, target):
    dmsetup("create", name, "--table", f"0 {size // 512} {target}")
    stack.callback(dmsetup, "remove", "--retry", name)
    return Path("/dev", dmsetup("info", "-c", "--noheadings", "-o", "blkdevname", name))


def add(stack, device, *options):
    """Returns the notes."""
    done = farmemctl("backend", "add", "b", f"block:{device}", *options)
    stack.callback(farmemctl, "backend", "remove", "b")
    return done.stderr


def refusal(device, *options):
    return refused(FAILED, "backend", "add", "b", f"block:{device}", *options)


def has_signature(device):
    return bool(run("wipefs", device).stdout)


def figures(text):
    return [float(number) * UNITS[unit]
            for number, unit in re.findall(r"([\d.]+) ?([KMGT])(?:iB)?\b", text)]


def kibibytes(path, key):
    return int(re.search(rf"^{key}:\s+(\d+)", Path(path).read_text(), re.MULTILINE)[1])


def test_a_misspelt_compressor_is_refused_with_the_choices():
    assert "zstd" in refused(USAGE, "backend", "add", "b", "zram:zsdt").partition("choose from")[2]
    assert not farmemctl("backend", "list", "--json")


def test_a_loop_devices_file_keeps_its_blocks(stack, file, cgroup):
    assert "file:PATH" in refusal(file)
    assert add(stack, loop(stack, file)) == ""

    with CheckMem(cgroup, 16 * MIB) as memory:
        memory.fill("random")
        cgroup.attach("builtin", "--backend", "b", "--local", "6M")
        wait_for(lambda: cgroup.status()["written_pages"] >= 8 * MIB // PAGE, "pages to go far")
        memory.verify()
    cgroup.remove()
    # swapoff waits for the discards of the slots that were freed.
    run("swapoff", farmemctl("backend", "list", "--json")[0]["device"])
    assert file.stat().st_blocks * 512 >= 16 * MIB


def test_a_hole_is_found_wherever_it_is(stack, file):
    device = loop(stack, file)
    for offset in (0, 16 * MIB - PAGE):
        punch(file, offset)
        assert f"{file} below {device} has holes" in refusal(device)
        allocate(file)
    # Written and unwritten blocks in turn make more extents than one FIEMAP call returns.
    with file.open("r+b", buffering=0) as opened:
        for page in range(0, 20 * 200, 20):
            os.pwrite(opened.fileno(), bytes(PAGE), page * PAGE)
    punch(file, 16 * MIB - 2 * PAGE)
    assert "has holes" in refusal(device)
    allocate(file)
    add(stack, device)


def test_only_the_part_of_the_file_in_use_counts(stack, file):
    punch(file)
    loop(stack, file, "--sizelimit", "8M")
    assert "is buffered" in add(stack, loop(stack, file, "--offset", "8M", direct="off"))


def test_a_hole_is_found_below_every_kind_of_layer(stack, file, tmp_path):
    bottom = loop(stack, allocate(file, 64 * MIB), "--partscan")
    add_partition(bottom, 2048, 60 * MIB // 512)
    mirror = Path("/dev/md7")
    run("mdadm", "--build", mirror, "--level=1", "--raid-devices=2", "--assume-clean",
        mapped(stack, "linear", 56 * MIB, f"linear {bottom}p1 0"), "missing")
    stack.callback(run, "mdadm", "--stop", mirror)
    middle = loop(stack, mirror)
    run("mkfs.ext4", "-qF", "-b", PAGE, "-O", "^has_journal", "-E", "nodiscard", middle)
    top = loop(stack, allocate(mounted(stack, tmp_path, middle) / "inner"))
    punch(file)
    assert f"{file} below {bottom} has holes" in refusal(top)
    allocate(file, 64 * MIB)
    add(stack, top)


def test_a_file_with_shared_extents_is_refused(stack, tmp_path):
    disk = stack.enter_context(ram_disk())
    run("mkfs.xfs", "-qfK", "-m", "reflink=1", "-d", "size=300m", disk)
    path = allocate(mounted(stack, tmp_path, disk) / "file")
    with path.open("r+b") as original, (tmp_path / "copy").open("wb") as copy:
        os.pwrite(original.fileno(), bytes(PAGE), 8 * MIB)
        fcntl.ioctl(copy, FICLONE, original.fileno())
    device = loop(stack, path)
    assert "shares extents" in refusal(device)
    os.truncate(tmp_path / "copy", 0)
    add(stack, device)


def test_a_file_that_cannot_be_shown_to_be_allocated_is_refused(stack, file, tmp_path):
    assert "not known to overwrite in place" in refusal(
        loop(stack, allocate(tmp_path / "on overlayfs", 4 * MIB), direct="off"))
    (tmp_path / "tmpfs").mkdir()
    tmpfs = mounted(stack, tmp_path / "tmpfs", "-t", "tmpfs", "none")
    assert "on tmpfs" in refusal(loop(stack, allocate(tmpfs / "file", 4 * MIB), direct="off"))

    device = loop(stack, file)
    file.unlink()
    assert "is deleted" in refusal(device)
    # This is the name that sysfs gives for the deleted file.
    stack.callback(allocate(Path(f"{file} (deleted)")).unlink)
    assert "is deleted" in refusal(device)


def test_blocks_with_a_second_user_are_refused(stack, file, tmp_path):
    first, second = loop(stack, file), loop(stack, file, "--offset", "8M")
    assert f"{second} uses the same blocks" in refusal(first)

    disk = stack.enter_context(ram_disk())
    run("mkfs.ext4", "-qF", "-O", "^has_journal", disk, "8M")
    on_top = loop(stack, disk)
    assert f"{on_top} uses the same blocks" in refusal(disk, "--force")
    mounted(stack, tmp_path, disk)
    assert f"{disk} below {on_top} is mounted" in refusal(on_top, "--force")
    assert has_signature(disk)


def test_a_whole_disk_loses_its_partitions(stack, file):
    def partitions():
        return sorted(path.name[-2:] for path in Path("/sys/block", disk.name).glob("loop*p*"))

    disk = loop(stack, file, "--partscan")
    run("sfdisk", "--no-reread", "--no-tell-kernel", disk, input=",4M\n,4M\n")
    run("partx", "--add", disk)
    with open(f"{disk}p2", "rb"):
        assert f"{disk}p2 of {disk} is open" in refusal(disk, "--force")
    assert has_signature(disk) and partitions() == ["p1", "p2"]
    with contextlib.ExitStack() as backend:
        add(backend, disk, "--force")
        assert partitions() == []

    add_partition(disk, 2048, 2048)
    run(*re.search(r"'(partx .*)'", refusal(disk))[1].split())
    add(stack, disk)


def test_a_signature_has_a_remedy_that_works_from_the_file(stack, no_backend_left, file, tmp_path):
    device = loop(stack, file)
    stack.callback(farmemctl, "revert")
    run("mkswap", device)
    config = tmp_path / "farmem.conf"
    config.write_text(f"[backend b]\nspec = block:{device}\n")
    done = farmemctl("apply", config, check=False)
    run(*re.search(r"'(wipefs .*?)'", done.stdout + done.stderr)[1].split())
    farmemctl("apply", config)


@contextlib.contextmanager
def null_disk(*parameters):
    run("modprobe", "null_blk", "memory_backed=1", *parameters)
    try:
        yield Path("/dev/nullb0")
    finally:
        run("modprobe", "-r", "null_blk")


def test_a_zoned_device_is_refused_before_it_is_wiped():
    with null_disk("gb=1", "zoned=1", "zone_size=64", "zone_nr_conv=1") as device:
        run("mkswap", device, 1024)
        assert "is zoned" in refusal(device)
        assert "is zoned" in refusal(device, "--force")
        assert has_signature(device)


def test_nothing_is_wiped_when_no_swap_area_is_left(stack, file, ext4):
    device = loop(stack, file)
    run("mkswap", device)
    header = device.open("rb").read(PAGE)
    # The header names the last page, at byte 1028.
    area = header[:1028] + struct.pack("I", 15) + header[1032:] + bytes(15 * PAGE)
    for number in range(32):
        path = ext4 / f"swap{number}"
        path.write_bytes(area)
        stack.callback(path.unlink)
        if LIBC.swapon(bytes(path), 0):
            break
        stack.callback(LIBC.swapoff, bytes(path))
    assert "all the swap areas" in refusal(device, "--force")
    assert has_signature(device)


def test_the_tables_of_a_huge_device_are_kept_small(stack):
    device = stack.enter_context(null_disk("gb=2048"))
    run("mkswap", device, 1024)
    assert "slot tables" in refusal(device, "--size", "2T", "--force")
    assert has_signature(device)

    size, whole, tables, _ = figures(add(stack, device, "--force"))
    share = kibibytes("/proc/meminfo", "MemTotal") * 1024 / 64
    assert (size, whole) == (farmemctl("backend", "list", "--json")[0]["size_bytes"], 2048 * GIB)
    assert 0.9 * share < tables <= share + 0.05 * MIB
    assert tables / (size / PAGE) == pytest.approx(SLOT_BYTES + 4, abs=0.05)


@pytest.mark.parametrize("spec", ["zram", "rdma://192.0.2.1"])
def test_a_size_whose_tables_do_not_fit_is_refused(stack, spec):
    key = ("--key", key_file()) if "rdma" in spec else ()
    # Where the tables are small, even the largest size fits unless memory is short.
    surplus = kibibytes("/proc/meminfo", "MemAvailable") * 1024 - 8192 * GIB / PAGE * SLOT_BYTES
    stack.enter_context(setting("/proc/sys/vm/nr_hugepages", max(int(surplus) // (2 * MIB), 0)))
    error = refused(FAILED, "backend", "add", "b", spec, "--size", "8T", *key)
    size, tables, available, fits = figures(error)
    assert tables / (size / PAGE) == pytest.approx(SLOT_BYTES, rel=0.02, abs=0.015)
    assert fits / size * tables == pytest.approx(available / 2, rel=0.06)


def limited(limit):
    return "prlimit", f"--memlock={limit}", "setpriv", "--bounding-set=-ipc_lock"


def unlocked_mappings(pid):
    """Those with pages that could be swapped."""
    mappings = re.split(r"\n(?=\w+-\w+ )", Path(f"/proc/{pid}/smaps").read_text())
    return [text.partition("\n")[0] for text in mappings
            if re.search(r"^(Anonymous|Swap): +[1-9]| /dev/shm/", text, re.MULTILINE)
            and not re.search(r"^VmFlags:.* lo ", text, re.MULTILINE)]


def test_a_server_attached_to_its_own_pool_outlives_a_pause(cgroup):
    server = Server(16 * MIB, prefix=(*cgroup.wrap(), *limited(24 * MIB)))
    with contextlib.closing(server):
        server.start()
        with contextlib.closing(Client([server.endpoint()])) as client, \
                CheckMem(cgroup, 4 * MIB) as memory:
            memory.lock_program()
            memory.fill("random")
            cgroup.attach("builtin", "--backend", client.name, "--local", "4M")
            client.stack.callback(farmemctl, "detach", cgroup, "--force")
            wait_for(lambda: memory.far_pages() == memory.pages, "all that can go to be far")
            # The log is on tmpfs, and so goes far too.
            wait_for(lambda: cgroup.reclaim() or not cgroup.read_keys()["shmem"], "the log to go")
            server.signal("SIGSTOP")
            client.await_server(server.endpoint(), "state", "down")
            server.signal("SIGCONT")
            client.await_server(server.endpoint(), "state", "up")
            memory.verify()
            assert unlocked_mappings(server.process.pid) == []


def test_a_server_locks_its_program_on_tmpfs_and_what_it_maps_later(stack):
    server = Server(4 * MIB, options=("--tcp", "127.0.0.1:7476"), prefix=limited(12 * MIB))
    program = shutil.copy(shutil.which("farmemd"), "/dev/shm")
    server.command[server.command.index("farmemd")] = program
    stack.callback(os.unlink, program)
    stack.enter_context(contextlib.closing(server)).start()
    status = f"/proc/{server.process.pid}/status"
    before = kibibytes(status, "VmData")
    for _ in range(60):
        stack.enter_context(socket.create_connection(("127.0.0.1", 7476)))
    wait_for(lambda: kibibytes(status, "VmData") > before, "its heap to grow")
    assert unlocked_mappings(server.process.pid) == []


def test_a_tcp_server_starts_under_a_small_limit(stack):
    server = Server(4 * MIB, prefix=limited(MIB))
    server.command[server.command.index("--listen")] = "--tcp"
    stack.enter_context(contextlib.closing(server)).start()
    wait_for(lambda: "may be swapped out" in server.log(), "its warning")


def test_the_records_of_a_huge_pool_fit_under_the_limit():
    done = run(*limited(1024 * GIB + 8 * MIB), "farmemd", "--listen", "192.0.2.1", "--size", "1T",
               "--key", key_file(), check=False)
    assert "lending 64 MiB less than --size" in done.stderr


def spawn(stack, prepare, work=signal.pause):
    """Forks a process, and returns its pid once it has done prepare()."""
    ready, writer = os.pipe()
    pid = os.fork()
    if not pid:
        try:
            prepare()
            os.write(writer, b".")
            work()
        except BaseException:
            traceback.print_exc()
        os._exit(0)
    stack.callback(os.waitpid, pid, 0)
    stack.callback(os.kill, pid, signal.SIGKILL)
    os.close(writer)
    with open(ready, "rb") as pipe:
        assert pipe.read(1)
    return pid


def test_a_server_that_locks_only_its_pool_is_not_attached(stack, make_cgroup, make_backend):
    def lock_only_a_pool():
        LIBC.prctl(PR_SET_NAME, b"farmemd")
        pool = ctypes.c_char.from_buffer(stack.enter_context(mmap.mmap(-1, MIB)))
        assert not LIBC.mlock(ctypes.byref(pool), MIB)

    pool, other, parent = make_backend("rdma", size=8 * MIB), make_backend("brd"), make_cgroup()
    pid = spawn(stack, lock_only_a_pool)
    make_cgroup(parent=parent).write("cgroup.procs", pid)
    assert f"farmemd (pid {pid})" in refused(FAILED, "attach", parent, "--backend", pool)
    assert farmemctl("status", "--json") == []
    parent.attach("builtin", "--backend", other)


def serve_zeros(connection):
    """An NBD server that forgets what it is given."""
    while request := connection.recv(28, socket.MSG_WAITALL):
        _, is_write, cookie, _, length = struct.unpack(">II8sQI", request)
        if is_write:
            connection.recv(length, socket.MSG_WAITALL)
        connection.sendall(struct.pack(">II8s", 0x67446698, 0, cookie) +
                           bytes(0 if is_write else length))


def test_the_processes_behind_nbd_are_not_attached_unless_locked(stack, cgroup):
    def connect():
        fcntl.ioctl(nbd, NBD_SET_SIZE, 8 * MIB)
        fcntl.ioctl(nbd, NBD_SET_SOCK, ours.fileno())

    def mark(lock):
        assert not LIBC.prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0)
        assert not lock or not LIBC.mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT)

    run("modprobe", "nbd", "nbds_max=1", "max_part=0")
    ours, theirs = map(stack.enter_context, socket.socketpair())
    spawn(stack, ours.close, lambda: serve_zeros(theirs))
    nbd = stack.enter_context(open("/dev/nbd0", "r+b", buffering=0))
    client = spawn(stack, connect, lambda: fcntl.ioctl(nbd, NBD_DO_IT))
    wait_for(lambda: int(Path("/sys/block/nbd0/size").read_text()), "the device to start")
    flusher = spawn(stack, lambda: mark(lock=False))
    harmless = spawn(stack, lambda: mark(lock=True)), spawn(stack, lambda: None)
    add(stack, mapped(stack, "on-nbd", 8 * MIB, "linear /dev/nbd0 0"))

    for pid in harmless:
        cgroup.write("cgroup.procs", pid)
    for pid in (client, flusher):
        cgroup.write("cgroup.procs", pid)
        try:
            assert f"(pid {pid})" in refused(FAILED, "attach", cgroup, "--backend", "b")
        finally:
            (cgroup.path.parent / "cgroup.procs").write_text(str(pid))
    cgroup.attach("builtin", "--backend", "b")
    # It may move in later.
    cgroup.write("cgroup.procs", flusher)
    assert f"(pid {flusher})" in farmemctl("doctor", check=False).stdout
