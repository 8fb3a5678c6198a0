"""Pair memory as a weighted graph, and short random walks on that graph.

Matrices are held in compressed sparse row (CSR) form as named tuples of arrays, because Numba
kernels cannot take SciPy's objects. Walks are not sampled: `walk` adds up the probability of
reaching each vertex. The result both proposes candidates and serves as features of the blend.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel, prefetch, runtime_int, total_of
from streamdeen.arrays.resources import in_threads
from streamdeen.arrays.top import best_of_rows, select_largest
from streamdeen.forecast.memory import FAST, MEDIUM, SLOW, Counters, PairMemory

WALK_NAMES = tuple(
    f"{weights}_{steps}_steps" for weights in ("recent", "lasting", "latest") for steps in (2, 3)
)
"""The kinds of walk: two or three steps, under each of three `PairWeights`."""
WALKS = len(WALK_NAMES)
WALK_WIDTH = 32
"""A walk follows at most this many edges out of a vertex, which bounds the cost of a hub."""
_FAINTEST = 1e-3
"""A pair whose latest strength is below this is no edge for the walks that follow it."""
_LARGEST_POPULATION = 1000.0
"""`WalkGraphs.stationary` is that of a network with at most this many vertices.

What a walk says of a pair does not depend on how many strangers there are elsewhere. So the ratio
of the two, which is a feature, must not grow with the network.
"""
_MANY_EDGES = 20_000
_MAX_REACHED = 2 + WALKS * WALK_WIDTH**2


class Adjacency(NamedTuple):
    """A square matrix [src, dst] in CSR form. Row v is `offsets[v]` up to `offsets[v + 1]`."""

    offsets: np.ndarray  # [vertex + 1]
    dst: np.ndarray  # [edge]
    values: np.ndarray  # [edge]

    def transposed(self) -> "Adjacency":
        return _transposed(self)

    def plus_transpose(self, *, directed: bool) -> "Adjacency":
        """Return A + Aᵀ. An undirected network's matrix is symmetric, so it is simply doubled."""
        if not directed:
            return self._replace(values=2 * self.values)
        return _sum(self, _transposed(self))

    def transition_matrix(self, width: int) -> "Adjacency":
        """Return a random walk's step probabilities along the `width` heaviest edges of each row.

        Each weight is divided by one plus the sum of its whole row. The extra one makes a walk
        likely to stop at a vertex whose edges are all faint.
        """
        kept = best_of_rows(self.offsets, self.values, width)
        offsets = np.searchsorted(kept, self.offsets).astype(np.int32)
        values = self.values.take(kept) / (1 + self.row_sums()).repeat(np.diff(offsets))
        return Adjacency(offsets, self.dst.take(kept), values)

    def row_sums(self) -> np.ndarray:
        """Return each vertex's weighted degree."""
        return _row_sums(self)


def empty_adjacency(vertices: int) -> Adjacency:
    """Return the matrix of a graph without edges."""
    return Adjacency(
        np.zeros(vertices + 1, np.int32), np.zeros(0, np.int32), np.zeros(0, np.float32)
    )


@kernel
def _transposed(matrix: Adjacency) -> Adjacency:
    """Transpose by a counting sort. SciPy's checks alone take longer on a small matrix."""
    offsets = np.zeros_like(matrix.offsets)
    for vertex in matrix.dst:
        offsets[vertex + 1] += 1
    for row in range(len(offsets) - 1):
        offsets[row + 1] += offsets[row]
    free, dst, values = offsets.copy(), np.empty_like(matrix.dst), np.empty_like(matrix.values)
    for row in range(len(offsets) - 1):
        for edge in range(matrix.offsets[row], matrix.offsets[row + 1]):
            at = free[matrix.dst[edge]]
            dst[at], values[at] = row, matrix.values[edge]
            free[matrix.dst[edge]] += 1
    return Adjacency(offsets, dst, values)


