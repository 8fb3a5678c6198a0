"""How the blend learns, and how its examples are sampled."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from streamdeen.forecast import blend, sampling
from streamdeen.forecast.blend import Examples
from streamdeen.forecast.ranking import rank
from streamdeen.forecast.scorers import scorer_for
from streamdeen.pipeline import state
from streamdeen.stream.events import make_events
from streamdeen.stream.pairs import in_both_directions
from tests.support.streams import START, in_windows, last_network, small, teams


def examples(random, sources, level=-2.0, slope=1.0):
    """Ten pairs for each source, of which eight are candidates."""
    size = 10 * sources
    x = np.column_stack([np.ones(size), random.normal(size=(size, 2))]).astype(np.float32)
    is_candidate, weight = np.arange(size) % 10 < 8, random.uniform(0.5, 1, size)
    offset, chance = random.uniform(0, 1, size) * ~is_candidate, random.uniform(0.8, 1, size)
    outcome = random.random(size) < special.expit(x @ [level, slope, 0] + offset)
    return Examples(np.arange(size) // 10, x, outcome, is_candidate, offset, chance, weight)


def learned(state, prior, new):
    return blend.learn(state, prior, [new, Examples(*(column[:0] for column in new))])


def test_a_head_gets_the_mode_and_curvature_of_its_posterior_and_leaves_the_other_alone(
    monkeypatch,
):
    monkeypatch.setattr(blend, "_TOLERANCE", 1e-9)
    monkeypatch.setattr(blend, "_MAX_NEWTON_STEPS", 50)
    given = examples(np.random.default_rng(0), 200)
    _, x, outcome, is_candidate, offset, chance, weight = given
    prior = blend.new_blend(np.array([[-4.0, 0, 0], [9.0, -3, 3]]))
    new, met = learned(prior, prior, given)

    variances = np.array([10 + 0.05, 1 / 20, 1 / 20])  # the bias has taken its step

    def loss(values):
        moved, z = values[:3] - prior.new.mean, x @ values[:3] + values[3] + offset
        logistic = -(weight / np.where(outcome, 1, chance)) @ special.log_expit(
            np.where(outcome, z, -z)
        )
        chosen, weights, logits = (
            each[is_candidate].reshape(-1, 8)
            for each in (outcome, weight, z + np.log(weight / chance))
        )
        by_source = (chosen * weights * special.log_softmax(logits, axis=1)).sum(axis=1)
        softmax = -(by_source / np.sqrt(np.maximum(chosen.sum(axis=1), 1))).sum()
        return moved**2 @ (0.5 / variances) + 0.1 * logistic + softmax

    mode = optimize.minimize(
        lambda at: loss(at) - stats.t.logpdf(at[3], 3, scale=0.5), np.zeros(4)
    ).x
    hessian = optimize.approx_fprime(mode, lambda at: optimize.approx_fprime(at, loss, 1e-4), 1e-4)
    hessian[3, 3] += 4 / (0.75 + mode[3] ** 2)
    assert_allclose(new.mean, mode[:3], atol=1e-4)
    assert_allclose(
        np.linalg.inv(new.precision), np.linalg.inv(hessian)[:3, :3], atol=1e-4, rtol=1e-3
    )
    assert_allclose(met.mean, prior.met.mean)


def test_one_huge_window_does_not_overwrite_what_was_learned():
    random, prior = np.random.default_rng(0), blend.new_blend(np.array([[-2.0, 0, 0]] * 2))
    state = prior
    for _ in range(60):
        state = learned(state, prior, examples(random, 50))
    flooded = learned(state, prior, examples(random, 20_000, level=1.0, slope=-1.0))
    assert state.new.mean[1] > 0.6
    # The flood's own level and slope are 3 and 2 away.
    assert (abs(flooded.new.mean - state.new.mean) < [0.75, 0.1, 0.1]).all()


def test_a_sample_is_no_more_evidence_for_standing_for_more_pairs():
    prior = blend.new_blend(np.array([[-2.0, 0, 0]] * 2))
    sample = examples(np.random.default_rng(0), 100)
    few, many = (
        learned(prior, prior, sample._replace(weight=times * sample.weight)).new
        for times in (2, 1000)
    )
    assert_allclose(many.precision, few.precision, rtol=1e-6)
    assert_allclose(many.mean, few.mean, atol=1e-6)


def test_a_slope_is_learned_as_well_on_a_feature_that_is_far_from_centred():
    """The bias must then go from -2 to about -11, which is no change in the level."""

    def level_and_slope(centre):
        random = np.random.default_rng(0)
        state = prior = blend.new_blend(np.array([[-2.0, 0, 0]] * 2))
        for _ in range(6):
            centred = examples(random, 500)
            moved = centred._replace(features=centred.features + np.array([0, centre, 0]))
            state = learned(state, prior, moved)
        return state.new.mean @ [1, centre, 0], state.new.mean[1]

    assert_allclose(level_and_slope(10), level_and_slope(0), atol=0.15)


def test_a_complete_graph_gives_a_sample_that_is_linear_in_its_vertices():
    ids = np.arange(300).astype(str)
    src, dst = (ids[each] for each in np.triu_indices(len(ids), 1))
    events = make_events(src, dst, np.full(len(src), START))
    network = last_network(events, small())
    happened = in_both_directions(
        state.numbered_pairs(network.ids, events, small())[1], directed=False
    )
    scorer = scorer_for(network, small())
    _, met = sampling.sample_examples(scorer, scorer.features, happened, np.random.default_rng(0))
    assert 60 * len(ids) < len(met.src) < 68 * len(ids)


def test_weights_and_offsets_undo_the_sampling_of_all_pairs(monkeypatch):
    events, settings = teams(windows=5, size=30), small()
    network = last_network(in_windows(events, 0, 4), settings)
    _, pairs = state.numbered_pairs(network.ids, in_windows(events, 4, 5), settings)
    happened, scorer = (
        in_both_directions(pairs, directed=False),
        scorer_for(network, settings),
    )
    known = len(network.ids)
    outcome = np.zeros((2 * known, 2 * known), int)
    outcome[happened.src, happened.dst] = 1
    src, dst = np.nonzero(~np.eye(known, dtype=bool))
    everything = np.bincount(2 * (network.memory.rows_of(src, dst) >= 0) + outcome[src, dst])

    def stands_for(negatives):
        return np.exp(negatives.offset) / negatives.chance

    def totals(seed):
        """Return the number of examples, and the pairs that they stand for by head and outcome."""
        heads = sampling.sample_examples(
            scorer, scorer.features, happened, np.random.default_rng(seed)
        )
        sums = [
            np.bincount(each.outcome, each.weight * np.where(each.outcome, 1, stands_for(each)), 2)
            for each in heads
        ]
        return sum(len(each.src) for each in heads), np.concatenate(sums)

    for name, limit in {
        "_ACTIVE_SOURCES": 25,
        "_SILENT_SOURCES": 10,
        "_MOST_NEGATIVES": 200,
        "_MOST_POSITIVES": 1,
    }.items():
        monkeypatch.setattr(sampling, name, limit)
    sizes, samples = zip(*map(totals, range(100)), strict=True)
    assert max(sizes) < everything.sum() / 10
    assert_allclose(np.mean(samples, axis=0), everything, rtol=0.1)


def test_batches_on_several_threads_give_the_same_forecast_as_one_batch(monkeypatch):
    network = last_network(teams(windows=4, size=30), small())
    monkeypatch.setattr("streamdeen.forecast.scorer.SOURCES_PER_BATCH", 7)
    links = rank(scorer_for(network, small())).links
    assert_allclose(links.p, network.forecast.links.p, rtol=2e-3)
    assert np.mean(links.dst == network.forecast.links.dst) > 0.99
