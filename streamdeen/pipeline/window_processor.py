"""Take one network through a closed window, and forecast the next.

The steps are these, in order:
1. Fold in the events that came late for earlier windows.
2. Score the last forecast against what happened, find any surprises, and let the blend learn.
3. Fit the models with the window as its newest slot.
4. Add the window's pairs to pair memory, and update the forecasts of volume and of new vertices.
5. Evict the longest silent vertices and pairs, if the network is over its caps.
6. Rank each vertex's likeliest partners for the next window, unless it is `quiet`.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.arrays import resources
from streamdeen.arrays.sets import find, mask_of
from streamdeen.forecast import accuracy, births, floods, level, volume
from streamdeen.forecast.accuracy import BesideCounts, Score
from streamdeen.forecast.memory import PairMemory, add_pairs, decay, keep_rows
from streamdeen.forecast.predict import no_forecast
from streamdeen.model import online
from streamdeen.model.online import OnlineModel, OnlineOptions
from streamdeen.pipeline import feedback, state
from streamdeen.pipeline.quiet import WorkingSet
from streamdeen.pipeline.state import Network
from streamdeen.pipeline.surprises import Surprises, judge, outcome_of
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, split_by
from streamdeen.stream.pairs import (
    Pairs,
    arrival_times,
    in_both_directions,
    mark_sides,
    number_vertices,
    pair_ends,
    pair_keys,
    strength,
    summed_weight,
)
from streamdeen.stream.windows import ClosedWindow

_FEW_ACTIVE, _MANY_ACTIVE = 2000, 250_000
"""Between these numbers of active vertices, the two models are fitted side by side.

Above the second, freed memory is returned to the system between the steps.
"""
_SHARE_KEPT = 0.9
"""Eviction goes down to this share of a cap, so that most windows need none."""


class WindowStats(NamedTuple):
    """What a closed window held, and how well it had been forecast."""

    events: int = 0
    pairs: int = 0
    new_vertices: int = 0
    happened: Pairs | None = None  # its pairs under each source, numbered as before any eviction
    score: Score | None = None  # how the forecast for this window did, if there was one
    beside_counts: BesideCounts | None = None  # the same, beside plain decayed counts
    surge_vertices: int = 0  # the new vertices that were kept apart as a surge, late ones too
    flooded_targets: int = 0  # the targets whose partners came back in a recurring flood
    elbo: float | None = None  # per edge; None for empty windows and for a fit that was rolled back
    evicted_ids: pa.Array | None = None  # None if no vertex was evicted
    surprises: Surprises | None = None  # None unless they were asked for and a forecast was made

    @property
    def evicted_vertices(self) -> int:
        return 0 if self.evicted_ids is None else len(self.evicted_ids)

    @property
    def rolled_back(self) -> bool:
        """Whether the model's fit was not finite, and so was undone."""
        return self.events > 0 and self.elbo is None


