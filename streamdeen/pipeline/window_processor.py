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
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.arrays import resources
from streamdeen.forecast import accuracy, births, floods, level, volume
from streamdeen.forecast.accuracy import BesideCounts, Score
from streamdeen.forecast.memory import add_pairs, decay
from streamdeen.forecast.predict import no_forecast
from streamdeen.pipeline import feedback, models, state
from streamdeen.pipeline.eviction import within_caps
from streamdeen.pipeline.late import fold_late_events
from streamdeen.pipeline.quiet import WorkingSet
from streamdeen.pipeline.state import Network
from streamdeen.pipeline.surprises import Surprises, judge, outcome_of
from streamdeen.settings import Settings
from streamdeen.stream.pairs import (
    Pairs,
    arrival_times,
    in_both_directions,
)
from streamdeen.stream.windows import ClosedWindow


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
        self.network, elbo = models.fit(self.network, ordinary, window.start, settings)
        self._release_memory()
        self.network = _with_volume(self.network, ordinary, window)
        self.network = models.add_vertices(self.network, settings, standing)._replace(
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
        if models.is_huge(self.network):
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
