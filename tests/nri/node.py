# SPDX-License-Identifier: GPL-2.0
"""A real containerd with runc, and farmem-nri beside it."""

import importlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from harness import BUILD, TOP, farmemctl, run, wait_for
from harness.commands import PATIENCE, require_guest

from .images import PAUSE, image

PROGRAMS = BUILD / "tests/nri"
# The guest's root is an overlay, on which containerd cannot lay its own.
HOME = Path("/run/node")
SOCKET = HOME / "containerd.sock"
RUNC = TOP / "tests/nri/lean-runc"
CONFIG = Path("/etc/farmem/farmem.conf")
CALL_SECONDS = 200 * PATIENCE

sys.path.append(str(PROGRAMS))
grpc: Any = importlib.import_module("grpc")
cri: Any = importlib.import_module("cri_pb2")

RUNTIME = """
[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.{0}]
runtime_type = "io.containerd.runc.v2"
[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.{0}.options]
SystemdCgroup = {1}
BinaryName = "{2}"
"""
SETTINGS = f"""
version = 2
root = "{HOME}/root"
state = "{HOME}/state"
[grpc]
address = "{SOCKET}"
[timeouts]
"io.containerd.timeout.shim.load" = "100s"
"io.containerd.timeout.task.state" = "100s"
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{PAUSE}"
disable_apparmor = true
[plugins."io.containerd.grpc.v1.cri".containerd]
default_runtime_name = "DRIVER"
{RUNTIME.format("cgroupfs", "false", RUNC)}{RUNTIME.format("systemd", "true", RUNC)}
[plugins."io.containerd.nri.v1.nri"]
disable = false
plugin_registration_timeout = "100s"
plugin_request_timeout = "TIMEOUT"
"""


def configure(text: str) -> None:
    CONFIG.parent.mkdir(exist_ok=True)
    CONFIG.write_text(f"format = 1\n{text}")
    farmemctl("apply")


def status(cgroup: Path) -> Any:
    """None if it is not attached."""
    done = farmemctl("status", cgroup, "--json", check=False)
    return None if done.returncode else json.loads(done.stdout)


class Daemon:
    """A process that outlasts a test, with a log that starts afresh when it does."""

    def __init__(self, name: str) -> None:
        require_guest()
        HOME.mkdir(exist_ok=True)
        self.log = HOME / f"{name}.log"
        self.process: "subprocess.Popen[bytes] | None" = None

    def spawn(self, *command: object) -> None:
        self.kill()
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                list(map(str, command)), stdout=log, stderr=log,
                env=os.environ | {"PATH": f"{PROGRAMS}/containerd:{os.environ['PATH']}"})

    def signal(self, number: int) -> None:
        assert self.process
        self.process.send_signal(number)

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
        self.process = None

    def said(self, pattern: str) -> int:
        return len(re.findall(pattern, self.log.read_text()))

    def await_saying(self, pattern: str, times: int = 1) -> None:
        def ready() -> bool:
            assert self.process and self.process.poll() is None, self.log.read_text()
            return self.said(pattern) >= times

        wait_for(ready, f"'{pattern}' in {self.log}", timeout=200)


class Plugin(Daemon):
    CONNECTED = "connected to the runtime"

    def __init__(self) -> None:
        super().__init__("farmem-nri")

    def start(self, *arguments: object) -> None:
        self.spawn("farmem-nri", *arguments)


class Containerd(Daemon):
    def __init__(self, driver: str = "cgroupfs") -> None:
        super().__init__("containerd")
        self.driver = driver
        self.channel: Any = None

    def start(self, nri_timeout: str = "100s") -> None:
        """A busy host could make any plug-in miss the default timeout, which is 2 s."""
        settings = HOME / "containerd.toml"
        settings.write_text(SETTINGS.replace("TIMEOUT", nri_timeout).replace("DRIVER", self.driver))
        self.spawn(PROGRAMS / "containerd/containerd", "--config", settings)
        self.await_saying("containerd successfully booted")
        self.await_saying("Start streaming server")
        self.channel = grpc.insecure_channel(f"unix://{SOCKET}", [
            ("grpc.default_authority", "localhost"), ("grpc.use_local_subchannel_pool", 1)])

    def call(self, method: str, request: Any, service: str = "RuntimeService") -> bytes:
        send = self.channel.unary_unary(f"/runtime.v1.{service}/{method}")
        return bytes(send(request.SerializeToString(), timeout=CALL_SECONDS, wait_for_ready=True))

    def add_image(self, name: str, *command: str) -> None:
        (HOME / "image.tar").write_bytes(image(name, list(command)))
        run(PROGRAMS / "containerd/ctr", "--address", SOCKET, "--connect-timeout", "100s",
            "--namespace", "k8s.io", "images", "import", HOME / "image.tar", timeout=300)
        wait_for(lambda: self.call("ImageStatus", cri.ImageStatus(image={"id": name}),
                                   "ImageService"), f"the image {name}")

    def add_pause_image(self) -> None:
        self.add_image(PAUSE, "/bin/busybox", "sleep", "1000000")

    def listeners(self) -> int:
        """How often it has added a plug-in to those that it consults."""
        return self.said("plugin invocation order")
