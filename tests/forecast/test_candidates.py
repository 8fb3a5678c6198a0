"""The compiled loops, against the same steps on dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamdeen.forecast import features
from streamdeen.pipeline import state
from streamdeen.stream.events import make_events
from streamdeen.stream.pairs import pair_ends
from tests.support.streams import START, WIDTH, last_network, small

VERTICES = 150


@pytest.fixture(scope="module", params=[False, True], ids=["undirected", "directed"])
def scorer(request):
    """Some vertices have more ties than a walk follows, and more partners than are proposed."""
    random, settings = np.random.default_rng(0), small(directed=request.param)
    src, dst = (VERTICES * random.random((2, 4000)) ** [[3], [1]]).astype(int).astype(str)
    times = START + np.linspace(0, 5 * WIDTH, 4000, endpoint=False)
    events = make_events(src, dst, times, random.uniform(1, 2, 4000))
    return state.predictor_for(last_network(events, settings), settings)


def dense(scorer, value):
    memory, matrix = scorer.memory, np.zeros((VERTICES, VERTICES), np.float32)
    matrix[pair_ends(memory.keys)] = value(memory.lookup(memory.pairs, memory.rows))
    return matrix


def pruned(matrix, limit):
    ranks = np.argsort(np.argsort(-matrix, axis=1, kind="stable"), axis=1)
    return matrix * (ranks < limit)


def walks(scorer):
    for decay in (1, 3):
        ties = dense(scorer, lambda pairs, decay=decay: pairs.meetings[:, decay] + 1e-3)
        step = pruned(ties + ties.T, 32) / (1 + (ties + ties.T).sum(axis=1, keepdims=True))
        yield from (step @ step, pruned(step @ step, 32) @ step)


def mostly_close(found, expected):
    """Rounding may settle a near tie for the last place either way."""
    return np.isclose(found, expected, rtol=1e-4).mean() > 0.97


def test_candidates_are_the_best_by_each_way_and_carry_their_walks(scorer):
    met, shares = dense(scorer, lambda pairs: pairs.total) > 0, scorer.predictive.shares
    strangers = ~met & ~np.eye(VERTICES, dtype=bool)
    ties = dense(scorer, lambda pairs: pairs.strength @ [0, 1, 1, 0.5] + 1e-6)
    gains = scorer.memory.map_rows(scorer.memory.roles[-1], lambda each: each.novelty[:, :3].sum(1))
    by_model = shares[:, 0] * scorer.predictive.weights @ shares[:, -1].T
    ways = [by_model, pruned(gains[None], 128), *walks(scorer)]
    expected = pruned(ties + ties.T, 48) + sum(pruned(each * strangers, 20) for each in ways) > 0

    src, dst, rows, chances = scorer.candidates(np.arange(VERTICES))
    found = np.zeros((VERTICES, VERTICES), int)
    np.add.at(found, (src, dst), 1)
    assert met.sum(axis=1).max() > 48
    assert (found != expected).sum() < 0.002 * expected.sum()
    assert (rows == scorer.memory.rows_of(src, dst)).all()
    assert mostly_close(chances, [each[src, dst] for each in walks(scorer)])


def test_overlaps_are_those_of_memberships_averaged_over_partners(scorer):
    ties = dense(scorer, lambda pairs: pairs.meetings[:, -1] + 1e-3)
    ends = scorer.predictive.shares.swapaxes(0, 1) * scorer.predictive.weights
    hops = [ends / ends.sum(axis=2, keepdims=True)]
    for _ in range(2):
        mixed = np.array([ties @ hops[-1][-1], ties.T @ hops[-1][0]])[: len(ends)] + hops[-1] / 2
        hops.append(mixed / mixed.sum(axis=2, keepdims=True))

    src, dst, *_ = scorer.candidates(np.arange(VERTICES))
    found = features.ModelFeatures(scorer.memory, scorer.met, scorer.predictive).describe(src, dst)
    expected = [2 * np.sqrt(a[0, src] * b[-1, dst]).sum(axis=1) for a in hops for b in hops]
    assert_allclose(found[4:13], expected, rtol=1e-4)
    assert_allclose(found[0], np.log1p(scorer.predictive.rate(src, dst) / 1e-5) / 2, rtol=1e-4)


def test_ranking_uses_the_very_features_that_are_learned_from(scorer):
    candidates = scorer.candidates(np.arange(VERTICES))
    weights = np.array([head.mean for head in scorer._blend])[(candidates.rows >= 0).astype(int)]
    expected = (scorer.describer.describe(candidates) * weights).sum(axis=1)
    assert_allclose(scorer.describer.logits(candidates), expected, atol=1e-4)


def test_any_pair_scores_as_it_does_among_the_candidates(scorer):
    candidates = scorer.candidates(np.arange(VERTICES))
    p = np.full((VERTICES, VERTICES), np.nan)
    p[candidates.src, candidates.dst] = scorer.probability(candidates)
    p = p if scorer.settings.ordered else (p + p.T) / 2
    src, dst = np.nonzero(np.isfinite(p))
    assert_allclose(scorer.score_pairs(src, dst), p[src, dst], rtol=1e-4)


@pytest.mark.parametrize("communities", [4, 8, 12])
def test_a_sum_does_not_depend_on_where_its_arrays_lie(communities):
    """A compiled loop that writes has a scalar twin, which runs when its arrays are close."""

    def activity(seed, gap):
        memory = np.random.default_rng(seed).random(1000, np.float32)
        weights, roots = memory[:communities], memory[communities + gap :][: 3 * communities]
        shares, found = memory[-communities:].reshape(1, 1, -1), np.zeros(1, np.float32)
        features._normalise(shares, weights, 0, roots.reshape(1, 3, -1), found, 0, 1)
        return found.item()

    assert all(activity(seed, gap=0) == activity(seed, gap=500) for seed in range(50))
