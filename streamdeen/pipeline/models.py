"""The online models of a network, as a list: each step here is taken for every one of them.

The paper's model learns from all of a window's pairs. The blend adds the two-sided model, which
learns from first meetings alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from streamdeen.arrays import resources
from streamdeen.forecast.memory import PairMemory
from streamdeen.forecast.network import Network
from streamdeen.forecast.scorers import scorer_class
from streamdeen.model import backend, online
from streamdeen.model.online import OnlineModel, OnlineOptions
from streamdeen.settings import Settings
from streamdeen.stream.pairs import Pairs

_FEW_ACTIVE, _MANY_ACTIVE = 2000, 250_000
"""Between these numbers of active vertices, the models are fitted side by side."""


def model_options(settings: Settings) -> OnlineOptions:
    """Pick out the settings that the online model needs."""
    attention = settings.dynamics == "attas"
    return OnlineOptions(
        settings.communities,
        settings.lag,
        attention,
        settings.ordered,
        settings.seed,
        thorough=scorer_class(settings).needs_thorough_fit,
    )


def two_sided_options(settings: Settings) -> OnlineOptions:
    """Return the options of the two-sided model: four mixtures of four communities.

    It finds each edge's sides by itself, and so has no use for its direction. More open slots
    than two would cost time and gain next to nothing.
    """
    return OnlineOptions(
        4, min(settings.lag, 2), False, False, settings.seed, two_sided=True, mixtures=4
    )


def _first_meetings(pairs: Pairs, memory: PairMemory) -> Pairs:
    """Return the pairs that had never met, once each."""
    first = pairs.take(memory.rows_of(pairs.src, pairs.dst) < 0)
    return first._replace(strength=np.ones_like(first.strength))


class _Kind(NamedTuple):
    """What sets one of `network.MODELS` apart from the others."""

    options: Callable[[Settings], OnlineOptions]
    edges_among: Callable[[Pairs, PairMemory], Pairs]  # given the memory from before those pairs


_KINDS = {
    "model": _Kind(model_options, lambda pairs, _: pairs),
    "two_sided": _Kind(two_sided_options, _first_meetings),
}


def first(name: str, settings: Settings) -> OnlineModel | None:
    """Return the named model before any event, or None if the scorer has no use for it."""
    is_used = name in scorer_class(settings).models
    return online.new_model(_KINDS[name].options(settings)) if is_used else None


def is_huge(network: Network) -> bool:
    """Whether so many vertices are active that memory matters more than time."""
    return len(network.model.active) > _MANY_ACTIVE


def fit(
    network: Network, pairs: Pairs, start: int, settings: Settings
) -> tuple[Network, float | None]:
    """Fit the models to a new slot, and return the network and the paper's model's ELBO per edge.

    If any fit is not finite, all the models stay as they were, and the ELBO is None.
    """
    models = network.models
    # Side by side, one fit uses the cores while another is in a step that runs on one thread.
    # That is too slow to start for a small network, and takes too much memory for a huge one.
    is_side_by_side = len(network.model.active) > _FEW_ACTIVE and not is_huge(network)
    is_side_by_side |= not backend.compilations()  # the first fit loads or compiles its programs
    options = {name: _KINDS[name].options(settings) for name in models}
    edges = {name: _KINDS[name].edges_among(pairs, network.memory) for name in models}

    def advance(name: str) -> tuple[OnlineModel, float]:
        own = edges[name]
        return online.advance(models[name], options[name], own.src, own.dst, own.strength)

    try:
        results = resources.in_threads(advance, list(models), when=is_side_by_side)
    except FloatingPointError:
        return network, None
    fitted = {name: model for name, (model, _) in zip(models, results, strict=True)}
    starts = np.append(network.open_slots, start)
    still_open = starts[1:] if len(starts) >= settings.lag else starts
    return _changed(network, fitted.get)._replace(open_slots=still_open), results[0][1]


def with_all_vertices(
    name: str, network: Network, settings: Settings, standing: float = 1.0
) -> OnlineModel | None:
    """Give the named model the vertices of `network.ids` that it lacks, with no edges."""
    model, vertices = network.models.get(name), len(network.ids)
    if model is None or len(model.born) == vertices:
        return model
    return online.add_vertices(model, _KINDS[name].options(settings), vertices, standing)


def add_vertices(network: Network, settings: Settings, standing: float) -> Network:
    """Give every model the vertices that it lacks."""
    return _changed(network, lambda name: with_all_vertices(name, network, settings, standing))


def add_late_pairs(network: Network, pairs: Pairs, age: int, settings: Settings) -> Network:
    """Add pairs to the slot of this `age`, in each model that still has that slot open.

    The newest slot has age 0. `network.ids` must hold the pairs' ends, and its memory not yet.
    """

    def add(name: str) -> OnlineModel | None:
        options = _KINDS[name].options(settings)
        if (slot := options.lag - 2 - age) < 0:
            return with_all_vertices(name, network, settings)
        new = _KINDS[name].edges_among(pairs, network.memory)
        return online.add_edges(network.models[name], options, slot, new.src, new.dst, new.strength)

    return _changed(network, add)


def _changed(network: Network, change: Callable[[str], OnlineModel | None]) -> Network:
    fields: dict[str, Any] = {name: change(name) for name in network.models}
    return network._replace(**fields)
