"""How the blend learns, and how its examples are sampled."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize, special

from streamdeen.forecast import blend, predict, sampling
from streamdeen.forecast.blend import Examples
from streamdeen.forecast.predict import rank
from streamdeen.pipeline import state
from streamdeen.stream.pairs import in_both_directions
from tests.support.streams import in_windows, last_network, small, teams


def test_a_head_reaches_the_mode_of_its_posterior_and_leaves_the_other_alone():
    random = np.random.default_rng(0)
    x = np.column_stack([np.ones(5000), random.normal(size=(5000, 2))]).astype(np.float32)
    outcome, weight = (
        random.random(5000) < special.expit(x @ [-2, 1, 0]),
        random.uniform(1, 3, 5000),
    )
    prior = blend.new_blend(np.array([[-7.0, 0, 0], [9.0, -3, 3]]))
    new, met = blend.learn(prior, prior, Examples(np.ones(5000, bool), x, outcome, weight))

    def loss(w):
        moved = w - prior.met.mean
        signed = np.where(outcome, 1, -1) * (x @ w)
        return moved @ prior.met.precision @ moved / 2 - weight @ special.log_expit(signed)

    assert_allclose(met.mean, optimize.minimize(loss, np.zeros(3)).x, atol=2e-3)
    assert_allclose(new.mean, prior.new.mean)


def test_weights_undo_the_sampling_of_sources_and_negatives(monkeypatch):
    events, settings = teams(windows=5, size=30), small()
    network = last_network(in_windows(events, 0, 4), settings)
    _, pairs = state.numbered_pairs(network.ids, in_windows(events, 4, 5), settings)

    def totals(seed):
        """Return the number of examples, and their summed weight for each head and outcome."""
        happened, random = in_both_directions(pairs, directed=False), np.random.default_rng(seed)
        met, _, outcome, weight = sampling.sample_examples(
            state.predictor_for(network, settings), happened, random
        )
        return len(weight), np.bincount(2 * met + outcome, weight)

    size, everything = totals(0)
    assert everything.sum() == size
    for name, limit in {"_ACTIVE_SOURCES": 25, "_QUIET_SOURCES": 10, "_NEGATIVES": 50}.items():
        monkeypatch.setattr(sampling, name, limit)
    sizes, samples = zip(*map(totals, range(60)), strict=True)
    assert max(sizes) < size / 10
    assert_allclose(np.mean(samples, axis=0), everything, rtol=0.08)


def test_batches_on_several_threads_give_the_same_forecast_as_one_batch(monkeypatch):
    network = last_network(teams(windows=4, size=30), small())
    monkeypatch.setattr(predict, "_SOURCES_PER_BATCH", 7)
    links = rank(state.predictor_for(network, small())).links
    assert_allclose(links.p, network.forecast.links.p, rtol=2e-3)
    assert np.mean(links.dst == network.forecast.links.dst) > 0.99
