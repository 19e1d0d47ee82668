# SPDX-License-Identifier: GPL-2.0
"""What a script may rely on in some output, as a set of facts. A later release may add facts."""

import re
from typing import Any

from .builds import Build


def json_shape(value: Any, path: str = "") -> set[str]:
    """Each key with its type. The items of a list are told apart by their names, if they have any."""
    facts = {f"{path}: {type(value).__name__}"}
    if isinstance(value, dict):
        for key, member in value.items():
            facts |= json_shape(member, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            name = item.get("name", "") if isinstance(item, dict) else ""
            facts |= json_shape(item, f"{path}[{name}]")
    return facts


def json_values(value: Any, path: str = "") -> set[str]:
    """Each value, with its place."""
    if not isinstance(value, (dict, list)):
        return {f"{path} = {value!r}"}
    members = value.items() if isinstance(value, dict) else enumerate(value)
    return {fact for key, member in members for fact in json_values(member, f"{path}.{key}")}


def metrics_shape(text: str) -> set[str]:
    """Each sample's name and labels, and each declared type."""
    samples = re.findall(r"^(\w+(?:\{.*\})?) \S+$", re.sub(r"(\.\d+):\d+", r"\1:PORT", text),
                         re.MULTILINE)
    return {*samples, *re.findall(r"^# TYPE .*", text, re.MULTILINE)}


def options_shape(text: str) -> set[str]:
    """Each option in a help text, with its letter and with whether it takes a value."""
    rows = re.findall(r"^ +(?:(-\w), )?(--[\w-]+)( \S)?", text, re.MULTILINE)
    return {fact for letter, name, value in rows
            for fact in (name + " VALUE" * bool(value), f"{letter} is {name}" if letter else name)}


def commands(build: Build) -> list[str]:
    listing = build.farmemctl("--help").stdout.split("Commands:\n")[1].split("\n\n")[0]
    return re.findall(r"^  (\w+(?: \w+)?)  ", listing, re.MULTILINE)


def assert_kept(old: set[str], new: set[str]) -> None:
    assert old, "the release's output has nothing to hold this tree to"
    assert not old - new, "no longer true:\n" + "\n".join(sorted(old - new))
