"""What the model cannot see: which pairs met, how much and how lately.

Counts fade by a factor for each window with events, so a pause in the stream erases nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from streamdeen.stream.pairs import Pairs, find, pair_ends, pair_keys

DECAYS = np.array([0.3, 0.7, 0.9, 0.98], np.float32)
PERIODS = np.array([86400, 7 * 86400])


class Tally(NamedTuple):
    """The fading history of some pairs or vertices, a row for each."""

    meetings: np.ndarray  # pairs that met, once a window: [row, decay]
    strength: np.ndarray  # their strengths: [row, decay]
    novelty: np.ndarray  # those that met for the first time: [row, decay]
    rhythm: np.ndarray  # the phases of the meetings, under the slowest decay: [row, period]
    total: np.ndarray  # meetings that do not fade: [row]
    last_time: np.ndarray  # of the latest event; -inf if there was none: [row]

    def take(self, rows: np.ndarray) -> "Tally":
        return Tally(*(column.take(rows, axis=0) for column in self))


class Memory(NamedTuple):
    keys: np.ndarray  # every pair that has met, sorted; an undirected one both ways round
    pairs: Tally
    senders: Tally
    receivers: Tally

    @property
    def vertices(self) -> int:
        return len(self.senders.total)


def phases(times: np.ndarray) -> np.ndarray:
    """The time of day and of week, on the unit circle: [time, period]."""
    return np.exp(2j * np.pi * (times[:, None] % PERIODS / PERIODS)).astype(np.complex64)


def blank_tally(rows: int) -> Tally:
    meetings, strength, novelty = np.zeros((3, rows, len(DECAYS)), np.float32)
    rhythm, total = np.zeros((rows, len(PERIODS)), np.complex64), np.zeros(rows, np.float32)
    return Tally(meetings, strength, novelty, rhythm, total, np.full(rows, -np.inf))


def new_memory() -> Memory:
    return Memory(np.zeros(0, np.int64), blank_tally(0), blank_tally(0), blank_tally(0))


def fade(memory: Memory) -> Memory:
    """Let one window pass."""

    def faded(tally: Tally) -> Tally:
        # Arithmetic on subnormal floats is slow, so they are never reached.
        meetings, strength, novelty = (each * DECAYS * (each > 1e-12) for each in tally[:3])
        rhythm = tally.rhythm * DECAYS[-1] * (meetings[:, -1:] > 0)
        return Tally(meetings, strength, novelty, rhythm, tally.total, tally.last_time)

    return Memory(memory.keys, *map(faded, memory[1:]))


def remember(memory: Memory, pairs: Pairs, vertices: int, age: int = 0) -> Memory:
    """Add the pairs of the window `age` before the newest, as `from_each_source` lists them."""
    keys = pair_keys(pairs.src, pairs.dst)
    new = ~find(memory.keys, keys)[0]
    places = np.searchsorted(memory.keys, keys[new])
    merged = np.insert(memory.keys, places, keys[new])
    newcomers = np.full(vertices - memory.vertices, memory.vertices)
    beats = phases(pairs.last_time) * pairs.meetings[:, None] * DECAYS[-1] ** age

    def add(old: Tally, inserted: np.ndarray, rows: np.ndarray) -> Tally:
        columns = zip(old, blank_tally(len(inserted)), strict=True)
        tally = Tally(*(np.insert(held, inserted, blank, axis=0) for held, blank in columns))
        touched, row = np.unique(rows, return_inverse=True)
        for fading, amount in zip(tally[:3], (pairs.meetings, pairs.strength, new), strict=True):
            fading[touched] += np.outer(np.bincount(row, amount), DECAYS**age)
        for period, beat in enumerate(beats.T):
            np.add.at(tally.rhythm[:, period], rows, beat)
        tally.total[touched] += np.bincount(row, pairs.meetings)
        np.maximum.at(tally.last_time, rows, pairs.last_time)
        return tally

    return Memory(
        keys=merged,
        pairs=add(memory.pairs, places, np.searchsorted(merged, keys)),
        senders=add(memory.senders, newcomers, pairs.src),
        receivers=add(memory.receivers, newcomers, pairs.dst),
    )


def as_matrix(memory: Memory, values: np.ndarray) -> sparse.csr_array:
    """A value for each pair that has met: [src, dst]."""
    src, dst = pair_ends(memory.keys)
    offsets = np.searchsorted(src, np.arange(memory.vertices + 1))
    return sparse.csr_array((values, dst, offsets), shape=(memory.vertices,) * 2)
