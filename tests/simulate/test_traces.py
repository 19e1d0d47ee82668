# SPDX-License-Identifier: GPL-2.0
"""The traces that farmemctl simulate reads: text, however it was saved, and recordings."""

import gzip
import random
from pathlib import Path

import pytest

from harness import PAGE
from simulate import recordings
from simulate.command import BASE, refusal, rows, simulate
from simulate.recordings import ALL

SAMPLE = Path(__file__).with_name("version-1.trace")
# Over the reader's buffer, so that lines and characters straddle its ends.
ADDRESSES = [BASE + page * PAGE + page % 77 for page in random.Random(1).choices(range(900), k=6000)]
HEX = "".join(f"{address:#x}\n" for address in ADDRESSES)
SMALL = ("lru", "--local", "1M")


def lines(form, header=""):
    return (header + "".join(form.format(address) for address in ADDRESSES)).encode()


SAVED = {
    "decimal": lines("{}\n"),
    "hexadecimal without 0x": lines("{:016X}\n"),
    "both bases": "".join(f"{a}\n" if a % 2 else f"0X{a:X}\n" for a in ADDRESSES).encode(),
    "no last line end": HEX.strip().encode(),
    "CRLF and a BOM": lines("{:#x}\r\n", "\ufeff"),
    "CR": lines("{:#x}\r"),
    "joined files": (("\ufeff" + HEX[:HEX.index("\n") + 1]) + "\ufeff" + HEX.partition("\n")[2]).encode(),
    "blanks and comments": lines("\n \t{:#x}\u00a0 # why, and how\n", "# a trace\n\n"),
    "quotes": lines('"{:#x}"\r\n', '"Address"\r\n'),
    "a spreadsheet": lines("'{};;\r\n", "sep=;\r\nVirtual address;;\r\n"),
    "a data frame": lines('0,"a, b",{}.0\n', ",note,addr\n"),
    "thousands": lines('"{:,}"\n'),
    "exponents": lines("{:.14E}\n"),
    "tabs": lines("{:#x}\t7\n", "address\tcount\n"),
    **{name: HEX.replace("\n", "\r\n").encode(name)
       for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be")},
    "UTF-16 with a BOM, big-endian": ("\ufeff# \u4e0a\n" + HEX).encode("utf-16-be"),
}


@pytest.fixture(scope="module")
def expected():
    return rows(HEX, *SMALL)


@pytest.fixture
def saved(tmp_path):
    def saved(contents):
        (tmp_path / "trace").write_bytes(contents)
        return tmp_path / "trace"

    return saved


@pytest.mark.parametrize("form", SAVED)
def test_a_list_means_the_same_however_it_was_saved(saved, expected, form):
    assert rows(saved(SAVED[form]), *SMALL) == expected and expected["lru"]["read_pages"]


@pytest.mark.parametrize("line, complaint", [
    ("banana", "not an address"), ("0x", "not an address"), ("-4096", "not an address"),
    ("0x1000 0x2000", "not an address"), ("4096,8192", "more than an address"),
    ("12.5", "not an address"), ("1.40E+14", "lost digits"), ("address", "not an address"),
    ("18446744073709551616", "64 bits"), ("0x10000000000000000", "64 bits"),
    ("#N/A", "not an address"), ("#DIV/0!", "not an address"), ('"40,96"', "not an address"),
    ("12ab", "put 0x"), ("bad", "put 0x"), ("40\x0096", "not an address"),
    pytest.param("1" * 200000, "longer than", id="long")])
@pytest.mark.parametrize("end, encoding", [("\n", "utf-8"), ("\r\n", "utf-16")])
def test_a_bad_line_is_named(saved, line, complaint, end, encoding):
    trace = end.join(["4096", ""] * 20 + [line, "8192"]).encode(encoding)
    error = refusal(saved(trace), *SMALL)
    assert "line 41" in error and complaint in error


def test_what_is_no_list_is_refused(saved, tmp_path):
    for empty in b"", b"\n\n", "\ufeffaddress\r\n".encode():
        assert "has no addresses" in refusal(saved(empty), *SMALL)
    assert "line 1: 'page'" in refusal("page\n1\n", *SMALL)
    assert "line 3" in refusal("ip,address\n1,2\n1\n", *SMALL)
    assert "zcat" in refusal(saved(gzip.compress(HEX.encode())), *SMALL)
    assert "directory" in refusal(tmp_path, *SMALL)
    assert "line 1 is longer" in refusal(Path("/dev/zero"), *SMALL)


def test_processes_have_their_own_pages():
    trace = "pid,address\n" + "".join(f"{i % 2 + 1},{i // 2 * PAGE}\n" for i in range(512))
    assert simulate(trace, *SMALL).stdout.startswith("512 accesses to 2 MiB")


def look(time, extent, pages, accessed=0, pid=5):
    return {"type": "look", "time": time, "pid": pid, "page": 512 * extent, "pages": pages,
            "accessed": accessed}


def scans(times, extents, pid=5):
    return [look(time * 100_000, extent, ALL, ALL, pid) for time in times for extent in extents]


END = [{"type": "end", "time": 10**8}]


def test_the_sample_of_version_1_is_still_read():
    """The module read 3,244 pages as it was recorded. It must never be recorded again."""
    done = simulate(SAMPLE, "lru", "--local", "6M")
    assert not done.stderr
    assert {event["type"] for event in recordings.read(SAMPLE.read_bytes())} == \
        set(recordings.FIELDS) - {"dropped"}
    result = rows(SAMPLE, "lru", "--local", "6M")
    assert result["lru"]["read_pages"] == pytest.approx(3244, rel=0.1)
    assert 0 < result["optimum"]["read_pages"] < result["lru"]["read_pages"]


def test_what_only_scans_saw_gives_a_prefetcher_no_order(saved):
    trace = saved(recordings.write(scans(range(1, 6), range(8)) + END))
    assert simulate(trace, *SMALL).stdout.startswith(f"{5 * 8 * 512} accesses to 16 MiB")
    row = rows(trace, "lru", "--local", "4M")["lru"]
    assert row["prefetch_hits"] < row["faults"] / 20


def test_a_fault_is_not_counted_again_when_a_look_finds_its_page_used(saved):
    faults = [{"type": "fault", "time": 10 + page, "pid": 5, "page": page} for page in range(8)]
    trace = saved(recordings.write([look(1, 0, ALL), *faults, look(99, 0, ALL, 0xffff), *END]))
    assert simulate(trace, *SMALL).stdout.startswith("16 accesses to 2 MiB")


@pytest.mark.parametrize("ending", [
    [{"type": "exit", "time": 150_000, "pid": 5}], [look(150_000, extent, 0) for extent in (0, 1)]])
def test_memory_that_was_given_up_takes_no_room_and_is_not_read_back(saved, ending):
    events = scans([1], [0, 1]) + ending + scans([20], [2, 3], pid=6) + END
    assert not any(row["written_pages"] for row in
                   rows(saved(recordings.write(events)), "lru", "--local", "5M").values())
    events = scans([1], [0, 1]) + ending + scans([2], [0, 1]) + END
    assert not any(row["read_pages"] for row in rows(saved(recordings.write(events)), *SMALL).values())


def test_a_policy_that_goes_by_time_gets_the_recordings(saved):
    events = [look(second * 10**6, extent, ALL, ALL * (extent == 0))
              for second in range(1, 300) for extent in range(8)]
    result = rows(saved(recordings.write(events)), "cold", "lru", "--local", "max")
    assert result["cold"]["written_pages"] > 3000 and not result["lru"]["written_pages"]


def test_a_recording_that_was_cut_short_or_damaged(saved):
    dropped = [{"type": "dropped", "time": 10**7, "count": 9}]
    trace = recordings.write(scans(range(1, 70), range(4)) + dropped + END)
    assert "9 events were dropped" in simulate(saved(trace), *SMALL).stderr
    assert "cut short after 6.4 s" in simulate(saved(trace[:-1]), *SMALL).stderr
    assert "cut short" in refusal(saved(trace[:5]), *SMALL)
    assert "cut short" in refusal(saved(trace[:50]), *SMALL)
    assert "cannot be joined" in refusal(saved(trace + trace), *SMALL)
    assert "version 2" in refusal(saved(trace[:8] + b"\2" + trace[9:]), *SMALL)
    assert "as binary" in refusal(saved(trace.replace(b"\n", b"\r\n")), *SMALL)
    error = refusal(saved(trace[:-9] + bytes([trace[-9] ^ 1]) + trace[-8:]), *SMALL)
    assert "cut short after 6.4 s" in simulate(saved(trace[:int(error.split()[-1])]), *SMALL).stderr
