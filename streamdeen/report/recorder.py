"""Keep, from each window of a replay or a backtest, the few numbers that a report draws."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from streamdeen.evaluation.methods import list_figures, methods_of, score_lists
from streamdeen.forecast import scoring
from streamdeen.forecast.scoring import Score
from streamdeen.messages import window_message
from streamdeen.network.state import Network
from streamdeen.report.course import Course, Link
from streamdeen.settings import Settings
from streamdeen.updater import Update

Figures = dict[str, dict[str, float | None]]
"""By method, and then by the name of the figure."""

_NO_FORECAST = (np.nan,) * 3


class _Window(NamedTuple):
    start: int
    pairs: int
    vertices: int
    new_vertices: int
    shares: np.ndarray
    births: tuple[float, ...]


class Record:
    """One network."""

    def __init__(self, first: Update, settings: Settings) -> None:
        self.latest, self.events = first, 0
        self.scored: list[int] = []
        """The start of each window that was scored."""
        self.counts: dict[str, list[tuple[int, ...]]] = defaultdict(list)
        """By method: the pairs, hits, new pairs and new hits of each of those windows."""
        self.totals: dict[str, Score] = {}
        self._settings = settings
        self._windows: list[_Window] = []
        self._peaks = np.full(settings.communities, -1.0)
        self._leaders: dict[int, list[str]] = {}

    def add(self, update: Update, scores: dict[str, Score]) -> None:
        before, self.latest = self.latest, update
        if not (closing := update.closing).events:
            return
        self.events += closing.events
        start = update.start - self._settings.window
        if scores:
            self.scored.append(start)
        for name, score in scores.items():
            self.counts[name].append(score[:4])
            self.totals[name] = scoring.total([self.totals.get(name, scoring.total([])), score])
        told = before.bulletin.newcomers
        window = _Window(
            start=start,
            pairs=closing.pairs,
            vertices=len(update.bulletin.ids),
            new_vertices=closing.new_vertices,
            shares=update.bulletin.weights,
            births=_NO_FORECAST if before is update else (told.expected, *told.interval),
        )
        self._windows.append(window)
        self._note_leaders(window.pairs * window.shares)

    def course(self) -> Course:
        columns = map(np.array, zip(*(window[:5] for window in self._windows), strict=True))
        starts, pairs, vertices, new, shares = columns
        return Course(self._settings.window, starts, pairs, vertices, new, shares, self._leaders)

    def births(self) -> np.ndarray:
        """The new vertices that were expected, and the ends of the interval: [3, window]."""
        return np.transpose([window.births for window in self._windows])

    def figures(self) -> Figures:
        return {name: list_figures(name, total) for name, total in self.totals.items()}

    def likeliest(self) -> tuple[list[Link], list[Link]]:
        """In the latest forecast: of all pairs, and of those that never met."""
        message = window_message(self.latest, self._settings)
        links, new = ([Link(**x) for x in message[key]] for key in ("top_links", "top_new_links"))
        return links, new

    def _note_leaders(self, activity: np.ndarray) -> None:
        """A community is named by those who led it in its busiest window."""
        if (activity > self._peaks).any():
            communities = window_message(self.latest, self._settings)["communities"]
            for number in np.flatnonzero(activity > self._peaks).tolist():
                self._leaders[number] = communities[number]["leaders"]
            self._peaks = np.maximum(self._peaks, activity)


class Recorder:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._records: dict[str, Record] = {}
        self._networks: dict[str, Network] = {}

    def add(self, update: Update, scores: dict[str, Score]) -> None:
        """`scores` is empty for a window that does not count."""
        if update.name not in self._records:
            self._records[update.name] = Record(update, self.settings)
        self._records[update.name].add(update, scores)

    def score_and_add(self, update: Update, network: Network) -> None:
        """The rivals need the state before, so a resumed run's first window counts for none."""
        scores, before = {}, self._networks.get(update.name)
        if before and update.closing.score:
            scores = score_lists(methods_of(before, self.settings), update.closing)
        self._networks[update.name] = network
        self.add(update, scores)

    def records(self) -> list[Record]:
        """Of the networks that had events, largest first."""
        active = (record for record in self._records.values() if record.events)
        return sorted(active, key=lambda record: -len(record.latest.bulletin.ids))
