# SPDX-License-Identifier: GPL-2.0
# guest: --systemd
"""The configuration file and the systemd units, as `make install` leaves them."""

import json
import re
import subprocess
from pathlib import Path

import pytest
from cli_support import FAILED, kill_points, machine_state, refused
from harness import CGROUP_ROOT, MIB, TOP, farmemctl, make_key, run, wait_for
from monitoring.exporter import DIRECTORY, node_exporter
from pool.parts import Device
from pool.wire import TcpSession
from workloads import CheckMem

CONFIG = Path("/etc/farmem/farmem.conf")
UNITS = Path("/etc/systemd/system")
ESCAPED = r"odd\x2dname.service"
SLEEPER = """[Unit]
StartLimitIntervalSec=0
[Service]
ExecStartPre=/bin/true
ExecStart=/bin/sleep infinity
Restart=always
"""
DECLARED = f"""# The operator's own words.
format = 1

[backend dense]
spec = zram:lz4
size = 128M

[attach job.service]
policy = lru
local = 16M
backend = dense
set = prefetch=none

[attach {ESCAPED}]
policy = builtin

[attach tenant@.service]
policy = builtin
local = 20M

[attach tenant@big.service]
policy = builtin
local = 40M

[attach batch.slice]
policy = builtin
"""
POOLED = """
[backend pool]
spec = rdma://192.0.2.1
key = farmemd.key

[attach job.service]
policy = builtin
backend = pool
"""


def systemctl(*arguments, **options):
    return run("systemctl", *arguments, **options)


def status(unit):
    done = farmemctl("status", unit, "--json", check=False)
    return None if done.returncode else json.loads(done.stdout)


def attached(unit, other_than=None):
    """The unit's status, once a cgroup that it did not have before is attached, policy and all."""
    def ready():
        now = status(unit)
        fresh = now and now["cgroup_id"] != (other_than or {}).get("cgroup_id")
        return fresh and systemctl("is-active", f"farmem-attach@{unit}.service",
                                   check=False).stdout == "inactive\n"

    wait_for(ready, f"{unit} to be attached")
    return status(unit)


def configure(text):
    CONFIG.write_text(text)
    systemctl("reload-or-restart", "farmem")


@pytest.fixture(scope="module", autouse=True)
def installed():
    run("make", "-C", TOP, "install-tools", "install-monitoring", "install-server", timeout=600)
    for unit in ("job.service", "other.service", "tenant@.service", ESCAPED):
        (UNITS / unit).write_text(SLEEPER)
    (UNITS / "alias.service").symlink_to("other.service")
    (UNITS / "member.service").write_text(SLEEPER + "Slice=batch.slice\n")
    Path("/etc/default/farmemd").write_text("SIZE=128M\n")
    make_key(Path("/etc/farmem/farmemd.key"))


@pytest.fixture
def declared():
    if CONFIG.read_text() != DECLARED:
        configure(DECLARED)
    systemctl("start", "farmem", "job")
    return attached("job.service")


def test_a_unit_is_followed_through_restarts_crashes_and_daemon_reload(declared):
    systemctl("daemon-reload")
    assert status("job.service")["cgroup_id"] == declared["cgroup_id"]
    now = declared
    for upset in ([["restart"]], [["kill", "-s", "KILL"]], [["stop"], ["start"]],
                  [["restart", "--no-block"]] * 2 + [["restart"]]):
        for arguments in upset:
            systemctl(*arguments, "job")
        now = attached("job.service", other_than=now)
        assert (now["policy"], now["backend"], now["budget_bytes"], now["parameters"]["prefetch"]
                ) == ("lru", "dense", 16 * MIB, "none")
    assert "farmemctl\n" not in run("sh", "-c", "cat /proc/[0-9]*/comm", check=False).stdout
    assert not systemctl("--failed", "--no-legend").stdout


@pytest.mark.slow
def test_a_killed_follow_is_finished_by_the_next_but_a_finished_one_is_left_alone(declared):
    farmemctl("detach", "job.service")
    for point in kill_points("follow", "job.service"):
        farmemctl("follow", "job.service")
        now = status("job.service")
        assert (now["policy"], now["budget_bytes"]) == ("lru", 16 * MIB), point
        farmemctl("attach", "job.service", "--local", "max")
        farmemctl("follow", "job.service")
        assert status("job.service")["budget_bytes"] is None, point
        farmemctl("detach", "job.service")
    farmemctl("follow", "job.service")


