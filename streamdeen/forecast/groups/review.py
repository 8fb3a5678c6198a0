"""Review the groups on all of pair memory, which costs too much to do in every window.

There are two graphs. The lasting one has every meeting that still counts, and decides the groups.
The recent one has those of the last few slots, and serves to see that a group has come apart.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr, xlogy

from streamdeen.arrays.kernels import kernel, prefetch
from streamdeen.forecast.groups.modularity import graph_of, improve
from streamdeen.forecast.groups.state import NONE, largest_of_each, overlaps
from streamdeen.forecast.memory import COUNT_NAMES, DECAY_BY_AGE, FAST, Counters, PairMemory

_FAST, _SLOW = COUNT_NAMES.index("meetings_fast"), COUNT_NAMES.index("meetings_slow")
_STRENGTH = COUNT_NAMES.index("strength_slow")
_FADED_AFTER = (20, 100)
"""Pair memory cannot say how often a pair has met since a given slot, so a decayed count serves.

That is the fast one at first, and after these many slots the medium and then the slow one.
"""
_SHORT_PAST = 0.4
"""The time before a merge counts again once it is at most this share of all the slots."""
_LEAST_RECENT = 0.03
"""A pair is left out of the recent graph below this weight, ten slots after a single meeting."""
_SPLIT_EVIDENCE = 12.0
_DISPERSION = 0.7
"""Recent weights vary by about this share of their mean, where plain counts vary by all of it."""
_PAIRS_AHEAD = 8


class Edges(NamedTuple):
    """The pairs that count, each with its weight in either graph."""

    src: np.ndarray
    dst: np.ndarray
    lasting: np.ndarray
    recent: np.ndarray


def first_slots(members: np.ndarray, slot: int) -> np.ndarray:
    """Return the slot from which each vertex's meetings count, when `slot` is the newest."""
    is_long_ago = members["since"] <= _SHORT_PAST * slot
    return np.where(is_long_ago & is_absorbed(members), 0, members["since"])


def is_absorbed(members: np.ndarray) -> np.ndarray:
    """Mark the vertices whose former group is no more."""
    is_marked = members["former"] > NONE
    if is_marked.any():
        is_marked[is_marked] = ~np.isin(members["former"][is_marked], members["group"])
    return is_marked


def edges_of(memory: PairMemory, since: np.ndarray) -> Edges:
    """Return the pairs that have met since the later of the slots from which their ends count.

    A lasting weight is the number of meetings, times the root of their mean strength beside that of
    all pairs. Meeting often tells more of a group than meeting for long does.
    """
    tables = memory.pairs.base, memory.pairs.top, memory.pairs.places_on_top()
    index = memory.keys, memory.rows, memory.is_directed
    scales = _scales(memory) if since.any() else np.zeros((0, 0), np.float32)
    return _edges(*index, *tables, since, scales, memory.windows, DECAY_BY_AGE)


def _scales(memory: PairMemory) -> np.ndarray:
    """Return the ratio of each vertex's meetings to their decayed counts: [vertex, decay].

    A vertex that starts afresh keeps its weight by this. Light groups would all look like one.
    """

    def counts_of(each: Counters) -> np.ndarray:
        return np.column_stack([each.total, each.meetings[:, FAST:]])

    counts: np.ndarray = np.sum([memory.map_rows(x, counts_of) for x in memory.roles], axis=0)
    return counts[:, :1] / np.maximum(counts[:, 1:], 1e-20)


def regrouped(edges: Edges, members: np.ndarray, resolution: float) -> np.ndarray:
    """Return the group of each vertex after improving them on the lasting graph."""
    graph = graph_of(edges.src, edges.dst, edges.lasting, len(members))
    numbers, labels = np.unique(members["group"], return_inverse=True)
    return _numbered(improve(graph, labels, resolution), labels, numbers, members)


