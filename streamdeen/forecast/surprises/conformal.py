"""Turn scores into p-values, by the scores of recent windows.

A conformal p-value is the share of comparable scores that are at least as high, with the score
itself counted among them. Here those are the scores of earlier windows, which make up the
`Reference`. They fade, so that a lasting change becomes the usual. A flood's scores take only so
much room in it, and count as only so high, so that they hide little of what comes later.

A score above all those of the reference has no share to go by. Its p-value goes on falling as in a
Pareto tail, so that ten times the record is ten times as rare.
"""

from typing import NamedTuple

import numpy as np

_MEMORY_WINDOWS, _MEMORY_ALARMS = 100, 30
"""The reference fades over this many windows, or more if it needs them to hold these alarms."""
_YOUTH = 2
"""While a network is young, the reference holds only about the later half of its windows."""
_HEAVIEST = 4
"""However large a window is, it weighs no more in the reference than this many usual ones."""
_FLOOD_ROOM = 0.2
"""Beyond their rate, one window's high scores may add this share of the high ones that it holds."""
_FURTHEST = np.log(4)
"""A score is stored as at most this far above the lowest of the high ones."""
_RESOLUTION, _LEAST_WEIGHT = 1 / 64, 0.01
"""Scores are rounded to a multiple of the first, and dropped once they have faded to the second."""


class Reference(NamedTuple):
    """A histogram of recent scores, which are logarithms."""

    scores: np.ndarray  # rising
    weights: np.ndarray  # how many cases had each, faded with time
    windows: int  # how many have been added

    def p_values(self, scores: np.ndarray) -> np.ndarray:
        """Return the share of the cases that scored at least as high as each of these."""
        above = np.append(np.cumsum(self.weights[::-1])[::-1], 0)
        itself = np.exp(-np.maximum(scores - self.scores[-1], 0)) if len(self.scores) else 1
        return (above[self.scores.searchsorted(_rounded(scores))] + itself) / (above[0] + 1)


def no_reference() -> Reference:
    """Return the reference before any window, under which every p-value is 1."""
    return Reference(np.zeros(0), np.zeros(0), 0)


def with_window(before: Reference, scores: np.ndarray, rate: float) -> Reference:
    """Add the scores of a window to the faded reference. A share of `rate` counts as high.

    A network's first forecasts are poor, and their scores would hide real surprises for long. So
    the first window is dropped when the second comes, and the next ones fade fast.
    """
    if not len(scores):
        return before
    weights, retention = np.ones(len(scores)), 0.0
    if before.windows > 1:
        held, of_youth = before.weights.sum(), _YOUTH / (_YOUTH + before.windows - 1)
        usual = held * max(of_youth, 1 / _MEMORY_WINDOWS)
        weights *= min(max(_HEAVIEST * usual, 1 / rate) / len(scores), 1.0)
        high = before.p_values(scores) <= rate
        room = rate * (weights[~high].sum() + _FLOOD_ROOM * held) + 1
        weights[high] = np.minimum(weights[high], room / max(high.sum(), 1))
        lowest_high = before.scores[np.cumsum(before.weights).searchsorted((1 - rate) * held)]
        scores = np.minimum(scores, lowest_high + _FURTHEST)
        fading = min(1 / _MEMORY_WINDOWS, rate * weights.sum() / _MEMORY_ALARMS)
        retention = 1 - max(fading, of_youth)
    pooled, places = np.unique(_rounded(np.append(before.scores, scores)), return_inverse=True)
    summed = np.bincount(places, np.append(retention * before.weights, weights))
    stays = summed > min(_LEAST_WEIGHT, summed.max() / 2)
    return Reference(pooled[stays], summed[stays], before.windows + 1)


def _rounded(scores: np.ndarray) -> np.ndarray:
    return np.rint(scores / _RESOLUTION) * _RESOLUTION
