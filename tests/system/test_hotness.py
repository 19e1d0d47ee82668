# SPDX-License-Identifier: GPL-2.0
# shares: commands
"""What an operator sees of a workload whose hot part is known."""

import json
import os
import re
from xml.etree import ElementTree

import pytest

from cli_support import Terminal, no_backend_left
from harness import MIB, PAGE, farmemctl, run, wait_for
from workloads import CheckMem

pytestmark = pytest.mark.usefixtures("no_backend_left")

SIZE, HOT, EXTENT = 64 * MIB, 16 * MIB, 2 * MIB
SVG = "{http://www.w3.org/2000/svg}"


def idle_bytes(status, seconds):
    return sum(bucket["local_bytes"] + bucket["far_bytes"] for bucket in status["idle_ages"]
               if bucket["from_seconds"] >= seconds)


def start(cgroup, memory, *options):
    """Keeps the first HOT bytes in use, and returns the status once the rest has aged."""
    def aged():
        status = cgroup.status()
        # The slower the faults, the longer the workload's cycle, which must be seen whole.
        if status["observed_seconds"] < 2 * status["working_set_seconds"]:
            return None
        return status if idle_bytes(status, 8) >= 0.95 * (SIZE - HOT) else None

    memory.fill("text")
    memory.keep_warm(pages=HOT // PAGE)
    cgroup.attach("builtin", *options)
    return wait_for(aged, "pages to age", interval=1)


@pytest.mark.parametrize("page_size, options", [
    ("4k", []),
    ("huge", []),
    ("4k", ["--local", "12M"]),
], ids=["base pages", "huge pages", "partly far"])
@pytest.mark.slow_for("huge pages", "partly far")
def test_the_working_set_is_estimated_within_a_tenth(cgroup, page_size, options):
    with CheckMem(cgroup, SIZE, page_size) as memory:
        status = start(cgroup, memory, *options)
        assert status["working_set_bytes"] == pytest.approx(HOT, rel=0.1)
        assert idle_bytes(status, 0) == pytest.approx(SIZE, rel=0.1)
        if "--local" in options:
            return

        assert status["reclaimable_memory_bytes"] == pytest.approx(SIZE - HOT, rel=0.1)
        assert 0.8 * (SIZE - HOT) < status["reclaimable_bytes"] < 1.1 * (SIZE - HOT)
        assert re.search(r"working set is about 1\d(\.\d)? MiB", farmemctl("status", cgroup).stdout)
        memory.stop()


def test_hot_cold_local_and_far_show_in_every_view(cgroup, tmp_path):
    with CheckMem(cgroup, SIZE) as memory:
        status = start(cgroup, memory)
        memory.advise("pageout", first=SIZE // 2 // PAGE, pages=SIZE // 2 // PAGE)
        # An extent from the middle of each part, wherever the region starts.
        hot, cold, far = ((memory.address + offset * MIB) // EXTENT * EXTENT
                          for offset in (8, 24, 48))

        def extents():
            process, = farmemctl("heat", cgroup, "--json")["processes"]
            assert (process["pid"], process["name"]) == (memory.pid, "checkmem")
            return {extent["address"]: extent for extent in process["extents"]}

        wait_for(lambda: extents()[far]["far_pages"] == 512, "a scan", interval=0.5)
        seen = extents()
        assert seen[hot]["idle_seconds"] < 2 <= seen[cold]["idle_seconds"]
        assert seen[hot]["local_pages"] == seen[cold]["local_pages"] == 512

        dump = json.loads(run("bpftool", "map", "dump", "pinned",
                              f"{status['pin_path']}/hotness").stdout)
        entry, = (entry for entry in dump if entry["key"] == {"address": hex(far), "pid": memory.pid})
        assert entry["value"].keys() == {"local_pages", "far_pages", "accessed_pages",
                                         "idle_seconds", "node_pages"}
        assert (entry["value"]["local_pages"], entry["value"]["far_pages"]) == (0, 512)

        cells = {}
        for address, heat, tier in re.findall(r"^  ([0-9a-f]{12}) (.*)\n {15}(.*)",
                                              farmemctl("heat", cgroup).stdout, re.MULTILINE):
            cells |= {int(address, 16) + i * EXTENT: a + b for i, (a, b) in enumerate(zip(heat, tier))}
        assert cells[hot] == "#L"
        assert re.fullmatch(r"[*+-]L[*+-]F", cells[cold] + cells[far])

        farmemctl("heat", cgroup, "--svg", tmp_path / "heat.svg")
        fills = {int(cell.find(f"{SVG}title").text.split(":")[0], 16):
                 [box.get("fill") for box in cell.iter(f"{SVG}rect")]
                 for cell in ElementTree.parse(tmp_path / "heat.svg").iter(f"{SVG}g")}
        assert fills[hot][0] != fills[cold][0]
        assert fills[hot][1:] == fills[cold][1:] != fills[far][1:]
        memory.stop()


def test_top_puts_the_busiest_first_and_restores_the_terminal(make_cgroup):
    quiet, busy = make_cgroup("quiet"), make_cgroup("busy")
    quiet.attach("builtin")
    busy.attach("builtin", "--local", "8M")
    with CheckMem(busy, 16 * MIB) as memory:
        def frame_with_faults():
            rows = farmemctl("top", "--json")
            return rows if any(row["faults_per_second"] for row in rows) else None

        memory.fill()
        memory.churn()
        first, second = wait_for(frame_with_faults, "faults")
        assert (first["cgroup"], second["cgroup"], second["faults_per_second"]) == (
            "/busy", "/quiet", 0)
        memory.stop()

    terminal = Terminal("top")
    terminal.expect("2 attached")
    quiet.detach()
    terminal.expect("1 attached")
    os.write(terminal.master, b"q")
    assert terminal.finish() == 0
    assert terminal.seen.endswith(b"\x1b[?1049l")
