# SPDX-License-Identifier: GPL-2.0
# guest: --far-node 128M
"""The latest release against this tree, where that takes a module. See tests/release/."""

import os

import pytest
from harness import MIB, Cgroup, farmemctl, run, wait_for
from lib.hinted import COLD, Hinted
from lib.parts import Server
from release.builds import NEW, OLD
from release.scene import KINDS, open_scene
from release.shapes import assert_kept, commands, json_values
from release.tour import look, tour
from workloads.offload import LOCAL, assert_mostly_far, filled
from workloads.tier import linux_leaves_pages_be

SETTINGS = ("cgroup", "policy", "parameters", "backend", "budget_bytes", "granularity")


@pytest.fixture(scope="module", autouse=True)
def no_balancing():
    with linux_leaves_pages_be():
        yield


def settings(build):
    statuses = (build.json("status", f"{kind}.service") for kind in KINDS)
    return json_values([{key: status[key] for key in SETTINGS} for status in statuses])


@pytest.mark.old_module
def test_every_command_keeps_its_json_keys_metrics_pins_and_exit_status():
    facts = []
    for build in (OLD, NEW):
        with build.installed(), open_scene() as scene:
            facts.append(tour(build, scene))
    assert not [command for command in commands(OLD)
                if not any(fact.startswith(command) for fact in facts[0])], "add it to the tour"
    assert_kept(*facts)


@pytest.mark.old_module
def test_after_an_upgrade_the_new_tool_shows_and_undoes_what_the_old_module_holds():
    with OLD.installed(), open_scene() as scene:
        OLD.farmemctl("attach", "zram.service", "--save")
        assert_kept(json_values(OLD.json("config")), json_values(NEW.json("config")))
        saved = settings(OLD)
        assert_kept(saved, settings(NEW))
        # Only the old tool can tell that no other release is loaded, and so has no remedy.
        assert_kept({fact for fact in look(OLD) if "[release].remedy" not in fact}, look(NEW))
        assert all(status["far_bytes"] for status in NEW.json("status"))

        assert "older one" in NEW.farmemctl("backend", "add", "f", "file:/far", check=False).stderr

        assert NEW.json("detach", "rdma.service")["returned_bytes"]
        NEW.farmemctl("revert")
        assert not NEW.json("status") and not NEW.json("backend", "list")
        assert not any(memory.far_pages() for memory in scene.memories)
        scene.verify()

        # The reboot.
        with NEW.installed():
            NEW.farmemctl("apply")
            assert_kept(saved, settings(NEW))
            scene.await_far_pages()
            scene.verify()


@pytest.mark.parametrize("client, server", [
    pytest.param(NEW, OLD, id="old server"),
    pytest.param(OLD, NEW, id="new server", marks=pytest.mark.old_module),
])
def test_a_module_pages_to_the_other_releases_server(client, server):
    with client.installed(), Server("rdma", 16 * MIB, program=server.farmemd) as pool:
        farmemctl("backend", "add", "pool", pool.store, "--key", pool.key)
        with Cgroup() as cgroup, filled(cgroup, 10 * MIB) as memory:
            cgroup.attach("builtin", "--backend", "pool", "--local", f"{LOCAL}B")
            assert_mostly_far(memory)
            memory.verify()
            assert cgroup.status()["faults"]
        farmemctl("backend", "remove", "pool")


def test_the_releases_server_is_refused_for_paging_over_tcp():
    with NEW.installed(), Server("tcp", 16 * MIB, program=OLD.farmemd) as pool:
        done = farmemctl("backend", "add", "pool", pool.store, "--key", pool.key, check=False)
    assert done.returncode == 1 and "too old to page over TCP; upgrade" in done.stderr


def other_value(parameter):
    choices = {"bool": (False, True), "enum": parameter.get("choices"),
               "integer": (parameter.get("min"), parameter.get("max"))}[parameter["type"]]
    return next(value for value in choices if value != parameter["default"])


def test_the_releases_compiled_policies_work_with_their_parameters(make_backend, cgroup):
    library = OLD.json("policies")
    assert len(library) == len(list(OLD.top.glob("policies/*.bpf.c")))
    disk = make_backend("brd")
    with filled(cgroup, 8 * MIB) as memory:
        for policy in library:
            before = farmemctl("attach", cgroup, policy["path"], "--backend", disk, "--local", "5M",
                               "--json")
            assert before["parameters"] == {p["name"]: p["default"] for p in policy["parameters"]}
            memory.verify()
            wait_for(lambda: cgroup.status()["evicted_pages"] > before["evicted_pages"] + 512,
                     f"{policy['name']} to evict")

            wanted = {p["name"]: other_value(p) for p in policy["parameters"]}
            now = farmemctl("attach", cgroup, "--json",
                            *(f"--set={name}={value}" for name, value in wanted.items()))
            assert (now["policy"], now["parameters"], now["policy_ejections"]) == (
                policy["name"], wanted, 0)
        # Between them, the library's policies do not use every hook and kfunc. This one does.
        cgroup.attach(OLD.build / "tests/policies/maximal.bpf.o")
        memory.verify()
        assert cgroup.status()["policy"] == "maximal"


@pytest.mark.parametrize("library", [OLD, NEW], ids=["old library", "new library"])
def test_the_releases_program_gives_hints_to_the_new_module(make_backend, cgroup, monkeypatch,
                                                            library):
    monkeypatch.setenv("PATH", f"{OLD.build}/tests/bin:{os.environ['PATH']}")
    monkeypatch.setenv("LD_LIBRARY_PATH", str(library.build / "lib"))
    disk = make_backend("brd")
    ask = Hinted(cgroup, 8, 8)
    assert not ask("advise", 1, COLD)
    ask("use", 0)
    ask("use", 1)
    ask.squeeze(disk, 13, "fifo")
    assert ask("local", 1) < 65 and ask("local", 0) >= 90
    ask("use", 1)


def test_the_releases_program_keeps_objects_on_the_new_server_over_rdma():
    with Server("rdma") as server:
        done = run(OLD.build / "examples/pointers", env=NEW.with_library(server.environment()))
    assert done.stdout == "document 42 is far\nthis is document 42\n"
