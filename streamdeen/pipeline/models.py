"""The online models of a network, as a list: each step here is taken for every one of them.

The paper's model learns from all of a window's pairs. The blend adds the two-sided model, which
learns from first meetings alone.
"""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from streamdeen.arrays import resources
from streamdeen.forecast.memory import PairMemory
from streamdeen.model import online
from streamdeen.model.online import OnlineModel, OnlineOptions
from streamdeen.pipeline import state
from streamdeen.pipeline.state import Network
from streamdeen.settings import Settings
from streamdeen.stream.pairs import Pairs

_FEW_ACTIVE, _MANY_ACTIVE = 2000, 250_000
"""Between these numbers of active vertices, the models are fitted side by side."""


class _Kind(NamedTuple):
    """One of the models that a network may have."""

    field: str  # of `Network`, which holds None there if it lacks this model
    options: Callable[[Settings], OnlineOptions]
    edges_among: Callable[[Pairs, PairMemory], Pairs]  # given the memory from before those pairs


def _first_meetings(pairs: Pairs, memory: PairMemory) -> Pairs:
    """Return the pairs that had never met, once each."""
    first = pairs.take(memory.rows_of(pairs.src, pairs.dst) < 0)
    return first._replace(strength=np.ones_like(first.strength))


_KINDS = (
    _Kind("model", state.model_options, lambda pairs, _: pairs),
    _Kind("two_sided", state.two_sided_options, _first_meetings),
)


def of(network: Network) -> dict[_Kind, OnlineModel]:
    """Return the models that a network has. The paper's is the first."""
    return {kind: model for kind in _KINDS if (model := getattr(network, kind.field))}


def is_huge(network: Network) -> bool:
    """Whether so many vertices are active that memory matters more than time."""
    return len(network.model.active) > _MANY_ACTIVE


def fit(
    network: Network, pairs: Pairs, start: int, settings: Settings
) -> tuple[Network, float | None]:
    """Fit the models to a new slot, and return the network and the paper's model's ELBO per edge.

    If any fit is not finite, all the models stay as they were, and the ELBO is None.
    """
    models = of(network)
    # Side by side, one fit uses the cores while another is in a step that runs on one thread.
    # That is too slow to start for a small network, and takes too much memory for a huge one.
    is_side_by_side = len(network.model.active) > _FEW_ACTIVE and not is_huge(network)
    sizes = [2, _FEW_ACTIVE] if is_side_by_side else [2]  # two threads compile in no set order
    edges = {kind: kind.edges_among(pairs, network.memory) for kind in models}

    def advance(kind: _Kind) -> tuple[OnlineModel, float]:
        own = edges[kind]
        return online.advance(models[kind], kind.options(settings), own.src, own.dst, own.strength)

    try:
        for vertices, kind in product(sizes, models):
            online.warm_up(kind.options(settings)._replace(seed=0), vertices)
        results = resources.in_threads(advance, list(models), when=is_side_by_side)
    except FloatingPointError:
        return network, None
    fitted = {kind: model for kind, (model, _) in zip(models, results, strict=True)}
    starts = np.append(network.open_slots, start)
    still_open = starts[1:] if len(starts) >= settings.lag else starts
    network = _changed(network, lambda kind, _: fitted[kind])
    return network._replace(open_slots=still_open), results[0][1]


def add_vertices(network: Network, settings: Settings, standing: float = 1.0) -> Network:
    """Give the models the vertices of `network.ids` that they lack, with no edges."""
    vertices = len(network.ids)
    if all(len(model.born) == vertices for model in of(network).values()):
        return network
    return _changed(
        network,
        lambda kind, model: online.add_vertices(model, kind.options(settings), vertices, standing),
    )


def add_late_pairs(network: Network, pairs: Pairs, age: int, settings: Settings) -> Network:
    """Add pairs to the slot of this `age`, in each model that still has that slot open.

    The newest slot has age 0. `network.ids` must hold the pairs' ends, and its memory not yet.
    """

    def add(kind: _Kind, model: OnlineModel) -> OnlineModel:
        options = kind.options(settings)
        if (slot := options.lag - 2 - age) < 0:
            return online.add_vertices(model, options, len(network.ids))
        edges = kind.edges_among(pairs, network.memory)
        return online.add_edges(model, options, slot, edges.src, edges.dst, edges.strength)

    return _changed(network, add)


def keep_vertices(network: Network, stays: np.ndarray) -> Network:
    """Keep the vertices that a mask marks in the models, and renumber them."""
    return _changed(network, lambda _, model: online.keep_vertices(model, stays))


def _changed(network: Network, change: Callable[[_Kind, OnlineModel], OnlineModel]) -> Network:
    fields: dict[str, Any] = {kind.field: change(kind, each) for kind, each in of(network).items()}
    return network._replace(**fields)
