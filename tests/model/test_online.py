"""The online model on streams whose truth is known."""

import numpy as np
import pytest
from benchmarks.online import communities, parameters
from numpy.testing import assert_allclose

from streamdeen.model import online
from streamdeen.model.online import em, step_variance
from streamdeen.model.online.state import prior_of
from streamdeen.model.simulation import simulate

OPTIONS = online.OnlineOptions(communities=4, lag=3, attention=False, directed=False, seed=0)
KINDS = {
    "rw": OPTIONS,
    "attas": OPTIONS._replace(attention=True),
    "two-sided": OPTIONS._replace(two_sided=True, mixtures=4),
}
each_kind = pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_after_a_tiny_first_slot_groups_are_found_and_keep_their_labels():
    found = communities.planted(OPTIONS, groups=2)
    assert min(found.before, found.after) > 0.5  # two communities may share a group
    assert found.kept > 0.9
    assert found.apart > 0.75


@pytest.mark.parametrize("truth", [parameters.SLOW, parameters.FAST], ids=["slow", "fast"])
def test_the_step_variance_ends_near_the_truth_from_a_low_and_a_high_start(truth):
    slots = [parameters.distinct_pairs(slot) for slot in simulate(truth, [600] * 100, seed=0)]
    ends = [
        parameters.learned(slots, OPTIONS, first).processes.states.scale[0, 0] ** 2
        for first in parameters.FIRST_STEP_VARIANCES
    ]
    assert max(ends) < 1.5 * min(ends)
    assert ends == pytest.approx([truth.step_variance] * 2, rel=0.4)


@pytest.mark.parametrize("gain", [0.0, np.nan, np.inf])
def test_a_slot_that_tells_nothing_leaves_the_step_variance_alone(gain):
    before = step_variance.StepVariance(0.2, steps=3, gradient_size=0.01)
    assert step_variance.learn(before, gain) == before


def test_no_slot_moves_a_settled_step_variance_far():
    before = step_variance.StepVariance(0.2, steps=100, gradient_size=0.01)
    assert 0.2 < step_variance.learn(before, gain=1e6).value < 0.22


def bursts(slots):
    """Yield slots in which a few vertices are very busy, and each of which has a newcomer."""
    random = np.random.default_rng(0)
    for newest in range(2, slots):
        src, dst = random.integers(newest, size=(2, 8))
        src, dst = np.append(src, [0, newest]), np.append(dst, [1, src[0]])
        yield src[src != dst], dst[src != dst], np.full((src != dst).sum(), 6.0)


def assert_sound(model):
    predictive = online.predictive_distribution(model)
    assert predictive.weights.sum() == pytest.approx(1)
    assert (predictive.shares > 0).all()
    assert (predictive.shares.sum(axis=0) <= 1.0001).all()


@each_kind
def test_states_stay_bounded_on_a_long_bursty_stream(options):
    model = online.new_model(options)
    for slot in bursts(200):
        model, _ = online.advance(model, options, *slot)
    assert prior_of(model.beliefs.base).variance.max() <= em.MAX_VARIANCE
    assert np.log(model.prior_mass(model.beliefs.base).mean(axis=0)).max() < 9
    assert_allclose(online.predictive_distribution(model).shares.sum(axis=0), 1, atol=0.2)


@each_kind
def test_slots_without_edges_may_come_first_and_fill_all_open_slots(options):
    """The two-sided model gets such a slot whenever a window has no first meeting."""
    model, nothing = online.new_model(options), (np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    for slot in [*[nothing] * 4, *bursts(6), *[nothing] * 5, *bursts(4)]:
        model, elbo = online.advance(model, options, *slot)
        assert np.isfinite(elbo)
        assert_sound(model)


def test_a_lag_of_one_forecasts_but_has_no_open_slot_to_learn_the_dynamics_from():
    options = OPTIONS._replace(lag=1, attention=True)
    model = online.new_model(options)
    for slot in bursts(12):
        model, _ = online.advance(model, options, *slot)
    assert_sound(model)
    assert model.step_variance == online.new_model(options).step_variance
    assert online.current_parameters(model, options).influence == 0


@each_kind
def test_a_late_edge_counts_and_eviction_changes_no_other_vertex(options):
    model, pair = online.new_model(options), (np.array([0]), np.array([1]), np.ones(1))
    for slot in [*bursts(20), *[pair] * options.lag]:
        model, _ = online.advance(model, options, *slot)
    late = online.add_edges(
        model, options, 1, np.array([5, 5]), np.array([6, 20]), np.array([5, 1])
    )
    without, model = (online.advance(each, options, *pair)[0] for each in (model, late))
    rates = [online.predictive_distribution(each).rate([5], [6]) for each in (without, model)]
    assert rates[1] > 1.5 * rates[0]

    keep = np.isin(np.arange(21), [0, 1, 5, 6, 9, 20])
    pruned = online.keep_vertices(model, keep)
    before, after = (online.predictive_distribution(each).shares for each in (model, pruned))
    assert_allclose(after / after[0], before[keep] / before[0], rtol=1e-5)
    assert_sound(online.advance(pruned, options, *pair)[0])


@pytest.mark.parametrize("changes", [{"mixtures": 2}, {"two_sided": True, "attention": True}])
def test_options_that_name_no_model_are_refused(changes):
    with pytest.raises(ValueError, match="two-sided"):
        online.new_model(OPTIONS._replace(**changes))
