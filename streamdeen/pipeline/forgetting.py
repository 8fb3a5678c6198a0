"""Remove chosen vertices from a network's state, and from the events that it has yet to learn.

Their ids, pairs, counters and beliefs go. What their events have taught about other vertices, and
about the network as a whole, cannot be taken apart from the rest, and stays.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.arrays.sets import new_numbers
from streamdeen.forecast.leaders import community_leaders
from streamdeen.forecast.lists import Forecast, Links
from streamdeen.forecast.network import Network
from streamdeen.model import online
from streamdeen.pipeline.state import keep_vertices
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, folded
from streamdeen.stream.pairs import mark_side


class Unwanted(NamedTuple):
    """The vertices to forget: their ids as an event's source, and as its target."""

    src: Sequence[str]
    dst: Sequence[str]

    @classmethod
    def of(
        cls, ids: Sequence[str], side: Literal["src", "dst"] | None, settings: Settings
    ) -> "Unwanted":
        """Choose the vertices with these ids. Only a bipartite network has a `side` to keep to."""
        ids = folded(ids).to_pylist() if settings.fold_case else ids
        side = side if settings.bipartite else None
        return cls(() if side == "dst" else ids, () if side == "src" else ids)

    def in_events(self, events: Events) -> np.ndarray:
        """Mark the events that have one of the vertices at either end."""
        return _among(events["src"], self.src) | _among(events["dst"], self.dst)

    def in_network(self, network: Network, settings: Settings) -> np.ndarray:
        """Mark the vertices among those that a network has learned."""
        return _among(network.ids, self.as_stored(settings))

    def as_stored(self, settings: Settings) -> list[str]:
        """Return the ids as a network holds them, which in a bipartite one tell the side."""
        if not settings.bipartite:
            return list(self.src)
        sides = self._asdict().items()
        return [each for side, ids in sides for each in mark_side(_texts(ids), side).to_pylist()]


class Removed(NamedTuple):
    """How much was found to forget."""

    vertices: int = 0  # that had been learned
    events: int = 0  # that were waiting for their windows to close, or to be folded in


def without_vertices(network: Network, gone: np.ndarray) -> Network:
    """Return the network without the vertices that a mask marks, and with the rest renumbered.

    At least one must stay. The last forecast is pruned and not ranked again, so the rest of it
    stays as it was published.
    """
    stays = ~gone
    numbers = new_numbers(stays)

    def pruned(links: Links) -> Links:
        src, dst, p = links.take(stays[links.src] & stays[links.dst])
        return Links(numbers[src], numbers[dst], p)

    sources, links, new_links = network.forecast
    network = keep_vertices(network, stays)
    return network._replace(
        forecast=Forecast(numbers[sources[stays[sources]]], pruned(links), pruned(new_links)),
        leaders=community_leaders(online.predictive_distribution(network.model)),
    )


def _texts(ids: Sequence[str]) -> pa.Array:
    return pa.array(ids, pa.large_string())


def _among(column: pa.Array | pa.ChunkedArray, ids: Sequence[str]) -> np.ndarray:
    return np.asarray(pc.is_in(column, _texts(ids)), bool)
