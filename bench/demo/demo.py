# SPDX-License-Identifier: GPL-2.0
"""demo.py DATA: halve the local memory of a running Redis, with farmem and with Linux swap."""

import csv
import os
import sys
from dataclasses import dataclass
from pathlib import Path

from harness import MIB, Cgroup, run, wait_for
from loads import cache_program
from ram import base_pages_only, in_use, ram_disk_bytes, rehearse, settled
from systems import DEVICES, Farmem, Linux, System, warm_guest_memory

SOCKET = "/run/redis.sock"
FAR_SIZE = 256 * MIB
SWAP_ZRAM_SIZE = 96 * MIB  # its tables count against Linux, so it is no larger than it need be
REQUESTS = {"zram": 40_000, "rdma": 16_000}


@dataclass
class Load:
    rate: float
    p99_ms: float


@dataclass
class Outcome:
    name: str
    all_local: Load
    half_local: Load
    before: int  # of the machine's memory
    after: int
    read_pages: int

    @property
    def saved(self) -> int:
        return self.before - self.after


def redis(*command: str) -> str:
    return run("redis-cli", "-s", SOCKET, *command).stdout.strip()


def start_redis(cgroup: Cgroup, data: Path) -> None:
    cgroup.start("redis-server", "--port", 0, "--unixsocket", SOCKET, "--save", "", "--dir", "/run",
                 "--enable-debug-command", "local", "--loglevel", "warning")
    wait_for(lambda: run("redis-cli", "-s", SOCKET, "ping", check=False).returncode == 0, "Redis")
    with data.open("rb") as commands:
        run("redis-cli", "-s", SOCKET, "--pipe", stdin=commands)


def serve(requests: int) -> Load:
    """Uniformly random reads, the worst case: no policy can guess what comes next."""
    output = run("redis-benchmark", "-s", SOCKET, "-t", "get", "-n", requests, "-c", 4, "-P", 16,
                 "-r", redis("dbsize"), "--csv").stdout
    row = next(csv.DictReader(output.splitlines()))
    return Load(float(row["rps"]), float(row["p99_latency_ms"]))


def offload(system: System, device: str, data: Path) -> Outcome:
    print(f"\n{system.name} on {device} ({system.settings})")
    size = SWAP_ZRAM_SIZE if device == "zram" and isinstance(system, Linux) else FAR_SIZE
    empty = settled()
    with system.provide(device, size), Cgroup("redis") as cgroup:
        provided = settled()
        # Over RDMA, most of the set-up and all of the RAM disk stand for another machine.
        if device == "rdma":
            empty = provided - ram_disk_bytes()
        with base_pages_only():
            start_redis(cgroup, data)
        digest = redis("debug", "digest")
        all_local = serve(REQUESTS["zram"])
        before = in_use(cgroup) - provided
        print(f"  Redis holds {int(redis('dbsize')):,} values in {before / MIB:.0f} MiB; "
              f"digest {digest}")

        with system.limit(cgroup, cgroup.read_int("memory.current") // 2 // MIB * MIB):
            serve(REQUESTS[device] // 4)
            reads = system.counters(cgroup)["read_pages"]
            half_local = serve(REQUESTS[device])
            reads = system.counters(cgroup)["read_pages"] - reads
            if (now := redis("debug", "digest")) != digest:
                sys.exit(f"  THE DATA CHANGED: digest {now}")
            if "keyspace_misses:0" not in redis("info", "stats").split():
                sys.exit("  the load asked for keys that are not there")
            # The digest was a pass over all the data, after which any kept copies show.
            outcome = Outcome(f"{system.name}, {device}", all_local, half_local, before,
                              in_use(cgroup) - ram_disk_bytes() - empty, reads)
            print(f"  Still running, it saves {outcome.saved / MIB:.0f} MiB net, and serves "
                  f"{half_local.rate:,.0f} GETs a second")
            print(f"  The data is unchanged; digest {now}")
    return outcome


def print_table(outcomes: list[Outcome]) -> None:
    print(f"\n{'':22}{'saved MiB':>10}{'share':>7}{'RAM MiB':>11}{'GET/s':>9}"
          f"{'all local':>11}{'p99 ms':>8}{'pages read':>12}")
    for row in outcomes:
        print(f"{row.name:22}{row.saved / MIB:10.1f}{row.saved / row.before:7.0%}"
              f"{row.before / MIB:5.0f} ->{row.after / MIB:3.0f}{row.half_local.rate:9,.0f}"
              f"{row.all_local.rate:11,.0f}{row.half_local.p99_ms:8.1f}{row.read_pages:12,}")


def main() -> None:
    print(f"An unmodified Redis on stock Linux {os.uname().release}, holding the text of the "
          "kernel's headers.")
    for program in ("redis-server", "redis-cli", "redis-benchmark"):
        cache_program(program)
    warm_guest_memory()
    rehearse([Path(sys.argv[1])])
    systems: list[System] = [Farmem(), Linux(), Linux(headroom=MIB)]
    outcomes = {device: [offload(system, device, Path(sys.argv[1])) for system in systems]
                for device in REQUESTS}

    print_table([outcome for group in outcomes.values() for outcome in group])
    print()
    for device, (ours, *baselines) in outcomes.items():
        best = max(baseline.half_local.rate for baseline in baselines)
        most = max(baseline.saved for baseline in baselines)
        print(f"On {DEVICES[device]}, farmem saves {ours.saved / MIB:.0f} MiB net and Linux "
              f"{most / MIB:.0f}. It serves {ours.half_local.rate / best:.1f} times as many requests "
              "as the better Linux.")
    print("A saving is the memory that the machine has gained after a pass over the data, with "
          "compressed pages and all tables counted.")
    print("These are single runs in an emulated guest, which also runs the client and the memory "
          "server.")


if __name__ == "__main__":
    main()
