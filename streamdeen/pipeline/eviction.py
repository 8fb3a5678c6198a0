"""Keep a network within its caps, by evicting the vertices and pairs that are longest silent."""

import numpy as np
import pyarrow as pa

from streamdeen.arrays.sets import mask_of
from streamdeen.forecast import floods
from streamdeen.forecast.memory import PairMemory, keep_rows
from streamdeen.pipeline import models
from streamdeen.pipeline.state import Network
from streamdeen.settings import Settings
from streamdeen.stream.pairs import (
    pair_ends,
)

_SHARE_KEPT = 0.9
"""Eviction goes down to this share of a cap, so that most windows need none."""


def within_caps(network: Network, settings: Settings) -> tuple[Network, pa.Array | None]:
    """Evict the longest silent vertices and pairs of a network that is over its caps.

    Those of a surge go first, so that it cannot push out the network that was there before it.
    Return what is left, and the ids of the evicted vertices if there are any.
    """
    evicted = None
    if len(network.ids) > settings.max_vertices:
        stays = _staying_vertices(network, int(settings.max_vertices * _SHARE_KEPT))
        evicted = None if stays.all() else network.ids.filter(~stays)
        network = keep_vertices(network, stays)
    if network.memory.pairs.size > settings.max_pairs:
        room = int(settings.max_pairs * _SHARE_KEPT)
        network = network._replace(memory=_evict_pairs(network.memory, room))
    return network, evicted


def _staying_vertices(network: Network, room: int) -> np.ndarray:
    """Mark the `room` most recently active vertices, and any with an edge in an open slot."""
    model, memory = network.model, network.memory
    times = np.max([role.column("last_time") for role in memory.roles], axis=0)
    stays = _most_recent(np.where(memory.standing() < 1, -np.inf, times), room)
    stays |= mask_of(len(stays), model.active, model.edges.src, model.edges.dst)
    return stays


def keep_vertices(network: Network, stays: np.ndarray) -> Network:
    """Keep the vertices that a mask marks, and renumber them. The last forecast stays as it is."""
    memory = network.memory
    return models.keep_vertices(network, stays)._replace(
        ids=network.ids.filter(stays),
        floods=floods.keep_vertices(network.floods, stays),
        memory=keep_rows(memory, stays, np.ones(memory.pairs.size, bool)),
    )


def _evict_pairs(memory: PairMemory, room: int) -> PairMemory:
    """Keep the `room` pairs that met most recently."""
    everyone = np.ones(memory.vertices, bool)
    times, of_surge = memory.pairs.column("last_time"), memory.standing() < 1
    if of_surge.any():
        src, dst = pair_ends(memory.keys)
        times[memory.rows[of_surge[src] | of_surge[dst]]] = -np.inf
    return keep_rows(memory, everyone, _most_recent(times, room))


def _most_recent(times: np.ndarray, room: int) -> np.ndarray:
    """Mark the `room` latest of these times. Among equal times, the first are marked."""
    earliest = np.partition(times, -room)[-room]
    stays = times > earliest
    stays[np.flatnonzero(times == earliest)[: room - stays.sum()]] = True
    return stays
