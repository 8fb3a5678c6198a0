"""What a closed window does to a network: score, learn, fit, forget, and forecast the next.

Add events to a network after their windows have closed.

Hold a network to its caps. The vertices and pairs that have been silent longest go first.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays import resources
from streamdeen.arrays.layered import LayeredTable
from streamdeen.arrays.sets import find, marked
from streamdeen.forecast import accuracy, births, blend, sampling
from streamdeen.forecast.accuracy import Score
from streamdeen.forecast.blend import Blend
from streamdeen.forecast.leaders import community_leaders
from streamdeen.forecast.memory import PairMemory, add_pairs, decay, keep_rows
from streamdeen.forecast.predict import LinkPredictor, rank
from streamdeen.model import online
from streamdeen.pipeline import state
from streamdeen.pipeline.state import Network
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, split_by
from streamdeen.stream.pairs import (
    Pairs,
    arrival_times,
    from_each_source,
    pair_keys,
    strength,
    summed_weight,
)
from streamdeen.stream.windows import ClosedWindow, WindowGrid

_MANY_ACTIVE = 250_000
"""With fewer vertices, getting memory again costs more than giving it back is worth."""


class WindowStats(NamedTuple):
    """What a window held, and how it went."""

    events: int = 0
    pairs: int = 0
    new_vertices: int = 0
    evicted_vertices: int = 0
    happened: Pairs | None = None  # its pairs from each source, numbered as before any eviction
    score: Score | None = None  # of the forecast for it, if there was one
    elbo: float | None = None  # per edge; None for empty windows and for a fit that was rolled back

    @property
    def rolled_back(self) -> bool:
        return self.events > 0 and self.elbo is None


class WindowProcessor:
    """Takes one network from window to window.

    Each stage replaces `network` and changes nothing in it. So a snapshot stays as it was taken,
    and without one the old state is freed piece by piece, and is never held beside all the new.
    """

    def __init__(self, network: Network, settings: Settings) -> None:
        self.network, self._settings = network, settings
        self._scorer: LinkPredictor | None = None
        """That of the last forecast, which is dear to build, for the blend to learn from."""

    def close(self, window: ClosedWindow) -> WindowStats:
        """A run of empty windows moves the clock and nothing else."""
        stats = self._take_in(window) if len(window.events) else WindowStats()
        self.network, self._scorer = self.network._replace(start=window.end), None
        self._scorer = state.predictor_for(self.network, self._settings)
        self.network = self.network._replace(
            forecast=rank(self._scorer), leaders=community_leaders(self._scorer.predictive)
        )
        return stats

    def _take_in(self, window: ClosedWindow) -> WindowStats:
        settings, known = self._settings, len(self.network.ids)
        folded = fold_late_events(self.network, window.late, settings)
        ids, pairs = state.numbered_pairs(folded.ids, window.events, settings)
        arrivals = (
            arrival_times(pairs, len(folded.ids), len(ids)) - window.start
        ) / settings.window
        happened, score = from_each_source(pairs, directed=settings.ordered), None
        if folded.start is not None:
            score = accuracy.score_forecast(self.network.forecast, self.network.memory, happened)
            folded = folded._replace(blend=self._learn(happened))
        self.network, self._scorer = folded._replace(ids=ids), None
        del folded

        self._make_room()
        self.network, elbo = _fit(self.network, pairs, window.start, settings)
        self._make_room()
        self.network = self.network._replace(memory=add_pairs(decay(self.network.memory), pairs))
        self.network = within_caps(_counted(self.network, arrivals), settings)
        self._make_room()
        return WindowStats(
            events=len(window.events),
            pairs=len(pairs.src),
            new_vertices=len(ids) - known,
            evicted_vertices=len(ids) - len(self.network.ids),
            happened=happened,
            score=score,
            elbo=elbo,
        )

    def _learn(self, happened: Pairs) -> Blend:
        before, settings = self.network, self._settings
        if settings.scorer == "model":
            return before.blend
        random = np.random.default_rng([settings.seed, before.model.slots_seen, 1])
        scorer = self._scorer or state.predictor_for(before, settings)
        examples = sampling.examples(scorer, happened, random)
        return blend.learn(before.blend, state.first_blend(settings), examples)

    def _make_room(self) -> None:
        if len(self.network.model.active) > _MANY_ACTIVE:
            resources.release_free_memory()


def _counted(network: Network, arrivals: np.ndarray) -> Network:
    by_model = network.model.next_slot.newcomers
    return network._replace(newcomers=births.observe(network.newcomers, arrivals, by_model))


def _fit(
    network: Network, pairs: Pairs, start: int, settings: Settings
) -> tuple[Network, float | None]:
    """If the fit is not finite, the model stays as it was and only pair memory has the window."""
    options = state.model_options(settings)
    try:
        online.warm_up(options._replace(seed=0))
        model, elbo = online.advance(network.model, options, pairs.src, pairs.dst, pairs.strength)
    except FloatingPointError:
        return network._replace(
            model=online.add_vertices(network.model, options, len(network.ids))
        ), None
    starts = np.append(network.open_slots, start)
    return network._replace(model=model, open_slots=starts[len(starts) >= settings.lag :]), elbo


def fold_late_events(network: Network, late: Events, settings: Settings) -> Network:
    """Add events of an open slot as if they had come in time, and others to pair memory alone."""
    opened = network.open_slots
    starts = WindowGrid(settings.window, settings.origin).starts(late["time"].to_numpy())
    in_slot = np.isin(starts, opened)
    if not in_slot.all():
        ids, pairs = state.numbered_pairs(network.ids, late.filter(~in_slot), settings)
        network = network._replace(
            ids=ids,
            model=online.add_vertices(network.model, state.model_options(settings), len(ids)),
            memory=add_pairs(network.memory, pairs, age=len(opened)),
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
            model=online.add_edges(
                network.model, options, slot, extra.src, extra.dst, extra.strength
            ),
            memory=add_pairs(network.memory, extra, age=-minus_age),
        )
    return network


def _beyond(pairs: Pairs, model: online.OnlineModel, slot: int) -> Pairs:
    """What the pairs add to those that the slot holds already."""
    _, src, dst, strengths = (column[model.edges.slot == slot] for column in model.edges)
    found, rows = find(pair_keys(pairs.src, pairs.dst), pair_keys(src, dst))
    held = np.bincount(rows, strengths[found], len(pairs.src))
    together = strength(summed_weight(held) + summed_weight(pairs.strength))
    return pairs._replace(
        meetings=np.bincount(rows, minlength=len(pairs.src)) == 0,
        strength=np.maximum(together - held, 0).astype(np.float32),
    )


_REFILL = 0.9
"""A cap that is passed is undercut by a tenth, so that most windows evict nothing."""


def within_caps(network: Network, settings: Settings) -> Network:
    if len(network.ids) > settings.max_vertices:
        network = _evict_vertices(network, int(settings.max_vertices * _REFILL))
    if network.memory.pairs.size > settings.max_pairs:
        room = int(settings.max_pairs * _REFILL)
        network = network._replace(memory=_evict_pairs(network.memory, room))
    return network


def _evict_vertices(network: Network, room: int) -> Network:
    """A vertex with an edge in the slots that were just fitted always stays."""
    model, memory = network.model, network.memory
    stays = _latest(np.max([_last_times(role) for role in memory.roles], axis=0), room)
    stays |= marked(len(stays), model.active, model.edges.src, model.edges.dst)
    return network._replace(
        ids=network.ids.filter(stays),
        model=online.keep_vertices(model, stays),
        memory=keep_rows(memory, stays, np.ones(memory.pairs.size, bool)),
    )


def _evict_pairs(memory: PairMemory, room: int) -> PairMemory:
    everyone = np.ones(memory.vertices, bool)
    return keep_rows(memory, everyone, _latest(_last_times(memory.pairs), room))


def _last_times(tallies: LayeredTable) -> np.ndarray:
    return tallies.map(lambda rows: rows["last_time"])


def _latest(times: np.ndarray, room: int) -> np.ndarray:
    """Mark so many. Of those with equal times, the first stay."""
    earliest = np.partition(times, -room)[-room]
    stays = times > earliest
    stays[np.flatnonzero(times == earliest)[: room - stays.sum()]] = True
    return stays
