"""The fading history of pairs or vertices, a row for each.

Counts fade by a factor for each window with events, so a pause in the stream erases nothing. A
row says in which window it was written and fades as it is read, so a silent one costs nothing.

What the model cannot see: which pairs met, how much and how lately.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import kernel
from streamdeen.arrays.layered import LayeredTable
from streamdeen.arrays.sets import distinct, find
from streamdeen.stream.pairs import Pairs, pair_ends, pair_keys

DECAYS = np.array([0.3, 0.7, 0.9, 0.98], np.float32)
PERIODS = np.array([86400, 7 * 86400])

_RATES = np.concatenate([np.tile(DECAYS, 3), np.full(2 * len(PERIODS), DECAYS[-1])])
_FADING = _RATES ** np.arange(1400, dtype=np.float32)[:, None]

COUNTERS_TYPE = np.dtype(
    [
        ("counts", np.float32, (len(_RATES),)),
        ("total", np.float32),
        ("window", np.int32),
        ("last_time", np.float64),
    ]
)


class Counters(NamedTuple):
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


def blank_counters(rows: int) -> np.ndarray:
    stored = np.zeros(rows, COUNTERS_TYPE)
    stored["last_time"] = -np.inf
    return stored


def decayed_counters(stored: np.ndarray, window: int) -> Counters:
    counts = _FADING.take(window - stored["window"], axis=0, mode="clip")
    counts *= stored["counts"]
    return Counters(counts, stored["total"], stored["last_time"])


def counters_of_pairs(pairs: Pairs, new: np.ndarray, age: int) -> Counters:
    """What a window's pairs add, `age` windows later."""
    amounts = np.column_stack([pairs.strength, pairs.meetings, new]).repeat(len(DECAYS), axis=1)
    beats = (phases(pairs.last_time) * pairs.meetings[:, None]).view(np.float32)
    counts = np.hstack([amounts, beats]) * _FADING[age]
    return Counters(counts, pairs.meetings.astype(np.float32), pairs.last_time)


def add_counters(
    stored: np.ndarray, window: int, added: Counters, places: list[np.ndarray]
) -> None:
    """Fade the rows in place. Then add each row of `added` to one of them, for each of `places`."""
    stored["counts"], stored["window"] = decayed_counters(stored, window).counts, window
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


class PairMemory(NamedTuple):
    """A pair has a listing under each vertex that it is forecast for: both, unless directed."""

    windows: int  # with events, so far
    keys: np.ndarray  # of the listings, sorted
    rows: np.ndarray  # of `pairs`: [listing]
    pairs: LayeredTable  # of tallies
    roles: list[LayeredTable]  # the same for the vertices; if directed, as senders and as receivers

    @property
    def vertices(self) -> int:
        return self.roles[0].size

    @property
    def is_directed(self) -> bool:
        return len(self.roles) == 2

    def lookup(self, table: LayeredTable, rows: np.ndarray) -> Counters:
        return decayed_counters(table.take(rows), self.windows)

    def map_rows(self, table: LayeredTable, work: Callable[[Counters], np.ndarray]) -> np.ndarray:
        """What `work` makes of every row of a table."""
        return table.map(lambda rows: work(decayed_counters(rows, self.windows)))

    def rows_of(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Of these pairs, and -1 for those that never met."""
        met, listings = find(self.keys, pair_keys(src, dst))
        rows = np.full(len(met), -1, np.int32)
        rows[met] = self.rows[listings]
        return rows


def new_memory(*, directed: bool) -> PairMemory:
    empty = LayeredTable.of(blank_counters(0))
    return PairMemory(
        0, np.zeros(0, np.int64), np.zeros(0, np.int32), empty, [empty] * (1 + directed)
    )


def decay(memory: PairMemory) -> PairMemory:
    """Let one window pass."""
    return memory._replace(windows=memory.windows + 1)


def add_pairs(memory: PairMemory, pairs: Pairs, age: int = 0) -> PairMemory:
    """Add the pairs of the window `age` before the newest."""
    rows = memory.rows_of(pairs.src, pairs.dst)
    new = rows < 0
    rows[new] = memory.pairs.size + np.arange(new.sum())
    added = counters_of_pairs(pairs, new, age)

    def add(table: LayeredTable, *numbers: np.ndarray) -> LayeredTable:
        size = max(int(each.max()) for each in numbers) + 1
        touched, place = distinct(size, *numbers)
        known = int(np.searchsorted(touched, table.size))
        held = np.concatenate([table.take(touched[:known]), blank_counters(len(touched) - known)])
        add_counters(held, memory.windows, added, [place[each] for each in numbers])
        return table.put(touched, held).compacted()

    vertices = max(memory.vertices, int(pairs.src.max()) + 1, int(pairs.dst.max()) + 1)
    ends = [[pairs.src], [pairs.dst]] if memory.is_directed else [[pairs.src, pairs.dst]]
    roles = (_grown(table, vertices) for table in memory.roles)
    return _listed(memory, pairs.src[new], pairs.dst[new], rows[new])._replace(
        pairs=add(memory.pairs, rows),
        roles=[add(table, *own) for table, own in zip(roles, ends, strict=True)],
    )


def keep_rows(memory: PairMemory, vertex_stays: np.ndarray, pair_stays: np.ndarray) -> PairMemory:
    """Keep the marked vertices, and the marked pairs between them, and number both afresh."""
    keys, rows, roles = memory.keys, memory.rows, memory.roles
    listed = pair_stays[rows]
    if vertex_stays.all():
        keys = keys[listed]
    else:
        numbers, (src, dst) = np.cumsum(vertex_stays) - 1, pair_ends(keys)
        listed &= vertex_stays[src] & vertex_stays[dst]
        keys = pair_keys(numbers[src[listed]], numbers[dst[listed]])
        roles = [LayeredTable.of(table.take(np.flatnonzero(vertex_stays))) for table in roles]
    kept, place = distinct(memory.pairs.size, rows[listed])
    pairs = LayeredTable.of(memory.pairs.take(kept))
    return PairMemory(memory.windows, keys, place[rows[listed]], pairs, roles)


def _grown(table: LayeredTable, size: int) -> LayeredTable:
    if size == table.size:
        return table
    return table.put(np.arange(table.size, size), blank_counters(size - table.size))


def _listed(memory: PairMemory, src: np.ndarray, dst: np.ndarray, rows: np.ndarray) -> PairMemory:
    keys = pair_keys(src, dst)
    if not memory.is_directed:
        keys, rows = np.append(keys, pair_keys(dst, src)), np.tile(rows, 2)
    order = np.argsort(keys)
    places = np.searchsorted(memory.keys, keys[order])
    return memory._replace(
        keys=np.insert(memory.keys, places, keys[order]),
        rows=np.insert(memory.rows, places, rows[order]),
    )
