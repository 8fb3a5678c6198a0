"""Forecast how many new vertices will appear in the next window, with a prediction interval.

The expected number is a weighted mean of several estimators, in which those with small recent
errors count most. One is the model's birth chain. The others are exponential moving averages of the
past counts, at four speeds. Each speed comes with and without a trend term, which is positive when
vertices arrived late in their window. The model cannot see that, as it has no time within a window.

The interval is that of a negative binomial distribution around the expected number, whose
dispersion is the one that has fitted the recent counts.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

COVERAGE = 0.9
"""The probability that the interval is meant to hold."""

# Each moving average has a smoothing factor (the weight of the newest count) and a trend weight.
_SMOOTHING = np.repeat([1.0, 0.6, 0.3, 0.1], 2)
_TREND_WEIGHTS = np.tile([0.0, 1.0], 4)
_DISPERSIONS = np.geomspace(0.002, 8, 13)
"""The dispersions d that are tried. A count with mean μ has the variance μ + d μ²."""
_RETENTION = 0.9
"""The share of the past errors and log-likelihoods that is kept from one window to the next."""
_ERROR_EXPONENT = 10
"""An estimator's weight falls with this power of its recent error."""
_MIN_MEAN = 0.05


class BirthForecast(NamedTuple):
    """The estimators' predictions for the next window, and how well each has done so far."""

    advice: np.ndarray  # the moving averages, then the model's prediction; empty at first
    errors: np.ndarray  # decayed sums of absolute errors, between square roots: [estimator]
    fit: np.ndarray  # the decayed log-likelihood of the past counts: [dispersion]

    @property
    def expected(self) -> float:
        """The expected number of new vertices. At equal errors, faster estimators count more."""
        log_prior = np.log(np.append(_SMOOTHING, 1))
        log_weights = log_prior - _ERROR_EXPONENT * np.log(self.errors + 1e-3)
        return float(special.softmax(log_weights) @ self.advice)

    @property
    def interval(self) -> tuple[int, int]:
        """The lowest and highest count of the central interval with probability `COVERAGE`."""
        size = np.exp(special.softmax(self.fit) @ -np.log(_DISPERSIONS))
        success_probability = size / (size + max(self.expected, _MIN_MEAN))
        quantiles = np.array([1 - COVERAGE, 1 + COVERAGE]) / 2
        low, high = np.ceil(special.nbdtrik(quantiles, size, success_probability) - 1e-9).clip(0)
        return int(low), int(high)


def empty_birth_forecast() -> BirthForecast:
    """Return the state before the first window. It predicts nothing until `observe` is called."""
    return BirthForecast(np.zeros(0), np.zeros(len(_SMOOTHING) + 1), np.zeros(len(_DISPERSIONS)))


def observe(before: BirthForecast, arrivals: np.ndarray, by_model: float) -> BirthForecast:
    """Learn from a closed window, and return the forecast for the next one.

    `arrivals` says when each new vertex first appeared, from 0 at the window's start to 1 at its
    end. `by_model` is the number of new vertices that the model expects in the next window.
    """
    count = len(arrivals)
    levels = count + _TREND_WEIGHTS * (2 * arrivals - 1).sum()
    if not len(before.advice):
        return before._replace(advice=np.append(levels, by_model))
    averages = before.advice[:-1]
    return BirthForecast(
        advice=np.append(averages + _SMOOTHING * (levels - averages), by_model).clip(0),
        errors=_RETENTION * before.errors + np.abs(np.sqrt(before.advice) - np.sqrt(count)),
        fit=_RETENTION * before.fit + _log_likelihoods(count, max(before.expected, _MIN_MEAN)),
    )


def _log_likelihoods(count: int, mean: float) -> np.ndarray:
    """Return a count's negative binomial log-likelihood under each dispersion, up to a constant."""
    size = 1 / _DISPERSIONS
    log_coefficient = special.gammaln(count + size) - special.gammaln(size)
    return log_coefficient + size * np.log(size / (size + mean)) - count * np.log(size + mean)
