"""The fading history of pairs or vertices, a row for each.

Counts fade by a factor for each window with events, so a pause in the stream erases nothing. A
row says in which window it was written and fades as it is read, so a silent one costs nothing.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import kernel
from streamdeen.stream.pairs import Pairs

DECAYS = np.array([0.3, 0.7, 0.9, 0.98], np.float32)
PERIODS = np.array([86400, 7 * 86400])

_RATES = np.concatenate([np.tile(DECAYS, 3), np.full(2 * len(PERIODS), DECAYS[-1])])
_FADING = _RATES ** np.arange(1400, dtype=np.float32)[:, None]
_FADING[_FADING < 1e-12] = 0  # arithmetic on subnormal floats is slow, so they are never reached

STORED = np.dtype(
    [
        ("counts", np.float32, (len(_RATES),)),
        ("total", np.float32),
        ("window", np.int32),
        ("last_time", np.float64),
    ]
)


class Tally(NamedTuple):
    counts: np.ndarray  # strength, meetings, novelty and rhythm, side by side
    total: np.ndarray  # meetings that do not fade: [row]
    last_time: np.ndarray  # of the latest event; -inf if there was none: [row]

    @property
    def strength(self) -> np.ndarray:
        """Of the pairs that met: [row, decay]."""
        return self.counts[:, :4]

    @property
    def meetings(self) -> np.ndarray:
        """Pairs that met, once a window: [row, decay]."""
        return self.counts[:, 4:8]

    @property
    def novelty(self) -> np.ndarray:
        """Those that met for the first time: [row, decay]."""
        return self.counts[:, 8:12]

    @property
    def rhythm(self) -> np.ndarray:
        """The phases of the meetings, under the slowest decay: [row, period]."""
        return self.counts.view(np.complex64)[:, 6:]


def phases(times: np.ndarray) -> np.ndarray:
    """The time of day and of week, on the unit circle: [time, period]."""
    angles = (2 * np.pi * (times[:, None] % PERIODS / PERIODS)).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def blank(rows: int) -> np.ndarray:
    stored = np.zeros(rows, STORED)
    stored["last_time"] = -np.inf
    return stored


def faded(stored: np.ndarray, window: int) -> Tally:
    counts = _FADING.take(window - stored["window"], axis=0, mode="clip")
    counts *= stored["counts"]
    return Tally(counts, stored["total"], stored["last_time"])


def of_pairs(pairs: Pairs, new: np.ndarray, age: int) -> Tally:
    """What a window's pairs add, `age` windows later."""
    amounts = np.column_stack([pairs.strength, pairs.meetings, new]).repeat(len(DECAYS), axis=1)
    beats = (phases(pairs.last_time) * pairs.meetings[:, None]).view(np.float32)
    counts = np.hstack([amounts, beats]) * _FADING[age]
    return Tally(counts, pairs.meetings.astype(np.float32), pairs.last_time)


def add(stored: np.ndarray, window: int, added: Tally, places: list[np.ndarray]) -> None:
    """Fade the rows in place. Then add each row of `added` to one of them, for each of `places`."""
    stored["counts"], stored["window"] = faded(stored, window).counts, window
    for each in places:
        _add(stored, *added, each)


@kernel
def _add(
    stored: np.ndarray, counts: np.ndarray, total: np.ndarray, times: np.ndarray, places: np.ndarray
) -> None:
    for row in range(len(places)):
        held = stored[places[row]]
        for column in range(counts.shape[1]):
            held["counts"][column] += counts[row, column]
        held["total"] += total[row]
        held["last_time"] = max(held["last_time"], times[row])
