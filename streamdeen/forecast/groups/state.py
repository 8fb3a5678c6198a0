"""The groups of a network as they are stored, and the account of what a window did to them."""

import math
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.layered import LayeredTable
from streamdeen.arrays.sets import find
from streamdeen.arrays.top import run_offsets

NONE = -1
"""Stands in for a group's number. Lower values stand for new groups until a window is done."""

MEMBER_TYPE = np.dtype(
    [
        ("group", np.int64),
        ("former", np.int64),
        ("rival", np.int64),
        ("evidence", np.float32),
        ("since", np.int32),
        ("former_since", np.int32),
    ]
)
"""A vertex's row as it is stored, also in checkpoints.

Its pairs count from the slot `since`. Before that it was in the `former` group, from the slot
`former_since`. `evidence` is the log-likelihood ratio that it now belongs to the `rival` group.
"""

GROUP_TYPE = np.dtype(
    [("number", np.int64), ("size", np.int64), ("rival", np.int64), ("evidence", np.float32)]
)
"""A group's row as it is stored. Here `evidence` says that it has become one with its `rival`."""

_SHARE_OF_RESOLUTION = 0.8
"""At the full estimate, the circles of friends inside real groups begin to count as groups."""


class Contrast(NamedTuple):
    """Decayed counts of how well the groups foretold the pairs of the windows that came next."""

    pairs: float = 2.0
    inside: float = 1.0  # those with both ends in one group
    by_chance: float = 1.0  # how many would have been, from the degrees alone

    @property
    def log_ratio(self) -> float:
        """The log of how much likelier a pair is inside a group than between two."""
        inside, between = self._rates
        return math.log(max(inside / between, 1.01))

    @property
    def resolution(self) -> float:
        """The resolution of modularity, which grows with the number of groups.

        Newman (2016) showed that modularity is the likelihood of a planted partition if its
        resolution is the logarithmic mean of the two rates.
        """
        inside, between = self._rates
        return max(_SHARE_OF_RESOLUTION * (inside - between) / self.log_ratio, 1.0)

    @property
    def _rates(self) -> tuple[float, float]:
        pairs, inside, by_chance = self
        return (inside + 1) / (by_chance + 1), (pairs - inside + 1) / (pairs - by_chance + 1)


class Flows(NamedTuple):
    """How many vertices went from one group to another in a window. Newcomers come from `NONE`."""

    origin: np.ndarray
    destination: np.ndarray
    vertices: np.ndarray


class Changes(NamedTuple):
    """What a window did. A number that comes or goes is in just one of the first four."""

    born: np.ndarray  # new groups, the largest first
    split: np.ndarray  # new groups that came mostly from one other: [change, (group, that other)]
    merged: np.ndarray  # groups that went mostly into one other: [change, (group, that other)]
    ended: np.ndarray
    flows: Flows

    @property
    def moved(self) -> int:
        """How many vertices have another group than they had."""
        return int(self.flows.vertices[self.flows.origin != NONE].sum())


_NOTHING = np.zeros(0, np.int64)
_NO_PAIRS = _NOTHING.reshape(0, 2)
NO_CHANGES = Changes(_NOTHING, _NO_PAIRS, _NO_PAIRS, _NOTHING, Flows(_NOTHING, _NOTHING, _NOTHING))


class Groups(NamedTuple):
    """A network's groups. The names of its fields are part of the checkpoint format."""

    members: LayeredTable  # a row of MEMBER_TYPE for each vertex
    table: np.ndarray  # a row of GROUP_TYPE for each group, by rising number
    issued: int  # how many numbers have been given out
    contrast: Contrast
    vertex_caution: float  # a factor on the evidence that a move needs
    group_caution: float  # the same for a merge or a split
    credit: float  # towards the next review of all pair memory, in pairs
    changes: Changes  # of the last window with events

    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers and the sizes of the groups that have members."""
        numbers, sizes = self.table["number"], self.table["size"]
        return (numbers, sizes) if sizes.all() else (numbers[sizes > 0], sizes[sizes > 0])


def no_groups() -> Groups:
    """Return the groups of a network without vertices."""
    members = LayeredTable.of(np.zeros(0, MEMBER_TYPE))
    return Groups(members, np.zeros(0, GROUP_TYPE), 0, Contrast(), 1.0, 1.0, 0.0, NO_CHANGES)


def keep_vertices(groups: Groups, stays: np.ndarray) -> Groups:
    """Keep the vertices that a mask marks. A group that is left empty ends in the next window."""
    placed = stays[: groups.members.size]  # those of late events are placed with the next window's
    members, table = groups.members.take(np.flatnonzero(placed)), groups.table.copy()
    table["size"] = np.bincount(table["number"].searchsorted(members["group"]), None, len(table))
    return groups._replace(members=LayeredTable.of(members), table=table)


def overlaps(one: np.ndarray, other: np.ndarray) -> Flows:
    """Count the vertices that have each pair of labels, and sort by `one`."""
    order = np.lexsort((other, one))
    one, other = one[order], other[order]
    is_first = np.ones(len(one), bool)
    is_first[1:] = (one[1:] != one[:-1]) | (other[1:] != other[:-1])
    firsts = np.flatnonzero(is_first)
    return Flows(one[firsts], other[firsts], np.append(firsts[1:], len(one)) - firsts)


def largest_of_each(keys: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return, for each distinct key in rising order, the first row that has its largest count."""
    order = np.lexsort((-counts, keys))
    return order[run_offsets(keys[order])[:-1]]


def after_flows(before: np.ndarray, flows: Flows) -> tuple[np.ndarray, Changes]:
    """Return the table of groups after these flows, and what they amount to."""
    numbers = np.union1d(before["number"], flows.destination)
    table, was_there = np.zeros(len(numbers), GROUP_TYPE), find(before["number"], numbers)[0]
    table[was_there], table["number"] = before, numbers
    arrived, left = (
        np.bincount(numbers.searchsorted(end), flows.vertices * (end != NONE), len(numbers))
        for end in (flows.destination, flows.origin)
    )
    old_sizes = table["size"].copy()
    table["size"] = sizes = old_sizes + arrived - left

    def by_main_flow(
        marked: np.ndarray, sizes: np.ndarray, near: np.ndarray, far: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Part the marked groups, largest first, into those without a main flow and those with."""
        if not marked.any():
            return NO_CHANGES.born, NO_CHANGES.split
        other, place = np.full(len(numbers), NONE), numbers.searchsorted(near)
        is_main = (near != NONE) & (2 * flows.vertices > sizes[place])
        other[place[is_main]] = far[is_main]
        rows = np.flatnonzero(marked)[np.argsort(-sizes[marked], kind="stable")]
        both = np.column_stack([numbers[rows], other[rows]])
        return both[both[:, 1] == NONE, 0], both[both[:, 1] != NONE]

    born, split = by_main_flow(~was_there, sizes, flows.destination, flows.origin)
    ended, merged = by_main_flow(sizes == 0, old_sizes, flows.origin, flows.destination)
    return table[sizes > 0], Changes(born, split, merged, ended, flows)
