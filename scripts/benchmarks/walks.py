"""An untuned heuristic of decayed counts and short walks, to print beside published figures.

A protocol on which it does as well as a learned model says little about that model.
"""

import numpy as np
from scipy import sparse

from streamdeen.stream.pairs import strength

DECAY = 0.7
_TIE_BREAK = 1e-3


class CountsAndWalks:
    """Scores a pair by its decayed count, plus the walks of two and of three steps that join it.

    It ignores direction. A walk's first step weighs as much as its pair's count, and the others are
    random. Pairs that no walk joins are ranked by how busy their two vertices are.
    """

    def __init__(self, vertices: int) -> None:
        self._counts = sparse.csr_array((vertices, vertices))

    def add_window(self, src: np.ndarray, dst: np.ndarray) -> None:
        """Decay the counts, and add one window's events. A pair counts as 1 + log of its events."""
        events = sparse.csr_array((np.ones(len(src)), (src, dst)), shape=self._counts.shape)
        events = events + events.T
        events.data = strength(events.data)
        self._counts = DECAY * self._counts + events

    def score(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return the scores of pairs of vertex numbers. The two arrays are broadcast together."""
        src, dst = np.broadcast_arrays(src, dst)
        sources, row = np.unique(src, return_inverse=True)
        degrees = self._counts.sum(axis=1)
        step = sparse.diags_array(1 / (1 + degrees)) @ self._counts
        counts = self._counts[sources].toarray()
        two_steps = counts @ step
        scores = counts + two_steps + two_steps @ step
        busy = (1 + degrees[src]) * (1 + degrees[dst]) / (1 + degrees.sum())
        return scores[row, dst] + _TIE_BREAK * busy
