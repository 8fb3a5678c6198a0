"""Describe candidate pairs to the blend, on scales that suit any stream."""

from functools import reduce

import numpy as np

from streamdeen.forecast import affinity
from streamdeen.forecast.affinity import Affinity
from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.memory import Memory
from streamdeen.forecast.tallies import DECAYS, PERIODS, Tally, phases
from streamdeen.forecast.ties import Listings
from streamdeen.forecast.walks import WALKS
from streamdeen.model.outlook import Outlook

_HISTORY = 3 * len(DECAYS) + 2 + len(PERIODS)


def first_weights(*, directed: bool) -> np.ndarray:
    """A blend that ranks sensibly before it has learned anything: [head, feature]."""
    history = np.zeros(_HISTORY)
    history[: len(DECAYS)] = 0.3
    rate = 0.3 * np.eye(affinity.FEATURES)[0]
    rest = np.zeros(_HISTORY * (5 if directed else 2))
    return np.array([[bias, *rate, *[0.15] * WALKS, *history, *rest] for bias in (-7.0, -3.5)])


class Describer:
    """`weights` are the blend's, for pairs that have not met and that have: [head, feature]."""

    def __init__(
        self,
        memory: Memory,
        met: Listings,
        outlook: Outlook,
        weights: np.ndarray,
        window: tuple[int, int],
    ) -> None:
        self._memory, self._window = memory, window
        self._affinity = Affinity(memory, met, outlook)
        roles = len(memory.roles)
        sizes = [1, affinity.FEATURES, WALKS, _HISTORY, 2 * roles * _HISTORY]
        self._bias, self._of_affinity, self._of_walks, self._of_pair, of_ends, self._of_reverse = (
            np.split(weights, np.cumsum(sizes), axis=1)
        )

        def weighed(role: int) -> np.ndarray:
            """What each vertex adds to a logit: [vertex, head, end]."""
            own = of_ends.reshape(2, 2, roles, _HISTORY)[:, :, role]
            return memory.survey(memory.roles[role], lambda tally: self._weigh(tally, own))

        self._of_vertices = reduce(np.add, map(weighed, range(roles)))

    def describe(self, candidates: Candidates) -> np.ndarray:
        """In the order of `first_weights`: [pair, feature]."""
        src, dst, rows, walks = candidates
        memory = self._memory
        ends = (memory.recall(table, end) for end in (src, dst) for table in memory.roles)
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
            weighed = self._weigh(memory.recall(memory.pairs, listed[met]), weights)
            logits[met] += np.where(head[met], weighed[:, 1], weighed[:, 0])
        return logits

    def _weigh(self, tally: Tally, weights: np.ndarray) -> np.ndarray:
        return np.einsum("rf,...f->r...", _history(tally, *self._window), weights)

    def _of_pairs(self, rows: np.ndarray) -> np.ndarray:
        history = np.zeros((len(rows), _HISTORY), np.float32)
        met = self._memory.recall(self._memory.pairs, rows[rows >= 0])
        history[rows >= 0] = _history(met, *self._window)
        return history


def _history(tally: Tally, start: int, width: int) -> np.ndarray:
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
