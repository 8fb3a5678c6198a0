"""What the model says of a pair, beyond its rate: how active its ends are, and how alike.

The rate follows every burst of activity, and a vertex with few edges has noisy memberships. So
memberships are also averaged over a vertex's partners, and over theirs, before they are compared.

Describe candidate pairs to the blend, on scales that suit any stream.
"""

from functools import partial, reduce

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel, summing_kernel, total_of
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.graph import WALKS, Adjacency, PairIndex
from streamdeen.forecast.memory import DECAYS, PERIODS, Counters, PairMemory, phases
from streamdeen.model.types import PredictiveDistribution

_HOPS = 2
_OWN_SAY = 0.5
"""A vertex's own memberships count as much as so many meetings."""
_FLOORS = np.array([[1], [0.01], [0.01], [0.01]], np.float32)

MODEL_FEATURES = 4 + (_HOPS + 1) ** 2 + 4


class ModelFeatures:
    """The first feature is the rate."""

    def __init__(
        self, memory: PairMemory, met: PairIndex, predictive: PredictiveDistribution
    ) -> None:
        self._predictive, (vertices, roles, communities) = predictive, predictive.shares.shape
        self._experience = [
            role.map(lambda rows: np.log1p(rows["total"]) / 3) for role in memory.roles
        ]
        self._activity = np.empty((roles, vertices), np.float32)
        # The square roots of memberships, whose products say how far two of them overlap.
        self._roots = np.empty((roles, vertices, _HOPS + 1, communities), np.float32)

        ties = met.weighed(
            memory.map_rows(memory.pairs, lambda pairs: pairs.meetings[:, -1] + 1e-3)
        )
        towards = [ties, ties.transposed()] if memory.is_directed else [ties]
        parts = [(role, span) for role in range(roles) for span in spans(vertices)]
        in_threads(self._start, parts)
        for hop in range(_HOPS):
            in_threads(partial(self._spread, towards, hop), parts)

    def describe(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """[feature, pair]."""
        features, predictive = np.empty((MODEL_FEATURES, len(src)), np.float32), self._predictive
        rate, sending, receiving, lift, *_ = features
        _compare(src, dst, predictive.shares, predictive.draws, self._roots, rate, features[4:-4])

        self._activity[0].take(src, out=sending, mode="clip")
        self._activity[-1].take(dst, out=receiving, mode="clip")
        pairs = np.float32(len(predictive.shares) ** 2 / max(predictive.edges, 1))
        lift[:] = rate * pairs / (sending * receiving + 1e-30)
        rate /= 1e-5
        features[:4] = np.log(features[:4] + _FLOORS) / 2

        experience = self._experience[0].take(src), self._experience[-1].take(dst)
        likenesses = lift, features[4 + _HOPS + 2]  # the overlap after one hop at both ends
        features[-4:] = [each * likeness for each in experience for likeness in likenesses]
        return features

    def _start(self, part: tuple[int, slice]) -> None:
        role, span = part
        shares, weights = self._predictive.shares, self._predictive.weights
        _normalise(
            shares, weights, role, self._roots[role], self._activity[role], span.start, span.stop
        )

    def _spread(self, towards: list[Adjacency], hop: int, part: tuple[int, slice]) -> None:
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
    ties: Adjacency, own: np.ndarray, other: np.ndarray, hop: int, first: int, end: int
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


_HISTORY = 3 * len(DECAYS) + 2 + len(PERIODS)


def first_weights(*, directed: bool) -> np.ndarray:
    """A blend that ranks sensibly before it has learned anything: [head, feature]."""
    history = np.zeros(_HISTORY)
    history[: len(DECAYS)] = 0.3
    rate = 0.3 * np.eye(MODEL_FEATURES)[0]
    rest = np.zeros(_HISTORY * (5 if directed else 2))
    return np.array([[bias, *rate, *[0.15] * WALKS, *history, *rest] for bias in (-7.0, -3.5)])


class FeatureBuilder:
    """`weights` are the blend's, for pairs that have not met and that have: [head, feature]."""

    def __init__(
        self,
        memory: PairMemory,
        met: PairIndex,
        predictive: PredictiveDistribution,
        weights: np.ndarray,
        window: tuple[int, int],
    ) -> None:
        self._memory, self._window = memory, window
        self._affinity = ModelFeatures(memory, met, predictive)
        roles = len(memory.roles)
        sizes = [1, MODEL_FEATURES, WALKS, _HISTORY, 2 * roles * _HISTORY]
        self._bias, self._of_affinity, self._of_walks, self._of_pair, of_ends, self._of_reverse = (
            np.split(weights, np.cumsum(sizes), axis=1)
        )

        def weighed(role: int) -> np.ndarray:
            """What each vertex adds to a logit: [vertex, head, end]."""
            own = of_ends.reshape(2, 2, roles, _HISTORY)[:, :, role]
            return memory.map_rows(memory.roles[role], lambda tally: self._weigh(tally, own))

        self._of_vertices = reduce(np.add, map(weighed, range(roles)))

    def describe(self, candidates: Candidates) -> np.ndarray:
        """In the order of `first_weights`: [pair, feature]."""
        src, dst, rows, walks = candidates
        memory = self._memory
        ends = (memory.lookup(table, end) for end in (src, dst) for table in memory.roles)
        columns = [
            np.ones((len(src), 1), np.float32),
            self._affinity.describe(src, dst).T,
            _log(walks, 1e-4).T,
            self._of_pairs(rows),
            *(_history(each, *self._window) for each in ends),
        ]
        if memory.is_directed:
            columns.append(self._of_pairs(memory.rows_of(dst, src)))
        return np.hstack(columns)

    def logits(self, candidates: Candidates) -> np.ndarray:
        """The description times each pair's own head, without the cost of writing it out."""
        src, dst, rows, walks = candidates
        memory, head = self._memory, (rows >= 0).view(np.int8)
        both = np.einsum("hf,fp->hp", self._of_affinity, self._affinity.describe(src, dst))
        both += np.einsum("hf,fp->hp", self._of_walks, _log(walks, 1e-4)) + self._bias
        logits = np.where(head, both[1], both[0])
        for end, vertices in enumerate((src, dst)):
            logits += np.take(self._of_vertices, 4 * vertices + 2 * head + end)

        histories = [(rows, self._of_pair)]
        if memory.is_directed:
            histories.append((memory.rows_of(dst, src), self._of_reverse))
        for listed, weights in histories:
            met = np.flatnonzero(listed >= 0)
            weighed = self._weigh(memory.lookup(memory.pairs, listed[met]), weights)
            logits[met] += np.where(head[met], weighed[:, 1], weighed[:, 0])
        return logits

    def _weigh(self, tally: Counters, weights: np.ndarray) -> np.ndarray:
        return np.einsum("rf,...f->r...", _history(tally, *self._window), weights)

    def _of_pairs(self, rows: np.ndarray) -> np.ndarray:
        history = np.zeros((len(rows), _HISTORY), np.float32)
        met = self._memory.lookup(self._memory.pairs, rows[rows >= 0])
        history[rows >= 0] = _history(met, *self._window)
        return history


def _history(tally: Counters, start: int, width: int) -> np.ndarray:
    """The counts, total, recency and seasons. All zero for a pair or vertex with no history."""
    history = _log(np.abs(tally.counts), 0.1)
    age = np.maximum(start - tally.last_time, 0) / width  # a wrong time may lie after `start`
    history[:, -4] = _log(tally.total, 0.1)
    history[:, -3] = _log((1 / (age + 0.03)).astype(np.float32), 0.01)
    # The mean phase over the window, which vanishes where it spans whole days or weeks.
    due = phases(np.array([start + width / 2]))[0] * np.sinc(width / PERIODS).astype(np.float32)
    for period, phase in enumerate(due.conj()):
        history[:, period - 2] = (tally.rhythm[:, period] * phase).real / (
            1 + tally.meetings[:, -1]
        )
    return history


def _log(values: np.ndarray, floor: float) -> np.ndarray:
    scaled = values * np.float32(1 / floor)
    scaled += 1
    return np.multiply(np.log(scaled, out=scaled), 0.5, out=scaled)
