"""The blend's features. Each is looked up by name and compared with an independent calculation."""

from collections import Counter, defaultdict

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from streamdeen.forecast.features import models
from streamdeen.forecast.features.builder import feature_names, prior_blend
from streamdeen.stream.pairs import strength
from tests.forecast.dense import VERTICES, dense, graphs, mostly_close, predictive_of, walks
from tests.support.streams import START, WIDTH


@pytest.fixture(scope="module")
def candidates(scorer):
    return scorer.candidates(np.arange(VERTICES))


@pytest.fixture(scope="module")
def columns(scorer, candidates):
    """The candidates' features, by name."""
    names = feature_names(directed=scorer.settings.ordered)
    return dict(zip(names, scorer.features.matrix(candidates).T, strict=True))


def scaled(values, unit):
    return np.log1p(np.asarray(values) / unit) / 2


@pytest.mark.parametrize(("directed", "count"), [(False, 122), (True, 179)])
def test_each_stored_weight_has_a_name_of_its_own(directed, count):
    names = feature_names(directed=directed)
    assert len(set(names)) == len(names) == count
    assert [len(head.mean) for head in prior_blend(directed=directed)] == [count, count]


def test_history_columns_match_the_raw_events(
    random_events, network, settings, candidates, columns
):
    number = {name: vertex for vertex, name in enumerate(network.ids.to_pylist())}
    weight, last_time = defaultdict(Counter), np.full((VERTICES, VERTICES), -np.inf)
    last_in_window = {}
    for event in random_events.to_pylist():
        u, v = number[event["src"]], number[event["dst"]]
        age = 4 - int(event["time"] - START) // WIDTH
        for pair in {(u, v)} if settings.ordered else {(u, v), (v, u)}:
            if u != v:
                weight[pair][age] += event["weight"]
                last_time[pair] = last_in_window[pair, age] = event["time"]

    def matrix(value):
        """Apply `value` to each pair and its summed weight by the age of the window."""
        result = np.zeros((VERTICES, VERTICES))
        for pair, by_age in weight.items():
            result[pair] = value(pair, by_age)
        return result

    def daily_cycle(pair, by_age):
        middle = START + 5.5 * WIDTH
        angles = {age: 2 * np.pi * (middle - last_in_window[pair, age]) / 86400 for age in by_age}
        cosines = sum(0.98**age * np.cos(angle) for age, angle in angles.items())
        return cosines / (1 + sum(0.98**age for age in by_age))

    total = matrix(lambda _, by_age: len(by_age))
    counts = {
        "total_meetings": total,
        "meetings_fast": matrix(lambda _, by_age: sum(0.7**age for age in by_age)),
        "first_meetings_medium": matrix(lambda _, by_age: 0.9 ** max(by_age)),
        "strength_fastest": matrix(
            lambda _, by_age: sum(0.3**age * (1 + np.log(w)) for age, w in by_age.items())
        ),
    }
    src, dst = candidates.src, candidates.dst
    for name, count in counts.items():
        sent, received = count.sum(axis=1), count.sum(axis=0)
        expected = {"pair": count[src, dst], "source": sent[src], "target": received[dst]}
        if settings.ordered:
            expected = {
                "pair": count[src, dst],
                "reverse_pair": count[dst, src],
                "source_as_sender": sent[src],
                "source_as_receiver": received[src],
                "target_as_sender": sent[dst],
                "target_as_receiver": received[dst],
            }
        for owner, values in expected.items():
            assert_allclose(columns[f"{owner}.{name}"], scaled(values, 0.1), atol=1e-4)

    windows_ago = (START + 5 * WIDTH - last_time[src, dst]) / WIDTH
    assert_allclose(columns["pair.recency"], scaled(1 / (windows_ago + 0.03), 0.01), atol=1e-4)
    assert_allclose(columns["pair.daily_cycle"], matrix(daily_cycle)[src, dst], atol=1e-5)
    assert (columns["bias"] == 1).all()


def test_walk_columns_match_dense_walks(scorer, candidates, columns):
    is_reached = sum(walks(scorer))[candidates.src, candidates.dst] > 0
    assert mostly_close(columns["reach.any_walk"] + 1, 4 * is_reached + 1)
    degrees = [1 + each.sum(axis=1) for each in graphs(scorer) for _ in range(2)]
    names = [f"{graph}_{n}_steps" for graph in ("recent", "lasting", "latest") for n in (2, 3)]
    for name, matrix, degree in zip(names, walks(scorer), degrees, strict=True):
        reached = matrix[candidates.src, candidates.dst]
        anywhere = degree[candidates.dst] / (VERTICES * stats.gmean(degree))
        assert mostly_close(columns[f"walk.{name}"] + 1, scaled(reached, 1e-4) + 1)
        assert mostly_close(columns[f"walk_lift.{name}"] + 1, scaled(reached / anywhere, 1) + 1)


