"""Find in a window's pairs the vertices that have moved, and the groups that have merged.

Each vertex has a rival: the other group that its latest pairs speak for most. The log-likelihood
ratio of the rival to its own group is summed from window to window, and never falls below zero,
which is Page's CUSUM test. A group has a rival and a sum in just the same way. The cost is that of
the window's pairs, whatever the size of the network.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import kernel
from streamdeen.forecast.groups.modularity import Graph, contracted, graph_of
from streamdeen.forecast.groups.state import Contrast, Groups
from streamdeen.forecast.memory import SLOW, PairMemory

_MOVE_EVIDENCE, _MOVE_PER_WINDOW = 7.0, 5.6
"""A vertex moves at the first. One window gives at most the second, so it takes at least two."""
_MERGE_EVIDENCE, _MERGE_PER_WINDOW = 12.0, 4.2
"""The same for a group, which takes at least three windows to merge."""
_CONTRAST_DECAY = 0.95


class Drift(NamedTuple):
    """What a window's pairs have shown."""

    contrast: Contrast
    members: np.ndarray  # the new rows of the window's vertices
    table: np.ndarray  # the new rows of all groups
    moves: np.ndarray  # marks the `members` that now belong to their rival
    absorbed: np.ndarray  # the sorted numbers of the groups that have merged into others
    absorbing: np.ndarray  # the numbers of those others


def weigh(groups: Groups, memory: PairMemory, vertices: np.ndarray, ends: np.ndarray) -> Drift:
    """Weigh the pairs of a window that pair memory has counted.

    They are given by their `ends`, [end, pair], which are places among the sorted `vertices`.
    """
    members, table = groups.members.take(vertices), groups.table.copy()
    numbers = np.ascontiguousarray(table["number"])
    labels = numbers.searchsorted(members["group"]).astype(np.int32)
    is_between, pairs = labels[ends[0]] != labels[ends[1]], ends.shape[1]
    weights = np.ones(pairs, np.float32)
    weights[is_between] = _novelty(memory, *vertices[ends[:, is_between]])
    degrees = np.bincount(ends.ravel(), minlength=len(vertices)).astype(float)
    graph = graph_of(ends[0], ends[1], weights, len(vertices))._replace(degrees=degrees)
    of_groups = contracted(graph, labels, len(table))
    totals = of_groups.degrees

    seen = pairs, pairs - np.count_nonzero(is_between), totals @ totals / (4 * pairs)
    sums = zip(groups.contrast, seen, strict=True)
    contrast = Contrast(*(float(_CONTRAST_DECAY * old + new) for old, new in sums))
    model = _Model(numbers, totals, contrast.resolution / (2 * pairs), contrast.log_ratio)
    _add_evidence(graph, labels, model, _MOVE_PER_WINDOW, members["rival"], members["evidence"])
    everyone = np.arange(len(table), dtype=np.int32)
    _add_evidence(of_groups, everyone, model, _MERGE_PER_WINDOW, table["rival"], table["evidence"])

    moves = members["evidence"] >= _MOVE_EVIDENCE * groups.vertex_caution
    merges = np.flatnonzero(table["evidence"] >= _MERGE_EVIDENCE * groups.group_caution)
    table["evidence"][merges] = 0
    return Drift(contrast, members, table, moves, *_smaller_and_larger(table, merges))


def _novelty(memory: PairMemory, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
    """Return how much each pair between groups counts. An old friend elsewhere is no news."""
    meetings = memory.lookup(memory.pairs, memory.rows_of(src, dst)).meetings[:, SLOW]
    if not len(meetings):
        return meetings
    usual = np.partition(meetings, middle := len(meetings) // 2)[middle]
    return np.minimum(usual / meetings, 1)


def _smaller_and_larger(table: np.ndarray, merges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers that go and that stay when these rows merge with their rivals.

    A group is in at most one merge, so a third that belongs with two others follows later.
    """
    into, taken = dict[int, int](), set[int]()
    for row in merges:
        both = {int(row), int(table["number"].searchsorted(table["rival"][row]))}
        if taken.isdisjoint(both):
            smaller, larger = sorted(both, key=lambda each: (table["size"][each], -each))
            into[smaller] = larger
            taken |= both
    return table["number"][sorted(into)], table["number"][[into[each] for each in sorted(into)]]


class _Model(NamedTuple):
    """The planted partition by which a window is judged."""

    numbers: np.ndarray  # of the groups, by label
    totals: np.ndarray  # the sums of their degrees in the window
    rate: float  # two units are expected to share this times the product of their degrees
    log_ratio: float  # see `Contrast`


@kernel
def _add_evidence(
    graph: Graph,
    labels: np.ndarray,
    model: _Model,
    most: float,
    rivals: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """Add a window's evidence for each unit's rival, or change to a rival that has more."""
    (numbers, totals, rate, log_ratio), tallies = model, np.zeros(len(model.numbers))
    for unit, degree in enumerate(graph.degrees):
        if not degree:
            continue
        first, end, own = graph.offsets[unit], graph.offsets[unit + 1], labels[unit]
        for edge in range(first, end):
            tallies[labels[graph.others[edge]]] += graph.weights[edge]
        at_home = tallies[own] - rate * degree * (totals[own] - degree)
        rival = min(np.searchsorted(numbers, rivals[unit]), len(numbers) - 1)
        earlier = evidence[unit] if numbers[rival] == rivals[unit] else 0
        evidence[unit] = 0
        for edge in range(first - 1, end):  # the old rival comes first, met or not
            label = rival if edge < first else labels[graph.others[edge]]
            gain = tallies[label] - rate * degree * totals[label] - at_home
            found = min(log_ratio * gain, most) + (earlier if label == rival else 0)
            if label != own and found > evidence[unit]:
                rivals[unit], evidence[unit] = numbers[label], found
        for edge in range(first, end):
            tallies[labels[graph.others[edge]]] = 0