class WindowProcessor:
    """Owns one network's state, and takes it from window to window.

    Each step replaces `network` and changes nothing in it, so a snapshot stays as it was taken. If
    nobody holds a snapshot, the old state is freed piece by piece as the new one is built.
    """

    def __init__(self, network: Network, settings: Settings) -> None:
        self.network, self._settings = network, settings
        self._working_set: WorkingSet | None = None

    @property
    def working_set(self) -> WorkingSet:
        """What the last forecast was made on. It is slow to build, and so is kept for learning."""
        self._working_set = self._working_set or WorkingSet(self.network, self._settings)
        return self._working_set

    @resources.one_blas_thread()
    def close(self, window: ClosedWindow) -> WindowStats:
        """Learn from a window, and leave the forecast for the next one in `network`.

        A run of empty windows teaches nothing, and only changes which window is forecast.
        """
        stats = self._learn_from(window) if len(window.events) else WindowStats()
        self.network, self._working_set = (
            self.network._replace(start=window.end, forecast=no_forecast()),
            None,
        )
        self.network = self.working_set.make_forecast()
        return stats

    def rewind(self, present: int) -> None:
        """Go back from windows in the future to the last with events, up to the one at `present`.

        What the network has learned from the future windows stays.
        """
        network, grid = self.network, self._settings.grid
        times = np.append(network.memory.pairs.column("last_time"), network.open_slots)
        past = times[times < grid.end_of(present)]
        start = grid.end_of(grid.start_of(past.max())) if len(past) else present
        # Slots are found by their place from the newest, so one in the future closes them all.
        slots = network.open_slots
        slots = slots[:0] if (slots > present).any() else slots
        self.network, self._working_set = network._replace(start=start, open_slots=slots), None

    def _learn_from(self, window: ClosedWindow) -> WindowStats:
        """Run steps 1 to 5 of this module's list on a window that has events."""
        settings, known = self._settings, len(self.network.ids)
        folded = fold_late_events(self.network, window.to_fold, settings)
        ids, pairs = state.numbered_pairs(folded.ids, window.events, settings)
        width = window.end - window.start
        arrivals = (arrival_times(pairs, len(folded.ids), len(ids)) - window.start) / width
        happened = in_both_directions(pairs, directed=settings.ordered)
        stats = WindowStats(len(window.events), len(pairs.src), len(ids) - known, happened)
        folded, surprises = self._with_surprises(folded, ids, pairs, window.start)
        if folded.start is not None:
            folded, stats = self._with_outcome(folded, stats, happened)
        folded, ordinary, standing = _without_surge(folded, len(ids), pairs, settings)
        self.network, self._working_set = folded._replace(ids=ids), None
        del folded

        self._release_memory()
        self.network, elbo = _fit_models(self.network, ordinary, window.start, settings)
        self._release_memory()
        self.network = _with_volume(self.network, ordinary, window)
        self.network = _with_new_vertices(self.network, settings, standing)._replace(
            memory=add_pairs(decay(self.network.memory), pairs, standing=standing)
        )
        surge_vertices = int((self.network.memory.standing()[known:] < 1).sum())
        if standing < 1:  # for the forecast of births, a surge is thinned to what was expected
            arrivals = arrivals[
                :: math.ceil(len(arrivals) / max(self.network.newcomers.expected, 1))
            ]
        self.network, evicted = within_caps(_with_births(self.network, arrivals), settings)
        self._release_memory()
        return stats._replace(
            surge_vertices=surge_vertices, elbo=elbo, evicted_ids=evicted, surprises=surprises
        )

    def _with_surprises(
        self, network: Network, ids: pa.Array, pairs: Pairs, start: int
    ) -> tuple[Network, Surprises | None]:
        """Judge a window by the last forecast, if there is one and surprises were asked for."""
        before, settings = self.network, self._settings
        if settings.surprise_rate is None or before.start is None:
            return network, None
        outcome = outcome_of(before, self.working_set, pairs)
        detector, surprises = judge(before, outcome, ids, start, settings)
        return network._replace(detector=detector), surprises

    def _with_outcome(
        self, network: Network, stats: WindowStats, happened: Pairs
    ) -> tuple[Network, WindowStats]:
        """Score the last forecast, and learn from how it fared."""
        before, settings = self.network, self._settings
        judged = before.forecast, before.memory, happened
        network, flooded = feedback.with_outcome(
            network, before, self.working_set, happened, settings
        )
        return network, stats._replace(
            score=accuracy.score_forecast(*judged),
            beside_counts=accuracy.beside_counts(*judged, settings.top_k),
            flooded_targets=flooded,
        )

    def _release_memory(self) -> None:
        if len(self.network.model.active) > _MANY_ACTIVE:
            resources.release_free_memory()


def _without_surge(
    network: Network, vertices: int, pairs: Pairs, settings: Settings
) -> tuple[Network, Pairs, float]:
    """Look for a surge in a window that brings the network to this many `vertices`.

    Return the network, the pairs that the models should learn from, and the newcomers' standing.
    """
    known = len(network.ids)
    if settings.scorer == "model":  # the paper's model takes every edge as it comes
        return network, pairs, 1.0
    flooded, standing = floods.admit(network.floods, vertices - known, network.volume.windows)
    if standing < 1:
        pairs = pairs.take(np.maximum(pairs.src, pairs.dst) < known)
    return network._replace(floods=flooded), pairs, standing


