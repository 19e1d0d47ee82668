# SPDX-License-Identifier: GPL-2.0
"""What `auto` and the stream prefetcher choose, in the simulator, where counts are repeatable."""

import json

import pytest

from harness import BUILD, PAGE, run


def simulate(trace, *policies, local="16M"):
    done = run(BUILD / "bin/farmemctl", "simulate", "-", *policies, "--local", local, "--json",
               input=trace)
    return {row["policy"]: row for row in json.loads(done.stdout)}


def named(trace):
    return run(BUILD / "tests/bin/replay", trace, "--print").stdout


def addresses(*walks):
    return "".join(f"{(1 << 32) + page * PAGE:#x}\n" for walk in walks for page in walk)


@pytest.mark.parametrize("trace, specialist", [("zipf", "lfu"), ("matrix", "reuse"),
                                               ("loop", "reuse"), ("scans", "s3fifo"),
                                               ("sorts", "lru")])
def test_auto_keeps_up_with_the_policy_that_suits_a_trace(trace, specialist):
    rows = simulate(named(trace), "auto", specialist)
    assert rows["auto"]["read_pages"] < 1.08 * rows[specialist]["read_pages"]


def test_auto_writes_only_the_part_of_a_loop_that_does_not_fit():
    pages = 5632
    assert simulate(named("loop"), "auto")["auto"]["written_pages"] < 0.7 * pages


def test_a_walk_by_columns_is_not_taken_for_one_by_rows():
    """The columns' first pages are neighbours."""
    pages, columns = 16384, 12
    trace = addresses(range(pages), *(range(first, pages, columns) for first in range(columns)))
    row = simulate(trace, "lru", local="4M")["lru"]
    assert row["faults"] < 0.1 * pages
    assert row["prefetch_wasted"] < 0.02 * pages


def test_a_stride_is_found_between_local_pages():
    """A step of 2, with every third page local, faults at steps of 2 and 4."""
    pages = 12288
    local = range(0, pages, 6)
    trace = addresses(range(pages), local, local, range(0, pages, 2))
    alone = simulate(addresses(range(pages), local, local), "lfu", local="12M")["lfu"]["faults"]
    assert simulate(trace, "lfu", local="12M")["lfu"]["faults"] - alone < 0.1 * pages / 3
