"""Add events to a network after their windows have closed."""

import numpy as np

from streamdeen.arrays.sets import find
from streamdeen.forecast.memory import remember
from streamdeen.model import online
from streamdeen.network import state
from streamdeen.network.state import Network
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, split_by
from streamdeen.stream.pairs import (
    Pairs,
    pair_keys,
    strength,
    summed_weight,
)
from streamdeen.stream.windows import Grid


def fold(network: Network, late: Events, settings: Settings) -> Network:
    """Add events of an open slot as if they had come in time, and others to pair memory alone."""
    opened = network.open_slots
    starts = Grid(settings.window, settings.origin).starts(late["time"].to_numpy())
    in_slot = np.isin(starts, opened)
    if not in_slot.all():
        ids, pairs = state.numbered_pairs(network.ids, late.filter(~in_slot), settings)
        network = network._replace(
            ids=ids,
            model=online.admit(network.model, state.model_options(settings), len(ids)),
            memory=remember(network.memory, pairs, age=len(opened)),
        )
        late = late.filter(in_slot)
    ages = len(opened) - np.searchsorted(opened, late["time"].to_numpy(), side="right")
    for minus_age, events in split_by(late, -ages):
        slot = settings.lag - 2 + minus_age
        ids, pairs = state.numbered_pairs(network.ids, events, settings)
        extra = _beyond(pairs, network.model, slot)
        options = state.model_options(settings)
        network = network._replace(
            ids=ids,
            model=online.amend(network.model, options, slot, extra.src, extra.dst, extra.strength),
            memory=remember(network.memory, extra, age=-minus_age),
        )
    return network


def _beyond(pairs: Pairs, model: online.Model, slot: int) -> Pairs:
    """What the pairs add to those that the slot holds already."""
    _, src, dst, strengths = (column[model.edges.slot == slot] for column in model.edges)
    found, rows = find(pair_keys(pairs.src, pairs.dst), pair_keys(src, dst))
    held = np.bincount(rows, strengths[found], len(pairs.src))
    together = strength(summed_weight(held) + summed_weight(pairs.strength))
    return pairs._replace(
        meetings=np.bincount(rows, minlength=len(pairs.src)) == 0,
        strength=np.maximum(together - held, 0).astype(np.float32),
    )
