# SPDX-License-Identifier: GPL-2.0
"""Guests on a private link, in which the host makes and drives the objects of parts.py.

Run as a program, this is the guest's half: it answers each line of JSON with one.
"""

import json
import os
import signal
import subprocess
import sys
import traceback
from pathlib import Path
from typing import Any

from harness import TOP


class Remote:
    def __init__(self, guest: "Guest", number: int) -> None:
        self.guest, self.number = guest, number

    def __getattr__(self, method: str) -> Any:
        return lambda *arguments: self.guest.ask(self.number, method, arguments, {})


class Guest:
    def __init__(self, link: Path, address: str, cpus: int) -> None:
        self.address = address
        self.cut = link / f"{address}.cut"
        self.process = subprocess.Popen(
            [TOP / "tests/vm/run", "--timeout", "3400", "--memory", "1G", "--cpus", str(cpus),
             "--stdin", "--link", link, "--address", address, "--log", link / f"{address}.log",
             "--", sys.executable, "-m", "pool.guests"],
            cwd=TOP / "tests", stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1)

    def ask(self, *request: object) -> Any:
        print(json.dumps(request), file=self.process.stdin)
        line = self.process.stdout.readline()
        assert line, f"the guest {self.address} ended with {self.process.wait()}"
        reply = json.loads(line)
        assert "error" not in reply, f"in the guest {self.address}:\n{reply['error']}"
        return reply["result"]

    def make(self, kind: str, *arguments: object, **options: object) -> Remote:
        return Remote(self, self.ask(None, kind, arguments, options))

    def pause(self) -> None:
        self.process.send_signal(signal.SIGUSR1)

    def resume(self) -> None:
        self.process.send_signal(signal.SIGUSR2)

    def crash(self) -> None:
        self.process.terminate()
        self.process.wait()

    def close(self) -> None:
        """The runner's exit status tells whether the kernel stayed silent."""
        if self.process.returncode is None:
            self.resume()
            self.process.communicate()
            assert self.process.returncode == 0, f"the guest {self.address} failed"


def serve() -> None:
    from . import parts

    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    objects = []
    for line in sys.stdin:
        number, name, arguments, options = json.loads(line)
        try:
            if number is None:
                objects.append(getattr(parts, name)(*arguments, **options))
                reply = {"result": len(objects) - 1}
            else:
                reply = {"result": getattr(objects[number], name)(*arguments)}
        except Exception:
            reply = {"error": traceback.format_exc()}
        print(json.dumps(reply), file=replies)


if __name__ == "__main__":
    serve()