def test_slices_instances_and_escaped_names_are_followed(declared):
    systemctl("start", "member", "tenant@a", "tenant@big", ESCAPED)
    assert attached("tenant@a.service")["budget_bytes"] == 20 * MIB
    assert attached("tenant@big.service")["budget_bytes"] == 40 * MIB
    assert attached("batch.slice")["cgroup"] == "/batch.slice"
    assert attached(ESCAPED)["backend"] == "zram"


def test_a_bad_edit_disturbs_nothing_that_is_in_force(declared):
    CONFIG.write_text("[attach job.service]\nlocl = 8M\n")
    assert systemctl("reload", "farmem", check=False).returncode
    assert "farmem.conf:2: unknown key" in refused(FAILED, "apply")
    systemctl("daemon-reload")
    systemctl("restart", "job")
    assert attached("job.service", other_than=declared)["budget_bytes"] == 16 * MIB
    CONFIG.write_text(DECLARED)


def test_save_keeps_what_is_live_and_the_rest_of_the_file(declared, make_backend):
    systemctl("start", "other")
    passing = make_backend("zram")
    assert "declare it" in refused(FAILED, "attach", "other.service", "--backend", passing, "--save")
    assert not status("other.service")

    farmemctl("attach", "alias.service", "clock", "--local", "24M", "--set", "prefetch=none",
              "--set", "granularity=2M")
    first = farmemctl("attach", "alias.service", "--save", "--json")
    assert CONFIG.read_text() == DECLARED + (
        "\n[attach other.service]\npolicy = clock\nlocal = 24M\nset = prefetch=none\n"
        "set = granularity=2M\n")
    systemctl("restart", "other")
    again = attached("other.service", other_than=first)
    assert (again["policy"], again["parameters"]) == ("clock", first["parameters"])
    assert again["granularity"] == "2M"

    farmemctl("attach", "job.service", "--local", "32M", "--save")
    systemctl("stop", "other")
    farmemctl("detach", "alias.service", "--save")
    assert CONFIG.read_text().strip() == DECLARED.replace("16M", "32M").strip()
    assert "farmem" not in systemctl("show", "-p", "Wants", "other").stdout


def test_what_leaves_the_file_is_undone_once_its_pages_fit_back(declared):
    job = CGROUP_ROOT / "system.slice/job.service"
    with CheckMem(job, 48 * MIB) as memory:
        memory.fill()
        wait_for(lambda: status("job.service")["far_bytes"] >= 28 * MIB)
        systemctl("set-property", "--runtime", "job", "MemoryMax=24M")
        CONFIG.write_text("[attach /absent]\n[attach misspelt.service]\n")
        done = farmemctl("apply", check=False)
        assert done.returncode == FAILED
        assert re.search("misspelt.service is installed.*/absent: no such.*do not fit back",
                         done.stderr, re.DOTALL)
        assert status("job.service") and not status("batch.slice")

        systemctl("set-property", "--runtime", "job", "MemoryMax=infinity")
        configure("format = 1\n")
        assert not farmemctl("status", "--json") and not memory.far_pages()
        assert "dense" not in farmemctl("backend", "list").stdout
        memory.verify()


def test_a_pattern_in_a_drop_in_is_followed_while_the_service_runs():
    def follower(key):
        return systemctl("show", "-P", key, "farmem-follow").stdout.strip()

    def await_budget(unit):
        wait_for(lambda: (status(unit) or {}).get("budget_bytes") == 12 * MIB, unit)

    drop_in = CONFIG.with_name("farmem.conf.d") / "guests.conf"
    drop_in.write_text("[attach machine-qemu\\x2d*\\x2dweb.scope]\npolicy = builtin\nlocal = 12Mi\n")
    guests = [rf"machine-qemu\x2d{number}\x2dweb.scope" for number in (1, 2)]
    configure("format = 1\n")
    for guest in guests:
        with subprocess.Popen(["systemd-run", "-q", "--scope", "--slice=machine.slice", "-u", guest,
                               "cat"], stdin=subprocess.PIPE):
            await_budget(guest)
            if guest == guests[0]:
                assert "farmem.service" in systemctl("show", "-P", "After", guest).stdout
                systemctl("kill", "-s", "KILL", "farmem-follow")
                assert status(guest)
                continue
            systemctl("stop", "farmem")
            assert follower("ActiveState") == "inactive" and not status(guest)
            systemctl("start", "farmem")
            assert status(guest)
            wait_for(lambda: follower("ActiveState") == "active")
            drop_in.unlink()
            systemctl("reload", "farmem")
            assert not status(guest)
    wait_for(lambda: follower("ActiveState") == "inactive")


