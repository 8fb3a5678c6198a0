"""Make a network's state, add and remove its vertices, and extract the part that is published."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.forecast import floods, silence
from streamdeen.forecast.births import BirthForecast
from streamdeen.forecast.lists import Forecast, no_forecast
from streamdeen.forecast.memory import keep_rows
from streamdeen.forecast.network import Network
from streamdeen.forecast.scorers import scorer_class
from streamdeen.pipeline.components import COMPONENTS
from streamdeen.settings import Settings
from streamdeen.stream.events import Events
from streamdeen.stream.pairs import Pairs, distinct_pairs, mark_sides, number_vertices

_SHARE_KEPT = 0.9
"""Eviction goes down to this share of a cap, so that most windows need none."""


def new_network(settings: Settings) -> Network:
    """Return the state of a network that has seen no event."""
    return Network(
        ids=pa.array([], pa.large_string()),
        open_slots=np.zeros(0, np.int64),
        start=None,
        forecast=no_forecast(),
        leaders=np.zeros((settings.communities, 0), np.int32),
        **{name: component.first(settings) for name, component in COMPONENTS.items()},
    )


def admit(network: Network, vertices: int, settings: Settings) -> tuple[floods.Floods, float]:
    """Look for a surge in events that bring the network to this many `vertices`.

    Return its record of floods, and the standing of the newcomers, which is below 1 in a surge.
    """
    if not scorer_class(settings).keeps_floods_apart:
        return network.floods, 1.0
    return floods.admit(network.floods, vertices - len(network.ids), network.volume.windows)


def keep_vertices(network: Network, stays: np.ndarray) -> Network:
    """Keep the vertices that a mask marks, and renumber them. The last forecast stays as it is."""
    renumbered = {
        name: component.renumber(state, stays)
        for name, component in COMPONENTS.items()
        if component.renumber and (state := getattr(network, name))
    }
    return network._replace(ids=network.ids.filter(stays), **renumbered)


def within_caps(network: Network, settings: Settings) -> tuple[Network, pa.Array | None]:
    """Evict the longest silent vertices and pairs of a network that is over its caps.

    Return what is left, and the ids of the evicted vertices if there are any.
    """
    evicted = None
    if len(network.ids) > settings.max_vertices:
        stays = silence.staying_vertices(network, int(settings.max_vertices * _SHARE_KEPT))
        evicted = None if stays.all() else network.ids.filter(~stays)
        network = keep_vertices(network, stays)
    if (memory := network.memory).pairs.size > settings.max_pairs:
        stays = silence.staying_pairs(memory, int(settings.max_pairs * _SHARE_KEPT))
        memory = keep_rows(memory, np.ones(memory.vertices, bool), stays)
        network = network._replace(memory=memory, background=None)
    return network, evicted


def numbered_pairs(ids: pa.Array, events: Events, settings: Settings) -> tuple[pa.Array, Pairs]:
    """Return `ids` with the events' new vertices appended, and the events' distinct pairs."""
    if settings.bipartite:
        events = mark_sides(events)
    ids, src, dst = number_vertices(ids, events)
    return ids, distinct_pairs(
        src, dst, events, directed=settings.ordered, width=settings.grid.width
    )


class Publication(NamedTuple):
    """What the forecast messages need to know of a network.

    It refers to none of the large state, so a caller may keep it while the network moves on.
    """

    start: int  # the start of the window that is forecast
    ids: pa.Array
    forecast: Forecast  # of the sources that are published
    ranked: Forecast  # of all that have been ranked, among which are the most active
    communities: np.ndarray  # the main community of each of the forecast's sources
    groups: np.ndarray  # the group of each of them
    group_sizes: tuple[np.ndarray, np.ndarray]  # the number and the size of every group
    weights: np.ndarray  # each community's expected share of the edges
    leaders: np.ndarray  # each community's most active vertices: [community, rank]
    newcomers: BirthForecast  # how many new vertices the next window will bring


def publication_of(network: Network, forecast: Forecast) -> Publication:
    """Extract what is published with these lists, from a network that has closed a window."""
    assert network.start is not None
    model = network.model
    return Publication(
        network.start,
        network.ids,
        forecast,
        network.forecast,
        model.beliefs.take(forecast.sources)["memberships"].argmax(axis=1),
        network.groups.members.take(forecast.sources)["group"],
        network.groups.sizes(),
        model.next_slot.weights,
        network.leaders,
        network.newcomers,
    )
