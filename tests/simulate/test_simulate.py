# SPDX-License-Identifier: GPL-2.0
"""What farmemctl simulate counts, and how it runs policies. Runs on the host, as any user."""

import json
import random
import re
from xml.etree import ElementTree

import pytest

from harness import BUILD, MIB, PAGE, TOP, run
from simulate.command import BASE, refusal, rows, simulate

SHIPPED = sorted(path.name.removesuffix(".bpf.c") for path in (TOP / "policies").glob("*.bpf.c"))
BROKEN = BUILD / "tests/simulate/policies/broken.bpf.o"
COUNTS = ("faults", "read_pages", "written_pages")


def text(pages):
    return "".join(f"{BASE + page * PAGE:#x}\n" for page in pages)


LOOP = text([*range(3000)] * 4)


def test_the_optimum_of_the_textbooks_example():
    """Silberschatz's string has 9 misses in 3 frames, of which 6 are first touches."""
    pages = [7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1]
    result = rows(text(pages), "lru", "fifo", "--local", "12K")
    assert list(result) == ["lru", "fifo", "optimum"]
    assert [result["optimum"][key] for key in COUNTS] == [3, 3, 6]
    assert 3 <= result["lru"]["read_pages"] <= 14


@pytest.mark.parametrize("local", ["16M", "max"])
def test_what_fits_is_never_read(local):
    for row in rows(LOOP, "auto", "builtin", "--local", local).values():
        assert [row[key] for key in COUNTS] == [0, 0, 0]


def test_a_first_touch_is_no_read_and_a_clean_page_is_not_written_again():
    once = rows(text(range(3000)), "lru", "--local", "4M")["lru"]
    assert once["read_pages"] == 0 and 3000 - 1024 <= once["written_pages"] < 3000 - 800
    reads = rows(LOOP, "lru", "--local", "4M", "--set", "prefetch=none")["lru"]
    assert [reads[key] for key in COUNTS] == [9000, 9000, 3000]
    writes = rows("address,write\n" + LOOP.replace("\n", ",1\n"), "lru", "--local", "4M")
    assert writes["lru"]["written_pages"] > writes["optimum"]["written_pages"] > 7000


def test_every_shipped_policy_runs_and_none_beats_the_optimum():
    draw = random.Random(1)
    trace = LOOP + text(int(4096 ** draw.random()) * 67 % 4096 for _ in range(20000))
    result = rows(trace, *SHIPPED, "builtin", "--local", "50%")
    assert list(result) == [*SHIPPED, "builtin", "optimum"]
    for row in result.values():
        assert row["read_pages"] >= result["optimum"]["read_pages"] > 0 and not row.get("ejected")
        assert row["prefetch_hits"] + row["prefetch_wasted"] <= row["prefetched_pages"]
    assert result == rows(trace, *SHIPPED, "builtin", "--local", "50%")


@pytest.mark.parametrize("trace, policy, reads", [
    ("zipf", "lfu", 40149), ("zipf", "fifo", 57482), ("scans", "clock", 85264),
    ("matrix", "lru", 121707)])
def test_it_reads_as_much_as_the_module_was_measured_to(trace, policy, reads):
    listed = run(BUILD / "tests/bin/replay", trace, "--print").stdout
    assert rows(listed, policy, "--local", "16M")[policy]["read_pages"] == \
        pytest.approx(reads, rel=0.1)


def test_pages_that_lie_far_apart_are_ranked_as_those_that_lie_together():
    """An extent with few pages keeps their states in another form."""
    draw = random.Random(1)
    pages = [int(4096 ** draw.random()) * 67 % 4096 for _ in range(30000)]
    near, far = (rows(text(page * apart for page in pages), "lfu", "--local", "4M",
                      "--set", "prefetch=none")["lfu"] for apart in (1, 128))
    assert far["read_pages"] == pytest.approx(near["read_pages"], rel=0.03)


