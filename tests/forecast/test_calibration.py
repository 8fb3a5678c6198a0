"""The correction of the published probabilities, and the model of a window's volume."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression
from scipy.special import expit

from streamdeen.forecast import calibration
from streamdeen.forecast.features import volume
from streamdeen.stream.events import make_events
from streamdeen.stream.pairs import distinct_pairs

HOUR = 3600


def calibrated_on(truth):
    """Publish links for 30 windows, which come true with the probability `truth(logit)`."""
    random, state = np.random.default_rng(0), calibration.no_calibrations().ordinary
    for _ in range(30):
        logits = random.uniform(-6, 3, 20_000)
        came_true = random.random(len(logits)) < truth(logits)
        state = calibration.observe(state, logits, came_true)
    return state


@pytest.mark.parametrize("size", [1, 2, 12])
def test_knots_are_put_in_order_as_scipy_would(size):
    random = np.random.default_rng(size)
    for _ in range(20):
        values, weights = random.normal(size=size), random.lognormal(0, 3, size)
        expected = isotonic_regression(values, weights=weights).x
        assert_allclose(calibration._isotonic(values, weights), expected)


def test_nothing_is_corrected_at_first():
    logits = np.linspace(-30, 10, 50)
    found = calibration.corrected(calibration.no_calibrations().ordinary, logits)
    assert_allclose(found, expit(logits), rtol=1e-5)


def test_an_overconfident_blend_is_corrected():
    state, logits = calibrated_on(lambda z: expit(0.6 * z - 1)), np.linspace(-5, 2, 20)
    # The unlikeliest links have so few hits that the prior holds part of their correction back.
    assert_allclose(calibration.corrected(state, logits), expit(0.6 * logits - 1), 0.05, 0.005)


@pytest.mark.parametrize("links", [20_000, 500_000])
def test_one_wild_window_is_soon_forgotten_at_any_size(links):
    random, state = np.random.default_rng(0), calibration.no_calibrations().ordinary
    state = calibration.observe(state, np.full(links, 9.0), random.random(links) < 0.07)
    for _ in range(3):
        logits = random.normal(-2, 0.7, links)
        state = calibration.observe(state, logits, random.random(links) < expit(logits))
    assert calibration.corrected(state, logits).sum() == pytest.approx(expit(logits).sum(), 0.05)


def test_a_published_probability_gives_back_its_logit():
    state, logits = calibrated_on(lambda z: expit(0.6 * z - 1)), np.linspace(-12, 6, 50)
    p = calibration.corrected(state, logits)
    assert_allclose(calibration.uncorrected(state, p), logits, atol=1e-3)


def test_the_order_of_pairs_is_kept_even_if_it_was_wrong():
    state = calibrated_on(lambda z: expit(-z - 3))
    assert (np.diff(calibration.corrected(state, np.linspace(-20, 8, 200))) > 0).all()


def observed(state, hour, src, dst, known=np.inf):
    events = make_events(src.astype(str), dst.astype(str), HOUR * (hour + src / (src.max() + 1)))
    pairs = distinct_pairs(src, dst, events, directed=True)
    return volume.observe(state, pairs, pairs.src >= known, hour * HOUR, (hour + 1) * HOUR)


def features_at(state, hour):
    values = volume.features(state, hour * HOUR, (hour + 1) * HOUR)
    return dict(zip((each.name for each in volume.VOLUME_FEATURES), values, strict=True))


def test_the_morning_rush_and_the_evening_lull_are_foreseen():
    state, change = volume.no_volume(), {}
    for hour in range(10 * 24):
        change[hour % 24] = features_at(state, hour)["daily_change"]
        src = np.arange(200 if 9 <= hour % 24 < 17 else 10)
        state = observed(state, hour, src, src + 1000)
    assert (change[9], change[17]) == pytest.approx((np.log(20), -np.log(20)), abs=0.6)
    assert abs(change[5]) < 0.3


@pytest.mark.parametrize(("known", "busier"), [(200, 0), (2000, np.log(10))])
def test_a_leap_in_volume_counts_as_busier_only_if_the_old_vertices_made_it(known, busier):
    state = volume.no_volume()
    for hour, src in enumerate([np.arange(200)] * 30 + [np.arange(2000)]):
        state = observed(state, hour, src, src + 10_000, known)
    assert state.last - state.lasting == pytest.approx(busier, abs=0.15)


def test_a_star_adds_one_pair_to_the_volume():
    src, dst = np.arange(5020), np.append(np.arange(20) + 6000, np.full(5000, 7000))
    assert observed(volume.no_volume(), 0, src, dst).last == pytest.approx(np.log(21))
