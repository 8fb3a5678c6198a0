"""Deferred updates of dormant vertices, and the bounds on the level of the states."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamdeen.arrays import layered
from streamdeen.model import kalman, online
from streamdeen.model.online import dormancy
from streamdeen.model.online.state import DeferredUpdates, prior_of

OPTIONS = online.OnlineOptions(communities=4, lag=3, attention=False, directed=False, seed=0)
ACTIVE, EVERYONE = 20, 200


def ring(vertices):
    """Return the src, dst and weight of a slot in which the vertices form a ring."""
    src = np.arange(vertices)
    return src, (src + 1) % vertices, np.ones(vertices, np.float32)


def models(slots):
    """Yield the model after each slot. All vertices have edges in the first, and few after it."""
    model = online.new_model(OPTIONS)
    for slot in range(slots):
        model, _ = online.advance(model, OPTIONS, *ring(ACTIVE if slot else EVERYONE))
        yield model


@pytest.fixture
def deferring(monkeypatch):
    """Make these small networks defer their updates, as a large one does."""
    monkeypatch.setattr(layered, "SMALL_TABLE_ROWS", 0)
    monkeypatch.setattr("streamdeen.model.online.dormancy._MANY_DORMANT", 0)


@pytest.mark.usefixtures("deferring")
def test_while_updates_are_deferred_only_the_active_vertices_are_written():
    later = list(models(OPTIONS.lag + 2 * dormancy.MAX_DEFERRED_SLOTS))[OPTIONS.lag :]
    deferred_slots = [len(model.deferred.exposure) for model in later]
    assert deferred_slots == [*range(1, dormancy.MAX_DEFERRED_SLOTS), 0] * 2
    assert len({id(model.beliefs.base) for model in later}) == 3
    assert max(len(model.beliefs.top) for model in later) == ACTIVE


@pytest.mark.parametrize(
    ("vertices", "touched", "slots"), [(25_000, 1000, 16), (25_000, 100, 64), (2_000_000, 100, 122)]
)
def test_a_pass_over_all_vertices_waits_longer_if_they_are_many_or_calm(vertices, touched, slots):
    assert next(n for n in range(1000) if dormancy.is_due(n, vertices, touched)) == slots


@pytest.mark.usefixtures("deferring")
@pytest.mark.parametrize(("missed", "error"), [(1, 1e-5), (10, 0.2)])
def test_a_returning_vertex_catches_up_on_the_slots_that_it_missed(missed, error):
    *_, model = models(OPTIONS.lag + missed)
    stale = model.beliefs.take(np.arange(ACTIVE, EVERYONE))
    expected = prior_of(stale)
    for exposure, step in zip(*model.deferred, strict=True):
        mean, variance = kalman.update_on_silence(expected, exposure)
        expected = kalman.cap_variance(kalman.Gaussian(mean, variance + step), 9)

    found = dormancy.catch_up(model, stale.copy())
    log_mass = [
        np.log(each.expected_exp()) for each in (prior_of(found), expected, prior_of(stale))
    ]
    assert_allclose(log_mass[0], log_mass[1], atol=error)
    assert np.abs(log_mass[0] - log_mass[1]).mean() < np.abs(log_mass[2] - log_mass[1]).mean() / 3
    assert_allclose(found["memberships"], stale["memberships"] * 0.98**missed, rtol=1e-5)


def test_a_vertex_gets_only_the_updates_since_its_row_was_written():
    *_, model = models(1)
    steps = np.float32([1, 0.5, 0.25])
    model = model._replace(
        slots_seen=7, deferred=DeferredUpdates(np.zeros((3, 4), np.float32), steps)
    )
    beliefs = model.beliefs.take(np.arange(4))
    beliefs["slots_seen"], beliefs["variance"] = [7, 6, 5, 4], 1
    assert dormancy.catch_up(model, beliefs)["variance"][:, 0].tolist() == [1, 1.25, 1.75, 2.75]


def test_lowering_a_communitys_states_changes_no_forecast():
    *_, model = models(5)

    def posterior_mean(model):
        mean, variance = prior_of(model.beliefs.take(model.active))
        precision, shift = (each[0].astype(float) for each in model.sites.states)
        return (mean / variance + shift) / (1 / variance + precision)

    means, predictive = posterior_mean(model), online.predictive_distribution(model)
    lowered = dormancy.apply_deferred_updates(
        model, dormancy.excess_level(np.exp([3.0, 8.0, -1.0, 6.0]), 1)
    )
    assert_allclose(posterior_mean(lowered), means - [0, 2, -2, 0], atol=0.03)
    for found, expected in zip(online.predictive_distribution(lowered), predictive, strict=True):
        assert_allclose(found, expected, rtol=1e-4)


def test_a_vertex_whose_mass_would_round_to_zero_still_learns_from_its_edges():
    """Dormant vertices sink whenever a level is lowered, so a long stream can reach this state."""
    *_, model = models(5)
    sunk = np.array([ACTIVE, ACTIVE + 1])
    beliefs = model.beliefs.take(sunk)
    beliefs["mean"] = -500
    model = model._replace(beliefs=model.beliefs.put(sunk, beliefs))
    rates = []
    for _ in range(3):
        model, _ = online.advance(model, OPTIONS, *map(np.append, ring(ACTIVE), (*sunk, 1)))
        rates.append(online.predictive_distribution(model).rate(*sunk[:, None]).item())
    assert 0 < 10 * rates[0] < rates[-1]