@kernel
def _sum(a: Adjacency, b: Adjacency) -> Adjacency:
    """Add two matrices whose rows are sorted by dst, and leave out the zeros."""
    offsets, most, count = np.zeros_like(a.offsets), len(a.dst) + len(b.dst), 0
    dst, values = np.empty(most, a.dst.dtype), np.empty(most, a.values.dtype)
    beyond, i, j = len(offsets), 0, 0
    for row in range(1, len(offsets)):
        while i < a.offsets[row] or j < b.offsets[row]:
            in_a = a.dst[i] if i < a.offsets[row] else beyond
            in_b = b.dst[j] if j < b.offsets[row] else beyond
            dst[count], values[count] = min(in_a, in_b), 0
            if in_a <= in_b:
                values[count] += a.values[i]
                i += 1
            if in_b <= in_a:
                values[count] += b.values[j]
                j += 1
            count += values[count] != 0
        offsets[row] = count
    return Adjacency(offsets, dst[:count].copy(), values[:count].copy())


@kernel
def _row_sums(matrix: Adjacency) -> np.ndarray:
    sums = np.zeros(len(matrix.offsets) - 1, np.float32)
    for row in range(len(sums)):
        sums[row] = total_of(matrix.values[matrix.offsets[row] : matrix.offsets[row + 1]])
    return sums


class PairIndex(NamedTuple):
    """Each source's past partners in CSR form, with the row of each pair in pair memory."""

    offsets: np.ndarray  # [vertex + 1]
    dst: np.ndarray  # [edge]
    rows: np.ndarray  # [edge]

    def adjacency(self, weights: np.ndarray) -> Adjacency:
        """Return the adjacency matrix, given a weight for each row of pair memory."""
        return Adjacency(self.offsets, self.dst, np.ascontiguousarray(weights).take(self.rows))


def pair_index(memory: PairMemory) -> PairIndex:
    """Convert the memory's sorted keys to CSR form. A key holds src in its high 32 bits."""
    offsets = np.searchsorted(memory.keys, np.arange(memory.vertices + 1) << 32)
    return PairIndex(offsets.astype(np.int32), memory.keys.astype(np.int32), memory.rows)


class PairWeights(NamedTuple):
    """Four ways to weigh the pairs as edges. Each has a value for each pair's row."""

    strength: np.ndarray  # ranks a source's past partners as candidates
    recent: np.ndarray  # meetings under a fast decay, for walks
    lasting: np.ndarray  # meetings under the slowest decay, for walks and for smoothing memberships
    latest: np.ndarray  # the strength of the last sixth of a window or so, for walks; mostly zero


def pair_weights(memory: PairMemory, start: int) -> PairWeights:
    """Compute the edge weights for the window at `start`, in one pass over the pairs' counters."""

    def weigh(pairs: Counters) -> np.ndarray:
        strength, meetings = pairs.strength, pairs.meetings
        latest = pairs.latest_strength(start, memory.width)[:, 1]
        return np.column_stack(
            [
                strength[:, FAST] + strength[:, MEDIUM] + strength[:, SLOW] / 2 + 1e-6,
                meetings[:, FAST] + 1e-3,
                meetings[:, SLOW] + 1e-3,
                latest * (latest > _FAINTEST),
            ]
        )

    return PairWeights(*memory.map_rows(memory.pairs, weigh).T)


class WalkGraphs(NamedTuple):
    """The recent, lasting and latest graphs, whose edges the walks follow in either direction."""

    transitions: tuple[Adjacency, ...]
    stationary: np.ndarray  # about the chance that a long walk ends there: [graph, vertex]


def walk_graphs(
    index: PairIndex, weights: PairWeights, standing: np.ndarray, *, directed: bool
) -> WalkGraphs:
    """Build the transition matrices, on several threads."""
    population = min(standing.sum(), _LARGEST_POPULATION)

    def build(edge_weights: np.ndarray) -> tuple[Adjacency, np.ndarray]:
        edges = index.adjacency(edge_weights).plus_transpose(directed=directed)
        degrees = 1 + edges.row_sums()
        # The total is taken from the geometric mean, which the target of a flood hardly moves.
        total = population * np.exp(np.average(np.log(degrees), weights=standing))
        return edges.transition_matrix(WALK_WIDTH), degrees / np.float32(total)

    built = in_threads(
        build, [weights.recent, weights.lasting, weights.latest], when=len(index.dst) > _MANY_EDGES
    )
    transitions, stationary = zip(*built, strict=True)
    return WalkGraphs(transitions, np.array(stationary))


