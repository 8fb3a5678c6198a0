"""What the model cannot see: which pairs met, how much and how lately."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.layered import Layered
from streamdeen.arrays.sets import distinct, find
from streamdeen.forecast import tallies
from streamdeen.forecast.tallies import Tally
from streamdeen.stream.pairs import Pairs, pair_ends, pair_keys


class Memory(NamedTuple):
    """A pair has a listing under each vertex that it is forecast for: both, unless directed."""

    windows: int  # with events, so far
    keys: np.ndarray  # of the listings, sorted
    rows: np.ndarray  # of `pairs`: [listing]
    pairs: Layered  # of tallies
    roles: list[Layered]  # the same for the vertices; if directed, as senders and as receivers

    @property
    def vertices(self) -> int:
        return self.roles[0].size

    @property
    def is_directed(self) -> bool:
        return len(self.roles) == 2

    def recall(self, table: Layered, rows: np.ndarray) -> Tally:
        return tallies.faded(table.take(rows), self.windows)

    def survey(self, table: Layered, work: Callable[[Tally], np.ndarray]) -> np.ndarray:
        """What `work` makes of every row of a table."""
        return table.map(lambda rows: work(tallies.faded(rows, self.windows)))

    def rows_of(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Of these pairs, and -1 for those that never met."""
        met, listings = find(self.keys, pair_keys(src, dst))
        rows = np.full(len(met), -1, np.int32)
        rows[met] = self.rows[listings]
        return rows


def new_memory(*, directed: bool) -> Memory:
    empty = Layered.of(tallies.blank(0))
    return Memory(0, np.zeros(0, np.int64), np.zeros(0, np.int32), empty, [empty] * (1 + directed))


def fade(memory: Memory) -> Memory:
    """Let one window pass."""
    return memory._replace(windows=memory.windows + 1)


def remember(memory: Memory, pairs: Pairs, age: int = 0) -> Memory:
    """Add the pairs of the window `age` before the newest."""
    rows = memory.rows_of(pairs.src, pairs.dst)
    new = rows < 0
    rows[new] = memory.pairs.size + np.arange(new.sum())
    added = tallies.of_pairs(pairs, new, age)

    def add(table: Layered, *numbers: np.ndarray) -> Layered:
        size = max(int(each.max()) for each in numbers) + 1
        touched, place = distinct(size, *numbers)
        known = int(np.searchsorted(touched, table.size))
        held = np.concatenate([table.take(touched[:known]), tallies.blank(len(touched) - known)])
        tallies.add(held, memory.windows, added, [place[each] for each in numbers])
        return table.put(touched, held).compacted()

    vertices = max(memory.vertices, int(pairs.src.max()) + 1, int(pairs.dst.max()) + 1)
    ends = [[pairs.src], [pairs.dst]] if memory.is_directed else [[pairs.src, pairs.dst]]
    roles = (_grown(table, vertices) for table in memory.roles)
    return _listed(memory, pairs.src[new], pairs.dst[new], rows[new])._replace(
        pairs=add(memory.pairs, rows),
        roles=[add(table, *own) for table, own in zip(roles, ends, strict=True)],
    )


def select(memory: Memory, vertex_stays: np.ndarray, pair_stays: np.ndarray) -> Memory:
    """Keep the marked vertices, and the marked pairs between them, and number both afresh."""
    keys, rows, roles = memory.keys, memory.rows, memory.roles
    listed = pair_stays[rows]
    if vertex_stays.all():
        keys = keys[listed]
    else:
        numbers, (src, dst) = np.cumsum(vertex_stays) - 1, pair_ends(keys)
        listed &= vertex_stays[src] & vertex_stays[dst]
        keys = pair_keys(numbers[src[listed]], numbers[dst[listed]])
        roles = [Layered.of(table.take(np.flatnonzero(vertex_stays))) for table in roles]
    kept, place = distinct(memory.pairs.size, rows[listed])
    pairs = Layered.of(memory.pairs.take(kept))
    return Memory(memory.windows, keys, place[rows[listed]], pairs, roles)


def _grown(table: Layered, size: int) -> Layered:
    if size == table.size:
        return table
    return table.put(np.arange(table.size, size), tallies.blank(size - table.size))


def _listed(memory: Memory, src: np.ndarray, dst: np.ndarray, rows: np.ndarray) -> Memory:
    keys = pair_keys(src, dst)
    if not memory.is_directed:
        keys, rows = np.append(keys, pair_keys(dst, src)), np.tile(rows, 2)
    order = np.argsort(keys)
    places = np.searchsorted(memory.keys, keys[order])
    return memory._replace(
        keys=np.insert(memory.keys, places, keys[order]),
        rows=np.insert(memory.rows, places, rows[order]),
    )
