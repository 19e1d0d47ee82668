# SPDX-License-Identifier: GPL-2.0
"""A server and a client under checked load. Their methods take and return only what JSON can
carry, so that guests.py can drive them from outside their guests."""

import contextlib
import itertools
import json
import os
import re
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from harness import MIB, PAGE, Cgroup, run, wait_for
from harness.backends import ADDRESS, LISTEN_OPTIONS, use_aes_instructions
from harness.resident import farmemctl
from workloads import CheckMem

KEY = bytes(range(32))

_ports = itertools.count(18000)
_numbers = itertools.count()


def key_file(key: bytes = KEY) -> Path:
    descriptor, path = tempfile.mkstemp(prefix="key")
    os.write(descriptor, key)
    os.close(descriptor)
    return Path(path)


class Server:
    """A farmemd on this guest's address. `options` are further arguments."""

    def __init__(self, size: int = 64 * MIB, options: tuple[str, ...] = (),
                 host: str = ADDRESS, prefix: tuple[str, ...] = (),
                 transport: str = "rdma") -> None:
        self.size = size
        self.directory = Path(tempfile.mkdtemp())
        self.directory.chmod(0o777)
        self.key = key_file()
        self._endpoint = f"{host}:{next(_ports)}"
        self.command = [*prefix, "farmemd", LISTEN_OPTIONS[transport], self._endpoint,
                        "--size", f"{size}B", "--key", str(self.key),
                        "--status", str(self.directory / "status"), *options]
        self.process: subprocess.Popen[bytes] | None = None

    def endpoint(self) -> str:
        return self._endpoint

    def start(self) -> None:
        (self.directory / "status").unlink(missing_ok=True)
        with (self.directory / "log").open("a") as log:
            self.process = subprocess.Popen(self.command, stdin=subprocess.DEVNULL, stdout=log,
                                            stderr=log)
        wait_for(lambda: self.process.poll() is not None or (self.directory / "status").exists(),
                 "farmemd to listen")
        assert self.process.poll() is None, self.log()

    def signal(self, name: str) -> None:
        self.process.send_signal(signal.Signals[name])

    def close(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def log(self) -> str:
        return (self.directory / "log").read_text()

    def status(self) -> Any:
        return json.loads((self.directory / "status").read_text())

    def pool_address(self) -> int:
        maps = Path(f"/proc/{self.process.pid}/maps").read_text()
        start, = (int(first, 16) for first, end in re.findall(r"^(\w+)-(\w+) ", maps, re.MULTILINE)
                  if int(end, 16) - int(first, 16) == self.size)
        return start

    def corrupt(self, pages: int) -> int:
        """Flip a bit in so many of the pages that hold data. Returns how many there were."""
        start, flipped = self.pool_address(), 0
        with open(f"/proc/{self.process.pid}/mem", "r+b", buffering=0) as memory:
            for address in range(start + 100, start + self.size, PAGE):
                data = os.pread(memory.fileno(), 16, address)
                if any(data) and flipped < pages:
                    os.pwrite(memory.fileno(), bytes([data[0] ^ 1]), address)
                    flipped += 1
        return flipped


class Client:
    """A backend, and processes that know every byte that they keep on it."""

    def __init__(self, endpoints: list[str], options: tuple[str, ...] = (),
                 transport: str = "rdma") -> None:
        if any(option.startswith("--encrypt") for option in options):
            use_aes_instructions()
        self.name = f"pool{next(_numbers)}"
        self.stack = contextlib.ExitStack()
        farmemctl("backend", "add", self.name, f"{transport}://" + ",".join(endpoints), "--key",
                  key_file(), *options)
        self.stack.callback(farmemctl, "backend", "remove", self.name, "--force")

    def close(self) -> None:
        self.stack.close()

    def load(self, size: int = 16 * MIB, local: int = 6 * MIB, wait: bool = True) -> None:
        self.cgroup = self.stack.enter_context(Cgroup())
        self.memory = self.stack.enter_context(CheckMem(self.cgroup, size))
        self.memory.lock_program()
        self.memory.fill("random")
        self.cgroup.attach("builtin", "--backend", self.name, "--local", f"{local}B")
        if wait:
            self.await_far(size - local)

    def load_without_budget(self, size: int) -> None:
        self.cgroup = self.stack.enter_context(Cgroup())
        self.cgroup.attach("builtin", "--backend", self.name, "--local", "max")
        self.memory = self.stack.enter_context(CheckMem(self.cgroup, size))
        self.memory.fill("random")

    def await_far(self, size: int) -> None:
        wait_for(lambda: self.cgroup.status()["far_bytes"] >= size - MIB, "pages to go far")

    def do(self, method: str, *arguments: Any) -> Any:
        """Call a method of the CheckMem."""
        return getattr(self.memory, method)(*arguments)

    def command(self, verb: str, *arguments: str) -> None:
        farmemctl("backend", verb, self.name, *arguments)

    def attachment(self) -> Any:
        return self.cgroup.status()

    def state(self) -> Any:
        return next(backend for backend in farmemctl("backend", "list", "--json")
                    if backend["name"] == self.name)

    def server(self, endpoint: str) -> Any:
        return next(server for server in self.state()["servers"] if server["address"] == endpoint)

    def await_server(self, endpoint: str, key: str, value: object) -> None:
        wait_for(lambda: self.server(endpoint)[key] == value, f"{key} of {endpoint} to be {value}")

    def await_copies(self) -> None:
        """Wait until every page has all its copies again."""
        def whole() -> bool:
            state = self.state()
            assert not state["lost_pages"], state
            return not state["degraded_pages"] and not state["unreachable_pages"]

        wait_for(whole, "the rebuild", timeout=120, interval=0.2)


class Device:
    """This guest's RDMA device."""

    def delete(self) -> None:
        run("rdma", "link", "delete", "rxe0")

    def create(self) -> None:
        run("rdma", "link", "add", "rxe0", "type", "rxe", "netdev", "far0")


class Machine:
    """This guest as a whole."""

    def __init__(self) -> None:
        self.stack = contextlib.ExitStack()

    def close(self) -> None:
        self.stack.close()

    def add_ipv6_address(self, address: str) -> None:
        run("ip", "address", "replace", f"{address}/64", "dev", "far0", "nodad")

    def leave_available(self, size: int) -> None:
        """Lock all but so much of the memory."""
        ballast = self.stack.enter_context(CheckMem(None, (self.available() - size) // MIB * MIB))
        ballast.lock()

    def available(self) -> int:
        return int(re.findall(r"MemAvailable: +(\d+)", Path("/proc/meminfo").read_text())[0]) << 10

    def counters(self) -> dict[str, int]:
        lines = Path("/proc/vmstat").read_text().splitlines()
        return {name: int(value) for name, value in map(str.split, lines)}
