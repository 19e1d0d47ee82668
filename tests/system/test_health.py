# SPDX-License-Identifier: GPL-2.0
# guest: --far-node 128M
# shares: node
"""When nothing goes, or something is wrong, status, doctor, metrics and the log all say so."""

import contextlib
import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from cli_support import PINS, TYPED, no_backend_left  # noqa: F401
from harness import MIB, farmemctl, run, wait_for
from monitoring.promtool import assert_alerts
from pool.fixtures import make_client, make_server  # noqa: F401
from workloads.offload import (LOCAL, SLACK, attach, backend_status, filled, kernel_log, offloaded,
                               other_swap, proc_bytes, setting, settle)

SIZE = 10 * MIB


@pytest.fixture
def brd(make_backend):
    return make_backend("brd")


def complaints():
    """What doctor finds wrong with the backends and attachments, as one text."""
    done = farmemctl("doctor", "--json", check=False)
    failed = [check for check in json.loads(done.stdout)["checks"] if check["status"] == "failed"]
    assert all(check["remedy"] for check in failed) and done.returncode == bool(failed)
    return "\n".join(check["detail"] for check in failed)


def samples():
    """{'name{labels}': value}"""
    lines = farmemctl("metrics").stdout.splitlines()
    return {name: float(value) for name, _, value in (line.rpartition(" ") for line in lines)
            if not name.startswith("#")}


def await_limit(cgroup, words):
    wait_for(lambda: words in (cgroup.status()["limited_by"] or ""), f"a limit by {words}")


def await_health(backend, health, reason=None):
    def reached():
        status = backend_status(backend)
        return (status["health"], status["health_reason"]) == (health, reason)

    wait_for(reached, f"{backend} to be {health}")


def logged(backend, words):
    return sum(f"farmem: backend {backend} {words}" in line for line in kernel_log())


def idle_estimate(cgroup, idle):
    """How much more could go, once so much has been idle for long enough to count."""
    def estimate():
        status = cgroup.status()
        return sum(age["local_bytes"] for age in status["idle_ages"][1:]) >= idle and status

    return wait_for(estimate, "the memory to age")["reclaimable_bytes"]


def test_a_child_that_may_not_swap_is_named_and_left_out_of_the_estimate(make_cgroup, brd):
    parent = make_cgroup()
    barred, free = make_cgroup(parent=parent, memory_swap_max=0), make_cgroup(parent=parent)
    with filled(barred, SIZE), filled(free, 4 * MIB) as busy:
        done = farmemctl("attach", parent, "builtin", "--backend", brd)
        file = f"{barred}/memory.swap.max"
        assert file in done.stderr and file in parent.status()["limited_by"]
        assert file in complaints() and file in farmemctl("status", parent).stdout
        assert samples()[f'farmem_limited{{cgroup="{parent.status()["cgroup"]}"}}'] == 1
        assert idle_estimate(parent, SIZE + busy.size) == pytest.approx(busy.size, abs=SLACK)

        # All that could go is now in use, and all that is idle cannot go.
        busy.keep_warm()
        wait_for(lambda: parent.status()["reclaimable_bytes"] < SLACK, "the estimate to fall")
        busy.close()
        barred.write("memory.swap.max", "max")
        assert parent.status()["limited_by"] is None and not complaints()


@pytest.mark.parametrize("where, file, value", [("own", "memory.swap.max", 0),
                                                ("parent", "memory.swap.max", 2 * MIB),
                                                ("own", "memory.min", SIZE),
                                                ("child", "memory.min", SIZE)])
def test_a_cgroup_file_in_the_way_is_named(make_cgroup, brd, where, file, value):
    parent = make_cgroup()
    own = make_cgroup(parent=parent)
    child = make_cgroup(parent=own)
    limiter = {"parent": parent, "own": own, "child": child}[where]
    with filled(child, SIZE):
        attach(own, brd, local=None)
        before = limiter.read(file)
        limiter.write(file, value)
        # With no swap allowed at all, attach refuses.
        assert farmemctl("attach", own, "--local", "4M", check=False).returncode == (not value)
        await_limit(own, f"{limiter}/{file}")
        assert own.await_idle()["reclaimable_bytes"] < SLACK
        limiter.write(file, before)
        own.attach("--local", "4M")
        settle(own, 4 * MIB)
        assert own.status()["limited_by"] is None


