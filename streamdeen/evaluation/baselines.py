"""Simple link predictors that the backtest compares streamdeen with.

They read the same pair memory as the blend and are each a `Scorer` too, so the same
code ranks and scores them all.
"""

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from streamdeen.arrays.resources import spans
from streamdeen.arrays.sets import mask_of, ranges
from streamdeen.arrays.top import best_of_rows, largest
from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.graph import neighbours_of, walk_steps
from streamdeen.forecast.memory import FAST, MEDIUM, RECEIVER, Counters
from streamdeen.forecast.scorer import Scorer
from streamdeen.stream.pairs import pair_ends, pair_keys

_POPULAR_POOL = 256
"""This many of the most popular vertices are candidates for every source."""
_WALK_WIDTH = 32
"""A walk goes on along at most this many edges, or `top_k`, which bounds the cost of a hub."""
_WALKS_AT_ONCE = 512
_CLOSURE_WEIGHT = 3
"""Two steps weigh as much as three where a third of them end at a partner of their source."""


class Baseline(Scorer):
    """The base class of the baselines. A subclass sets `name` and defines `score_pairs`.

    Its scores lie between 0 and 1, but they are not probabilities: only their order means anything.
    """

    finds_new_links: ClassVar[bool] = True
    """Whether it can rank pairs that have never met."""
    averages_both_ends = False

    def candidates(self, sources: np.ndarray) -> Candidates:
        """Pair each source with all its past partners, and with the vertices it may yet meet."""
        keys = self.memory.keys
        past_pairs = keys[
            ranges(*keys.searchsorted(np.array([sources, sources + 1], np.int64) << 32))
        ]
        src, dst = pair_ends(np.union1d(past_pairs, self._other_pairs(sources)))
        src, dst = (each[src != dst].astype(np.int32) for each in (src, dst))
        rows = self.memory.rows_of(src, dst)
        return Candidates(src, dst, rows, rows, walks=np.zeros(0))

    def expect(self, sources: int) -> None:
        self.candidates(np.zeros(0, np.int32))

    def scores(self, candidates: Candidates) -> np.ndarray:
        return self.score_pairs(candidates.src, candidates.dst)

    def probability_from(self, scores: np.ndarray, *pairs: np.ndarray) -> np.ndarray:
        """Return the baseline's scores, which stand in for probabilities in ranking."""
        return scores

    def _other_pairs(self, sources: np.ndarray) -> np.ndarray:
        """Return the keys of the candidates beside past partners: the most popular vertices."""
        targets = self.targets()
        popular = targets[largest(self._popularity[targets], _POPULAR_POOL)]
        return pair_keys(sources[:, None], popular).ravel()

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


class CommonNeighbours(Baseline):
    """Scores a pair by the random walks of up to three steps that lead from one end to the other.

    A step follows an edge in either direction, in proportion to its count, decayed by 0.7 a window.
    Two steps find the neighbours that the ends have in common. They count as far as the source's
    partners meet each other, which in a bipartite network they never do: there, three steps find
    the targets. Popularity ranks the pairs that no walk joins.
    """

    name = "common neighbours"

    def score_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        sources, row = np.unique(src, return_inverse=True)
        scores = 1e-6 * self._popularity[dst].astype(np.float64)
        for span in spans(len(sources), _WALKS_AT_ONCE):
            chosen = (span.start <= row) & (row < span.stop)
            walks = self._walks(sources[span]).sorted_indices()
            scores[chosen] += walks[row[chosen] - span.start, dst[chosen]]
        return _squashed(scores)

    def _other_pairs(self, sources: np.ndarray) -> np.ndarray:
        """Add to the popular vertices the non-neighbours that each source's walks reach most."""
        walks = self._walks(sources)
        src, dst = sources.repeat(np.diff(walks.indptr)), walks.indices
        is_new = self._is_target[dst] & (src != dst) & (self.memory.rows_of(src, dst) < 0)
        best = best_of_rows(walks.indptr, walks.data * is_new, self.settings.top_k)
        return np.append(pair_keys(src[best], dst[best]), super()._other_pairs(sources))

    def _walks(self, sources: np.ndarray) -> sparse.csr_array:
        """Return the weighted sum of the probabilities of one to three steps: [source, vertex]."""
        one = self._step[sources]
        two = one @ self._step
        likeliest = two.copy()
        likeliest.data *= mask_of(two.nnz, best_of_rows(two.indptr, two.data, self._width))
        likeliest.eliminate_zeros()
        closure = (two * one.sign()).sum(axis=1) / np.maximum(two.sum(axis=1), 1e-30)
        two.data *= (_CLOSURE_WEIGHT * closure).repeat(np.diff(two.indptr))
        return one + two + likeliest @ self._step

    @cached_property
    def _step(self) -> sparse.csr_array:
        """The probabilities of a walk's next step: [vertex, vertex]."""
        memory = self.memory
        counts = memory.map_rows(memory.pairs, lambda pairs: pairs.strength[:, FAST] + 1e-6)
        everyone, counts = (
            np.arange(memory.vertices, dtype=np.int32),
            np.append(counts, np.float32(0)),
        )
        edges = neighbours_of(memory, everyone, everyone)
        both_ways = edges.weighted(counts[edges.sent] + counts[edges.received])
        (offsets, dst, values), _ = walk_steps(both_ways, self._width)
        return sparse.csr_array((values, dst, offsets), shape=(memory.vertices,) * 2)

    @cached_property
    def _is_target(self) -> np.ndarray:
        return mask_of(self.memory.vertices, self.targets())

    @property
    def _width(self) -> int:
        return max(_WALK_WIDTH, self.settings.top_k)


BASELINES = (EdgeBank, DecayedCounts, CommonNeighbours, Popularity)
"""Every baseline, in the order in which they are reported."""


def _squashed(counts: np.ndarray) -> np.ndarray:
    """Map counts to between 0 and 1, keeping their order."""
    return counts / (10 + counts)
