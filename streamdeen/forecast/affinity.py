"""What the model says of a pair, beyond its rate: how active its ends are, and how alike.

The rate follows every burst of activity, and a vertex with few edges has noisy memberships. So
memberships are also averaged over a vertex's partners, and over theirs, before they are compared.
"""

from functools import partial

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel, summing_kernel, total_of
from streamdeen.arrays.threads import in_threads, spans
from streamdeen.forecast.memory import Memory
from streamdeen.forecast.ties import Listings, Ties
from streamdeen.model.outlook import Outlook

_HOPS = 2
_OWN_SAY = 0.5
"""A vertex's own memberships count as much as so many meetings."""
_FLOORS = np.array([[1], [0.01], [0.01], [0.01]], np.float32)

FEATURES = 4 + (_HOPS + 1) ** 2 + 4


class Affinity:
    """The first feature is the rate."""

    def __init__(self, memory: Memory, met: Listings, outlook: Outlook) -> None:
        self._outlook, (vertices, roles, communities) = outlook, outlook.shares.shape
        self._experience = [
            role.map(lambda rows: np.log1p(rows["total"]) / 3) for role in memory.roles
        ]
        self._activity = np.empty((roles, vertices), np.float32)
        # The square roots of memberships, whose products say how far two of them overlap.
        self._roots = np.empty((roles, vertices, _HOPS + 1, communities), np.float32)

        ties = met.weighed(memory.survey(memory.pairs, lambda pairs: pairs.meetings[:, -1] + 1e-3))
        towards = [ties, ties.transposed()] if memory.is_directed else [ties]
        parts = [(role, span) for role in range(roles) for span in spans(vertices)]
        in_threads(self._start, parts)
        for hop in range(_HOPS):
            in_threads(partial(self._spread, towards, hop), parts)

    def describe(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """[feature, pair]."""
        features, outlook = np.empty((FEATURES, len(src)), np.float32), self._outlook
        rate, sending, receiving, lift, *_ = features
        _compare(src, dst, outlook.shares, outlook.draws, self._roots, rate, features[4:-4])

        self._activity[0].take(src, out=sending, mode="clip")
        self._activity[-1].take(dst, out=receiving, mode="clip")
        pairs = np.float32(len(outlook.shares) ** 2 / max(outlook.edges, 1))
        lift[:] = rate * pairs / (sending * receiving + 1e-30)
        rate /= 1e-5
        features[:4] = np.log(features[:4] + _FLOORS) / 2

        experience = self._experience[0].take(src), self._experience[-1].take(dst)
        likenesses = lift, features[4 + _HOPS + 2]  # the overlap after one hop at both ends
        features[-4:] = [each * likeness for each in experience for likeness in likenesses]
        return features

    def _start(self, part: tuple[int, slice]) -> None:
        role, span = part
        shares, weights = self._outlook.shares, self._outlook.weights
        _normalise(
            shares, weights, role, self._roots[role], self._activity[role], span.start, span.stop
        )

    def _spread(self, towards: list[Ties], hop: int, part: tuple[int, slice]) -> None:
        role, span = part
        own, other = self._roots[role], self._roots[-1 - role]
        _average(towards[role], own, other, hop, span.start, span.stop)


@lean_kernel
def _normalise(
    shares: np.ndarray,
    weights: np.ndarray,
    role: int,
    roots: np.ndarray,
    activity: np.ndarray,
    first: int,
    end: int,
) -> None:
    """The roots of these vertices' own memberships, and their activity, which is 1 on average."""
    for vertex in range(first, end):
        for m in range(len(weights)):
            roots[vertex, 0, m] = shares[vertex, role, m] * weights[m] + np.float32(1e-20)
        total = total_of(roots[vertex, 0])
        activity[vertex] = total * len(shares)
        for m in range(len(weights)):
            roots[vertex, 0, m] = np.sqrt(roots[vertex, 0, m] / total)


@kernel
def _average(
    ties: Ties, own: np.ndarray, other: np.ndarray, hop: int, first: int, end: int
) -> None:
    """The next hop's roots of these vertices, from their own and their partners'."""
    communities = own.shape[2]
    mixed = np.empty(communities, np.float32)
    for vertex in range(first, end):
        total = np.float32(_OWN_SAY)
        for m in range(communities):
            mixed[m] = total * own[vertex, hop, m] * own[vertex, hop, m]
        for tie in range(ties.offsets[vertex], ties.offsets[vertex + 1]):
            partner, weight = ties.dst[tie], ties.values[tie]
            total += weight
            for m in range(communities):
                mixed[m] += weight * other[partner, hop, m] * other[partner, hop, m]
        for m in range(communities):
            own[vertex, hop + 1, m] = np.sqrt(mixed[m] / total)


@summing_kernel
def _compare(
    src: np.ndarray,
    dst: np.ndarray,
    shares: np.ndarray,
    draws: np.ndarray,
    roots: np.ndarray,
    rate: np.ndarray,
    overlaps: np.ndarray,
) -> None:
    """Each pair's rate, and twice the overlap of each hop at src with each hop at dst."""
    receiver, zero = len(roots) - 1, np.float32(0)
    for pair in range(len(src)):
        u, v, total = np.uint32(src[pair]), np.uint32(dst[pair]), zero
        for m in range(len(draws)):
            total += shares[u, 0, m] * draws[m] * shares[v, receiver, m]
        rate[pair] = total
        for hop in range(_HOPS + 1):
            own = near = far = zero
            for m in range(len(draws)):
                root = roots[0, u, hop, m] + roots[0, u, hop, m]
                own += root * roots[receiver, v, 0, m]
                near += root * roots[receiver, v, 1, m]
                far += root * roots[receiver, v, 2, m]
            overlaps[3 * hop, pair], overlaps[3 * hop + 1, pair] = own, near
            overlaps[3 * hop + 2, pair] = far
