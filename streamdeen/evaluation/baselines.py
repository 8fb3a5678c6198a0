"""Simple link predictors that the backtest compares streamdeen with.

They read the same pair memory as the blend and have the interface of `LinkPredictor`, so the same
code ranks and scores them all.
"""

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import numpy as np

from streamdeen.arrays.sets import mask_of
from streamdeen.arrays.top import largest
from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.memory import MEDIUM, RECEIVER, Counters
from streamdeen.forecast.predict import LinkPredictor
from streamdeen.stream.pairs import pair_ends, pair_keys

_POPULAR_POOL = 256
"""This many of the most popular vertices are candidates for every source."""


class Baseline(LinkPredictor):
    """The base class of the baselines. A subclass sets `name` and defines `score_pairs`.

    Its scores lie between 0 and 1, but they are not probabilities: only their order means anything.
    """

    name: ClassVar[str]
    finds_new_links: ClassVar[bool] = True
    """Whether it can rank pairs that have never met."""
    averages_both_ends = False

    def candidates(self, sources: np.ndarray) -> Candidates:
        """Pair each source with all its past partners and with the most popular vertices."""
        targets = self.targets()
        popular = targets[largest(self._popularity[targets], _POPULAR_POOL)]
        past_pairs = self.memory.keys[
            mask_of(self.memory.vertices, sources).repeat(np.diff(self.index.offsets))
        ]
        src, dst = pair_ends(np.union1d(past_pairs, pair_keys(sources[:, None], popular)))
        src, dst = (each[src != dst].astype(np.int32) for each in (src, dst))
        return Candidates(src, dst, self.memory.rows_of(src, dst), walks=np.zeros(0))

    def probability(self, candidates: Candidates) -> np.ndarray:
        """Return the baseline's scores, which stand in for probabilities in ranking."""
        return self.score_pairs(candidates.src, candidates.dst)

    @cached_property
    def _popularity(self) -> np.ndarray:
        """Each vertex's decayed count of meetings as a target, mapped to between 0 and 1."""
        receivers = self.memory.roles[RECEIVER]
        return self.memory.map_rows(receivers, lambda each: _squashed(each.meetings[:, MEDIUM]))

    def _lookup(
        self, value: Callable[[Counters], np.ndarray], src: np.ndarray, dst: np.ndarray
    ) -> np.ndarray:
        """Return `value` of each pair's counters, or zero for a pair that has never met."""
        rows, values = self.memory.rows_of(src, dst), np.zeros(len(src))
        values[rows >= 0] = value(self.memory.lookup(self.memory.pairs, rows[rows >= 0]))
        return values


class EdgeBank(Baseline):
    """Scores 1 for a pair that has ever met and 0 for any other (Poursafaei and others, 2022)."""

    name, finds_new_links = "EdgeBank", False

    def score_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        return np.sign(self._lookup(lambda pairs: pairs.total, src, dst))


class DecayedCounts(Baseline):
    """Scores a pair by the strength of its past meetings, decayed by 0.9 a window.

    A small share of the target's popularity is added, to rank pairs with little or no history.
    """

    name = "decayed counts"

    def score_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        counts = self._lookup(lambda pairs: pairs.strength[:, MEDIUM], src, dst)
        return _squashed(counts + 0.01 * self._popularity[dst])


class Popularity(Baseline):
    """Scores a pair by its target's partners in each past window, decayed by 0.9 a window."""

    name = "popularity"

    def score_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        return self._popularity[dst]


BASELINES = (EdgeBank, DecayedCounts, Popularity)
"""Every baseline, in the order in which they are reported."""


def _squashed(counts: np.ndarray) -> np.ndarray:
    """Map counts to between 0 and 1, keeping their order."""
    return counts / (10 + counts)
