"""Pair memory as sparse matrices, in the form that kernels take.

Where short random walks from one source end, and with what chance.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from streamdeen.arrays.kernels import kernel, lean_kernel, total_of, variable
from streamdeen.arrays.top import best_of_rows, choose
from streamdeen.forecast.memory import PairMemory


class Adjacency(NamedTuple):
    """Compressed rows: [src, dst]."""

    offsets: np.ndarray
    dst: np.ndarray
    values: np.ndarray

    def transposed(self) -> "Adjacency":
        return _from_matrix(self._matrix().T)

    def both_ways(self, *, directed: bool) -> "Adjacency":
        """The sum with its transpose."""
        if not directed:
            return self._replace(values=2 * self.values)
        return _from_matrix(self._matrix() + self._matrix().T)

    def steps(self, width: int) -> "Adjacency":
        """A random walk's transitions along each row's strongest ties. Faint ties lead on less."""
        kept = best_of_rows(self.offsets, self.values, width)
        sizes = np.minimum(np.diff(self.offsets), width)
        values = self.values.take(kept) / (1 + _row_sums(self)).repeat(sizes)
        return Adjacency(
            np.cumulative_sum(sizes, dtype=np.int32, include_initial=True),
            self.dst.take(kept),
            values,
        )

    def _matrix(self) -> sparse.csr_array:
        return sparse.csr_array(self[::-1], shape=(len(self.offsets) - 1,) * 2)


class PairIndex(NamedTuple):
    """Each source's past partners, and the rows of those pairs in memory."""

    offsets: np.ndarray
    dst: np.ndarray
    rows: np.ndarray

    def weighed(self, of_rows: np.ndarray) -> Adjacency:
        """Every weight is above zero."""
        return Adjacency(self.offsets, self.dst, np.ascontiguousarray(of_rows).take(self.rows))


def pair_index(memory: PairMemory) -> PairIndex:
    offsets = np.searchsorted(memory.keys, np.arange(memory.vertices + 1) << 32)
    return PairIndex(offsets.astype(np.int32), memory.keys.astype(np.int32), memory.rows)


def empty_adjacency(vertices: int) -> Adjacency:
    return Adjacency(
        np.zeros(vertices + 1, np.int32), np.zeros(0, np.int32), np.zeros(0, np.float32)
    )


def _from_matrix(matrix: sparse.sparray) -> Adjacency:
    rows = matrix.tocsr()
    return Adjacency(rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data)


@kernel
def _row_sums(ties: Adjacency) -> np.ndarray:
    sums = np.zeros(len(ties.offsets) - 1, np.float32)
    for row in range(len(sums)):
        sums[row] = total_of(ties.values[ties.offsets[row] : ties.offsets[row + 1]])
    return sums


WALKS = 4
"""Two and three steps, along recent ties and along lasting ones."""
WALK_WIDTH = 32
"""A walk leaves a vertex along only so many of its ties, so that a hub costs no more than that."""
_ROOM = 1 + WALKS * WALK_WIDTH**2


class Trail(NamedTuple):
    """Room to work in, used for one source after another. Place 0 stands for the unreached."""

    place: np.ndarray  # [vertex]
    ends: np.ndarray  # the vertex: [place]
    chances: np.ndarray  # [kind of walk, place]
    chosen: np.ndarray  # [WIDTH]


def new_trail(vertices: int) -> Trail:
    ends, chosen = np.zeros(_ROOM, np.int32), np.zeros(WALK_WIDTH, np.int32)
    return Trail(np.zeros(vertices, np.uint16), ends, np.zeros((WALKS, _ROOM), np.float32), chosen)


@lean_kernel
def walk(source: int, paces: tuple[Adjacency, Adjacency], trail: Trail) -> int:
    """Fill a clear trail, and return how many of its places are in use."""
    used = variable(1)
    for pace in range(len(paces)):
        steps, two = paces[pace], 2 * pace
        for tie in range(steps.offsets[source], steps.offsets[source + 1]):
            used = _step(steps.dst[tie], steps.values[tie], steps, trail, two, used)
        for each in range(choose(trail.chances[two, :used], variable(WALK_WIDTH), trail.chosen)):
            place = trail.chosen[each]
            used = _step(trail.ends[place], trail.chances[two, place], steps, trail, two + 1, used)
    return used


@lean_kernel
def clear_trail(trail: Trail, used: int) -> None:
    for place in range(1, used):
        trail.place[trail.ends[place]] = 0
    for kind in range(WALKS):
        for place in range(used):
            trail.chances[kind, place] = 0


@lean_kernel
def _step(vertex: int, chance: float, steps: Adjacency, trail: Trail, kind: int, used: int) -> int:
    own, chances = slice(steps.offsets[vertex], steps.offsets[vertex + 1]), trail.chances[kind]
    ends, values = steps.dst[own], steps.values[own]
    for tie in range(len(ends)):
        end = np.uint32(ends[tie])
        if trail.place[end] == 0:
            trail.place[end], trail.ends[used] = used, end
            used += 1
        chances[trail.place[end]] += chance * values[tie]
    return used


@kernel
def walk_probabilities(
    src: np.ndarray, dst: np.ndarray, paces: tuple[Adjacency, Adjacency], trail: Trail
) -> np.ndarray:
    """For pairs that are grouped by their source: [kind of walk, pair]."""
    found, used = np.empty((WALKS, len(src)), np.float32), variable(0)
    for pair in range(len(src)):
        if pair == 0 or src[pair] != src[pair - 1]:
            clear_trail(trail, used)
            used = walk(src[pair], paces, trail)
        for kind in range(WALKS):
            found[kind, pair] = trail.chances[kind, trail.place[dst[pair]]]
    return found
