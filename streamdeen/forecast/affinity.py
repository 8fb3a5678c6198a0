"""What the model says of a pair, beyond its rate: how active its ends are, and how alike.

The rate follows every burst of activity, and a vertex with few edges has noisy memberships. So
memberships are also averaged over a vertex's partners, and over theirs, before they are compared.
"""

import numpy as np

from streamdeen.forecast.memory import Memory, as_matrix
from streamdeen.model.outlook import Outlook

_HOPS = 2
_OWN_SAY = 0.5
"""A vertex's own memberships count as much as so many meetings."""
_BLOCK = 2048
"""Pairs at a time, so that their memberships stay in the processor's cache."""

FEATURES = 4 + (_HOPS + 1) ** 2 + 4


class Affinity:
    """The first feature is the rate."""

    def __init__(self, memory: Memory, outlook: Outlook) -> None:
        self._outlook = outlook
        ends = outlook.shares * outlook.weights + np.float32(1e-20)
        self._activity = ends.sum(axis=2) * np.float32(memory.vertices)
        self._experience = np.log1p([memory.senders.total, memory.receivers.total]) / 3

        ties = as_matrix(memory, memory.pairs.meetings[:, -1] + np.float32(1e-3))
        towards = [ties, ties.T][: len(ends)]
        hops = [_normalised(ends)]
        for _ in range(_HOPS):
            partners = [each @ other for each, other in zip(towards, hops[-1][::-1], strict=True)]
            hops.append(_normalised(np.stack(partners) + _OWN_SAY * hops[-1]))
        self._roots = np.sqrt(np.stack(hops, axis=2))  # [role, vertex, hop, community]

    def describe(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        rate = np.empty(len(src), np.float32)
        overlaps = np.empty((len(src), _HOPS + 1, _HOPS + 1), np.float32)
        for block in (slice(first, first + _BLOCK) for first in range(0, len(src), _BLOCK)):
            rate[block] = self._outlook.rate(src[block], dst[block])
            ends = self._roots[0].take(src[block], axis=0), self._roots[-1].take(dst[block], axis=0)
            np.einsum("pam,pbm->pab", *ends, out=overlaps[block])

        sending, receiving = self._activity[0, src], self._activity[-1, dst]
        pairs = np.float32(self._activity.shape[1] ** 2 / max(self._outlook.edges, 1))
        lift = np.log(rate * pairs / (sending * receiving + 1e-30) + 0.01) / 2
        experience = self._experience[0, src], self._experience[1, dst]
        columns = [
            np.log1p(rate / 1e-5) / 2,
            np.log(sending + 0.01) / 2,
            np.log(receiving + 0.01) / 2,
            lift,
            2 * overlaps.reshape(len(src), (_HOPS + 1) ** 2),
            *(each * likeness for each in experience for likeness in (lift, 2 * overlaps[:, 1, 1])),
        ]
        return np.column_stack(columns)


def _normalised(values: np.ndarray) -> np.ndarray:
    return values / values.sum(axis=-1, keepdims=True)
