"""The backtest and its metrics."""

import json

import numpy as np
import pytest
from benchmarks.harness import flags

from streamdeen.cli import main
from streamdeen.evaluation import sampled_metrics
from streamdeen.model.online import inference
from streamdeen.stream.events import make_events
from streamdeen.stream.pairs import Pairs
from tests.support.streams import (
    SMALL,
    START,
    WIDTH,
    backtest,
    events_of,
    forecast,
    small,
    teams,
    write_csv,
)

EVENTS = teams(windows=12, size=20)


def test_the_metrics_are_those_of_the_live_scores_after_the_warm_up(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(inference, "THOROUGH", inference.QUICK)  # so both scorers have one model
    assert (
        main(["evaluate", write_csv(tmp_path / "events.csv", EVENTS), *flags(**SMALL, output="-")])
        == 0
    )
    shown = capsys.readouterr()
    found = json.loads(shown.out)
    assert list(found["methods"]) == [
        "blend",
        "model",
        "EdgeBank",
        "decayed counts",
        "common neighbours",
        "popularity",
    ]
    assert "decayed counts" in shown.err
    for scorer in ("blend", "model"):
        scores = [
            each["score"] for each in forecast(EVENTS, small(scorer=scorer)) if "score" in each
        ][3:]
        hits, pairs = (sum(each[key] for each in scores) for key in ("hits", "pairs"))
        assert (found["pairs"], found["methods"][scorer]["recall"]) == (
            pairs,
            round(hits / pairs, 4),
        )


def test_on_pure_noise_no_method_beats_chance():
    src, dst = np.random.default_rng(0).integers(80, size=(2, 1600)).astype(str)
    found = backtest(make_events(src, dst, START + np.arange(1600) * WIDTH / 100), small())
    for figures in found["methods"].values():
        assert [figures["auc"], figures["ap"]] == pytest.approx([0.5, 0.5], abs=0.04)
        assert figures["recall"] == pytest.approx(10 / 79, abs=0.03)


def test_methods_with_pair_memory_are_perfect_where_pairs_only_repeat():
    rows = [(f"a{n}", f"b{n}", window * WIDTH) for window in range(4) for n in range(20)]
    figures = backtest(events_of(*rows), small())["methods"]
    for name in ("blend", "EdgeBank", "decayed counts"):
        assert [figures[name][key] for key in ("recall", "mrr", "auc", "ap")] == [1, 1, 1, 1]
    assert figures["popularity"]["auc"] == 0.5


def test_one_window_cannot_be_scored(tmp_path, capsys):
    assert main(["evaluate", write_csv(tmp_path / "events.csv", teams(1)), *flags(**SMALL)]) == 1
    assert "no window after the warm-up" in capsys.readouterr().err


def test_ranks_and_average_precision_on_a_small_example():
    assert sampled_metrics.ranks(np.array([2.0]), np.array([[3, 2, 2, 1]])).tolist() == [3]
    positive, negative = np.array([0.9, 0.5, 0.2]), np.array([0.7, 0.5, 0.1])
    assert sampled_metrics.average_precision(positive, negative, np.ones(3)) == pytest.approx(
        (1 + 2 / 4 + 3 / 5) / 3
    )


def test_a_negative_is_neither_the_source_nor_a_true_partner():
    src, dst = np.array([[0, 0, 1, 12], [1, 2, 12, 0]])
    drawn = sampled_metrics.sample_queries(
        Pairs(src, dst, *[src] * 7), 10, np.arange(10), np.random.default_rng(0)
    )
    assert sorted(drawn.dst[:, 0]) == [1, 2]
    assert set(drawn.dst[:, 1:].ravel()) == set(range(3, 10))
