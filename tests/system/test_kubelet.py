# SPDX-License-Identifier: GPL-2.0
# guest: --systemd --memory 3G
"""A real kubelet, without an API server, runs Redis in a static pod, under each cgroup driver."""

import json
import re
import shutil

import pytest
from harness import CGROUP_ROOT, MIB, farmemctl, run, wait_for
from nri.node import HOME, PROGRAMS, SOCKET, Containerd, Daemon, Plugin, configure

pytestmark = pytest.mark.slow

REDIS = "localhost/redis:test"
MANIFESTS = HOME / "manifests"
LIMIT = 128 * MIB
PORTS = {"far": 6380, "near": 6381}


def add_pod(name, annotations):
    redis = {"name": "redis", "image": REDIS, "imagePullPolicy": "Never",
             "command": ["/usr/bin/redis-server", "--port", str(PORTS[name]), "--bind", "127.0.0.1",
                         "--save", "", "--enable-debug-command", "yes"],
             "resources": {"requests": {"memory": "32Mi"}, "limits": {"memory": "128Mi"}}}
    (MANIFESTS / f"{name}.json").write_text(json.dumps({
        "apiVersion": "v1", "kind": "Pod",
        "metadata": {"name": name, "namespace": "shop", "annotations": annotations},
        "spec": {"hostNetwork": True, "containers": [redis], "terminationGracePeriodSeconds": 1}}))


def ask(name, *command, check=True):
    return run("redis-cli", "-p", PORTS[name], *command, check=check, timeout=300).stdout.strip()


def await_redis(name, other_than=None):
    """The id of its run."""
    def running():
        ids = re.findall(r"run_id:(\w+)", ask(name, "info", "server", check=False))
        return ids and ids[0] != other_than and ids[0]

    return wait_for(running, f"the pod {name}", timeout=400, interval=1)


def swap_limits():
    """By port."""
    limits = {}
    for pid in run("pgrep", "-x", "redis-server").stdout.split():
        with open(f"/proc/{pid}/cgroup", encoding="ascii") as cgroup, \
                open(f"/proc/{pid}/cmdline", encoding="ascii") as title:
            path = CGROUP_ROOT / cgroup.read().strip().removeprefix("0::/")
            limits[int(re.findall(r":(\d+)", title.read())[0])] = int(
                (path / "memory.swap.max").read_text())
    return limits


@pytest.fixture(params=["systemd", "cgroupfs"])
def node(request):
    runtime, plugin, kubelet = Containerd(request.param), Plugin(), Daemon("kubelet")
    runtime.start()
    runtime.add_pause_image()
    runtime.add_image(REDIS, "/usr/bin/redis-server")
    # The backend is a swap device already, as it would be when a node boots.
    configure("[backend dense]\nspec = zram:lz4\n[pods burstable]\nbackend = dense\n")
    plugin.start()
    MANIFESTS.mkdir()
    (HOME / "kubelet.json").write_text(json.dumps({
        "apiVersion": "kubelet.config.k8s.io/v1beta1", "kind": "KubeletConfiguration",
        "failSwapOn": False, "cgroupDriver": request.param, "staticPodPath": str(MANIFESTS),
        "containerRuntimeEndpoint": f"unix://{SOCKET}", "enableServer": False, "healthzPort": 0,
        "authentication": {"webhook": {"enabled": False}}, "authorization": {"mode": "AlwaysAllow"},
        "makeIPTablesUtilChains": False, "localStorageCapacityIsolation": False,
        "evictionHard": {"memory.available": "10Mi"}, "imageGCHighThresholdPercent": 100,
        "resolvConf": "", "runtimeRequestTimeout": "10m"}))
    kubelet.spawn(PROGRAMS / "kubelet/kubelet", "--config", HOME / "kubelet.json", "--root-dir",
                  HOME / f"kubelet-{request.param}", "--hostname-override", "node", "--node-ip",
                  "192.0.2.1")
    kubelet.await_saying("Started kubelet")
    yield plugin
    for daemon in (kubelet, plugin, runtime):
        print(daemon.log.read_text()[-6000:])
        daemon.kill()
    shutil.rmtree(MANIFESTS)


def test_a_redis_pod_is_offloaded_and_its_neighbour_is_not(node):
    add_pod("far", {"farmem/local": "24Mi", "farmem/policy": "s3fifo"})
    add_pod("near", {})
    first_run = await_redis("far")
    await_redis("near")
    node.await_saying("shop/far-node: attached")
    assert swap_limits() == {PORTS["far"]: LIMIT, PORTS["near"]: 0}

    for name in PORTS:
        ask(name, "debug", "populate", 12000, "key", 4000)
    wait_for(lambda: farmemctl("status", "--json")[0]["far_bytes"] >= 24 * MIB, "pages to go far")
    [status] = farmemctl("status", "--json")
    assert (status["namespace"], status["pod"], status["containers"]) == ("shop", "far-node", ["redis"])
    assert (status["policy"], status["backend"]) == ("s3fifo", "dense") and status["saved_bytes"] > 0
    metrics = farmemctl("metrics").stdout
    run("promtool", "check", "metrics", input=metrics)
    far = re.search(r'^farmem_service_far_bytes\{.*namespace="shop",pod="far-node",container="redis"\} '
                    r"(\d+)$", metrics, re.MULTILINE)
    assert int(far[1]) >= 20 * MIB

    node.kill()
    assert ask("far", "debug", "digest") == ask("near", "debug", "digest") != "0" * 40
    assert await_redis("far") == first_run

    # The kubelet starts a new container in the same pod.
    node.start()
    node.await_saying(Plugin.CONNECTED)
    ask("far", "shutdown", "nosave")
    await_redis("far", other_than=first_run)
    assert swap_limits()[PORTS["far"]] == LIMIT
    [again] = farmemctl("status", "--json")
    assert again["cgroup_id"] == status["cgroup_id"]
    assert [row["container"] for row in again["services"]].count("redis") == 1

    for manifest in MANIFESTS.iterdir():
        manifest.unlink()
    wait_for(lambda: not farmemctl("status", "--json") and not ask("near", "ping", check=False),
             "the attachment to end with its pod", timeout=400, interval=1)
