"""What a stream and a batch fit both have: a size, growth, communities and likely links.

How the forecasts scored: the headline figures, recall beside the rivals, and calibration.
"""

from collections.abc import Sequence

import numpy as np

from streamdeen.evaluation.baselines import RIVALS
from streamdeen.forecast.accuracy import BINS, Score
from streamdeen.forecast.births import COVERAGE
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
from streamdeen.report.series import Figures, Link, Periods, Record, TimeSeries
from streamdeen.settings import Settings
from streamdeen.text import moment

_POINTS = 80
_DAY = 86400


def span(start: int, end: int) -> str:
    """Whole days are named as such, the last one included."""
    if start % _DAY or end % _DAY:
        return " to ".join(moment(each).replace("T", " ").rstrip("Z") for each in (start, end))
    days = (moment(each).partition("T")[0] for each in (start, end - _DAY))
    return " to ".join(dict.fromkeys(days))


def size_tiles(series: TimeSeries, label: str, count: int) -> list[Html]:
    return [
        tile("Vertices", f"{series.vertices[-1]:,}", f"{series.vertices[0]:,} at first"),
        tile(label, f"{count:,}", f"in {counted(len(series.starts), 'window')}"),
    ]


def growth(series: TimeSeries, forecast: np.ndarray | None = None) -> Html:
    """`forecast` is as `Record.births` gives it."""
    periods = Periods(series.starts, series.width, _POINTS)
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
        held = ((low <= new) & (new <= high))[1:]
        interval = f"{COVERAGE:.0%} interval"
        lead += f" The {interval} held the number of births in {held.sum():,} of "
        lead += f"{counted(len(held), 'window')} ({held.mean():.0%})."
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


def communities(series: TimeSeries, lead: str, leaders_head: str) -> Html:
    periods = Periods(series.starts, series.width, _POINTS)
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
        figure("The largest", table(["community", leaders_head, "share"], rows, words=2)),
    )


def links(title: str, found: Sequence[Link], *, ordered: bool) -> Html:
    rows = [[ids([link.src]), ids([link.dst]), _probability(link.p)] for link in found]
    heads = ["from", "to", "probability"] if ordered else ["between", "and", "probability"]
    return figure(title, table(heads, rows, words=2) if rows else tag("p.note", "There are none."))


def _probability(p: float) -> Html:
    text = "< 0.1%" if p < 0.001 else "> 99.9%" if p > 0.999 else percent(p)
    return tag("span", text, tag("span.bar", style=f"--p:{p:.1%}"))


_RECALL_POINTS = 48
_LABELS = {"blend": "streamdeen", "model": "the model alone"}
_IDEAS = {
    "blend": "the model, blended with what each pair did",
    "model": "communities, and no memory of pairs",
    "EdgeBank": "whoever has met will meet again",
    "decayed counts": "a pair's fading count of events",
    "popularity": "the target's fading count of partners",
}
_SHARES = {"recall": "recall", "new_recall": "new-link recall", "ece": "calibration error"}
_RANKS = {"mrr": "MRR", "auc": "AUC", "ap": "AP"}
_VOLUME = "Shading shows the number to find. Where it is low, recall is noisy."
_SHARED_LINE = "Decayed counts rank strangers by popularity, so those two share a line."


def tiles(figures: Figures, top_k: int) -> list[Html]:
    ours, made = next(iter(figures.values())), []
    for key in ("recall", "new_recall"):
        rivals = {rival.name: figures[rival.name][key] for rival in RIVALS}
        best = max(rivals, key=lambda name: (rivals[name] is not None, rivals[name]))
        remark = "none to find" if ours[key] is None else f"{best}: {percent(rivals[best])}"
        made.append(tile(f"{_SHARES[key].capitalize()} at {top_k}", percent(ours[key]), remark))
    return [*made, tile("Calibration error", percent(ours["ece"]), "of the expected links")]


def over_time(record: Record, figures: Figures, settings: Settings) -> Html:
    periods, colours = (
        Periods(np.array(record.scored), settings.window, _RECALL_POINTS),
        _colours(figures),
    )
    counts = {name: np.transpose(record.counts[name]) for name in figures}

    def drawn(title: str, key: str, rows: slice, note: str) -> Html:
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
        f"vertex, over {scored}. Links of newcomers do not count"
    )
    lead += "." if settings.ordered else ", and the others count once from each end."
    lead += f" A point pools {periods.windows:,} windows." if periods.windows > 1 else ""
    return section(
        "Accuracy over time",
        lead,
        drawn("All links", "recall", slice(2), _VOLUME),
        drawn("New links", "new_recall", slice(2, 4), _SHARED_LINE),
        comparison(figures),
    )


def comparison(figures: Figures) -> Html:
    """It is the charts' legend too. The best of each column is bold."""
    keys = [key for key in _SHARES | _RANKS if key in next(iter(figures.values()))]

    def cell(key: str, value: float | None) -> str:
        if value is None:
            return percent(None)
        rivals = [each for method in figures.values() if (each := method[key]) is not None]
        text = percent(value) if key in _SHARES else f"{value:.3f}"
        best = (min if key == "ece" else max)(rivals)
        return tag("b", text) if value == best and len(rivals) > 1 else text

    rows = (
        [
            keyed(_LABELS.get(name, name), colour),
            tag("span.note", _IDEAS[name]),
            *(cell(key, figures[name][key]) for key in keys),
        ]
        for name, colour in _colours(figures).items()
    )
    return table(["method", "", *((_SHARES | _RANKS)[key] for key in keys)], rows, words=2)


def calibration(total: Score) -> Html:
    bins = np.flatnonzero(total.listed)
    listed = total.listed[bins]
    forecast, observed = total.expected[bins] / listed, total.observed[bins] / listed
    rows = (
        [f"{low / BINS:.0%} to {(low + 1) / BINS:.0%}", f"{count:,.0f}", percent(p), percent(share)]
        for low, count, p, share in zip(bins, listed, forecast, observed, strict=True)
    )
    heads = ["probability", "links listed", "mean forecast", "came true"]
    note = "Bars are 95% intervals, taking the links as independent."
    return section(
        "Calibration",
        "Of the links that were given 30%, about 30% should come true: the dashed line.",
        figure(
            "Forecast against outcome", charts.calibration(forecast, observed, listed), note=note
        ),
        figure("By probability", table(heads, rows)),
    )


def _colours(figures: Figures) -> dict[str, str]:
    """A rival keeps its colour whichever scorer is in use."""
    others = markup.RIVALS[len(markup.RIVALS) + 1 - len(figures) :]
    return dict(zip(figures, (markup.ACCENT, *others), strict=True))
