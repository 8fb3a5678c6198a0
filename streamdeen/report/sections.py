"""The sections of a report, each with its charts, tables and explanation.

Those on accuracy and surprises come first, and are only for `replay` and `evaluate`. Those on size,
growth, communities and likely links also serve a batch fit.
"""

from collections.abc import Sequence

import numpy as np

from streamdeen.evaluation.baselines import BASELINES
from streamdeen.forecast.accuracy import BINS, Score
from streamdeen.forecast.births import COVERAGE
from streamdeen.forecast.live import learning
from streamdeen.forecast.live.learning import NextScore
from streamdeen.pipeline.alarms.wording import FEATURES, PLURALS
from streamdeen.report import charts, markup
from streamdeen.report.markup import (
    Html,
    counted,
    figure,
    ids,
    keyed,
    legend,
    percent,
    section,
    table,
    tag,
    tile,
)
from streamdeen.report.series import (
    Figures,
    Link,
    NetworkRecord,
    Periods,
    SurpriseRecord,
    TimeSeries,
)
from streamdeen.settings import Settings
from streamdeen.stream.windows import window_grid
from streamdeen.stream.zones import DAY
from streamdeen.text import format_time

_POINTS = 80
_RECALL_POINTS = 48
_ALARMS_LISTED = 20
_LABELS = {"blend": "streamdeen", "live": "streamdeen", "model": "the model alone"}
_DESCRIPTIONS = {
    "blend": "the model, blended with what each pair did",
    "model": "communities, and no memory of pairs",
    "EdgeBank": "whoever has met will meet again",
    "decayed counts": "a pair's fading count of events",
    "common neighbours": "short walks along fading counts",
    "popularity": "the target's fading count of partners",
}
_NEXT_DESCRIPTIONS = {
    "live": "the live layer, from every event before",
    "recency": "the source's latest partners, and then anyone's",
    "popularity": "its most frequent partners, and then anyone's",
}
_PERCENT_METRICS = {"recall": "recall", "new_recall": "new-link recall", "ece": "calibration error"}
_RANKING_METRICS = {"mrr": "MRR", "auc": "AUC", "ap": "AP"}
_VOLUME_NOTE = "Shading shows the number to find. Where it is low, recall is noisy."
_SHARED_LINE_NOTE = (
    "Decayed counts rank pairs that never met by popularity, so those two share a line."
)


def accuracy_tiles(figures: Figures, top_k: int) -> list[Html]:
    """Build the headline tiles: both recalls beside the best baseline's, and calibration error.

    The first method in `figures` is the one whose forecasts were published.
    """
    ours, tiles = next(iter(figures.values())), []
    for key in ("recall", "new_recall"):
        baselines = {baseline.name: figures[baseline.name][key] for baseline in BASELINES}
        best = max(baselines, key=lambda name: (baselines[name] is not None, baselines[name]))
        remark = "none to find" if ours[key] is None else f"{best}: {percent(baselines[best])}"
        tiles.append(
            tile(f"{_PERCENT_METRICS[key].capitalize()} at {top_k}", percent(ours[key]), remark)
        )
    return [*tiles, tile("Calibration error", percent(ours["ece"]), "of the expected links")]


def accuracy_over_time(record: NetworkRecord, figures: Figures, settings: Settings) -> Html:
    """Build the section that charts each method's recall, for all links and for new links."""
    periods = Periods(np.array(record.scored), settings.grid, _RECALL_POINTS)
    colours = _colours(figures)
    counts = {name: np.transpose(record.counts[name]) for name in figures}

    def recall_figure(title: str, key: str, rows: slice, note: str) -> Html:
        """Chart one recall. `rows` picks its pairs and hits from each method's four counts."""
        pairs, _ = counts[settings.scorer][rows]
        if not (total := pairs.sum()):
            return figure(title, note="There were none to find.")
        lines = [
            (periods.ratio(counts[name][rows][1], pairs), colours[name])
            for name in figures
            if figures[name][key] is not None
        ]
        plot = charts.recall(periods, lines, periods.mean(pairs))
        return figure(f"{title} ({total:,} to find)", plot, note=note)

    scored = counted(len(record.scored), "scored window")
    lead = (
        f"The share of a window's links that were among the {settings.top_k} forecast for their "
        f"vertex, over {scored}. Links of newcomers do not count "
        f"({percent(record.totals[settings.scorer].unseen_share)} of all)"
    )
    lead += "." if settings.ordered else ", and the others count once from each end."
    lead += f" A point pools {periods.windows:,} windows." if periods.windows > 1 else ""
    return section(
        "Accuracy over time",
        lead,
        recall_figure("All links", "recall", slice(2), _VOLUME_NOTE),
        recall_figure("New links", "new_recall", slice(2, 4), _SHARED_LINE_NOTE),
        comparison(figures),
    )


