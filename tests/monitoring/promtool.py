# SPDX-License-Identifier: GPL-2.0
"""Has promtool evaluate queries and the alert rules over metrics that were really printed."""

import json
import re
import tempfile
from collections.abc import Iterator
from typing import Any

from harness import BUILD, CGROUP_ROOT, TOP, Cgroup, run

SHIPPED = TOP / "packaging/monitoring"
RULES = SHIPPED / "alerts.yml"
PROMTOOL = BUILD / "tests/bin/promtool"
POD_LABELS = {"namespace", "pod", "container"}

# So many steps outlast every rule's wait.
STEP_MINUTES, STEPS = 5, 13


def metric_names(text: str) -> set[str]:
    return set(re.findall(r"\bfarmem_\w+", text))


def samples(metrics: str, names: set[str]) -> Iterator[tuple[str, str]]:
    """Each series with one of the names, with the labels that a scrape adds, and its value."""
    for name, labels, value in re.findall(r"^(\w+)(?:\{(.*)\})? (\S+)$", metrics, re.MULTILINE):
        if name in names:
            yield f'{name}{{job="node",instance="guest",{labels}}}', value


def history(metrics: str, before: str, names: set[str]) -> Iterator[dict[str, str]]:
    """Gauges have always been as they are. Counters were as before until the last step."""
    counters = {name for name in names if name.endswith(("_total", "_bucket"))}
    earlier = dict(samples(before, counters))
    for series, value in samples(metrics, names):
        yield {"series": series, "values": f"{earlier.get(series, value)} " * STEPS + value}


def has_label(query: str, label: str) -> str:
    return f"(({query}) unless on ({label}) vector(1))"


def assert_results(metrics: str, queries: dict[str, bool], before: str = "") -> None:
    """Each query must have a result, or must have none. ALERTS has those of the shipped rules."""
    names = metric_names(RULES.read_text() + " ".join(queries))
    tests = [{"expr": f"group({query})", "eval_time": f"{STEP_MINUTES * STEPS}m",
              "exp_samples": [{"labels": "{}", "value": 1}] * wanted}
             for query, wanted in queries.items()]
    with tempfile.NamedTemporaryFile("w") as file:
        json.dump({"rule_files": [str(RULES)], "evaluation_interval": f"{STEP_MINUTES}m",
                   "tests": [{"interval": f"{STEP_MINUTES}m", "promql_expr_test": tests,
                              "input_series": list(history(metrics, before, names))}]}, file)
        file.flush()
        run(PROMTOOL, "test", "rules", file.name)


def alert_queries(expected: dict[Any, list[str]], among: str = ".*") -> dict[str, bool]:
    """For each cgroup or backend, just these alerts fire, with the labels that they quote."""
    rules = dict(re.findall(r"(?s)- alert: (\w+)(.*?)runbook_url", RULES.read_text()))
    queries = {}
    for subject, alerts in expected.items():
        match = (f"cgroup={json.dumps(f'/{subject.path.relative_to(CGROUP_ROOT)}')}"
                 if isinstance(subject, Cgroup) else f'backend="{subject}"')
        queries[f'ALERTS{{{match},alertname=~"{among}",alertname!~"{"|".join(alerts)}"}}'] = False
        for alert in alerts:
            quoted = set(re.findall(r"\$labels\.(\w+)", rules[alert])) - POD_LABELS
            present = "".join(f',{label}!=""' for label in sorted(quoted))
            queries[f'ALERTS{{{match},alertname="{alert}",alertstate="firing"{present}}}'] = True
    return queries


def assert_alerts(metrics: str, expected: dict[Any, list[str]], before: str = "",
                  among: str = ".*") -> None:
    """What would fire if farmemctl went on printing these metrics for over an hour."""
    assert_results(metrics, alert_queries(expected, among), before)
