"""The level of a forecast: how many of its links are said to come true."""

import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit

from streamdeen.forecast import level
from tests.support.streams import small

DAY, LINKS = 86400, 20_000
LOGITS = np.random.default_rng(0).normal(-3, 1, LINKS)
TARGETS = np.arange(LINKS) % 2000


def listed(logits, targets):
    return level.Listed(logits, targets, np.ones(len(logits)))


def follow(true_shifts, blend_drift=0.0, state=None, first=0):
    """Forecast daily windows. Return the last state, and each window's expected over true hits."""
    random, state, ratios = np.random.default_rng(1), state or level.no_level(), []
    for day, shift in enumerate(true_shifts, first):
        logits, truth = LOGITS + blend_drift * day, expit(LOGITS + shift)
        state = level.anticipate(state, listed(logits, TARGETS), day * DAY)
        ratios.append(expit(logits + state.shift).sum() / truth.sum())
        state = level.observe(
            state, listed(logits, TARGETS), random.random(LINKS) < truth, day * DAY
        )
    return state, np.array(ratios)


@pytest.mark.parametrize("total", [30, 1500, 15_000])
def test_the_shift_makes_the_probabilities_add_up(total):
    root = optimize.brentq(lambda shift: expit(LOGITS + shift).sum() - total, -20, 20)
    assert level.shift_for(LOGITS, total) == pytest.approx(root, abs=2e-3)


def test_a_blend_that_drifts_does_not_move_the_level_of_a_steady_stream():
    _, ratios = follow([0] * 10, blend_drift=0.4)
    assert ratios[3:] == pytest.approx(1, abs=0.1)


def test_a_blend_that_follows_a_growing_stream_is_believed():
    _, ratios = follow(0.3 * np.arange(10), blend_drift=0.3)
    assert ratios[3:] == pytest.approx(1, abs=0.1)


def test_the_second_weekend_is_mostly_foreseen_and_the_third_well():
    _, ratios = follow([0, 0, 0, 0, 0, -2, -2] * 3)
    assert ratios[5] > 4
    assert ratios[12] < ratios[5] / 2
    assert ratios[13:] == pytest.approx(1, abs=0.25)


def test_the_eighth_day_is_expected_to_be_like_the_first_which_had_no_forecast():
    second, _ = follow([0])
    week = [0, 0, 0, -3, -3, 0]
    guessed = level.with_unforecast_window(second, 1.0, -DAY)
    without, with_guess = (follow(week, state=each, first=1)[1][-1] for each in (second, guessed))
    assert without < 0.3
    assert 0.5 < with_guess < 1.2


def test_the_hits_of_one_target_do_not_raise_the_level_for_all():
    state, _ = follow([0] * 8)
    targets = np.where(np.arange(LINKS) < 5000, 0, TARGETS)
    came_true = (np.random.default_rng(2).random(LINKS) < expit(LOGITS)) | (targets == 0)
    state = level.observe(state, listed(LOGITS, targets), came_true, 8 * DAY)
    assert abs(level.anticipate(state, listed(LOGITS, TARGETS), 9 * DAY).shift) < 0.2


@pytest.mark.parametrize("change", [{"top_k": 1}, {"max_sources": 200}, {"quiet_after": 1}])
def test_the_hits_of_many_links_are_not_expected_of_few(change):
    state, _ = follow([0] * 8, state=level.under_limits(level.no_level(), small(), 1000))
    for harmless in (small(), small(max_sources=2000)):
        assert level.under_limits(state, harmless, 1000).hits is state.hits
    state = level.under_limits(state, small(**change), 200)
    assert abs(level.anticipate(state, listed(LOGITS[:2000], TARGETS[:2000]), 8 * DAY).shift) < 0.1
