import logging
import math

import numpy as np
import pytest

import streamdeen
from streamdeen.checkpoint import codec
from streamdeen.forecast import panel, publishing, sampling
from streamdeen.forecast.ranking import rank
from streamdeen.forecast.scorers import scorer_for
from streamdeen.pipeline.messages import json_lines
from streamdeen.pipeline.queries import ForecastView, pair_table
from streamdeen.pipeline.updater import Updater
from streamdeen.replay import Output, Replay
from streamdeen.stream.events import concatenate
from tests.support.sparse import as_if_large
from tests.support.streams import (
    SMALL,
    START,
    WIDTH,
    alarms_of,
    events_of,
    forecast,
    last_network,
    messages_of,
    run,
    small,
    steps,
    teams,
    with_floods,
)

# A crowd meets in the first window and falls silent, except that x0 returns in the seventh.
CROWD = [(f"x{2 * number}", f"x{2 * number + 1}", 1) for number in range(100)]
EVENTS = concatenate(
    [events_of(*CROWD, ("a0", "x5", 2), ("x0", "x1", 650)), teams(per_window=20, size=4)]
).sort_by("time")
KINDS = [{}, {"directed": True}, {"bipartite": True}, {"scorer": "model"}]


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    as_if_large(monkeypatch)


def sources_by_window(messages):
    sources = {}
    for each in messages:
        own = sources.setdefault((each["window_start"] - START) // WIDTH, set())
        own.update([each["src"]] if each["type"] == "links" else [])
    return sources


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_exactly_the_vertices_with_a_recent_event_get_a_message(kind):
    settings = small(quiet_after=2, **kind)
    updates, networks = zip(*steps(EVENTS, settings), strict=True)
    assert networks[-1].background is not None
    messages, ends = (
        messages_of(updates, settings),
        ["src"] if settings.bipartite else ["src", "dst"],
    )
    for window, sources in sources_by_window(messages).items():
        recent = [
            row
            for row in EVENTS.to_pylist()
            if window - 3 <= (row["time"] - START) // WIDTH < window
        ]
        assert sources == {row[end] for row in recent for end in ends}
    assert messages[-1]["links_messages"] == len(sources)
    assert messages[-1]["vertices"] > 200
    if settings.scorer == "blend":
        [returned] = [each for each in messages[-1 - len(sources) :] if each.get("src") == "x0"]
        assert "x1" in [link["dst"] for link in returned["links"]]


def test_a_value_that_nobody_reaches_changes_nothing():
    assert forecast(EVENTS, small(quiet_after=8)) == forecast(EVENTS)


def test_empty_windows_make_nobody_quiet():
    events = events_of(("a", "b", 0), ("c", "d", 5000), ("c", "d", 9000))
    sources = sources_by_window(forecast(events, small(quiet_after=1)))
    assert sources[90] == set("abcd")
    assert sources[91] == set("cd")


def test_a_quiet_vertex_that_wakes_counts_as_a_miss():
    events = events_of(("a", "b", 0), ("c", "d", 100), ("c", "d", 200), ("a", "b", 300))
    scores = [forecast(events, small(quiet_after=value))[-1]["score"] for value in (1, 2)]
    assert [(each["pairs"], each["hits"]) for each in scores] == [(2, 0), (2, 2)]


@pytest.mark.parametrize("time", [750, 150], ids=["in an open slot", "older"])
def test_a_late_event_wakes_its_vertices(time):
    settings = small(quiet_after=1)
    updater = Updater(settings)
    updater.add(EVENTS)
    list(updater.advance(START + 8 * WIDTH))
    updater.add(events_of(("x10", "x20", time), ("a0", "a1", 850)), resent=True)
    sources = sources_by_window(messages_of(updater.advance(math.inf), settings))[9]
    assert {each for each in sources if each.startswith("x")} == {"x10", "x20"}


def through_a_checkpoint(updater, settings):
    data = b"".join(codec.encode(codec.Checkpoint(updater.snapshot(), {}), lambda parts: []))
    return Updater.restore(codec.decode(data, None).snapshot._replace(settings=settings))


@pytest.mark.parametrize(
    "changes",
    [{"directed": True, "publish": "changed"}, {"max_vertices": 215, "quiet_after": 1}],
    ids=str,
)
def test_a_run_that_is_resumed_after_every_window_gives_the_same_bytes(changes):
    settings = small(**changes)
    expected = [json_lines(update, settings) for update, _ in steps(EVENTS, settings)]
    updater, written = Updater(settings), []
    updater.add(EVENTS)
    while update := next(updater.advance(math.inf), None):
        written.append(json_lines(update, settings))
        updater = through_a_checkpoint(updater, settings)
    assert written == expected


def test_the_setting_may_change_between_runs():
    updater, counts = Updater(small()), []
    updater.add(EVENTS)
    for value in (None, None, None, None, 1, 1, None, 1):
        updater = through_a_checkpoint(updater, small(quiet_after=value))
        counts.append(len(next(updater.advance(math.inf)).publication.forecast.sources))
    assert [each > 200 for each in counts] == [True] * 4 + [False, False, True, False]


def answers(network, settings):
    view, ids = ForecastView("default", network, settings), ["a0", "x5", "x50", "x0", "nobody"]
    pairs = pair_table(ids * 5, sorted(ids * 5))
    return [
        [view.links_message(each) for each in ids],
        [view.links_message(each, k=20) for each in ids],
        [view.sources_message(each) for each in ids],
        view.score(pairs).tolist(),
        view.explain(pairs),
        view.links_messages(),
    ]


@pytest.mark.parametrize("kind", [*KINDS, {"live": True}, {"max_sources": 150}], ids=str)
def test_what_is_published_changes_no_answer_and_nothing_that_is_learned(kind):
    events, found, published = with_floods(EVENTS, [6]), {}, {}
    for publish in ("all", "changed", "none"):
        settings = small(publish=publish, surprise_rate=0.1, **kind)
        updates, networks = zip(*steps(events, settings), strict=True)
        published[publish] = messages_of(updates[-1:], settings)
        scores = [
            (x.stats.score[:4], x.stats.next_score and x.stats.next_score.figures())
            for x in updates[1:]
        ]
        found[publish] = answers(networks[-1], settings), scores, alarms_of(updates, settings)
        assert networks[-1].background is not None
        assert settings.bipartite or networks[-1].panel is not None
    assert found["all"] == found["changed"] == found["none"]
    assert found["none"][0][-1] == published["all"][:-1]
    assert [(x["type"], x["links_messages"]) for x in published["none"]] == [("window", 0)]
    assert published["changed"][-1]["links_messages"] < len(published["all"]) / 2
    assert all(each in published["all"] for each in published["changed"][:-1])


def test_changed_publishes_the_active_at_once_and_everyone_in_time(monkeypatch):
    monkeypatch.setattr(publishing, "_LONGEST_INTERVAL", 4)
    sources = sources_by_window(forecast(EVENTS, small(publish="changed")))
    assert {"x0", "x1"} <= sources[7]
    assert len(sources[8]) < 100
    crowd = {each for pair in CROWD for each in pair[:2]}
    assert crowd <= set().union(*(sources[window] for window in range(5, 9)))


def test_the_panel_tells_the_sum_of_all_the_probabilities():
    whole, sampled = (
        sum(x.stats.score.expected.sum() for x in run(EVENTS, small(publish=publish))[3:])
        for publish in ("all", "none")
    )
    assert sampled != whole
    assert sampled == pytest.approx(whole, rel=0.1)


@pytest.mark.parametrize("max_sources", [120, 1000])
def test_silent_sources_that_are_drawn_from_the_panel_stand_for_all_of_them(max_sources):
    settings, random = small(max_sources=max_sources), np.random.default_rng(0)
    scorer = scorer_for(network := last_network(EVENTS, settings), settings)
    covered, active, totals = scorer.covered_sources(), np.arange(3), np.zeros(len(network.ids))
    for _ in range(2000):
        places, weights = panel.draw(scorer.importance()[covered], 30, random)
        scorer.network = network._replace(panel=panel.Panel(covered[places], weights))
        drawn = sampling._draw_silent(scorer, active, 20, random)
        totals[drawn.sources] += drawn.weights / 2000
    assert not totals[active].any()
    assert [each.mean() for each in np.array_split(totals[3:], 4)] == pytest.approx([1] * 4, 0.1)


@pytest.mark.parametrize("directed", [False, True])
def test_a_background_gives_nearly_what_fresh_tables_would(directed):
    settings = small(directed=directed)
    network = last_network(EVENTS, settings)
    assert network.background.slot < network.memory.windows
    assert len(scorer_for(network, settings).foreground) < 30
    links = rank(scorer_for(network._replace(background=None), settings)).links
    errors = np.abs(
        np.log(scorer_for(network, settings).score_pairs(links.src, links.dst) / links.p)
    )
    assert (np.median(errors) < 0.05, errors[links.p > 0.1].max() < 0.1) == (True, True)


def test_a_forecaster_lists_the_awake_and_scores_everyone():
    forecaster = streamdeen.Forecaster(**SMALL, directed=True, quiet_after=1)
    forecaster.update(EVENTS)
    first, *others = forecaster.forecast()
    assert len(others) < 30
    best = first["links"][0]
    p = forecaster.score([first["src"], "x50", "x50"], [best["dst"], "x51", "x71"])
    assert p[0] == pytest.approx(best["p"], rel=1e-3)
    assert p[1] > p[2] > 0
    assert p[0] == pytest.approx(forecaster.score([first["src"]], [best["dst"]])[0], rel=1e-5)


def test_publishing_less_is_suggested_when_it_would_pay_and_not_too_often(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("streamdeen"), "propagate", True)
    replay = Replay(EVENTS, small())
    networks = [replay.updater.network("default") for _ in replay.run(Output(None))]
    assert caplog.text.count("--publish changed would") == 1

    def suggestions(settings, network):
        caplog.clear()
        advisor = publishing.PublishAdvisor(settings, interval=60)
        for now in (0, 30, 61, 62):
            advisor.observe("default", network, now)
        return len(caplog.records)

    assert suggestions(small(), networks[-1]) == 2
    assert suggestions(small(), networks[0]) == 0
    assert suggestions(small(quiet_after=1000), networks[-1]) == 0
    assert suggestions(small(publish="changed"), networks[-1]) == 0
