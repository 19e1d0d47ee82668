# SPDX-License-Identifier: GPL-2.0
"""The queries of the shipped dashboard, as Grafana would send them."""

import json
import re
from collections.abc import Iterator
from string import Template

from .promtool import SHIPPED, STEP_MINUTES

DASHBOARD = json.loads((SHIPPED / "dashboard.json").read_text())
VARIABLES = [variable for variable in DASHBOARD["templating"]["list"]
             if variable["type"] == "query"]


def queries() -> Iterator[tuple[str, list[str]]]:
    """Each query of a variable or a panel, and the labels that are shown of its result."""
    for variable in VARIABLES:
        [(selector, label)] = re.findall(r"^label_values\((.*), (\w+)\)$", variable["query"])
        yield selector, [label]
    for panel in DASHBOARD["panels"]:
        if panel["type"] == "row":
            continue
        columns = [name for step in panel.get("transformations", [])
                   for name in step["options"].get("include", {}).get("names", [])]
        for target in panel["targets"]:
            yield target["expr"], columns + re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))


def expand(query: str, **chosen: str) -> str:
    """A variable that is not chosen is at All."""
    values = {variable["name"]: variable["allValue"] for variable in VARIABLES}
    return Template(query).substitute(values | chosen, __rate_interval=f"{2 * STEP_MINUTES}m")
