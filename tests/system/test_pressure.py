# SPDX-License-Identifier: GPL-2.0
# guest: --memory 1G --icount --cpus 1
# shares: counted
"""Offload up to a pressure target, and surveys. The guest's clock counts instructions and skips
idle time, so that waits cost little and times repeat."""

import json
import re
import signal
import subprocess
import time
from pathlib import Path

import pytest
from cli_support import FAILED, PINS, USAGE, machine_state, refused

from harness import BUILD, LINUX, MIB, PAGE, run, wait_for
from harness.commands import PATIENCE
from harness.resident import farmemctl
from monitoring.promtool import assert_alerts
from workloads.offload import SIZE, SLACK, filled, proc_bytes
from workloads.services import (HOT, HOT_PAGES, file_system, mostly_idle, pressure_over, reading,
                                stall_us)

POLICIES = BUILD / "tests/policies"
IDLE = SIZE - HOT


def await_true(condition, what, seconds=40):
    return wait_for(condition, what, timeout=seconds, interval=1)


def far(cgroup):
    return cgroup.read_int("memory.swap.current")


def await_far(cgroup, size=0.9 * IDLE):
    await_true(lambda: far(cgroup) >= size, f"the idle part of {cgroup} to leave")


def test_idle_memory_of_each_kind_goes_and_busy_memory_stays(make_cgroup, make_backend, tmp_path):
    top = make_cgroup()
    private, huge, shared, cache, mapped, tmpfs = (make_cgroup(parent=top) for _ in range(6))
    with (file_system(tmp_path), mostly_idle(private) as first,
          mostly_idle(huge, page_size="huge") as second,
          mostly_idle(shared, backing="memfd") as third, reading(cache, tmp_path / "read"),
          reading(mapped, tmp_path / "mapped", "map"), reading(tmpfs, Path("/dev/shm/read"))):
        before = top.read_int("memory.current")
        top.attach("--pressure", "0.1%", "--backend", make_backend("zram"))
        for cgroup in (private, huge, shared, tmpfs):
            await_far(cgroup)
        for cgroup in (cache, mapped):
            await_true(lambda: cgroup.read_keys()["file"] < HOT + 0.1 * IDLE, "the cache to shrink")

        assert pressure_over(top, 10) < 0.02
        for memory in (first, second, third):
            assert memory.far_pages(pages=HOT_PAGES) == 0
        for cgroup in (cache, mapped, tmpfs):
            assert cgroup.read_keys()["file"] >= HOT
            assert cgroup.read_keys()["workingset_refault_file"] == 0

        status = top.status()
        assert status["pressure_target_percent"] == 0.1 and status["controller"] == "pressure"
        assert status["evicted_cache_bytes"] == pytest.approx(2 * IDLE, rel=0.1)
        assert status["budget_bytes"] == pytest.approx(status["local_bytes"], rel=0.1)
        assert status["saved_bytes"] == pytest.approx(
            before - status["local_bytes"] - status["tiers"][0]["ram_bytes"]
            - status["metadata_bytes"] - status["overhead_bytes"], abs=2 * MIB)
        services = {row["service"]: row for row in status["services"]}
        assert len(services) == 7
        assert all(row["budget_bytes"] is not None for row in services.values())
        assert sum(row["saved_bytes"] for row in services.values()) == status["saved_bytes"]
        for cgroup in (cache, mapped):
            assert services[f"/{top.path.name}/{cgroup.path.name}"]["saved_bytes"] == pytest.approx(
                IDLE, rel=0.2)
        assert re.search(r"^pressure [\d.e-]+%, against a target of 0.1%; .* budget of \d",
                         farmemctl("status", top).stdout, re.M)
        assert re.search(r"PRESSURE +TARGET.*\n.* 0.1% ", farmemctl("top").stdout)
        metrics = farmemctl("metrics").stdout
        assert f'farmem_pressure_target_percent{{cgroup="/{top.path.name}"}} 0.1\n' in metrics
        assert metrics.count("\nfarmem_service_pressure_percent{") == 6
        for memory in (first, second, third):
            memory.stop()
            memory.verify()


