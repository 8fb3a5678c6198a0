"""Describe candidate pairs to the blend, on scales that suit any stream."""

import numpy as np

from streamdeen.forecast import affinity
from streamdeen.forecast.affinity import Affinity
from streamdeen.forecast.candidates import WALKS, Candidates
from streamdeen.forecast.memory import DECAYS, PERIODS, Memory, Tally, phases
from streamdeen.model.outlook import Outlook
from streamdeen.stream.pairs import find, pair_keys

_HISTORY = 3 * len(DECAYS) + 2 + len(PERIODS)


def first_weights(*, directed: bool) -> np.ndarray:
    """A blend that ranks sensibly before it has learned anything: [head, feature]."""
    history = np.zeros(_HISTORY)
    history[: len(DECAYS)] = 0.3
    rate = 0.3 * np.eye(affinity.FEATURES)[0]
    rest = np.zeros(_HISTORY * (5 if directed else 2))
    return np.array([[bias, *rate, *[0.15] * WALKS, *history, *rest] for bias in (-7.0, -3.5)])


class Describer:
    def __init__(
        self, memory: Memory, outlook: Outlook, start: int, width: int, *, directed: bool
    ) -> None:
        self._memory, self._window, self._directed = memory, (start, width), directed
        self._affinity = Affinity(memory, outlook)
        roles = (memory.senders, memory.receivers)[: 1 + directed]
        self._vertices = np.hstack([_history(role, start, width) for role in roles])

    def describe(self, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """Which pairs have met, and their features in the order of `first_weights`."""
        src, dst = candidates.src, candidates.dst
        met, history = self._pair(src, dst)
        columns = [
            np.ones((len(src), 1), np.float32),
            self._affinity.describe(src, dst),
            _log(candidates.walks, 1e-4),
            history,
            self._vertices.take(src, axis=0),
            self._vertices.take(dst, axis=0),
        ]
        if self._directed:
            columns.append(self._pair(dst, src)[1])
        return met, np.hstack(columns)

    def _pair(self, src: np.ndarray, dst: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        met, rows = find(self._memory.keys, pair_keys(src, dst))
        history = np.zeros((len(src), _HISTORY), np.float32)
        history[met] = _history(self._memory.pairs.take(rows), *self._window)
        return met, history


def _history(tally: Tally, start: int, width: int) -> np.ndarray:
    """All zero for a pair or vertex with no history."""
    counts = np.hstack([tally.strength, tally.meetings, tally.novelty, tally.total[:, None]])
    age = (start - tally.last_time) / width
    recency = _log(1 / (age + 0.03), 0.01)
    # The mean phase over the window, which vanishes where it spans whole days or weeks.
    due = phases(np.array([start + width / 2])) * np.sinc(width / PERIODS)
    in_season = (tally.rhythm * due.conj()).real / (1 + tally.meetings[:, -1:])
    return np.concatenate([_log(counts, 0.1), recency[:, None], in_season], 1, dtype=np.float32)


def _log(values: np.ndarray, floor: float) -> np.ndarray:
    return np.log(1 + values / np.float32(floor)) / 2
