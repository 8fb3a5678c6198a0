import logging
import math

import numpy as np
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_allclose

import streamdeen
from streamdeen.checkpoint import codec
from streamdeen.forecast import silence, subnetwork
from streamdeen.forecast.scorers import scorer_for
from streamdeen.model import online
from streamdeen.model.online import dormancy
from streamdeen.pipeline.messages import json_lines
from streamdeen.pipeline.updater import Updater
from streamdeen.pipeline.working_set import WorkingSet
from streamdeen.replay import Output, Replay
from streamdeen.stream.events import concatenate
from streamdeen.stream.pairs import pair_ends
from tests.support.streams import (
    SMALL,
    START,
    WIDTH,
    events_of,
    forecast,
    last_network,
    messages_of,
    small,
    steps,
    teams,
)

# A crowd meets in the first window and falls silent, except that x0 returns in the seventh.
CROWD = [(f"x{2 * number}", f"x{2 * number + 1}", 1) for number in range(100)]
EVENTS = concatenate(
    [events_of(*CROWD, ("a0", "x5", 2), ("x0", "x1", 650)), teams(per_window=20, size=4)]
).sort_by("time")
KINDS = [{}, {"directed": True}, {"bipartite": True}, {"scorer": "model"}]


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Treat a network of a few hundred vertices as one of many thousands is treated."""
    monkeypatch.setattr(subnetwork, "_FEWEST_VERTICES", 100)
    monkeypatch.setattr(subnetwork, "_LARGEST_SHARE", 0.8)
    monkeypatch.setattr(silence, "_FEWEST_QUIET_SOURCES", 100)
    monkeypatch.setattr(subnetwork, "_POPULAR", 8)
    monkeypatch.setattr(
        dormancy, "deferred_updates_are_due", lambda model: model.slots_seen % 4 == 1
    )


def sources_by_window(messages):
    sources = {}
    for each in messages:
        own = sources.setdefault((each["window_start"] - START) // WIDTH, set())
        own.update([each["src"]] if each["type"] == "links" else [])
    return sources


def is_cut_out(network, settings):
    return WorkingSet(network, settings)._vertices is not None


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_exactly_the_vertices_with_a_recent_event_get_a_message(kind):
    settings = small(quiet_after=2, **kind)
    updates, networks = zip(*steps(EVENTS, settings), strict=True)
    assert is_cut_out(networks[-1], settings)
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


@pytest.mark.parametrize("changes", [{"directed": True}, {"max_vertices": 215}], ids=str)
def test_a_run_that_is_resumed_after_every_window_gives_the_same_bytes(changes):
    settings = small(quiet_after=1, **changes)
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


@pytest.mark.parametrize("directed", [False, True])
def test_a_subnetwork_agrees_with_the_whole_network(directed):
    settings = small(quiet_after=1, directed=directed)
    network = last_network(EVENTS, settings)
    memory, models = network.memory, [network.model, network.two_sided]
    silences = silence.of(memory)
    inside = subnetwork.surroundings(memory, models, np.flatnonzero(silences <= 1), silences, 10)
    assert inside[[pc.index(network.ids, each).as_py() for each in ("x5", "x4")]].all()

    for model in models:
        shares = subnetwork.predictive_within(model, inside).shares
        assert_allclose(shares[:-1], online.predictive_distribution(model).shares[inside], 1e-4)
    part, (src, dst) = subnetwork.memory_within(memory, inside), pair_ends(memory.keys)
    kept = inside[src] & inside[dst]
    assert (np.flatnonzero(inside)[pair_ends(part.keys)[1]] == dst[kept]).all()
    assert (part.pairs.take(part.rows) == memory.pairs.take(memory.rows[kept])).all()
    assert part.standing().sum() == memory.vertices

    links = network.forecast.links
    whole = scorer_for(network, settings).score_pairs(links.src, links.dst)
    assert np.median(np.abs(np.log(links.p / whole))) < 0.05


def test_a_hub_brings_in_its_strongest_partners_of_either_direction():
    rows = [(*["hub", f"p{n:02}"][:: 1 if n % 2 else -1], 0, 1.0 + n * 7 % 20) for n in range(20)]
    network = last_network(events_of(*rows), small(directed=True))
    partners = subnetwork._strongest_partners(network.memory, np.array([0]), 3)
    assert network.ids.filter(partners).to_pylist() == ["p11", "p14", "p17"]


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


def test_the_setting_is_suggested_when_it_would_pay_and_not_too_often(caplog, monkeypatch):
    monkeypatch.setattr(silence, "_SUGGESTED_VALUES", (100, 5))
    monkeypatch.setattr(logging.getLogger("streamdeen"), "propagate", True)
    replay = Replay(EVENTS, small())
    networks = [replay.updater.network("default") for _ in replay.run(Output(None))]
    assert caplog.text.count("--quiet-after 5 would") == 1

    def suggestions(settings, network):
        caplog.clear()
        advisor = silence.QuietAdvisor(settings, interval=60)
        for now in (0, 30, 61, 62):
            advisor.observe("default", network, now)
        return len(caplog.records)

    assert suggestions(small(), networks[-1]) == 2
    assert suggestions(small(), networks[3]) == 0
    assert suggestions(small(quiet_after=1000), networks[-1]) == 0
