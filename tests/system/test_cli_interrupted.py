# SPDX-License-Identifier: GPL-2.0
# shares: commands
"""Killed at any point, run twice or run side by side, a command's repetition finishes its job."""

import fcntl
import subprocess
from pathlib import Path

import pytest

from cli_support import NOT_ATTACHED, TYPED, Terminal, kill_points, machine_state, no_backend_left
from harness import BUILD, MIB, farmemctl, make_key, memory_server, ram_disk, run, wait_for
from workloads import CheckMem
from workloads.offload import evict_all, filled

pytestmark = pytest.mark.usefixtures("no_backend_left")

CONFIG = Path("/etc/farmem/farmem.conf")
APPLIED = Path("/run/farmem/applied.conf")


@pytest.fixture(autouse=True)
def zram_loaded():
    """Loading zram makes a device that is not farmem's."""
    run("modprobe", "zram")


def check_add_and_remove(*spec):
    add = ("backend", "add", "b", *spec, "--size", "8M")
    empty = machine_state()
    farmemctl(*add)
    whole = machine_state()
    for point in kill_points("backend", "remove", "b"):
        done = farmemctl("backend", "remove", "b", check=False)
        assert not done.returncode or "no backend 'b'" in done.stderr
        assert machine_state() == empty, point
        farmemctl(*add)

    farmemctl("backend", "remove", "b")
    for point in kill_points(*add):
        farmemctl(*add)
        assert machine_state() == whole, point
        farmemctl("backend", "remove", "b")


def test_backend_add_and_remove():
    check_add_and_remove("zram")


@pytest.mark.slow
def test_a_block_backend_is_added_and_removed():
    with ram_disk() as disk:
        check_add_and_remove(f"block:{disk}")


@pytest.fixture
def key(tmp_path):
    return make_key(tmp_path / "key")


@pytest.mark.slow
def test_an_rdma_backend_is_added_and_removed(key):
    with memory_server(key, 16 * MIB) as (_, endpoint):
        check_add_and_remove(f"rdma://{endpoint}", "--key", key)


def servers():
    return [server["address"] for server in farmemctl("backend", "list", "--json")[0]["servers"]]


@pytest.mark.slow
def test_extend_and_drain(cgroup, key):
    with (memory_server(key, 16 * MIB) as (_, old), memory_server(key, 16 * MIB) as (_, new),
          filled(cgroup, MIB) as memory):
        farmemctl("backend", "add", "b", f"rdma://{old}", "--key", key, "--size", "8M")
        cgroup.attach("builtin", "--backend", "b")
        for point in kill_points("backend", "extend", "b", new):
            farmemctl("backend", "extend", "b", new)
            assert servers() == [old, new], point
            farmemctl("backend", "drain", "b", new)

        evict_all(cgroup, memory)
        farmemctl("backend", "extend", "b", new)
        for point in kill_points("backend", "drain", "b", old):
            done = farmemctl("backend", "drain", "b", old, check=False)
            assert not done.returncode or "has no server" in done.stderr
            assert servers() == [new], point
            farmemctl("backend", "extend", "b", old)
            farmemctl("backend", "drain", "b", new)
            farmemctl("backend", "extend", "b", new)
        memory.verify()
        cgroup.detach()
        farmemctl("backend", "remove", "b")


def check_first_attach(cgroup, policy, undo):
    attach = ("attach", cgroup, *policy, "--local", "8M")
    first, whole = farmemctl(*attach, "--json"), machine_state()
    undo()
    for point in kill_points(*attach):
        status = farmemctl(*attach, "--json")
        assert (status["policy"], status["budget_bytes"]) == (first["policy"], 8 * MIB), point
        assert machine_state() == whole, point
        undo()


@pytest.mark.slow
def test_attach(cgroup):
    check_first_attach(cgroup, [TYPED], cgroup.detach)


@pytest.mark.slow
def test_attach_that_makes_the_backend_and_loads_the_module(cgroup):
    def undo():
        cgroup.detach()
        run("sh", "-c", "farmemctl backend remove zram && rmmod farmem && umount /sys/fs/bpf")

    check_first_attach(cgroup, [], undo)


@pytest.mark.slow
def test_a_swap_leaves_a_policy_with_its_own_parameters(cgroup):
    cgroup.attach(TYPED, "--set", "count=1")
    whole = machine_state()
    swap = ("attach", cgroup, TYPED, "--set", "count=2")
    swaps = 1
    for point in kill_points(*swap):
        status = cgroup.status()
        assert status["parameters"]["count"] == 1 + status["policy_swaps"] - swaps, point
        swaps = farmemctl("attach", cgroup, TYPED, "--set", "count=1", "--json")["policy_swaps"]
        assert machine_state() == whole, point


def test_detach(cgroup):
    with CheckMem(cgroup, 8 * MIB) as memory:
        def offload():
            cgroup.attach("builtin", "--local", "4M")
            wait_for(memory.far_pages, "pages to go far")

        memory.fill()
        offload()
        for point in kill_points("detach", cgroup):
            assert farmemctl("detach", cgroup, check=False).returncode in (0, NOT_ATTACHED)
            assert (memory.far_pages(), machine_state()["pins"]) == (0, []), point
            offload()
        memory.verify()


@pytest.fixture
def configured(cgroup):
    """The text of a configuration that attaches the cgroup."""
    text = (f"[backend b]\nspec = zram\nsize = 8M\n\n"
            f"[attach /{cgroup.path.name}]\npolicy = builtin\nbackend = b\n")
    CONFIG.parent.mkdir(exist_ok=True)
    CONFIG.write_text(text)
    yield text
    farmemctl("revert")
    CONFIG.unlink()