@pytest.mark.parametrize("how, words", [("lock", "unevictable"), ("pin", "VmPin")])
def test_memory_that_a_program_holds_is_named(cgroup, brd, how, words):
    with filled(cgroup, SIZE) as memory:
        getattr(memory, how)()
        attach(cgroup, brd, local=2 * SIZE)
        assert cgroup.status()["limited_by"] is None
        cgroup.attach("--local", "4M")
        await_limit(cgroup, words)
        assert cgroup.status()["reclaimable_bytes"] < SLACK


def test_tmpfs_that_swappiness_holds_is_named(cgroup, brd):
    file = Path("/dev/shm/unmapped")
    with setting("/proc/sys/vm/swappiness", 0), contextlib.ExitStack() as stack:
        stack.callback(file.unlink)
        cgroup.run("fallocate", f"--length={SIZE}", file)
        attach(cgroup, brd)
        assert cgroup.await_idle()["local_bytes"] >= SIZE
        await_limit(cgroup, "swappiness")


def test_a_full_backend(make_cgroup, make_backend):
    backend = make_backend("brd", size=4 * MIB)
    tenant, neighbour = make_cgroup(), make_cgroup()
    attach(neighbour, backend)
    with filled(tenant, 12 * MIB):
        attach(tenant, backend)
        await_health(backend, "degraded", "is full")
        for cgroup in (tenant, neighbour):
            assert cgroup.status()["limited_by"] == f"the backend '{backend}' is full"
        assert f"'{backend}' is full" in complaints()
        assert samples()[f'farmem_backend_full{{backend="{backend}"}}'] == 1
        wait_for(lambda: logged(backend, "is full"), "a line in the log")
        # A RAM disk saves nothing.
        assert_alerts(farmemctl("metrics").stdout,
                      {backend.name: ["FarmemBackendFull"], tenant: ["FarmemSavingNegative"]})
    wait_for(lambda: logged(backend, "has recovered"), "room")
    assert logged(backend, "is full") == 1 and not complaints()


def test_a_full_node_is_in_the_way_only_without_a_tier_below(cgroup, make_backend, brd):
    node = make_backend("node", size=4 * MIB)
    with filled(cgroup, 12 * MIB):
        attach(cgroup, node)
        await_limit(cgroup, f"'{node}' is full")
        assert backend_status(node)["health"] == "degraded" and str(node) in complaints()
        cgroup.attach("--backend", f"{node},{brd}")
        assert cgroup.status()["limited_by"] is None and not complaints()
        assert_alerts(farmemctl("metrics").stdout, {node.name: [], brd.name: []})


@pytest.mark.parametrize("where", ["parent", "child"])
def test_a_cpuset_without_the_node_is_in_the_way_only_without_swap(make_cgroup, make_backend, brd,
                                                                   where):
    node, parent = make_backend("node", size=16 * MIB), make_cgroup()
    own = make_cgroup(parent=parent)
    child = make_cgroup(parent=own)
    if where == "child":
        for cgroup in (parent, own):
            cgroup.write("cgroup.subtree_control", "+cpuset")
    limiter = {"parent": parent, "child": child}[where]
    limiter.write("cpuset.mems", "0")
    # The machine's own swap is no way out, as the evictors do not overflow from a node.
    with other_swap(), filled(child, 4 * MIB):
        attach(own, node, local=None)
        status = own.status()
        assert status["limited_by"] == f"{limiter}/cpuset.mems excludes node 1"
        assert "AllowedMemoryNodes=" in status["limited_remedy"]
        limiter.write("cpuset.mems", "0-1")
        assert own.status()["limited_by"] is None

        limiter.write("cpuset.mems", "0")
        own.attach("--backend", f"{node},{brd}")
        assert own.status()["limited_by"] is None
        own.write("memory.swap.max", 0)
        assert own.status()["limited_by"] == f"{own}/memory.swap.max is 0"