def test_a_setting_goes_to_the_policies_that_have_it():
    with_prefetch = rows(LOOP, "lru", "--local", "8M")["lru"]
    without = rows(LOOP, "builtin", "lru", "--local", "8M", "--set", "prefetch=none")["lru"]
    assert with_prefetch["faults"] < without["faults"] / 10 and not without["prefetched_pages"]
    assert "no parameter 'x'" in refusal(LOOP, "lru", "--local", "8M", "--set", "x=1", status=2)
    assert "bad prefetch" in refusal(LOOP, "--local", "8M", "--set", "prefetch=x", status=2)


def test_mistakes_on_the_command_line(tmp_path):
    assert "--local is missing" in refusal(LOOP, status=2)
    assert "less than a page" in refusal(LOOP, "--local", "1K", status=2)
    assert "choose from: auto" in refusal(LOOP, "nonesuch", "--local", "8M", status=2)
    assert "No such file" in refusal(tmp_path / "missing", "--local", "8M")
    assert "give the trace first" in refusal(BROKEN, "--local", "8M")
    (trace := tmp_path / "trace").write_text(LOOP)
    assert "overwrite" in refusal(trace, "--local", "8M", "--svg", trace, status=2)
    assert "cannot write" in refusal(trace, "--local", "8M", "--svg", tmp_path / "no/chart.svg")


def test_a_chart_has_a_line_for_each_policy_over_a_range_of_budgets(tmp_path):
    result = rows(LOOP, "lru", "auto", "--local", "5M", "--svg", tmp_path / "chart.svg")
    chart = ElementTree.parse(tmp_path / "chart.svg").getroot()
    assert set(result) <= {element.text for element in chart.findall("{*}text")}
    lines = [line.attrib["points"].split() for line in chart.findall("{*}polyline")]
    assert sorted(map(len, lines)) == [2] * 3 + [11] * 9
    budgets = [point["local_bytes"] for point in result["optimum"]["curve"]]
    reads = [point["read_pages"] for point in result["optimum"]["curve"]]
    assert budgets == sorted({5 * MIB, *range(300 * PAGE, 3001 * PAGE, 300 * PAGE)})
    assert reads == sorted(reads, reverse=True) and reads[0] > reads[-1] == 0
    assert simulate(LOOP, "--local", "5M", "--svg", "-").stdout.startswith("<svg")


def test_the_table_has_the_counts_of_the_json():
    table = simulate(LOOP, "lru", "--local", "8M").stdout.splitlines()
    assert table[0].startswith("12000 accesses to 11.7 MiB")
    assert [line.split()[:4] for line in table[2:]] == [
        [name, *(str(row[key]) for key in COUNTS)]
        for name, row in rows(LOOP, "lru", "--local", "8M").items()]


@pytest.mark.parametrize("trouble, complaint", [
    ("endless", "still running"), ("can_loop", "still running"), ("null", "NULL pointer"),
    ("wild", "memory that is not its own"), ("wild_key", "memory that is not its own"),
    ("recursion", "more than 8 deep"), ("helper", "the helper bpf_send_signal()"),
    ("kfunc", "the kfunc no_such_kfunc()"), ("map", "trie, a map of the type lpm_trie"),
    ("extent", "other than its hook's extent"), ("init", "refused to start")])
def test_a_broken_policy_gets_an_error_with_its_line(trouble, complaint):
    error = refusal(LOOP, BROKEN, "--local", "4M", "--set", f"trouble={trouble}")
    assert complaint in error and (trouble == "init" or "at broken.bpf.c:" in error)
    source = (TOP / "tests/simulate/policies/broken.bpf.c").read_text().splitlines()
    for number, line in enumerate(source, 1):
        assert not line.endswith(f"/* {trouble} */") or f"broken.bpf.c:{number}," in error


