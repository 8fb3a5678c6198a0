import json
import math
from pathlib import Path

import jsonschema
import numpy as np
import pytest

import streamdeen
from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import CheckpointStore, resume
from streamdeen.forecast import subnetwork
from streamdeen.forecast.lists import Links
from streamdeen.forecast.surprises import Outcome
from streamdeen.pipeline.messages import json_lines
from streamdeen.pipeline.surprise_messages import surprise_lines, surprise_messages
from streamdeen.pipeline.updater import Updater
from streamdeen.pipeline.working_set import WorkingSet
from streamdeen.stream.events import concatenate
from tests.support.streams import (
    SMALL,
    START,
    WIDTH,
    events_of,
    in_windows,
    last_network,
    run,
    small,
    teams,
)

SCHEMA = json.loads((Path(__file__).parents[2] / "docs/schemas/surprise.json").read_text())
RATE, LAST = 0.05, 7
STRANGERS = [f"{team}{member}" for team in "bc" for member in range(4)]
NEW_IDS = [f"new{number:02}" for number in range(30)]


def rounded(p):
    return pytest.approx(list(p), rel=6e-4)


def planted(pairs):
    """The teams, with these pairs added to their last window."""
    added = events_of(*((*pair, LAST * WIDTH + 1) for pair in pairs))
    return concatenate([teams(), added]).sort_by("time")


def surprises(events, **changes):
    settings = small(**{"surprise_rate": RATE} | changes)
    return [x for update in run(events, settings) for x in surprise_messages(update, settings)]


def of_last_window(messages, kind):
    return [x for x in messages if (x["window_start"], x["kind"]) == (START + LAST * WIDTH, kind)]


@pytest.fixture(scope="module")
def before_the_last_window():
    forecaster = streamdeen.Forecaster(**SMALL)
    forecaster.update(in_windows(teams(), 0, LAST))
    return forecaster


@pytest.mark.parametrize(
    ("vertex", "partners"),
    [("a0", STRANGERS), ("a0", NEW_IDS), ("newcomer", [*STRANGERS, "a1", "a2", "a3"])],
    ids=["strangers", "new ids", "a new vertex"],
)
def test_a_vertex_that_reaches_out_is_judged_by_the_forecast_before(
    vertex, partners, before_the_last_window
):
    events = planted((vertex, each) for each in partners)
    messages = surprises(events)
    first, pairs = of_last_window(messages, "vertex")[0], of_last_window(messages, "pair")
    rows = in_windows(events, LAST, LAST + 1).to_pylist()
    met = {x for row in rows if vertex in (ends := (row["src"], row["dst"])) for x in ends}
    assert (first["src"], first["pairs"]) == (vertex, len(met) - 1)
    assert first["window_end"] == START + (LAST + 1) * WIDTH

    others = sorted(met - {vertex})
    p = dict(zip(others, before_the_last_window.score([vertex] * len(others), others), strict=True))
    assert [x["p"] for x in first["links"]] == rounded(sorted(p.values())[:20])
    assert [x["p"] for x in first["links"]] == rounded([p[x["dst"]] for x in first["links"]])
    assert pairs
    scores = before_the_last_window.score(*([x[end] for x in pairs] for end in ("src", "dst")))
    assert [x["p"] for x in pairs] == rounded(scores)


@pytest.mark.parametrize(
    "changes", [{}, {"directed": True}, {"bipartite": True}, {"scorer": "model"}], ids=str
)
def test_messages_follow_their_schema_and_change_no_forecast(changes):
    events = planted(("a0", each) for each in STRANGERS)
    off, on = small(**changes), small(**changes, surprise_rate=RATE)
    updates = run(events, on)
    assert [json_lines(x, on) for x in updates] == [json_lines(x, off) for x in run(events, off)]

    messages = [x for update in updates for x in surprise_messages(update, on)]
    for message in messages:
        jsonschema.Draft202012Validator(SCHEMA).validate(message)
        assert message.keys() <= SCHEMA["properties"].keys()
        assert message["p_value"] <= RATE
    first = of_last_window(messages, "vertex")[0]
    assert (first["src"], "incoming" in first) == ("a0", on.ordered)
    assert {x["dst"] for x in first["links"][:8]} == set(STRANGERS)

    assert updates[0].stats.surprises is None
    assert all(x.stats.surprises.by_kind["pair"].judged == x.stats.pairs for x in updates[1:])
    due = RATE * sum(x.stats.pairs for x in updates[1:])
    assert sum(x["kind"] == "pair" for x in messages) == pytest.approx(due, rel=0.35)


