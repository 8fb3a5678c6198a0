"""Short random walks on the `graph`s of pair memory.

Walks are not sampled: `walk` adds up the probability of reaching each vertex. The result both
proposes candidates and serves as features of the blend.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import inlined_kernel, kernel, lean_kernel, prefetch, runtime_int
from streamdeen.arrays.top import select_largest
from streamdeen.forecast.graph import WALK_WIDTH, Adjacency, Graphs

WALK_NAMES = tuple(
    f"{weights}_{steps}_steps" for weights in ("recent", "lasting", "latest") for steps in (2, 3)
)
"""The kinds of walk: two or three steps, on each of three graphs."""
WALKS = len(WALK_NAMES)
_MAX_REACHED = 2 + WALKS * WALK_WIDTH**2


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


class _Steps(NamedTuple):
    """One transition matrix, in the two layers of `Graphs`."""

    places: np.ndarray
    fresh: Adjacency
    stale: Adjacency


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
    src: np.ndarray, dst: np.ndarray, graphs: Graphs, walks: WalkBuffer
) -> np.ndarray:
    """Return the probability that a walk from src ends at dst: [kind of walk, pair].

    The pairs should be grouped by source, since the walks are redone whenever the source changes.
    """
    found, used = np.empty((WALKS, len(src)), np.float32), runtime_int(0)
    for pair in range(len(src)):
        if pair == 0 or src[pair] != src[pair - 1]:
            clear_walks(walks, used)
            used = walk(src[pair], graphs, walks)
        for kind in range(WALKS):
            found[kind, pair] = walks.probabilities[kind, walks.position[dst[pair]]]
    clear_walks(walks, used)
    return found


@lean_kernel
def walk(source: int, graphs: Graphs, walks: WalkBuffer) -> int:
    """Fill a clear buffer with the walks from `source`, and return the number of positions used.

    The third step is taken only from the `WALK_WIDTH` likeliest ends of the second.
    """
    used, width = runtime_int(1), runtime_int(WALK_WIDTH)
    for number in range(len(graphs.fresh.transitions)):
        steps = _Steps(
            graphs.places, graphs.fresh.transitions[number], graphs.stale.transitions[number]
        )
        matrix, place = steps.stale, np.int64(source)
        if steps.places[source] >= 0:
            matrix, place = steps.fresh, np.int64(steps.places[source])
        row = slice(matrix.offsets[place], matrix.offsets[place + 1])
        two_steps, three_steps = 2 * number, 2 * number + 1
        used = _step(matrix.dst[row], matrix.values[row], steps, walks, two_steps, used)
        after_two = walks.probabilities[two_steps]
        count = select_largest(after_two[:used], width, walks.selected)
        for each in range(count):
            at = walks.selected[each]
            walks.selected[each], walks.onward[each] = walks.reached[at], after_two[at]
        used = _step(walks.selected[:count], walks.onward[:count], steps, walks, three_steps, used)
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
    steps: _Steps,
    walks: WalkBuffer,
    kind: int,
    used: int,
) -> int:
    """Spread these vertices' `chances` to their neighbours. Return the positions now in use."""
    is_all_fresh = len(steps.fresh.offsets) > len(steps.places)
    for vertex in vertices:  # without a background, `stale` is `fresh`
        row = min(vertex, len(steps.stale.offsets) - 2)
        first, end = steps.stale.offsets[row], steps.stale.offsets[row + 1]
        prefetch(steps.stale.dst, first, end)
        prefetch(steps.stale.values, first, end)
    for number, vertex in enumerate(vertices):
        place = vertex if is_all_fresh else steps.places[vertex]
        if place >= 0:
            used = _spread(steps.fresh, place, chances[number], walks, kind, used)
        else:
            used = _spread(steps.stale, vertex, chances[number], walks, kind, used)
    return used


@inlined_kernel
def _spread(
    matrix: Adjacency, row: int, chance: np.float32, walks: WalkBuffer, kind: int, used: int
) -> int:
    """Spread one chance along a row of a matrix. Return the positions now in use."""
    position, probabilities, free = walks.position, walks.probabilities[kind], np.uint64(used)
    for edge in range(np.uint64(matrix.offsets[row]), np.uint64(matrix.offsets[row + 1])):
        # A branch on whether the neighbour is new would be mispredicted too often.
        neighbour = np.uint32(matrix.dst[edge])
        is_new = np.uint64(position[neighbour] == 0)
        at = position[neighbour] + is_new * free
        position[neighbour], walks.reached[free] = at, neighbour
        free += is_new
        probabilities[at] += chance * matrix.values[edge]
    return runtime_int(free)
