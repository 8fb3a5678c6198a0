"""Hold a network to its caps. The vertices and pairs that have been silent longest go first."""

import numpy as np

from streamdeen.forecast.memory import Memory
from streamdeen.model import online
from streamdeen.network.state import Network
from streamdeen.settings import Settings
from streamdeen.stream.pairs import pair_ends, pair_keys

_REFILL = 0.9
"""A cap that is passed is undercut by a tenth, so that most windows evict nothing."""


def within_caps(network: Network, settings: Settings) -> Network:
    if len(network.ids) > settings.max_vertices:
        network = _evict_vertices(network, int(settings.max_vertices * _REFILL))
    listings = 1 if settings.ordered else 2
    if len(network.memory.keys) > listings * settings.max_pairs:
        room = listings * int(settings.max_pairs * _REFILL)
        network = network._replace(memory=_evict_pairs(network.memory, room))
    return network


def _evict_vertices(network: Network, room: int) -> Network:
    """A vertex with an edge in the slots that were just fitted always stays."""
    memory = network.memory
    last_heard = np.maximum(memory.senders.last_time, memory.receivers.last_time)
    stays = np.zeros(memory.vertices, bool)
    stays[np.argsort(-last_heard, kind="stable")[:room]] = stays[network.model.active] = True

    numbers = np.cumsum(stays) - 1
    src, dst = pair_ends(memory.keys)
    both = stays[src] & stays[dst]
    return network._replace(
        ids=network.ids.filter(stays),
        model=online.select(network.model, stays),
        memory=Memory(
            keys=pair_keys(numbers[src[both]], numbers[dst[both]]),
            pairs=memory.pairs.take(np.flatnonzero(both)),
            senders=memory.senders.take(np.flatnonzero(stays)),
            receivers=memory.receivers.take(np.flatnonzero(stays)),
        ),
        outlook=network.outlook._replace(shares=network.outlook.shares.compress(stays, axis=1)),
    )


def _evict_pairs(memory: Memory, room: int) -> Memory:
    src, dst = pair_ends(memory.keys)
    # Ties are broken so that the two listings of an unordered pair stay or go together.
    order = np.lexsort((np.minimum(src, dst), np.maximum(src, dst), -memory.pairs.last_time))
    kept = np.sort(order[:room])
    return memory._replace(keys=memory.keys[kept], pairs=memory.pairs.take(kept))
