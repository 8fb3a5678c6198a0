"""Pair memory as weighted graphs: each vertex's partners, and the steps of the random walks.

Matrices are held in compressed sparse row (CSR) form as named tuples of arrays, because Numba
kernels cannot take SciPy's objects. A matrix has rows for some of the vertices, and columns for
all. The rows of the `background` are built once for as long as that lasts.
"""

import math
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel, prefetch, total_of
from streamdeen.arrays.layered import kept_with
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.arrays.sets import ranges
from streamdeen.arrays.top import select_largest
from streamdeen.forecast.background import SETTLING_SLOTS, Background
from streamdeen.forecast.memory import (
    COUNT_NAMES,
    DECAY_BY_AGE,
    LATEST_RATES,
    PairMemory,
    latest_strength,
)

WALK_WIDTH = 32
"""A walk follows at most this many edges out of a vertex, which bounds the cost of a hub."""
_WEIGHTS = _STRENGTH, _RECENT, _LASTING, _LATEST, _LASTING_SENT = range(5)
"""The ways to weigh an edge. All but the last are summed over its two directions.

The strength ranks a source's past partners as candidates. The next three are for the walks:
meetings under a fast decay and under the slowest, and the strength of the last sixth of a window or
so.
"""
_STRENGTH_FAST, _STRENGTH_MEDIUM, _STRENGTH_SLOW, _MEETINGS_FAST, _MEETINGS_SLOW = map(
    COUNT_NAMES.index,
    ("strength_fast", "strength_medium", "strength_slow", "meetings_fast", "meetings_slow"),
)
_FAINTEST = 1e-3
"""A pair whose latest strength is below this is no edge for the walks that follow it."""
_LARGEST_POPULATION = 1000.0
"""`Graphs.stationary` is that of a network with at most this many vertices.

What a walk says of a pair does not depend on how many strangers there are elsewhere. So the ratio
of the two, which is a feature, must not grow with the network.
"""
_MANY_EDGES, _EDGES_AT_ONCE, _EDGES_AHEAD = 20_000, 2**15, 8


class Adjacency(NamedTuple):
    """A matrix [row, dst] in CSR form. Row i is `offsets[i]` up to `offsets[i + 1]`."""

    offsets: np.ndarray  # [row + 1]
    dst: np.ndarray  # [edge]
    values: np.ndarray  # [edge]


@kernel
def walk_steps(graph: Adjacency, width: int) -> tuple[Adjacency, np.ndarray]:
    """Return a random walk's step probabilities along the `width` heaviest edges of each row.

    Each weight is divided by its row's degree, which is returned too, and is one plus the sum of
    the whole row. The extra one makes a walk likely to stop at a vertex whose edges are all faint.
    """
    rows = len(graph.offsets) - 1
    room, count = min(len(graph.dst), width * rows), 0
    dst, values = np.empty(room, np.int32), np.empty(room, np.float32)
    offsets, degrees = np.zeros(rows + 1, np.int32), np.empty(rows, np.float32)
    for row in range(rows):
        first = graph.offsets[row]
        weights = graph.values[first : graph.offsets[row + 1]]
        degrees[row] = np.float32(1) + total_of(weights)
        for kept in range(count, count + select_largest(weights, width, dst[count:])):
            dst[kept], values[kept] = (
                graph.dst[first + dst[kept]],
                weights[dst[kept]] / degrees[row],
            )
            count += 1
        offsets[row + 1] = count
    return Adjacency(offsets, dst[:count].copy(), values[:count].copy()), degrees


class PairIndex(NamedTuple):
    """Each source's past partners in CSR form, with the row of each pair in pair memory."""

    offsets: np.ndarray  # [vertex + 1]
    dst: np.ndarray  # [edge]
    rows: np.ndarray  # [edge]


def pair_index(memory: PairMemory) -> PairIndex:
    """Convert the memory's sorted keys to CSR form. A key holds src in its high 32 bits."""
    offsets = np.searchsorted(memory.keys, np.arange(memory.vertices + 1) << 32)
    return PairIndex(offsets.astype(np.int32), memory.keys.astype(np.int32), memory.rows)


class Neighbours(NamedTuple):
    """The past partners of some vertices, in either direction, in CSR form."""

    offsets: np.ndarray  # [row + 1]
    dst: np.ndarray  # [edge]
    sent: np.ndarray  # the row in pair memory of the pair from the vertex to dst, or -1: [edge]
    received: np.ndarray  # that of the pair from dst; in an undirected network, the same

    def weighted(self, values: np.ndarray) -> Adjacency:
        """Return the matrix that has these values for the edges."""
        return Adjacency(self.offsets, self.dst, values)


