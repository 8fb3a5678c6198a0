"""The components of a network's state: how each begins, follows the windows, and is renumbered.

A component is a field of `Network`, and is stored in a checkpoint under that name. Everything that
creates, updates or renumbers a network goes through `COMPONENTS`, so a new one needs only its field
and its entry here.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamdeen.forecast import births, floods, level, memory, panel
from streamdeen.forecast.calibration import no_calibrations
from streamdeen.forecast.features import volume
from streamdeen.forecast.features.builder import prior_blend
from streamdeen.forecast.groups import state as groups
from streamdeen.forecast.groups import tracking
from streamdeen.forecast.network import MODELS, Network
from streamdeen.forecast.surprises import detector
from streamdeen.model import online
from streamdeen.pipeline import models
from streamdeen.settings import Settings
from streamdeen.stream.pairs import Pairs


class Observation(NamedTuple):
    """A closed window with events, as the components see it."""

    start: int
    end: int
    pairs: Pairs
    ordinary: Pairs  # the same, without those of a surge
    arrivals: np.ndarray  # when each new vertex came, from 0 at the start to 1 at the end
    standing: float  # of the new vertices, which is below 1 if they are a surge
    settings: Settings


class Component(NamedTuple):
    """What can be done with one part of the state. No function changes its arguments."""

    first: Callable[[Settings], Any]
    """Returns its state before any event."""
    observe: Callable[[Network, Observation], Any] | None = None
    """Returns its state after a window. The models have been fitted, and the scorer has learned."""
    renumber: Callable[[Any, np.ndarray], Any] | None = None
    """Returns its state with only the vertices that a mask marks, if it refers to vertices."""


def _model(name: str) -> Component:
    def with_surge(network: Network, window: Observation) -> online.OnlineModel | None:
        return models.with_all_vertices(name, network, window.settings, window.standing)

    return Component(partial(models.first, name), with_surge, online.keep_vertices)


def _volume(network: Network, window: Observation) -> volume.Volume:
    """A vertex that returns from a surge is a newcomer to the volume, which left the surge out."""
    standing, pairs = network.memory.standing(), window.ordinary
    standing = np.pad(standing, (0, len(network.ids) - len(standing)))
    of_newcomers = floods.is_of_surge(standing, pairs.src, pairs.dst)
    return volume.observe(network.volume, pairs, of_newcomers, window.start, window.end)


def _level(network: Network, _: Observation) -> level.Level:
    return level.without_past_hits(network.level) if network.volume.leap else network.level


def _memory(network: Network, window: Observation) -> memory.PairMemory:
    return memory.add_pairs(memory.decay(network.memory), window.pairs, standing=window.standing)


def _groups(network: Network, window: Observation) -> groups.Groups:
    return tracking.observe(network.groups, network.memory, window.pairs)


def _newcomers(network: Network, window: Observation) -> births.BirthForecast:
    before, arrivals = network.newcomers, window.arrivals
    if window.standing < 1:
        arrivals = floods.thinned(arrivals, before.expected)
    return births.observe(before, arrivals, network.model.next_slot.newcomers)


COMPONENTS = {
    "volume": Component(lambda _: volume.no_volume(), _volume),
    "level": Component(lambda _: level.no_level(), _level),
    **{name: _model(name) for name in MODELS},
    "memory": Component(
        lambda settings: memory.new_memory(settings.grid.width, directed=settings.ordered),
        _memory,
        memory.keep_rows,
    ),
    "groups": Component(lambda _: groups.no_groups(), _groups, groups.keep_vertices),
    "newcomers": Component(lambda _: births.empty_birth_forecast(), _newcomers),
    "floods": Component(lambda _: floods.no_floods(), renumber=floods.keep_vertices),
    "detector": Component(lambda _: None, renumber=detector.keep_vertices),
    "background": Component(lambda _: None, renumber=lambda *_: None),
    "panel": Component(lambda _: None, renumber=panel.keep_vertices),
    "blend": Component(lambda settings: prior_blend(directed=settings.ordered)),
    "calibrations": Component(lambda _: no_calibrations()),
}
"""They observe a window in this order, so each sees those above it as they are after the window."""
