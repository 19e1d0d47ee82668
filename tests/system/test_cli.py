# SPDX-License-Identifier: GPL-2.0
# shares: commands
"""farmemctl's commands, used well and used wrongly."""

import json
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from cli_support import (FAILED, NOT_ATTACHED, PINS, TYPED, USAGE, machine_state, no_backend_left,
                         policy_file, refused)
from harness import CGROUP_ROOT, MIB, PAGE, TOP, farmemctl, ram_disk, run, wait_for
from workloads import CheckMem

pytestmark = pytest.mark.usefixtures("no_backend_left")

STATUS_KEYS = {"cgroup", "policy", "backend", "budget_bytes", "local_bytes", "far_bytes", "faults",
               "read_pages", "evicted_pages", "written_pages", "prefetched_pages", "prefetch_hits",
               "shootdowns", "fallback_reclaims", "pin_path"}


def without(capability):
    return ("setpriv", "--bounding-set", f"-{capability}")


def with_cgroup_mounts(script):
    """A wrapper that gives the command other mounts in place of /sys/fs/cgroup."""
    return ("unshare", "--mount", "sh", "-ec",
            f'umount -l /sys/fs/cgroup; mount -t tmpfs none /sys/fs/cgroup; {script}; exec "$@"',
            "sh")


def test_from_nothing_to_offloaded_and_back(cgroup):
    assert not Path("/sys/module/farmem").exists()
    assert farmemctl("status", "--json") == []
    assert "not attached" in refused(NOT_ATTACHED, "status", cgroup)
    assert "CAP_SYS_MODULE" in refused(FAILED, "attach", cgroup, wrapper=without("sys_module"))
    assert farmemctl("doctor", "--json")["ok"]
    if os.path.ismount("/sys/fs/bpf"):
        run("umount", "/sys/fs/bpf")

    with CheckMem(cgroup, 32 * MIB) as memory:
        memory.fill()
        status = farmemctl("attach", cgroup, "--local", "50%", "--json")
        assert STATUS_KEYS <= status.keys()
        assert (status["policy"], status["backend"]) == ("auto", "zram")
        assert 16 * MIB <= status["budget_bytes"] <= 18 * MIB
        wait_for(lambda: cgroup.status()["far_bytes"] >= 14 * MIB, "half to go far")
        assert cgroup.path.name in refused(FAILED, "backend", "remove", "zram")
        assert run("rmmod", "farmem", check=False).returncode

        release = (TOP / "VERSION").read_text().strip()
        versions = farmemctl("--version", "--json")
        assert versions["farmemctl"] == versions["module"] == release
        cgroup.detach()
        assert memory.far_pages() == 0
        memory.verify()
    refused(NOT_ATTACHED, "detach", cgroup)
    assert not Path(status["pin_path"]).exists()
    run("sh", "-c", "farmemctl backend remove zram && rmmod farmem")


def test_attach_changes_only_what_is_given(cgroup, make_backend):
    def settings():
        status = cgroup.status()
        return status["policy"], status["backend"], status["budget_bytes"]

    first, second = make_backend("zram"), make_backend("brd")
    said = farmemctl("attach", cgroup, TYPED, "--local", "1.5g", "--backend", first, "--set",
                     "count=9").stdout
    assert "1.5 GiB" in said
    cgroup.attach("--local", "64MB")
    assert settings() == ("typed", first.name, 64 * MIB)
    cgroup.attach("--backend", second)
    assert settings() == ("typed", second.name, 64 * MIB)
    assert cgroup.status()["parameters"]["count"] == 9

    cgroup.attach("builtin")
    cgroup.attach("--local", "max")
    assert settings() == ("builtin", second.name, None)
    assert "none at all" in refused(USAGE, "attach", cgroup, "--set", "count=1")
    cgroup.attach(TYPED)
    assert cgroup.status()["parameters"]["count"] == 7


