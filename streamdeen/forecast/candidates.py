"""Choose the pairs that are worth scoring, at a bounded cost for each source.

They are a source's strongest past partners, the ends of short walks from it, the model's choice
among the communities' leaders, and the vertices that are gaining partners fastest.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from streamdeen.forecast.memory import Memory, as_matrix
from streamdeen.forecast.top import largest, prune
from streamdeen.model.outlook import Outlook
from streamdeen.settings import Settings
from streamdeen.stream.pairs import find, pair_keys

WALKS = 4
_PARTNERS = 48
_STRANGERS = 20
"""From each way of proposing a pair that never met."""
_WALK_WIDTH = 32
"""A walk leaves a vertex along only so many of its ties, so that a hub costs no more than that."""
_LEADERS = 1024
_POPULAR = 128


class Candidates(NamedTuple):
    """Sorted by (src, dst)."""

    src: np.ndarray
    dst: np.ndarray
    walks: np.ndarray  # the chance that a walk from src ends at dst: [pair, kind of walk]


class Proposer:
    def __init__(self, memory: Memory, outlook: Outlook, settings: Settings) -> None:
        self._outlook = outlook
        self._strangers = max(_STRANGERS, settings.top_k)
        self.targets = (memory.receivers.total > 0) | (not settings.bipartite)
        self._met = as_matrix(memory, np.ones(len(memory.keys), np.float32))

        _, fast, medium, slow = memory.pairs.strength.T
        ties = as_matrix(memory, fast + medium + slow / 2 + 1e-6)
        self._partners = prune(ties + ties.T, max(_PARTNERS, settings.top_k))
        self._leaders = self._pool(outlook.shares[-1].max(axis=1), _LEADERS)
        self._gains = memory.receivers.novelty[:, :3].sum(axis=1) + 1e-6
        self._popular = self._pool(self._gains, _POPULAR)
        _, fast, _, slow = memory.pairs.meetings.T
        paces = (fast, slow) if settings.scorer == "blend" else ()
        self._steps = [_walk_step(memory, weights) for weights in paces]

    def propose(self, sources: np.ndarray) -> Candidates:
        """Candidates for a batch of sorted sources."""
        met, (weights, shares, *_) = self._met[sources], self._outlook
        ones = np.ones(len(sources), np.float32)
        own = sparse.csr_array((ones, sources, np.arange(len(sources) + 1)), met.shape)
        known = met + own
        affinity = (shares[0][sources] * weights) @ shares[-1][self._leaders].T
        walks = self._walks(sources)
        proposals = [
            self._best_in_pool(affinity, self._leaders, known),
            self._best_in_pool(self._gains[self._popular], self._popular, known),
            *(prune(walk - walk.multiply(known), self._strangers) for walk in walks),
        ]
        if not walks:  # the model alone may favour a past partner that memory does not
            proposals.append(self._best_in_pool(affinity, self._leaders, own))
        rows, dst = sum(proposals, self._partners[sources]).sorted_indices().tocoo().coords
        allowed = (sources[rows] != dst) & self.targets[dst]
        return _with_walks(sources, rows[allowed], dst[allowed], walks)

    def adopt(self, src: np.ndarray, dst: np.ndarray) -> Candidates:
        """Make candidates of any distinct pairs, sorted by (src, dst)."""
        sources, rows = np.unique(src, return_inverse=True)
        return _with_walks(sources, rows, dst, self._walks(sources))

    def _pool(self, merit: np.ndarray, size: int) -> np.ndarray:
        targets = np.flatnonzero(self.targets)
        return np.sort(targets[largest(merit[targets], size)])

    def _walks(self, sources: np.ndarray) -> list[sparse.csr_array]:
        """Two and three steps, along recent ties and along lasting ones."""
        walks = []
        for step in self._steps:
            two = step[sources] @ step
            walks += [two, prune(two, _WALK_WIDTH) @ step]
        return walks

    def _best_in_pool(
        self, scores: np.ndarray, pool: np.ndarray, barred: sparse.csr_array
    ) -> sparse.csr_array:
        """Mark the best of each row of [source, pool] scores."""
        allowed = (barred[:, pool].toarray() == 0) & (scores > 0)
        best = largest(np.where(allowed, scores, -1), self._strangers)
        marks = np.take_along_axis(allowed, best, axis=1).astype(np.float32)
        offsets = np.arange(len(best) + 1) * best.shape[1]
        return sparse.csr_array((marks.ravel(), pool[best].ravel(), offsets), barred.shape)


def _walk_step(memory: Memory, weights: np.ndarray) -> sparse.csr_array:
    """A random walk's transitions, along ties in either direction. Faint ties lead on less."""
    ties = as_matrix(memory, weights + np.float32(1e-3))
    ties = ties + ties.T
    return sparse.diags_array(1 / (1 + ties.sum(axis=1))) @ prune(ties, _WALK_WIDTH)


def _with_walks(
    sources: np.ndarray, rows: np.ndarray, dst: np.ndarray, walks: list[sparse.csr_array]
) -> Candidates:
    keys = pair_keys(rows, dst)
    values = np.zeros((len(keys), len(walks)), np.float32)
    for kind, walk in enumerate(walks):
        chosen = sparse.csr_array((np.ones(len(keys), np.float32), (rows, dst)), walk.shape)
        reached = walk.multiply(chosen).tocoo()
        values[find(keys, pair_keys(*reached.coords))[1], kind] = reached.data
    return Candidates(sources[rows], dst, values)