def test_each_service_of_a_slice_is_held_to_the_target(make_cgroup, make_backend):
    """Every page of the lukewarm one is as likely to be used, so the target alone stops it."""
    top = make_cgroup()
    quiet = make_cgroup(parent=top)
    with mostly_idle(quiet):
        top.attach("--pressure", "0.05%", "--backend", make_backend("zram"))
        with filled(lukewarm := make_cgroup(parent=top), 32 * MIB) as memory:
            memory.churn(writes=0, nap_us=5000)
            time.sleep(15)
            windows = [pressure_over(lukewarm, 10) for _ in range(2)]
            print(windows, far(lukewarm), top.status()["services"])
            assert 0.02 < sum(windows) / 2 <= 0.05 and max(windows) < 0.1
            assert 2 * MIB < far(lukewarm) < 24 * MIB and far(quiet) > 0.9 * IDLE
            assert top.status()["pressure_percent"] == pytest.approx(windows[-1], rel=0.5)
            memory.stop()
            memory.verify()


def test_a_change_of_phase_gets_its_memory_back_ahead_of_its_faults(cgroup, faulty):
    with mostly_idle(cgroup) as memory:
        faulty.become("lagging")
        cgroup.attach("builtin", "--pressure", "1%", "--backend", faulty.backend)
        await_far(cgroup)
        before = cgroup.status()
        memory.stop()
        memory.churn(writes=0, nap_us=1000, first=HOT_PAGES)
        time.sleep(2)
        after = cgroup.status()
        assert after["budget_bytes"] >= SIZE > before["budget_bytes"] + IDLE / 2
        assert memory.far_pages() * PAGE < SLACK
        assert after["faults"] - before["faults"] < 50
        assert pressure_over(cgroup, 10) < 1

        await_true(lambda: memory.far_pages(pages=HOT_PAGES) > 0.9 * HOT_PAGES,
                   "the old working set to leave", 120)
        memory.stop()
        memory.verify()


@pytest.mark.slow
def test_bursts_that_recur_are_learnt(cgroup, make_backend):
    with mostly_idle(cgroup) as memory:
        cgroup.attach("builtin", "--pressure", "0.01%", "--backend", make_backend("zram"))
        stalls = []
        for _ in range(6):
            before = stall_us(cgroup)
            time.sleep(15)
            memory.touch(stride=0, rounds=4)
            stalls.append(stall_us(cgroup) - before)
        print(stalls)
        assert stalls[0] > 2 * 1500 > max(stalls[3:])


def test_it_backs_off_from_a_backend_that_is_slow_failing_or_full(make_cgroup, make_backend, faulty):
    with filled(cgroup := make_cgroup()) as memory:
        memory.churn(writes=0, nap_us=20000)
        cgroup.attach("--pressure", "1%", "--backend", faulty.backend)
        await_true(lambda: memory.far_pages() * PAGE > SIZE / 2, "most to leave for a quick disk")
        faulty.become("lagging")
        await_true(lambda: memory.far_pages() * PAGE < SIZE / 16, "most to come back", 5)
        time.sleep(5)
        assert pressure_over(cgroup, 20) < 1.5

        memory.stop()
        faulty.become("no writes")
        time.sleep(15)
        assert 0 < cgroup.status()["write_errors"] < SIZE / PAGE / 2
        faulty.become("healthy")
        await_true(lambda: memory.far_pages() * PAGE > 0.9 * SIZE, "it to go on", 90)
        memory.verify()

    with mostly_idle(cgroup := make_cgroup()):
        cgroup.attach("--pressure", "1%", "--backend", small := make_backend("brd", size=4 * MIB))
        await_true(lambda: small.name in (cgroup.status()["limited_by"] or ""), "a full backend")
        before = cgroup.status()
        time.sleep(5)
        after = cgroup.status()
        assert after["refused_pages"] == before["refused_pages"]
        assert after["budget_bytes"] >= after["local_bytes"] - SLACK


