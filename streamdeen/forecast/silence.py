"""Silence, which is the one measure of how inactive a vertex is, and all that is decided by it.

A vertex's silence is the number of slots, or windows with events, since its last event. As that
grows, less is spent on the vertex:

- Once its events have left the open slots it is dormant, and the models update it cheaply. They
  see that from their own edges, in `model.online.dormancy`.
- Once it is silent for longer than `quiet_after` it is quiet. It then gets no `links` message, but
  may be in the lists of others. Where most are quiet, the forecast is made on a `subnetwork`.
- When the network is over a cap, the longest silent vertices and pairs are evicted.

All this follows from pair memory, so nothing is stored for it, and the settings may change between
runs.
"""

import logging
import math

import numpy as np

from streamdeen.arrays.sets import mask_of
from streamdeen.forecast import floods
from streamdeen.forecast.memory import PairMemory
from streamdeen.forecast.network import Network
from streamdeen.settings import Settings
from streamdeen.stream.pairs import pair_ends

_SUGGESTED_VALUES = (100, 30, 10)
_LEAST_QUIET_SHARE, _FEWEST_QUIET_SOURCES = 0.8, 2000
"""The setting is suggested if it would save this share of the messages, and this many a window."""
_log = logging.getLogger(__name__)


def of(memory: PairMemory) -> np.ndarray:
    """Return how many slots have passed since an event of each vertex was last counted."""
    return memory.windows - np.max([role.column("window") for role in memory.roles], axis=0)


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


class QuietAdvisor:
    """Suggests `quiet_after` in the log, when a forecast is large and mostly for silent vertices.

    It then says nothing for `interval` seconds, or by default ever again.
    """

    def __init__(self, settings: Settings, interval: float = math.inf) -> None:
        self._interval = interval
        self._next_time = -math.inf if settings.quiet_after is None else math.inf

    def observe(self, name: str, network: Network, now: float = 0.0) -> None:
        """Look at the forecast that the network `name` has just made, at the time `now`."""
        sources = network.forecast.sources
        if now < self._next_time or len(sources) < _FEWEST_QUIET_SOURCES:
            return
        silences = of(network.memory)[sources]
        for windows in _SUGGESTED_VALUES:
            quiet = int(is_quiet(silences, windows).sum())
            if quiet >= max(_FEWEST_QUIET_SOURCES, _LEAST_QUIET_SHARE * len(sources)):
                self._next_time = now + self._interval
                _log.warning(
                    f"{quiet:,} of the {len(sources):,} vertices that are ranked and published in "
                    f"every window have been silent for over {windows} windows. --quiet-after "
                    f"{windows} would leave them out until their next event, which saves time and "
                    "messages; `streamdeen evaluate` shows what it costs in recall",
                    extra={"fields": {"network": name}},
                )
                return
