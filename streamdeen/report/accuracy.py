"""How the forecasts scored: the headline figures, recall beside the rivals, and calibration."""

import numpy as np

from streamdeen.evaluation.rivals import RIVALS
from streamdeen.forecast.scoring import BINS, Score
from streamdeen.report import charts, style
from streamdeen.report.course import Periods
from streamdeen.report.markup import (
    Html,
    counted,
    figure,
    keyed,
    percent,
    section,
    table,
    tag,
    tile,
)
from streamdeen.report.recorder import Figures, Record
from streamdeen.settings import Settings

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
    periods, colours = Periods(np.array(record.scored), settings.window, _RECALL_POINTS), _colours(figures)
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
    others = style.RIVALS[len(style.RIVALS) + 1 - len(figures) :]
    return dict(zip(figures, (style.ACCENT, *others), strict=True))
