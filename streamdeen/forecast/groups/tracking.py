"""Take a network's groups through a window that pair memory has counted.

1. Vertices and groups whose latest pairs are elsewhere move there; see `drift`.
2. Each newcomer joins the group that most of its partners have, or founds one.
3. If the windows since the last have paid for it, all the groups get a `review`.
4. New groups get their numbers, and what has changed is summed up.
"""

import numpy as np

from streamdeen.arrays.kernels import kernel
from streamdeen.arrays.sets import distinct, find
from streamdeen.forecast.groups import drift, review
from streamdeen.forecast.groups.modularity import Graph, graph_of
from streamdeen.forecast.groups.state import (
    MEMBER_TYPE,
    NO_CHANGES,
    NONE,
    Groups,
    after_flows,
    overlaps,
)
from streamdeen.forecast.memory import PairMemory
from streamdeen.stream.pairs import Pairs

_CREDIT_PER_WINDOW, _CREDIT_PER_PAIR, _PRICE_OF_A_REVIEW = 2000, 4, 3000
"""A review costs the last, and one more for each pair and vertex that the network has.

So reviews take a few percent of the time, however large the network is beside its windows.
"""
_SETTLING_SLOTS = 4
"""No change is looked for in a network's first slots, since its groups are still being found."""
_SLOTS_TO_NOTICE = 2
"""A move or a merge is taken to have begun this many slots before it was noticed."""
_SLOTS_TO_FADE = 8
"""For so long after a change, the decayed counts still show the time before it."""
_CAUTION_DECAY, _VERTEX_REGRET, _GROUP_REGRET = 0.99, 10.0, 15.0
"""Caution would rise by the last two if all the vertices came back, singly or as whole groups."""


def observe(groups: Groups, memory: PairMemory, pairs: Pairs) -> Groups:
    """Return the groups after a window with these pairs."""
    revision = _Revision(groups, memory)
    revision.follow_drift(pairs)
    revision.place_newcomers(pairs)
    credit = groups.credit + _CREDIT_PER_WINDOW + _CREDIT_PER_PAIR * len(pairs.src)
    price = _PRICE_OF_A_REVIEW + memory.pairs.size + memory.vertices
    if credit >= price or not groups.issued:
        revision.review()
        credit = min(max(credit - price, 0), price)
    return revision.finished()._replace(credit=float(credit))