class WalkBuffer(NamedTuple):
    """Where the walks from one source end. It is cleared and reused for the next source.

    Each vertex that is reached gets the next free position. Position 0 stands for every vertex that
    was not reached, and its probabilities are always zero.
    """

    position: np.ndarray  # [vertex]
    reached: np.ndarray  # the vertex at each position: [position]
    probabilities: np.ndarray  # [kind of walk, position]
    selected: np.ndarray  # scratch space for the vertices that a third step starts from
    onward: np.ndarray  # and for their probabilities


def new_walk_buffer(vertices: int) -> WalkBuffer:
    """Return a clear buffer for a graph with this many vertices."""
    return WalkBuffer(
        position=np.zeros(vertices, np.uint16),
        reached=np.zeros(_MAX_REACHED, np.int32),
        probabilities=np.zeros((WALKS, _MAX_REACHED), np.float32),
        selected=np.zeros(WALK_WIDTH, np.int32),
        onward=np.zeros(WALK_WIDTH, np.float32),
    )


@kernel
def walk_probabilities(
    src: np.ndarray, dst: np.ndarray, transitions: tuple[Adjacency, ...], walks: WalkBuffer
) -> np.ndarray:
    """Return the probability that a walk from src ends at dst: [kind of walk, pair].

    The pairs should be grouped by source, since the walks are redone whenever the source changes.
    """
    found, used = np.empty((WALKS, len(src)), np.float32), runtime_int(0)
    for pair in range(len(src)):
        if pair == 0 or src[pair] != src[pair - 1]:
            clear_walks(walks, used)
            used = walk(src[pair], transitions, walks)
        for kind in range(WALKS):
            found[kind, pair] = walks.probabilities[kind, walks.position[dst[pair]]]
    clear_walks(walks, used)
    return found


@lean_kernel
def walk(source: int, transitions: tuple[Adjacency, ...], walks: WalkBuffer) -> int:
    """Fill a clear buffer with the walks from `source`, and return the number of positions used.

    `transitions` holds the recent, the lasting and the latest transition matrix. The third step is
    taken only from the `WALK_WIDTH` likeliest ends of the second.
    """
    used, width = runtime_int(1), runtime_int(WALK_WIDTH)
    for number in range(len(transitions)):
        matrix, two_steps, three_steps = transitions[number], 2 * number, 2 * number + 1
        row = slice(matrix.offsets[source], matrix.offsets[source + 1])
        used = _step(matrix.dst[row], matrix.values[row], matrix, walks, two_steps, used)
        after_two = walks.probabilities[two_steps]
        count = select_largest(after_two[:used], width, walks.selected)
        for each in range(count):
            at = walks.selected[each]
            walks.selected[each], walks.onward[each] = walks.reached[at], after_two[at]
        used = _step(walks.selected[:count], walks.onward[:count], matrix, walks, three_steps, used)
    return used


@lean_kernel
def clear_walks(walks: WalkBuffer, used: int) -> None:
    """Reset the positions that `walk` used, at a cost that does not grow with the graph."""
    for position in range(1, used):
        walks.position[walks.reached[position]] = 0
    for kind in range(WALKS):
        for position in range(used):
            walks.probabilities[kind, position] = 0


@lean_kernel
def _step(
    vertices: np.ndarray,
    chances: np.ndarray,
    matrix: Adjacency,
    walks: WalkBuffer,
    kind: int,
    used: int,
) -> int:
    """Spread these vertices' `chances` to their neighbours. Return the positions now in use."""
    offsets, position, probabilities = matrix.offsets, walks.position, walks.probabilities[kind]
    for vertex in vertices:
        prefetch(matrix.dst, offsets[vertex], offsets[vertex + 1])
        prefetch(matrix.values, offsets[vertex], offsets[vertex + 1])
    free = np.uint64(used)
    for number, vertex in enumerate(vertices):
        chance = chances[number]
        for edge in range(np.uint64(offsets[vertex]), np.uint64(offsets[vertex + 1])):
            # A branch on whether the neighbour is new would be mispredicted too often.
            neighbour = np.uint32(matrix.dst[edge])
            is_new = np.uint64(position[neighbour] == 0)
            at = position[neighbour] + is_new * free
            position[neighbour], walks.reached[free] = at, neighbour
            free += is_new
            probabilities[at] += chance * matrix.values[edge]
    return runtime_int(free)
