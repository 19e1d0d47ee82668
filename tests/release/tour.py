# SPDX-License-Identifier: GPL-2.0
"""Runs every command in a scene, and notes what a script could rely on."""

import json
import os
import re
from pathlib import Path

from harness import MIB, memory_server, ram_disk

from .builds import Build
from .scene import KEY, KINDS, Scene
from .shapes import json_shape, metrics_shape

LOOKS = ("status", "backend list", "top", "doctor", "config", "--version",
         *(f"{command} {kind}.service" for command in ("status", "heat") for kind in KINDS))
REFUSALS = ("status absent.service", "status /keep-cpusets", "detach /keep-cpusets",
            "heat /keep-cpusets", "follow absent.service", "attach zram.service no-such-policy",
            "attach zram.service --local 1M", "attach zram.service --set absent=1",
            "attach zram.service --backend absent", "backend add bad zram:zsdt",
            "backend add bad block:/dev/absent", "backend remove zram", "config /absent",
            "run --local 50% true", "attach", "absent")


def facts_of(build: Build, line: str, **words: object) -> set[str]:
    """@words fill in the line, and stay out of the facts."""
    done = build.farmemctl("--json", *line.format(**words).split(), check=False)
    # The standard output of `run` is its command's.
    output = json.loads(done.stdout or done.stderr.splitlines()[-1])
    return {f"{line}: {fact}" for fact in (f"exits with {done.returncode}", *json_shape(output))}


def pins(build: Build) -> set[str]:
    facts = set()
    for status in build.json("status"):
        for name in os.listdir(status["pin_path"]):
            path = str(Path(status["pin_path"], name)).replace(f"/{status['cgroup_id']}/", "/ID/")
            facts.add(f"{status['cgroup']} pins " + re.sub(r"-\d+$", "-ID", path))
    return facts


def look(build: Build) -> set[str]:
    """With the commands that change nothing."""
    facts = pins(build) | metrics_shape(build.farmemctl("metrics").stdout)
    facts.add(f"metrics: {build.farmemctl('metrics', '--json').returncode}")
    return facts.union(*(facts_of(build, line) for line in LOOKS))


def tour(build: Build, scene: Scene) -> set[str]:
    """Leaves nothing attached."""
    # Some figures are null until a page has been read back.
    scene.verify()
    scene.await_far_pages()
    facts = look(build)
    with ram_disk() as disk, memory_server(KEY, 16 * MIB) as (_, server):
        for line in (*REFUSALS, "policies", "policies cold", "run --policy builtin -- false",
                     "backend add z zram:lz4 --size 8M", "backend remove z",
                     "backend add b block:{disk} --size 8M", "backend remove b",
                     "backend add r rdma://{server} --size 4M --key {key}", "backend remove r",
                     "backend add node node:1", "backend extend rdma {server}",
                     "backend drain rdma {server}", "attach zram.service --local max --save",
                     "detach zram.service --save", "detach block.service", "follow block.service",
                     "apply", "revert", "revert --all"):
            facts |= facts_of(build, line, disk=disk, server=server, key=KEY)
    scene.verify()
    return facts
