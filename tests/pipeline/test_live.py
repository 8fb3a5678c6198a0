"""The live layer: exact probabilities, from every event so far, in whatever order those came."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamdeen
from streamdeen.errors import InputError, SettingsError
from streamdeen.forecast.live import features, weights
from streamdeen.forecast.live.partners import NextPartners, predict
from streamdeen.pipeline.forgetting import Unwanted
from streamdeen.pipeline.queries import pair_table
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.events import concatenate, make_events
from streamdeen.stream.limits import MAX_WEIGHT
from tests.support.streams import (
    SMALL,
    START,
    WIDTH,
    events_of,
    forecast,
    in_windows,
    run,
    small,
    teams,
)

SETTINGS = small(live=True, directed=True)
KINDS = [{}, {"directed": True}, {"bipartite": True}]


def sparse_events(windows=4, per_window=500, vertices=600):
    """Most vertices are no candidates of a given source. Times are whole, so that some tie."""
    random = np.random.default_rng(0)
    src, dst = (vertices * random.random((2, windows * per_window)) ** [[4], [2]]).astype(int)
    times = START + np.sort(random.integers(windows * WIDTH, size=len(src)))
    events = make_events(src.astype(str), dst.astype(str), times, random.uniform(1, 2, len(src)))
    return events.filter(src != dst)


EVENTS = sparse_events()
CLOSED, OPEN = in_windows(EVENTS, 0, 3), in_windows(EVENTS, 3, 4)
SOURCES = ["0", "1", "17", "300", "nobody"]


@pytest.fixture(scope="module", params=KINDS, ids=str)
def closed(request):
    return after_closed_windows(request.param)


def after_closed_windows(kind):
    updater = Updater(small(live=True, **kind))
    updater.add(CLOSED)
    list(updater.advance(START + 3 * WIDTH))
    return updater


def layer_with(updater, *batches):
    updater = Updater.restore(updater.snapshot())
    for each in batches:
        updater.add(each)
        layer = updater.next_partners("default")
    return layer


def targets_of(events, settings):
    ends = ["dst"] if settings.bipartite else ["src", "dst"]
    return sorted({each for end in ends for each in events[end].to_pylist()})


def scores(layer, src, targets, at=None):
    return layer.score(pair_table([src] * len(targets), targets), at)


@pytest.mark.parametrize("src", SOURCES)
def test_the_known_targets_and_a_new_vertex_add_up_to_one(closed, src):
    layer, targets = layer_with(closed, OPEN), targets_of(EVENTS, closed.settings)
    p, [unseen] = scores(layer, src, targets), scores(layer, src, ["unseen"])
    assert p.sum() < 1
    assert p.sum() + unseen * (len(targets) + 1) == pytest.approx(1, abs=1e-6)
    itself = [] if closed.settings.bipartite or src == "nobody" else [src]
    assert [name for name, each in zip(targets, p, strict=True) if not each] == itself


@pytest.mark.parametrize("k", [1, 10, 300, 10**6])
@pytest.mark.parametrize("only_new", [False, True])
def test_a_list_has_the_best_of_all_the_targets_that_are_wanted(closed, k, only_new):
    layer, settings, excluded = layer_with(closed, OPEN), closed.settings, ["2", "0", "unseen"]
    met = set(zip(EVENTS["src"].to_pylist(), EVENTS["dst"].to_pylist(), strict=True))
    met |= set() if settings.ordered else {(dst, src) for src, dst in met}
    lists = layer.lists(SOURCES, k, None, only_new, excluded)
    for src, found in zip(SOURCES, lists, strict=True):
        targets = targets_of(EVENTS, settings)
        wanted = {
            dst: p
            for dst, p in zip(targets, scores(layer, src, targets), strict=True)
            if p and dst not in excluded and not (only_new and (src, dst) in met)
        }
        best = sorted(wanted.values(), reverse=True)[:k]
        assert len({each["dst"] for each in found}) == len(best)
        assert_allclose([wanted[each["dst"]] for each in found], best, rtol=1e-9)
        assert_allclose([each["p"] for each in found], best, rtol=1e-3, atol=1e-12)


def test_neither_the_order_nor_the_batches_of_the_events_matter(closed):
    late = in_windows(EVENTS, 2, 3)[:20]
    events = concatenate([late, OPEN])
    shuffled = events.take(np.random.default_rng(1).permutation(len(events)))
    batches = [shuffled[first : first + 37] for first in range(0, len(events), 37)]
    one, other = layer_with(closed, events), layer_with(closed, *batches)
    assert one.lists(SOURCES, 500) == other.lists(SOURCES, 500)
    assert one.lists(SOURCES, 500) != layer_with(closed, OPEN).lists(SOURCES, 500)


def test_the_counters_match_the_raw_events_of_closed_and_open_windows(closed):
    layer, at, directed = layer_with(closed, OPEN), START + 4.5 * WIDTH, closed.settings.ordered
    own, layers, out, _ = layer._arguments(at)
    size = predict(own, layers, out, at, int(layer._numbers(["1"], "src")[0]))
    names = layer._names(out.targets[features.FIRST_CANDIDATE : size])
    values = out.values[:, features.FIRST_CANDIDATE : size]
    found = dict(zip((each.name for each in features.FEATURES), values, strict=True))
    src, dst, times, sizes = (EVENTS[x].to_numpy() for x in ("src", "dst", "time", "weight"))

    def expected(rows):
        age = (at - times[rows]).min(initial=np.inf) + 1
        decayed = sizes[rows] @ np.exp((times[rows] - at) / WIDTH)
        return np.log1p([1e8 / age, 10 * decayed]) / 4

    def between(one, other):
        return (src == one) & (dst == other) | (src == other) & (dst == one) & (not directed)

    for owner, rows_of in {
        "pair": lambda name: between("1", name),
        "target": lambda name: (dst == name) | (src == name) & (not directed),
    }.items():
        columns = [found[f"{owner}.recency"], found[f"{owner}.latest_window"]]
        assert_allclose(np.transpose(columns), [expected(rows_of(x)) for x in names], atol=1e-4)
    assert 10 < found["pair.has_met"].sum() < len(names)


def test_a_step_of_learning_follows_the_gradient_of_the_log_likelihood():
    random, first = np.random.default_rng(0), weights.first_weights(features.FEATURES, [0] * 4)
    first.outputs[0] = random.normal(size=first.outputs.shape[1]) / 10
    first.squares[:] = 1e4  # so that a step is the gradient times a constant
    x = random.random((len(features.FEATURES), 6), np.float32) / 2
    heads, chosen, layers = (
        np.int32([0, 1, 2, 2, 3, 3]),
        4,
        weights.layers_of(first, 6, served=False),
    )

    def log_p(values):
        sums = values @ x
        logits = sums[heads, np.arange(6)] + first.outputs[0] @ np.maximum(sums[4:], 0)
        return logits[chosen] - np.logaddexp.reduce(logits)

    weights.forward(layers, x, heads, 0)
    assert math.log(layers.p[chosen]) == pytest.approx(log_p(first.values), abs=1e-5)
    weights.learn(layers, x, heads, chosen)
    nudges = 1e-6 * np.eye(first.values.size).reshape(-1, *first.values.shape)
    gradient = [(log_p(first.values + x) - log_p(first.values - x)) / 2e-6 for x in nudges]
    rates = np.array([0.1] * 4 + [0.05] * 32)[:, None] / 100
    assert_allclose(((layers.values - first.values) / rates).ravel(), gradient, atol=2e-4)


@pytest.mark.parametrize(
    "kind", [{"bipartite": True}, {"directed": True, "scorer": "model"}], ids=str
)
def test_the_score_is_that_of_the_answers_given_before_each_event(kind):
    closed = after_closed_windows(kind)
    layer, seen, ranks = NextPartners(closed.network("default"), closed.settings), CLOSED, []
    times = OPEN["time"].to_numpy()
    for time in np.unique(times):
        now, targets = OPEN.filter(times == time), targets_of(seen, closed.settings)
        for event in now.to_pylist():
            if event["dst"] in targets:
                p = scores(layer, event["src"], targets, time)
                own = p[targets.index(event["dst"])]
                ranks.append(((p > own).sum() + (p >= own).sum() + 1) / 2)
        layer.add(now)
        seen = concatenate([seen, now])
    updater, ranks = Updater.restore(closed.snapshot()), np.array(ranks)
    updater.add(OPEN)
    [update] = updater.advance(math.inf)
    score = update.stats.next_score
    assert (score.events, score.unseen) == (len(OPEN), len(OPEN) - len(ranks))
    assert score.hits[0] == (ranks <= 10).sum() > 0
    assert score.reciprocal_ranks[0] == pytest.approx((1 / ranks[ranks <= 30]).sum())


def test_the_baselines_rank_as_their_names_say():
    rows = [("a", "b", 0), ("a", "b", 100), ("a", "b", 200), ("a", "c", 210), ("d", "e", 220)]
    updates = run(events_of(*rows, ("a", "b", 300), ("a", "e", 310), ("a", "z", 320)), SETTINGS)
    figures = updates[-1].stats.next_score.figures()
    assert (figures["events"], figures["unseen"]) == (3, 1)
    assert figures["methods"]["recency"]["mrr"] == round((1 / 2 + 1 / 3) / 3, 4)
    assert figures["methods"]["popularity"]["mrr"] == round((1 + 1 / 3) / 3, 4)


def test_it_learns_that_a_message_is_answered_which_neither_baseline_can():
    pairs = np.random.default_rng(0).integers(50, size=(1500, 2)) + np.array([0, 50])
    src, dst = np.hstack([pairs, pairs[:, ::-1]]).reshape(-1, 2).T.astype(str)
    events = make_events(src, dst, START + np.linspace(0, 5 * WIDTH, len(src), endpoint=False))
    methods = run(events, SETTINGS)[-1].stats.next_score.figures()["methods"]
    assert methods["live"]["mrr"] > 0.5 > 0.2 > methods["recency"]["mrr"]


def test_an_event_of_this_instant_looks_no_younger_than_any_that_was_learned_from():
    times = START + 20 * (np.arange(len(CLOSED)) * 15 // len(CLOSED))
    forecaster = streamdeen.Forecaster(**SMALL, live=True)
    forecaster.update(make_events(CLOSED["src"], CLOSED["dst"], times))
    forecaster.add(events_of(("ana", "bo", 300)))
    layer = forecaster._updater.next_partners("default")
    layer.lists(["ana"], 1)
    recency = layer._outcomes.values[features.PAIR_RECENCY].max()
    assert recency == pytest.approx(math.log1p(1e8 / 21) / 4)


def test_a_first_window_of_nothing_but_newcomers_does_not_spoil_the_second():
    strangers = events_of(*((f"s{n}", f"t{n // 3}", n) for n in range(45)))
    pairs = np.random.default_rng(0).integers(40, size=400)
    habits = events_of(*((f"u{x}", f"v{x}", WIDTH + n / 4) for n, x in enumerate(pairs)))
    score = run(concatenate([strangers, habits]), small(live=True))[-1].stats.next_score
    live, recency, _ = score.reciprocal_ranks
    assert live > 0.95 * recency


def test_the_window_forecasts_are_the_same_without_it():
    with_live = forecast(EVENTS, small(live=True))
    assert all(each.pop("next_score") for each in with_live if each["type"] == "window")
    assert with_live == forecast(EVENTS)


def test_forgetting_and_eviction_reach_it():
    updater = Updater(small(live=True, max_pairs=300))
    updater.add(concatenate([EVENTS, events_of(("0", "newcomer", 399))]))
    list(updater.advance(START + 3 * WIDTH))
    assert updater.network("default").memory.pairs.size <= 300

    def listed():
        return {x["dst"] for x in updater.next_partners("default").lists(["0"], 1000)[0]}

    before = listed()
    for vertex in ("newcomer", "1"):
        updater.forget("default", Unwanted.of([vertex], None, updater.settings))
        assert vertex in before - listed()


def test_a_forecaster_answers_from_the_first_event_and_the_same_after_a_load(tmp_path):
    forecaster = streamdeen.Forecaster(**SMALL, live=True, directed=True)
    assert forecaster.next_partners("ana") == []
    forecaster.add({"src": ["ana"], "dst": [7], "time": [START]})
    assert [each["dst"] for each in forecaster.next_partners("ana")] == ["7"]
    forecaster.add(EVENTS)
    before = forecaster.score_next([0], ["bo"])
    forecaster.add({"src": [0], "dst": ["bo"], "time": [START + 399.5]})
    assert forecaster.score_next([0], ["bo"]) > 5 * before
    assert "0" not in {x["dst"] for x in forecaster.next_partners("cy", exclude={0})}
    forecaster.save(tmp_path)
    loaded = streamdeen.Forecaster.load(tmp_path)
    assert [loaded.next_partners(x, 50) for x in SOURCES] == [
        forecaster.next_partners(x, 50) for x in SOURCES
    ]


def test_a_batch_that_is_refused_leaves_no_trace():
    forecaster = streamdeen.Forecaster(**SMALL, live=True, max_window_events=2)
    forecaster.add(events_of(("a", "b", 0)))
    before = forecaster.next_partners("a")
    with pytest.raises(InputError, match="cannot be taken"):
        forecaster.add(events_of(("a", "c", 1), ("a", "d", 2)))
    assert forecaster.next_partners("a") == before


def test_it_may_be_turned_on_at_a_restart_and_starts_from_pair_memory(tmp_path):
    forecaster = streamdeen.Forecaster(**SMALL)
    forecaster.update(events_of(("a", "b", 0), ("a", "c", 10), ("d", "e", 20)))
    with pytest.raises(SettingsError, match="live=True"):
        forecaster.next_partners("a")
    forecaster.save(tmp_path)
    listed = streamdeen.Forecaster.load(tmp_path, live=True).next_partners("a", 2)
    assert [each["dst"] for each in listed] == ["c", "b"]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"k": 0}, "k is 0"),
        ({"at": math.nan}, "Unix time"),
        ({"at": "noon"}, "Unix time"),
        ({"exclude": "bo"}, "in a list"),
        ({"src": ["ana"]}, "one id"),
    ],
)
def test_a_wrong_argument_is_named(arguments, said):
    with pytest.raises(InputError, match=said):
        streamdeen.Forecaster(**SMALL, live=True).next_partners(**{"src": "ana"} | arguments)


def test_the_reasons_say_why_a_partner_is_next():
    forecaster = streamdeen.Forecaster(**SMALL, live=True, directed=True)
    forecaster.add(EVENTS)
    forecaster.add(events_of(("300", "bo", 399.5)))
    least = forecaster.next_partners("300", 10**6)[-1]["dst"]
    pairs = ["300"] * 4, ["bo", "unseen", "300", least]
    latest, unseen, itself, remote = forecaster.explain(*pairs, next=True)
    raising = {each["feature"] for each in latest if each["direction"] == "raises"}
    assert "pair_recency" in raising
    assert (unseen[0]["feature"], itself[0]["feature"]) == ("target_unseen", "self_pair")
    assert remote[0]["direction"] == "lowers"


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_largest_weights_leave_every_figure_finite():
    events = teams()
    events = events.set_column(
        3, "weight", [[MAX_WEIGHT * (n % 3 > 0) + 1 for n in range(len(events))]]
    )
    *_, last = run(events, small(live=True, surprise_rate=0.1))
    assert (last.stats.rolled_back, last.stats.score.recall > 0.9) == (False, True)
    assert last.stats.next_score.figures()["methods"]["live"]["mrr"] > 0.1