@pytest.mark.parametrize("trouble, reason", [("give_up", "had enough"), ("no_victim", "no victim")])
def test_the_built_in_clock_takes_over_as_in_the_module(trouble, reason):
    done = simulate(LOOP, BROKEN, "builtin", "--local", "4M", "--set", f"trouble={trouble}", "--json")
    broken, builtin, _ = json.loads(done.stdout)
    assert reason in broken["ejected"] and reason in done.stderr
    assert broken["read_pages"] == pytest.approx(builtin["read_pages"], rel=0.05)


def test_a_policy_can_print_and_use_maps():
    printed = simulate(LOOP, BROKEN, "--local", "4M", "--verbose").stderr
    assert re.search(rf"\d\.\d{{6}}: fault \d+ at {BASE:x}!\n", printed)
    simulate(LOOP, BROKEN.with_name("helpers.bpf.o"), "--local", "4M", "--verbose")


def test_timers_go_by_the_simulators_clock():
    printed = simulate(LOOP, BROKEN.with_name("ticks.bpf.o"), "--local", "4M", "--verbose").stderr
    assert re.findall(r"(\d\.\d+): tick (\d+)", printed) == [
        ("0.010000", "6"), ("0.020000", "7"), ("0.030000", "8")]


def test_a_timer_that_a_fault_starts_is_on_time():
    """The first fault comes after 3,000 accesses of 100 ns."""
    printed = simulate(LOOP, BROKEN.with_name("ticks.bpf.o"), "--local", "4M", "--verbose",
                       "--set", "hurry=true").stderr
    assert "0.001300: tick 6" in printed


def test_the_manuals_commands_work(tmp_path):
    manual = (TOP / "docs/simulating.md").read_text()
    (tmp_path / "clean.bpf.c").write_text(re.search(r"```c\n(.*?)```", manual, re.S)[1])
    (tmp_path / "redis.trace").symlink_to(TOP / "tests/simulate/version-1.trace")
    commands = "\n".join(re.findall(r"^(?:clang|farmemctl simulate).*", manual, re.M))
    done = run("sh", "-ec", commands.replace("/usr/local", str(BUILD)), cwd=tmp_path,
               env={"PATH": f"{BUILD}/bin:/usr/bin"})
    assert done.stdout.count("\nclean ") == 3 and (tmp_path / "budgets.svg").exists()


def test_it_says_what_a_trace_cannot_supply():
    complaints = simulate(LOOP, "auto", "chase", "mappings", "--local", "4M").stderr
    assert "chase reads the program's memory" in complaints and "auto" not in complaints
    assert "mappings asks about mappings" in complaints


def test_a_policy_that_was_compiled_against_other_layouts_finds_its_fields():
    row = rows(text([*range(1200)] * 3), BUILD / "tests/policies/ancient.bpf.o", "--local", "4M")
    assert not row["ancient"]["ejected"] and row["ancient"]["prefetched_pages"]
    assert not row["ancient"]["dropped_requests"]


def test_no_policy_of_the_modules_tests_crashes_or_hangs_it():
    policies = [*BUILD.glob("tests/policies/*.bpf.o"), *BUILD.glob("tests/loader/policies/*.bpf.o")]
    assert len(policies) > 20
    for policy in policies:
        done = simulate(text([*range(1100)] * 2), policy, "--local", "4M", check=False)
        assert done.returncode == 0 or done.returncode == 1 and policy.name[:-6] in done.stderr


@pytest.mark.slow
def test_no_damaged_policy_crashes_or_hangs_it(tmp_path):
    draw, original = random.Random(1), (BUILD / "policies/lru.bpf.o").read_bytes()
    statuses = set()
    for _ in range(300):
        damaged = bytearray(original)
        for _ in range(8):
            damaged[draw.randrange(64, 20000)] = draw.randrange(256)
        (tmp_path / "x.bpf.o").write_bytes(damaged)
        statuses.add(simulate(text([*range(1100)] * 2), tmp_path / "x.bpf.o", "--local", "4M",
                              check=False).returncode)
    assert statuses == {0, 1}
