"""Keep floods from changing the forecast for everybody else.

A flood is far more of something than is usual: of links in a window, of partners of one vertex, or
of new vertices. One mechanism deals with all of them. Up to a limit everything counts in full, and
beyond it the flood's members share the limit among them, as `share_counted` says. This module has
all the limits.

Two kinds of flood need more, because they bear on later forecasts:

In a surge, far more new vertices appear than ever before, as with forged addresses or a scan. The
share of each is kept as its `standing`, until it comes back in another window. Their edges go to
pair memory, but not to the models.

In a recurring flood, thousands of one target's past partners return at once. What has happened
twice may well happen again. So the target gets a rate of its own, which adds to the probability of
its own pairs and of no others.
"""

import math
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.sets import find, mask_of, new_numbers
from streamdeen.forecast.lists import JudgedLists
from streamdeen.forecast.memory import PairMemory
from streamdeen.stream.pairs import Pairs, pair_ends

MOST_PARTNERS = 32
"""What one vertex does counts for at most this many links, in the blend and in the level."""
LARGEST_SHARE_OF_HITS = 0.1
"""In the level, it may count for this share of the usual hits if that is more."""
LARGEST_WINDOW = 2.0
"""In the blend, a window counts for at most this many typical ones."""
MOST_VOLUME = 1
"""A star of any size adds at most this many pairs to a window's volume."""

_SURGE_FACTOR, _FEWEST_NEWCOMERS = 4, 25
"""A surge has over four times the recent peak of new vertices, which counts as at least 25."""
_PEAK_RETENTION = 0.98
_SETTLING_WINDOWS = 4
"""No surge is recognised in a network's first windows, which show what is usual."""

_RETENTION = 0.95
_FEWEST_PARTNERS = 100
_LEAST_SHARE = 0.2
_LEAST_EXCESS = 10
"""A recurring flood brings back at least 100 partners, which are a fifth of all the pairs that met
again in the window, and ten times as many as the forecast expected.
"""
_LEAST_RATE = 1e-4
"""A target whose rate has fallen below this is forgotten."""


class Floods(NamedTuple):
    """The targets that have been flooded lately, and the measure of a surge."""

    peak_newcomers: float  # the most new vertices in one window, fading with time
    targets: np.ndarray  # sorted vertices
    rates: np.ndarray  # a running mean over windows of the share of its partners that flooded it

    def rates_of(self, src: np.ndarray, dst: np.ndarray, *, directed: bool) -> np.ndarray:
        """Return each pair's chance of meeting in a flood, given that it has met before."""
        rates = np.zeros(len(dst), np.float32)
        for ends in ([dst] if directed else [src, dst]) * bool(len(self.targets)):
            found, positions = find(self.targets, ends)
            rates[found] = np.maximum(rates[found], self.rates[positions])
        return rates


def no_floods() -> Floods:
    """Return the record of a network that has had none."""
    return Floods(0.0, np.zeros(0, np.int32), np.zeros(0, np.float32))


def share_counted(sizes: np.ndarray, limit: float) -> np.ndarray:
    """Return how much each member counts in groups of these sizes, which count up to `limit`."""
    return limit / np.maximum(sizes, limit)


def admit(before: Floods, newcomers: int, windows: int) -> tuple[Floods, float]:
    """Note a window's new vertices, and return the standing of each: 1, unless they are a surge.

    The network has had this many `windows` before. Surges that go on raise the peak, and so become
    what is usual.
    """
    peak = max(before.peak_newcomers, _FEWEST_NEWCOMERS)
    if windows < _SETTLING_WINDOWS:
        peak = max(peak, newcomers)
    standing = _FEWEST_NEWCOMERS / newcomers if newcomers > _SURGE_FACTOR * peak else 1.0
    peak = max(_PEAK_RETENTION * peak, min(newcomers, 2 * peak))
    return before._replace(peak_newcomers=float(peak)), standing


def without_surge(pairs: Pairs, known: int, standing: float) -> Pairs:
    """Return the pairs that the models should learn from, given the newcomers' `standing`."""
    return pairs.take(np.maximum(pairs.src, pairs.dst) < known) if standing < 1 else pairs


def thinned(arrivals: np.ndarray, expected: float) -> np.ndarray:
    """Thin a surge's newcomers to the number that was expected, for the forecast of births."""
    return arrivals[:: math.ceil(len(arrivals) / max(expected, 1))]


def is_of_surge(standing: np.ndarray, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
    """Mark the pairs of which an end came in a surge, and has not been seen since."""
    return np.minimum(standing.take(src), standing.take(dst)) < 1


def observe(
    before: Floods, memory: PairMemory, happened: Pairs, judged: JudgedLists
) -> tuple[Floods, int]:
    """Return the floods after a window, and how many targets were flooded in it.

    `memory` is from before the window. Only the pairs of the sources that its forecast covered
    count, since nothing was expected of any other.
    """
    sources, (_, listed, p) = judged.covered, judged.forecast.links
    had_met = memory.rows_of(happened.src, happened.dst) >= 0
    met_again = happened.dst[had_met & find(sources, happened.src)[0]]
    fewest = max(_FEWEST_PARTNERS, _LEAST_SHARE * len(met_again) / (2 - memory.is_directed))
    returned = np.bincount(met_again, minlength=(vertices := memory.vertices))
    if returned.max() < fewest and not len(before.targets):
        return before, 0
    rates = np.zeros(vertices, np.float32)
    rates[before.targets] = before.rates
    # What the forecast expected apart from floods. An undirected pair is listed under both ends.
    ordinary = np.bincount(listed, judged.weights * np.maximum(p - rates[listed], 0), vertices)
    is_flooded, shares = returned >= np.maximum(_LEAST_EXCESS * ordinary, fewest), np.zeros(1)
    if is_flooded.any():
        src, dst = pair_ends(memory.keys)
        partners = np.bincount(dst[mask_of(vertices, sources)[src]], minlength=vertices)
        shares = is_flooded * returned / np.maximum(partners, 1)
    rates += (1 - _RETENTION) * (shares - rates)
    targets = np.flatnonzero(rates > _LEAST_RATE).astype(np.int32)
    return before._replace(targets=targets, rates=rates[targets]), int(is_flooded.sum())


def keep_vertices(floods: Floods, stays: np.ndarray) -> Floods:
    """Keep the targets that a mask of vertices marks, renumbered as the network's vertices are."""
    kept, numbers = stays[floods.targets], new_numbers(stays)
    return floods._replace(targets=numbers[floods.targets[kept]], rates=floods.rates[kept])