def test_a_childs_memory_low_is_in_the_way_only_without_swap(make_cgroup, make_backend, brd):
    node, own = make_backend("node", size=16 * MIB), make_cgroup(memory_low="max")
    child = make_cgroup(parent=own)
    with filled(child, 4 * MIB):
        attach(own, node, local=None)
        assert own.status()["limited_by"] is None
        child.write("memory.low", "max")
        assert own.status()["limited_by"] == f"{child}/memory.low is max"
        own.attach("--backend", f"{node},{brd}")
        assert own.status()["limited_by"] is None


def test_pages_on_a_node_count_for_their_service(make_cgroup, make_backend):
    own = make_cgroup()
    with filled(make_cgroup(parent=own), SIZE):
        attach(own, make_backend("node", size=16 * MIB))
        wait_for(lambda: own.status()["node_bytes"] >= SIZE - LOCAL, "pages on the node")
        status = own.await_idle()
        service = status["services"][1]
        for key in ("node_bytes", "far_bytes", "local_bytes"):
            assert service[key] == pytest.approx(status[key], abs=SLACK), key
        # The module's own memory counts against the attached cgroup's row.
        gross = status["saved_bytes"] + status["metadata_bytes"] + status["overhead_bytes"]
        assert service["saved_bytes"] == pytest.approx(gross, abs=SLACK / 4)


def test_a_full_pool_and_a_dead_server(cgroup, make_server, make_client):
    server = make_server(4 * MIB)
    pool = make_client([server], "--size", "32M", "--timeout", "1")
    labels = f'{{backend="{pool.name}",server="{server.endpoint()}"}}'
    with filled(cgroup, 12 * MIB) as memory:
        memory.lock_program()
        attach(cgroup, pool.name)
        await_limit(cgroup, f"'{pool.name}' is full")
        assert samples()[f"farmem_backend_server_up{labels}"] == 1
        assert_metrics_have_every_figure()

        server.close()
        wait_for(lambda: cgroup.status()["backend_health"] == "down", "the server to be missed")
        assert pool.name in complaints() and pool.name in cgroup.status()["limited_by"]
        assert samples()[f"farmem_backend_server_up{labels}"] == 0
        assert_metrics_have_every_figure()
    cgroup.remove()


def assert_metrics_have_every_figure():
    text = farmemctl("metrics").stdout
    run("promtool", "check", "metrics", input=text)
    names = set(re.findall(r"^\w+", text, re.MULTILINE))

    def check(prefix, figures):
        for key, value in figures.items():
            name = prefix + re.sub(r"_[mu]s$", "_seconds", key)
            if isinstance(value, (int, float)) and not key.startswith(("backend_", "from_")):
                # The histogram has the sum.
                assert {name, name + "_total"} & names or key == "read_latency_sum_ns", name

    for status in farmemctl("status", "--json"):
        check("farmem_", status)
        check("farmem_idle_", status["idle_ages"][0])
        check("farmem_service_", status["services"][0])
        for key in status["parameters"]:
            assert f'parameter="{key}"' in text
    for backend in farmemctl("backend", "list", "--json"):
        check("farmem_backend_", backend)
        for server in backend.get("servers", []):
            check("farmem_backend_server_", server)
            assert f'state="{server["state"]}"' in text


def test_metrics_have_every_figure(cgroup, make_backend):
    make_backend("node", size=16 * MIB)
    with offloaded(cgroup, make_backend("zram"), TYPED, size=SIZE) as memory:
        memory.verify()
        assert_metrics_have_every_figure()