class _Revision:
    """The groups on their way through one window."""

    def __init__(self, groups: Groups, memory: PairMemory) -> None:
        self._groups, self._memory, self._slot = groups, memory, memory.windows
        self._members, self._known = groups.members, groups.members.size
        self._written: list[np.ndarray] = []  # the vertices that may have another group now
        self._returned: list[np.ndarray] = []  # the group of each vertex that has come back to it

    def follow_drift(self, pairs: Pairs) -> None:
        ends = np.array([pairs.src, pairs.dst])
        if not (ends := ends[:, ends.max(axis=0) < self._known]).size:
            return
        vertices, place = distinct(self._known, *ends)
        found = drift.weigh(self._groups, self._memory, vertices, place[ends])
        self._groups = self._groups._replace(contrast=found.contrast)
        if self._slot < _SETTLING_SLOTS:
            return
        self._groups = self._groups._replace(table=found.table)
        self._members = self._members.put(vertices, found.members)
        since = self._slot - _SLOTS_TO_NOTICE
        self._move(vertices[found.moves], found.members["rival"][found.moves], since)
        if len(found.absorbed):
            is_absorbed, rows = find(found.absorbed, self._members.column("group"))
            self._move(np.flatnonzero(is_absorbed), found.absorbing[rows], since)

    def place_newcomers(self, pairs: Pairs) -> None:
        newcomers = np.arange(self._known, self._memory.vertices)
        if not len(newcomers):
            return
        src, dst = (x[np.maximum(pairs.src, pairs.dst) >= self._known] for x in pairs[:2])
        vertices, place = distinct(self._memory.vertices, src, dst, newcomers)
        graph = graph_of(place[src], place[dst], np.ones(len(src), np.float32), len(vertices))
        groups = np.full(len(vertices), NONE)
        groups[: -len(newcomers)] = self._members.take(vertices[: -len(newcomers)])["group"]
        _join_partners(graph, groups, len(vertices) - len(newcomers))
        rows = np.zeros(len(newcomers), MEMBER_TYPE)
        rows["group"], rows["former"] = groups[-len(newcomers) :], NONE
        self._members = self._members.put(newcomers, rows)
        self._written.append(newcomers)

    def review(self) -> None:
        everyone, resolution = slice(0, self._members.size), self._groups.contrast.resolution
        members = self._members.read(everyone)
        edges = review.edges_of(self._memory, review.first_slots(members, self._slot))
        if self._slot >= _SLOTS_TO_FADE:
            groups = review.after_splits(edges, members, resolution, self._groups.group_caution)
            if self._adopt(members, groups, self._slot - 1):
                members = self._members.read(everyone)
                edges = review.edges_of(self._memory, review.first_slots(members, self._slot))
        self._adopt(members, review.regrouped(edges, members, resolution), None)

    def finished(self) -> Groups:
        groups = self._groups._replace(members=self._members, changes=NO_CHANGES)
        if self._written or not groups.table["size"].all():
            groups = self._with_changes(groups)
        singly, together = self._regrets(groups.table)
        return groups._replace(
            members=groups.members.compacted(),
            vertex_caution=1 + _CAUTION_DECAY * (groups.vertex_caution - 1) + singly,
            group_caution=1 + _CAUTION_DECAY * (groups.group_caution - 1) + together,
        )

    def _with_changes(self, groups: Groups) -> Groups:
        """Number the new groups, the largest first, and bring the table of groups up to date."""
        vertices = distinct(self._members.size, np.zeros(0, np.int32), *self._written)[0]
        rows, before = self._members.take(vertices), np.full(len(vertices), NONE)
        is_known, after = vertices < self._known, rows["group"]
        before[is_known] = self._groups.members.take(vertices[is_known])["group"]
        if (is_new := after < NONE).any():
            _, new, sizes = np.unique(after[is_new], return_inverse=True, return_counts=True)
            after[is_new] = groups.issued + np.argsort(np.argsort(-sizes, kind="stable"))[new]
            members, issued = self._members.put(vertices, rows), groups.issued + len(sizes)
            groups = groups._replace(members=members, issued=issued)
        flows = overlaps(before[before != after], after[before != after])
        table, changes = after_flows(groups.table, flows)
        return groups._replace(table=table, changes=changes)

    def _adopt(self, members: np.ndarray, groups: np.ndarray, since: int | None) -> bool:
        """Move vertices where a review would have them, but undo no fresh merge. Say if any did."""
        if len(moving := np.flatnonzero(groups != (old := members["group"]))):
            is_fresh = members["since"] > self._slot - _SLOTS_TO_FADE
            merged = old[is_fresh & review.is_absorbed(members)]
            moving = moving[~np.isin(old[moving], merged) | np.isin(groups[moving], old)]
        self._move(moving, groups[moving], since)
        return bool(len(moving))

    def _move(self, vertices: np.ndarray, groups: np.ndarray, since: int | None) -> None:
        """Put sorted vertices in other groups. If they have changed, they count from `since`.

        A vertex is on an excursion while it has been away from its former group for less long than
        it was there. If it comes back within that time, all of its past counts again.
        """
        if not len(vertices):
            return
        rows = self._members.take(vertices)
        is_away = self._slot - rows["since"] < rows["since"] - rows["former_since"]
        is_back = is_away & (rows["former"] == groups)
        if since is not None:
            rows["former"] = np.where(is_away, rows["former"], np.maximum(rows["group"], NONE))
            rows["former_since"] = np.where(is_away, rows["former_since"], rows["since"])
            rows["since"] = since
        rows["since"][is_back], rows["former"][is_back] = rows["former_since"][is_back], NONE
        rows["group"], rows["evidence"] = groups, 0
        self._members = self._members.put(vertices, rows)
        self._written.append(vertices)
        self._returned += [groups[is_back]] if is_back.any() else []

    def _regrets(self, table: np.ndarray) -> tuple[float, float]:
        """Return how much caution rises, by the share of the recent vertices that came back."""
        if not self._returned:
            return 0.0, 0.0
        numbers, counts = np.unique(np.concatenate(self._returned), return_counts=True)
        exists, rows = find(table["number"], numbers)
        together = (counts[exists] ** 2 / np.maximum(table["size"][rows], counts[exists])).sum()
        recent = int(np.count_nonzero(self._memory.last_slots() > self._slot - 64))
        return _VERTEX_REGRET * int(counts.sum()) / recent, _GROUP_REGRET * float(together) / recent


@kernel
def _join_partners(graph: Graph, groups: np.ndarray, first: int) -> None:
    """Give each unit from `first` on a group, by the majority vote of Boyer and Moore.

    One whose partners have no group yet founds a new one.
    """
    for unit in range(first, len(groups)):
        group, lead = NONE - 1 - unit, 0
        for other in graph.others[graph.offsets[unit] : graph.offsets[unit + 1]]:
            if groups[other] != NONE:
                group = group if lead else groups[other]
                lead += 1 if groups[other] == group else -1
        groups[unit] = group
