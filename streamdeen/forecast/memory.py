"""Pair memory: decayed counters of which pairs have met, how much, and how recently.

The model explains a pair only through the communities of its two vertices, so it cannot tell that
this very pair met yesterday. Pair memory supplies that. It has one row of counters for each pair
that has met, and one for each vertex, which sums the rows of the vertex's pairs. A meeting is a
window in which a pair had at least one event.

Counters decay by a constant factor for each slot, or window with events, so a pause in the stream
erases nothing. A row records the slot in which it was last written, and the decay since then is
applied when it is read. A silent pair therefore needs no update. The `latest` counts differ, in
that they decay in event time, and so tell the end of a window from its start.

The functions that update a `PairMemory` return a new one and leave their argument unchanged.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import inlined_kernel, kernel
from streamdeen.arrays.layered import LayeredTable
from streamdeen.arrays.sets import distinct, find, new_numbers
from streamdeen.forecast.features import profiles
from streamdeen.stream.pairs import TIME_CONSTANTS, Pairs, pair_ends, pair_keys, strength

DECAYS = np.array([0.3, 0.7, 0.9, 0.98], np.float32)
"""Every quantity is counted four times, and each count is multiplied by one of these per slot."""
DECAY_NAMES = ("fastest", "fast", "medium", "slow")
FASTEST, FAST, MEDIUM, SLOW = range(len(DECAYS))

PERIODS = np.array([86400, 7 * 86400])
"""The lengths in seconds of the cycles that meetings may follow."""
PERIOD_NAMES = ("daily", "weekly")

SENDER, RECEIVER = 0, -1
"""Indices of a vertex's two roles. An undirected network has one role, which both select."""

COUNT_NAMES = tuple(
    f"{quantity}_{speed}"
    for quantity in ("strength", "meetings", "first_meetings")
    for speed in DECAY_NAMES
)
"""The first columns of `Counters.counts`.

A cosine and a sine for each period follow them, which are the slowly decayed sums of the meetings'
`phases`. They are far from zero if the meetings keep to one time of the day or of the week.
"""

_STRENGTH, _MEETINGS, _FIRST_MEETINGS = (
    slice(first, first + len(DECAYS)) for first in range(0, len(COUNT_NAMES), len(DECAYS))
)

_COLUMN_DECAYS = np.concatenate(
    [np.resize(DECAYS, len(COUNT_NAMES)), np.full(2 * len(PERIODS), DECAYS[SLOW])]
)
DECAY_BY_AGE = _COLUMN_DECAYS ** np.arange(1400, dtype=np.float32)[:, None]
"""What is left of each count after some slots: [age, column]. Older rows use the last age."""

LATEST_RATES = (-1 / TIME_CONSTANTS).astype(np.float32)
"""The logarithm of what is left of each `latest` count after one window."""
LEAST_EXPONENT = -50
"""A count that has decayed further than this is dropped, since denormal numbers are slow."""

COUNTERS_TYPE = np.dtype(
    [
        ("counts", np.float32, (len(_COLUMN_DECAYS),)),
        ("total", np.float32),
        ("window", np.int32),
        ("last_time", np.float64),
        ("latest", np.float32, (len(TIME_CONSTANTS),)),
    ]
)
"""A row as it is stored, also in checkpoints.

Its `counts` are decayed up to slot `window`, and its `latest` up to `last_time`.
"""


class Counters(NamedTuple):
    """The counters of some pairs or vertices, decayed to the newest slot."""

    counts: np.ndarray  # every decayed count; the properties name its parts: [row, column]
    total: np.ndarray  # the number of meetings, without decay: [row]
    last_time: np.ndarray  # the time of the latest event, or -inf if there was none: [row]
    latest: np.ndarray  # the events' weight, decayed up to `last_time`: [row, time constant]

    def latest_strength(self, time: float, width: float) -> np.ndarray:
        """Return `latest` decayed up to `time`, and damped as strengths are: [row, time constant].

        `width` is that of a window. A wrong time may lie after `time`, and counts as just now.
        """
        age = (np.maximum(time - self.last_time, 0) / width).astype(np.float32)
        exponents = age[:, None] * LATEST_RATES
        left = np.exp(np.maximum(exponents, LEAST_EXPONENT)) * (exponents > LEAST_EXPONENT)
        return strength(self.latest * left)

    @property
    def strength(self) -> np.ndarray:
        """The decayed sum of the meetings' strengths (see `stream.pairs`): [row, decay]."""
        return self.counts[:, _STRENGTH]

    @property
    def meetings(self) -> np.ndarray:
        """The decayed number of meetings: [row, decay]."""
        return self.counts[:, _MEETINGS]

    @property
    def first_meetings(self) -> np.ndarray:
        """The decayed number of meetings of pairs that had never met before: [row, decay]."""
        return self.counts[:, _FIRST_MEETINGS]


