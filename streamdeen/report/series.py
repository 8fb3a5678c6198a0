"""Gather the numbers that a report shows.

A `Recorder` keeps a few numbers from each window of a replay or a backtest, and `series_of_fit`
takes them from a batch fit. Both give a `TimeSeries`. `Periods` pools its windows into few enough
points to draw.
"""

import math
from collections import Counter, defaultdict
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.api.fit_settings import FitSettings
from streamdeen.arrays.top import largest
from streamdeen.evaluation.backtest import list_metrics, score_lists, scorers_by_method
from streamdeen.forecast import accuracy
from streamdeen.forecast.accuracy import Score
from streamdeen.forecast.groups.state import NONE
from streamdeen.forecast.live.learning import NextScore
from streamdeen.forecast.network import Network
from streamdeen.forecast.surprises.tally import KINDS
from streamdeen.pipeline.alarms.account import Surprises
from streamdeen.pipeline.messages import window_message
from streamdeen.pipeline.updater import Update
from streamdeen.settings import Settings
from streamdeen.stream.windows import WindowGrid

if TYPE_CHECKING:  # it needs all of TensorFlow, which is slow to import
    from streamdeen.api.batch import Fit

BUSIEST = 100
"""A fit's likeliest pairs are sought among this many of the last window's busiest vertices."""
_LEADERS = 5
_LINKS = 10
_ALARMS_DRAWN = 1000
_GROUPS_KEPT = 100
_NO_FORECAST = (np.nan,) * 3

Figures = dict[str, dict[str, float | None]]
"""Accuracy metrics, by the name of the method and then of the metric. None means undefined."""


class TimeSeries(NamedTuple):
    """A network's size and communities in each window that had events.

    Nothing here has a row for each vertex, so it stays small for a large network.
    """

    grid: WindowGrid
    starts: np.ndarray  # In Unix seconds: [window]
    pairs: np.ndarray  # The number of distinct pairs that met: [window]
    vertices: np.ndarray  # The number of vertices at the window's end: [window]
    new_vertices: np.ndarray  # [window]
    # Each community's share of the edges, as fitted or as forecast next: [window, community]
    shares: np.ndarray
    leaders: dict[int, list[str]]  # The ids of each community's leading vertices.

    @property
    def start(self) -> int:
        """The Unix time at which the first window starts."""
        return int(self.starts[0])

    @property
    def end(self) -> int:
        """The Unix time at which the last window ends."""
        return self.grid.end_of(int(self.starts[-1]))

    def communities(self) -> dict[int, float]:
        """Return each community's share of all pairs, largest first, leaving out empty ones."""
        overall = self.pairs @ self.shares / self.pairs.sum()
        order = np.argsort(-overall, kind="stable").tolist()
        return {number: float(overall[number]) for number in order if overall[number]}


class Link(NamedTuple):
    """A pair of ids, with its probability of an event."""

    src: str
    dst: str
    p: float