@pytest.mark.parametrize("kind", ["directed", "bipartite"])
def test_a_vertex_that_strangers_reach_lists_them_as_incoming(kind):
    messages = surprises(planted((each, "a0") for each in STRANGERS), **{kind: True})
    first = of_last_window(messages, "vertex")[0]
    assert first["src"] == "a0"
    assert {x["src"] for x in first["incoming"][:8]} == set(STRANGERS)
    assert first["pairs"] == len(first["links"]) + len(first["incoming"])
    assert not {x["dst"] for x in first["links"]} & set(STRANGERS)


def test_it_is_off_unless_asked_for(monkeypatch):
    monkeypatch.delattr(WorkingSet, "score_as_published")
    assert surprises(teams(windows=3), surprise_rate=None) == []
    assert last_network(teams(windows=3), small()).detector is None


def test_the_cap_keeps_the_most_surprising_and_counts_the_rest():
    events = planted((f"a{member}", each) for member in range(8) for each in STRANGERS)
    free, capped = (
        run(events, small(surprise_rate=RATE, max_surprises=most))[-1].stats.surprises.by_kind
        for most in (1000, 2)
    )
    assert 2 < len(free["pair"].published) < 16
    assert len(free["pair"].published) + free["pair"].held_back >= 50
    for kind, findings in capped.items():
        assert findings.published == free[kind].published[:2]
        assert sum(findings.counts) == sum(free[kind].counts)


def test_a_quiet_vertex_that_wakes_is_judged(monkeypatch):
    monkeypatch.setattr(subnetwork, "_FEWEST_VERTICES", 100)
    monkeypatch.setattr(subnetwork, "_LARGEST_SHARE", 1)
    crowd = events_of(*((f"x{number}", f"y{number}", 0) for number in range(100)))
    events = concatenate([crowd, planted(("x7", f"y{number}") for number in range(10, 20))])
    first = of_last_window(surprises(events, quiet_after=2), "vertex")[0]
    assert (first["src"], first["pairs"]) == ("x7", 10)


def test_vertices_that_the_same_window_evicts_keep_their_names():
    early = events_of(*((f"0{number}", f"1{number}", 0) for number in range(10)))
    events = concatenate([early, planted(("a0", each) for each in NEW_IDS)])
    settings = small(surprise_rate=RATE, max_vertices=60)
    last = run(events, settings)[-1]
    assert last.stats.evicted_vertices
    assert surprise_messages(last, settings) == [
        x for x in surprises(events) if x["window_start"] == START + LAST * WIDTH
    ]


def test_gaps_and_late_events_are_not_judged_and_do_no_harm():
    settings = small(surprise_rate=0.25)
    updater = Updater(settings)
    updater.add(events_of(("a", "b", 0), ("a", "b", 100)))
    list(updater.advance(START + 200))
    updater.add(events_of(("a", "late", 150), ("late", "c", 900), ("b", "c", 900)))
    gap, last = updater.advance(math.inf)
    assert gap.stats.surprises is None
    assert [each.judged for each in last.stats.surprises.by_kind.values()] == [3, 2]
    assert {x["window_start"] for x in surprise_messages(last, settings)} == {START + 900}


def test_a_restart_gives_the_same_bytes_and_may_change_the_rate(tmp_path):
    settings, store = small(surprise_rate=RATE), CheckpointStore(tmp_path)
    updater = Updater(settings)
    updater.add(teams())
    list(updater.advance(START + 4 * WIDTH))
    _, checkpoint = store.load([store.save(Checkpoint(updater.snapshot(), {}))])

    def rest(updater):
        return b"".join(surprise_lines(x, updater.settings) for x in updater.advance(math.inf))

    lines = rest(updater)
    assert lines
    assert rest(resume(checkpoint, settings)) == lines
    assert rest(resume(checkpoint, small())) == b""
    assert len(rest(resume(checkpoint, small(surprise_rate=0.25)))) > 3 * len(lines)


def test_the_scores_are_those_of_the_manual():
    pairs = Links(np.array([0, 0, 1]), np.array([1, 100, 2]), np.array([0.01, 0.001, 0.5]))
    outcome = Outcome(pairs, known=100, expected_newcomers=4)
    assert np.exp(-outcome.pair_scores()) == pytest.approx([1, 2.5, 50])
    vertices, scores = outcome.vertex_scores()
    assert vertices.tolist() == [0, 1, 2, 100]
    assert scores == pytest.approx([1 / 2 + 0.25 / 1.1, 1 / 2 + 1 / 51, 1 / 51, 0.6 / 3.5])
