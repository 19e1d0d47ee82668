# SPDX-License-Identifier: GPL-2.0
"""Pods, made as a kubelet with its default, NoSwap, would make them."""

import os
import uuid
from typing import Any

from harness import CGROUP_ROOT, MIB, wait_for

from .images import PAUSE
from .node import HOME, Containerd, cri, status

NAMESPACES = {"network": 2, "pid": 1, "ipc": 2}  # the node's, the container's own, the node's
NO_SWAP = {"memory.swap.max": "0"}
NAMESPACE = "shop"
LIMIT = 64 * MIB

# It keeps 16 MiB, and checks them whenever it is asked to.
KEEPER = ["/bin/busybox", "awk", """BEGIN {
    filler = sprintf("%016000d", 0)
    for (i = 0; i < 1000; i++) kept[i] = i filler i
    do {
        good = 0
        for (i = 0; i < 1000; i++) good += kept[i] == i filler i
        print good >"/io/answer"; close("/io/answer"); close("/io/ask")
    } while ((getline <"/io/ask") >= 0)
}"""]


class Pod:
    def __init__(self, runtime: Containerd, name: str, driver: str = "cgroupfs",
                 qos: str = "burstable", limit: int = 0, **annotations: str) -> None:
        """`local="8Mi"` is the annotation farmem/local. `limit` needs the cgroupfs driver."""
        self.runtime, self.name, self.driver = runtime, name, driver
        uid = str(uuid.uuid4())
        levels = ["kubepods", *([] if qos == "guaranteed" else [qos]), f"pod{uid}"]
        if driver == "systemd":
            levels[-1] = levels[-1].replace("-", "_")
            levels = ["-".join(levels[:end + 1]) + ".slice" for end in range(len(levels))]
        self.cgroup = CGROUP_ROOT.joinpath(*levels)
        if limit:
            self.cgroup.mkdir(parents=True)
            for depth in range(len(levels)):
                CGROUP_ROOT.joinpath(*levels[:depth], "cgroup.subtree_control").write_text("+memory")
            (self.cgroup / "memory.max").write_text(str(limit))
        self.config = cri.Pod(
            metadata={"name": name, "uid": uid, "namespace": NAMESPACE},
            annotations={f"farmem/{key}": value for key, value in annotations.items()},
            linux={"cgroup_parent": "/" + "/".join(levels), "security": {"of_pod": NAMESPACES}})
        self.id: str = cri.Id.FromString(
            runtime.call("RunPodSandbox", cri.RunPodSandbox(pod=self.config, handler=driver))).id

    def status(self) -> Any:
        return status(self.cgroup)

    def remove(self) -> None:
        self.runtime.call("RemovePodSandbox", cri.Id(id=self.id))
        if self.driver == "cgroupfs":
            self.cgroup.rmdir()


class Container:
    """It is created, and not yet started."""

    def __init__(self, pod: Pod, name: str = "main", limit: int = LIMIT,
                 command: list[str] | None = None) -> None:
        self.runtime = pod.runtime
        self.io = HOME / f"{pod.name}-{name}"
        self.io.mkdir()
        os.mkfifo(self.io / "ask")
        config = cri.Container(
            name={"id": name}, image={"id": PAUSE}, command=command,
            mounts=[{"container_path": "/io", "host_path": str(self.io)}],
            linux={"resources": {"memory_limit": limit, "unified": NO_SWAP},
                   "security": {"of_container": NAMESPACES}})
        self.id: str = cri.Id.FromString(self.runtime.call("CreateContainer", cri.CreateContainer(
            pod_id=pod.id, container=config, pod=pod.config))).id
        self.cgroup = pod.cgroup / (
            f"cri-containerd-{self.id}.scope" if pod.driver == "systemd" else self.id)

    def start(self) -> "Container":
        self.runtime.call("StartContainer", cri.Id(id=self.id))
        return self

    def update(self, **resources: object) -> None:
        self.runtime.call("UpdateContainerResources", cri.UpdateContainerResources(
            id=self.id, resources=resources | {"unified": NO_SWAP}))

    def read(self, file: str) -> str:
        return (self.cgroup / file).read_text().strip()

    def swap_max(self) -> int | str:
        text = self.read("memory.swap.max")
        return text if text == "max" else int(text)

    def await_answer(self) -> None:
        """Of a KEEPER, which gives its first once it has filled its memory."""
        answer = self.io / "answer"
        assert wait_for(lambda: answer.exists() and answer.read_text(), "an answer") == "1000\n"
        answer.unlink()

    def verify(self) -> None:
        def ask() -> bool:
            try:
                os.close(os.open(self.io / "ask", os.O_WRONLY | os.O_NONBLOCK))
            except OSError:
                return False
            return True

        wait_for(ask, "the container to listen")
        self.await_answer()
