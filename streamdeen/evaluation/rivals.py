"""What a user could do instead, behind the interface of the real scorer."""

from typing import ClassVar

import numpy as np

from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.memory import as_matrix
from streamdeen.forecast.scorer import Scorer
from streamdeen.forecast.top import largest
from streamdeen.stream.pairs import find, pair_ends, pair_keys

_POOL = 256
_DECAY = 2
"""The column of the tallies that fades by 0.9 a window."""


class Rival(Scorer):
    """Its scores lie between 0 and 1, but only their order means anything."""

    name: ClassVar[str]
    finds_new_links: ClassVar[bool] = True
    has_two_views = False

    def candidates(self, sources: np.ndarray) -> Candidates:
        """Every past partner, and the most popular vertices."""
        targets = self.targets()
        pool = targets[largest(self._popularity(targets), _POOL)]
        met = as_matrix(self.memory, np.ones(len(self.memory.keys), bool))
        rows, partners = met[sources].nonzero()
        keys = np.union1d(pair_keys(sources[rows], partners), pair_keys(sources[:, None], pool))
        src, dst = pair_ends(keys)
        return Candidates(src[src != dst], dst[src != dst], walks=np.zeros(0))

    def probability(self, candidates: Candidates) -> np.ndarray:
        return self.any_pairs(candidates.src, candidates.dst)

    def _popularity(self, vertices: np.ndarray) -> np.ndarray:
        return _squashed(self.memory.receivers.meetings[vertices, _DECAY])

    def _recalled(self, values: np.ndarray, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        met, rows = find(self.memory.keys, pair_keys(src, dst))
        recalled = np.zeros(len(src))
        recalled[met] = values[rows]
        return recalled


class EdgeBank(Rival):
    """Whoever has met will meet again (Poursafaei and others, 2022)."""

    name, finds_new_links = "EdgeBank", False

    def any_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        return np.sign(self._recalled(self.memory.pairs.total, src, dst))


class DecayedCounts(Rival):
    """A pair's fading count of events. Popularity ranks the pairs that have none to speak of."""

    name = "decayed counts"

    def any_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        counts = self._recalled(self.memory.pairs.strength[:, _DECAY], src, dst)
        return _squashed(counts + 0.01 * self._popularity(dst))


class Popularity(Rival):
    """The target's fading count of partners."""

    name = "popularity"

    def any_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        return self._popularity(dst)


RIVALS = (EdgeBank, DecayedCounts, Popularity)


def _squashed(counts: np.ndarray) -> np.ndarray:
    return counts / (10 + counts)