def test_health_follows_a_device_that_fails(cgroup, faulty):
    backend = faulty.backend
    with offloaded(cgroup, backend, size=SIZE) as memory:
        memory.lock_program()
        cgroup.attach("--local", "max")
        cgroup.await_idle()

        # Nothing has asked the device since, so it is doctor that finds out.
        faulty.become("no writes")
        assert f"'{backend}' fails to write" in complaints()
        assert cgroup.status()["backend_health"] == "degraded"
        degraded = farmemctl("metrics").stdout
        faulty.become("healthy")
        await_health(backend, "ok")

        faulty.become("dead")
        assert memory.survey(first=memory.places().index("F" * 8), pages=8) == 8
        assert cgroup.status()["backend_health"] == "down"
        await_health(backend, "down", "fails to read")
        assert "fails to read" in cgroup.status()["limited_by"]
        assert samples()[f'farmem_backend_lost_pages{{backend="{backend}"}}'] == 8
        assert any(f"process {memory.pid} (checkmem)" in line for line in kernel_log())
        down = farmemctl("metrics").stdout
        faulty.become("healthy")
        await_health(backend, "ok")
        memory.verify()
    assert_alerts(degraded, {backend.name: ["FarmemBackendDegraded"]})
    assert_alerts(down, {backend.name: ["FarmemBackendDown", "FarmemReadsFailed"]}, before=degraded)


def test_health_follows_a_device_that_hangs(cgroup, faulty):
    attach(cgroup, faulty.backend)
    with faulty.suspended():
        assert "unanswered" in complaints() and "unanswered" in cgroup.status()["limited_by"]
        assert cgroup.status()["backend_health"] == "down"
        wait_for(lambda: logged(faulty.backend, "has left a request"), "a line in the log")
    await_health(faulty.backend, "ok")


def test_attach_turns_on_a_backend_that_was_swapped_off(cgroup, brd):
    with offloaded(cgroup, brd, size=SIZE) as memory:
        run("swapoff", "--all")
        assert "swapoff" in complaints() and "swapoff" in cgroup.status()["limited_by"]
        cgroup.attach()
        settle(cgroup)
        assert not complaints()
        memory.verify()


def remove_pins():
    shutil.rmtree(PINS)


def unmount_pins():
    run("umount", PINS.parent)


@pytest.mark.parametrize("lose", [remove_pins, unmount_pins])
def test_attach_repairs_lost_pins(cgroup, brd, lose):
    with offloaded(cgroup, brd, "fifo", size=SIZE) as memory:
        lose()
        if lose is remove_pins:
            wait_for(lambda: "pin" in (cgroup.status()["ejected_reason"] or ""), "the reason")
        assert "pins are gone" in cgroup.status()["pin_problem"] and "pins" in complaints()
        assert "farmemctl attach" in farmemctl("heat", cgroup, check=False).stderr

        cgroup.attach()
        status = cgroup.status()
        assert (status["policy"], status["pin_problem"], status["ejected_policy"]) == (
            "fifo", None, None)
        assert status["local_limit_bytes"] == LOCAL and not complaints()
        assert farmemctl("heat", cgroup, "--json")["processes"]
        memory.verify()


def test_a_lost_policy_that_is_not_shipped_is_asked_for(cgroup, brd):
    attach(cgroup, brd, policy=TYPED)
    Path(cgroup.status()["pin_path"], "link").unlink()
    done = farmemctl("attach", cgroup, check=False)
    assert done.returncode == 1 and "typed" in done.stderr and "give its file" in done.stderr
    cgroup.attach(TYPED)
    assert cgroup.status()["policy"] == "typed"


@pytest.mark.usefixtures("no_backend_left")
def test_free_swap_is_no_more_than_can_be_used(cgroup, tmp_path):
    def swap(field):
        return proc_bytes("/proc/meminfo", f"Swap{field}")

    with other_swap(32 * MIB), filled(cgroup, SIZE):
        others = swap("Total")
        cgroup.attach("builtin")
        cgroup.status()
        assert swap("Free") == pytest.approx(others + SIZE, abs=SLACK)
        cgroup.reclaim()
        cgroup.await_idle()
        assert swap("Free") == pytest.approx(others, abs=SLACK)
        assert swap("Total") == pytest.approx(others + SIZE, abs=SLACK)

    def warnings():
        return [check["detail"] for check in farmemctl("doctor", "--json")["checks"]
                if check["name"] == "killers" and check["status"] == "warning"]

    assert not warnings()
    # doctor knows a killer by its name alone.
    (tmp_path / "earlyoom").symlink_to("/bin/cat")
    with subprocess.Popen([tmp_path / "earlyoom"], stdin=subprocess.PIPE):
        assert "earlyoom" in warnings()[0]
