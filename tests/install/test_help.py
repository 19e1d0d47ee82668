# SPDX-License-Identifier: GPL-2.0
"""--help is the source of truth; the man pages, the completion and the manual must agree with it."""

import os
import re
import shlex

import pytest
from harness import BUILD, TOP, run

ENVIRONMENT = os.environ | {"PATH": f"{BUILD}/bin:{os.environ['PATH']}"}


def help_of(*words):
    return run(*words, "--help", env=ENVIRONMENT).stdout


def options_in_help(text):
    return set(re.findall(r"^ +(?:-\w, )?(--[a-z-]+(?: [A-Z]\S*(?= ))?)", text, re.MULTILINE))


def options_in_page(text):
    heads = re.findall(r"^\.T[PQ]\n\.B[IR]? (.*)", text, re.MULTILINE)
    return {option for head in heads
            for option in re.findall(r"--[a-z-]+(?: [A-Z]\S*)?", head.replace('" ', "").strip('"'))}


def page(name):
    return (TOP / "man" / name).read_text().replace("\\-", "-")


def part(text, heading):
    return text.split(f"\n.SH {heading}\n")[1].split("\n.SH ")[0]


def complete(line):
    """What a tab at the end of the line offers."""
    script = f"""
        . /usr/share/bash-completion/bash_completion && . {shlex.quote(str(TOP))}/packaging/completion.bash
        compopt() {{ :; }}
        COMP_LINE=$1 COMP_POINT=${{#1}} COMP_WORDS=("${{@:2}}") COMP_CWORD=$(($# - 2))
        $(complete -p "$2" | cut -d ' ' -f 3) "$2"
        printf '%s\\n' "${{COMPREPLY[@]}}" """
    done = run("bash", "-c", script, "bash", line, *line.split(" "), env=ENVIRONMENT)
    assert not done.stderr
    return set(done.stdout.split())


def commands():
    listing = help_of("farmemctl").split("Commands:\n")[1].split("\n\n")[0]
    found = re.findall(r"^  (\w+(?: \w+)?)  ", listing, re.MULTILINE)
    assert len(found) == len(listing.splitlines())
    return found


def test_the_man_page_has_each_command_with_its_operands_and_options():
    common = options_in_help(help_of("farmemctl"))
    assert "--json" in common and options_in_page(part(page("farmemctl.8"), "OPTIONS")) == common
    expected = {}
    for command in commands():
        text = help_of("farmemctl", *command.split())
        usage = text.splitlines()[0].removeprefix("Usage: farmemctl ").replace(" [OPTION]...", "")
        expected[usage] = options_in_help(text) - common
        assert f"Examples:\n  farmemctl {command}" in text
    assert "--local SIZE" in expected["attach CGROUP [POLICY]"]
    sections = part(page("farmemctl.8"), "COMMANDS").split(".SS ")[1:]
    assert {text.splitlines()[0]: options_in_page(text) for text in sections} == expected


@pytest.mark.parametrize("daemon, option", [("farmemd", "--size SIZE"), ("farmem-nri", "--socket FILE")])
def test_a_daemons_man_page_has_its_options(daemon, option):
    options = options_in_help(help_of(daemon))
    assert option in options
    assert options_in_page(part(page(f"{daemon}.8"), "OPTIONS")) == options


@pytest.mark.parametrize("section", ["attach", "backend"])
def test_the_configurations_man_page_has_its_keys(tmp_path, section):
    (tmp_path / "conf").write_text(f"[{section} a.service]\nunknown = 1")
    error = run(BUILD / "bin/farmemctl", "config", tmp_path / "conf", check=False).stderr
    text = page("farmem.conf.5").split(f".SS [{section}")[1].split("\n.S")[0]
    keys = re.findall(r"\.TP\n\.B ([\w-]+)", text.replace("\\-", "-"))
    assert keys == error.split("choose from: ")[1].strip().split(", ")


def test_the_man_pages_are_well_formed():
    assert not run("mandoc", "-T", "lint", "-W", "error", *(TOP / "man").iterdir()).stdout


def test_completion_offers_each_command_and_option():
    assert complete("farmemctl ") == {command.split()[0] for command in commands()}
    assert complete("farmemctl backend ") == {
        command.split()[1] for command in commands() if command.startswith("backend ")}
    for line in ["farmemd", "farmemctl", *(f"farmemctl {command}" for command in commands())]:
        options = options_in_help(help_of(*line.split()))
        assert complete(f"{line} -") == {option.split()[0] for option in options}


def test_completion_offers_values():
    policies = {path.name.split(".")[0] for path in (TOP / "policies").glob("*.bpf.c")}
    assert complete("farmemctl attach --local 1G a.service ") == policies | {"builtin"}
    assert complete("farmemctl --json run --policy s3") == {"s3fifo"}
    assert complete("farmemctl attach a.service --set pre") == {"prefetch="}
    assert complete("farmemctl backend add a z") == {"zram"}
    assert complete("farmemctl attach a.service --local ") == set()


def test_every_farmemctl_line_in_the_manual_parses():
    pages = [TOP / "README.md", *(TOP / "docs").glob("*.md"), *(TOP / "man").iterdir()]
    lines = [line for path in pages for line in re.findall(
        r"^(?:sudo )?(farmemctl \w[^>|\n]*)", path.read_text().replace("\\-", "-"), re.MULTILINE)]
    assert len(lines) > 20
    for line in lines:
        words = shlex.split(re.sub(r'"[^"]*\$[^"]*"', "x", line), comments=True)
        run(words[0], "--help", *words[1:], env=ENVIRONMENT)


def test_version_covers_every_part():
    release = re.escape((TOP / "VERSION").read_text().strip())
    assert re.fullmatch(rf"farmemctl {release}\nmodule .+\npolicy ABI \d+\nlibbpf \d+\.\d+\n",
                        run(BUILD / "bin/farmemctl", "--version").stdout)
    assert re.match(rf"farmem \({release}\)", (TOP / "debian/changelog").read_text())
