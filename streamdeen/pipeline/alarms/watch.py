"""Follow one window of one network, and report its cases as they become surprising."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.arrays.sets import find
from streamdeen.forecast.lists import Links
from streamdeen.forecast.surprises import detector
from streamdeen.forecast.surprises.detector import HOW_MUCH, SIGNS, Detector, Verdicts
from streamdeen.forecast.surprises.tally import VERTEX, Moments, NumberedEvents, Tally, kinds_of
from streamdeen.pipeline.working_set import WorkingSet
from streamdeen.settings import Settings
from streamdeen.stream.events import Events
from streamdeen.stream.pairs import mark_sides, number_vertices, pair_ends, pair_keys

_EVENTS_AT_ONCE = 2**18
_MUCH_WORSE = np.log(10)
"""An incident that goes on raises another alarm if it comes to do this much more than it has."""

Case = tuple[str, str]
"""The ids of a pair as the network holds them, or those of a vertex and of the same vertex."""


class Sightings(NamedTuple):
    """Cases as they stood when they were found surprising, in the order to publish them in."""

    cases: np.ndarray
    judged: np.ndarray  # see `Moments`
    verdicts: Verdicts
    is_worse: np.ndarray  # whether it has a new sign, or does far more, than in the last window

    def take(self, rows: np.ndarray) -> "Sightings":
        """Return the sightings at these indices."""
        verdicts = Verdicts(*(each[rows] for each in self.verdicts))
        return Sightings(self.cases[rows], self.judged[rows], verdicts, self.is_worse[rows])


class Watch:
    """Judges the window at `start` by the forecast of a `working_set`, and by what came `before`.

    `ids` begin with the network's own. The events of the `ignored` ids are not looked at.
    """

    def __init__(
        self,
        working_set: WorkingSet,
        before: Detector | None,
        start: int,
        settings: Settings,
        ignored: pa.Array | None = None,
        ids: pa.Array | None = None,
    ) -> None:
        assert settings.surprise_rate is not None
        network = working_set.network
        self.start, self.end = start, settings.grid.end_of(start)
        self.settings, self.rate = settings, settings.surprise_rate
        self.detector = detector.at_window(before, start, directed=settings.ordered)
        self.ids = network.ids if ids is None else ids
        self.tally = Tally(start, self.end, self._unlikeliness, directed=settings.ordered)
        self.events = 0
        """How many it has been given."""
        self._network, self._working_set, self._ignored = network, working_set, ignored
        keys, scores = self.detector.incidents
        of_vertices = kinds_of(keys) == VERTEX
        self._surprising = keys[of_vertices]
        """The sorted keys of the vertices that have been surprising, now or in the last window."""
        self._since = np.where(np.isfinite(scores[of_vertices]), -np.inf, np.inf)
        """The tick from which each of them has shown each sign: [vertex, sign]."""

    def add(self, events: Events) -> list[Sightings]:
        """Take more of the window's events, and return what they make surprising on the way.

        With `live`, the events of each second are judged together, by those up to then. Without
        it nothing is judged here, and `so_far` gives the verdict on the whole window.
        """
        self.events += len(events)
        marked = mark_sides(events) if self.settings.bipartite else events
        self.ids, src, dst = number_vertices(self.ids, marked)
        times, amounts = events["time"].to_numpy(), np.maximum(events["weight"].to_numpy(), 1)
        # Sums of floats depend on their order, so the order of arrival must not decide it.
        order = np.lexsort((amounts, pair_keys(src, dst), times))
        if self._ignored is not None:
            ends = (np.asarray(pc.is_in(events[x], self._ignored)) for x in ("src", "dst"))
            order = order[~np.logical_or(*ends)[order]]
        ticks, found = self._ticks(times[order]), []
        cuts = np.unique(ticks.searchsorted(ticks[::_EVENTS_AT_ONCE]))
        for rows, own in zip(np.split(order, cuts)[1:], np.split(ticks, cuts)[1:], strict=True):
            numbered = NumberedEvents(src[rows], dst[rows], times[rows], amounts[rows])
            moments = self.tally.add(numbered, own)
            if self.settings.live:
                found.append(self._sightings(moments))
        return found

    def so_far(self) -> Sightings:
        """Return the cases that are surprising with all the events that have been added."""
        cases = self.tally.cases
        return self._sightings(Moments(cases, self.tally.judged[kinds_of(cases["key"])]))

    def learned(self) -> Detector:
        """Return the detector for the next window, once this one has had all its events."""
        known = len(self._network.ids)
        return detector.with_window(self.detector, self.tally.cases, known, self.end, self.rate)

    def named(self, keys: np.ndarray) -> list[Case]:
        """Return the ids of the cases that have these keys."""
        return list(zip(*(self.ids.take(x).to_pylist() for x in pair_ends(keys)), strict=True))

    def _ticks(self, times: np.ndarray) -> np.ndarray:
        return np.floor(times) * self.settings.live

    def _unlikeliness(self, src: np.ndarray, dst: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        network = self._network
        p = self._working_set.score_as_published(src, dst)
        known, expected = len(network.ids), network.newcomers.expected
        return p, detector.unlikeliness(self.detector, Links(src, dst, p), known, expected)

    def _sightings(self, moments: Moments) -> Sightings:
        """Pick the surprising moments, without those of pairs that an end's incident explains."""
        verdicts = detector.judge(self.detector, moments.cases, self.rate)
        found = Sightings(*moments, verdicts, np.zeros(len(moments.cases), bool))
        found = found.take(np.flatnonzero(verdicts.signs.any(axis=1)))
        keys, ticks, signs = (
            found.cases["key"],
            self._ticks(found.cases["time"]),
            found.verdicts.signs,
        )
        signs &= ~self._explained(keys, ticks, signs)

        earlier, (goes_on, rows) = self.detector.incidents, find(self.detector.incidents.keys, keys)
        rise = found.verdicts.scores[goes_on] - earlier.values[rows]
        rises = np.isinf(rise) | ((rise >= _MUCH_WORSE) & (np.array(SIGNS) == HOW_MUCH))
        found.is_worse[goes_on] = (rises & signs[goes_on]).any(axis=1)

        # A case that stays surprising is reported again only when its p-value has halved.
        p_values = found.verdicts.p_values
        order = np.lexsort((-found.verdicts.scores.sum(axis=1), p_values, kinds_of(keys), ticks))
        order = order[signs[order].any(axis=1)]
        steps = np.column_stack([keys, np.log2(p_values).astype(int), found.is_worse])[order]
        return found.take(order[np.sort(np.unique(steps, axis=0, return_index=True)[1])])

    def _explained(self, keys: np.ndarray, ticks: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """Note the signs of vertices, and mark those of pairs that an end had shown by then."""
        is_vertex, explained = kinds_of(keys) == VERTEX, np.zeros_like(signs)
        since = np.vstack([self._since, np.where(signs, ticks[:, None], np.inf)[is_vertex]])
        together = np.append(self._surprising, keys[is_vertex])
        self._surprising, places = np.unique(together, return_inverse=True)
        self._since = np.full((len(self._surprising), len(SIGNS)), np.inf)
        np.minimum.at(self._since, places, since)
        for ends in pair_ends(keys):
            found, rows = find(self._surprising, pair_keys(ends, ends))
            explained[found] |= self._since[rows] <= ticks[found, None]
        return explained & ~is_vertex[:, None]
