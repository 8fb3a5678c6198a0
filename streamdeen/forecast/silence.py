"""Silence, which is the one measure of how inactive a vertex is, and all that is decided by it.

A vertex's silence is the number of slots, or windows with events, since its last event. As that
grows, less is spent on the vertex:

- Once its events have left the open slots it is dormant, and the models update it cheaply. They
  see that from their own edges, in `model.online.dormancy`.
- In a large network it then sinks into the `background`, whose tables are seldom rebuilt.
- Under --publish changed, it is published less often; see `publishing`. Once it is silent for
  longer than `quiet_after` it is quiet, and is not published at all. It may be in the lists of
  others.
- When the network is over a cap, the longest silent vertices and pairs are evicted.

Silence follows from pair memory, so the settings may change between runs.
"""

import math

import numpy as np

from streamdeen.arrays.sets import mask_of
from streamdeen.forecast import floods
from streamdeen.forecast.memory import PairMemory
from streamdeen.forecast.network import Network
from streamdeen.stream.pairs import pair_ends


def of(memory: PairMemory) -> np.ndarray:
    """Return how many slots have passed since an event of each vertex was last counted."""
    return memory.windows - memory.last_slots()


def is_quiet(silences: np.ndarray, quiet_after: int | None) -> np.ndarray:
    """Mark the vertices that get no forecast of their own. The others are awake."""
    return silences > (math.inf if quiet_after is None else quiet_after)


def staying_vertices(network: Network, room: int) -> np.ndarray:
    """Mark the `room` vertices that have been silent least long, and any that are not dormant.

    Times break the ties between equal silences. The vertices of a surge go before all others, so
    that it cannot push out the network that was there before it.
    """
    model, memory = network.model, network.memory
    times = np.max([role.column("last_time") for role in memory.roles], axis=0)
    stays = _most_recent(np.where(memory.standing() < 1, -np.inf, times), room)
    return stays | mask_of(len(stays), model.active, model.edges.src, model.edges.dst)


def staying_pairs(memory: PairMemory, room: int) -> np.ndarray:
    """Mark the `room` pairs that have been silent least long. Those of a surge go first."""
    times, standing = memory.pairs.column("last_time"), memory.standing()
    if standing.min() < 1:
        times[memory.rows[floods.is_of_surge(standing, *pair_ends(memory.keys))]] = -np.inf
    return _most_recent(times, room)


def _most_recent(times: np.ndarray, room: int) -> np.ndarray:
    """Mark the `room` latest of these times. Among equal times, the first are marked."""
    earliest = np.partition(times, -room)[-room]
    stays = times > earliest
    stays[np.flatnonzero(times == earliest)[: room - stays.sum()]] = True
    return stays
