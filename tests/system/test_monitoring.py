# SPDX-License-Identifier: GPL-2.0
# shares: devices
"""farmem beside an operator's other tools: Prometheus, perf and a container runtime."""

import csv
import json
import re
import shutil
import subprocess
import threading
from pathlib import Path

import pytest
from cli_support import no_backend_left  # noqa: F401
from harness import BUILD, CGROUP_ROOT, MIB, PAGE, farmemctl, run, wait_for
from monitoring import dashboard, promtool
from monitoring.exporter import fill_script, node_exporter
from pool.fixtures import make_client, make_server  # noqa: F401
from workloads import CheckMem
from workloads.offload import attach, backend_status, filled

TRACING = Path("/sys/kernel/tracing")
POLICIES = BUILD / "tests/policies"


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


@pytest.fixture
def pod(make_cgroup):
    """A pod's cgroup and its container's, named as the NRI plug-in would."""
    pod = make_cgroup()
    container = make_cgroup('odd "name\\x2d.scope', parent=pod)
    names = Path("/run/farmem/pods", str(pod.path.stat().st_ino))
    names.parent.mkdir(parents=True, exist_ok=True)
    names.write_text(json.dumps({"namespace": "shop", "pod": "web",
                                 "containers": {"redis": container.path.name}}))
    yield pod, container
    names.unlink(missing_ok=True)


def test_the_dashboard_and_the_alerts_work_on_what_node_exporter_serves(
        pod, make_backend, make_server, make_client, tmp_path):
    """One pod has something for every panel. Its policy and its controller both give up."""
    textfile, (pod, container) = fill_script(tmp_path / "textfile"), pod
    small, server = make_backend("brd", size=4 * MIB), make_server(4 * MIB)
    pool = make_client([server])
    server.close()
    with node_exporter() as scrape, filled(container, 12 * MIB) as memory:
        pod.attach(POLICIES / "rogue.bpf.o", "--set", "vice=quit", "--local", "4M",
                   "--backend", small,
                   "--controller", POLICIES / "steady.bpf.o", "--pressure", "50%")
        wait_for(lambda: all(map(pod.status().get, ("ejected_policy", "ejected_controller"))),
                 "the ejections")
        run(textfile, "write")
        before = scrape()
        wait_for(lambda: backend_status(small)["full"], "a full backend")
        memory.verify()
        pod.write("memory.swap.max", 0)
        wait_for(lambda: backend_status(pool)["health"] == "down", "the server to be missed")
        run(textfile, "write")
        after = scrape()

    queries = promtool.alert_queries(
        {pod: ["FarmemPolicyEjected", "FarmemControllerEjected"]}, among=".*Ejected")
    queries |= promtool.alert_queries({pool.name: ["FarmemBackendDown"]})
    # Nothing renews the file here.
    queries['ALERTS{alertname="FarmemMetricsStale",alertstate="firing"}'] = True
    queries['ALERTS{alertname=~".*Ejected",namespace="shop",pod="web"}'] = True
    for query, shown in dashboard.queries():
        result = dashboard.expand(query)
        for label in shown:
            result = promtool.has_label(result, label)
        queries[result] = True
        queries[dashboard.expand(query, namespace="shop", pod="web", container="redis")] = True
        for name in set(re.findall(r"\$([a-z]+)", query)):
            queries[dashboard.expand(query, **{name: "another"})] = False
    promtool.assert_results(after, queries, before)
    known = promtool.metric_names(farmemctl("metrics").stdout + after)
    assert promtool.metric_names(promtool.RULES.read_text()) <= known


def test_the_workers_cpu_time_is_in_every_form(offloaded):
    cgroup = offloaded[0]
    before = cgroup.status()["worker_cpu_seconds"]
    text = re.search(r"^  worker_cpu_seconds +(\d+\.\d{3}) ", farmemctl("status", cgroup).stdout,
                     re.MULTILINE)
    metric = re.search(r"^farmem_worker_cpu_seconds_total\{.*\} (\S+)$",
                       farmemctl("metrics").stdout, re.MULTILINE)
    after = cgroup.status()["worker_cpu_seconds"]
    assert isinstance(before, float) and 0 < before <= float(metric[1]) <= after
    assert before - 0.001 <= float(text[1]) <= after + 0.001


def services(status):
    """The rows, by their paths below the attached cgroup."""
    return {row["service"].removeprefix(status["cgroup"]): row for row in status["services"]}


def test_a_slice_is_broken_down_by_child(make_cgroup, make_backend):
    top, backend = make_cgroup(), make_backend("zram")
    inner = make_cgroup("inner", parent=top)
    big = make_cgroup('big "one"', parent=inner)
    kept = make_cgroup("kept", parent=top, memory_min="8M", memory_low="max")
    (kept.path / "no-controller").mkdir()
    with filled(big, 16 * MIB, "text") as memory, filled(kept, 4 * MIB):
        attach(top, backend, local=12 * MIB)
        wait_for(lambda: top.status()["far_bytes"] >= 8 * MIB)
        memory.verify()
        status = top.await_idle()
        rows = services(status)
        assert list(rows) == ["", "/inner", '/inner/big "one"', "/kept"]
        for key in ("local_bytes", "far_bytes", "swapped_bytes", "node_bytes"):
            assert sum(row[key] for row in rows.values()) == pytest.approx(status[key], abs=MIB / 2)
        assert sum(row["saved_bytes"] for row in rows.values()) == status["saved_bytes"]
        assert all(row["budget_bytes"] is row["misses"] is None for row in rows.values())
        _, between, far, local = rows.values()
        assert between["local_bytes"] + between["far_bytes"] < MIB
        assert (between["pressure_percent"], between["major_faults"]) == (None, 0)
        assert far["far_bytes"] >= 8 * MIB and local["far_bytes"] == local["saved_bytes"] == 0
        assert 0 < far["saved_bytes"] < far["far_bytes"] and far["pressure_percent"] >= 0
        assert far["major_faults"] == big.read_keys()["pgmajfault"] > 0
        assert (local["min_bytes"], local["low_bytes"], far["low_bytes"]) == (8 * MIB, None, 0)

        text, metrics = farmemctl("status", top).stdout, farmemctl("metrics").stdout
        assert re.search(r'^SERVICE .*\n\. .*\ninner .*\ninner/big "one" .*\nkept .* MiB +max$',
                         text, re.MULTILINE), text
        run("promtool", "check", "metrics", input=metrics)
        assert metrics.count("\nfarmem_service_far_bytes{") == 4
        assert metrics.count("\nfarmem_service_pressure_percent{") == 2
        assert "\nfarmem_service_misses_total{" not in metrics

        attach(big, backend, local=None)
        rows = services(top.status())
        assert list(rows) == ["", "/inner", "/kept"] and rows["/inner"]["far_bytes"] < MIB
        assert list(services(big.status())) == [""]
        assert "SERVICE" not in farmemctl("status", big).stdout


def test_children_may_come_and_go_during_a_status(cgroup, make_backend):
    cgroup.write("cgroup.subtree_control", "+memory")
    attach(cgroup, make_backend("brd"), local=None)
    children = [cgroup.path / str(number) for number in range(40)]
    for child in children:
        child.mkdir()
    remover = threading.Thread(target=lambda: [child.rmdir() for child in children])
    remover.start()
    while remover.is_alive():
        assert all(row["local_bytes"] < 16 * MIB for row in cgroup.status()["services"])
    assert len(cgroup.status()["services"]) == 1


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