def test_a_unit_is_attached_once_its_server_is_up():
    systemctl("stop", "job")
    configure("format = 1\n")
    CONFIG.write_text(POOLED)
    assert systemctl("reload", "farmem", check=False).returncode
    systemctl("start", "job")
    wait_for(lambda: "trying again" in run("journalctl", "-u", "farmem-attach@*").stdout)
    systemctl("start", "farmemd")
    assert attached("job.service")["backend"] == "pool"


@pytest.mark.slow
def test_the_server_as_shipped_serves_tcp_on_a_machine_without_rdma():
    settings = Path("/etc/default/farmemd")
    settings.write_text((TOP / "packaging/farmemd.default").read_text() + "SIZE=128M\n")
    Device().delete()
    try:
        systemctl("start", "farmemd")
        for endpoint in "127.0.0.1:7476", "[::1]:7476":
            with TcpSession(endpoint, Path("/etc/farmem/farmemd.key").read_bytes()) as session:
                assert session.log_in().join().read(chunk := session.alloc()) == bytes(4096)
                session.free(chunk)
        systemctl("stop", "farmemd")
    finally:
        Device().create()
        settings.write_text("SIZE=128M\n")


def test_the_server_is_confined_and_stops_only_after_its_clients(cgroup):
    systemctl("start", "farmemd", "job")
    pid = systemctl("show", "-P", "MainPID", "farmemd").stdout.strip()
    process = Path(f"/proc/{pid}/status").read_text()
    assert re.search(r"Uid:\t[1-9].*CapBnd:\t0+\n.*NoNewPrivs:\t1\nSeccomp:\t2", process, re.DOTALL)
    run("systemd-analyze", "security", "--threshold=20", "farmemd.service")

    configure(POOLED)
    order = systemctl("show", "-p", "After,Before", "farmem").stdout
    assert re.search("After=.*network.target", order) and re.search("Before=.*job.service", order)
    with CheckMem(cgroup.path, 16 * MIB) as memory:
        memory.fill()
        cgroup.attach("builtin", "--backend", "pool", "--local", "8M")
        wait_for(lambda: cgroup.status()["far_bytes"] >= 7 * MIB)
        systemctl("stop", "--no-block", "farmemd")
        wait_for(lambda: "not stopping" in run("journalctl", "-u", "farmemd").stdout)
        systemctl("stop", "farmem")
        assert not memory.far_pages()
        memory.verify()
    wait_for(lambda: systemctl("is-active", "farmemd", check=False).stdout == "inactive\n")
    assert not machine_state()["swaps"] and not machine_state()["pins"]

    systemctl("restart", "job")
    assert systemctl("show", "-P", "ConditionResult",
                     "farmem-attach@job.service.service").stdout == "no\n"
    assert not status("job.service")


def test_revert_leaves_what_was_set_up_by_hand_unless_told(cgroup):
    cgroup.attach("builtin")
    farmemctl("revert")
    assert cgroup.status()["backend"] == "zram"
    farmemctl("revert", "--all")
    run("rmmod", "farmem")


@pytest.mark.slow
def test_the_timer_keeps_node_exporters_file_current_or_leaves_no_figures(cgroup):
    def log():
        run("journalctl", "--sync")
        return run("journalctl", "-q", "-o", "cat", "-u", "farmem-metrics").stdout

    # Neither the module nor node_exporter is there.
    run("sh", "-c", "[ ! -e /sys/module/farmem ] || { farmemctl revert --all && rmmod farmem; }")
    systemctl("start", "farmem-metrics")
    assert not DIRECTORY.exists()
    with node_exporter() as scrape:
        systemctl("start", "farmem-metrics")
        wait_for(lambda: "\nfarmem_textfile_success 1\n" in scrape(), "the file", interval=2)
        assert not log() and not Path("/sys/module/farmem").exists()

        cgroup.attach()
        wait_for(lambda: f'_info{{backend="zram",cgroup="/{cgroup.path.name}",policy="auto"}} 1'
                 in scrape(), "the timer", interval=2)
        text = scrape()
        assert "\nfarmem_parameter_info{" in text and "\nfarmem_pin_problem_info{" not in text

        broken = UNITS / "farmem-metrics.service.d"
        broken.mkdir()
        (broken / "broken.conf").write_text("[Service]\nCapabilityBoundingSet=\n")
        systemctl("daemon-reload")
        wait_for(lambda: systemctl("start", "farmem-metrics", check=False).returncode, "a failure")
        assert re.findall("^farmem_.*", scrape(), re.MULTILINE) == ["farmem_textfile_success 0"]
        assert "CAP_SYS_ADMIN is missing" in log()

        systemctl("stop", "farmem-metrics.timer")
        wait_for(lambda: not any(DIRECTORY.iterdir()), "the file to go with the timer")
    systemctl("reset-failed")