@inlined_kernel
def latest_strength(weight: np.float32, exponent: np.float32) -> float:
    """Do for one count what `Counters.latest_strength` does, with the decay as an exponent."""
    left = float(weight * math.exp(exponent)) if exponent > LEAST_EXPONENT else 0.0
    return left if left <= 1 else 1 + math.log(left)


class PairMemory(NamedTuple):
    """The counters of every pair and vertex of one network.

    `keys` and `rows` are an index into `pairs`. A directed pair has one entry in the index. An
    undirected pair has two, (u, v) and (v, u), which lead to the same row.
    """

    windows: int  # how many slots have passed
    keys: np.ndarray  # the sorted `pair_keys` of the pairs that have met: [entry]
    rows: np.ndarray  # the row of `pairs` for each key: [entry]
    pairs: LayeredTable  # a row of COUNTERS_TYPE for each pair
    roles: list[LayeredTable]  # a row for each vertex; if directed, as sender and as receiver
    profiles: LayeredTable  # a row of `profiles.PROFILE_TYPE` for each vertex
    width: int  # of a window, in seconds, which sets the decay in event time

    @property
    def vertices(self) -> int:
        return self.roles[SENDER].size

    @property
    def is_directed(self) -> bool:
        return len(self.roles) == 2

    def standing(self) -> np.ndarray:
        """Return each vertex's weight in what is learned, which is below 1 only after a surge."""
        return self.profiles.column("standing")

    def last_slots(self) -> np.ndarray:
        """Return the value of `windows` when each vertex's last event was counted."""
        return self.profiles.column("window")

    def lookup(self, table: LayeredTable, rows: np.ndarray) -> Counters:
        """Return the current counters in these rows of `pairs` or of one of `roles`."""
        return _decayed(table.take(rows), self.windows)

    def map_rows(
        self, table: LayeredTable, function: Callable[[Counters], np.ndarray]
    ) -> np.ndarray:
        """Apply `function` to a table's current counters in chunks, and join the results."""
        return table.map(lambda rows: function(_decayed(rows, self.windows)))

    def rows_of(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return each pair's row in `pairs`, or -1 if the pair has never met."""
        met, entries = find(self.keys, pair_keys(src, dst))
        rows = np.full(len(met), -1, np.int32)
        rows[met] = self.rows[entries]
        return rows


def new_memory(width: int, *, directed: bool) -> PairMemory:
    """Return the memory of a network that has had no events."""
    empty = LayeredTable.of(_blank_rows(0))
    index = np.zeros(0, np.int64), np.zeros(0, np.int32)
    return PairMemory(0, *index, empty, [empty] * (1 + directed), profiles.no_profiles(), width)


def decay(memory: PairMemory) -> PairMemory:
    """Let one slot pass. No row is rewritten, because decay is applied on reading."""
    return memory._replace(windows=memory.windows + 1)


def add_pairs(memory: PairMemory, pairs: Pairs, age: int = 0, standing: float = 1.0) -> PairMemory:
    """Count one window's pairs, and add rows for the pairs and vertices that are new.

    `age` says how many slots before the newest they met. It is above zero only for late events.
    `standing` is that of the new vertices; see `floods`.
    """
    rows = memory.rows_of(pairs.src, pairs.dst)
    new = rows < 0
    rows[new] = memory.pairs.size + np.arange(new.sum())
    increments = _increments(pairs, new, age)

    def add(table: LayeredTable, *row_numbers: np.ndarray) -> LayeredTable:
        """Add each pair's increments to one row of `table` for each array in `row_numbers`."""
        size = max(int(each.max()) for each in row_numbers) + 1
        touched, position = distinct(size, *row_numbers)
        known = int(np.searchsorted(touched, table.size))
        stored = np.concatenate([table.take(touched[:known]), _blank_rows(len(touched) - known)])
        stored["counts"], stored["window"] = _decayed(stored, memory.windows).counts, memory.windows
        for each in row_numbers:
            _add_in_place(stored, increments, position[each], LATEST_RATES / memory.width)
        return table.put(touched, stored).compacted()

    vertices = max(memory.vertices, int(pairs.src.max()) + 1, int(pairs.dst.max()) + 1)
    ends_by_role = [[pairs.src], [pairs.dst]] if memory.is_directed else [[pairs.src, pairs.dst]]
    roles = (_grown(table, vertices) for table in memory.roles)
    return _add_to_index(memory, pairs.src[new], pairs.dst[new], rows[new])._replace(
        pairs=add(memory.pairs, rows),
        roles=[add(table, *ends) for table, ends in zip(roles, ends_by_role, strict=True)],
        profiles=profiles.add_pairs(memory.profiles, pairs, memory.windows, age, standing),
    )


def keep_rows(
    memory: PairMemory, vertex_stays: np.ndarray, pair_stays: np.ndarray | None = None
) -> PairMemory:
    """Evict the vertices and pairs whose mask is false, and the pairs of the evicted vertices.

    The vertices and pairs that remain keep their order and are renumbered from zero.
    """
    keys, rows, by_vertex = memory.keys, memory.rows, [*memory.roles, memory.profiles]
    entry_stays = np.ones(len(rows), bool) if pair_stays is None else pair_stays[rows]
    if vertex_stays.all():
        keys = keys[entry_stays]
    else:
        numbers, (src, dst) = new_numbers(vertex_stays), pair_ends(keys)
        entry_stays &= vertex_stays[src] & vertex_stays[dst]
        keys = pair_keys(numbers[src[entry_stays]], numbers[dst[entry_stays]])
        staying = np.flatnonzero(vertex_stays)
        by_vertex = [LayeredTable.of(table.take(staying)) for table in by_vertex]
    kept, new_row = distinct(memory.pairs.size, rows[entry_stays])
    pairs = LayeredTable.of(memory.pairs.take(kept))
    return memory._replace(
        keys=keys,
        rows=new_row[rows[entry_stays]],
        pairs=pairs,
        roles=by_vertex[:-1],
        profiles=by_vertex[-1],
    )


def phases(times: np.ndarray) -> np.ndarray:
    """Return the time of day and of week as complex numbers on the unit circle: [time, period]."""
    angles = (2 * np.pi * (times[:, None] % PERIODS / PERIODS)).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def _blank_rows(count: int) -> np.ndarray:
    """Return stored rows for pairs or vertices that have no history."""
    stored = np.zeros(count, COUNTERS_TYPE)
    stored["last_time"] = -np.inf
    return stored


def _decayed(stored: np.ndarray, window: int) -> Counters:
    """Decay stored rows from the slot in which each was written up to the slot `window`."""
    counts = DECAY_BY_AGE.take(window - stored["window"], axis=0, mode="clip")
    counts *= stored["counts"]
    return Counters(counts, stored["total"], stored["last_time"], stored["latest"])


def _increments(pairs: Pairs, new: np.ndarray, age: int) -> Counters:
    """Return what each of a window's pairs adds to the counters, decayed by `age` slots."""
    amounts = np.column_stack([pairs.strength, pairs.meetings, new]).repeat(len(DECAYS), axis=1)
    cosines_and_sines = (phases(pairs.last_time) * pairs.meetings[:, None]).view(np.float32)
    counts = np.hstack([amounts, cosines_and_sines]) * DECAY_BY_AGE[age]
    return Counters(counts, pairs.meetings.astype(np.float32), pairs.last_time, pairs.latest)


@kernel
def _add_in_place(stored: np.ndarray, added: Counters, rows: np.ndarray, rates: np.ndarray) -> None:
    """Add each pair's increments to the row of `stored` that `rows` gives. Rows may repeat.

    `rates` are the logarithms of what is left of the `latest` counts after a second.
    """
    for pair in range(len(rows)):
        record = stored[rows[pair]]
        for column in range(added.counts.shape[1]):
            record["counts"][column] += added.counts[pair, column]
        record["total"] += added.total[pair]
        later_by = added.last_time[pair] - record["last_time"]
        for column in range(len(rates)):
            old, new = record["latest"][column], added.latest[pair, column]
            left = np.exp(abs(later_by) * rates[column])
            record["latest"][column] = old * left + new if later_by > 0 else old + new * left
        record["last_time"] = max(record["last_time"], added.last_time[pair])


def _grown(table: LayeredTable, size: int) -> LayeredTable:
    """Append blank rows until the table has `size` of them."""
    if size == table.size:
        return table
    return table.put(np.arange(table.size, size), _blank_rows(size - table.size))


def _add_to_index(
    memory: PairMemory, src: np.ndarray, dst: np.ndarray, rows: np.ndarray
) -> PairMemory:
    """Insert the keys of new pairs into the sorted index, in both orders if undirected."""
    keys = pair_keys(src, dst)
    if not memory.is_directed:
        keys, rows = np.append(keys, pair_keys(dst, src)), np.tile(rows, 2)
    order = np.argsort(keys)
    positions = np.searchsorted(memory.keys, keys[order])
    return memory._replace(
        keys=np.insert(memory.keys, positions, keys[order]),
        rows=np.insert(memory.rows, positions, rows[order]),
    )
