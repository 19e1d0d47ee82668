# SPDX-License-Identifier: GPL-2.0
"""demo.py DATA: halve the local memory of a running Redis, with farmem and with Linux swap."""

import csv
import os
import sys
from dataclasses import dataclass
from pathlib import Path

from harness import MIB, Cgroup, run, wait_for
from systems import DEVICES, Farmem, Linux, System, warm_guest_memory

SOCKET = "/run/redis.sock"
FAR_SIZE = 256 * MIB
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
    before: int
    after: int
    zram: int
    read_pages: int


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


def zram_bytes() -> int:
    return sum(int(stat.read_text().split()[2]) for stat in Path("/sys/block").glob("zram*/mm_stat"))


def offload(system: System, device: str, data: Path) -> Outcome:
    print(f"\n{system.name} on {device} ({system.settings})")
    with system.provide(device, FAR_SIZE), Cgroup("redis") as cgroup:
        start_redis(cgroup, data)
        digest = redis("debug", "digest")
        all_local = serve(REQUESTS["zram"])
        before = cgroup.read_int("memory.current")
        print(f"  Redis holds {int(redis('dbsize')):,} values in {before / MIB:.0f} MiB; "
              f"digest {digest}")

        with system.limit(cgroup, before // 2 // MIB * MIB):
            serve(REQUESTS[device] // 4)
            reads = system.counters(cgroup)["read_pages"]
            half_local = serve(REQUESTS[device])
            outcome = Outcome(f"{system.name}, {device}", all_local, half_local, before,
                              cgroup.read_int("memory.current"), zram_bytes(),
                              system.counters(cgroup)["read_pages"] - reads)
            print(f"  Still running, now in {outcome.after / MIB:.0f} MiB, it serves "
                  f"{half_local.rate:,.0f} GETs a second")
            if (now := redis("debug", "digest")) != digest:
                sys.exit(f"  THE DATA CHANGED: digest {now}")
            if "keyspace_misses:0" not in redis("info", "stats").split():
                sys.exit("  the load asked for keys that are not there")
            print(f"  The data is unchanged; digest {now}")
    return outcome


def print_table(outcomes: list[Outcome]) -> None:
    print(f"\n{'':22}{'local MiB':>10}{'zram MiB':>10}{'saved MiB':>11}{'GET/s':>9}"
          f"{'all local':>11}{'p99 ms':>8}{'pages read':>12}")
    for row in outcomes:
        print(f"{row.name:22}{row.before / MIB:4.0f} ->{row.after / MIB:3.0f}{row.zram / MIB:10.0f}"
              f"{(row.before - row.after - row.zram) / MIB:11.0f}{row.half_local.rate:9,.0f}"
              f"{row.all_local.rate:11,.0f}{row.half_local.p99_ms:8.1f}{row.read_pages:12,}")


def main() -> None:
    print(f"An unmodified Redis on stock Linux {os.uname().release}, holding the text of the "
          "kernel's headers.")
    # Whoever reads a file first is charged for it, and that should not be Redis's cgroup.
    run("sh", "-c", "cat /usr/bin/redis-server $(ldd /usr/bin/redis-server | grep -o '/[^ ]*')"
        " >/dev/null")
    warm_guest_memory()
    systems: list[System] = [Farmem(), Linux(), Linux(headroom=MIB)]
    outcomes = {device: [offload(system, device, Path(sys.argv[1])) for system in systems]
                for device in REQUESTS}

    print_table([outcome for group in outcomes.values() for outcome in group])
    print()
    for device, (ours, *baselines) in outcomes.items():
        best = max(baseline.half_local.rate for baseline in baselines)
        print(f"On {DEVICES[device]}, farmem serves {ours.half_local.rate / best:.1f} times as "
              "many requests as the better Linux.")
    print("These are single runs in an emulated guest, which also runs the client and the memory "
          "server.")


if __name__ == "__main__":
    main()