def _with_volume(network: Network, pairs: Pairs, window: ClosedWindow) -> Network:
    """Update the model of the volume with a window's pairs, before pair memory has taken them.

    A vertex that returns from a surge is a newcomer to the volume, which left the surge out.
    """
    standing = network.memory.standing()
    standing = np.pad(standing, (0, len(network.ids) - len(standing)))
    of_newcomers = floods.is_of_surge(standing, pairs.src, pairs.dst)
    observed = volume.observe(network.volume, pairs, of_newcomers, window.start, window.end)
    after = level.without_past_hits(network.level) if observed.leap else network.level
    return network._replace(volume=observed, level=after)


def _with_births(network: Network, arrivals: np.ndarray) -> Network:
    """Update the birth forecast, given when each new vertex came, as a share of the window."""
    by_model = network.model.next_slot.newcomers
    return network._replace(newcomers=births.observe(network.newcomers, arrivals, by_model))


def _fit_models(
    network: Network, pairs: Pairs, start: int, settings: Settings
) -> tuple[Network, float | None]:
    """Fit the models to a new slot, and return the network and the paper's model's ELBO per edge.

    If a fit is not finite, both models stay as they were, and the ELBO is None.
    """
    fits = [(network.model, state.model_options(settings), pairs)]
    if network.two_sided:
        first = _first_meetings(pairs, network.memory)
        fits.append((network.two_sided, state.two_sided_options(settings), first))
    # Side by side, one fit uses the cores while the other is in a step that runs on one thread.
    # That is too slow to start for a small network, and takes too much memory for a huge one.
    is_side_by_side = _FEW_ACTIVE < len(network.model.active) <= _MANY_ACTIVE
    sizes = [2, _FEW_ACTIVE] if is_side_by_side else [2]  # two threads compile in no set order

    def advance(fit: tuple[OnlineModel, OnlineOptions, Pairs]) -> tuple[OnlineModel, float]:
        model, options, edges = fit
        return online.advance(model, options, edges.src, edges.dst, edges.strength)

    try:
        for vertices, (_, options, _) in product(sizes, fits):
            online.warm_up(options._replace(seed=0), vertices)
        (model, elbo), *others = resources.in_threads(advance, fits, when=is_side_by_side)
    except FloatingPointError:
        return network, None
    two_sided = others[0][0] if others else None
    starts = np.append(network.open_slots, start)
    still_open = starts[1:] if len(starts) >= settings.lag else starts
    return network._replace(model=model, two_sided=two_sided, open_slots=still_open), elbo


def _first_meetings(pairs: Pairs, memory: PairMemory) -> Pairs:
    """Return what the two-sided model learns from: the pairs that had never met, once each."""
    first = pairs.take(memory.rows_of(pairs.src, pairs.dst) < 0)
    return first._replace(strength=np.ones_like(first.strength))


def _with_new_vertices(network: Network, settings: Settings, standing: float = 1.0) -> Network:
    """Give the models the vertices of `network.ids` that they lack, with no edges."""
    model, two_sided, vertices = network.model, network.two_sided, len(network.ids)
    if all(len(each.born) == vertices for each in (model, two_sided) if each):
        return network
    return network._replace(
        model=online.add_vertices(model, state.model_options(settings), vertices, standing),
        two_sided=two_sided
        and online.add_vertices(two_sided, state.two_sided_options(settings), vertices, standing),
    )


