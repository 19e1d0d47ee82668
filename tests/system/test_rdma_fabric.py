# SPDX-License-Identifier: GPL-2.0
# shares: servers
"""The block backend on a storage fabric and on dm-crypt, set up as docs/backends.md says."""

import contextlib
import os
from pathlib import Path

import pytest
from harness import MIB, PAGE, Cgroup, farmemctl, ram_disk, run, wait_for
from workloads import CheckMem

NVMET = Path("/sys/kernel/config/nvmet")
SIZE = 64 * MIB
WITHOUT_UDEV = os.environ | {"MDADM_NO_UDEV": "1", "DM_DISABLE_UDEV": "1"}


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


def make_directory(stack, path, **files):
    path.mkdir()
    stack.callback(path.rmdir)
    for name, value in files.items():
        (path / name).write_text(str(value))
    return path


def export(stack, transport, number):
    """A RAM disk behind the kernel's target. Returns the link that offers it on its port."""
    subsystem = make_directory(stack, NVMET / f"subsystems/far{number}", attr_allow_any_host=1)
    make_directory(stack, subsystem / "namespaces/1", device_path=stack.enter_context(ram_disk()),
                   enable=1)
    port = make_directory(stack, NVMET / f"ports/{number}", addr_adrfam="ipv4",
                          addr_trtype=transport, addr_traddr="192.0.2.1",
                          addr_trsvcid=4420 + number)
    link = port / "subsystems" / subsystem.name
    link.symlink_to(subsystem)
    stack.callback(link.unlink, missing_ok=True)
    return link


def connect(stack, transport, number):
    before = set(Path("/dev").glob("nvme*n1"))
    run("nvme", "connect", "-t", transport, "-a", "192.0.2.1", "-s", 4420 + number, "-n",
        f"far{number}", "--reconnect-delay", 1, "--ctrl-loss-tmo", 1)
    stack.callback(run, "nvme", "disconnect", "-n", f"far{number}")
    device, = wait_for(lambda: set(Path("/dev").glob("nvme*n1")) - before, "the namespace")
    wait_for(lambda: not run("blockdev", "--getsize64", device, check=False).returncode,
             "the namespace to open")
    return device


def offload(stack, device, kind):
    farmemctl("backend", "add", "fabric", f"block:{device}", "--size", "48M")
    stack.callback(farmemctl, "backend", "remove", "fabric")
    cgroup = stack.enter_context(Cgroup())
    memory = stack.enter_context(CheckMem(cgroup, 12 * MIB))
    memory.fill(kind)
    cgroup.attach("builtin", "--backend", "fabric", "--local", "6M")
    wait_for(lambda: memory.far_pages() >= 6 * MIB // PAGE, "pages to go far")
    # A page is unmapped before it is written.
    wait_for(lambda: cgroup.status()["written_pages"] >= 6 * MIB // PAGE, "their writes to end")
    return cgroup, memory


@pytest.mark.parametrize("transport", ["tcp", "rdma"])
@pytest.mark.slow_for("rdma")
def test_nvme_targets_mirrored_by_md_survive_the_loss_of_one(stack, transport):
    run("modprobe", "-a", f"nvmet_{transport}", f"nvme_{transport}", "raid1")
    if not NVMET.exists():
        run("mount", "-t", "configfs", "configfs", NVMET.parent)
    links = [export(stack, transport, number) for number in (1, 2)]
    legs = [connect(stack, transport, number) for number in (1, 2)]
    run("mdadm", "--create", "/dev/md0", "--run", "--level=1", "--raid-devices=2", "--assume-clean",
        f"--size={SIZE // MIB}M", *legs, env=WITHOUT_UDEV)
    stack.callback(run, "mdadm", "--stop", "/dev/md0", env=WITHOUT_UDEV)
    cgroup, memory = offload(stack, "/dev/md0", "random")

    memory.churn(2)
    memory.advance(300)
    links[0].unlink()
    wait_for(lambda: Path("/sys/block/md0/md/degraded").read_text() == "1\n", "md to notice")
    memory.advance(300)
    memory.stop()
    memory.verify()
    status = cgroup.status()
    assert status["read_pages"] > 0 and status["read_errors"] == 0


def test_dm_crypt_keeps_the_pages_secret(stack):
    disk = stack.enter_context(ram_disk())
    run("modprobe", "-a", "dm_crypt", "xts")
    run("cryptsetup", "open", "--type", "plain", "--cipher", "aes-xts-plain64", "--key-size", 512,
        "--sector-size", 4096, "--key-file", "/dev/urandom", disk, "far", env=WITHOUT_UDEV)
    stack.callback(run, "cryptsetup", "close", "far", env=WITHOUT_UDEV)
    _, memory = offload(stack, "/dev/mapper/far", "text")

    far = memory.places().index("F")
    with open(disk, "rb") as file:
        stored = file.read(SIZE)
    with open(f"/proc/{memory.pid}/mem", "rb", buffering=0) as file:
        plain = os.pread(file.fileno(), PAGE, memory.address + far * PAGE)
    assert len(stored) - stored.count(0) > 5 * MIB
    assert any(plain[100:132]) and plain[100:132] not in stored
    memory.verify()
