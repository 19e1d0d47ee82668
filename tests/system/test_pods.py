# SPDX-License-Identifier: GPL-2.0
# guest: --systemd
"""farmem-nri with a real containerd and runc. The tests ask for pods as a kubelet would."""

import fcntl
import re
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import MIB, TOP, farmemctl, run, wait_for
from nri.node import Containerd, Plugin, configure
from nri.pods import KEEPER, LIMIT, Container, Pod

RULES = """
[backend dense]
spec = zram:lz4
size = 64M

[backend private]
spec = zram
size = 16M

[pods default]
policy = builtin
allow-backends = zram, dense
max-pressure = 1%

[pods guaranteed]
backend = dense
max-far = max
"""
ALWAYS = RULES + "[pods besteffort]\noffload = always\nlocal = 32M\n"


class Node:
    def __init__(self):
        self.runtime, self.plugin = Containerd(), Plugin()
        self.runtime.start()
        self.runtime.add_pause_image()
        configure(RULES)

    def reconnect(self, cause):
        """Returns once the runtime consults the plug-in again."""
        before = self.runtime.listeners()
        cause()
        wait_for(lambda: self.runtime.listeners() > before, "the plug-in to connect", timeout=200)

    def await_attached(self, pod, times=1):
        self.plugin.await_saying(f"shop/{pod.name}: attached", times)
        return pod.status()


@pytest.fixture(scope="module")
def early():
    """The node, with a pod that has been running since before the plug-in's first start."""
    node = Node()
    pod = Pod(node.runtime, "early", limit=LIMIT, local="12.5%", policy="fifo", backend="Dense")
    container = Container(pod, "keeper", command=KEEPER).start()
    container.await_answer()
    assert container.swap_max() == 0 and not pod.status()
    node.reconnect(node.plugin.start)
    node.await_attached(pod)
    return node, pod, container


@pytest.fixture
def node(early):
    yield early[0]
    print(early[0].plugin.log.read_text(), early[0].runtime.log.read_text()[-6000:])


def test_a_running_pod_is_found_and_its_figures_have_its_names(node, early):
    _, pod, container = early
    assert container.swap_max() == LIMIT
    wait_for(lambda: int(container.read("memory.swap.current")) >= 6 * MIB, "pages to go far")
    status = pod.status()
    assert (status["policy"], status["backend"], status["overflow"]) == ("fifo", "dense", False)
    assert status["local_limit_bytes"] == 8 * MIB
    [row] = [row for row in status["services"] if row["container"]]
    assert (row["namespace"], row["pod"], row["container"]) == ("shop", "early", "keeper")
    assert row["service"].endswith(container.id) and row["far_bytes"] >= 4 * MIB
    assert re.search(r"^NAMESPACE +POD +CONTAINERS .*\nshop +early +keeper ", farmemctl("top").stdout)

    samples = [line for line in farmemctl("metrics").stdout.splitlines() if "{cgroup=" in line]
    assert samples and all('namespace="shop",pod="early"' in line for line in samples)
    named = [line for line in samples if 'container="keeper"' in line]
    assert named and named == [line for line in samples if container.id in line]
    container.verify()


def test_a_new_pod_under_systemd_stays_lifted_through_updates(node):
    pod = Pod(node.runtime, "late", "systemd", "guaranteed", pressure="0.5%")
    container = Container(pod).start()
    assert container.swap_max() == "max"
    status = node.await_attached(pod)
    assert (status["pressure_target_percent"], status["backend"]) == (0.5, "dense")
    assert [row["container"] for row in status["services"] if container.id in row["service"]] == [
        "main"]
    container.update(memory_limit=2 * LIMIT)
    assert (container.read("memory.max"), container.swap_max()) == (str(2 * LIMIT), "max")
    # So systemd will not put the old limit back when it is reloaded.
    assert run("systemctl", "show", "-P", "MemorySwapMax", container.cgroup.name).stdout == "infinity\n"


def test_a_bad_annotation_is_reported_and_the_pod_runs_untouched(node):
    pod = Pod(node.runtime, "greedy", local="8Mi", backend="private")
    assert Container(pod).start().swap_max() == 0
    assert node.plugin.said("shop/greedy: .*farmem/backend 'private'.*allow-backends is zram,") == 1
    assert not pod.status()


