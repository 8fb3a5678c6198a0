"""The queries of the dashboard and the rules, in forms that a short run must answer."""

import json
import re
from collections.abc import Iterator

from benchmarks.monitoring.prometheus import DEPLOY, JOB

_VARIABLES = {"$job": JOB, "$network": ".*", "$__rate_interval": "1m", "$__range": "1h"}


def dashboard_queries() -> Iterator[tuple[str, str]]:
    """Yield each panel's or variable's name and its query, filled in as Grafana would."""
    dashboard = json.loads((DEPLOY / "grafana" / "streamdeen.json").read_text())
    for variable in dashboard["templating"]["list"]:
        if match := re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]):
            series, label = match.groups()
            yield variable["name"], _filled(f'{series} and {{{label}!=""}}')
    for panel in dashboard["panels"]:
        for target in panel.get("targets", ()):
            yield panel["title"], _filled(target["expr"])


def unconditional(rule: str) -> list[str]:
    """The alternatives of a rule, with no thresholds and looking back only seconds.

    A healthy daemon gives an alert no data, and so does a wrong name or a join that never matches.
    These forms have data unless it is one of the latter.
    """
    rule = re.sub(r" (==|>=?|<=?) ", r" \1 bool ", rule).replace(" unless ", " and ")
    rule = re.sub(r"\[\w+:\w+\]", "[1m:1s]", re.sub(r"offset \w+", "offset 2s", rule))
    return [re.sub(r"^absent\(", "count(", part) for part in rule.split(" or ")]


def _filled(query: str) -> str:
    return re.sub(r"\$\w+", lambda match: _VARIABLES[match[0]], query)