def test_profiles_and_event_time_counts_match_the_raw_events(
    random_events, network, settings, candidates, columns
):
    number = {name: vertex for vertex, name in enumerate(network.ids.to_pylist())}
    sent, latest = np.zeros((2, VERTICES, VERTICES))
    first_time, active = np.full(VERTICES, np.inf), np.zeros((VERTICES, 5), bool)
    for event in random_events.to_pylist():
        u, v, time = number[event["src"]], number[event["dst"]], event["time"] - START
        if u != v:
            sent[u, v] += event["weight"]
            latest[u, v] += event["weight"] * np.exp((time / WIDTH - 5) * 6)
            first_time[[u, v]] = np.minimum(first_time[[u, v]], time)
            active[[u, v], int(time // WIDTH)] = True

    src, dst = candidates.src, candidates.dst
    latest = latest if settings.ordered else latest + latest.T
    sending = (sent.sum(axis=1) - sent.sum(axis=0)) / (sent.sum(axis=1) + sent.sum(axis=0) + 2)
    target = "target_as_receiver" if settings.ordered else "target"
    for name, expected in {
        "pair.latest_sixth": scaled(strength(latest[src, dst]), 0.1),
        f"{target}.latest_sixth": scaled(strength(latest.sum(axis=0)[dst]), 0.1),
        "profile.target_age": np.log1p(5 - first_time[dst] / WIDTH) / 2,
        "profile.source_sending": sending[src],
        "profile.sending_product": 4 * sending[src] * sending[dst],
        "profile.shared_windows": np.log1p((active[src] & active[dst]).sum(axis=1)),
    }.items():
        assert_allclose(columns[name], expected, atol=1e-4)


def test_the_two_sided_model_compares_opposite_sides(scorer, candidates, columns):
    predictive, src, dst = predictive_of(scorer, "two_sided"), candidates.src, candidates.dst
    joint = predictive.shares[:, 0] * predictive.weights
    one, other = np.split(predictive.shares[:, 0] * predictive.weights**0.5, 2, axis=1)
    rate = 2 * predictive.edges * (one @ other.T + other @ one.T)
    assert_allclose(columns["two_sided.rate"], scaled(rate[src, dst], 1e-5), rtol=1e-4)

    partners = np.minimum(dense(scorer, lambda pairs: pairs.meetings[:, -1] + 1e-3), 1)
    partners = partners + partners.T if scorer.settings.ordered else partners
    own = joint / joint.sum(axis=1, keepdims=True)
    averaged = partners @ np.roll(own, 16, axis=1) + own / 2
    averaged /= averaged.sum(axis=1, keepdims=True)
    expected = 2 * np.sqrt(np.roll(averaged, 16, axis=1)[src] * own[dst]).sum(axis=1)
    assert_allclose(columns["two_sided.overlap_1_0"], expected, rtol=1e-4)


def test_model_columns_match_the_predictive_distribution(scorer, candidates, columns):
    predictive, src, dst = predictive_of(scorer), candidates.src, candidates.dst
    activity = VERTICES * predictive.shares @ predictive.weights
    rate, sending, receiving = predictive.rate(src, dst), activity[src, 0], activity[dst, -1]
    lift = np.log(rate * VERTICES**2 / predictive.edges / (sending * receiving) + 0.01) / 2
    total = dense(scorer, lambda pairs: pairs.total)
    experience = np.log1p(total.sum(axis=1)[src]) / 3, np.log1p(total.sum(axis=0)[dst]) / 3
    assert_allclose(columns["model.rate"], scaled(rate, 1e-5), rtol=1e-4)
    for name, expected in {
        "source_activity": np.log(sending + 0.01) / 2,
        "target_activity": np.log(receiving + 0.01) / 2,
        "lift": lift,
        "source_experience_x_lift": experience[0] * lift,
        "target_experience_x_overlap": experience[1] * columns["model.overlap_1_1"],
    }.items():
        assert_allclose(columns[f"model.{name}"], expected, atol=1e-4)


def test_overlaps_are_those_of_memberships_averaged_over_partners(scorer, candidates, columns):
    adjacency = dense(scorer, lambda pairs: pairs.meetings[:, -1] + 1e-3)
    ends = predictive_of(scorer).shares.swapaxes(0, 1) * predictive_of(scorer).weights
    hops = [ends / ends.sum(axis=2, keepdims=True)]
    for _ in range(2):
        of_partners = np.array([adjacency @ hops[-1][-1], adjacency.T @ hops[-1][0]])
        mixed = of_partners[: len(ends)] + hops[-1] / 2
        hops.append(mixed / mixed.sum(axis=2, keepdims=True))

    for i, j in np.ndindex(3, 3):
        expected = 2 * np.sqrt(hops[i][0, candidates.src] * hops[j][-1, candidates.dst]).sum(axis=1)
        assert_allclose(columns[f"model.overlap_{i}_{j}"], expected, rtol=1e-4)


def test_ranking_uses_the_same_features_as_learning(network, scorer, candidates):
    weights = np.array([head.mean for head in network.blend])[(candidates.rows >= 0).astype(int)]
    expected = (scorer.features.matrix(candidates) * weights).sum(axis=1)
    assert_allclose(scorer.features.logits(candidates), expected, atol=1e-4)


@pytest.mark.parametrize("communities", [4, 8, 12])
def test_a_sum_does_not_depend_on_where_its_arrays_lie(communities):
    """A loop that writes is also compiled in a scalar version, for arrays that lie close."""

    def activity(seed, gap):
        memory = np.random.default_rng(seed).random(1000, np.float32)
        weights, roots = memory[:communities], memory[communities + gap :][: 3 * communities]
        shares, found = memory[-communities:].reshape(1, 1, -1), np.zeros(1, np.float32)
        models._normalise(shares, weights, 0, roots.reshape(1, 3, -1), found)
        return found.item()

    assert all(activity(seed, gap=0) == activity(seed, gap=500) for seed in range(50))
