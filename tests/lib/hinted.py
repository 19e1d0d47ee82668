# SPDX-License-Identifier: GPL-2.0
"""Drives hinted.c."""

from harness import MIB, Backend, Cgroup, wait_for

NONE, STREAM, KEEP, COLD, SOON = range(5)
HOT, SCANNED = range(2)


class Hinted:
    def __init__(self, cgroup: Cgroup, *mebibytes: int) -> None:
        self.cgroup = cgroup
        self.process = cgroup.start("lib-hinted", *mebibytes)

    def __call__(self, *words: object) -> int:
        assert self.process.stdout
        print(*words, file=self.process.stdin, flush=True)
        return int(self.process.stdout.readline())

    def squeeze(self, backend: Backend, mebibytes: int, *policy: object) -> None:
        """In two steps, as the built-in clock evicts until the policy is in place."""
        self.cgroup.attach(*policy, "--backend", backend, "--local", "1G")
        self.cgroup.attach("--local", f"{mebibytes}M")
        self.await_budget(mebibytes)

    def await_budget(self, mebibytes: int) -> None:
        wait_for(lambda: self.cgroup.read_int("memory.current") <= mebibytes * MIB,
                 "the cgroup to fit its budget")


def survivors(backend: Backend, *hints: tuple[int, int]) -> int:
    """The percentage of a hot set of 12 MiB that is local after 2 x 48 MiB have been scanned,
    within a budget of 24 MiB. Each hint is a region and its advice."""
    with Cgroup() as cgroup:
        ask = Hinted(cgroup, 12, 48)
        for hint in hints:
            assert not ask("advise", *hint)
        ask("use", SCANNED)
        ask.squeeze(backend, 24)
        wait_for(lambda: not ask("use", HOT) and ask("local", HOT) >= 99, "the hot set to come in")
        for _ in range(2):
            ask("use", SCANNED)
        ask.await_budget(24)
        left = ask("local", HOT)
        ask("use", HOT)
        return left
