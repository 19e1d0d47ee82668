# SPDX-License-Identifier: GPL-2.0
# shares: devices
"""Compressed RAM saves memory, never costs any, and status says how much."""

import os
import re
from pathlib import Path

import pytest
from cli_support import USAGE, refused

from harness import MIB, PAGE, Backend, ram_disk, run, wait_for
from harness.resident import farmemctl
from workloads.offload import (LOCAL, PARKED, SIZE, SLACK, attach, backend_status, evict_all,
                               exercise, filled, grown, offloaded, proc_bytes, settle)


def add_zram(stack, spec="zram", *options):
    farmemctl("backend", "add", "dense", spec, *options)
    stack.callback(farmemctl, "backend", "remove", "dense")
    return Backend("dense", "zram", spec)


def machine_bytes():
    """All RAM that is neither free, on the CPUs' free lists, page cache, nor this process's."""
    os.sync()
    Path("/proc/sys/vm/stat_refresh").write_text("1")
    on_lists = sum(map(int, re.findall(r"count: +(\d+)", Path("/proc/zoneinfo").read_text())))
    return (sum(sign * proc_bytes("/proc/meminfo", field) for sign, field in (
        (1, "MemTotal"), (-1, "MemFree"), (-1, "Active\\(file\\)"), (-1, "Inactive\\(file\\)")))
            - on_lists * PAGE - proc_bytes("/proc/self/status", "RssAnon"))


def test_the_saving_is_what_the_machine_gained_and_survives_a_read_of_everything(cgroup,
                                                                                 backend_stack):
    def agrees(least):
        saved = cgroup.await_idle()["saved_bytes"]
        gained = before - machine_bytes()
        print(f"saved_bytes {saved}, gained {gained}")
        return saved == pytest.approx(gained, rel=0.03) and saved > least and saved

    # The first attachment of a boot also warms the kernel's caches.
    cgroup.attach("builtin")
    cgroup.detach()
    run("sh", "-c", "farmemctl backend remove zram && rmmod farmem")
    with filled(cgroup, 96 * MIB) as memory:
        memory.lock_program()
        before = machine_bytes()
        attach(cgroup, zram := add_zram(backend_stack), 32 * MIB)
        settle(cgroup, 32 * MIB)
        first = wait_for(lambda: agrees(30 * MIB), "a saving", timeout=10, interval=0.5)

        memory.touch()
        wait_for(lambda: agrees(0.95 * first), "the pool to be compacted", timeout=10, interval=0.5)
        status = cgroup.await_idle()
        assert status["shadow_bytes"] <= SLACK / 2
        assert backend_status(zram)["used_bytes"] <= status["far_bytes"] + PARKED + SLACK / 2
        assert re.match(r"cgroup .*\nsaved +[\d.]+ MiB", farmemctl("status", cgroup).stdout)
        assert f'farmem_saved_bytes{{cgroup="/{cgroup.path.name}"}} ' in farmemctl("metrics").stdout


def test_each_cgroup_is_credited_with_its_own_pages(make_cgroup, make_backend):
    zram, tight, loose, watched = make_backend("zram"), make_cgroup(), make_cgroup(), make_cgroup()
    with offloaded(tight, zram, kind="text"), offloaded(loose, zram):
        attach(watched, zram, local=None)
        shares = [status["tiers"][0]["ram_bytes"] / status["far_bytes"]
                  for status in (tight.await_idle(), loose.await_idle())]
        assert shares[0] < 0.15 < 0.25 < shares[1] < 0.5
        assert -3 * MIB < watched.await_idle()["saved_bytes"] < 0
        assert re.search(r"^ *-[\d.]+ [KM]iB", farmemctl("top").stdout, re.MULTILINE)


def test_the_empty_parts_of_a_split_huge_page_count_until_they_are_used(cgroup, make_backend):
    with filled(cgroup, 4 * MIB, "zero", page_size="huge") as memory:
        for first in (0, 512):
            memory.fill("text", first=first, pages=128)
        cgroup.attach("builtin", "--backend", make_backend("zram"), "--set", "granularity=4K")
        cgroup.reclaim()
        status = wait_for(lambda: (now := cgroup.await_idle())["dropped_zero_bytes"] and now)
        assert status["dropped_zero_bytes"] == 3 * MIB
        assert status["saved_bytes"] + status["overhead_bytes"] > 3 * MIB
        memory.fill("text")
        wait_for(lambda: not cgroup.await_idle()["dropped_zero_bytes"], "the parts to be in use")


def test_a_ram_disk_is_no_saving(cgroup, make_backend):
    with offloaded(cgroup, make_backend("brd")):
        assert -3 * MIB < cgroup.await_idle()["saved_bytes"] <= 0


def test_the_empty_default_backend_takes_under_a_thousandth_of_ram(backend_stack):
    def kernel_bytes():
        return sum(proc_bytes("/proc/meminfo", field) for field in ("VmallocUsed", "Percpu"))

    ram = proc_bytes("/proc/meminfo", "MemTotal")
    before = kernel_bytes()
    status = backend_status(add_zram(backend_stack))
    # The table of the slots' cgroups, 2 bytes for each, is in pages that nothing reports.
    assert status["size_bytes"] == ram
    assert kernel_bytes() - before + 2 * ram // PAGE + status["memory_bytes"] < ram / 1000


