# SPDX-License-Identifier: GPL-2.0
"""libfarmem on a file and over TCP on loopback: failures, examples and installation."""

import os
import re
import shlex
import socket
import threading

import pytest
from harness import BUILD, MIB, TOP, make_key, run
from lib import parts
from lib.parts import PLUGINS, Server, client
from pool import wire

EXAMPLES = BUILD / "examples"


@pytest.mark.parametrize("sanitizer", ["asan", "tsan"])
@pytest.mark.slow_for("tsan")
def test_the_suite_over_tcp(sanitizer):
    with Server("tcp", 96 * MIB, "--plugins", PLUGINS) as server:
        run(BUILD / f"tests/unit/lib-{sanitizer}", *["test_model*"] * (sanitizer == "tsan"),
            env=server.environment(FARMEM_SEED="2", FARMEM_TASKS="8"), timeout=600)


@pytest.mark.slow
@pytest.mark.parametrize("sanitizer", ["asan", "tsan"])
@pytest.mark.parametrize("seed, tasks", [(3, 0), (4, 4), (5, 8)])
def test_the_model_at_length(sanitizer, seed, tasks):
    run(BUILD / f"tests/unit/lib-{sanitizer}", "test_model*", cwd=TOP, timeout=1800,
        env={**os.environ, "FARMEM_SEED": str(seed), "FARMEM_STEPS": "40000",
             "FARMEM_TASKS": str(tasks)})


@pytest.mark.parametrize("harm", ["restart", "pause"])
def test_a_lost_server_gives_errors(harm):
    parts.check_loss("tcp", harm)


def test_after_a_loss_the_heap_is_compacted_only_when_that_makes_room():
    with Server("tcp") as server, client(server.environment()) as ask:
        server.kill()
        assert ask("write 1000")["ENOTCONN"] == 1
        moves = ask("moves")
        for _ in range(3):
            ask("free 1")
            assert ask("write 1") == {"OK": 0, "ENOTCONN": 1}
        assert ask("moves") == moves
        ask("free 200")
        assert ask("write 100") == {"OK": 100}
        assert set(ask("check")) == {"OK"}


def test_a_quota_holds_and_a_dead_client_gives_its_memory_back():
    parts.check_quota("tcp")


def test_only_the_key_lets_a_client_in():
    parts.check_keys("tcp")


def test_a_full_file_is_an_error(tmp_path):
    with client({"FARMEM_STORE": f"file:{tmp_path}"}, "prlimit", f"--fsize={8 * MIB}") as ask:
        parts.check_full(ask)
        assert not list(tmp_path.iterdir())


def test_changed_bytes_are_never_handed_out():
    with Server("tcp", 20 * MIB) as server, client(server.environment()) as ask:
        assert ask("put 100") == {"OK": 100} and ask("write 1500") == {"OK": 1500}
        server.corrupt()
        assert ask("check")["EBADMSG"] > 900
        assert ask("get 100")["EBADMSG"]


def impersonate(listener, key, lie):
    """Be a server up to the first batch, and tell one lie."""
    connection, _ = listener.accept()
    with connection, connection.makefile("rb") as stream:
        def receive():
            header = stream.read(wire.HEADER.size)
            return stream.read(wire.HEADER.unpack(header)[3] - len(header))

        handshake = receive() + bytes(32) + wire.address("%s:%d" % listener.getsockname())
        connection.sendall(wire.message(wire.CHALLENGE, bytes(32)))
        receive()
        welcome = bytes([lie != "old"]) + bytes(47)
        connection.sendall(wire.signed(bytes(32) if lie == "key" else key, handshake, wire.WELCOME,
                                       welcome))
        if isinstance(lie, bytes):
            receive()
            connection.sendall(lie)
        stream.read()