def next_partner(scores: dict[int, NextScore], settings: Settings) -> Html:
    """Build the section on how the live layer and its baselines ranked each event's target."""
    periods = Periods(np.array(list(scores)), settings.grid, _RECALL_POINTS)
    events, _, ranks, hits = map(np.array, zip(*scores.values(), strict=True))
    total = learning.total_score(scores.values()).figures()
    colours = _colours(total["methods"])

    def over_time(title: str, sums: np.ndarray) -> Html:
        columns = zip(sums.T, colours.values(), strict=True)
        lines = [(periods.ratio(each, events), colour) for each, colour in columns]
        return figure(title, charts.recall(periods, lines, periods.mean(events)))

    rows = (
        [
            keyed(_LABELS.get(name, name), colours[name]),
            tag("span.note", _NEXT_DESCRIPTIONS[name]),
            f"{mrr:.3f}",
            percent(found),
        ]
        for name, (mrr, found) in ((x, y.values()) for x, y in total["methods"].items())
    )
    return section(
        "The next partner",
        f"How each event's target was ranked, given its source and its time, over "
        f"{counted(total['events'], 'event')}. In {total['unseen']:,} the target had not been "
        "seen, which counts as a miss. Shading shows the number of events.",
        over_time("Mean reciprocal rank (MRR)", ranks),
        over_time(f"Hits at {learning.HITS_AT}", hits),
        table(["method", "", "MRR", f"hits at {learning.HITS_AT}"], rows, text_columns=2),
    )


def comparison(figures: Figures) -> Html:
    """Build a table of each method's metrics, with the best of each column in bold.

    It shows each method's colour, and so is also the legend of the recall charts.
    """
    keys = [
        key for key in _PERCENT_METRICS | _RANKING_METRICS if key in next(iter(figures.values()))
    ]

    def cell(key: str, value: float | None) -> str:
        if value is None:
            return percent(None)
        values = [each for method in figures.values() if (each := method[key]) is not None]
        text = percent(value) if key in _PERCENT_METRICS else f"{value:.3f}"
        best = (min if key == "ece" else max)(values)
        return tag("b", text) if value == best and len(values) > 1 else text

    rows = (
        [
            keyed(_LABELS.get(name, name), colour),
            tag("span.note", _DESCRIPTIONS[name]),
            *(cell(key, figures[name][key]) for key in keys),
        ]
        for name, colour in _colours(figures).items()
    )
    return table(
        ["method", "", *((_PERCENT_METRICS | _RANKING_METRICS)[key] for key in keys)],
        rows,
        text_columns=2,
    )


def calibration(total: Score) -> Html:
    """Build the section that compares forecast probabilities with how often links came true."""
    bins = np.flatnonzero(total.listed)
    listed = total.listed[bins]
    forecast, observed = total.expected[bins] / listed, total.observed[bins] / listed
    rows = (
        [f"{low / BINS:.0%} to {(low + 1) / BINS:.0%}", f"{count:,.0f}", percent(p), percent(share)]
        for low, count, p, share in zip(bins, listed, forecast, observed, strict=True)
    )
    headers = ["probability", "links listed", "mean forecast", "came true"]
    note = "Bars are 95% intervals, taking the links as independent."
    return section(
        "Calibration",
        "Of the links that were given 30%, about 30% should come true: the dashed line.",
        figure(
            "Forecast against outcome", charts.calibration(forecast, observed, listed), note=note
        ),
        figure("By probability", table(headers, rows)),
    )


def surprises(record: SurpriseRecord, settings: Settings) -> Html:
    """Build the section with a timeline of the alarms, and the reasons for the greatest."""
    assert settings.surprise_rate is not None
    if not record.starts:
        return section("Surprises", "It takes a window that was forecast, and so a second one.")
    flagged = " and ".join(
        f"{published:,} of {judged:,} {PLURALS[kind]}"
        for kind, (judged, published, _) in record.counts.items()
    )
    _, published, held_back = sum(record.counts.values(), np.zeros(3, int)).tolist()
    lead = (
        f"Alarms were raised for {flagged}, where at most {100 * settings.surprise_rate:g}% were "
        f"allowed. {f'That held back {held_back:,} more. ' * bool(held_back)}"
        "A p-value is about the share of recent cases that were as surprising."
    )
    if not (alarms := record.greatest):
        return section("Surprises", lead)
    colours = dict(zip(FEATURES, markup.COMMUNITIES, strict=False))
    span_of_run = record.starts[0], settings.grid.end_of(record.starts[-1])
    dots = [(each.time, each.p_value, colours[each.feature]) for each in alarms]
    shown = {
        x.replace("_", " "): y for x, y in colours.items() if any(x == z.feature for z in alarms)
    }
    note = f"These are the {len(alarms):,} with the lowest p-values." * (published > len(alarms))
    plot = charts.alarms(*span_of_run, settings.timezone, dots)
    timeline = figure(
        "Alarms by their first reason; higher is rarer", legend(shown), plot, note=note
    )

    def when(time: float) -> str:
        if settings.live:
            return format_time(time, settings.timezone)[:19].replace("T", " ")
        return span(int(time), settings.grid.end_of(int(time)), settings.timezone)

    rows = [
        [
            keyed(when(x.time), colours[x.feature]),
            ids(x.ends),
            tag("span.words", x.reasons),
            f"{x.p_value:.2g}",
        ]
        for x in sorted(alarms[:_ALARMS_LISTED], key=lambda each: each.time)
    ]
    listed = table(["when", "vertex or pair", "reasons", "p-value"], rows, text_columns=3)
    greatest = figure("The greatest, in the order of time", listed)
    return section("Surprises", lead, tag("div.wide", timeline), tag("div.wide", greatest))