class Periods:
    """Groups consecutive windows into at most `max_periods` periods, each one point of a chart.

    `starts` are the starts of the windows that have values. The methods take one value for each of
    those windows and return one for each period. `windows` is the number of windows in a period,
    `edges` are the periods' boundaries, `middles` their centres, and `period_of` each window's.
    """

    def __init__(self, starts: np.ndarray, grid: WindowGrid, max_periods: int) -> None:
        first, end = grid.number(int(starts[0])), grid.number(int(starts[-1])) + 1
        self.windows, self.timezone = math.ceil((end - first) / max_periods), grid.timezone
        # A window that the zone's clock jumped over has no length, and is no period.
        self.edges = np.unique(grid.boundary(np.append(np.arange(first, end, self.windows), end)))
        self.middles = (self.edges[:-1] + self.edges[1:]) / 2
        self.period_of = np.searchsorted(self.edges, starts, side="right") - 1

    def ratio(self, numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
        """Divide each period's sum of `numerator` by its sum of `denominator`.

        Windows whose numerator is NaN are left out. A period with nothing to divide by gets NaN.
        """
        known = ~np.isnan(numerator)
        numerators, denominators = (
            np.bincount(self.period_of[known], each[known], len(self.middles))
            for each in (numerator, denominator)
        )
        return np.divide(
            numerators, denominators, out=np.full(len(numerators), np.nan), where=denominators > 0
        )

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return each period's mean, ignoring NaN. A period with no value gets NaN."""
        return self.ratio(values, np.ones(len(values)))

    def latest(self, values: np.ndarray) -> np.ndarray:
        """Return the last value known at the end of each period."""
        return values[np.searchsorted(self.period_of, range(len(self.middles)), side="right") - 1]


class _WindowRow(NamedTuple):
    """What is kept of one window. The first five fields become columns of a `TimeSeries`."""

    start: int
    pairs: int
    vertices: int
    new_vertices: int
    shares: np.ndarray
    births: tuple[float, ...]  # The new vertices that were forecast: expected, low and high.


class Alarm(NamedTuple):
    """What the report shows of one alarm."""

    p_value: float
    time: float  # that of the event that raised it, or the start of its window
    ends: list[str]  # the id of a vertex, or those of a pair
    feature: str  # of its first reason
    reasons: str


class SurpriseRecord:
    """What the report keeps of a network's surprises: their counts, and the greatest."""

    def __init__(self) -> None:
        self.starts: list[int] = []
        """The start of each window that was judged."""
        self.counts = {kind: np.zeros(3, int) for kind in KINDS}
        """For each kind, how many were judged, published and held back."""
        self.greatest: list[Alarm] = []
        """Those with the lowest p-values, the lowest first."""

    def add(self, surprises: Surprises) -> None:
        """Record one window's surprises."""
        self.starts.append(surprises.start)
        for kind, findings in surprises.by_kind.items():
            self.counts[kind] += findings.counts
        new = [
            Alarm(
                each["p_value"],
                each.get("time", surprises.start),
                [each[end] for end in ("src", "dst") if end in each],
                each["reasons"][0]["feature"],
                " ".join(reason["text"] for reason in each["reasons"]),
            )
            for each in surprises.published
        ]
        self.greatest = sorted(self.greatest + new)[:_ALARMS_DRAWN] if new else self.greatest


class GroupChange(NamedTuple):
    """What the report shows of a group that came or went."""

    size: int
    window: int  # its place among those with events
    group: int
    verb: str
    other: int  # the group that it split from or merged into, or `NONE`


class GroupRecord:
    """What the report keeps of a network's groups: the largest sizes, flows and changes."""

    def __init__(self) -> None:
        self.sizes: list[dict[int, int]] = []
        """For each window with events, the sizes of the largest groups by their numbers."""
        self.flows: list[list[list[int]]] = []
        """For each such window, the origin, destination and size of the largest flows."""
        self.changes: list[GroupChange] = []
        """The largest first."""
        self.moved = 0

    def add(self, update: Update) -> None:
        """Record a window with events."""
        (numbers, sizes), changes = update.publication.group_sizes, update.stats.group_changes
        rows, flows = largest(sizes, _GROUPS_KEPT), np.column_stack(changes.flows)
        self.sizes.append(dict(zip(numbers[rows].tolist(), sizes[rows].tolist(), strict=True)))
        flows = flows[flows[:, 0] != NONE]
        self.flows.append(flows[np.argsort(-flows[:, 2])[:_GROUPS_KEPT]].tolist())
        self.moved += changes.moved
        if not (window := len(self.sizes) - 1):
            return
        for verb, found, sizes_then in (
            ("was born", changes.born, self.sizes[-1]),
            ("split from", changes.split, self.sizes[-1]),
            ("merged into", changes.merged, self.sizes[-2]),
            ("ended", changes.ended, self.sizes[-2]),
        ):
            for each in found[:_GROUPS_KEPT]:
                group, other = each.tolist() if each.ndim else (int(each), NONE)
                if group in sizes_then:
                    self.changes.append(GroupChange(sizes_then[group], window, group, verb, other))
        self.changes = sorted(self.changes, key=lambda each: -each.size)[:_GROUPS_KEPT]

    def largest(self, count: int) -> list[int]:
        """Return the groups that had most members, summed over the windows."""
        totals = Counter[int]()
        for sizes in self.sizes:
            totals.update(sizes)
        return [number for number, _ in totals.most_common(count)]


class NetworkRecord:
    """What the report keeps of one network: a row for each window, and the latest state."""

    def __init__(self, first: Update, network: Network, settings: Settings) -> None:
        self.latest, self.network, self.events = first, network, 0
        self.scored: list[int] = []
        """The start of each window that was scored."""
        self.counts: dict[str, list[tuple[int, ...]]] = defaultdict(list)
        """For each method and scored window, the counts of pairs, hits, new pairs and new hits."""
        self.totals: dict[str, Score] = {}
        """Each method's score, summed over the scored windows."""
        self.next_scores: dict[int, NextScore] = {}
        """How the live layer did in each scored window, by its start."""
        self.surprises, self.groups = SurpriseRecord(), GroupRecord()
        self._settings = settings
        self._windows: list[_WindowRow] = []
        self._peak_activity = np.full(settings.communities, -1.0)
        self._leaders: dict[int, list[str]] = {}

    def add(self, update: Update, network: Network, scores: dict[str, Score]) -> None:
        """Record the window that `update` closed, with each method's score on it."""
        before, self.latest, self.network = self.latest, update, network
        if not (stats := update.stats).events:
            return
        self.events += stats.events
        start = self._settings.grid.start_of(update.start - 1)
        self.groups.add(update)
        if stats.surprises:
            self.surprises.add(stats.surprises)
        if scores:
            self.scored.append(start)
        if scores and stats.next_score:
            self.next_scores[start] = stats.next_score
        for name, score in scores.items():
            self.counts[name].append((score.pairs, score.hits, score.new_pairs, score.new_hits))
            self.totals[name] = accuracy.total_score(
                [self.totals.get(name, accuracy.total_score([])), score]
            )
        forecast_births = before.publication.newcomers
        window = _WindowRow(
            start=start,
            pairs=stats.pairs,
            vertices=len(update.publication.ids),
            new_vertices=stats.new_vertices,
            shares=update.publication.weights,
            births=_NO_FORECAST
            if before is update
            else (forecast_births.expected, *forecast_births.interval),
        )
        self._windows.append(window)
        self._update_leaders(window.pairs * window.shares)

    def series(self) -> TimeSeries:
        """Return the recorded windows as a time series."""
        columns = map(np.array, zip(*(window[:5] for window in self._windows), strict=True))
        starts, pairs, vertices, new, shares = columns
        return TimeSeries(self._settings.grid, starts, pairs, vertices, new, shares, self._leaders)

    def births(self) -> np.ndarray:
        """Return the forecast of new vertices that was made before each window: [3, window].

        The rows are the expected number and the low and high ends of its interval. The first window
        had no forecast, and holds NaN.
        """
        return np.transpose([window.births for window in self._windows])

    def figures(self) -> Figures:
        """Return each method's accuracy metrics, pooled over the scored windows."""
        return {name: list_metrics(name, total) for name, total in self.totals.items()}

    def likeliest_links(self) -> tuple[list[Link], list[Link]]:
        """Return the latest forecast's likeliest links, and its likeliest that never met."""
        message = window_message(self.latest, self._settings)
        links, new = ([Link(**x) for x in message[key]] for key in ("top_links", "top_new_links"))
        return links, new

    def _update_leaders(self, activity: np.ndarray) -> None:
        """Keep, for each community, its leading vertices in its busiest window so far."""
        if (activity > self._peak_activity).any():
            communities = window_message(self.latest, self._settings)["communities"]
            for number in np.flatnonzero(activity > self._peak_activity).tolist():
                self._leaders[number] = communities[number]["leaders"]
            self._peak_activity = np.maximum(self._peak_activity, activity)


class Recorder:
    """Follows a replay or a backtest, and keeps a `NetworkRecord` for each network."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._records: dict[str, NetworkRecord] = {}

    def add(self, update: Update, network: Network, scores: dict[str, Score]) -> None:
        """Record an update, the state after it, and each method's score if it was scored."""
        if update.name not in self._records:
            self._records[update.name] = NetworkRecord(update, network, self.settings)
        self._records[update.name].add(update, network, scores)

    def score_and_add(self, update: Update, network: Network) -> None:
        """Score every method on the window that `update` closed, and record it.

        The baselines forecast from the state before, which is kept from the previous call. The
        first window of a resumed run is therefore not scored for any method.
        """
        scores, record = {}, self._records.get(update.name)
        if record and update.stats.score:
            scores = score_lists(scorers_by_method(record.network, self.settings), update.stats)
        self.add(update, network, scores)

    def records(self) -> list[NetworkRecord]:
        """Return the records of the networks that had events, those with most vertices first."""
        active = (record for record in self._records.values() if record.events)
        return sorted(active, key=lambda record: -len(record.latest.publication.ids))


def series_of_fit(fit: "Fit", settings: FitSettings) -> TimeSeries:
    """Summarise a batch fit by window, counting each edge for its likeliest community."""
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
    return TimeSeries(settings.grid, starts, pairs, new.cumsum(), new, shares, leaders)


def likeliest_pairs(fit: "Fit", *, directed: bool) -> tuple[list[Link], list[Link]]:
    """Return the likeliest pairs that met in the last window, and the likeliest that did not.

    Only pairs among that window's `BUSIEST` vertices are scored.
    """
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
    """Return the ids of the `limit` vertices with the most edges, busiest first."""
    ends = pa.chunked_array([*edges["src"].chunks, *edges["dst"].chunks], edges["src"].type)
    return pc.value_counts(ends).sort("descending", by="counts").field("values")[:limit]