def test_pods_are_unharmed_when_it_dies_and_its_successor_takes_over(node, early):
    _, pod, container = early
    before = pod.status()
    second = run("farmem-nri", check=False)
    assert second.returncode == 1 and "another farmem-nri is running" in second.stderr
    node.plugin.kill()
    container.update(memory_limit=LIMIT // 2)
    assert container.swap_max() == 0
    container.verify()

    farmemctl("attach", pod.cgroup, "--local", "9M")
    node.reconnect(node.plugin.start)
    assert container.swap_max() == LIMIT // 2
    container.update(memory_limit=LIMIT)
    assert container.swap_max() == LIMIT
    after = pod.status()
    assert after["faults"] > before["faults"] and after["local_limit_bytes"] == 9 * MIB


@pytest.mark.slow
def test_defaults_follow_the_configuration_and_cover_their_class_alone(node):
    plain, other = Pod(node.runtime, "plain", qos="besteffort"), Pod(node.runtime, "other")
    container, bystander = Container(plain, limit=0).start(), Container(other).start()
    assert container.swap_max() == 0 and not plain.status()

    node.reconnect(lambda: configure(ALWAYS))
    assert node.await_attached(plain)["local_limit_bytes"] == 32 * MIB
    assert (container.swap_max(), bystander.swap_max(), other.status()) == ("max", 0, None)
    container.update(cpuset_cpus="0")
    assert (container.swap_max(), container.read("cpuset.cpus")) == ("max", "0")

    node.reconnect(lambda: configure(ALWAYS.replace("32M", "24M")))
    assert node.await_attached(plain, 2)["local_limit_bytes"] == 24 * MIB

    # One worker takes the pods in turn, so by the time it has done the last it has passed this one.
    farmemctl("detach", plain.cgroup)
    node.reconnect(node.plugin.start)
    node.await_attached(Pod(node.runtime, "last", local="16Mi"))
    assert not plain.status()
    node.reconnect(lambda: configure(ALWAYS))
    node.await_attached(plain)

    farmemctl("attach", other.cgroup, "builtin")
    node.reconnect(lambda: configure(RULES))
    node.plugin.await_saying("shop/plain: detached")
    assert not plain.status() and other.status()["pod"] == "other"


@pytest.mark.slow
def test_a_pod_starts_while_its_attach_waits_and_leaves_nothing_behind(node):
    with open("/run/farmem/lock", encoding="ascii") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        pod = Pod(node.runtime, "patient", local="16Mi")
        assert Container(pod).start().swap_max() == LIMIT
        assert not pod.status()
    status = node.await_attached(pod)
    files = lambda: list(Path("/run/farmem/pods").glob(f"{status['cgroup_id']}*"))
    assert files()
    pod.remove()
    Pod(node.runtime, "next")
    assert not files()
    wait_for(lambda: not Path(status["pin_path"]).exists(), "its pins to go")


@pytest.mark.slow
def test_a_failed_attach_is_tried_again(node):
    with open("/run/farmem/lock", encoding="ascii") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        pod = Pod(node.runtime, "barred", local="16Mi")
        (pod.cgroup / "memory.swap.max").write_text("0")
    node.plugin.await_saying("shop/barred: not attached yet: swap is forbidden")
    (pod.cgroup / "memory.swap.max").write_text("max")
    assert node.await_attached(pod)["local_limit_bytes"] == 16 * MIB


@pytest.mark.slow
def test_a_container_that_starts_without_its_lift_gets_it(node):
    container = Container(Pod(node.runtime, "missed", local="16Mi"))
    node.plugin.signal(signal.SIGSTOP)
    with ThreadPoolExecutor() as threads:
        started = threads.submit(container.start)
        wait_for(lambda: container.cgroup.exists() and "busybox" in "".join(
            Path(f"/proc/{pid}/comm").read_text() for pid in container.read("cgroup.procs").split()))
        (container.cgroup / "memory.swap.max").write_text("0")
        node.reconnect(lambda: node.plugin.signal(signal.SIGCONT))
        started.result()
    assert container.swap_max() == LIMIT


@pytest.mark.slow
def test_a_reply_may_be_longer_than_a_frame(node):
    node.plugin.kill()
    pod = Pod(node.runtime, "crowded", local="16Mi")
    containers = [Container(pod, f"c{number}") for number in range(45)]
    node.reconnect(node.plugin.start)
    node.plugin.await_saying(Plugin.CONNECTED)
    node.plugin.kill()
    assert [containers[i].start().swap_max() for i in (0, -1)] == [LIMIT, LIMIT]
    pod.remove()
    node.reconnect(node.plugin.start)


@pytest.mark.slow
def test_pods_start_while_it_hangs_and_it_outlives_the_runtime(node, early):
    node.runtime.start(nri_timeout="2s")
    wait_for(lambda: node.runtime.said("#1: ..90-farmem"), "the plug-in to connect", timeout=200)
    node.plugin.signal(signal.SIGSTOP)
    pod = Pod(node.runtime, "hasty", local="16Mi")
    container = Container(pod).start()
    assert container.swap_max() == 0 and node.runtime.said("closing plugin 90-farmem")
    node.plugin.signal(signal.SIGCONT)
    node.await_attached(pod)
    wait_for(lambda: container.swap_max() == LIMIT, "the lift", timeout=200)
    early[2].verify()
    node.runtime.start()


@pytest.mark.slow
def test_the_installed_unit_is_restarted_and_follows_farmem(node, early):
    node.plugin.kill()
    run("make", "-C", TOP, "install-tools", "install-nri", timeout=600)
    node.reconnect(lambda: run("systemctl", "start", "farmem-nri"))
    node.reconnect(lambda: run("systemctl", "kill", "-s", "KILL", "farmem-nri"))
    pod = Pod(node.runtime, "served", "systemd", local="16Mi", policy="lru")
    container = Container(pod).start()
    run("systemctl", "daemon-reload")
    assert container.swap_max() == LIMIT
    wait_for(lambda: (pod.status() or {}).get("policy") == "lru", "the pod to be attached")

    # Stopping it removes the backend dense, and so detaches the pods that use that.
    run("systemctl", "stop", "farmem")
    assert not early[1].status()
    run("systemctl", "start", "farmem")
    wait_for(lambda: (early[1].status() or {}).get("far_bytes"), "the pod to be attached again")
    early[2].verify()
    run("systemctl", "stop", "farmem-nri")
    assert pod.status()
