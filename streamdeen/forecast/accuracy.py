"""Measure a forecast's recall and calibration against the window that it was made for."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.sets import find, ranges
from streamdeen.arrays.top import best_of_rows, run_offsets
from streamdeen.forecast.lists import Forecast, Links
from streamdeen.forecast.memory import MEDIUM, PairMemory
from streamdeen.stream.pairs import Pairs, pair_keys

BINS = 10
"""Calibration is measured in this many bins of probability, of equal width."""
_SOURCES_BESIDE_COUNTS = 1024


class Score(NamedTuple):
    """How a forecast fared, as counts that can be added up over windows.

    A pair counts only if both its vertices were known before the window. An undirected pair counts
    twice, once for the list of each end.
    """

    pairs: int  # the pairs that met in the window
    hits: int  # how many of those were in the forecast's `links`
    new_pairs: int  # the pairs that met for the first time
    new_hits: int  # how many of those were in the forecast's `new_links`
    listed: np.ndarray  # the number of entries of `links` in each bin of probability: [bin]
    expected: np.ndarray  # the sum of their probabilities: [bin]
    observed: np.ndarray  # how many of them came true: [bin]
    unseen_pairs: int = 0  # the pairs that do not count, since an end had not been seen

    @property
    def unseen_share(self) -> float | None:
        """The share of all the window's pairs that `recall` leaves out, or None if it had none."""
        everything = self.pairs + self.unseen_pairs
        return self.unseen_pairs / everything if everything else None

    @property
    def recall(self) -> float | None:
        """The share of the window's pairs that were forecast, or None if it had none."""
        return self.hits / self.pairs if self.pairs else None

    @property
    def new_recall(self) -> float | None:
        """The share of the window's new pairs that were forecast, or None if it had none."""
        return self.new_hits / self.new_pairs if self.new_pairs else None

    @property
    def ece(self) -> float | None:
        """The calibration error, Σ |expected - observed| / Σ expected, or None without links."""
        mass = self.expected.sum()
        return float(np.abs(self.expected - self.observed).sum() / mass) if mass else None


class BesideCounts(NamedTuple):
    """How many of some sources' links a forecast found, and how many plain counts found."""

    hits: int
    hits_of_counts: int


def score_forecast(
    forecast: Forecast, before: PairMemory, happened: Pairs, weights: np.ndarray | None = None
) -> Score:
    """Compare a forecast with the pairs that met in its window.

    `before` is the pair memory that the forecast was made from, which says what was known and what
    is new. `happened` holds the window's pairs, as `stream.pairs.in_both_directions` lists them.
    With `weights`, each of the links stands for so many, and those that came true for one.
    """
    known = np.maximum(happened.src, happened.dst) < before.vertices
    truth = pair_keys(happened.src, happened.dst)[known]

    hit, p = came_true(forecast.links, happened), forecast.links.p
    bins = np.minimum(p * BINS, BINS - 1).astype(int)
    return Score(
        pairs=len(truth),
        hits=int(hit.sum()),
        new_pairs=int((~find(before.keys, truth)[0]).sum()),
        new_hits=int(came_true(forecast.new_links, happened).sum()),
        listed=np.rint(np.bincount(bins, weights, BINS)).astype(int),
        expected=np.bincount(bins, p if weights is None else p * weights, BINS),
        observed=np.bincount(bins, hit, BINS),
        unseen_pairs=len(known) - len(truth),
    )


def beside_counts(
    forecast: Forecast, before: PairMemory, happened: Pairs, top_k: int
) -> BesideCounts:
    """Compare a forecast with lists of each source's past partners, by their decayed counts.

    It takes an even sample of the forecast's sources that had an event, which bounds its cost. The
    other arguments are those of `score_forecast`.
    """
    active = happened.src[run_offsets(happened.src)[:-1]]
    active = active[find(forecast.sources, active)[0]].astype(np.int64)
    sample = active[:: len(active) // _SOURCES_BESIDE_COUNTS + 1]
    entries = ranges(*before.keys.searchsorted(np.array([sample, sample + 1]) << 32))
    keys, pairs = before.keys[entries], before.lookup(before.pairs, before.rows[entries])
    by_counts = keys[best_of_rows(run_offsets(keys >> 32), pairs.strength[:, MEDIUM].copy(), top_k)]
    links = forecast.links
    listed = links.take(ranges(*links.src.searchsorted(np.array([sample, sample + 1], np.int32))))
    found = find(pair_keys(happened.src, happened.dst), by_counts)[0]
    return BesideCounts(int(came_true(listed, happened).sum()), int(found.sum()))


def came_true(links: Links, happened: Pairs) -> np.ndarray:
    """Mark the links that are among the pairs that `happened`."""
    return find(pair_keys(happened.src, happened.dst), pair_keys(links.src, links.dst))[0]


def total_score(scores: Iterable[Score]) -> Score:
    """Add up scores, field by field. The total of no scores is all zeros."""
    zero = Score._make([0, 0, 0, 0, *np.zeros((3, BINS)), 0])
    return Score._make(map(sum, zip(zero, *scores, strict=True)))
