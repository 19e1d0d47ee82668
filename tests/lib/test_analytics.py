# SPDX-License-Identifier: GPL-2.0
"""The analytics example, on files that Python's csv writes and against SQLite's answers."""

import csv
import io
import random
import re
import sqlite3
import struct

import pytest
from harness import BUILD, MIB, run
from lib.parts import PROGRAMS, Server
from lib.peer import DECLINED, DONE, MAP, SCAN, WRITE, Peer, op
from release.builds import OLD

SANITIZED, PLAIN = PROGRAMS / "analytics-asan", BUILD / "examples/analytics"
PLUGINS = BUILD / "examples/plugins"
NAMES = ["city", "seats", "tip", "fare", "unit price", "note"]
NUMERIC = {"seats", "tip", "fare", "unit price"}
CITIES = ["Zürich", "Köln", 'The "Big" One', "Paris, TX", "a;b", "tab\tbed", "two\nlines", "東京"]


def make_rows(count, seed=1):
    """Each kind of column that the program has, with empty cells in all."""
    dice = random.Random(seed)

    def row():
        cells = [dice.choice(CITIES), dice.randint(-2, 6), dice.randint(0, 2000) / 100,
                 dice.randint(-10**5, 10**8) / 100,
                 dice.uniform(0, 1) * 10.0 ** dice.randint(-7, 3),
                 f"n{dice.getrandbits(40):x} " + "text " * dice.randint(0, 6) + "end"]
        keep = dice.randrange(len(cells))
        return [None if i != keep and dice.random() < 0.05 else cell
                for i, cell in enumerate(cells)]

    return [row() for _ in range(count)]