def test_set_reaches_the_running_policy(cgroup):
    with CheckMem(cgroup, 8 * MIB) as memory:
        memory.fill("varied")
        cgroup.attach(TYPED)
        before = cgroup.status()
        assert "1 to 4294967295" in refused(USAGE, "attach", cgroup, "--local", "4M", "--set",
                                            "drain=true", "--set", "count=0")
        assert cgroup.status()["parameters"] == before["parameters"]
        assert memory.far_pages() == 0

        cgroup.attach("--set", "drain=true", "--set", "shade=light")
        wait_for(lambda: memory.far_pages() == memory.pages, "the policy to evict")
        after = cgroup.status()
        assert after["parameters"] == before["parameters"] | {"drain": True, "shade": "light"}
        assert after["policy_swaps"] == before["policy_swaps"]
        memory.verify()


def test_a_bad_policy_changes_nothing(make_cgroup, tmp_path):
    running, fresh = make_cgroup(), make_cgroup()
    os.mkfifo(tmp_path / "pipe.bpf.o")
    (tmp_path / "cut.bpf.o").write_bytes(TYPED.read_bytes()[:2000])
    run("modprobe", "zram")

    empty = machine_state()
    assert "init hook" in refused(FAILED, "attach", fresh, TYPED, "--set", "refuse=true")
    assert "verifier" in refused(FAILED, "attach", fresh, policy_file("unverifiable"))
    assert machine_state() == empty
    refused(NOT_ATTACHED, "status", fresh)

    running.attach(TYPED, "--local", "32M", "--set", "count=2")
    before = machine_state()
    for *policy, cause in [
        ("/bin/true", "not a BPF object"),
        (TOP / "policies/clock.bpf.c", "not a BPF object"),
        (tmp_path / "absent.bpf.o", "No such file"),
        (tmp_path / "pipe.bpf.o", "not a regular file"),
        (tmp_path / "cut.bpf.o", "cannot use the policy"),
        (policy_file("other"), "no struct farmem_ops"),
        (policy_file("untagged"), "'loose' has no valid range"),
        (policy_file("future"), "ABI version 99"),
        (policy_file("missing_kfunc"), "kfunc farmem_teleport"),
        (policy_file("unverifiable"), "rejects careless_evict: R0 invalid mem access"),
        (TYPED, "--set", "refuse=true", "init hook"),
    ]:
        assert cause in refused(FAILED, "attach", running, *policy, "--local", "64M")
    status = running.status()
    assert (status["policy"], status["budget_bytes"]) == ("typed", 32 * MIB)
    assert status["parameters"]["count"] == 2
    assert machine_state() == before
    assert "call farmem_extent_victims" in farmemctl(
        "attach", running, policy_file("unverifiable"), "-v", check=False).stderr


def test_a_misspelling_lists_the_choices(cgroup):
    for *arguments, choices in [
        ("atach", "attach, detach"),
        ("backend", "ad", "backend add, backend list"),
        ("attach", cgroup, "--loc", "1G", "--local, --backend"),
        ("attach", cgroup, "clok", "clock"),
        ("attach", cgroup, "--set", "prefech=none", "prefetch"),
        ("attach", cgroup, "--set", "prefetch=nxt", "none, next"),
        ("backend", "add", "b", "/dev/ram0", "block:DEVICE"),
        ("backend", "add", "b", "zram:zsdt", "zstd"),
    ]:
        assert choices in refused(USAGE, *arguments).partition("choose from:")[2]
    farmemctl("backend", "add", "dense", "zram:zstd", "--size", "16M")
    assert farmemctl("backend", "list", "--json")[0]["algorithm"] == "zstd"
    assert "choose from: dense" in refused(FAILED, "attach", cgroup, "--backend", "dens")
    refused(NOT_ATTACHED, "status", cgroup)


def test_unusable_arguments_say_why(cgroup):
    for *arguments, why in [
        ("attach", "operand is missing"),
        ("attach", cgroup, "--local", "6144", "add a unit"),
        ("attach", cgroup, "--local", "-1", "negative"),
        ("attach", cgroup, "--local", "4K", "at least 4 MiB"),
        ("attach", cgroup, "--local", "1G", "--local=2G", "twice"),
        ("run", "--local", "50%", "--", "true", "give --local a size"),
        ("backend", "add", "a/b", "zram", "bad backend name"),
        ("backend", "add", "b", "zram", "--size", "9T", "4 MiB to 8 TiB"),
        ("backend", "add", "b", "zram", "--copies", "2", "does not apply"),
    ]:
        assert why in refused(USAGE, *arguments)
    assert "least budget" in refused(FAILED, "attach", cgroup, "--local", "50%")
    done = farmemctl("status", "nowhere", check=False)
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)


