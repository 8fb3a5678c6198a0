"""The online model on streams whose truth is known."""

import numpy as np
import pytest
from benchmarks.online import communities, parameters
from numpy.testing import assert_allclose

from streamdeen.model import online
from streamdeen.model.online import em
from streamdeen.model.online.state import prior_of

OPTIONS = online.OnlineOptions(communities=4, lag=3, attention=False, directed=False, seed=0)


def test_after_a_tiny_first_slot_groups_are_found_and_keep_their_labels():
    found = communities.planted(OPTIONS, groups=2)
    assert min(found.before, found.after) > 0.5  # two communities may share a group
    assert found.kept > 0.9
    assert found.apart > 0.75


@pytest.mark.parametrize("truth", [parameters.SLOW, parameters.FAST], ids=["slow", "fast"])
def test_the_step_variance_is_learned(truth):
    found = parameters.learned(truth, slots=120, edges=300, lag=OPTIONS.lag)
    assert found.processes.states.scale[0, 0] ** 2 == pytest.approx(truth.step_variance, rel=0.4)


def bursts(slots):
    """Yield slots in which a few vertices are very busy, and each of which has a newcomer."""
    random = np.random.default_rng(0)
    for newest in range(2, slots):
        src, dst = random.integers(newest, size=(2, 8))
        src, dst = np.append(src, [0, newest]), np.append(dst, [1, src[0]])
        yield src[src != dst], dst[src != dst], np.full((src != dst).sum(), 6.0)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_states_stay_bounded_on_a_long_bursty_stream():
    model = online.new_model(OPTIONS)
    for slot in bursts(250):
        model, _ = online.advance(model, OPTIONS, *slot)
    states = prior_of(model.beliefs.base)
    assert states.variance.max() <= em.MAX_VARIANCE
    assert np.log(states.expected_exp().mean(axis=0)).max() < 9
    assert_allclose(online.predictive_distribution(model).shares.sum(axis=0), 1, atol=0.2)