def fold_late_events(network: Network, late: Events, settings: Settings) -> Network:
    """Add events whose windows have already closed.

    Those of an open slot are added as if they had come in time. The others, and those of a
    surge, go to pair memory alone.
    """

    def add_edges(
        model: OnlineModel, options: OnlineOptions, age: int, edges: Pairs, vertices: int
    ) -> OnlineModel:
        if (slot := options.lag - 2 - age) < 0:  # the two-sided model keeps fewer slots open
            return online.add_vertices(model, options, vertices)
        return online.add_edges(model, options, slot, edges.src, edges.dst, edges.strength)

    if not len(late):
        return network
    open_slots = network.open_slots
    starts = settings.grid.starts(late["time"].to_numpy())
    of_surge, standing = _late_surge(network, late, settings)
    in_slot = np.isin(starts, open_slots) & ~of_surge
    if not in_slot.all():
        ids, pairs = state.numbered_pairs(network.ids, late.filter(~in_slot), settings)
        memory = add_pairs(network.memory, pairs, age=len(open_slots), standing=standing)
        network = _with_new_vertices(network._replace(ids=ids, memory=memory), settings, standing)
        late = late.filter(in_slot)
    # The newest slot has age 0. The oldest is folded in first.
    ages = len(open_slots) - np.searchsorted(open_slots, late["time"].to_numpy(), side="right")
    for minus_age, events in split_by(late, -ages):
        age = -minus_age
        ids, pairs = state.numbered_pairs(network.ids, events, settings)
        extra = _added_to_slot(pairs, network.model, settings.lag - 2 - age)
        first = _first_meetings(pairs, network.memory)
        network = network._replace(
            ids=ids,
            model=add_edges(network.model, state.model_options(settings), age, extra, len(ids)),
            two_sided=network.two_sided
            and add_edges(
                network.two_sided, state.two_sided_options(settings), age, first, len(ids)
            ),
            memory=add_pairs(network.memory, extra, age=age),
        )
    return network


def _late_surge(network: Network, late: Events, settings: Settings) -> tuple[np.ndarray, float]:
    """Mark the late events that belong to a surge, and return the standing of their newcomers."""
    if settings.scorer == "model":
        return np.zeros(len(late), bool), 1.0
    ids, src, dst = number_vertices(network.ids, mark_sides(late) if settings.bipartite else late)
    newcomers = len(ids) - len(network.ids)
    _, standing = floods.admit(network.floods, newcomers, network.volume.windows)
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


def within_caps(network: Network, settings: Settings) -> tuple[Network, pa.Array | None]:
    """Evict the longest silent vertices and pairs of a network that is over its caps.

    Those of a surge go first, so that it cannot push out the network that was there before it.
    Return what is left, and the ids of the evicted vertices if there are any.
    """
    evicted = None
    if len(network.ids) > settings.max_vertices:
        stays = _staying_vertices(network, int(settings.max_vertices * _SHARE_KEPT))
        evicted = None if stays.all() else network.ids.filter(~stays)
        network = keep_vertices(network, stays)
    if network.memory.pairs.size > settings.max_pairs:
        room = int(settings.max_pairs * _SHARE_KEPT)
        network = network._replace(memory=_evict_pairs(network.memory, room))
    return network, evicted


def _staying_vertices(network: Network, room: int) -> np.ndarray:
    """Mark the `room` most recently active vertices, and any with an edge in an open slot."""
    model, memory = network.model, network.memory
    times = np.max([role.column("last_time") for role in memory.roles], axis=0)
    stays = _most_recent(np.where(memory.standing() < 1, -np.inf, times), room)
    stays |= mask_of(len(stays), model.active, model.edges.src, model.edges.dst)
    return stays


def keep_vertices(network: Network, stays: np.ndarray) -> Network:
    """Keep the vertices that a mask marks, and renumber them. The last forecast stays as it is."""
    memory = network.memory
    return network._replace(
        ids=network.ids.filter(stays),
        model=online.keep_vertices(network.model, stays),
        two_sided=network.two_sided and online.keep_vertices(network.two_sided, stays),
        floods=floods.keep_vertices(network.floods, stays),
        memory=keep_rows(memory, stays, np.ones(memory.pairs.size, bool)),
    )


def _evict_pairs(memory: PairMemory, room: int) -> PairMemory:
    """Keep the `room` pairs that met most recently."""
    everyone = np.ones(memory.vertices, bool)
    times, of_surge = memory.pairs.column("last_time"), memory.standing() < 1
    if of_surge.any():
        src, dst = pair_ends(memory.keys)
        times[memory.rows[of_surge[src] | of_surge[dst]]] = -np.inf
    return keep_rows(memory, everyone, _most_recent(times, room))


def _most_recent(times: np.ndarray, room: int) -> np.ndarray:
    """Mark the `room` latest of these times. Among equal times, the first are marked."""
    earliest = np.partition(times, -room)[-room]
    stays = times > earliest
    stays[np.flatnonzero(times == earliest)[: room - stays.sum()]] = True
    return stays
