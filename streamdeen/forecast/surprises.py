"""Score how surprising each pair and each active vertex of a window was, given its forecast.

Both scores start from a pair's lift, n · p, where p is its forecast probability and n the number of
known vertices. The lift compares the forecast with picking one partner blindly, and so means the
same in a small network as in a large one. `conformal` turns the scores into alarms.

Nobody could have forecast which id a new vertex would have, so that part of p is no surprise. The
model takes an unseen id to be one of n that are yet to come. If b new vertices were expected, then
given that this one has come, its pairs are n / b times as likely.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.forecast.conformal import Reference, no_reference
from streamdeen.forecast.lists import Links

_NEWCOMER_WEIGHT, _PARTNER_WEIGHT = 0.6, 0.25
"""A new vertex's pairs are forecast less sharply, so they count this much for it and its partner.

At full weight, the ordinary growth of a network would take most of the alarms.
"""
_MOST_NEWCOMER_LIFT = 4
"""For a new vertex no lift counts as more, so that enough partners always make it surprising."""


class Detector(NamedTuple):
    """What is remembered of past scores. It holds no id and no vertex number."""

    vertex: Reference
    pair: Reference


def new_detector() -> Detector:
    """Return the detector of a network that has judged no window."""
    return Detector(no_reference(), no_reference())


class Outcome(NamedTuple):
    """The pairs that met in a window, with what the forecast had said of them."""

    pairs: Links  # each pair once
    known: int  # the vertices from this number on are new to the forecast
    expected_newcomers: float

    def pair_scores(self) -> np.ndarray:
        """Return minus the logarithm of each pair's lift."""
        return -np.log(self._lift() * self._arrival_factors().prod(axis=0))

    def vertex_scores(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the sorted vertices that were active, and how many blind picks each one had.

        At even odds beforehand, 1 / (1 + lift) is the chance that a pair was picked blindly and
        not drawn from the forecast. The score sums that over a vertex's pairs. Under a calibrated
        forecast its mean is below one however busy the vertex is, and no one pair adds more than
        one. So it takes several strangers to make a vertex surprising.
        """
        ends = np.array([self.pairs.src, self.pairs.dst])
        is_new = ends >= self.known
        weights = np.select([is_new, is_new[::-1]], [_NEWCOMER_WEIGHT, _PARTNER_WEIGHT], 1)
        lifts = self._lift() * self._arrival_factors()
        blind = weights / (1 + np.where(is_new, np.minimum(lifts, _MOST_NEWCOMER_LIFT), lifts))
        vertices, places = np.unique(ends.ravel(), return_inverse=True)
        return vertices, np.bincount(places, blind.ravel())

    def _lift(self) -> np.ndarray:
        return max(self.known, 1) * self.pairs.p

    def _arrival_factors(self) -> np.ndarray:
        """Return how much likelier each pair is, given that one end has appeared: [end, pair]."""
        factor = max(self.known / max(self.expected_newcomers, 1), 1)
        return np.where(np.array([self.pairs.src, self.pairs.dst]) < self.known, 1, factor)
