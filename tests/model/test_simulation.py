"""The simulator draws from the distributions that the paper specifies."""

import math

import numpy as np
import pytest
from benchmarks.online import parameters
from scipy import stats
from scipy.special import logsumexp, softmax

from streamdeen.model.simulation import Autoregression, TrueParameters, attend, simulate


def steady(level):
    """Return a chain for λ whose birth rate stays at `level`."""
    return Autoregression(math.log(level), slope=1, intercept=0, variance=0)


def test_the_seed_decides_the_draw():
    first, again, other = (list(simulate(TrueParameters(), [50] * 3, seed)) for seed in (1, 1, 2))
    np.testing.assert_equal(first, again)
    assert not np.array_equal(first[0].src, other[0].src)


@pytest.mark.parametrize("loops", [True, False])
def test_only_vertices_that_take_part_are_born_and_numbered(loops):
    slots, seen = list(simulate(TrueParameters(), [100] * 10, seed=0, loops=loops)), set()
    for slot in slots:
        new = {*slot.src, *slot.dst} - seen
        seen |= new
        assert seen == set(range(len(slot.states)))
        assert len(new) == slot.newcomers <= slot.potential
    assert slots[0].newcomers < slots[0].potential
    assert any((slot.src == slot.dst).any() for slot in slots) == loops


@pytest.mark.parametrize("directed", [False, True])
def test_edges_follow_the_mixture(directed):
    truth = TrueParameters(2, directed, birth_variance=0.5, births=steady(6))
    (slot,) = simulate(truth, [200_000], seed=0)
    shares = softmax(slot.states, axis=0)
    senders, receivers = shares[:, :2], shares[:, 2:] if directed else shares
    expected = np.einsum("m,im,jm->mij", softmax(slot.weights), senders, receivers)
    counts = np.zeros_like(expected)
    np.add.at(counts, (slot.community, slot.src, slot.dst), 1)
    assert stats.chisquare(counts.ravel(), 200_000 * expected.ravel()).pvalue > 0.001


def test_attention_is_the_papers_weighted_average():
    h = np.random.default_rng(0).normal(size=(4, 3))
    src, dst = np.array([0, 1, 0, 1, 2]), np.array([1, 0, 1, 2, 2])
    neighbourhoods = [[0, 1], [0, 1, 2], [1, 2], [3]]
    expected = [softmax(h[near] @ h[v]) @ h[near] for v, near in enumerate(neighbourhoods)]
    np.testing.assert_allclose(attend(h, src, dst), expected)


@pytest.mark.parametrize("influence", [0, 0.5, 1])
def test_states_start_from_the_birth_prior_and_step_towards_attention(influence):
    truth = TrueParameters(
        step_variance=0.3,
        birth_mean=-1,
        birth_variance=0.7,
        influence=influence,
        births=steady(900),
    )
    first, second = simulate(truth, [30_000] * 2, seed=0)
    assert (first.states.mean(), first.states.var()) == pytest.approx((-1, 0.7), abs=0.06)
    mean = (1 - influence) * first.states + influence * attend(first.states, first.src, first.dst)
    if influence:  # each community is set back to the level of the birth prior
        mean -= logsumexp(mean, axis=0, b=1 / len(mean)) - (-1 + 0.7 / 2)
    steps = (second.states[: len(mean)] - mean).ravel()
    assert stats.kstest(steps, stats.norm(scale=0.3**0.5).cdf).pvalue > 0.001


def test_weights_and_births_follow_their_chains():
    weights, births = Autoregression(0, 0.8, 0.0, 0.2), Autoregression(2, 0.5, 0.4, 0.1)
    slots = list(simulate(TrueParameters(1, weights=weights, births=births), [1] * 2000, seed=0))
    log_rates = np.array([slot.log_rate for slot in slots])
    for chain, path in ((weights, np.ravel([s.weights for s in slots])), (births, log_rates)):
        slope, intercept = np.polyfit(path[:-1], path[1:], 1)
        variance = np.var(path[1:] - slope * path[:-1])
        assert (slope, intercept, variance) == pytest.approx(chain[1:], abs=0.04)
    assert sum(s.potential for s in slots) == pytest.approx(np.exp(log_rates).sum(), rel=0.05)


@pytest.mark.parametrize("directed", [False, True])
def test_two_sided_edges_join_the_two_sides_of_a_community(directed):
    truth = TrueParameters(2, directed, birth_variance=0.5, births=steady(6), two_sided=True)
    (slot,) = simulate(truth, [200_000], seed=0)
    first, second = np.hsplit(softmax(slot.states, axis=0), 2)
    expected = np.einsum("m,im,jm->mij", softmax(slot.weights), first, second)
    if not directed:
        expected = (expected + expected.swapaxes(1, 2)) / 2
    counts = np.zeros_like(expected)
    np.add.at(counts, (slot.community, slot.src, slot.dst), 1)
    assert stats.chisquare(counts.ravel(), 200_000 * expected.ravel()).pvalue > 0.001


def test_an_activity_moves_all_entries_of_a_state_and_reverts():
    truth = TrueParameters(step_variance=0, birth_variance=0.1, births=steady(2000), activity=True)
    first, second = simulate(truth, [200_000] * 2, seed=0)
    before, after = first.activities, second.activities[: len(first.states)]
    change = second.states[: len(before)] - first.states
    np.testing.assert_allclose(change, np.tile((after - before)[:, None], 4), atol=1e-12)
    assert before.var() == pytest.approx(0.3 / (1 - 0.9**2), rel=0.1)
    assert stats.kstest(after - 0.9 * before, stats.norm(scale=0.3**0.5).cdf).pvalue > 0.001


def test_states_walk_freely_until_their_variance_reaches_the_cap():
    births = Autoregression(math.log(2000), slope=0, intercept=-9, variance=0)
    truth = TrueParameters(step_variance=0.25, birth_variance=0.5, births=births, max_variance=2)
    variances = [slot.states.var() for slot in simulate(truth, [30_000] + [1] * 29, seed=0)]
    np.testing.assert_allclose(variances, np.minimum(0.5 + 0.25 * np.arange(30), 2), rtol=0.06)


LONG_RUNS = parameters.STREAMS | {
    "default": TrueParameters(),
    "the paper's ATTAS": TrueParameters(influence=1),
    "everything": TrueParameters(influence=1, two_sided=True, activity=True),
}


@pytest.mark.parametrize("truth", LONG_RUNS.values(), ids=LONG_RUNS)
def test_a_long_run_keeps_its_variety_and_its_births(truth):
    """Without the cap and the level, self-loops take over or the births stop."""
    slots = list(simulate(truth, [1000] * 300, seed=0))
    loops, pairs, newcomers = parameters.health_of(slots[-50:])
    assert loops < 0.2
    assert pairs > 400
    assert newcomers > 0.5
