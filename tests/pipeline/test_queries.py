"""A view answers as the messages do, and its reasons are true."""

import math
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamdeen.forecast import explain
from streamdeen.forecast.features.builder import all_features
from streamdeen.forecast.floods import Floods
from streamdeen.forecast.scorers import scorer_for
from streamdeen.model import online
from streamdeen.pipeline import working_set
from streamdeen.pipeline.queries import ForecastView, pair_table
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.events import concatenate
from tests.support.sparse import as_if_large
from tests.support.streams import events_of, last_network, messages_of, small, steps, teams

# A crowd meets in the first window and falls silent.
CROWD = events_of(*((f"x{2 * n}", f"x{2 * n + 1}", 1) for n in range(100)), ("a0", "x5", 2))
EVENTS = concatenate([CROWD, teams(windows=5, per_window=30, size=5)]).sort_by("time")
KINDS = {
    "undirected": {},
    "directed": {"directed": True},
    "bipartite": {"bipartite": True},
    "model": {"scorer": "model"},
    "quiet": {"quiet_after": 1},
    "few sources": {"max_sources": 10, "top_k": 3},
}


@pytest.fixture(scope="module", autouse=True)
def small_networks_as_if_large():
    with pytest.MonkeyPatch.context() as patch:
        as_if_large(patch)
        yield


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    """The settings, a view as after a restart, and the links messages that were published."""
    settings = small(**KINDS[request.param])
    update, network = steps(EVENTS, settings)[-1]
    return (
        settings,
        ForecastView("default", network, settings),
        messages_of([update], settings)[:-1],
    )


@pytest.fixture(scope="module")
def network():
    return last_network(EVENTS, small())


def listed(messages):
    entries = ((m["src"], x) for m in messages for x in m["links"] + m["new_links"])
    return map(list, zip(*((src, x["dst"], x["p"]) for src, x in entries), strict=True))


def test_a_message_is_the_published_one(case):
    settings, view, published = case
    assert [view.links_message(each["src"]) for each in published] == published
    for vertex in {"x0", "x1", "a1", "nobody"} - {each["src"] for each in published}:
        assert view.knows(vertex) == (vertex != "nobody")
        is_source = view.knows(vertex) and not (settings.bipartite and vertex == "x1")
        assert (view.links_message(vertex) is not None) == is_source


def test_a_listed_pair_scores_exactly_as_published(case):
    settings, view, published = case
    src, dst, p = listed(published)
    assert view.score(pair_table(src, dst)).tolist() == p
    assert (view.score(pair_table(dst, src)).tolist() == p) != settings.ordered


def test_any_pair_is_rounded_alike_and_does_not_depend_on_its_batch(case):
    settings, view, _ = case
    ids = ["a0", "a1", "c3", "x0", "x1", "x77", "nobody", "nobody else"]
    src, dst = np.repeat(ids, len(ids)).tolist(), ids * len(ids)
    p = view.score(pair_table(src, dst))
    assert [float(f"{each:.4g}") for each in p] == p.tolist()
    pairs = list(zip(src, dst, strict=True))
    assert (p == 0).tolist() == [a == b and not settings.bipartite for a, b in pairs]
    assert p.max() < 1
    assert [view.score(pair_table([a], [b]))[0] for a, b in pairs] == p.tolist()
    assert len(view.score(pair_table([], []))) == len(view.explain(pair_table([], []))) == 0


def test_unrounded_scores_agree_with_the_rounded_ones(case):
    _, view, published = case
    src, dst, _ = listed(published)
    others = ["nobody", *np.random.default_rng(0).permutation(src[1:])]
    pairs = pair_table([*src, *dst, *src], [*dst, *src, *others])
    p, rounded = view.unrounded_score(pairs), view.score(pairs)
    assert_allclose(p, rounded, rtol=6e-4, atol=1e-12)
    assert (p != rounded)[-len(others) :].mean() > 0.5
    assert len(view.unrounded_score(pair_table([], []))) == 0


def test_the_table_has_the_entries_of_the_messages(case):
    _, view, published = case
    head = ("network", "window_start", "window_end", "src", "community")
    assert view.links_table().to_pylist() == [
        {key: message[key] for key in head} | {"list": kind, "rank": rank, **entry}
        for message in published
        for kind in ("links", "new_links")
        for rank, entry in enumerate(message[kind], 1)
    ]


def test_every_pair_has_a_few_reasons_with_the_largest_first(case):
    settings, view, _ = case
    src, dst = ["a0", "x0", "x0", "a0", "{0} [a|b]", "a1"], ["a1", "x1", "x9", "new", "new", "a1"]
    *known, half_new, both_new, itself = view.explain(pair_table(src, dst))
    for reasons in known:
        sizes = [abs(each["effect"]) for each in reasons]
        assert 1 <= len(sizes) <= 4
        assert sizes == sorted(sizes, reverse=True)
        for each in reasons:
            assert (each["direction"] == "raises") == ("multiplies the odds" in each["text"])
            size = float(each["text"].split()[-1].rstrip(".").replace(",", ""))
            assert size == pytest.approx(math.exp(abs(each["effect"])), rel=0.01)
    assert [each["feature"] for each in half_new] == ["target_unseen"]
    assert both_new[0]["text"].startswith("{0} [a|b] has not been seen")
    assert (itself[0]["feature"] == "self_pair") != settings.bipartite


