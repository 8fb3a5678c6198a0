"""How many vertices will appear in the next window, with an interval.

The model's birth chain is one adviser among several. The others smooth the past counts at
different speeds, with or without a tilt towards the end of each window, which the model cannot
see. Advisers are weighed by their recent errors. Around their mean lies a negative binomial,
whose dispersion is the one that has fitted lately.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

COVERAGE = 0.9
_GAINS = np.repeat([1.0, 0.6, 0.3, 0.1], 2)
_TILTS = np.tile([0.0, 1.0], 4)
_DISPERSIONS = np.geomspace(0.002, 8, 13)
_RETENTION = 0.9
_SHARPNESS = 10
_LEAST_MEAN = 0.05


class BirthForecast(NamedTuple):
    advice: np.ndarray  # the smoothers', and then the model's: [adviser]; empty at first
    errors: np.ndarray  # fading sums: [adviser]
    fit: np.ndarray  # fading log-likelihood: [dispersion]

    @property
    def expected(self) -> float:
        merit = np.log(np.append(_GAINS, 1)) - _SHARPNESS * np.log(self.errors + 1e-3)
        return float(special.softmax(merit) @ self.advice)

    @property
    def interval(self) -> tuple[int, int]:
        size = np.exp(special.softmax(self.fit) @ -np.log(_DISPERSIONS))
        chance = size / (size + max(self.expected, _LEAST_MEAN))
        tails = np.array([1 - COVERAGE, 1 + COVERAGE]) / 2
        low, high = np.ceil(special.nbdtrik(tails, size, chance) - 1e-9).clip(0)
        return int(low), int(high)


def empty_birth_forecast() -> BirthForecast:
    return BirthForecast(np.zeros(0), np.zeros(len(_GAINS) + 1), np.zeros(len(_DISPERSIONS)))


def observe(before: BirthForecast, arrivals: np.ndarray, by_model: float) -> BirthForecast:
    """`arrivals` says when in the window each newcomer came, from 0 to 1."""
    count = len(arrivals)
    levels = count + _TILTS * (2 * arrivals - 1).sum()
    if not len(before.advice):
        return before._replace(advice=np.append(levels, by_model))
    smoothed = before.advice[:-1] + _GAINS * (levels - before.advice[:-1])
    return BirthForecast(
        advice=np.append(smoothed, by_model).clip(0),
        errors=_RETENTION * before.errors + np.abs(np.sqrt(before.advice) - np.sqrt(count)),
        fit=_RETENTION * before.fit + _log_chance(count, max(before.expected, _LEAST_MEAN)),
    )


def _log_chance(count: int, mean: float) -> np.ndarray:
    """Under each dispersion, less a term that they all share."""
    size = 1 / _DISPERSIONS
    ways = special.gammaln(count + size) - special.gammaln(size)
    return ways + size * np.log(size / (size + mean)) - count * np.log(size + mean)