def size_tiles(series: TimeSeries, label: str, count: int) -> list[Html]:
    """Build the tiles for the number of vertices, and for a `count` of events or edges."""
    return [
        tile("Vertices", f"{series.vertices[-1]:,}", f"{series.vertices[0]:,} at first"),
        tile(label, f"{count:,}", f"in {counted(len(series.starts), 'window')}"),
    ]


def growth(series: TimeSeries, forecast: np.ndarray | None = None) -> Html:
    """Build the section on the number of vertices, and on the new ones in each window.

    `forecast` holds the expected number of new vertices and the ends of its interval, with the
    shape [3, window]. A batch fit has none.
    """
    periods = Periods(series.starts, series.grid, _POINTS)
    new = np.append(np.nan, series.new_vertices[1:])
    lead = "A vertex is born with its first event."
    note = f"Means over {periods.windows:,} windows. " if periods.windows > 1 else ""
    note += "The first window and empty ones are left out."
    if len(series.starts) == 1:
        parts, note = [], "It takes a second window to show this."
    elif forecast is None:
        parts = [charts.births(periods, periods.mean(new))]
    else:
        _, low, high = forecast
        inside = ((low <= new) & (new <= high))[1:]
        interval = f"{COVERAGE:.0%} interval"
        lead += f" The {interval} held the number of births in {inside.sum():,} of "
        lead += f"{counted(len(inside), 'window')} ({inside.mean():.0%})."
        parts = [
            charts.births(periods, periods.mean(new), map(periods.mean, forecast)),
            legend({"appeared": markup.INK, "forecast": markup.ACCENT, interval: markup.BAND}),
        ]
    return section(
        "Growth",
        lead,
        figure("Vertices", charts.growth(periods, periods.latest(series.vertices))),
        figure("New vertices in a window", *parts, note=note),
    )


def communities(series: TimeSeries, lead: str, leaders_header: str) -> Html:
    """Build the section on the communities' shares over time, with a table of the largest.

    When there are more communities than colours, the smallest are shown as one.
    """
    periods = Periods(series.starts, series.grid, _POINTS)
    pairs = series.shares.T * series.pairs
    overall = series.communities()
    layers, rows = [], []
    for number, colour in zip(overall, markup.COMMUNITIES, strict=False):
        layers.append((periods.ratio(pairs[number], series.pairs), colour))
        leaders = ids(series.leaders[number])
        rows.append([keyed(str(number), colour), leaders, percent(overall[number])])
    if rest := list(overall)[len(markup.COMMUNITIES) :]:
        layers.append((periods.ratio(pairs[rest].sum(axis=0), series.pairs), markup.RULE))
        share = sum(overall[number] for number in rest)
        rows.append([keyed(f"{len(rest)} more", markup.RULE), "", percent(share)])
    return section(
        "Communities over time",
        lead,
        figure("Share of the pairs", charts.communities(periods, layers)),
        figure("The largest", table(["community", leaders_header, "share"], rows, text_columns=2)),
    )


def links(title: str, pairs: Sequence[Link], *, ordered: bool) -> Html:
    """Build a titled table of pairs and their probabilities."""
    rows = [[ids([link.src]), ids([link.dst]), _probability(link.p)] for link in pairs]
    headers = ["from", "to", "probability"] if ordered else ["between", "and", "probability"]
    return figure(
        title, table(headers, rows, text_columns=2) if rows else tag("p.note", "There are none.")
    )


def span(start: int, end: int, timezone: str) -> str:
    """Describe a span of time. A span of whole days is named by its first and last dates."""
    days = window_grid(DAY, 0, timezone)
    if any(days.start_of(each) != each for each in (start, end)):
        times = (format_time(each, timezone) for each in (start, end))
        return " to ".join(each.replace("T", " ").rstrip("Z") for each in times)
    dates = (format_time(each, timezone) for each in (start, days.start_of(end - 1)))
    return " to ".join(dict.fromkeys(each.partition("T")[0] for each in dates))


def _probability(p: float) -> Html:
    """Show a probability as a percentage and a bar, never rounding it to 0% or 100%."""
    text = "< 0.1%" if p < 0.001 else "> 99.9%" if p > 0.999 else percent(p)
    return tag("span", text, tag("span.bar", style=f"--p:{p:.1%}"))


def _colours(figures: Figures) -> dict[str, str]:
    """Give each method a colour. A baseline keeps its colour whichever scorer is in use."""
    others = markup.BASELINES[len(markup.BASELINES) + 1 - len(figures) :]
    return dict(zip(figures, (markup.ACCENT, *others), strict=True))
