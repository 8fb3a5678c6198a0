"""The two-sided model and its activity factor, against autodiff, closed forms and simulation."""

import numpy as np
import pytest
from benchmarks.online.parameters import distinct_pairs
from numpy.testing import assert_allclose

from streamdeen.arrays import layered
from streamdeen.model import activity, kalman, online
from streamdeen.model.backend import tensors, tf
from streamdeen.model.online import dormancy
from streamdeen.model.online.blocks import Blocks
from streamdeen.model.online.inference import QUICK
from streamdeen.model.online.state import DeferredUpdates, prior_of
from streamdeen.model.simulation import TrueParameters, settling_births, simulate

PLAIN = online.OnlineOptions(communities=4, lag=3, attention=False, directed=False, seed=0)
OPTIONS = PLAIN._replace(two_sided=True, mixtures=4)
STATES, ENTRIES = 32, 36


def after_rings(*sizes):
    """Return the model after slots in each of which the first so many vertices form a ring."""
    model = online.new_model(OPTIONS)
    for size in sizes:
        src = np.arange(size)
        model, _ = online.advance(model, OPTIONS, src, (src + 1) % size, np.ones(size))
    return model


def sum_of_walk_and_activity(values):
    """Turn entries into h by their layout, without `activity.loadings`."""
    walks = tf.reshape(values[..., :STATES], [*values.shape[:-1], 2, 4, 4])
    return tf.reshape(walks + values[..., None, STATES:, None], [*values.shape[:-1], STATES])


def test_converged_block_steps_are_stationary_in_the_objective():
    """The objective is E[count·h - exposure·exp h + log p], in the means of all entries."""
    random, vertices = np.random.default_rng(0), 5
    process = online.current_parameters(online.new_model(OPTIONS), OPTIONS).processes.states
    blocks = Blocks((OPTIONS.lag, vertices, ENTRIES), process, activity.loadings(STATES, 4))
    start, sites = blocks.views(0)
    start.slot[:], start.mean[:] = [0, 0, 0, 1, 2], random.normal(size=start.mean.shape)
    present = (np.arange(OPTIONS.lag)[:, None] >= start.slot)[..., None].astype(np.float32)
    counts = present * random.poisson(2, (OPTIONS.lag, vertices, STATES)).astype(np.float32)
    exposure = random.uniform(0.1, 1, (OPTIONS.lag, 1, STATES)).astype(np.float32)

    def largest_gradient_after(steps):
        table = np.zeros(blocks.shape, np.float32)
        for _ in range(steps):
            table[:, :vertices] = counts
            blocks.step(table, exposure, np.full((OPTIONS.lag, 1, 1), QUICK.step_size, np.float32))
        q = kalman.smooth(*tensors((start, process, sites)))
        with tf.GradientTape() as tape:
            tape.watch(q.mean)
            mean, variance = map(sum_of_walk_and_activity, q[:2])
            mass = present * tf.exp(mean + variance / 2)
            objective = tf.reduce_sum(counts * mean - exposure * mass)
            objective += kalman.log_prior(*tensors((start, process)), q)
        assert_allclose(table[:, :vertices], mass, rtol=1e-4)
        return np.abs(tape.gradient(objective, q.mean)).max()

    assert largest_gradient_after(1) > 1
    assert largest_gradient_after(400) < 0.01


@pytest.mark.parametrize("missed", [1, 2, 9])
def test_an_activity_reverts_by_every_slot_that_its_vertex_was_dormant(missed):
    unexposed = DeferredUpdates(np.zeros((9, STATES), np.float32), np.full(9, 0.05, np.float32))
    model = after_rings(3)._replace(slots_seen=9, deferred=unexposed)
    beliefs = model.beliefs.take(np.arange(3))
    beliefs["mean"], beliefs["variance"], beliefs["slots_seen"] = 2, 0.5, 9 - missed
    mean, variance = 2, 0.5
    for _ in range(missed):
        mean, variance = 0.9 * mean, 0.81 * variance + 0.3

    found = prior_of(dormancy.catch_up(model, beliefs))
    assert_allclose(found.mean[0], [2] * STATES + [mean] * 4, rtol=1e-5)
    assert_allclose(found.variance[0], [0.5 + 0.05 * missed] * STATES + [variance] * 4, rtol=1e-5)


