"""The scoring of timed runs, and the check that fails a benchmark when its forecasts collapse."""

import numpy as np
import pytest
from benchmarks import quality
from benchmarks.judging import judge_messages
from benchmarks.plain_counts import PlainCounts
from benchmarks.streams import run_parts

from streamdeen.stream.events import make_events
from streamdeen.stream.pairs import pair_ends
from tests.support.streams import START, WIDTH, events_of, small

WINDOWS = 6


def couples(count, seed=0):
    """Vertex 2n meets vertex 2n + 1 in the first window, and in each later one at even odds."""
    meets = np.random.default_rng(seed).random((WINDOWS, count)) < 0.5
    meets[0] = True
    window, couple = np.nonzero(meets)
    return make_events(
        (2 * couple).astype(str), (2 * couple + 1).astype(str), START + WIDTH * window
    )


def message(window, src, *links, network="default"):
    header = {"type": "links", "network": network, "window_start": START + WIDTH * window}
    return header | {"src": src, "links": [{"dst": dst, "p": p} for dst, p in links]}


def forecasts(vertices, p=0.5, flip=1):
    """With `flip` at 1 each vertex lists its partner, and at 2 someone whom it never meets."""
    return [
        message(window, str(src), (str(src ^ flip), p))
        for window in range(1, WINDOWS)
        for src in range(vertices)
    ]


def test_true_probabilities_pass_however_small_the_network():
    assert not judge_messages(forecasts(400), couples(200), small()).faults()
    tiny = [judge_messages(forecasts(2), couples(1, seed), small()) for seed in range(10)]
    assert max(each.ece for each in tiny) > quality.MOST_ECE
    assert not any(each.faults() for each in tiny)


@pytest.mark.parametrize(
    ("messages", "fault"),
    [
        (forecasts(400, p=0.9999), "calibration error"),
        (forecasts(400, p=0.1), "calibration error"),
        (forecasts(400, p=0.001, flip=2), "recall is 0.000, and 1.000"),
        (forecasts(100), "by plain counts"),
        ([], "no probabilities"),
    ],
)
def test_each_kind_of_collapse_is_found(messages, fault):
    (found,) = judge_messages(messages, couples(200), small()).faults()
    assert fault in found


@pytest.mark.parametrize("limit", [{"max_sources": 100}, {"quiet_after": 1}])
def test_sources_that_the_settings_leave_out_are_no_collapse(limit):
    found = judge_messages(forecasts(100), couples(200), small(**limit))
    assert found.recall == found.plain_recall < 0.3
    assert not found.faults()


@pytest.mark.parametrize(
    ("kind", "pairs"), [({}, 4), ({"directed": True}, 2), ({"bipartite": True}, 1)]
)
def test_only_pairs_of_known_vertices_count_and_each_in_its_own_network(kind, pairs):
    first = [("a", "b", 0, 1, network) for network in "xy"]
    second = [("a", "b", WIDTH, 1, "x"), ("b", "a", WIDTH, 1, "y"), ("a", "new", WIDTH, 1, "y")]
    messages = [message(1, "a", ("b", 0.25), network="x"), message(2, "b", ("a", 1), network="y")]
    events = events_of(*first, *second)
    found = judge_messages(messages, events, small(**kind))
    assert (found.pairs, found.hits, found.ece) == (pairs, 1, 3)
    assert judge_messages(messages, events, small(**kind), warm_up=2).pairs == 0


def test_plain_counts_prefer_frequent_and_then_recent_partners():
    counts = PlainCounts()
    for partners in ([1, 2], [2], [3]):
        counts.add_window(np.zeros(len(partners), int), np.array(partners), max(partners) + 1)
    assert pair_ends(counts.best(np.array([0, 1]), 2))[1].tolist() == [2, 3]


def test_a_collapse_fails_the_benchmark_once_all_its_parts_have_run(monkeypatch, capsys):
    def part(p):
        found = judge_messages(forecasts(400, p), couples(200), small())
        return lambda _: quality.check(f"p of {p}", found)

    monkeypatch.setattr("sys.argv", ["bench", "--data", "unused"])
    with pytest.raises(SystemExit, match=r"p of 0\.1: the calibration error"):
        run_parts("", "", {"bad": part(0.1), "good": part(0.5)})
    assert "[good:" in capsys.readouterr().out
    run_parts("", "", {"good": part(0.5)})
