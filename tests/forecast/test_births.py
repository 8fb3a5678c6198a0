import numpy as np
import pytest
from scipy import stats

from streamdeen.forecast import births


def follow(counts, by_model=None):
    random, state, states = np.random.default_rng(1), births.empty_birth_forecast(), []
    for count, advice in zip(counts, counts if by_model is None else by_model, strict=True):
        state = births.observe(state, random.random(count), advice)
        states.append(state)
    return states


@pytest.mark.parametrize(("mean", "size"), [(30, 1000), (30, 3), (50_000, 20)])
def test_a_steady_stream_beats_the_last_count_and_is_covered(mean, size):
    counts = np.random.default_rng(0).negative_binomial(size, size / (size + mean), 300)
    states = follow(counts)[:-1]
    errors = np.abs([each.expected for each in states] - counts[1:])
    assert errors.mean() < 0.9 * np.abs(np.diff(counts)).mean()
    low, high = np.transpose([each.interval for each in states])
    assert 0.85 < np.mean((low <= counts[1:]) & (counts[1:] <= high)) < 0.96


def test_a_model_that_knows_better_takes_over():
    counts = np.tile([5, 200], 10)
    assert follow(counts, by_model=np.roll(counts, -1))[-1].expected == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize("mean", [0.0, 0.7, 12.0, 3e6])
@pytest.mark.parametrize("place", [0, 6, 12])
def test_the_interval_against_scipy(mean, place):
    state = births.BirthForecast(np.full(9, mean), np.zeros(9), 1000 * np.eye(13)[place])
    size = 1 / births._DISPERSIONS[place]
    assert state.interval == stats.nbinom.interval(0.9, size, size / (size + max(mean, 0.05)))