def test_deferring_the_updates_hardly_changes_a_returning_vertex(monkeypatch):
    def log_masses():
        model = after_rings(200, *[20] * 12)
        beliefs = dormancy.catch_up(model, model.beliefs.take(np.arange(20, 200)))
        return np.log(model.prior_mass(beliefs)), len(model.deferred.exposure)

    prompt, _ = log_masses()
    monkeypatch.setattr(layered, "SMALL_TABLE_ROWS", 0)
    monkeypatch.setattr("streamdeen.model.online.dormancy._MANY_DORMANT", 0)
    deferred, slots = log_masses()
    assert slots == 10
    assert np.abs(deferred - prompt).mean() < 0.3


def test_lowering_a_level_leaves_the_activities_and_the_forecast():
    model = after_rings(40, *[20] * 4)
    before, predictive = model.beliefs.take(np.arange(40)), online.predictive_distribution(model)
    excess = np.linspace(-1, 1, STATES, dtype=np.float32)
    model = dormancy.apply_deferred_updates(model, excess)
    change = model.beliefs.take(np.arange(40))["mean"] - before["mean"]
    assert_allclose(change, np.tile([*-excess, 0, 0, 0, 0], (40, 1)), atol=2e-4)  # see `round_off`
    assert_allclose(online.predictive_distribution(model).shares, predictive.shares, rtol=1e-4)


def test_a_pairs_rate_is_the_mean_over_the_mixtures_of_both_ways_round():
    model = after_rings(10, 10)
    mass, unseen = model.next_slot.mass, model.next_slot.unseen_mass
    first, second = np.hsplit(mass / (mass.sum(axis=0) + unseen), 2)
    one_way = 10 * first * model.next_slot.weights @ second.T
    src, dst = np.indices((10, 10)).reshape(2, -1)
    found = online.predictive_distribution(model).rate(src, dst)
    assert_allclose(found, (one_way + one_way.T).ravel(), rtol=1e-4)
    assert_allclose(model.next_slot.weights.reshape(4, 4).sum(axis=1), 1 / 4, rtol=1e-6)


def new_link_recall(slots, options):
    """Return the share of a vertex's new partners that were in its top ten, in the later slots."""
    model, hits = online.new_model(options), []
    met = np.eye(len(slots[-1].states), dtype=bool)
    for number, slot in enumerate(slots):
        src, dst, counts = distinct_pairs(slot)
        if number >= len(slots) / 2:
            known = len(model.born)
            rates = online.predictive_distribution(model).rate(
                *np.indices([known] * 2).reshape(2, -1)
            )
            rates = np.where(met[:known, :known], 0, rates.reshape(known, known))
            is_top = rates >= np.sort(rates, axis=1)[:, [-10]]
            new = (dst < known) & ~met[src, dst]
            hits += [*is_top[src[new], dst[new]], *is_top[dst[new], src[new]]]
        model, _ = online.advance(model, options, src, dst, 1 + np.log(counts))
        met[src, dst] = met[dst, src] = True
    return np.mean(hits)


def test_it_predicts_the_new_links_of_a_two_sided_stream_far_better_than_the_plain_model():
    truth = TrueParameters(
        step_variance=0.02, birth_variance=9, births=settling_births(300, 3), two_sided=True
    )
    slots = list(simulate(truth, [500] * 16, seed=0, loops=False))
    assert new_link_recall(slots, OPTIONS) > 1.4 * new_link_recall(slots, PLAIN)