def test_every_spelling_is_one_cgroup(make_cgroup):
    outer = make_cgroup("a")
    unit = make_cgroup("b\\x2dc.service", parent=outer)
    below = make_cgroup("worker", parent=unit)
    farmemctl("attach", "b\\x2dc.service", "builtin")
    for spelling in (f"{unit}/", "/a/b\\x2dc.service", "a//b\\x2dc.service", f"{below}/.."):
        assert farmemctl("status", spelling, "--json")["cgroup"] == "/a/b\\x2dc.service"
    assert "covered by /a/b\\x2dc.service" in refused(NOT_ATTACHED, "status", below)
    assert "write b\\x2dc.service" in refused(FAILED, "status", "b\\x2dc")
    make_cgroup("b\\x2dc.service", parent=make_cgroup("twin"))
    assert "2 cgroups are named" in refused(FAILED, "status", "b\\x2dc.service")


def test_a_name_stays_text_in_every_output(make_cgroup):
    name = 'a "b" <c>&\\x2d \'é\' \x1b[31m'
    cgroup = make_cgroup(name + os.fsdecode(b"\xff"))
    shown = "/" + name.replace("\x1b", "\\x1b") + "\\xff"
    assert shown in farmemctl("attach", cgroup, "builtin").stdout
    assert cgroup.status()["cgroup"] == f"/{name}\\xff"
    for command in (["status"], ["status", cgroup], ["heat", cgroup], ["top"]):
        assert shown in farmemctl(*command).stdout
    assert {sample.labels.get("cgroup", shown) for sample in metrics()} == {shown}


def test_each_unusable_cgroup_has_its_own_message(make_cgroup, tmp_path):
    plain, no_swap = make_cgroup(), make_cgroup(memory_swap_max=0)
    (plain.path / "bare").mkdir()
    for cgroup, message in [
        ("/nowhere", "no such cgroup"),
        ("absent.service", "start it first"),
        (tmp_path, "ordinary directory"),
        ("/sys/fs/cgroup/../bpf", "ordinary directory"),
        (CGROUP_ROOT, "root cgroup"),
        (plain.path / "bare", f"+memory to {plain}/cgroup.subtree_control"),
        (make_cgroup(parent=no_swap), f"{no_swap}/memory.swap.max is 0"),
    ]:
        assert message in refused(FAILED, "attach", cgroup)


