# SPDX-License-Identifier: GPL-2.0
"""The packages, as a new user meets them on a clean Debian 12, and then on Debian 13.

Each test carries on from the one before. DKMS runs in a chroot, since it would take ten times as
long under emulation; the module is loaded only in the guest.
"""

import json
import re
import secrets
import shlex
import sys

import manual
import pytest
from harness import BUILD, MIB, TOP, run
from machines import DEBIAN_12, DEBIAN_13, HOUR, SHELL_UNIT, Guest, Tree, clone, remove

pytestmark = pytest.mark.slow

WORK = BUILD / "debian"
DEBS = WORK / "clone/build/deb"
DISK = WORK / "disk.img"
TREE = Tree(WORK / "tree", DEBIAN_12)
TEXTFILES = "/var/lib/prometheus/node-exporter"
MANUAL_NEEDS = ("bpftool bpftrace busybox-static clang-19 crun cryptsetup-bin gcc iproute2 jq "
                "linux-perf mdadm nvme-cli pkgconf podman")

CONFIG = """
[backend disk]
spec = block:/dev/disk/by-id/nvme-QEMU_NVMe_Ctrl_spare

[backend pool]
spec = rdma://192.0.2.1
key = farmemd.key

[attach keeper.service]
local = 8M
backend = disk
"""

# It reads all its memory when it is stopped, which works only if its backend is still there.
KEEPER = """
[Service]
ExecStart=/usr/bin/perl -e '$$SIG{TERM} = sub { print "intact ", $$kept =~ tr/k//, "\\\\n"; exit }; \\
    $$kept = "k" x 30e6; sleep'
[Install]
WantedBy=multi-user.target
"""

FABRIC = """
[Unit]
Before=network-online.target
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=/bin/sh -ec 'modprobe -a dummy crc32_generic rdma_rxe; ip link add far0 up type dummy; \\
    for host in 1 2 3 4; do ip address add 192.0.2.$$host/24 dev far0; done; \\
    rdma link add rxe0 type rxe netdev far0'
[Install]
WantedBy=network-online.target multi-user.target
"""

START_OVER = """
: >/etc/farmem/farmem.conf
farmemctl revert --all
systemctl reload farmem
systemctl stop farmemd keeper 'pool*'
"""


def release(which):
    return run(TOP / "mk/cache", "release", which).stdout.strip()


def status(guest, unit):
    return json.loads(guest.run(f"farmemctl status {unit} --json"))


def offloads(guest, unit):
    guest.until(f"farmemctl status {unit} --json | jq -e '.far_bytes > {12 * MIB}'")
    return status(guest, unit)


def test_a_fresh_clone_builds_the_packages():
    clone(WORK / "clone")
    run("make", "deb", cwd=WORK / "clone", timeout=HOUR)
    depends = {deb.name.split("_")[0]: run("dpkg-deb", "-f", deb, "Depends").stdout
               for deb in DEBS.glob("*.deb")}
    assert set(depends) == set(re.findall(r"Package: (.*)", (TOP / "debian/control").read_text()))
    assert "dkms" in depends["farmem"] and "dkms" not in depends["farmem-server"]


def set_up(tree):
    """A machine with Redis and the package files, and as yet no kernel."""
    tree.create("systemd-sysv", "udev", "dbus", "sudo", "redis-server", "initramfs-tools")
    tree.write("/etc/systemd/system/shell.service", SHELL_UNIT)
    tree.write("/etc/initramfs-tools/conf.d/quick", "MODULES=list\n")
    tree.write("/etc/initramfs-tools/modules", "virtio_pci\nvirtio_blk\ncrc32c_generic\next4\n")
    tree.write("/etc/apt/apt.conf.d/quick", 'APT::Get::Assume-Yes "1"; APT::Install-Recommends "0";')
    tree.write("/etc/hosts", "127.0.0.1 localhost far\n192.0.2.2 mem1\n192.0.2.3 mem2\n")
    tree.write("/etc/machine-id", f"{secrets.token_hex(16)}\n")
    tree.write("/etc/hostname", "far\n")
    tree.add_backports()
    tree.run("""
        echo enable-debug-command local >>/etc/redis/redis.conf
        systemctl enable shell
        systemctl mask timers.target
        mkdir build""")
    tree.copy_in(DEBS, "/root/build/deb")


