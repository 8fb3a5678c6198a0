"""ATTAS online: its pull against the simulator's, and what it gains on simulated streams."""

import numpy as np
import pytest
from benchmarks.online import attention
from numpy.testing import assert_allclose

from streamdeen.model import online
from streamdeen.model.kalman import Gaussian
from streamdeen.model.online import em, influence
from streamdeen.model.simulation import TrueParameters, attend, simulate

OPTIONS = online.OnlineOptions(communities=4, lag=3, attention=False, directed=False, seed=0)
SRC, DST = np.int32([[0, 0, 1, 3], [1, 2, 2, 2]])  # vertex 4 has no edge
MEAN = np.random.default_rng(0).normal(size=(5, 3)).astype(np.float32)


def pull_of(mean, variance, level):
    belief = Gaussian(mean, np.full_like(mean, variance))
    return influence.expected_pull(belief, level, SRC, DST, np.random.default_rng(0))


@pytest.mark.parametrize("scale", [1, 20])
def test_certain_states_are_pulled_as_the_simulator_pulls_them_whatever_their_level(scale):
    h, shift = scale * MEAN, np.float32([3, -2, 0])
    pull = pull_of(h + shift, variance=0, level=influence.LEVEL + shift)
    assert_allclose(np.log(pull.growth(0.5)), 0.5 * (attend(h, SRC, DST) - h), atol=2e-3)


def test_uncertain_masses_grow_about_as_their_samples_do(monkeypatch):
    monkeypatch.setattr(influence, "SAMPLES", 2000)
    samples = np.random.default_rng(1).normal(MEAN, 0.3**0.5, (2000, *MEAN.shape))
    pulled = np.array([(h + attend(h, SRC, DST)) / 2 for h in samples])
    expected = np.exp(pulled).mean(axis=0) / np.exp(samples).mean(axis=0)
    found = pull_of(MEAN, variance=0.3, level=np.full(3, influence.LEVEL)).growth(0.5)
    assert_allclose(found, expected, rtol=0.12)
    assert (found[4] == 1).all()


@pytest.mark.parametrize("present", [0.0, 0.4, 1.0])
def test_a_slots_evidence_points_at_the_peak_of_its_likelihood(present):
    found = influence.evidence(lambda each: -3 * (each - 0.7) ** 2, present, edges=10**6)
    assert (found.xx, found.xy / found.xx) == pytest.approx((6, 0.7))
    assert found.count <= em.MEMORY / 10, "however large the slot is"


@pytest.mark.parametrize("value", [-3.0, np.nan, -np.inf])
def test_a_flat_or_broken_likelihood_is_no_evidence(value):
    assert influence.evidence(lambda _: value, 0.5, edges=100) == em.NO_OBSERVATIONS


@pytest.mark.parametrize(("true", "least_gain"), [(1.0, 0.07), (0.5, 0.03), (0.0, -0.005)])
def test_attas_learns_the_influence_and_forecasts_better_where_there_is_one(true, least_gain):
    slots = list(simulate(TrueParameters(influence=true), [1000] * 40, seed=7, loops=False))
    walk, _ = attention.streamed(slots, OPTIONS)
    attas, learned = attention.streamed(slots, OPTIONS._replace(attention=True))
    assert attas - walk > least_gain
    assert learned == pytest.approx(true, rel=0.3, abs=0.05)
