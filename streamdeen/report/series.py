"""How a network went, window by window, and how many windows become few points.

What a report shows of a batch fit.

Keep, from each window of a replay or a backtest, the few numbers that a report draws.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.api.batch import Fit
from streamdeen.api.fit_settings import FitSettings
from streamdeen.evaluation.backtest import list_figures, methods_of, score_lists
from streamdeen.forecast import accuracy
from streamdeen.forecast.accuracy import Score
from streamdeen.pipeline.messages import window_message
from streamdeen.pipeline.state import Network
from streamdeen.pipeline.updater import Update
from streamdeen.settings import Settings


class TimeSeries(NamedTuple):
    """The windows that had events. Nothing here has a row for each vertex."""

    width: int
    starts: np.ndarray  # [window]
    pairs: np.ndarray  # [window]
    vertices: np.ndarray  # at the window's end: [window]
    new_vertices: np.ndarray  # [window]
    shares: np.ndarray  # of the window's pairs: [window, community]
    leaders: dict[int, list[str]]  # by community

    @property
    def start(self) -> int:
        return int(self.starts[0])

    @property
    def end(self) -> int:
        return int(self.starts[-1]) + self.width

    def communities(self) -> dict[int, float]:
        """The share of all pairs of each community that has any, largest first."""
        overall = self.pairs @ self.shares / self.pairs.sum()
        order = np.argsort(-overall, kind="stable").tolist()
        return {number: float(overall[number]) for number in order if overall[number]}


class Link(NamedTuple):
    src: str
    dst: str
    p: float


class Periods:
    """At most `most` periods of equally many windows. One without a value has NaN."""

    def __init__(self, starts: np.ndarray, width: int, most: int) -> None:
        first, end = int(starts[0]), int(starts[-1]) + width
        self.windows = math.ceil((end - first) / width / most)
        self.edges = np.append(range(first, end, self.windows * width), end)
        self.middles = (self.edges[:-1] + self.edges[1:]) / 2
        self._period = np.searchsorted(self.edges, starts, side="right") - 1

    def ratio(self, above: np.ndarray, below: np.ndarray) -> np.ndarray:
        """Of each period's sums, over the windows in which `above` is not NaN."""
        known = ~np.isnan(above)
        top, bottom = (
            np.bincount(self._period[known], each[known], len(self.middles))
            for each in (above, below)
        )
        return np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > 0)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.ratio(values, np.ones(len(values)))

    def latest(self, values: np.ndarray) -> np.ndarray:
        """The last value by the end of each period."""
        return values[np.searchsorted(self._period, range(len(self.middles)), side="right") - 1]


BUSIEST = 100
"""Pairs are sought among this many of the last window's vertices."""
_LEADERS = 5
_LINKS = 10


def series_of(fit: Fit, settings: FitSettings) -> TimeSeries:
    """Each edge counts for its likeliest community."""
    edges, births = fit.edges(), fit.births()
    starts, new = births["window_start"].to_numpy(), births["new_vertices"].to_numpy()
    counts = np.zeros((len(starts), settings.communities), int)
    window = np.searchsorted(starts, edges["window_start"].to_numpy())
    np.add.at(counts, (window, edges["community"].to_numpy()), 1)
    leaders = {
        number: _busiest(edges.filter(pc.field("community") == number), _LEADERS).to_pylist()
        for number in range(settings.communities)
    }
    pairs = counts.sum(axis=1)
    shares = counts / pairs[:, None]
    return TimeSeries(settings.window, starts, pairs, new.cumsum(), new, shares, leaders)


def likeliest(fit: Fit, *, directed: bool) -> tuple[list[Link], list[Link]]:
    """In the last window: of the pairs that met in it, and of those that did not."""
    edges = fit.edges()
    edges = edges.filter(pc.field("window_start") == pc.max(edges["window_start"]))
    names = _busiest(edges, BUSIEST)
    edges = edges.filter(pc.field("src").isin(names) & pc.field("dst").isin(names))
    met = np.zeros((len(names), len(names)), bool)
    met[tuple(pc.index_in(edges[end], names).to_numpy() for end in ("src", "dst"))] = True
    src, dst = np.nonzero(
        ~np.eye(len(met), dtype=bool) if directed else ~np.tri(len(met), dtype=bool)
    )
    seen = (met if directed else met | met.T)[src, dst]

    pairs = pa.table({"src": names.take(src), "dst": names.take(dst)})
    pairs = pairs.append_column("p", [fit.score(*pairs.columns)])

    def best(rows: np.ndarray) -> list[Link]:
        ranked = pairs.filter(rows).sort_by([("p", "descending")])
        return [Link(**row) for row in ranked[:_LINKS].to_pylist()]

    return best(seen), best(~seen)


def _busiest(edges: pa.Table, limit: int) -> pa.Array:
    ends = pa.chunked_array([*edges["src"].chunks, *edges["dst"].chunks], edges["src"].type)
    return pc.value_counts(ends).sort("descending", by="counts").field("values")[:limit]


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
        if not (stats := update.stats).events:
            return
        self.events += stats.events
        start = update.start - self._settings.window
        if scores:
            self.scored.append(start)
        for name, score in scores.items():
            self.counts[name].append(score[:4])
            self.totals[name] = accuracy.total_score(
                [self.totals.get(name, accuracy.total_score([])), score]
            )
        told = before.publication.newcomers
        window = _Window(
            start=start,
            pairs=stats.pairs,
            vertices=len(update.publication.ids),
            new_vertices=stats.new_vertices,
            shares=update.publication.weights,
            births=_NO_FORECAST if before is update else (told.expected, *told.interval),
        )
        self._windows.append(window)
        self._note_leaders(window.pairs * window.shares)

    def series(self) -> TimeSeries:
        columns = map(np.array, zip(*(window[:5] for window in self._windows), strict=True))
        starts, pairs, vertices, new, shares = columns
        return TimeSeries(
            self._settings.window, starts, pairs, vertices, new, shares, self._leaders
        )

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
        if before and update.stats.score:
            scores = score_lists(methods_of(before, self.settings), update.stats)
        self._networks[update.name] = network
        self.add(update, scores)

    def records(self) -> list[Record]:
        """Of the networks that had events, largest first."""
        active = (record for record in self._records.values() if record.events)
        return sorted(active, key=lambda record: -len(record.latest.publication.ids))