@pytest.mark.parametrize("lie, complaint", [
    ("key", "could not prove"),
    ("old", "upgrade farmemd"),
    (wire.message(18), "malformed"),
    (wire.message(18, bytes(16)), "malformed"),
    (wire.message(18, bytes(8), sequence=5), "malformed"),
    (wire.message(18, bytes(4) + (8).to_bytes(4, "little") + bytes(8)), "malformed"),
    (wire.HEADER.pack(wire.MAGIC, 1, 18, 1 << 30, 0), "malformed"),
], ids=["key", "old", "short", "long", "sequence", "unwanted-data", "oversized"])
def test_the_client_does_not_trust_the_server(tmp_path, lie, complaint):
    key = make_key(tmp_path / "key")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = threading.Thread(target=impersonate, args=(listener, key.read_bytes(), lie),
                                  daemon=True)
        server.start()
        done = run(parts.CLIENT, check=False, input="", env={
            "FARMEM_STORE": "tcp://%s:%d" % listener.getsockname(), "FARMEM_KEY": str(key)})
        server.join(60)
    assert done.returncode and complaint in done.stderr and "Sanitizer" not in done.stderr


def test_the_examples():
    assert run(EXAMPLES / "pointers").stdout == "document 42 is far\nthis is document 42\n"
    assert "12 squared is 144\n-1 is absent\n" in run(EXAMPLES / "lookup").stdout
    assert run(EXAMPLES / "hints").stdout == "0 came up 16 times\n"
    tree = re.fullmatch(r"found 10000 of 10000, with (\d+) misses in (\d+) round trips\n",
                        run(EXAMPLES / "tree").stdout)
    assert int(tree[1]) > 4 * int(tree[2])
    expected = ("summed here: 1999999000000\nsummed at the store: 1999999000000\n"
                "499999 are above 1500000\n")
    assert run(EXAMPLES / "column", EXAMPLES / "plugins").stdout == expected
    with Server("tcp", 32 * MIB, "--plugins", EXAMPLES / "plugins") as server:
        assert run(EXAMPLES / "column", env=server.environment()).stdout == expected


def test_the_installed_library_builds_the_manuals_program(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "MAKE" not in name}
    run("make", "-C", TOP, "install-lib", f"DESTDIR={tmp_path}", "PREFIX=/opt/f", "LIBDIR=/opt/f/l",
        env=environment)
    flags = run("pkg-config", "--cflags", "--libs", "libfarmem", env={
        "PKG_CONFIG_SYSROOT_DIR": str(tmp_path),
        "PKG_CONFIG_LIBDIR": f"{tmp_path}/opt/f/l/pkgconfig"})
    program = re.search(r"```c\n(.*?)```", (TOP / "docs/library.md").read_text(), re.DOTALL)[1]
    (tmp_path / "sum.c").write_text(program)
    run("gcc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-o", "sum", "sum.c",
        *shlex.split(flags.stdout), cwd=tmp_path)
    assert "libfarmem.so.0]" in run("readelf", "-d", tmp_path / "sum").stdout
    assert run(tmp_path / "sum", env={"LD_LIBRARY_PATH": f"{tmp_path}/opt/f/l"}).stdout == \
        "49999995000000\n"
    for header in (tmp_path / "opt/f/include/libfarmem").iterdir():
        run("clang-19", "-x", "c++", "-Wall", "-Werror", "-Wno-unused-function", "-fsyntax-only",
            header)


def test_it_exports_what_it_declares_and_each_with_a_version():
    headers = "".join(path.read_text() for path in (TOP / "lib/include/libfarmem").iterdir())
    declared = set(re.findall(r"^(?!static|typedef)\w[^(\n]*\b(farmem_\w+)\(", headers,
                              re.MULTILINE))
    symbols = run("nm", "-D", "--defined-only", BUILD / "lib/libfarmem.so").stdout
    assert {re.sub(r"@@LIBFARMEM_0\.\d+$", "@", line.split()[2]) for line in symbols.splitlines()
            if " A " not in line} == {f"{name}@" for name in declared}


def test_it_is_built_from_permissive_files_alone():
    names = run("readelf", "-p", ".debug_line_str", BUILD / "lib/libfarmem.so").stdout
    files = {word for source in re.findall(r" (\w[\w/]*/\w+)\.c$", names, re.MULTILINE)
             for word in (BUILD / f"obj/pic/{source}.d").read_text().split()
             if word[-2:] in (".c", ".h")}
    assert {"common/protocol/wire.h", "common/keyfile.c", "lib/heap/heap.c"} <= files
    for file in files:
        assert re.search(r"Identifier: (.* OR )?MIT\b", (TOP / file).read_text()[:100]), file
