# SPDX-License-Identifier: GPL-2.0
# shares: library
"""farmemctl record writes what happened in a cgroup, and farmemctl simulate can replay it."""

import contextlib
import errno
import fcntl
import json
import os
import signal
import struct
import subprocess

import pytest

from harness import BUILD, MIB, PAGE, farmemctl, open_backend, run, wait_for
from simulate import recordings
from workloads import CheckMem

WRITE = 1
BEGIN, READ = 0x4008FA10, 0xC028FA11  # from kernel/uapi/farmem_recording.h


@pytest.fixture(scope="module")
def brd():
    with open_backend("brd") as backend:
        yield backend


class Recorder:
    def __init__(self, cgroup, path):
        self.path = path
        self.process = subprocess.Popen(
            ["farmemctl", "record", cgroup, path, "--seconds", "3600", "--json"],
            stdout=subprocess.PIPE, text=True)

    def events(self, kind):
        trace = self.path.read_bytes() if self.path.exists() else b""
        return [event for event in recordings.read(trace) if event["type"] == kind]

    def end(self, ending=signal.SIGINT):
        self.process.send_signal(ending)
        return json.loads(self.process.communicate()[0] or "null")

    def seen(self, memory, bitmap):
        """The pages of the memory that some look had in that bitmap."""
        first = memory.address // PAGE
        return {look["page"] + i - first for look in self.events("look") for i in range(512)
                if look["pid"] == memory.pid and look[bitmap] >> i & 1} & set(range(memory.pages))


@pytest.fixture
def record(tmp_path):
    """record(cgroup) returns once the recording has begun."""
    with contextlib.ExitStack() as stack:
        def record(cgroup, directory=tmp_path):
            recorder = Recorder(cgroup, directory / f"{cgroup.path.name}.trace")
            stack.enter_context(recorder.process)
            stack.callback(recorder.process.kill)
            wait_for(lambda: recorder.path.exists() or recorder.process.poll(), "the trace")
            return recorder

        yield record


def simulated(path, *arguments):
    return {row["policy"]: row for row in farmemctl("simulate", path, *arguments, "--json")}


def test_each_fault_is_recorded_and_the_replay_reads_as_much(make_cgroup, brd, record):
    top = make_cgroup()
    cgroup, neighbour = make_cgroup(parent=top), make_cgroup()
    for attached in top, neighbour:
        attached.attach("fifo", "--backend", brd, "--local", "6M", "--set", "prefetch=none")
    with CheckMem(cgroup, 12 * MIB) as memory, CheckMem(neighbour, 8 * MIB) as other:
        recorder = record(cgroup)
        memory.fill("text")
        other.fill("text")
        memory.touch(stride=0, rounds=2)
        other.touch()
        memory.fill("text", seed=2)
        status = top.await_idle()
        summary = recorder.end()
        memory.verify()
    faults = recorder.events("fault")
    assert recorder.process.returncode == 0 and recorder.events("end")
    assert summary["attached"] and not summary["dropped_events"]
    assert summary["faults"] == len(faults) == pytest.approx(status["faults"], abs=16)
    assert summary["file_bytes"] == recorder.path.stat().st_size
    assert summary["module_cpu_seconds"] > 0 < summary["farmemctl_cpu_seconds"]
    assert {(fault["pid"], fault["tid"]) for fault in faults} == {(memory.pid, memory.pid)}
    assert len(faults) > 3000 and all(fault["ip"] for fault in faults)
    assert 0 < sum(fault["flags"] & WRITE for fault in faults) < len(faults)
    rows = simulated(recorder.path, "fifo", "--local", "6M", "--set", "prefetch=none")
    assert rows["fifo"]["read_pages"] == pytest.approx(status["read_pages"], rel=0.25)
    assert rows["optimum"]["read_pages"] < rows["fifo"]["read_pages"]


def test_a_cgroup_that_is_not_attached_is_scanned_and_stays_as_it_was(make_cgroup, brd, record,
                                                                     tmp_path):
    cgroup, other = make_cgroup(), make_cgroup()
    with CheckMem(cgroup, 4 * MIB) as memory:
        memory.fill("text")
        recorder = record(cgroup)
        wait_for(lambda: len(recorder.seen(memory, "pages")) == memory.pages, "the first scan")
        (tmp_path / "old").write_text("kept")
        refused = farmemctl("record", other, tmp_path / "old", check=False)
        assert "busy with a survey" in refused.stderr and (tmp_path / "old").read_text() == "kept"
        assert farmemctl("status", "--json") == [] and memory.far_pages() == 0
    wait_for(lambda: memory.pid in [event["pid"] for event in recorder.events("exit")], "the exit")
    cgroup.path.rmdir()
    summary = json.loads(recorder.process.communicate()[0])
    assert not summary["attached"] and summary["looks"] and not summary["faults"]
    assert any(0 <= memory.address // PAGE - mapping["page"] <= mapping["length"] - memory.pages
               for mapping in recorder.events("mapping"))
    assert simulated(recorder.path, "lru", "--local", "1M")["lru"]["written_pages"] >= 768
    assert not farmemctl("record", other, tmp_path / "old", "--seconds", 1, "--json")["looks"]


