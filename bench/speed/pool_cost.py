# SPDX-License-Identifier: GPL-2.0
"""What checksums and a second copy cost, and a fault beside a raw read. Runs in one guest."""

import contextlib
import ctypes
import json
import statistics
import time

from harness import MIB, PAGE, Cgroup, wait_for
from pool.parts import KEY, Client, Server
from pool.wire import Session

SIZE = 16 * MIB
PAGES = SIZE // PAGE
ROUNDS = 3


def checksum_us() -> float:
    """The module's hash, from its author's library: the kernel's copy cannot be called from here."""
    xxh64 = ctypes.CDLL("libxxhash.so.0").XXH64
    xxh64.argtypes = [ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64]
    data, times = bytes(range(256)) * (MIB // 256), []
    for _ in range(51):
        start = time.perf_counter()
        xxh64(data, MIB, 1)
        times.append(time.perf_counter() - start)
    return statistics.median(times) * 1e6 * PAGE / MIB


def raw_read_us(server: Server) -> float:
    with Session(server.endpoint(), KEY) as session:
        queue, chunk = session.log_in().join(), session.alloc()
        median = int.from_bytes(queue.ask("time", chunk.address, chunk.rkey), "big") / 1000
        session.free(chunk)
    return median


def touch(client: Client, access: str, evicting: bool) -> dict[str, float]:
    """Without eviction, nearly all is far at first, so that the median touch is a fault."""
    local, touches = (SIZE // 2, PAGES) if evicting else (4 * MIB, PAGES // 4)
    with Cgroup() as cgroup:
        process = cgroup.start("bench-touch", SIZE // MIB, 1, touches, "random", access, "base")
        assert process.stdout
        process.stdout.readline()
        cgroup.attach("builtin", "--backend", client.name, "--local", f"{local}B")
        wait_for(lambda: cgroup.read_int("memory.current") <= local, "the cgroup to shrink")
        if not evicting:
            cgroup.attach("--local", "max")
        faults = cgroup.status()["faults"]
        print(1, file=process.stdin, flush=True)
        figures: dict[str, float] = json.loads(process.stdout.readline())
        return figures | {"faults": cgroup.status()["faults"] - faults}


def measure(servers: list[Server]) -> dict[str, float]:
    figures = {"checksum of a page, us": checksum_us(),
               "raw 4 KiB verbs read, median us": raw_read_us(servers[0])}
    for copies in (1, 2):
        with contextlib.closing(Client([server.endpoint() for server in servers],
                                       ("--copies", str(copies)))) as client:
            label = f"--copies {copies}"
            figures[f"{label}: demand fault, median us"] = touch(client, "read", False)["p50_us"]
            for access in ("read", "write"):
                run = touch(client, access, True)
                figures[f"{label}: random {access}s a second"] = run["rate"]
                figures[f"{label}: faults in those {PAGES} {access}s"] = run["faults"]
    return figures


def main() -> None:
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(contextlib.closing(Server(3 * SIZE))) for _ in range(2)]
        for server in servers:
            server.start()
        rounds = [measure(servers) for _ in range(ROUNDS)]
    print(f"Median (least to most) of {ROUNDS} rounds. Times are emulated.")
    for name in rounds[0]:
        values = [figures[name] for figures in rounds]
        print(f"{name:48} {statistics.median(values):9,.1f}  "
              f"({min(values):,.1f} to {max(values):,.1f})")


if __name__ == "__main__":
    main()