def neighbours_of(memory: PairMemory, vertices: np.ndarray, places: np.ndarray) -> Neighbours:
    """Find the partners of sorted vertices. `places` has each one's row, and -1 for any other."""
    keys = memory.keys
    firsts, ends = keys.searchsorted(np.array([vertices, vertices + 1], np.int64) << 32)
    if memory.is_directed:
        incoming = _incoming(keys, memory.rows, places, len(vertices))
        return _merged(keys, memory.rows, firsts, ends, incoming)
    offsets = np.append(0, np.cumsum(ends - firsts)).astype(np.int32)
    entries = slice(None) if len(vertices) == memory.vertices else ranges(firsts, ends)
    rows = memory.rows[entries].copy()
    return Neighbours(offsets, keys[entries].astype(np.int32), rows, rows)


@kernel
def _incoming(keys: np.ndarray, rows: np.ndarray, places: np.ndarray, count: int) -> PairIndex:
    """Group by target the pairs whose target has a place, by a counting sort."""
    offsets, entries, found = np.zeros(count + 2, np.int32), np.empty(len(keys) + 1, np.uint32), 0
    for entry, key in enumerate(keys):
        entries[found] = entry  # a branch here would be mispredicted too often
        found += places[np.uint32(key & 0xFFFFFFFF)] >= 0
    for entry in entries[:found]:
        offsets[places[keys[entry] & 0xFFFFFFFF] + 2] += 1
    for row in range(count + 1):
        offsets[row + 1] += offsets[row]
    src, own = np.empty(offsets[-1], np.int32), np.empty(offsets[-1], np.int32)
    for entry in entries[:found]:
        free = places[keys[entry] & 0xFFFFFFFF] + 1
        src[offsets[free]], own[offsets[free]] = keys[entry] >> 32, rows[entry]
        offsets[free] += 1
    return PairIndex(offsets[:-1], src, own)


@kernel
def _merged(
    keys: np.ndarray, rows: np.ndarray, firsts: np.ndarray, ends: np.ndarray, incoming: PairIndex
) -> Neighbours:
    """Merge each vertex's entries of the index with its incoming pairs. Both are sorted."""
    most, count, beyond = (ends - firsts).sum() + len(incoming.dst), 0, 2**31 - 1
    offsets, columns = np.zeros(len(firsts) + 1, np.int32), np.empty((3, most), np.int32)
    for row in range(len(firsts)):
        i, j = firsts[row], incoming.offsets[row]
        while i < ends[row] or j < incoming.offsets[row + 1]:
            target = keys[i] & 0xFFFFFFFF if i < ends[row] else beyond
            source = incoming.dst[j] if j < incoming.offsets[row + 1] else beyond
            columns[0, count] = min(target, source)
            columns[1, count] = rows[i] if target <= source else -1
            columns[2, count] = incoming.rows[j] if source <= target else -1
            i, j, count = i + (target <= source), j + (source <= target), count + 1
        offsets[row + 1] = count
    return Neighbours(offsets, columns[0, :count], columns[1, :count], columns[2, :count])


class _Records(NamedTuple):
    """The layers of `PairMemory.pairs`, and the moment up to which they are to be decayed."""

    base: np.ndarray
    top: np.ndarray
    places_on_top: np.ndarray
    slot: int
    time: float
    latest_rate: float  # the logarithm of what is left of the latest strength after a second


def _edge_weights(memory: PairMemory, edges: Neighbours, slot: int, time: float) -> np.ndarray:
    """Weigh edges as they are after this slot, at this time: [one of `_WEIGHTS`, edge]."""
    (base, _, top), rate = memory.pairs, float(LATEST_RATES[1]) / memory.width
    records = _Records(base, top, memory.pairs.places_on_top(), slot, float(time), rate)
    weights = np.zeros((len(_WEIGHTS), len(edges.dst)), np.float32)

    def fill(span: slice) -> None:
        _add_weights(records, edges.sent, DECAY_BY_AGE, weights, span.start, span.stop)
        weights[_LASTING_SENT, span] = weights[_LASTING, span]
        if memory.is_directed:
            _add_weights(records, edges.received, DECAY_BY_AGE, weights, span.start, span.stop)
        else:
            weights[:_LASTING_SENT, span] *= 2

    in_threads(fill, spans(len(edges.dst), _EDGES_AT_ONCE))
    return weights


