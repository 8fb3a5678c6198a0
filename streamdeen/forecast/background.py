"""The background: what is known of the vertices that have long been silent, worked out seldom.

Scoring needs tables with a row for each vertex: its strongest partners, the steps of the walks, and
its memberships averaged over its partners. In a large network nearly every vertex is silent in
nearly every window, and its rows hardly change. So they are computed for all vertices only now and
then, and in each window again for the `foreground` alone, which is those that have had an event
since shortly before that.

A network that is small, or mostly active, has no background, and all its vertices are foreground.
Whether and when a background is made follows from the state, and never from what is published.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.forecast.memory import PairMemory
from streamdeen.model.online import dormancy

SETTLING_SLOTS = 8
"""A vertex stays in the foreground if it had an event in this many slots before the background.

By then its latest events have faded from the fast decays, and its rows change only slowly.
"""
ROOT_STEPS = 255
_FEWEST_VERTICES = 4096
_ACTIVE_SHARE, _FOREGROUND_SHARE = 0.25, 0.5
"""A background is made while at most the first share is active, and kept up to the second."""


class Background(NamedTuple):
    """What the models said of every vertex in one slot. It has no row for those that came later.

    The rows that follow from pair memory alone are not here, but are derived again after a restart.
    """

    slot: int  # the `PairMemory.windows` at which it was made
    activity: np.ndarray  # see `Scorer.activity`: [role, vertex]
    notable: np.ndarray  # the sorted vertices that were among anyone's likeliest targets
    roots: dict[str, np.ndarray]  # by model, `ModelTables.roots` in `ROOT_STEPS`, as bytes
    walk_totals: np.ndarray  # see `Graphs.totals`


def foreground(memory: PairMemory, background: Background | None) -> np.ndarray:
    """Return the sorted vertices whose rows are computed in every window."""
    if background is None:
        return np.arange(memory.vertices, dtype=np.int32)
    return np.flatnonzero(_is_recent(memory, background.slot)).astype(np.int32)


def is_stale(memory: PairMemory, background: Background) -> bool:
    """Tell whether a background is too old, or saves too little."""
    touched = int(np.count_nonzero(_is_recent(memory, background.slot)))
    is_old = dormancy.is_due(memory.windows - background.slot, memory.vertices, touched)
    return is_old or touched > _FOREGROUND_SHARE * memory.vertices


def would_pay(memory: PairMemory) -> bool:
    """Tell whether so many vertices are silent that a background is worth making now."""
    is_large = memory.vertices >= _FEWEST_VERTICES
    return is_large and _is_recent(memory, memory.windows).mean() <= _ACTIVE_SHARE


def _is_recent(memory: PairMemory, slot: int) -> np.ndarray:
    return memory.last_slots() > slot - SETTLING_SLOTS
