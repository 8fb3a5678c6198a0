"""Improve a partition of a weighted graph by modularity, in the steps of the Leiden algorithm.

That is due to Traag, Waltman and van Eck (2019). Here it is made for a graph that is seen again and
again: it starts from the partition that it is given, draws nothing at random, and makes a move only
if the gain stands out from the noise, so that a vertex between two groups does not go to and fro.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import inlined_kernel, kernel

_MARGIN = 0.25
"""A move must gain this many standard deviations, if the weights were Poisson counts."""
_MOST_SWEEPS = 16


class Graph(NamedTuple):
    """An undirected graph, with each edge in the rows of both its ends. An edge may be repeated.

    Its vertices are called units, since one may stand for many of the network's.
    """

    offsets: np.ndarray  # where each unit's edges begin, and where the last one's end
    others: np.ndarray  # the other end: [edge]
    weights: np.ndarray  # [edge]
    degrees: np.ndarray  # with twice the weight inside the unit, which has no edge: [unit]


@kernel
def graph_of(src: np.ndarray, dst: np.ndarray, weights: np.ndarray, units: int) -> Graph:
    """Return the graph of these edges, without those that have no weight."""
    offsets, degrees = np.zeros(units + 2, np.int64), np.zeros(units)
    for edge, weight in enumerate(weights):
        if weight > 0:
            for end in (src[edge], dst[edge]):
                offsets[end + 2] += 1
                degrees[end] += weight
    for unit in range(units + 1):
        offsets[unit + 1] += offsets[unit]
    others, values = np.empty(offsets[-1], np.int32), np.empty(offsets[-1], np.float32)
    for edge, weight in enumerate(weights):
        if weight > 0:
            for end, other in ((src[edge], dst[edge]), (dst[edge], src[edge])):
                others[offsets[end + 1]], values[offsets[end + 1]] = other, weight
                offsets[end + 1] += 1
    return Graph(offsets[:-1], others, values, degrees)


def improve(graph: Graph, labels: np.ndarray, resolution: float) -> np.ndarray:
    """Return better labels, numbered from zero. The given ones must be below the number of units.

    Units move between groups. Each group is then cut into tight blocks, which become the units of
    the next round. So a whole block can move, or leave to be a group of its own.
    """
    labels, rate = labels.astype(np.int32), resolution / max(graph.degrees.sum(), 1e-30)
    unit_of = np.arange(len(labels), dtype=np.int32)
    while True:
        groups = _move(graph, labels, np.zeros_like(labels), rate, _MARGIN)
        if groups == len(labels):
            return labels[unit_of]
        blocks = np.arange(len(labels), dtype=np.int32)
        if (count := _move(graph, blocks, labels, rate, 0.0)) == len(labels):
            blocks, count = labels, groups
        of_blocks = np.empty(count, np.int32)
        of_blocks[blocks] = labels
        graph, labels, unit_of = contracted(graph, blocks, count), of_blocks, blocks[unit_of]


@kernel
def contracted(graph: Graph, blocks: np.ndarray, count: int) -> Graph:
    """Return the graph whose units are the `count` blocks to which these units belong."""
    first, following = np.full(count, -1, np.int32), np.empty(len(blocks), np.int32)
    for unit, block in enumerate(blocks):
        following[unit], first[block] = first[block], unit
    offsets, degrees, room = np.zeros(count + 1, np.int64), np.zeros(count), len(graph.others) + 1
    others, weights = np.empty(room, np.int32), np.empty(room, np.float32)
    tallies, end = np.zeros(count, np.float32), 0
    for block in range(count):
        unit, tallies[block] = first[block], 1  # so the block never becomes its own neighbour
        while unit >= 0:
            degrees[block] += graph.degrees[unit]
            for edge in range(np.uint64(graph.offsets[unit]), np.uint64(graph.offsets[unit + 1])):
                others[end] = other = np.uint32(blocks[np.uint32(graph.others[edge])])
                end += tallies[other] == 0
                tallies[other] += graph.weights[edge]
            unit = following[unit]
        for edge in range(offsets[block], end):
            weights[edge], tallies[others[edge]] = tallies[others[edge]], 0
        tallies[block], offsets[block + 1] = 0, end
    return Graph(offsets, others[:end], weights[:end], degrees)


@kernel
def _move(graph: Graph, labels: np.ndarray, walls: np.ndarray, rate: float, margin: float) -> int:
    """Move units to the labels that gain most, number those from zero, and return their count.

    A unit sees only the neighbours that have its value of `walls`. Two units are expected to share
    `rate` times the product of their degrees. Label `units + u` is where u goes to be alone.
    """
    (offsets, others, _, degrees), units = graph, len(labels)
    totals, tallies = np.zeros(2 * units), np.zeros(2 * units, np.float32)
    for unit in range(units):
        totals[labels[unit]] += degrees[unit]
    near, is_due, sweeps = np.empty(units + 1, np.int32), degrees > 0, 0
    while sweeps < _MOST_SWEEPS and is_due.any():
        sweeps += 1
        for unit in range(units):
            if not is_due[unit]:
                continue
            count = _tally(graph, labels, walls, unit, near, tallies)
            is_due[unit], own, near[count] = False, labels[unit], units + unit
            totals[own] = max(totals[own] - degrees[unit], 0)
            best = _best(own, near[: count + 1], tallies, totals, rate * degrees[unit], margin)
            totals[best] += degrees[unit]
            labels[unit] = best
            if best != own:
                for other in others[offsets[unit] : offsets[unit + 1]]:
                    is_due[other] |= (labels[other] != best) & (walls[other] == walls[unit])
    numbers, count = np.full(2 * units, -1, np.int32), 0
    for unit, label in enumerate(labels):
        if numbers[label] < 0:
            numbers[label], count = count, count + 1
        labels[unit] = numbers[label]
    return count


@inlined_kernel
def _tally(
    graph: Graph,
    labels: np.ndarray,
    walls: np.ndarray,
    unit: int,
    near: np.ndarray,
    tallies: np.ndarray,
) -> int:
    """Sum a unit's weights by label, list those labels in `near`, and return how many they are."""
    count, wall = 0, walls[unit]
    for edge in range(np.uint64(graph.offsets[unit]), np.uint64(graph.offsets[unit + 1])):
        other = np.uint32(graph.others[edge])
        if walls[other] == wall:
            near[count] = label = np.uint32(labels[other])
            count += tallies[label] == 0  # a branch here would be mispredicted too often
            tallies[label] += graph.weights[edge]
    return count


@inlined_kernel
def _best(
    own: int, near: np.ndarray, tallies: np.ndarray, totals: np.ndarray, pull: float, margin: float
) -> int:
    """Return the label that a unit gains most by, and clear its tallies."""
    inside, expected = tallies[own], pull * totals[own]
    best, most = own, 1e-6 * (inside + expected)
    for label in near:
        won, lost = tallies[label] + expected, inside + pull * totals[label]
        if won - lost > most:
            gain = won - lost - margin * np.sqrt(won + lost)
            best, most = (label, gain) if gain > most else (best, most)
        tallies[label] = 0
    return best