def test_stalls_that_it_did_not_cause_leave_the_budget_steady(cgroup, make_backend, tmp_path):
    # After 6.12 the evictors keep ahead of an ordinary reader, which then never stalls.
    dd = ("chrt", "--fifo", 1, "dd") if LINUX >= (6, 18) else ("dd",)
    # So that the cgroup is not charged for the programs themselves.
    run(*dd, "--version")
    with file_system(tmp_path), mostly_idle(cgroup) as memory:
        run("fallocate", "--length", 3 * SIZE, tmp_path / "file")
        cgroup.attach("--pressure", "0.01%", "--backend", make_backend("zram"))
        await_far(cgroup)
        # Until then the far pages grow older than any that were watched, and the budget wavers.
        wait_for(lambda: cgroup.status()["observed_seconds"] >= 16, "the forecast to settle")
        before, budgets = stall_us(cgroup), []
        for _ in range(4):
            # It stalls in Linux's reclaim, as its file does not fit. That is then dropped.
            cgroup.write("memory.max", cgroup.read_int("memory.current") + 4 * MIB)
            cgroup.run(*dd, f"if={tmp_path}/file", "of=/dev/null", "bs=64K", "status=none")
            run("dd", f"if={tmp_path}/file", "iflag=nocache", "count=0")
            time.sleep(1)
            cgroup.write("memory.max", "max")
            time.sleep(1.5)
            budgets.append(cgroup.status()["budget_bytes"])
        assert stall_us(cgroup) - before > 2 * 1000
        assert max(budgets) - min(budgets) < SLACK and memory.far_pages() * PAGE > 0.9 * IDLE


def test_a_stray_miss_in_a_stream_of_page_cache_evicts_nothing_else(cgroup, make_backend, tmp_path):
    read = ("dd", f"if={tmp_path}/file", "of=/dev/null", "status=none")
    with file_system(tmp_path), filled(cgroup):
        run("fallocate", "--length", 3 * SIZE, tmp_path / "file")
        cgroup.attach("builtin", "--local", f"{SIZE + 8 * MIB}B",
                      "--backend", make_backend("zram"))
        for _ in range(2):
            run(*read, "iflag=nocache", "count=0")
            cgroup.run(*read, "bs=64K")
            cgroup.run(*read, "count=1")
        assert cgroup.read_keys()["workingset_refault_file"] > 0
        assert cgroup.status()["evicted_pages"] == 0


def test_the_budget_keeps_to_protections_and_limits(make_cgroup, make_backend):
    top, zram = make_cgroup(), make_backend("zram")
    low = make_cgroup(parent=top, memory_low=12 * MIB)
    least = make_cgroup(parent=top, memory_min=10 * MIB)
    with mostly_idle(low), mostly_idle(least), filled(capped := make_cgroup()) as memory:
        top.attach("--controller", POLICIES / "greedy.bpf.o", "--backend", zram)
        capped.attach("--pressure", "0.001%", "--local", "12M", "--backend", zram)
        memory.churn(writes=0, nap_us=5000)
        time.sleep(10)
        assert 12 * MIB - SLACK / 2 <= low.read_int("memory.current") <= 12 * MIB + SLACK
        assert 10 * MIB - SLACK / 2 <= least.read_int("memory.current") <= 10 * MIB + SLACK
        assert top.status()["budget_bytes"] >= 22 * MIB
        status = capped.status()
        assert status["local_bytes"] <= status["budget_bytes"] == 12 * MIB
        assert status["prefetched_pages"] < status["faults"] / 4
        metrics = farmemctl("metrics").stdout
    assert_alerts(metrics, {capped: ["FarmemPressureOverTarget"], top: []},
                  among="FarmemPressure.*")


def test_the_policy_chooses_which_pages_go(cgroup, make_backend):
    with mostly_idle(cgroup) as memory:
        cgroup.attach(POLICIES / "picky.bpf.o", "--pressure", "1%",
                      "--backend", make_backend("zram"))
        await_far(cgroup, 0.7 * IDLE)
        time.sleep(5)
        first = -memory.address // PAGE % 4
        assert set(memory.places()[first::4]) == {"L"}
        assert cgroup.status()["policy"] == "picky"


@pytest.mark.slow_for("fifo", "s3fifo", "hotbox")
@pytest.mark.parametrize("policy", ["cold", "fifo", "s3fifo", "hotbox"])
def test_it_works_beside_other_policies(cgroup, make_backend, policy):
    with mostly_idle(cgroup) as memory:
        cgroup.attach(policy, "--pressure", "0.1%", "--backend", make_backend("zram"))
        await_far(cgroup)
        assert memory.far_pages(pages=HOT_PAGES) == 0 and cgroup.status()["faults"] < 20


