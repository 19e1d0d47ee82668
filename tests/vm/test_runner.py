# SPDX-License-Identifier: GPL-2.0
"""The guest runner, from the host. Every other test trusts it to notice a sick kernel."""

import os
import random
import shutil
import signal
import subprocess
import sys

import pytest

from harness import TOP, run, wait_for
from runner.boot import prepare_kernel
from runner.streams import Output

RUN = TOP / "tests/vm/run"
KERNEL = os.environ.get("KERNEL", "newest")
KASLR_FLAG = 2  # in loadflags, of the x86 boot protocol


def guest(script, *options, **keywords):
    return run(RUN, "--timeout", 300, *options, "--", "bash", "-c", script, check=False,
               timeout=400, **keywords)


def test_streams_status_and_arguments_pass_through(tmp_path):
    data = random.Random(1).randbytes(1 << 20)
    script = 'sleep 1000 & cat; printf "%s|" "$PWD" "$@" "$SETTING" >/dev/stderr; exit 7'
    directory = tmp_path / "a b,c"
    directory.mkdir()
    done = subprocess.run([RUN, "--timeout", "300", "--stdin", "--env", "SETTING=x y", "--",
                           "sh", "-c", script, "sh", "it's", "", "$HOME"],
                          input=data, capture_output=True, cwd=directory, check=False)
    assert done.stderr.decode() == f"{directory}|it's||$HOME|x y|"
    assert done.returncode == 7
    assert done.stdout == data