def spell(rows, decimal=".", **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(
        [repr(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row]
        for row in [NAMES, *rows])
    return text.getvalue()


def make_query(dice, rows):
    def condition():
        name = dice.choice(NAMES)
        cell = dice.choice(rows)[NAMES.index(name)]
        if cell is None or dice.random() < 0.1:
            return f'"{name}" is {dice.choice(["null", "not null"])}'
        near = dice.random() < 0.3
        constant = cell + 0.005 * near if name in NUMERIC else f"'{cell[:len(cell) - near]}'"
        return f'"{name}" {dice.choice(["=", "!=", "<>", "<", "<=", ">", ">="])} {constant}'

    def call():
        name = dice.choice(NAMES)
        functions = ["count", *["min", "max"] * (name != "note"),
                     *["sum", "avg"] * (name in NUMERIC)]
        return f'{dice.choice(functions)}("{name}")'

    keys = dice.choice([[], [], ["city"], ["seats"], ["seats", "city"], ["tip"]])
    items = [*keys, "count(*)", *(call() for _ in range(dice.randint(0, 3)))]
    where = " and ".join(condition() for _ in range(dice.randint(0, 2)))
    return (f"select {', '.join(items)}" + f" where {where}" * bool(where) +
            f" group by {', '.join(keys)}" * bool(keys))


def ask_sqlite(rows, queries):
    database = sqlite3.connect(":memory:")
    database.execute(f"create table t({', '.join(map(repr, NAMES))})")
    database.executemany("insert into t values (?, ?, ?, ?, ?, ?)", rows)
    answers = []
    for query in queries:
        items, rest = re.match(r"(?s)(.*?)($| where .*| group by .*)", query).groups()
        keys = rest.partition(" group by ")[2]
        answers.append(database.execute(f"{items} from t{rest}" + f" order by {keys}" * bool(keys))
                       .fetchall())
    return answers


def assert_answers(output, queries, expected):
    answers = [[]]
    for line in csv.reader(io.StringIO(output)):
        answers[-1].append(line) if line else answers.append([])
    assert len(answers) == len(expected)
    for query, (_, *lines), rows in zip(queries, answers, expected):
        assert [len(line) for line in lines] == [len(row) for row in rows], query
        for text, cell in (pair for line, row in zip(lines, rows) for pair in zip(line, row)):
            if isinstance(cell, float):
                assert abs(float(text) - cell) <= 1e-11 * abs(cell), query
            else:
                assert text == ("" if cell is None else str(cell)), query


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """A table that is larger than the least budget, some queries, and their answers."""
    rows, dice = make_rows(50000), random.Random(2)
    for row in rows[45000:]:
        row[4] = -1.5
    path = tmp_path_factory.mktemp("analytics") / "large.csv"
    path.write_text(spell(rows))
    queries = [*(make_query(dice, rows) for _ in range(30)),
               "select city, sum(fare) where seats > 1 group by city",
               "select * where tip = 7.77", "select note where fare > 999000",
               "select fare, city, max(tip) where tip < 0.1 group by fare, city",
               "select note, count(*) where note < 'n101' group by note",
               "select city, tip, seats where tip < 0.2 group by city, tip, seats",
               "select city, fare where tip >= 19.9 and seats != 1",
               # No local row passes this, but all of the last do.
               "select fare, max(tip) where \"unit price\" < 0 group by fare",
               "select sum(tip), min(city), count(note) where seats > 99"]
    return path, queries, ask_sqlite(rows, queries)


def check_large(large, program, *options, **environment):
    """Returns how many of the queries ran at the store."""
    path, queries, expected = large
    done = run(program, "--verbose", path, *options, *queries, env=environment)
    assert_answers(done.stdout, queries, expected)
    return len(re.findall(r"and [1-9]\d* at the store", done.stderr))


def test_it_agrees_with_sqlite_in_plain_memory(large):
    assert not check_large(large, PLAIN, "all")


def test_it_agrees_with_sqlite_on_a_file(large):
    assert check_large(large, SANITIZED, "20%", "--plugins", PLUGINS) >= 10


def test_it_agrees_with_sqlite_on_a_server(large):
    with Server("tcp", 16 * MIB, "--plugins", PLUGINS) as server:
        assert check_large(large, PLAIN, "2M", **server.environment()) >= 10


@pytest.mark.slow_for("new")
@pytest.mark.parametrize("program", [OLD.farmemd, BUILD / "bin/farmemd"], ids=["old", "new"])
def test_it_fetches_the_columns_from_a_server_that_cannot_scan(large, program):
    with Server("tcp", 16 * MIB, program=program) as server:
        assert not check_large(large, PLAIN, "2M", **server.environment())


SMALL = make_rows(60, seed=3)
SPELLINGS = {
    "bom": spell(SMALL).encode("utf-8-sig"),
    "unix": spell(SMALL, lineterminator="\n").rstrip().encode(),
    "mac": spell(SMALL, lineterminator="\r", quoting=csv.QUOTE_ALL).encode(),
    "utf-16-tabs": spell(SMALL, delimiter="\t").encode("utf-16"),
    "utf-16be": ("\ufeff" + spell(SMALL)).encode("utf-16-be"),
    "european": spell(SMALL, ",", delimiter=";").encode(),
    "quoted-commas": spell(SMALL, ",").encode(),
    "excel-sep": ("sep=:\r\n" + spell(SMALL, delimiter=":")).encode(),
    # Python 3.13 allows no delimiter in a terminator.
    "blank-lines": ("\n" + spell(SMALL, lineterminator="\r\n\f").replace("\r\n\f", ",\r\n\r\n") +
                    ",,,,,\r\n").encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, spelling):
    queries = [f"select {', '.join(map(repr, NAMES))}".replace("'", '"'),
               "select sum(fare), avg(tip)"]
    (tmp_path / "t.csv").write_bytes(SPELLINGS[spelling])
    assert_answers(run(SANITIZED, tmp_path / "t.csv", "all", *queries).stdout, queries,
                   ask_sqlite(SMALL, queries))


def analyse(tmp_path, content, *arguments):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return run(SANITIZED, "t.csv", "all", *arguments, cwd=tmp_path, check=False,
               env={"ASAN_OPTIONS": "detect_leaks=0"})


@pytest.mark.parametrize("content, options, answer", [
    ('a,b\n"1,234.50",x\n-2,y\nN/A,z\n', [], "1234.5 -2 "),
    ("a;b\n1.234,5;x\n1\u00a0000;y\n", [], "1234.5 1000"),
    ("a;b\n1.234;0,5\n", [], "1234"),
    ("a;b\n1,234;x\n", ["--decimal", ","], "1.234"),
    ("a,b\n1.234,x\n", [], "1.234"),
    ("a\n007\n12345678901234567890\n", [], "007 12345678901234567890"),
    ('a,b\n5" nail,1\n', [], '5" nail'),
    ("a;b\ncafé;1\n".encode("cp1252"), ["--encoding", "windows-1252"], "café"),
    ('The "Q1" report\n\nA;b\n1;2\n', ["--skip", "1"], "1"),
    ("a\n" + "é" * 40000 + "x" + "é" * 40000, [], "é" * 40000 + "x" + "é" * 40000),
], ids=range(10))
def test_cells_as_people_type_them(tmp_path, content, options, answer):
    done = analyse(tmp_path, content, *options, "select a")
    assert " ".join(line[0] for line in csv.reader(done.stdout.splitlines()[1:])) == answer


@pytest.mark.parametrize("content, query, complaint", [
    ('a,b\r\n"x\r\ny",1\r\n\r\n1,2,3\r\n', "a", "t.csv:5: the row has 3 cells, and the header"),
    ("a,b\n1,2\n3\n", "a", "t.csv:3: the row has 1 cell,"),
    ('a,b\n1,2\n"3,4\n5,6\n', "a", "t.csv:3: a quote that opens"),
    ('a,b\n"1"x,2\n"3",4\n', "a", "t.csv:2: a quoted cell goes on"),
    (b"a\nx\ncaf\xe9\n", "a", "t.csv:3: this is not UTF-8"),
    ("a\n1\n".encode("utf-16-le"), "a", "t.csv:1: this is not text"),
    ("\n\n", "a", "t.csv is empty"),
    ("a;b\n1;x\n1,234;y\n", "sum(a)", "line 3 has '1,234', which has either decimals or thousands"),
    ("a\n1\n1O\n", "a where a > 5", "line 3 has '1O', which is no number like those above"),
    ("a,a\n1,2\n", "a", "2 columns are called 'a'"),
    ("Report\na;b\n", "a", "there is no column 'a'; --skip"),
    ("a,b\n1,2\n", "a, sum(b)", "'a' varies within a group"),
    ("a\n1\n", "a where a = 1 or a = 2", "has 'or' where it needs to end"),
    ("a\nx\n", "a where a = 'x", "never closes"),
], ids=range(14))
def test_it_says_what_is_wrong_and_where(tmp_path, content, query, complaint):
    done = analyse(tmp_path, content, query)
    assert (done.returncode, done.stdout) == (1, "") and complaint in done.stderr


def test_it_names_odd_lines_and_takes_queries_or_the_table_from_a_pipe(tmp_path):
    assert "t.csv:3: leaving out a blank line, of 2" in \
        analyse(tmp_path, "a\n1\n\n2\n\n", "a").stderr
    assert "t.csv:3: this looks like a row of totals" in \
        analyse(tmp_path, "b,a\nx,1\nTotal,2", "a").stderr
    done = run(PLAIN, tmp_path / "t.csv", "2M", input="sum(a)\nsum(\nmax(a)\n", check=False)
    assert (done.returncode, done.stdout) == (1, "sum(a)\n3\n\n\nmax(a)\n2\n\n")
    assert run(PLAIN, "-", "2M", "avg(a)", input="a\n1\n2\n").stdout == "avg(a)\n1.5\n"


def test_damaged_files_and_queries_get_an_answer_or_a_complaint(tmp_path):
    def damaged(data, pieces):
        for _ in range(dice.randint(1, 3)):
            at = dice.randrange(len(data))
            data = data[:at] + dice.choice(pieces) + data[at + dice.randint(0, 4):]
        return data

    dice, statuses = random.Random(4), set()
    signs = ["", " ", *"\"',();*<=!.e-", "9" * 70, " and seats > 1" * 17, ", sum(tip)" * 17]
    for spelling in [*SPELLINGS.values()] * 3:
        (tmp_path / "t.csv").write_bytes(
            damaged(spelling, [b"\xff", b"\0", b"\r", b"\n", *(s.encode() for s in signs)]))
        queries = "\n".join(damaged(make_query(dice, SMALL), signs) for _ in range(50))
        done = run(SANITIZED, tmp_path / "t.csv", "all", input=queries, check=False,
                   errors="replace", env={"ASAN_OPTIONS": "detect_leaks=0"})
        assert done.returncode == 1 and not re.search("Sanitizer|runtime error", done.stderr)
        statuses.add("count(*)" in done.stdout)
    assert statuses == {False, True}


def test_a_store_that_is_too_small_is_an_error(tmp_path):
    (tmp_path / "t.csv").write_text("a\n" + "1\n1e-20\n" * 300000)
    with Server("tcp", 4 * MIB) as server:
        done = run(PLAIN, tmp_path / "t.csv", "2M", "sum(a)", env=server.environment(), check=False)
    assert (done.returncode, done.stdout) == (1, "") and "the store is full" in done.stderr


def test_its_plug_in_does_not_trust_a_plan():
    def scan(nr_keys=1, nr_groups=2, key=0, width=2, result=16):
        plan = struct.pack("<4I384x2I248x", 0, nr_keys, 0, nr_groups, key, 1)
        return op(SCAN, 0, 2, struct.pack("<32sQII", b"analytics", 0, width, 0) + plan, result, 1)

    with Server("tcp", 4 * MIB, "--plugins", PLUGINS) as server, Peer(server) as peer:
        assert peer.log_in()(op(MAP), op(WRITE, payload=b"\xff\xff"), scan()) == \
            [DONE, DONE, struct.pack("<QQ", 1, 1)]
        assert peer(scan(nr_keys=17), scan(nr_groups=3), scan(nr_groups=0, result=0), scan(key=1),
                    scan(width=1)) == [DECLINED] * 5
