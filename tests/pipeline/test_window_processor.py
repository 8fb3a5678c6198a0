import json
import math
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamdeen.forecast import accuracy, ranking
from streamdeen.model.online import em
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.events import concatenate, make_events
from streamdeen.stream.pairs import pair_ends
from tests.support.streams import (
    START,
    WIDTH,
    events_of,
    forecast,
    in_windows,
    last_network,
    run,
    small,
    steps,
    teams,
)

EVENTS = teams()


def remembered(network):
    ids, memory = network.ids.to_pylist(), network.memory
    pairs = zip(
        *pair_ends(memory.keys),
        np.column_stack(memory.lookup(memory.pairs, memory.rows)),
        strict=True,
    )
    return {(ids[src], ids[dst]): row for src, dst, row in pairs}


def open_edges(network):
    ids, total = network.ids.to_pylist(), {}
    for slot, src, dst, weight in zip(*network.model.edges, strict=True):
        key = (slot, *sorted([ids[src], ids[dst]]))
        total[key] = total.get(key, 0) + weight
    return total


@pytest.mark.parametrize("changes", [{}, {"dynamics": "attas"}], ids=str)
def test_the_model_alone_finds_the_teams(changes):
    *_, last = run(EVENTS, small(scorer="model", top_k=5, **changes))
    ids, links = last.publication.ids.to_pylist(), last.publication.forecast.links
    assert (
        np.mean([ids[a][0] == ids[b][0] for a, b in zip(links.src, links.dst, strict=True)]) > 0.95
    )


def test_the_blend_beats_the_model_and_is_calibrated():
    events = teams(windows=30, size=30)
    blend, model = (
        accuracy.total_score(
            each.stats.score for each in run(events, small(scorer=scorer, top_k=5))[10:]
        )
        for scorer in ("blend", "model")
    )
    assert blend.recall > 1.5 * model.recall
    assert blend.ece < 0.1


def test_folding_leaves_the_edges_and_memory_that_arriving_in_time_would():
    stragglers = events_of(("a0", "a1", 310), ("new", "b0", 450), ("new", "b0", 460))
    late_rows = (np.arange(len(EVENTS)) % 3 == 0) & (
        np.abs(EVENTS["time"].to_numpy() - START - 400) < 100
    )
    updater = Updater(small())
    updater.add(in_windows(EVENTS.filter(~late_rows), 0, 6))
    list(updater.advance(START + 5 * WIDTH))
    updater.add(concatenate([stragglers, EVENTS.filter(late_rows)]))
    list(updater.advance(math.inf))
    folded = updater.network("default")

    timely = last_network(concatenate([in_windows(EVENTS, 0, 6), stragglers]), small())
    assert open_edges(folded) == pytest.approx(open_edges(timely), rel=1e-5)
    ours, theirs = remembered(folded), remembered(timely)
    assert ours.keys() == theirs.keys()
    # Not novelty or rhythm: a pair may have seemed new later, and its phase be a little off.
    exact = np.r_[:8, 16:18]
    assert_allclose(
        [ours[key][exact] for key in ours],
        [theirs[key][exact] for key in ours],
        rtol=1e-5,
    )
    assert folded.model.born[folded.ids.to_pylist().index("new")] == 4


def test_past_the_caps_the_most_dormant_go_first():
    rows = [(f"{w:02}a", f"{w:02}{other}", w * WIDTH) for w in range(20) for other in "bc"]
    rows += [("old", "friend", w * WIDTH + 1) for w in range(20)]
    updates, networks = zip(
        *steps(events_of(*rows), small(max_vertices=20, max_pairs=10)), strict=True
    )
    assert max(len(each.ids) for each in networks) <= 20
    assert max(len(each.memory.keys) for each in networks) <= 2 * 10
    last = networks[-1]
    assert {"old", "friend", "19a", "16a"} <= set(last.ids.to_pylist())
    assert len(last.ids) == 62 - sum(each.stats.evicted_vertices for each in updates)
    pairs = remembered(last)
    assert pairs["old", "friend"][-5] == 20
    assert all((b, a) in pairs and (a[:2] == b[:2] or "old" in (a, b)) for a, b in pairs)
    assert all(a[:2] == b[:2] or "old" in (a, b) for _, a, b in open_edges(last))


