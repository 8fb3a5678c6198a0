"""The metrics, and all that names them. `scripts/bench monitoring` runs the queries."""

import itertools
import math
import re
from pathlib import Path

import pytest
import yaml
from benchmarks.monitoring.queries import dashboard_queries

from streamdeen.daemon.metrics import Metrics
from streamdeen.daemon.query_api import QueryMetrics
from streamdeen.pipeline.state import new_network
from streamdeen.settings import Settings

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/reference/metrics.md").read_text()
GROUPS = yaml.safe_load((ROOT / "deploy/prometheus/rules.yml").read_text())["groups"]
RULES = [rule for group in GROUPS for rule in group["rules"]]
ALERTS = {rule["alert"]: rule["labels"]["severity"] for rule in RULES if "alert" in rule}


@pytest.fixture
def metrics():
    metrics = Metrics(window_seconds=60)
    QueryMetrics(metrics.registry)
    return metrics


def declared(metrics):
    """The type and the labels of each, by the name that a scrape gives it."""
    return {
        each._name + "_total" * (each._type == "counter"): (each._type, " ".join(each._labelnames))
        for each in metrics.registry._collector_to_names
        if hasattr(each, "_labelnames")
    }


def test_the_docs_list_exactly_the_metrics_that_exist(metrics):
    rows = re.findall(r"^\| `(streamdeen_\w+)` \| (\w+) \|(.*?)\|", PAGE, re.MULTILINE)
    assert {name: (kind, labels.strip(" `")) for name, kind, labels in rows} == declared(metrics)


def test_the_dashboard_and_the_rules_name_only_series_that_exist(metrics):
    scraped = {sample.name for family in metrics.registry.collect() for sample in family.samples}
    recorded = {rule["record"] for rule in RULES if "record" in rule}
    queries = [query for _, query in dashboard_queries()] + [rule["expr"] for rule in RULES]
    for query in queries:
        named = set(re.findall(r"[\w:]*streamdeen_[\w:]+", query))
        assert named <= {*declared(metrics), *scraped, *recorded}
        assert named or re.search(r"\b(up|ALERTS|process_\w+)\{", query)


def test_the_docs_list_exactly_the_alerts_that_exist():
    assert dict(re.findall(r"^\| `(Streamdeen\w+)` \| (\w+) \|", PAGE, re.MULTILINE)) == ALERTS


def test_every_alert_has_a_promtool_test_in_which_it_fires():
    files = (yaml.safe_load(e.read_text()) for e in ROOT.glob("deploy/prometheus/tests/*.yml"))
    tests = [test for file in files for test in file["tests"]]
    cases = [case for test in tests for case in test.get("alert_rule_test", ())]
    assert {case["alertname"] for case in cases if case.get("exp_alerts")} == ALERTS.keys()


def test_event_time_has_advanced_only_when_it_passes_its_furthest(metrics, monkeypatch):
    monkeypatch.setattr("time.time", itertools.count().__next__)

    def advances(watermark):
        series = "streamdeen_advance_timestamp_seconds", {"shard": "all"}
        before = metrics.registry.get_sample_value(*series)
        metrics.reached("all", watermark, held_events=0)
        return metrics.registry.get_sample_value(*series) > before

    metrics.restored("all", {})
    watermarks = [-math.inf, 60, 60, 30, 60, 61]
    assert list(map(advances, watermarks)) == [False, True, False, False, False, True]


def test_a_shard_counts_from_zero_and_leaves_no_series_behind(metrics):
    def series():
        samples = (each for family in metrics.registry.collect() for each in family.samples)
        return {e.name: e.value for e in samples if e.labels.keys() & {"shard", "network"}}

    networks = {"default": new_network(Settings(window=60, communities=2))}
    metrics.restored("all", networks)
    assert series()["streamdeen_rollbacks_total"] == 0
    assert "streamdeen_checkpoint_timestamp_seconds" not in series()

    metrics.reached("all", 60, held_events=1)
    metrics.committed("all", size=1, seconds=1)
    metrics.forget("all", networks)
    assert not series()