def test_a_controller_of_ones_own_is_swapped_ejected_repaired_and_removed(cgroup, make_backend):
    def controller():
        status = cgroup.status()
        return status["controller"], status["pressure_target_percent"], status["policy"]

    with filled(cgroup) as memory:
        cgroup.attach("--controller", POLICIES / "steady.bpf.o", "--backend", make_backend("zram"))
        await_far(cgroup, SIZE - 6 * MIB - SLACK)
        time.sleep(3)
        assert cgroup.read_keys()["anon"] == pytest.approx(6 * MIB, abs=SLACK / 2)
        cgroup.attach("lru", "--pressure", "2")
        assert controller() == ("steady", 2, "lru")

        cgroup.attach("--pressure", "50%")
        await_true(lambda: controller() == (None, 50, "lru"), "the ejection")
        assert cgroup.status()["ejected_controller_reason"] == "asked to give up"
        assert cgroup.status()["budget_bytes"] is None
        assert "steady was ejected" in run("farmemctl", "doctor", check=False).stdout

        cgroup.attach("--pressure", "0.25%")
        assert controller() == ("pressure", 0.25, "lru")
        (PINS / str(cgroup.path.stat().st_ino) / "controller").unlink()
        assert "controller has no pin" in cgroup.status()["pin_problem"]
        cgroup.attach()
        assert controller() == ("pressure", 0.25, "lru") and not cgroup.status()["pin_problem"]

        cgroup.attach("--pressure", "off")
        assert controller() == (None, None, "lru")
        assert [row["budget_bytes"] for row in cgroup.status()["services"]] == [None]
        memory.verify()


def test_a_policy_reads_stalls_and_the_backend_and_sets_the_budget(cgroup, make_backend):
    with filled(cgroup) as memory:
        cgroup.attach(POLICIES / "frugal.bpf.o", "--set", "pages=2048",
                      "--backend", make_backend("zram", size=64 * MIB))
        await_far(cgroup, SIZE - 8 * MIB)
        memory.touch(stride=0)
        told = await_true(lambda: (told := cgroup.status()["parameters"])["stall_ns"] and told,
                          "the policy to be told of stalls")
        assert told["stall_ns"] / 1000 <= 1.1 * stall_us(cgroup) and 0 < told["read_ns"] < 100000
        assert 40 * MIB < told["room"] * PAGE < 60 * MIB

        for change, budget in ((lambda: None, 8), (lambda: cgroup.attach("--set", "pages=0"), 4),
                               (lambda: cgroup.write("memory.low", 10 * MIB), 10),
                               (lambda: cgroup.attach("--local", "9M"), 9)):
            change()
            await_true(lambda: cgroup.status()["budget_bytes"] == budget * MIB, f"{budget} MiB")
        cgroup.attach("builtin", "--local", "max")
        await_true(lambda: cgroup.status()["budget_bytes"] is None, "its budget to go with it")
        memory.verify()


def test_what_cannot_work_is_refused(cgroup):
    for text in ("0", "0%", "51%", "-1%", "0,1%", "1e-1", "0.1%%", "0.00001%", "0.12345%", "much"):
        assert "--pressure" in refused(USAGE, "attach", cgroup, "--pressure", text)
    assert "give --pressure" in refused(USAGE, "attach", cgroup, "--controller", "pressure")
    assert "no controller" in refused(USAGE, "attach", cgroup, "--controller", "lru")
    assert "as a policy" in refused(FAILED, "attach", cgroup, "--controller",
                                    POLICIES / "picky.bpf.o")
    assert "as --controller" in refused(FAILED, "attach", cgroup, POLICIES / "steady.bpf.o")
    assert "no backend" in refused(FAILED, "survey", "--backend", "absent")
    cgroup.write("cgroup.pressure", 0)
    assert "write 1 to" in refused(FAILED, "attach", cgroup, "--pressure", "1%")
    assert farmemctl("status", "--json") == []


