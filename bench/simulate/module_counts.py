# SPDX-License-Identifier: GPL-2.0
"""Stores what the module does on each trace of bench/policies, under each policy. Runs in a guest.

A policy's counts are kept until its compiled code changes.
"""

import argparse
import hashlib
import json
import time
from typing import Any

from harness import BUILD, MIB, Backend, Cgroup, open_backend, run

STORE = BUILD / "bench/module-counts.json"
TRACES = ("zipf", "scans", "loop", "strides", "phases", "uniform", "matrix")
KEYS = ("faults", "read_pages", "written_pages", "prefetched_pages", "prefetch_wasted", "scans")
LOCAL = 16 * MIB
# hotbox is for a node.
POLICIES = sorted({path.name.removesuffix(".bpf.o") for path in BUILD.glob("policies/*.bpf.o")}
                  - {"hotbox"})


def digest(policy: str) -> str:
    return hashlib.md5((BUILD / f"policies/{policy}.bpf.o").read_bytes()).hexdigest()


def stored() -> dict[str, Any]:
    return dict(json.loads(STORE.read_text())) if STORE.exists() else {}


def measure(trace: str, policy: str, backend: Backend) -> dict[str, float]:
    with Cgroup() as cgroup:
        cgroup.attach(policy, "--backend", backend, "--local", f"{LOCAL}B")
        began = time.monotonic()
        cgroup.run("replay", trace, timeout=600)
        seconds = time.monotonic() - began
        status = cgroup.status()
    return {key: status[key] for key in KEYS} | {"seconds": round(seconds, 2)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=POLICIES, default=POLICIES)
    parser.add_argument("--fresh", action="store_true", help="measure what is stored too")
    arguments, counts = parser.parse_args(), stored()
    with open_backend("brd") as backend:
        run("replay", "uniform")  # so that its own pages are charged to no measured cgroup
        for policy in arguments.only:
            if arguments.fresh or counts.get(policy, {}).get("digest") != digest(policy):
                print("measuring", policy, flush=True)
                counts[policy] = {trace: measure(trace, policy, backend) for trace in TRACES}
                counts[policy]["digest"] = digest(policy)
                STORE.write_text(json.dumps(counts, indent=1))


if __name__ == "__main__":
    main()