def test_a_stock_machine_is_set_up():
    set_up(TREE)
    TREE.write("/etc/systemd/system/fabric.service", FABRIC)
    TREE.write("/etc/systemd/system/keeper.service", KEEPER)
    TREE.run(f"""
        apt-get install linux-image-{release("oldest")} {MANUAL_NEEDS}
        systemctl enable fabric""")
    TREE.copy_in((BUILD / "tests/bin/promtool").resolve(), "/usr/local/bin/promtool")
    assert TREE.run("ls /lib/modules").split() == [release("oldest")]


def test_dkms_builds_for_6_12_and_says_why_it_skips_the_rest():
    TREE.run(f"apt-get install ./build/deb/farmem-dkms_*.deb linux-headers-{release('oldest')}")
    said = TREE.run("apt-get install linux-headers-amd64")
    assert re.search(r"farmem is not built for 6\.1\.0-\S+: it needs Linux 6\.12", said)
    assert re.fullmatch(rf"farmem/\S+, {re.escape(release('oldest'))}, x86_64: installed\n",
                        TREE.run("dkms status 2>/dev/null"))
    assert TREE.run(f"modinfo -k {release('oldest')} -F signer farmem") == "DKMS module signing key\n"
    assert "rdma_cm" in TREE.run(f"modinfo -k {release('oldest')} -F depends farmem_rdma")


def test_a_kernel_upgrade_builds_the_module_again():
    assert release("newest") != release("oldest")
    TREE.run("apt-get install linux-image-6.12-amd64 linux-headers-6.12-amd64")
    assert f"{release('newest')}, x86_64: installed" in TREE.run("dkms status 2>/dev/null")
    assert "farmem-dkms is already" in TREE.run("apt-get install --download-only ./build/deb/*.deb")


def test_redis_stays_offloaded_through_a_restart_a_reboot_and_a_kernel_upgrade():
    TREE.make_disk(DISK)
    with Guest(TREE, DISK, release("oldest")) as guest:
        guest.run(manual.REDIS + "redis-cli save")
        digest = guest.run("redis-cli debug digest")
        for script in manual.scripts(TOP / "README.md"):
            guest.run(script)
        before = offloads(guest, "redis.service")

        guest.run("systemctl daemon-reload; systemctl restart redis")
        assert offloads(guest, "redis.service")["cgroup_id"] != before["cgroup_id"]
        assert guest.run("redis-cli debug digest") == digest

        guest.run("apt-get install ./build/deb/*.deb; systemctl enable --now farmemd keeper")
        guest.run(f"echo {shlex.quote(CONFIG)} >>/etc/farmem/farmem.conf; systemctl reload farmem")
        guest.run("farmemctl attach redis.service --backend pool --save")
        offloads(guest, "keeper.service")

        invocations = "systemctl show -P InvocationID farmem farmemd"
        running = guest.run(invocations)
        guest.run("dpkg -i build/deb/farmem{,-server}_*.deb")
        assert guest.run(invocations) == running and len(running.split()) == 2
        assert status(guest, "redis.service")["backend"] == "pool"
        guest.shut_down("reboot")

    with Guest(TREE, DISK, release("newest")) as guest:
        assert guest.run("uname -r") == release("newest")
        journal = guest.run("journalctl -b -1 -o cat -u farmem -u farmemd -u keeper -u redis-server")
        assert re.search("intact 30000000.*disk: removed", journal, re.DOTALL)
        assert re.search("Stopped redis.*pool: removed.*Stopped farmemd", journal, re.DOTALL)
        after = offloads(guest, "redis.service")
        assert after["backend"] == "pool" and 0 <= before["budget_bytes"] - after["budget_bytes"] < MIB
        assert offloads(guest, "keeper.service")["backend"] == "disk"
        assert guest.run("redis-cli debug digest") == digest
        assert not guest.run("systemctl list-units --failed --no-legend 'farmem*' 'redis*'")
        assert "ordering cycle" not in guest.run("journalctl -q -p warning -o cat")
        guest.shut_down("poweroff")