def test_an_unfit_host_is_told_how_to_mend(cgroup):
    v1 = "cd /sys/fs/cgroup; mkdir v1; mount -t cgroup -o none,name=old none v1"
    # A cgroup namespace's root has only the controllers that its parent hands down.
    (cgroup.path / "bare").mkdir()
    bare = ("sh", "-c", 'echo 0 >"$0" && exec "$@"', cgroup.path / "bare/cgroup.procs")
    v2 = "unshare --cgroup mount -t cgroup2 none"
    for wrapper, check, message in [
        (("setarch", "--uname-2.6"), "kernel", "is 2.6."),
        (without("sys_admin"), "capabilities", "CAP_SYS_ADMIN"),
        (with_cgroup_mounts("true"), "cgroups", "no cgroup file system"),
        (with_cgroup_mounts(v1), "cgroups", "uses cgroup v1"),
        (bare + with_cgroup_mounts(f"{v1}; mkdir v2; {v2} v2"), "cgroups",
         "hybrid"),
        (bare + with_cgroup_mounts(f"{v2} /sys/fs/cgroup"), "cgroups",
         "memory controller is disabled"),
        (("unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /sys/kernel/btf; exec "$@"', "sh"),
         "btf", "no BTF"),
    ]:
        assert message in refused(FAILED, "attach", cgroup, wrapper=wrapper)
        done = run(*wrapper, "farmemctl", "doctor", "--json", check=False)
        found = {row["name"]: row for row in json.loads(done.stdout)["checks"]}[check]
        assert (done.returncode, found["status"]) == (FAILED, "failed")
        assert message in found["detail"] and found["remedy"]


def test_a_module_that_cannot_work_is_named(cgroup, tmp_path):
    image = Path(run("modinfo", "-n", "farmem").stdout.strip()).read_bytes()
    release = os.uname().release
    installed = Path("/lib/modules", release, "updates").resolve()
    wrapper = ("unshare", "--mount", "sh", "-c", f'mount --bind {tmp_path} {installed}; exec "$@"',
               "sh")
    other = "5" + release[1:]
    run("modprobe", "-r", "farmem")

    (tmp_path / "farmem.ko").write_bytes(image.replace(f"vermagic={release}".encode(),
                                                       f"vermagic={other}".encode()))
    assert f"built for the kernel {other}" in run(*wrapper, "farmemctl", "doctor",
                                                  check=False).stdout
    (tmp_path / "farmem.ko").write_bytes(image.replace(b"\0.BTF\0", b"\0.XXX\0"))
    assert "install pahole" in refused(FAILED, "attach", cgroup, wrapper=wrapper)
    run("modprobe", "-r", "farmem")


def test_a_block_device_with_something_on_it_is_left_alone(tmp_path):
    def add(*options):
        return "backend", "add", "disk", f"block:{device}", "--size", "32M", *options

    def contents():
        with device.open("rb") as disk:
            return disk.read(MIB)

    assert "No such file" in refused(FAILED, "backend", "add", "b", "block:/dev/none", "--force")
    assert "not a block device" in refused(FAILED, "backend", "add", "b", "block:/dev/null")
    with ram_disk() as device:
        run("sfdisk", "--no-reread", "--no-tell-kernel", device, input="label: gpt\n")
        assert "partition table (gpt)" in refused(FAILED, *add())
        run("mkfs.ext4", "-qF", device, "16M")
        before = contents()
        assert "(ext4)" in refused(FAILED, *add())
        run("mount", "-o", "ro", device, tmp_path)
        assert f"mounted on {tmp_path}" in refused(FAILED, *add("--force"))
        run("umount", tmp_path)
        assert "holds only" in refused(FAILED, "backend", "add", "b", f"block:{device}", "--size",
                                       "1T", "--force")
        assert contents() == before

        disk = farmemctl(*add("--force"), "--json")["device"]
        farmemctl(*add())
        assert "other settings" in refused(FAILED, "backend", "add", "disk", "zram")
        assert "backend 'disk'" in refused(FAILED, "backend", "add", "b", f"block:{device}")
        assert "backend itself" in refused(FAILED, "backend", "add", "b", f"block:{disk}")
        farmemctl("backend", "remove", "disk")
        assert run("blkid", "-p", device, check=False).stdout == ""


def test_detach_is_refused_with_the_shortfall(make_cgroup):
    cgroup = make_cgroup(memory_max="16M")
    cgroup.attach("builtin")
    with CheckMem(cgroup, 32 * MIB) as memory:
        memory.fill()
        shortfall = re.search(r"short by ([\d.]+) MiB", refused(FAILED, "detach", cgroup))
        assert 15 <= float(shortfall[1]) <= 22
        memory.verify()
        cgroup.write("memory.max", "max")
        cgroup.detach()
        memory.verify()


def test_backend_remove_is_refused_with_the_shortfall(cgroup, make_backend):
    def available():
        return int(re.search(r"MemAvailable: +(\d+)", Path("/proc/meminfo").read_text())[1]) * 1024

    # The new one is too small for the pages to move there.
    old, new = make_backend("zram"), make_backend("zram", size=4 * MIB)
    huge_pages = Path("/proc/sys/vm/nr_hugepages")
    cgroup.attach("builtin", "--backend", old, "--local", "8M")
    with CheckMem(cgroup, 128 * MIB) as memory:
        memory.fill("same")
        wait_for(lambda: memory.far_pages() > 0.9 * memory.pages, "pages to go far")
        cgroup.attach("--backend", new, "--local", "max")
        huge_pages.write_text(str((available() - 80 * MIB) // (2 * MIB)))
        try:
            assert "do not fit back, short by" in refused(FAILED, "backend", "remove", old)
        finally:
            huge_pages.write_text("0")
        farmemctl("backend", "remove", old)
        assert memory.far_pages() * PAGE <= 4 * MIB
        memory.verify()


def test_a_removed_cgroup_takes_its_attachment_along(cgroup):
    pins = Path(farmemctl("attach", cgroup, TYPED, "--json")["pin_path"])
    assert pins.parent == PINS and (pins / "link").exists()
    cgroup.path.rmdir()
    wait_for(lambda: not pins.exists() and not farmemctl("status", "--json"), "the module")
    run("sh", "-c", "farmemctl backend remove zram && rmmod farmem")


def test_run_offloads_its_command_and_gives_it_no_capability():
    script = ("b = bytearray(b'x') * (48 << 20); assert b.count(b'x') == len(b);"
              "print(open('/proc/self/status').read()); raise SystemExit(42)")
    done = farmemctl("run", "--json", "--local", "24M", "--policy", "builtin", "--", "python3",
                     "-Sc", script, check=False)
    assert done.returncode == 42
    assert json.loads(done.stderr)["evicted_pages"] > 0
    assert set(re.findall(r"Cap\w+:\s+(\w+)", done.stdout)) == {"0" * 16}
    assert "cannot run '/absent'" in refused(127, "run", "--policy", "builtin", "/absent")
    assert machine_state()["cgroups"] == machine_state()["pins"] == []


def test_run_passes_signals_on_and_covers_what_outlives_its_command():
    # cat outlives the shell, and ends when its input does.
    command = ["farmemctl", "run", "--policy", "builtin", "sh", "-c",
               "exec 3<&0; cat <&3 & echo started; wait"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"started\n"
        held = re.search(r"CapPrm:\s+(\w+)", Path(f"/proc/{process.pid}/status").read_text())
        assert bin(int(held[1], 16)).count("1") == 5
        process.terminate()
        assert process.wait() == 128 + signal.SIGTERM
        assert len(farmemctl("status", "--json")) == 1
    wait_for(lambda: machine_state()["cgroups"] == machine_state()["pins"] == [], "the clean-up")


def metrics():
    families = text_string_to_metric_families(farmemctl("metrics").stdout)
    return [sample for family in families for sample in family.samples]


def test_text_json_and_metrics_agree(cgroup):
    cgroup.attach("builtin", "--local", "8M")
    with CheckMem(cgroup, 16 * MIB) as memory:
        memory.fill()
        wait_for(lambda: cgroup.read_int("memory.current") <= 8 * MIB, "the budget to be met")
        memory.touch(stride=0)
    wait_for(lambda: not cgroup.status()["evictors"], "the last batch to be counted")
    status, samples = cgroup.status(), metrics()
    values = {sample.name: sample.value for sample in samples}
    text = farmemctl("status", cgroup).stdout
    for key in ("faults", "read_pages", "evicted_pages"):
        assert values[f"farmem_{key}_total"] == status[key] > 0
        assert re.search(rf"^  {key} +{status[key]} ", text, re.MULTILINE)
    assert values["farmem_budget_bytes"] == 8 * MIB
    buckets = [sample for sample in samples if sample.name.endswith("latency_seconds_bucket")]
    assert buckets[-1].labels == {"backend": "zram", "le": "+Inf"}
    assert 0 < buckets[-1].value <= status["read_pages"]
    assert re.search(r"^zram +ok ", farmemctl("backend", "list").stdout, re.MULTILINE)


def test_policies_are_listed_with_their_parameters():
    listed = farmemctl("policies", "--json")
    assert [policy["name"] for policy in listed] == sorted(
        path.name.removesuffix(".bpf.c") for path in (TOP / "policies").glob("*.bpf.c"))
    assert all(policy["description"] for policy in listed)
    assert {"name": "offset", "type": "integer", "default": -3, "min": -10, "max": 10,
            "description": "signed: a colon is allowed here"} in farmemctl(
                "policies", TYPED, "--json")["parameters"]


def test_the_manual_has_every_command_and_option():
    manual = "".join(page.read_text() for page in (TOP / "docs").glob("*.md"))
    listing = farmemctl("--help").stdout.split("Commands:\n")[1].split("\n\n")[0]
    commands = re.findall(r"^  (\w+(?: [\w-]+)?)  ", listing, re.MULTILINE)
    assert "backend add" in commands
    for command in commands:
        assert f"farmemctl {command}" in manual
        for option in re.findall(r"--[a-z-]+", farmemctl(*command.split(), "--help").stdout):
            assert option in manual
