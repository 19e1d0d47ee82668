# SPDX-License-Identifier: GPL-2.0
"""A server and a client of the library, and the checks that hold over both transports."""

import contextlib
import json
import os
import re
import signal
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from harness import BUILD, MIB, PAGE, TOP, make_key, wait_for

PROGRAMS = BUILD / "tests/bin"
PLUGINS = BUILD / "tests/plugins"
IN_GUEST = bool(os.environ.get("FARMEM_GUEST"))
# The sanitizers are for the host: an emulated guest is slow enough as it is.
FARMEMD = BUILD / "bin/farmemd" if IN_GUEST else PROGRAMS / "farmemd-asan"
CLIENT = PROGRAMS / ("lib-client" if IN_GUEST else "lib-client-asan")


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


class Server:
    """A farmemd: for "tcp" on loopback, for "rdma" on the guest's device, or for "both"."""

    def __init__(self, kind: str, size: int = 64 * MIB, *options: object,
                 program: Path = FARMEMD) -> None:
        self.scratch = tempfile.TemporaryDirectory()
        self.directory = Path(self.scratch.name)
        self.key = make_key(self.directory / "key")
        self.size, self.port = size, free_port()
        self.rdma, self.tcp = f"192.0.2.1:{self.port}", f"127.0.0.1:{self.port}"
        self.store = f"tcp://{self.tcp}" if kind == "tcp" else f"rdma://{self.rdma}"
        self.command = [str(word) for word in (
            program, *["--listen", self.rdma] * (kind != "tcp"),
            *["--tcp", self.tcp] * (kind != "rdma"), "--size", f"{size}B", "--key", self.key,
            "--status", self.directory / "status", *options)]
        self.start()

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, *_: object) -> None:
        log, status = self.log(), self.process.poll()
        self.kill()
        self.scratch.cleanup()
        assert status in (None, 0, -signal.SIGKILL), log

    def start(self) -> None:
        status = self.directory / "status"
        status.unlink(missing_ok=True)
        with (self.directory / "log").open("a") as log:
            self.process = subprocess.Popen(self.command, stdin=subprocess.DEVNULL, stderr=log)
        wait_for(lambda: self.process.poll() is not None or status.exists(), "farmemd to listen",
                 interval=0.01)
        assert self.process.poll() is None, self.log()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    @contextlib.contextmanager
    def stopped(self) -> Iterator[None]:
        """What arrives meanwhile is all ready at once, and no time passes for the server."""
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def log(self) -> str:
        return (self.directory / "log").read_text()

    def status(self) -> Any:
        return json.loads((self.directory / "status").read_text())

    def used(self) -> int:
        return int(self.status()["used_bytes"])

    def environment(self, **more: str) -> dict[str, str]:
        return {**os.environ, "FARMEM_STORE": self.store, "FARMEM_KEY": str(self.key), **more}

    def pool_address(self) -> int:
        maps = Path(f"/proc/{self.process.pid}/maps").read_text()
        start, = (int(first, 16) for first, end in re.findall(r"^(\w+)-(\w+) ", maps, re.MULTILINE)
                  if int(end, 16) - int(first, 16) == self.size)
        return start

    def corrupt(self) -> None:
        """Flip a bit in the middle of each page of the pool that holds data there."""
        start = self.pool_address()
        with open(f"/proc/{self.process.pid}/mem", "r+b", buffering=0) as memory:
            for address in range(start + PAGE // 2, start + self.size, PAGE):
                if any(data := os.pread(memory.fileno(), 8, address)):
                    os.pwrite(memory.fileno(), bytes([data[0] ^ 1]), address)


class Client:
    """Drives client.c. Calling it gives the count of each outcome, such as {"OK": 5}."""

    def __init__(self, process: "subprocess.Popen[str]") -> None:
        self.process = process
        self.error = ""
        self.answer()

    def answer(self) -> Any:
        assert self.process.stdout
        counts, _, self.error = self.process.stdout.readline().partition("}")
        assert counts, "the client died"
        return json.loads(counts + "}")

    def __call__(self, command: str) -> Any:
        print(command, file=self.process.stdin, flush=True)
        return self.answer()


@contextlib.contextmanager
def client(environment: dict[str, str], *prefix: str) -> Iterator[Client]:
    with subprocess.Popen([*prefix, str(CLIENT)], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                          text=True, env=environment, cwd=TOP) as process:
        try:
            yield Client(process)
        except BaseException:
            process.kill()
            raise
    assert process.returncode in (0, -signal.SIGKILL)


def check_loss(kind: str, harm: str) -> None:
    """After "restart" or "pause", far objects give errors, and local ones still work."""
    patience = "60000" if harm == "restart" else "4000"
    with Server(kind, 64 * MIB, "--grace", 2) as server, \
            client(server.environment(FARMEM_TEST_TIMEOUT_MS=patience)) as ask:
        assert ask("put 20") == ask("get 20") == {"OK": 20}
        assert ask("write 1500") == {"OK": 1500}
        if harm == "restart":
            server.kill()
            server.start()
        else:
            server.process.send_signal(signal.SIGSTOP)
        outcomes = ask("check")
        assert set(outcomes) == {"OK", "ENOTCONN"} and 100 < outcomes["OK"] < 512
        assert "the store is lost" in ask.error

        server.process.send_signal(signal.SIGCONT)
        assert ask("get 21")["ENOTCONN"] and ask("put 1") == {"OK": 0, "ENOTCONN": 1}
        assert ask("write 1000")["ENOTCONN"] == 1
        assert ask("check")["OK"] >= outcomes["OK"]
        wait_for(lambda: not server.used(), "the server to take its memory back")


def check_full(ask: Client) -> None:
    """The store has room for 8 MiB. Nothing is lost when that is used up, and it can be reused."""
    for _ in range(2):
        outcomes = ask("write 5000")
        assert outcomes["ENOSPC"] == 1 and 2000 < outcomes["OK"] < 2560
        assert "the store is full" in ask.error
        # Reading a far object takes local memory, which only dirty ones can give up.
        assert set(ask("check")) <= {"OK", "ENOSPC"}
        ask("free")
    assert ask("write 1500") == ask("check") == {"OK": 1500}


def check_quota(kind: str) -> None:
    with Server(kind, 16 * MIB, "--quota", "8M", "--grace", 2) as server, \
            client(server.environment()) as other:
        assert other("write 1500") == {"OK": 1500}
        with client(server.environment()) as ask:
            check_full(ask)
            ask.process.kill()
        wait_for(lambda: [entry["name"] for entry in server.status()["clients"]] ==
                 [f"{CLIENT.name}[{other.process.pid}]"], "the dead one to go")
        wait_for(lambda: server.used() == 8 * MIB, "its memory")
        assert other("check") == {"OK": 1500}


def refusal(environment: dict[str, str]) -> str:
    done = subprocess.run([CLIENT], stdin=subprocess.DEVNULL, capture_output=True, text=True,
                          env=environment, timeout=120, check=False)
    assert done.returncode == 1, done.stderr
    return done.stderr


def check_keys(kind: str) -> None:
    with Server(kind) as server:
        wrong = str(make_key(server.directory / "wrong"))
        assert re.match("EACCES.*refused the key", refusal(server.environment(FARMEM_KEY=wrong)))
        assert "FARMEM_KEY" in refusal(server.environment(FARMEM_KEY=""))
        server.kill()
        assert "ECONNREFUSED" in refusal(server.environment())