class TestTheManual:
    @pytest.fixture(scope="class")
    def guest(self):
        with Guest(TREE, DISK, release("newest")) as guest:
            yield guest
            # A container that ignores SIGTERM would hold the shutdown up.
            guest.run(START_OVER + "podman rm --force --all")
            guest.shut_down("poweroff")

    @pytest.mark.parametrize("page", [page for page in manual.PAGES[1:] if any(manual.scripts(page))],
                             ids=lambda page: page.stem)
    def test_its_commands_work(self, guest, page):
        for script in [START_OVER, *manual.scripts(page)]:
            guest.run(script)


def test_the_manuals_commands_for_the_checkout_work():
    """The make targets are tests and benchmarks in their own right, so they are only tried dry."""
    for page in manual.PAGES:
        for command in manual.checkout_commands(page):
            run("bash", "-ec", re.sub("^(sudo )?make", "make -n", command), cwd=TOP, timeout=HOUR)


def test_purging_brings_all_back_and_leaves_nothing():
    with Guest(TREE, DISK, release("newest")) as guest:
        guest.run(f"mkdir -p {TEXTFILES}; systemctl is-enabled farmem-metrics.timer\n"
                  "systemctl start farmem-metrics.timer")
        guest.run(manual.REDIS + "farmemctl attach redis.service --local 50% --save\n"
                  "farmemctl attach keeper.service --local 8M")
        digest = guest.run("redis-cli debug digest")
        offloads(guest, "redis.service")
        guest.until(f"grep '^farmem_saved_bytes.*redis' {TEXTFILES}/farmem.prom")
        guest.run("cp -a /usr/bin/farmemctl /tmp; apt-get purge farmem")
        assert not guest.run(f"ls {TEXTFILES}")
        assert guest.run("redis-cli debug digest") == digest
        assert not guest.run("tail -n +2 /proc/swaps; ls /sys/module /run | grep -x farmem || true")

        # As under Secure Boot, before the key is enrolled.
        guest.run("modprobe zram; echo 1 >/sys/module/module/parameters/sig_enforce")
        assert "Secure Boot" in guest.run("! /tmp/farmemctl backend add a zram")

        guest.run("rm -f /etc/farmem/pool.key; apt-get purge '?name(farmem) !?name(dkms)'")
        assert not guest.run("find /etc /usr/{bin,lib/systemd,share/man} /var/lib/systemd "
                             "/run/systemd/generator -name '*farmem*'")
        guest.run("systemctl restart redis; ! systemctl is-active farmemd")
    TREE.run("apt-get purge farmem-dkms")
    assert not TREE.run("find /etc /usr /var/lib/dkms -name '*farmem*'")


def test_the_same_packages_offload_redis_on_debian_13_with_linux_7_3(request):
    tree = Tree(WORK / "newer", DEBIAN_13)
    set_up(tree)
    # The newest release may not have been signed yet.
    kernel = tree.run("apt-cache pkgnames linux-image-7.3. | grep -E 'deb13-amd64$' | sort -V | "
                      "tail -n 1").strip().removeprefix("linux-image-")
    tree.run(f"""
        apt-get install -t {DEBIAN_13}-backports linux-image-{kernel} linux-headers-{kernel}
        apt-get install jq ./build/deb/farmem-dkms_*.deb""")
    assert f"{kernel}, x86_64: installed" in tree.run("dkms status 2>/dev/null")
    assert "rdma_cm" in tree.run(f"modinfo -k {kernel} -F depends farmem_rdma")
    tree.run("apt-get install --download-only ./build/deb/farmem_*.deb")

    tree.make_disk(DISK)
    with Guest(tree, DISK, kernel) as guest:
        guest.run(manual.REDIS)
        digest = guest.run("redis-cli debug digest")
        for script in manual.scripts(TOP / "README.md"):
            guest.run(script)
        offloads(guest, "redis.service")
        assert guest.run("redis-cli debug digest") == digest
        guest.shut_down("poweroff")
    if not request.session.testsfailed:
        remove(WORK)


def test_the_manuals_benchmarks_have_the_options_that_it_gives_them():
    """A dry run of make does not look inside BENCH."""
    words = [word for page in manual.PAGES for command in manual.checkout_commands(page)
             for word in shlex.split(command, comments=True) if word.startswith("BENCH=")]
    assert words
    for word in words:
        run(sys.executable, "-c", "import speed.main; speed.main.parse_arguments()",
            *shlex.split(word.removeprefix("BENCH=")), cwd=TOP / "bench",
            env={"PYTHONPATH": str(TOP / "tests")})
