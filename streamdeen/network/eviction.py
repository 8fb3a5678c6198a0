"""Hold a network to its caps. The vertices and pairs that have been silent longest go first."""

import numpy as np

from streamdeen.arrays.layered import Layered
from streamdeen.arrays.sets import marked
from streamdeen.forecast import memory as pair_memory
from streamdeen.forecast.memory import Memory
from streamdeen.model import online
from streamdeen.network.state import Network
from streamdeen.settings import Settings

_REFILL = 0.9
"""A cap that is passed is undercut by a tenth, so that most windows evict nothing."""


def within_caps(network: Network, settings: Settings) -> Network:
    if len(network.ids) > settings.max_vertices:
        network = _evict_vertices(network, int(settings.max_vertices * _REFILL))
    if network.memory.pairs.size > settings.max_pairs:
        room = int(settings.max_pairs * _REFILL)
        network = network._replace(memory=_evict_pairs(network.memory, room))
    return network


def _evict_vertices(network: Network, room: int) -> Network:
    """A vertex with an edge in the slots that were just fitted always stays."""
    model, memory = network.model, network.memory
    stays = _latest(np.max([_last_times(role) for role in memory.roles], axis=0), room)
    stays |= marked(len(stays), model.active, model.edges.src, model.edges.dst)
    return network._replace(
        ids=network.ids.filter(stays),
        model=online.select(model, stays),
        memory=pair_memory.select(memory, stays, np.ones(memory.pairs.size, bool)),
    )


def _evict_pairs(memory: Memory, room: int) -> Memory:
    everyone = np.ones(memory.vertices, bool)
    return pair_memory.select(memory, everyone, _latest(_last_times(memory.pairs), room))


def _last_times(tallies: Layered) -> np.ndarray:
    return tallies.map(lambda rows: rows["last_time"])


def _latest(times: np.ndarray, room: int) -> np.ndarray:
    """Mark so many. Of those with equal times, the first stay."""
    earliest = np.partition(times, -room)[-room]
    stays = times > earliest
    stays[np.flatnonzero(times == earliest)[: room - stays.sum()]] = True
    return stays