@pytest.mark.parametrize("page_size", ["4k", "huge"])
def test_what_does_not_compress_stays_local_and_is_tried_once(cgroup, make_backend, page_size):
    zram = make_backend("zram")
    with filled(cgroup, 10 * MIB, "random", page_size=page_size) as memory:
        memory.lock_program()
        attach(cgroup, zram)
        wait_for(lambda: "does not compress" in (cgroup.status()["limited_by"] or ""), "the reason")
        before = cgroup.await_idle()
        assert memory.far_pages() == before["split_huge_pages"] == 0
        assert before["incompressible_pages"] <= 1.1 * memory.pages
        assert backend_status(zram)["compressed_bytes"] < SLACK / 4
        assert before["reclaimable_bytes"] < SLACK
        if page_size == "huge":
            return

        cgroup.reclaim()
        exercise(memory, touches=1000)
        assert memory.far_pages() == 0 and grown(cgroup, before)["faults"] < 200

        memory.fill("text")
        settle(cgroup)
        memory.verify()


def test_pages_that_compress_are_found_behind_those_that_do_not(cgroup, make_backend):
    with filled(cgroup, 2 * SIZE, "random") as memory:
        tail = {"first": memory.pages // 2, "pages": memory.pages // 2}
        memory.fill("text", **tail)
        attach(cgroup, make_backend("zram"), SIZE)
        wait_for(lambda: memory.far_pages(**tail) > 0.9 * tail["pages"], "the second half to go")
        assert memory.far_pages(pages=tail["first"]) == 0
        memory.verify()


@pytest.mark.parametrize("limit", ["memory_max", "memory_high"])
@pytest.mark.parametrize("backing", ["private", "memfd"])
@pytest.mark.slow_for("memfd-memory_high", "private-memory_high")
def test_at_a_limit_of_linux_it_is_stored_all_the_same(make_cgroup, make_backend, limit, backing):
    cgroup = make_cgroup(**{limit: LOCAL})
    attach(cgroup, make_backend("zram"), local=None)
    with filled(cgroup, 10 * MIB, "random", backing=backing) as memory:
        memory.verify()
        assert cgroup.await_idle()["far_bytes"] >= 10 * MIB - LOCAL
    assert cgroup.read_keys("memory.events")["oom"] == 0


def test_a_page_that_changes_while_it_is_compressed_keeps_the_change(cgroup, make_backend):
    with filled(cgroup, 2 * MIB) as memory:
        memory.lock_program()
        attach(cgroup, make_backend("zram"), local=None)
        memory.churn(2, writes=100)
        wait_for(lambda: cgroup.reclaim() or cgroup.status()["faults"] > 1000, "faults")
        memory.stop()
        memory.verify()


def test_every_compressor_works_and_a_level_counts(cgroup):
    sizes = {}
    with filled(cgroup, 2 * MIB, "mixed") as memory:
        memory.lock_program()
        for spec in ("lzo", "lzo-rle", "lz4", "lz4:64", "lz4hc:4", "zstd", "zstd:9", "deflate:1"):
            status = farmemctl("backend", "add", "dense", f"zram:{spec}", "--size", "8M", "--json")
            assert spec in (status["algorithm"], f"{status['algorithm']}:{status.get('level')}")
            cgroup.attach("builtin", "--backend", "dense")
            wait_for(lambda: cgroup.reclaim() or memory.far_pages() > memory.pages / 2, "pages to go")
            sizes[spec] = farmemctl("backend", "list", "--json")[0]["compressed_bytes"]
            memory.verify()
            cgroup.detach()
            farmemctl("backend", "remove", "dense")
    assert sizes["lz4:64"] > 1.2 * sizes["lz4"]
    for spec, words in (("zstd:23", "1 to 22"), ("zstd:0", "1 to 22"), ("lzo:1", "no levels"),
                        ("zstd:", "bad level"), (":3", "no compressor")):
        assert words in refused(USAGE, "backend", "add", "b", f"zram:{spec}")


def test_the_estimate_counts_idle_page_cache_and_is_net_of_compression(cgroup, make_backend,
                                                                       tmp_path):
    def read(name):
        run(*cgroup.wrap(), "dd", f"if={tmp_path / name}", "of=/dev/null", "bs=1M")

    with ram_disk() as disk, filled(cgroup) as memory:
        memory.lock_program()
        run("mkfs.ext4", "-qF", "-b", PAGE, "-O", "^has_journal", disk, "64M")
        run("mount", disk, tmp_path)
        try:
            for name in ("idle", "busy"):
                run("fallocate", "--length", SIZE, tmp_path / name)
            read("idle")
            attach(cgroup, zram := make_backend("zram"), local=None)

            def estimate():
                read("busy")
                status = cgroup.await_idle()
                return status["reclaimable_cache_bytes"] > 0.7 * SIZE and status

            status = wait_for(estimate, "the idle file to count", interval=0.3)
        finally:
            run("umount", tmp_path)
        assert status["reclaimable_cache_bytes"] < 1.3 * SIZE
        promised = status["reclaimable_bytes"] - status["reclaimable_cache_bytes"]
        evict_all(cgroup, memory)
        assert promised == pytest.approx(SIZE - backend_status(zram)["compressed_bytes"], rel=0.2)