@pytest.mark.parametrize("failing", [0, 3])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_fit_that_is_not_finite_is_rolled_back(monkeypatch, failing):
    real, updater = em.absorb, Updater(small())
    updater.add(EVENTS)
    list(updater.advance(START + failing * WIDTH))
    before = updater.networks["default"].model
    with monkeypatch.context() as patch:
        patch.setattr(
            em,
            "absorb",
            lambda old, new: real(old, new._replace(states=new.states._replace(yy=math.nan))),
        )
        (failed,) = updater.advance(START + (failing + 1) * WIDTH)
    assert failed.stats.rolled_back
    after = updater.network("default").model
    assert (after.moments, after.slots_seen) == (before.moments, failing)
    assert np.isfinite(failed.publication.forecast.links.p).all()
    later = list(updater.advance(math.inf))
    assert not any(each.stats.rolled_back for each in later)
    assert later[-1].stats.score.recall > 0.9


@pytest.mark.parametrize("weight", [0.0, 1e-30, 1e24])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_extreme_weights_keep_every_fit_finite(weight):
    events = make_events(EVENTS["src"], EVENTS["dst"], EVENTS["time"], np.full(len(EVENTS), weight))
    assert not any(each.stats.rolled_back for each in run(events, small()))


def test_the_old_state_is_freed_before_the_next_forecast_is_ranked(monkeypatch):
    updater, shortlist, old, alive = Updater(small()), ranking.shortlist, [], []

    def watched(scorer, sources):
        alive.extend(each() is not None for each in old)
        network = updater.network("default")
        heavy = (
            network.model.beliefs.base,
            network.memory.pairs.base,
            scorer.prepare().graphs.places,
        )
        old[:] = map(weakref.ref, heavy)
        return shortlist(scorer, sources)

    monkeypatch.setattr(ranking, "shortlist", watched)
    updater.add(EVENTS)
    assert len(list(updater.advance(math.inf))) == 8
    assert alive == [False] * 21


def test_a_heavier_pair_ranks_higher():
    rows = [
        ("hub", name, w * WIDTH, weight)
        for w in range(4)
        for name, weight in [("a", 1.0), ("b", 50.0), ("c", 0.1)]
    ]
    hub = [
        each
        for each in forecast(events_of(*rows), small(scorer="model"))
        if each.get("src") == "hub"
    ]
    assert [link["dst"] for link in hub[-1]["links"]] == ["b", "a", "c"]


@pytest.mark.parametrize("scorer", ["blend", "model"])
def test_a_directed_forecast_tells_senders_from_receivers(scorer):
    rows = [
        (f"s{n}", f"r{(n + k) % 5}", w * WIDTH)
        for w in range(6)
        for n in range(5)
        for k in range(2)
    ]
    messages = forecast(events_of(*rows), small(directed=True, scorer=scorer))
    p = {
        (each["src"], link["dst"]): link["p"] for each in messages[-11:-1] for link in each["links"]
    }
    assert p["s0", "r0"] > 5 * p["r0", "s0"]


def test_a_bipartite_forecast_keeps_the_two_sides_apart():
    rows = [
        (str(n), str((n + k) % 4), w * WIDTH) for w in range(3) for n in range(6) for k in range(2)
    ]
    *links, window = forecast(events_of(*rows), small(bipartite=True))[-7:]
    assert (window["vertices"], window["closed"]["events"]) == (10, 12)
    assert [each["src"] for each in links] == list("012345")
    assert all(sorted(link["dst"] for link in each["links"]) == list("0123") for each in links)
    assert "s0" not in json.dumps(window)


@pytest.mark.parametrize(
    "changes", [{"lag": 1, "communities": 1}, {"top_k": 100, "max_sources": 3}], ids=str
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_ends_of_the_settings_ranges(changes):
    *_, last = run(teams(size=50, per_window=400), small(**changes))
    assert last.stats.elbo < 0 < last.stats.score.hits
    assert np.bincount(last.publication.forecast.links.src).max() == small(**changes).top_k
