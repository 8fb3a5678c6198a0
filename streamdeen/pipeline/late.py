"""Fold in the events that came after their windows had closed."""

import numpy as np

from streamdeen.arrays.sets import find
from streamdeen.forecast import floods
from streamdeen.forecast.memory import add_pairs
from streamdeen.forecast.network import Network
from streamdeen.model.online import OnlineModel
from streamdeen.pipeline import models, state
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, split_by
from streamdeen.stream.pairs import (
    Pairs,
    mark_sides,
    number_vertices,
    pair_keys,
    strength,
    summed_weight,
)


def fold_late_events(network: Network, late: Events, settings: Settings) -> Network:
    """Add events whose windows have already closed.

    Those of an open slot are added as if they had come in time. The others, and those of a
    surge, go to pair memory alone.
    """
    if not len(late):
        return network
    open_slots = network.open_slots
    starts = settings.grid.starts(late["time"].to_numpy())
    of_surge, standing = _late_surge(network, late, settings)
    in_slot = np.isin(starts, open_slots) & ~of_surge
    if not in_slot.all():
        ids, pairs = state.numbered_pairs(network.ids, late.filter(~in_slot), settings)
        memory = add_pairs(network.memory, pairs, age=len(open_slots), standing=standing)
        network = models.add_vertices(network._replace(ids=ids, memory=memory), settings, standing)
        late = late.filter(in_slot)
    # The newest slot has age 0. The oldest is folded in first.
    ages = len(open_slots) - np.searchsorted(open_slots, late["time"].to_numpy(), side="right")
    for minus_age, events in split_by(late, -ages):
        age = -minus_age
        ids, pairs = state.numbered_pairs(network.ids, events, settings)
        extra = _added_to_slot(pairs, network.model, settings.lag - 2 - age)
        network = models.add_late_pairs(network._replace(ids=ids), extra, age, settings)
        network = network._replace(memory=add_pairs(network.memory, extra, age=age))
    return network


def _late_surge(network: Network, late: Events, settings: Settings) -> tuple[np.ndarray, float]:
    """Mark the late events that belong to a surge, and return the standing of their newcomers."""
    ids, src, dst = number_vertices(network.ids, mark_sides(late) if settings.bipartite else late)
    newcomers, (_, standing) = len(ids) - len(network.ids), state.admit(network, len(ids), settings)
    of_all = np.append(network.memory.standing(), np.full(newcomers, standing))
    return floods.is_of_surge(of_all, src, dst), standing


def _added_to_slot(pairs: Pairs, model: OnlineModel, slot: int) -> Pairs:
    """Return what late pairs add to those that the slot holds already.

    A pair meets at most once in a window, and its strength is not linear in its summed weight.
    """
    _, src, dst, strengths = (column[model.edges.slot == slot] for column in model.edges)
    found, rows = find(pair_keys(pairs.src, pairs.dst), pair_keys(src, dst))
    held = np.bincount(rows, strengths[found], len(pairs.src))
    together = strength(summed_weight(held) + summed_weight(pairs.strength))
    return pairs._replace(
        meetings=np.bincount(rows, minlength=len(pairs.src)) == 0,
        strength=np.maximum(together - held, 0).astype(np.float32),
    )
