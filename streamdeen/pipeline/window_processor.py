"""Take one network through a closed window, and forecast the next.

The steps are these, in order:
1. Fold in the events that came late for earlier windows.
2. Score the last forecast against what happened, find any surprises, and let the scorer learn.
   The live layer, if it is on, is scored and learns too.
3. Fit the models with the window as its newest slot.
4. Let the other `components` observe it, such as pair memory and the groups.
5. Evict the longest silent vertices and pairs, if the network is over its caps.
6. Rank each vertex's likeliest partners for the next window, if they are to be published.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.arrays import resources
from streamdeen.forecast import accuracy, floods
from streamdeen.forecast.accuracy import BesideCounts, Score
from streamdeen.forecast.groups.state import NO_CHANGES, Changes
from streamdeen.forecast.lists import no_forecast
from streamdeen.forecast.live.learning import NextScore, learn_from
from streamdeen.forecast.network import Network
from streamdeen.forecast.surprises.detector import Detector
from streamdeen.pipeline import models, state
from streamdeen.pipeline.alarms.account import Surprises
from streamdeen.pipeline.alarms.watch import Sightings, Watch
from streamdeen.pipeline.components import COMPONENTS, Observation
from streamdeen.pipeline.late import fold_late_events
from streamdeen.pipeline.state import Publication
from streamdeen.pipeline.working_set import WorkingSet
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
    next_score: NextScore | None = None  # how the live layer did, if it is on
    group_changes: Changes = NO_CHANGES

    @property
    def evicted_vertices(self) -> int:
        return 0 if self.evicted_ids is None else len(self.evicted_ids)

    @property
    def rolled_back(self) -> bool:
        """Whether the model's fit was not finite, and so was undone."""
        return self.events > 0 and self.elbo is None


RaiseAlarms = Callable[[Watch, list[Sightings], Detector], Surprises]
"""Is given the watch on a window, what that has found, and the detector after the window."""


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
    def close(
        self,
        window: ClosedWindow,
        ignored: pa.Array | None = None,
        raise_alarms: RaiseAlarms | None = None,
    ) -> tuple[Publication, WindowStats]:
        """Learn from a window, and forecast the next one.

        A run of empty windows teaches nothing, and only changes which window is forecast. The
        events of the `ignored` ids are left out of the search for surprises, and of nothing else.
        """
        stats = (
            self._learn_from(window, ignored, raise_alarms) if len(window.events) else WindowStats()
        )
        self.network = self.network._replace(start=window.end)
        return self.make_forecast(), stats

    @resources.one_blas_thread()
    def make_forecast(self) -> Publication:
        """Forecast the window that `network` has come to, and return what is to be published."""
        self.network, self._working_set = self.network._replace(forecast=no_forecast()), None
        sources = self.working_set.make_forecast()
        self.network = self.working_set.network
        return state.publication_of(self.network, self.network.forecast.of_sources(sources))

    def watch(self, start: int, ignored: pa.Array | None, ids: pa.Array | None = None) -> Watch:
        """Return a new watch on the window at `start`, which judges it by the last forecast."""
        return Watch(self.working_set, self.network.detector, start, self._settings, ignored, ids)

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

    def _learn_from(
        self, window: ClosedWindow, ignored: pa.Array | None, raise_alarms: RaiseAlarms | None
    ) -> WindowStats:
        """Run steps 1 to 5 of this module's list on a window that has events."""
        settings, known = self._settings, len(self.network.ids)
        folded = fold_late_events(self.network, window.to_fold, settings)
        ids, pairs = state.numbered_pairs(folded.ids, window.events, settings)
        width = window.end - window.start
        arrivals = (arrival_times(pairs, len(folded.ids), len(ids)) - window.start) / width
        happened = in_both_directions(pairs, directed=settings.ordered)
        stats = WindowStats(len(window.events), len(pairs.src), len(ids) - known, happened)
        if settings.live:
            live, score = learn_from(self.network, window.to_fold, window.events, settings)
            folded, stats = folded._replace(live=live), stats._replace(next_score=score)
        if folded.start is not None and settings.surprise_rate is not None:
            watch = self.watch(window.start, ignored, ids)
            found, detector = watch.add(window.events), watch.learned()
            stats = stats._replace(surprises=raise_alarms and raise_alarms(watch, found, detector))
            folded = folded._replace(detector=detector)
            del watch
        if folded.start is not None:
            folded, stats = self._with_outcome(folded, stats, happened)
        surges, standing = state.admit(folded, len(ids), settings)
        ordinary = floods.without_surge(pairs, len(folded.ids), standing)
        self.network, self._working_set = folded._replace(ids=ids, floods=surges), None
        del folded

        self._release_memory()
        self.network, elbo = models.fit(self.network, ordinary, window.start, settings)
        self._release_memory()
        seen = Observation(window.start, window.end, pairs, ordinary, arrivals, standing, settings)
        for name, component in COMPONENTS.items():
            if component.observe:
                self.network = self.network._replace(
                    **{name: component.observe(self.network, seen)}
                )
        surge_vertices = int((self.network.memory.standing()[known:] < 1).sum())
        self.network, evicted = state.within_caps(self.network, settings)
        self._release_memory()
        stats = stats._replace(group_changes=self.network.groups.changes)
        return stats._replace(surge_vertices=surge_vertices, elbo=elbo, evicted_ids=evicted)

    def _with_outcome(
        self, network: Network, stats: WindowStats, happened: Pairs
    ) -> tuple[Network, WindowStats]:
        """Score the last forecast, and learn from how it fared."""
        before, settings = self.network, self._settings
        judged = self.working_set.judged_lists(happened)
        learned = self.working_set.scorer.learn(before, happened, judged)
        scored = judged.forecast, before.memory, happened, judged.weights
        if len(before.forecast.sources) == len(judged.covered):  # nothing need be estimated
            scored = before.forecast, before.memory, happened, np.ones(len(before.forecast.links.p))
        return network._replace(**learned.components), stats._replace(
            score=accuracy.score_forecast(*scored),
            beside_counts=accuracy.beside_counts(*scored[:3], settings.top_k),
            flooded_targets=learned.flooded_targets,
        )

    def _release_memory(self) -> None:
        if models.is_huge(self.network):
            resources.release_free_memory()
