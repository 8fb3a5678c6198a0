"""What a user could do instead, behind the interface of the real scorer."""

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import numpy as np

from streamdeen.arrays.sets import marked
from streamdeen.arrays.top import largest
from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.memory import Counters
from streamdeen.forecast.predict import LinkPredictor
from streamdeen.stream.pairs import pair_ends, pair_keys

_POOL = 256
_DECAY = 2
"""The column of the tallies that fades by 0.9 a window."""


class Baseline(LinkPredictor):
    """Its scores lie between 0 and 1, but only their order means anything."""

    name: ClassVar[str]
    finds_new_links: ClassVar[bool] = True
    has_two_views = False

    def candidates(self, sources: np.ndarray) -> Candidates:
        """Every past partner, and the most popular vertices."""
        targets = self.targets()
        pool = targets[largest(self._popularity[targets], _POOL)]
        listed = self.memory.keys[
            marked(self.memory.vertices, sources).repeat(np.diff(self.met.offsets))
        ]
        src, dst = pair_ends(np.union1d(listed, pair_keys(sources[:, None], pool)))
        src, dst = (each[src != dst].astype(np.int32) for each in (src, dst))
        return Candidates(src, dst, self.memory.rows_of(src, dst), walks=np.zeros(0))

    def probability(self, candidates: Candidates) -> np.ndarray:
        return self.score_pairs(candidates.src, candidates.dst)

    @cached_property
    def _popularity(self) -> np.ndarray:
        receivers = self.memory.roles[-1]
        return self.memory.map_rows(receivers, lambda each: _squashed(each.meetings[:, _DECAY]))

    def _recalled(
        self, value: Callable[[Counters], np.ndarray], src: np.ndarray, dst: np.ndarray
    ) -> np.ndarray:
        rows, recalled = self.memory.rows_of(src, dst), np.zeros(len(src))
        recalled[rows >= 0] = value(self.memory.lookup(self.memory.pairs, rows[rows >= 0]))
        return recalled


class EdgeBank(Baseline):
    """Whoever has met will meet again (Poursafaei and others, 2022)."""

    name, finds_new_links = "EdgeBank", False

    def score_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        return np.sign(self._recalled(lambda pairs: pairs.total, src, dst))


class DecayedCounts(Baseline):
    """A pair's fading count of events. Popularity ranks the pairs that have none to speak of."""

    name = "decayed counts"

    def score_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        counts = self._recalled(lambda pairs: pairs.strength[:, _DECAY], src, dst)
        return _squashed(counts + 0.01 * self._popularity[dst])


class Popularity(Baseline):
    """The target's fading count of partners."""

    name = "popularity"

    def score_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        return self._popularity[dst]


RIVALS = (EdgeBank, DecayedCounts, Popularity)


def _squashed(counts: np.ndarray) -> np.ndarray:
    return counts / (10 + counts)