def after_splits(
    edges: Edges, members: np.ndarray, resolution: float, caution: float
) -> np.ndarray:
    """Return the group of each vertex, if those that have lately come apart are parted.

    The recent graph is thin, so improving on it finds parts in any group. They are believed only
    if the lack of edges between them pays for saying which member is in which part.
    """
    src, dst, weights = (each[edges.recent > 0] for each in (edges.src, edges.dst, edges.recent))
    # A few close pairs must not pass for parts, so none counts for more than is usual.
    weights = np.minimum(weights, max(1, (weights**2).sum() / max(weights.sum(), 1)))
    graph = graph_of(src, dst, weights, len(members))
    numbers, labels = np.unique(members["group"], return_inverse=True)
    proposal, is_active = improve(graph, labels, resolution), graph.degrees > 0

    def by_group(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(rows, values, len(numbers))

    weights = weights * (labels[src] == labels[dst])
    inside = by_group(labels[src], weights)
    cut = by_group(labels[src], weights * (proposal[src] != proposal[dst]))
    keys, part = np.unique((labels << 32 | proposal)[is_active], return_inverse=True)
    whole, sizes = keys >> 32, np.bincount(part)
    degrees = np.bincount(part, graph.degrees[is_active])
    expected = inside * (1 - by_group(whole, (degrees / by_group(whole, degrees)[whole]) ** 2))
    evidence = (rel_entr(cut, expected) + rel_entr(inside - cut, inside - expected)) / _DISPERSION
    price = _SPLIT_EVIDENCE - by_group(whole, xlogy(sizes, sizes / by_group(whole, sizes)[whole]))
    is_apart = (cut < expected) & (evidence > caution * price)
    if not is_apart.any():
        return members["group"]
    proposed = _numbered(proposal, labels, numbers, members)
    return np.where(is_apart[labels] & is_active, proposed, members["group"])


def _numbered(
    new: np.ndarray, old: np.ndarray, numbers: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """Return each vertex's group, given its `new` label and its `old` place among the `numbers`.

    A number goes to the label that has most of its members, among whom those of a group that it
    absorbed count little. A label that is mostly those takes back their number. Any other is new.
    """
    result = min(numbers[0], NONE) - 1 - np.arange(new.max() + 1)
    absorbed = is_absorbed(members)
    keys, cell = np.unique(old << 32 | new, return_inverse=True)
    counts = np.bincount(cell, np.where(absorbed, 0.1, 1))
    is_issued = numbers[keys >> 32] > NONE
    heirs, inherited = _heirs(numbers[keys >> 32], keys & 0xFFFFFFFF, counts, is_issued)
    result[heirs] = inherited
    if (is_homeless := (result[new] < NONE) & absorbed).any():
        former, label, counts = overlaps(members["former"][is_homeless], new[is_homeless])
        heirs, inherited = _heirs(former, label, counts, 2 * counts > np.bincount(new)[label])
        result[heirs] = inherited
    return result[new]


def _heirs(
    numbers: np.ndarray, labels: np.ndarray, counts: np.ndarray, is_allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Match labels with numbers by the `counts` of vertices that they share, and return both."""
    rows = np.flatnonzero(is_allowed)
    for keys in (numbers, labels):
        rows = rows[largest_of_each(keys[rows], counts[rows])]
    return labels[rows], numbers[rows]


@kernel
def _edges(
    keys: np.ndarray,
    rows: np.ndarray,
    is_directed: bool,
    base: np.ndarray,
    top: np.ndarray,
    places: np.ndarray,
    since: np.ndarray,
    scales: np.ndarray,
    slot: int,
    decays: np.ndarray,
) -> Edges:
    src, dst = np.empty(len(places), np.int32), np.empty(len(places), np.int32)
    lasting, recent = np.empty(len(places), np.float32), np.empty(len(places), np.float32)
    count, all_meetings, all_weight = 0, 1e-30, 1e-30
    for entry, key in enumerate(keys):
        u, v = key >> 32, key & 0xFFFFFFFF
        if u > v and not is_directed:
            continue
        ahead = rows[min(entry + _PAIRS_AHEAD, len(rows) - 1)]
        prefetch(base, ahead, ahead + 1)
        record = base[rows[entry]] if places[rows[entry]] < 0 else top[places[rows[entry]]]
        counts, first = record["counts"], max(since[u], since[v])
        if record["window"] < first:
            continue
        left, meetings = decays[min(slot - record["window"], len(decays) - 1)], record["total"]
        if first:
            step = (slot - first >= _FADED_AFTER[0]) + (slot - first >= _FADED_AFTER[1])
            meetings = counts[_FAST + step] * left[_FAST + step]
            meetings *= min(scales[u, step], scales[v, step])
        src[count], dst[count] = u, v
        lasting[count] = meetings * np.sqrt(counts[_STRENGTH] / max(counts[_SLOW], 1e-9))
        lately = counts[_FAST] * left[_FAST]
        recent[count] = lately if lately >= _LEAST_RECENT else 0
        all_meetings, all_weight = all_meetings + meetings, all_weight + lasting[count]
        count += 1
    for edge in range(count):
        lasting[edge] *= all_meetings / all_weight
    return Edges(src[:count], dst[:count], lasting[:count], recent[:count])