def test_the_guest_is_as_promised_and_survives_an_oom_kill(tmp_path):
    (tmp_path / "file").write_text("host\n")
    done = guest("""set -ex
        cat file; echo guest >file; cat file; touch new; echo kept >out/file
        id -u; nproc; cat /sys/devices/system/node/{has_memory,has_cpu}
        bpftool version >&2; modprobe -n farmem
        rdma link | grep -q 'rxe0/1 state ACTIVE'
        ip -br -4 address show far0 | grep -o 192.0.2.1/24
        ip route | wc -l; ls /sys/class/net | xargs
        mkdir /sys/fs/cgroup/small; echo 16M >/sys/fs/cgroup/small/memory.max
        (echo 0 >/sys/fs/cgroup/small/cgroup.procs; exec tail /dev/zero) || echo $?
        """, "--cpus", 3, "--memory", "1G", "--far-node", "256M", "--output", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines() == ["host", "guest", "0", "3", "0-1", "0", "192.0.2.1/24",
                                        "1", "far0 lo", "137"]
    assert (tmp_path / "file").read_text() == "host\n"
    assert not (tmp_path / "new").exists()
    assert (tmp_path / "out/file").read_text() == "kept\n"


def test_a_guest_can_have_sockets_and_mitigations():
    done = guest("""set -e
        cd /sys/devices
        cat system/node/{has_memory,node*/cpulist}
        sort virtual/memory_tiering/*/nodelist | xargs
        od -An -tu1 -j 0x211 -N 1 /sys/kernel/boot_params/data
        dmesg
        """, "--cpus", 3, "--sockets", 2, "--far-node", "256M", "--mitigations")
    assert done.returncode == 0, done.stderr
    *topology, load_flags, log = done.stdout.split("\n", 6)
    assert topology == ["0-2", "0-1", "2", "", "0-1 2"]
    active = [bool(int(load_flags) & KASLR_FLAG), "Mitigation: Retpolines" in log,
              "Mitigation: untrained return thunk" in log, "page tables isolation: enabled" in log]
    assert active == ["debug" not in KERNEL] * 4


@pytest.fixture(scope="module")
def faulty_module(tmp_path_factory):
    directory = tmp_path_factory.mktemp("faulty")
    shutil.copy(TOP / "tests/vm/faulty.c", directory)
    (directory / "Kbuild").write_text("obj-m := faulty.o\n")
    headers = prepare_kernel(KERNEL).headers
    run(TOP / "mk/kbuild", headers, f"M={directory}", "modules", env={"PATH": os.environ["PATH"]})
    return directory / "faulty.ko"


@pytest.mark.parametrize("bug, evidence", [
    ("warning", "WARNING: "),
    ("oops", "Oops"),
    pytest.param("use-after-free", "KASAN: slab-use-after-free", marks=pytest.mark.debug_kernel),
    pytest.param("lock-order", "circular locking", marks=pytest.mark.debug_kernel),
    pytest.param("atomic-sleep", "sleeping function called", marks=pytest.mark.debug_kernel),
    pytest.param("leak", "unreferenced object", marks=pytest.mark.debug_kernel),
])
@pytest.mark.slow_for("oops-Oops")
def test_a_kernel_bug_fails_the_run_and_shows_the_log(faulty_module, bug, evidence):
    done = guest(f"insmod {faulty_module} bug={bug}; true")
    assert done.returncode == 125
    assert evidence in done.stderr
    assert "faulty" in done.stderr


def test_a_hang_times_out_and_shows_what_the_kernel_was_doing():
    done = guest("sleep 1000", "--timeout", 60 if "debug" in KERNEL else 15)
    assert done.returncode == 124
    assert "Call Trace" in done.stderr


@pytest.mark.slow
def test_the_emulator_survives_code_being_patched_under_a_running_cpu():
    """QEMU 7.2 dies of "Oops: int3" here."""
    done = guest("""set -e
        busybox yes | busybox cat >/dev/null &
        for i in {1..2000}; do echo $((i % 2)) >/proc/sys/kernel/sched_schedstats; done""")
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_linked_guests_reach_each_other_unless_cut(tmp_path):
    def start(address):
        return subprocess.Popen([RUN, "--timeout", "600", "--memory", "1G", "--stdin", "--link",
                                 tmp_path, "--address", address, "--", "bash"],
                                stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1)

    def succeeds(command, where):
        where.stdin.write(f"{command} >/dev/null; echo $?\n")
        return int(where.stdout.readline()) == 0

    def ping():
        return succeeds("busybox ping -c 1 -W 1 -s 8000 192.0.2.2", first)

    with start("192.0.2.1") as first, start("192.0.2.2") as second:
        assert succeeds("true", second)
        wait_for(ping, "the link")
        assert "another guest" in guest("true", "--link", tmp_path).stderr

        (tmp_path / "192.0.2.2.cut").touch()
        assert not ping()
        (tmp_path / "192.0.2.2.cut").unlink()
        wait_for(ping, "the link to return")

        second.send_signal(signal.SIGUSR1)
        wait_for(lambda: not ping(), "the pause")
        second.send_signal(signal.SIGUSR2)
        wait_for(ping, "the guest to resume")

        second.terminate()
        assert second.wait() == 128 + signal.SIGTERM
        assert not ping()
    assert first.returncode == 0


@pytest.mark.parametrize("option, value, complaint", [
    ("--memory", "2048", "such as 512M"),
    ("--cpus", "0", "positive"),
    ("--sockets", "3", "--sockets 3 is more than --cpus 2"),
    ("--env", "NAME", "NAME=VALUE"),
    ("--kernel", "5.10", "Choose newest"),
])
def test_bad_options_are_refused(option, value, complaint):
    done = guest("true", option, value)
    assert done.returncode in (2, 125)
    assert complaint in done.stderr


def test_the_end_marker_is_found_however_the_stream_is_cut(tmp_path):
    text, marker = b"@ma @mar@", b"@marker"
    stream = text + marker + b"42\n"
    for size in range(1, len(stream) + 1):
        with open(tmp_path / "copy", "wb") as copy:
            output = Output(copy.fileno(), marker)
            for start in range(0, len(stream), size):
                assert output.status is None
                output.feed(stream[start:start + size])
        assert (output.status, (tmp_path / "copy").read_bytes()) == (42, text)


def test_a_skip_is_a_failure(tmp_path):
    (tmp_path / "test_skip.py").write_text("import pytest\ndef test(): pytest.skip()\n")
    done = run(sys.executable, "-m", "pytest", "-p", "conftest", tmp_path, check=False,
               cwd=TOP / "tests")
    assert done.returncode == 1
    assert "1 failed" in done.stdout
