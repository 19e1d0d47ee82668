# SPDX-License-Identifier: GPL-2.0
"""The latest release against this tree, where that takes no module."""

import re

import pytest
from harness import MIB, run, wait_for
from lib.parts import Server, client
from release.builds import NEW, OLD
from release.shapes import assert_kept, commands, json_shape, json_values, options_shape


def test_every_command_and_option_is_still_there():
    def shape(build):
        facts = {f"farmemd {fact}" for fact in options_shape(run(build.farmemd, "--help").stdout)}
        for command in ("", *commands(build)):
            text = build.farmemctl(*command.split(), "--help").stdout
            facts |= {f"farmemctl {command} {fact}" for fact in options_shape(text)}
        return facts

    assert "backend add" in commands(OLD)
    assert_kept(shape(OLD), shape(NEW))


def test_its_configuration_files_mean_the_same(tmp_path):
    shipped = (OLD.top / "packaging/farmem.conf").read_text()
    texts = [shipped, re.sub(r"(?m)^# (\[|\w+ = )", r"\1", shipped),
             (OLD.top / "man/farmem.conf.5").read_text().split(".EX\n")[1].split(".EE")[0]]
    for page in OLD.top.glob("docs/*.md"):
        texts += re.findall(r"```ini\n(.*?)```", page.read_text(), re.DOTALL)
    files = [text.encode() for text in texts]
    # Every way of saving or typing the file that the release's own tests know.
    samples = {}
    exec((OLD.top / "tests/install/test_config.py").read_text(), samples)
    files += [text if isinstance(text, bytes) else text.encode()
              for text in samples["SAME"].values()]
    for content in files:
        (tmp_path / "file").write_bytes(content)
        old, new = (build.json("config", tmp_path / "file") for build in (OLD, NEW))
        assert_kept(json_values(old), json_values(new))
        assert len(old["sections"]) == len(new["sections"])


def test_its_compiled_policies_read_the_same():
    for policy in OLD.json("policies"):
        assert_kept(json_values(policy), json_values(NEW.json("policies", policy["path"])))


def test_the_shipped_policies_take_every_setting_that_they_took(tmp_path):
    text = ""
    for policy in OLD.json("policies"):
        text += f"[attach {policy['name']}.service]\npolicy = {policy['name']}\n"
        for parameter in policy["parameters"]:
            values = parameter.get("choices") or (parameter.get("min", 0), parameter.get("max", 1))
            for value in values:
                text += (f"[attach /job{len(text)}]\npolicy = {policy['name']}\n"
                         f"set = {parameter['name']}={value}\n")
    (tmp_path / "file").write_text(text)
    assert "set = " in text
    for build in (OLD, NEW):
        build.farmemctl("config", tmp_path / "file")


def test_the_library_keeps_its_name_and_its_symbols_with_their_versions():
    def exported(build):
        library = build.build / "lib/libfarmem.so"
        symbols = run("nm", "-D", "--defined-only", library).stdout.replace("@@", "@")
        return {*(line.split(maxsplit=1)[1] for line in symbols.splitlines()),
                *re.findall(r"soname: .*", run("readelf", "-d", library).stdout)}

    assert_kept(exported(OLD), exported(NEW))


def test_its_examples_still_compile():
    sources = list(OLD.top.glob("lib/examples/*.c"))
    run("gcc", "-fsyntax-only", "-D_GNU_SOURCE", "-Wall", "-Werror", "-Wno-deprecated-declarations",
        f"-I{NEW.top}/lib/include", *sources)


def test_its_examples_print_the_same_with_the_new_library():
    examples = OLD.build / "examples"
    programs = [program for program in examples.iterdir() if program.is_file()]
    assert programs
    for program in programs:
        old, new = (run(program, examples / "plugins", env=build.with_library({})).stdout
                    for build in (OLD, NEW))
        assert old == new


@pytest.mark.parametrize("library, server", [(NEW, NEW), (OLD, NEW), (NEW, OLD)],
                         ids=["both new", "old library", "old server"])
@pytest.mark.slow_for("both new")
def test_its_test_suite_passes_with_its_plugin(library, server):
    plugins = OLD.build / "tests/plugins"
    with Server("tcp", 96 * MIB, "--plugins", plugins, program=server.farmemd) as store:
        environment = library.with_library(store.environment(FARMEM_SEED="2", FARMEM_STEPS="300"))
        suite = OLD.build / "tests/bin/lib-suite"
        assert f"=> {library.build}/lib/" in run("ldd", suite, env=environment).stdout
        run(suite, env=environment, cwd=OLD.top, timeout=600)


def test_the_servers_status_file_keeps_its_keys():
    def shape(build):
        with Server("tcp", program=build.farmemd) as server, client(server.environment()) as ask:
            ask("write 1500")
            wait_for(server.used, "the status file to show the client")
            status = server.status()
            del status["clients"][0]["name"]  # it has the process's id
            return json_shape(status) | {f"name: {type(server.status()['clients'][0]['name'])}"}

    assert_kept(shape(OLD), shape(NEW))
