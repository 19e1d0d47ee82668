# SPDX-License-Identifier: GPL-2.0
"""Holds a guest's tests to the setting of zswap that the run is about."""

from collections.abc import Iterator

import pytest
from harness import MIB, Cgroup
from workloads.offload import filled, other_swap, zswap_is_on, zswap_stores

SIZE = 1 * MIB


def pass_pages_through_zswap() -> None:
    """So that no test meets a zswap that has never worked, which the module treats as absent."""
    before = zswap_stores()
    with other_swap(), Cgroup() as cgroup, filled(cgroup, SIZE, "text") as memory:
        memory.advise("pageout")
        assert zswap_stores() > before, "zswap is on, but takes no page"
        memory.verify()


class Zswap:
    """The plugin."""

    def __init__(self, on: bool) -> None:
        self.on = on

    @pytest.fixture(scope="session", autouse=True)
    def zswap_starts_as_asked(self) -> None:
        assert zswap_is_on() == self.on, "the guest booted with another setting of zswap"
        if self.on:
            pass_pages_through_zswap()

    @pytest.fixture(autouse=True)
    def zswap_stays_as_asked(self) -> Iterator[None]:
        yield
        assert zswap_is_on() == self.on, "a test switched zswap, and did not switch it back"
