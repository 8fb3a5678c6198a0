"""Turn scores into p-values, and flag a chosen share of them however the stream drifts.

A conformal p-value is the share of comparable scores that are at least as high. Here those are the
scores of recent windows and of the present one, which make up the `Reference`. That share is exact
only for a stream that never changes, so it is corrected by feedback, as in adaptive conformal
inference. Each score earns `rate` of an alarm as credit, and each alarm spends one. The p-values
are lowered while there is credit, and raised while there is debt.

The account has a limit on each side, which is what holds the rate on any stream. Credit beyond the
limit is spent at once, on the window's highest scores. Alarms beyond the limit of debt are held
back. A flood's high scores also take only so much of the reference, so that they hide little of
what comes later.

The reference's worth is the number of alarms that its scores have earned. It sets every scale here.
"""

import math
from typing import NamedTuple

import numpy as np

_MEMORY_WINDOWS, _MEMORY_ALARMS = 20, 30
"""The reference fades over this many windows, or more if it needs them to be worth these alarms."""
_LIMIT = 0.25
"""The most credit and the most debt, as a share of the reference's worth."""
_FEEDBACK = 0.5
"""Credit of this share of the worth would divide the p-values by e."""
_HEAVIEST = 4
"""However large a window is, it weighs no more in the reference than this many usual ones."""
_FLOOD_ROOM = 0.2
"""One window's high scores may add this share of the worth to the reference, beyond their rate."""
_RESOLUTION, _LEAST_RANK = 0.05, 0.01
"""Scores are stored as one if their ranks are within 5% of each other, or have faded below 0.01."""
_JITTER = 1e-6
"""Up to this much is added to each score at random, which breaks ties and changes little else."""


class Reference(NamedTuple):
    """A summary of recent scores, in a few hundred numbers, and the account of alarms."""

    scores: np.ndarray  # falling; each stands for a group of scores
    weights: np.ndarray  # how many scores are in each group, faded with time
    windows: int  # how many have been judged
    rate: float  # under which the credit was earned
    credit: float  # the alarms that the rate has allowed, less those that were raised


class Alarms(NamedTuple):
    """The scores of a window that are flagged, highest first."""

    rows: np.ndarray  # their places among the window's scores
    p_values: np.ndarray  # none is above the rate
    held_back: int  # how many more had a p-value within the rate


def no_reference() -> Reference:
    """Return the reference before any window."""
    return Reference(np.zeros(0), np.zeros(0), 0, 0.0, 0.0)


def flag(
    before: Reference, scores: np.ndarray, rate: float, random: np.random.Generator
) -> tuple[Reference, Alarms]:
    """Judge the scores of one window, which has at least one. The highest is the most surprising.

    Return the reference for the next window, and this window's alarms.
    """
    scores = scores + _JITTER * random.random(len(scores))
    order = np.argsort(-scores, kind="stable")
    scores = scores[order]
    pooled, weights = _pooled(before, scores, rate)
    ranks = np.cumsum(weights)
    # A score counts as half above itself, even if a flood has left it little weight.
    shares = (np.maximum(ranks[np.searchsorted(-pooled, -scores)], 1) - 0.5) / ranks[-1]

    worth, credit = rate * ranks[-1], before.credit if rate == before.rate else 0.0
    level = rate * math.exp(min(credit / max(_FEEDBACK * worth, 1), 1))
    credit += rate * len(scores)
    if (fewest := min(round(credit - _LIMIT * worth), len(scores))) > 0:
        level = max(level, shares[fewest - 1])
    surprising = int((shares <= level).sum())
    is_record = len(before.scores) > 0 and scores[0] > before.scores[0]  # it may exceed the limit
    raised = min(surprising, max(round(credit + _LIMIT * worth) + int(is_record), 0))

    after = Reference(*_summarised(pooled, weights), before.windows + 1, rate, credit - raised)
    return after, Alarms(order[:raised], shares[:raised] / level * rate, surprising - raised)


def _pooled(before: Reference, scores: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Merge a window's falling scores into the faded reference. Return the scores and weights.

    A network's first forecasts are poor, and their scores would hide real surprises for long. So
    the first window is dropped at once, and the next few fade fast.
    """
    if before.windows < 2:
        return scores, np.ones(len(scores))
    held = before.weights.sum()
    usual = held / min(before.windows - 1, _MEMORY_WINDOWS)
    weights = np.full(len(scores), min(max(_HEAVIEST * usual, 1 / rate) / len(scores), 1.0))

    # The high scores are those that the past alone would flag.
    threshold = before.scores[np.searchsorted(np.cumsum(before.weights), rate * held)]
    high = int((scores > threshold).sum())
    room = rate * (weights[high:].sum() + _FLOOD_ROOM * held) + 1
    weights[:high] = np.minimum(weights[:high], room / max(high, 1))

    fading = min(1 / _MEMORY_WINDOWS, rate * weights.sum() / _MEMORY_ALARMS)
    retention = 1 - max(fading, 0.5 ** (before.windows - 1))
    pooled = np.append(before.scores, scores)
    order = np.argsort(-pooled, kind="stable")
    return pooled[order], np.append(retention * before.weights, weights)[order]


def _summarised(scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group falling scores, most finely at the top. Return each group's mean score and weight."""
    ranks = np.maximum(np.cumsum(weights), _LEAST_RANK)
    groups = np.floor(np.log(ranks) / math.log1p(_RESOLUTION))
    firsts = np.flatnonzero(np.diff(groups, prepend=-np.inf))
    sums = np.add.reduceat(weights, firsts)
    return np.add.reduceat(weights * scores, firsts) / sums, sums