@pytest.mark.slow
def test_a_prefetched_stream_is_replayed_in_its_order(cgroup, brd, record):
    cgroup.attach("lru", "--backend", brd, "--local", "8M")
    with CheckMem(cgroup, 24 * MIB) as memory:
        recorder = record(cgroup)
        memory.fill("text")
        memory.touch(rounds=3)
        status = cgroup.await_idle()
        summary = recorder.end()
    assert summary["prefetched_pages"] > 10 * summary["faults"]
    row = simulated(recorder.path, "lru", "--local", "8M")["lru"]
    assert row["read_pages"] == pytest.approx(status["read_pages"], rel=0.25)
    assert row["prefetch_hits"] > row["read_pages"] / 2


@pytest.mark.slow
def test_shared_memory_is_one_set_of_pages_whoever_faults(cgroup, brd, record):
    cgroup.attach("lru", "--backend", brd, "--local", "6M", "--set", "prefetch=none")
    with CheckMem(cgroup, 12 * MIB, backing="memfd") as memory:
        memory.fill("text")
        with memory.fork() as child:
            child.touch()
            recorder = record(cgroup)
            for process in child, memory:
                process.touch()
            recorder.end()
    first = memory.address // PAGE
    faults = [fault for fault in recorder.events("fault")
              if first <= fault["page"] < first + memory.pages]
    assert {fault["tid"] for fault in faults} == {memory.pid, child.pid}
    assert len({(fault["pid"], fault["page"]) for fault in faults}) < 1.1 * memory.pages


@pytest.mark.slow
def test_a_recorder_that_falls_behind_holds_nothing_up_and_says_what_it_dropped(cgroup, brd,
                                                                               record):
    cgroup.attach("fifo", "--backend", brd, "--local", "8M")
    with CheckMem(cgroup, 32 * MIB) as memory:
        memory.fill("text")
        recorder = record(cgroup)
        recorder.process.send_signal(signal.SIGSTOP)
        memory.touch(rounds=44)
        recorder.process.send_signal(signal.SIGCONT)
        summary = recorder.end()
        memory.verify()
    assert summary["dropped_events"] == sum(event["count"] for event in recorder.events("dropped"))
    done = farmemctl("simulate", recorder.path, "optimum", "--local", "8M")
    assert f"{summary['dropped_events']} events were dropped" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["full disk", "killed"])
def test_what_was_written_before_trouble_can_be_simulated(cgroup, brd, record, tmp_path, trouble):
    cgroup.attach("--backend", brd, "--local", "6M")
    run("mount", "-t", "tmpfs", "-o", "size=256K" if trouble == "full disk" else "size=64M",
        "tmpfs", tmp_path)
    try:
        with CheckMem(cgroup, 12 * MIB) as memory:
            memory.fill("text")
            recorder = record(cgroup)
            memory.churn()
            if trouble == "killed":
                wait_for(lambda: recorder.events("fault"))
                recorder.end(signal.SIGKILL)
            else:
                error = recorder.process.communicate()[0]
                assert recorder.process.returncode == 1
                assert "No space left" in error and "can be simulated" in error
            memory.stop()
        assert "cut short" in farmemctl("simulate", recorder.path, "--local", "6M").stderr
    finally:
        run("umount", "--lazy", tmp_path)


@pytest.mark.slow
def test_a_recording_goes_on_through_an_attach_and_a_detach(cgroup, brd, record):
    with CheckMem(cgroup, 12 * MIB) as memory:
        memory.fill("text")
        recorder = record(cgroup)
        wait_for(lambda: recorder.events("look"))
        cgroup.attach("--backend", brd, "--local", "6M")
        wait_for(memory.far_pages)
        memory.verify()
        cgroup.detach()
        looks = len(recorder.events("look"))
        wait_for(lambda: len(recorder.events("look")) > looks + 200)
        summary = recorder.end()
        memory.verify()
    assert summary["faults"] and summary["attached"]
    assert memory.pid not in [event["pid"] for event in recorder.events("exit")]


@pytest.mark.slow
def test_the_module_refuses_bad_requests_and_too_many_recordings(cgroup, brd, tmp_path):
    def error(device, request, argument):
        with pytest.raises(OSError) as raised:
            fcntl.ioctl(device, request, argument)
        return raised.value.errno

    cgroup.attach("--backend", brd, "--local", "6M")
    directory = os.open(cgroup, os.O_RDONLY)
    begin = struct.pack("iI", directory, 0)
    with contextlib.ExitStack() as stack, CheckMem(cgroup, 8 * MIB) as memory:
        stack.callback(os.close, directory)
        devices = [stack.enter_context(open("/dev/farmem", "rb")) for _ in range(16)]
        assert error(devices[0], READ, bytes(40)) == errno.ENOENT
        assert error(devices[0], BEGIN, struct.pack("iI", directory, 1)) == errno.EINVAL
        assert error(devices[0], BEGIN, struct.pack("iI", -1, 0)) == errno.EBADF
        for device in devices:
            fcntl.ioctl(device, BEGIN, begin)
        assert error(devices[0], BEGIN, begin) == errno.EBUSY
        assert "16 recordings" in farmemctl("record", cgroup, tmp_path / "t", check=False).stderr
        memory.fill("text")
        memory.churn()
        assert error(devices[0], READ, bytes(40)) == errno.EFAULT
        for device in devices:
            device.close()
        memory.stop()
        memory.verify()


def test_the_kernel_agrees_with_the_simulator_on_maps_and_helpers(cgroup, brd):
    cgroup.attach(BUILD / "tests/simulate/policies/helpers.bpf.o", "--backend", brd)
    assert cgroup.status()["policy"] == "helpers"
