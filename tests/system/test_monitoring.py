# SPDX-License-Identifier: GPL-2.0
# shares: devices
"""farmem beside an operator's other tools: Prometheus, perf and a container runtime."""

import csv
import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from cli_support import no_backend_left  # noqa: F401
from harness import CGROUP_ROOT, MIB, PAGE, farmemctl, run, wait_for
from workloads import CheckMem

TRACING = Path("/sys/kernel/tracing")


@pytest.fixture
def offloaded(make_cgroup, make_backend):
    cgroup = make_cgroup('odd "name\\x2d.service')
    with CheckMem(cgroup.path, 24 * MIB) as memory:
        memory.fill()
        cgroup.attach("builtin", "--backend", make_backend("brd"), "--local", "12M")
        wait_for(lambda: cgroup.status()["far_bytes"] >= 11 * MIB)
        yield cgroup, memory


def test_promtool_accepts_the_metrics(offloaded):
    offloaded[1].verify()
    metrics = farmemctl("metrics").stdout
    assert re.search(r'^farmem_faults_total\{.*\} [1-9]', metrics, re.MULTILINE)
    assert re.search(r'_latency_seconds_bucket\{.*le="\+Inf"\} [1-9]', metrics)
    run("promtool", "check", "metrics", input=metrics)
    assert run("promtool", "check", "metrics", input=metrics.replace('\\"', '"'),
               check=False).returncode == 1


def test_perf_counts_faults_and_batches_and_their_fields_are_right(offloaded):
    cgroup, memory = offloaded
    count = ["perf", "stat", "-a", "-x,", "-e", "farmem:farmem_fault,farmem:farmem_batch",
             "sh", "-c", "echo counting; read line"]
    with subprocess.Popen(count, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                          stderr=subprocess.PIPE, text=True) as perf:
        assert perf.stdout.readline() == "counting\n"
        (TRACING / "events/farmem/enable").write_text("1")
        memory.verify()
        (TRACING / "events/farmem/enable").write_text("0")
        counts = {row[2]: int(row[0]) for row in csv.reader(perf.communicate("\n")[1].splitlines())}

    trace = (TRACING / "trace").read_text()
    ours = f"cgroup_id={cgroup.status()['cgroup_id']} "
    faults = [int(address, 16) for address in re.findall(ours + r"address=(\w+)", trace)]
    batches = [int(pages) for pages in re.findall(ours + r"pages=(\d+)", trace)]
    assert counts["farmem:farmem_fault"] >= len(faults)
    assert counts["farmem:farmem_batch"] >= len(batches)
    assert sum(0 <= address - memory.address < memory.size for address in faults) >= 8 * MIB // PAGE
    assert sum(batches) >= 8 * MIB // PAGE


@pytest.mark.usefixtures("no_backend_left")
def test_a_container_is_attached_by_its_cgroup(tmp_path):
    (tmp_path / "rootfs").mkdir()
    shutil.copy("/bin/busybox", tmp_path / "rootfs")
    run("crun", "spec", cwd=tmp_path)
    spec = json.loads((tmp_path / "config.json").read_text())
    spec["process"] |= {"terminal": False, "args": ["/busybox", "awk", """
        BEGIN { for (i = 0; i < 6000; i++) kept[i] = sprintf("%04000d", i); print "full"; fflush() }
        { for (i = 0; i < 6000; i++) good += kept[i] == sprintf("%04000d", i); print good; exit }"""]}
    spec["linux"]["cgroupsPath"] = "/containers/web"
    # The debug kernel has no others.
    spec["linux"]["namespaces"] = [{"type": kind} for kind in ("pid", "mount", "network", "cgroup")]
    spec["mounts"] = [mount for mount in spec["mounts"] if mount["type"] in ("proc", "tmpfs")]
    del spec["hostname"]
    (tmp_path / "config.json").write_text(json.dumps(spec))

    with subprocess.Popen(["crun", "run", "web"], cwd=tmp_path, stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE, text=True) as container:
        assert container.stdout.readline() == "full\n"
        pid = json.loads(run("crun", "state", "web").stdout)["pid"]
        path = run("cut", "-d:", "-f3", f"/proc/{pid}/cgroup").stdout.strip()
        farmemctl("attach", path, "--local", "50%")
        wait_for(lambda: farmemctl("status", path, "--json")["far_bytes"] >= 10 * MIB)
        assert container.communicate("check\n")[0] == "6000\n"
    wait_for(lambda: not farmemctl("status", "--json"), "the attachment to end with the container")
    (CGROUP_ROOT / "containers").rmdir()
