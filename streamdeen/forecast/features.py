"""Describe candidate pairs to the blend, on scales that suit any stream."""

import numpy as np

from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.memory import DECAYS, Memory, Tally
from streamdeen.model.outlook import Outlook
from streamdeen.stream.pairs import find, pair_keys

_HISTORY = 3 * len(DECAYS) + 2
_WALKS = 4


def first_weights(*, directed: bool) -> np.ndarray:
    """A blend that ranks sensibly before it has learned anything: [head, feature]."""
    histories = 6 if directed else 3
    weights = np.zeros((2, 2 + _WALKS + histories * _HISTORY))
    intercept, rate, walks, _, strength, _ = np.split(
        weights, np.cumsum([1, 1, _WALKS, len(DECAYS), len(DECAYS)]), axis=1
    )
    intercept[:, 0], rate[:], walks[:], strength[:] = (-7.0, -3.5), 0.3, 0.15, 0.3
    return weights


class Describer:
    def __init__(
        self, memory: Memory, outlook: Outlook, start: int, width: int, *, directed: bool
    ) -> None:
        self._memory, self._outlook, self._directed = memory, outlook, directed
        self._pairs = _history(memory.pairs, start, width)
        roles = (memory.senders, memory.receivers)[: 1 + directed]
        self._vertices = np.hstack([_history(role, start, width) for role in roles])

    def describe(self, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        src, dst = candidates.src, candidates.dst
        met, history = self._pair(src, dst)
        columns = [
            np.ones((len(src), 1), np.float32),
            _log(self._outlook.rate(src, dst), 1e-5)[:, None] / 2,
            _log(candidates.walks, 1e-4) / 2,
            history,
            self._vertices[src],
            self._vertices[dst],
        ]
        if self._directed:
            columns.append(self._pair(dst, src)[1])
        return met, np.hstack(columns)

    def _pair(self, src: np.ndarray, dst: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        met, rows = find(self._memory.keys, pair_keys(src, dst))
        history = np.zeros((len(src), self._pairs.shape[1]), np.float32)
        history[met] = self._pairs[rows]
        return met, history


def _history(tally: Tally, start: int, width: int) -> np.ndarray:
    """All zero for a pair or vertex with no history."""
    age = (start - tally.last_time) / width
    recency = (np.log1p(100 / (age + 0.03)) / 2).astype(np.float32)
    counts = np.hstack([tally.meetings, tally.strength, tally.novelty, tally.total[:, None]])
    return np.column_stack([_log(counts, 0.1) / 2, recency])


def _log(values: np.ndarray, floor: float) -> np.ndarray:
    return np.log1p(values / np.float32(floor))