@pytest.mark.slow
def test_apply_and_revert(configured):
    empty = machine_state()
    farmemctl("apply")
    whole = machine_state()
    for point in kill_points("revert"):
        farmemctl("revert")
        assert (machine_state(), APPLIED.exists()) == (empty, False), point
        farmemctl("apply")

    farmemctl("revert")
    for point in kill_points("apply"):
        farmemctl("apply")
        assert machine_state() == whole, point
        farmemctl("revert")


@pytest.mark.slow
def test_detach_and_save(cgroup, configured):
    farmemctl("apply")
    for point in kill_points("detach", cgroup, "--save"):
        assert farmemctl("detach", cgroup, "--save", check=False).returncode in (0, NOT_ATTACHED)
        assert "[attach" not in CONFIG.read_text() + APPLIED.read_text(), point
        CONFIG.write_text(configured)
        farmemctl("apply")


@pytest.mark.slow
def test_attach_and_save(cgroup, configured):
    attach = ("attach", cgroup, "--local", "8M", "--save")
    farmemctl("apply")
    for point in kill_points(*attach):
        farmemctl(*attach)
        assert "local = 8M" in CONFIG.read_text() and "local = 8M" in APPLIED.read_text(), point
        CONFIG.write_text(configured)
        farmemctl("apply")


def test_a_target_and_a_controller_are_saved_applied_and_taken_out(cgroup, configured):
    def applied():
        farmemctl("apply")
        return cgroup.status()["pressure_target_percent"], cgroup.status()["controller"]

    steady = BUILD / "tests/policies/steady.bpf.o"
    farmemctl("attach", cgroup, "builtin", "--pressure", "0.25%", "--controller", steady)
    assert "give its file" in farmemctl("attach", cgroup, "--save", check=False).stderr
    farmemctl("attach", cgroup, "--controller", steady, "--save")
    farmemctl("attach", cgroup, "--pressure", "1%", "--save")
    assert f"pressure = 1%\ncontroller = {steady}\n" in CONFIG.read_text()
    farmemctl("detach", cgroup)
    assert applied() == (1, "steady")
    CONFIG.write_text(CONFIG.read_text().replace(f"controller = {steady}\n", ""))
    assert applied() == (1, "pressure")
    CONFIG.write_text(configured)
    assert applied() == (None, None)


def test_a_backend_that_fails_is_not_replaced_by_the_default(cgroup, configured):
    declared = "[backend zram]\nspec = {}\n" f"[attach /{cgroup.path.name}]\npolicy = builtin\n"
    CONFIG.write_text(declared.format("block:/dev/absent"))
    done = farmemctl("apply", check=False)
    assert done.returncode == 1 and "zram could not be made" in done.stderr, done.stderr
    CONFIG.write_text(declared.format("zram:zstd"))
    farmemctl("apply")
    assert cgroup.status()["backend"] == "zram"


@pytest.mark.slow
def test_run():
    command = ("run", "--policy", "builtin", "true")
    farmemctl(*command)
    whole = machine_state()
    for _ in kill_points(*command):
        farmemctl(*command)
        wait_for(lambda: machine_state() == whole, "the leftovers to go")


def together(*commands):
    processes = [subprocess.Popen(["farmemctl", *map(str, command)], stdout=subprocess.DEVNULL)
                 for command in commands]
    return sorted(process.wait() for process in processes)


def test_commands_side_by_side(make_cgroup):
    empty = machine_state()
    one, two = make_cgroup(), make_cgroup()
    assert together(("attach", one, TYPED), ("attach", one, TYPED), ("attach", two, "builtin"),
                    ("backend", "add", "zram", "zram")) == [0, 0, 0, 0]
    assert len(machine_state()["swaps"]) == 1
    assert together(*(("attach", one, "--set", setting)
                      for setting in ("count=3", "offset=4", "wide=5"))) == [0, 0, 0]
    assert {"count": 3, "offset": 4, "wide": 5}.items() <= one.status()["parameters"].items()
    assert together(("detach", one), ("detach", one), ("detach", two)) == [0, 0, NOT_ATTACHED]
    assert together(("backend", "remove", "zram"), ("backend", "remove", "zram")) == [0, 1]
    assert machine_state() == empty


def test_a_wait_for_the_lock_shows_on_a_terminal_and_spares_readers(cgroup):
    cgroup.attach("builtin")
    with open("/run/farmem/lock", encoding="ascii") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        terminal = Terminal("detach", cgroup)
        terminal.expect("Waiting for another farmemctl")
        assert cgroup.status()["policy"] == "builtin"
    terminal.expect("detached")
    assert terminal.finish() == 0


@pytest.mark.parametrize("rounds", [2, pytest.param(100, marks=pytest.mark.slow)])
def test_set_up_and_tear_down_with_each_step_twice(cgroup, rounds):
    empty = machine_state()
    with CheckMem(cgroup, 8 * MIB) as memory:
        memory.fill()
        for _ in range(rounds):
            for *step, again in [
                ("backend", "add", "b", "zram", "--size", "32M", 0),
                ("attach", cgroup, TYPED, "--backend", "b", "--local", "4M", 0),
                ("detach", cgroup, NOT_ATTACHED),
                ("backend", "remove", "b", 1),
            ]:
                farmemctl(*step)
                assert farmemctl(*step, check=False).returncode == again
            run("rmmod", "farmem")
            assert machine_state() == empty
        memory.verify()
