# SPDX-License-Identifier: GPL-2.0
"""The share of eviction's instructions that runs under each lock of an attachment.

Needs a guest with one CPU and a clock that counts instructions. A timer interrupts it, and a probe
there reads every lock that the module's BTF shows in the attachment. A lock counts while anybody
holds it exclusively. The exit status is 1 if the default policy misses the target.
"""

import contextlib
import json
import re
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from contest import running
from harness import MIB, run
from loads import Touch, Work
from systems import Farmem, write
from workloads.offload import setting

TRACING = Path("/sys/kernel/tracing")
TARGET = 0.03
SAMPLE_EVERY = 100_000  # instructions
# At least as many extents as there are walk locks.
SIZE = 128 * MIB
SHOWN = 5


@dataclass(frozen=True)
class Lock:
    name: str
    offset: int
    fetch: str  # the type of its first word
    held: int  # the bits of that word that an exclusive holder sets


class Layout:
    """Of struct farmem_life, which is an attachment with all its parts."""

    def __init__(self) -> None:
        dump = run("bpftool", "-j", "btf", "dump", "file", "/sys/kernel/btf/farmem", timeout=600)
        self.types = {type_["id"]: type_ for type_ in json.loads(dump.stdout)["types"]}
        self.structs = {type_["name"]: type_ for type_ in self.types.values()
                        if type_["kind"] == "STRUCT"}
        # The kernel's own types are not in the dump, so each is known by a field that has it.
        self.kinds = {self.member("farmem_life", "recall_lock")["type_id"]: ("u64", ~7),
                      self.member("farmem_hand", "lap_lock")["type_id"]: ("u8", 1),
                      self.member("farmem_hand", "lock")["type_id"]: ("u8", 0xff)}

    def member(self, struct: str, name: str) -> Any:
        return next(member for member in self.structs[struct]["members"] if member["name"] == name)

    def offset(self, struct: str, name: str) -> int:
        return int(self.member(struct, name)["bits_offset"]) // 8

    def locks(self, type_id: int, name: str, start: int, end: int) -> Iterator[Lock]:
        type_ = self.types.get(type_id, {})
        if type_id in self.kinds:
            yield Lock(name, start, *self.kinds[type_id])
        elif type_.get("kind") == "STRUCT":
            offsets = [member["bits_offset"] // 8 for member in type_["members"]] + [type_["size"]]
            for member, first, last in zip(type_["members"], offsets, offsets[1:]):
                yield from self.locks(member["type_id"], f"{name}.{member['name']}".lstrip("."),
                                      start + first, start + last)
        elif type_.get("kind") == "ARRAY" and type_["type_id"] in self.kinds:
            size = (end - start) // type_["nr_elems"]
            for index in range(type_["nr_elems"]):
                yield Lock(f"{name}[{index}]", start + index * size, *self.kinds[type_["type_id"]])

    def all_locks(self) -> list[Lock]:
        life = self.structs["farmem_life"]
        return list(self.locks(life["id"], "", 0, life["size"]))


def traced(event: str, work: Work) -> str:
    write(TRACING / "trace", "")
    with setting(TRACING / f"events/{event}/enable", 1):
        work("1")
    return (TRACING / "trace").read_text("ascii")


def find_attachment(layout: Layout, work: Work) -> int:
    """Its address, from the work item of its first evictor."""
    with setting(TRACING / "options/hash-ptr", 0):
        starts = re.findall(r"work struct (\w+): function evictor_work",
                            traced("workqueue/workqueue_execute_start", work))
    return (min(int(address, 16) for address in starts) -
            layout.offset("farmem_life", "evictors") - layout.offset("farmem_evictors", "evictor"))


@contextlib.contextmanager
def sampling(fetches: list[str]) -> Iterator[None]:
    write(TRACING / "kprobe_events", f"p:locks perf_swevent_hrtimer {' '.join(fetches)}")
    write(TRACING / "events/kprobes/locks/filter", 'comm ~ "kworker*"')
    with setting(TRACING / "buffer_size_kb", 16384), subprocess.Popen(
            ["perf", "record", "-q", "-a", "-e", "cpu-clock", "-c", str(SAMPLE_EVERY),
             "-o", "/dev/null", "--", "sh", "-c", "echo; exec cat"],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE) as timer:
        assert timer.stdout
        timer.stdout.readline()
        yield
    write(TRACING / "kprobe_events", "")


def measure(policy: str) -> dict[str, float]:
    load = Touch("random", "read", SIZE, 2, ("1",))
    with running(load, Farmem([policy]), "brd", 0.5) as (_, work):
        layout = Layout()
        locks, base = layout.all_locks(), find_attachment(layout, work)
        evicting = base + layout.offset("farmem_life", "evictors") + \
            layout.offset("farmem_evictors", "running")
        with sampling([f"running=@{evicting:#x}:u8",
                       *(f"l{number}=@{base + lock.offset:#x}:{lock.fetch}"
                         for number, lock in enumerate(locks))]):
            samples = re.findall(r" running=[1-9]\d* (.*)", traced("kprobes/locks", work))
    held = Counter(lock.name for sample in samples for lock, word in zip(locks, sample.split())
                   if int(word.partition("=")[2]) & lock.held)
    print(f"\n| {policy}: {len(locks)} locks, {len(samples):,} samples | share |\n|---|--:|")
    shares = {name: count / len(samples) for name, count in held.most_common()}
    for name in list(shares)[:SHOWN]:
        print(f"| `{name}` | {shares[name]:.1%} |")
    return shares


def main() -> int:
    # lru does not declare concurrency, so it shows what a serial hand looks like.
    measure("lru")
    most = max(measure("auto").values())
    print("\nok    " if most < TARGET else "\nMISSED",
          f"auto runs {most:.1%} of eviction under one lock (under {TARGET:.0%})")
    return 0 if most < TARGET else 1


if __name__ == "__main__":
    sys.exit(main())
