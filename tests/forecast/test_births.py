"""The forecast of how many new vertices will appear."""

import numpy as np
import pytest
from scipy import stats

from streamdeen.forecast import births


def forecasts_after(counts, by_model=None):
    """Return the forecast after each count. By default the model repeats the last count."""
    random, state, states = np.random.default_rng(1), births.empty_birth_forecast(), []
    for count, prediction in zip(counts, counts if by_model is None else by_model, strict=True):
        state = births.observe(state, random.random(count), prediction)
        states.append(state)
    return states


@pytest.mark.parametrize(("mean", "size"), [(30, 1000), (30, 3), (50_000, 20)])
def test_a_steady_stream_is_forecast_better_than_by_its_last_count_and_the_interval_holds(
    mean, size
):
    counts = np.random.default_rng(0).negative_binomial(size, size / (size + mean), 300)
    states = forecasts_after(counts)[:-1]
    errors = np.abs([each.expected for each in states] - counts[1:])
    assert errors.mean() < 0.9 * np.abs(np.diff(counts)).mean()
    low, high = np.transpose([each.interval for each in states])
    assert 0.85 < np.mean((low <= counts[1:]) & (counts[1:] <= high)) < 0.96


def test_the_model_gets_the_weight_when_it_is_more_accurate():
    counts = np.tile([5, 200], 10)
    assert forecasts_after(counts, by_model=np.roll(counts, -1))[-1].expected == pytest.approx(
        5, abs=0.1
    )


@pytest.mark.parametrize("mean", [0.0, 0.7, 12.0, 3e6])
@pytest.mark.parametrize("dispersion", [0, 6, 12])
def test_the_interval_matches_scipy(mean, dispersion):
    state = births.BirthForecast(np.full(9, mean), np.zeros(9), 1000 * np.eye(13)[dispersion])
    size = 1 / births._DISPERSIONS[dispersion]
    assert state.interval == stats.nbinom.interval(0.9, size, size / (size + max(mean, 0.05)))
