"""Keep floods apart from the rest of the forecast, and expect them to come again.

In a flood, thousands of a target's past partners return at once. The blend and the calibration
describe an ordinary window, and must not learn from that, or one flood would change the forecast
for everybody. But a target that has been flooded by the same partners twice is likely to be so
again. So it gets a rate of its own, which adds to the probability of its own pairs and of no others.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.sets import find
from streamdeen.forecast.memory import PairMemory
from streamdeen.stream.pairs import Pairs

_RETENTION = 0.95
_FEWEST_PARTNERS = 100
_LEAST_SHARE = 0.2
_LEAST_EXCESS = 10
"""A flood brings back at least 100 partners, which are a fifth of all the pairs that met again in
the window, and ten times as many as the forecast expected.
"""
_LEAST_RATE = 1e-4
"""A target whose rate has fallen below this is forgotten."""


class Floods(NamedTuple):
    """The targets that have been flooded lately."""

    targets: np.ndarray  # sorted vertices
    rates: np.ndarray  # a running mean over windows of the share of its partners that flooded it

    def rates_of(self, src: np.ndarray, dst: np.ndarray, *, directed: bool) -> np.ndarray:
        """Return each pair's chance of meeting in a flood, given that it has met before."""
        rates = np.zeros(len(dst), np.float32)
        for ends in [dst] if directed else [src, dst]:
            found, positions = find(self.targets, ends)
            rates[found] = np.maximum(rates[found], self.rates[positions])
        return rates


def no_floods() -> Floods:
    """Return the record of a network that has had none."""
    return Floods(np.zeros(0, np.int32), np.zeros(0, np.float32))


def observe(
    before: Floods, memory: PairMemory, happened: Pairs, listed: np.ndarray, p: np.ndarray
) -> Floods:
    """Return the floods after a window. `memory` is from before it, and so are the targets that
    the forecast `listed` and their probabilities `p`.
    """
    met_again = happened.dst[memory.rows_of(happened.src, happened.dst) >= 0]
    if len(met_again) < _FEWEST_PARTNERS and not len(before.targets):
        return before
    returned = np.bincount(met_again, minlength=memory.vertices)
    expected = np.bincount(listed, p, memory.vertices)
    partners = np.bincount(memory.keys.astype(np.int32), minlength=memory.vertices)
    rates = np.zeros(memory.vertices, np.float32)
    rates[before.targets] = before.rates
    ordinary = np.maximum(expected - rates * partners, 0)
    is_flooded = returned >= np.maximum(
        _LEAST_EXCESS * ordinary, max(_FEWEST_PARTNERS, _LEAST_SHARE * returned.sum())
    )
    rates += (1 - _RETENTION) * (is_flooded * returned / np.maximum(partners, 1) - rates)
    targets = np.flatnonzero(rates > _LEAST_RATE).astype(np.int32)
    return Floods(targets, rates[targets])


def keep_vertices(floods: Floods, stays: np.ndarray) -> Floods:
    """Keep the targets that a mask of vertices marks, renumbered as the network's vertices are."""
    kept, numbers = stays[floods.targets], np.cumsum(stays, dtype=np.int32) - 1
    return Floods(numbers[floods.targets[kept]], floods.rates[kept])