def test_cold_takes_a_fraction(cgroup, make_backend):
    cgroup.attach("cold", "--backend", make_backend("zram"))
    assert json.dumps(cgroup.status()["parameters"]["rate"]) == "2"
    cgroup.attach("--set", "rate=0.05")
    assert cgroup.status()["parameters"]["rate"] == 0.05
    assert "from 0 to 100" in refused(USAGE, "attach", cgroup, "--set", "rate=100.5")


def test_a_survey_moves_nothing_and_foretells_the_saving(make_cgroup, make_backend, tmp_path):
    top, zram = make_cgroup(), make_backend("zram")
    huge, cache, lukewarm, pinned = (make_cgroup(parent=top) for _ in range(4))
    forbidden = make_cgroup(parent=top, memory_swap_max=0)
    with (file_system(tmp_path), mostly_idle(huge, 32 * MIB, page_size="huge") as memory,
          reading(cache, tmp_path / "file"), filled(lukewarm, 32 * MIB) as other,
          mostly_idle(forbidden), filled(pinned) as held):
        held.pin()
        # Lukewarm is by what a miss costs, which is far more on the debug kernel.
        other.churn(writes=0, nap_us=5000 * PATIENCE)
        smaps = f"/proc/{memory.pid}/smaps_rollup"
        state, huge_bytes = machine_state(), proc_bytes(smaps, "AnonHugePages")
        rows = {row["cgroup"].rpartition("/")[2]: row
                for row in farmemctl("survey", "--seconds", 12, "--backend", zram, "--json")}
        print(rows)
        assert machine_state() == state and far(top) == 0 and cache.read_keys()["file"] >= SIZE
        assert proc_bytes(smaps, "AnonHugePages") == huge_bytes > 0

        def foretold(cgroup):
            return [estimate["saved_bytes"] for estimate in rows[cgroup.path.name]["estimates"]]

        assert foretold(forbidden) == [0, 0, 0] and max(foretold(pinned)) < SLACK
        assert foretold(lukewarm)[0] < foretold(lukewarm)[1] / 2
        top.attach("--pressure", "0.1%", "--backend", zram)
        time.sleep(20)
        # A survey leaves out what all attachments share.
        status = top.status()
        assert status["saved_bytes"] + status["overhead_bytes"] == pytest.approx(
            sum(foretold(cgroup)[1] for cgroup in (huge, cache, lukewarm)), rel=0.2)

        lines = farmemctl("survey", top, "--seconds", 1).stdout.splitlines()
        assert lines[0].split()[:4] == ["CGROUP", "MEMORY", "AT", "0.01%"]
        assert lines[6].startswith("total") and top.status()["controller"] == "pressure"


@pytest.mark.slow_for("interrupted")
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT], ids=["killed", "interrupted"])
def test_a_survey_that_is_cut_short_leaves_nothing(make_cgroup, make_backend, ending):
    cgroup, other, zram = make_cgroup(), make_cgroup(), make_backend("zram")
    state = machine_state()
    with (mostly_idle(cgroup), mostly_idle(other) as memory,
          subprocess.Popen(["farmemctl", "survey", "--seconds", "600", "--backend", str(zram)],
                           stdout=subprocess.PIPE, text=True) as survey):
        try:
            time.sleep(10)
            assert "another survey" in refused(FAILED, "survey", cgroup)
            assert farmemctl("status", "--json") == []
            other.attach("--local", "8M", "--backend", zram)
            await_far(other, SIZE - 8 * MIB)
            other.detach()
        finally:
            survey.send_signal(ending)
        assert (cgroup.path.name in survey.communicate()[0]) == (ending == signal.SIGINT)
        assert machine_state() == state and far(cgroup) == 0
        assert farmemctl("backend", "list", "--json")[0]["attachments"] == 0
        memory.stop()
        memory.verify()


def test_a_survey_unloads_the_module_that_it_loaded(cgroup):
    wait_for(lambda: not Path("/sys/module/farmem").exists()
             or not run("rmmod", "farmem", check=False).returncode, "the module to unload")
    with mostly_idle(cgroup):
        [row] = farmemctl("survey", cgroup, "--seconds", 10, "--json")
    assert IDLE / 4 < row["estimates"][1]["saved_bytes"] < IDLE
    assert not Path("/sys/module/farmem").exists()