@lean_kernel
def _add_weights(
    records: _Records,
    rows: np.ndarray,
    decay_by_age: np.ndarray,
    weights: np.ndarray,
    first: int,
    end: int,
) -> None:
    """Add to the weights of the edges `first` up to `end` those of the pairs in these `rows`."""
    for edge in range(first, end):
        ahead = max(rows[min(edge + _EDGES_AHEAD, end - 1)], 0)
        prefetch(records.base, ahead, ahead + 1)
        if rows[edge] < 0:
            continue
        on_top = records.places_on_top[rows[edge]]
        record = records.top[on_top] if on_top >= 0 else records.base[rows[edge]]
        counts = record["counts"]
        left = decay_by_age[min(max(records.slot - record["window"], 0), len(decay_by_age) - 1)]
        weights[_STRENGTH, edge] += (
            counts[_STRENGTH_FAST] * left[_STRENGTH_FAST]
            + counts[_STRENGTH_MEDIUM] * left[_STRENGTH_MEDIUM]
            + counts[_STRENGTH_SLOW] * left[_STRENGTH_SLOW] / 2
            + 1e-6
        )
        weights[_RECENT, edge] += counts[_MEETINGS_FAST] * np.float64(left[_MEETINGS_FAST]) + 1e-3
        weights[_LASTING, edge] += counts[_MEETINGS_SLOW] * left[_MEETINGS_SLOW] + 1e-3
        exponent = max(records.time - record["last_time"], 0) * records.latest_rate
        latest = latest_strength(record["latest"][1], np.float32(exponent))
        weights[_LATEST, edge] += latest * (latest > _FAINTEST)


class Layer(NamedTuple):
    """The rows of some vertices in every graph."""

    neighbours: Neighbours
    strength: np.ndarray  # [edge]
    transitions: tuple[Adjacency, ...]  # of the recent, the lasting and the latest walks
    degrees: np.ndarray  # one more than the sum of a row's weights: [graph of the walks, row]


class Graphs(NamedTuple):
    """The graphs of one forecast. The walks follow edges in either direction."""

    places: np.ndarray  # the row in `fresh` of a vertex of the foreground, or else -1: [vertex]
    fresh: Layer
    stale: Layer  # its rows are by vertex, and count only for those of the background
    totals: np.ndarray  # what divides a degree to give the `stationary` chance: [graph]

    def stationary(self, vertices: np.ndarray) -> np.ndarray:
        """Return about the chance that a long walk ends at each of these: [graph, vertex]."""
        places = self.places[vertices]
        degrees = self.fresh.degrees[:, places]
        degrees[:, places < 0] = self.stale.degrees[:, vertices[places < 0]]
        return degrees / self.totals[:, None]

    def without_walks(self) -> "Graphs":
        """Return graphs with the same partners, in which no walk can take a step."""

        def emptied(layer: Layer) -> Layer:
            steps = (
                each._replace(offsets=np.zeros_like(each.offsets)) for each in layer.transitions
            )
            return layer._replace(transitions=tuple(steps))

        return self._replace(fresh=emptied(self.fresh), stale=emptied(self.stale))


class Lasting(NamedTuple):
    """The slowly decayed meetings of the foreground's pairs, which weigh its partners."""

    sent: Adjacency
    received: Adjacency


def build_graphs(
    memory: PairMemory,
    foreground: np.ndarray,
    background: Background | None,
    start: int,
    standing: np.ndarray,
) -> tuple[Graphs, Lasting]:
    """Build the graphs for the window at `start`. `standing` is each vertex's; see `floods`."""
    places = np.full(memory.vertices, -1, np.int32)
    places[foreground] = np.arange(len(foreground), dtype=np.int32)
    fresh, lasting = _layer(memory, foreground, places, memory.windows, start)
    if background is None:
        # The total is taken from the geometric mean, which the target of a flood hardly moves.
        mean = np.exp(np.average(np.log(fresh.degrees), axis=1, weights=standing))
        totals = (min(standing.sum(), _LARGEST_POPULATION) * mean).astype(np.float32)
        return Graphs(places, fresh, fresh, totals), lasting

    def stale() -> Layer:
        """No pair of the background has changed since, so this is the same whenever it is built."""
        everyone = np.arange(memory.vertices, dtype=np.int32)
        return _layer(memory, everyone, everyone, background.slot + SETTLING_SLOTS, math.inf)[0]

    layers = fresh, kept_with(background.activity, stale)
    return Graphs(places, *layers, background.walk_totals), lasting


def _layer(
    memory: PairMemory, vertices: np.ndarray, places: np.ndarray, slot: int, time: float
) -> tuple[Layer, Lasting]:
    edges = neighbours_of(memory, vertices, places)
    weights = _edge_weights(memory, edges, slot, time)

    def steps(kind: int) -> tuple[Adjacency, np.ndarray]:
        return walk_steps(edges.weighted(weights[kind]), WALK_WIDTH)

    built = in_threads(steps, [_RECENT, _LASTING, _LATEST], when=len(edges.dst) > _MANY_EDGES)
    transitions, degrees = zip(*built, strict=True)
    sent = edges.weighted(weights[_LASTING_SENT].copy())
    received = edges.weighted(weights[_LASTING] - sent.values) if memory.is_directed else sent
    return Layer(edges, weights[_STRENGTH].copy(), transitions, np.array(degrees)), Lasting(
        sent, received
    )