@pytest.mark.parametrize("directed", [False, True])
def test_every_feature_has_words(directed):
    members, gauges = explain.grouping(all_features(directed=directed))
    assert (members.sum(axis=1) == 1).all()
    assert members.any(axis=0).tolist() == gauges.any(axis=0).tolist()


@pytest.mark.parametrize("name", ["blend", "model"])
def test_the_effects_add_up_to_the_gap_from_the_mean_candidate(name):
    settings = small(directed=True, scorer=name)
    scorer = scorer_for(last_network(teams(windows=4), settings), settings)
    pairs = scorer.candidates(scorer.sources())
    if name == "blend":
        logits = scorer.features.logits(pairs)
    else:
        logits = np.log(
            online.predictive_distribution(scorer.network.model).rate(pairs.src, pairs.dst)
        )
    effects = explain.Explainer(scorer).effects(pairs.src, pairs.dst)
    assert_allclose(effects[:, 0].sum(axis=1), logits - logits.mean(), atol=1e-3)


def test_the_reasons_say_what_is_so_of_the_right_end(network, monkeypatch):
    monkeypatch.setattr(explain, "_MOST_REASONS", 100)
    monkeypatch.setattr(explain, "_LEAST_EFFECT", 1e-9)
    view = ForecastView("default", network, small())
    explained = view.explain(pair_table(["a0", "x5", "a0"], ["x5", "a0", "x8"]))
    forward, backward, strangers = (" ".join(x["text"] for x in each) for each in explained)
    for text in (forward, backward):
        assert "a0 has been more active than is typical" in text
        assert "x5 has been less active than is typical" in text
        assert "have met before, which multiplies" in text
        assert "last met less recently than is typical of past partners" in text
    assert [x["effect"] for x in explained[0]] == [x["effect"] for x in explained[1]]
    assert "a0 and x8 have never met, which divides" in strangers
    assert "past partners" not in strangers


def test_a_directed_pair_is_told_from_its_reverse(monkeypatch):
    monkeypatch.setattr(explain, "_MOST_REASONS", 100)
    settings = small(directed=True)
    view = ForecastView("default", last_network(EVENTS, settings), settings)
    sent, received = map(str, view.explain(pair_table(["a0", "x5"], ["x5", "a0"])))
    assert "a0 has sent to x5 before, which multiplies" in sent
    assert "x5 has never sent to a0, which divides" in received


def test_a_recurring_flood_is_a_reason(network):
    target = np.array([network.ids.index("x1").as_py()], np.int32)
    flooded = network._replace(floods=Floods(25.0, target, np.array([0.99], np.float32)))
    [[first, *_]] = ForecastView("n", flooded, small()).explain(pair_table(["x0"], ["x1"]))
    assert (first["feature"], first["direction"]) == ("flood", "raises")


@pytest.mark.parametrize("quiet_after", [None, 1])
def test_a_query_allocates_nothing_as_large_as_the_network(quiet_after, monkeypatch):
    """Any pass over a network's vertices would need an array with an entry for each."""

    def unfitted(model, options, src, dst, _):
        raise FloatingPointError

    monkeypatch.setattr(online, "advance", unfitted)
    crowd = ((f"x{2 * n}", f"x{2 * n + 1}", 1) for n in range(25_000))
    updater = Updater(settings := small(quiet_after=quiet_after, max_sources=5))
    updater.add(events_of(*crowd, *(("a", "x1", time) for time in (2, 101, 201, 301))))
    *_, update = updater.advance(math.inf)
    view = ForecastView("default", updater.network("default"), settings)
    source = messages_of([update], settings)[0]["src"]

    def ask():
        assert view.links_message(source)
        assert view.why_no_links("x777")
        for pair in ("a", "x1"), ("x7", "x888"), ("x7", "nobody"):
            assert view.score(pair_table(*([each] for each in pair))) > 0
            assert view.explain(pair_table(*([each] for each in pair)))

    ask()
    tracemalloc.start()
    try:
        ask()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 50_000


@pytest.mark.parametrize("kind", [{}, {"directed": True}, {"bipartite": True}], ids=str)
def test_lists_on_demand_find_the_best_among_far_fewer_vertices(kind, monkeypatch):
    monkeypatch.setattr(working_set, "_ALWAYS_SCORED", 0)
    settings, events = small(**kind), teams(windows=5, per_window=300, size=40)
    view = ForecastView("default", last_network(events, settings), settings)
    others = sorted(set(events["src"].to_pylist()) & set(events["dst"].to_pylist()))
    for found, pairs in (
        (view.links_message("a1", 3)["links"], (["a1"] * len(others), others)),
        (view.sources_message("a1", 3)["sources"], (others, ["a1"] * len(others))),
    ):
        assert [each["p"] for each in found] == sorted(view.score(pair_table(*pairs)))[:-4:-1]
