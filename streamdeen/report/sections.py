"""What a stream and a batch fit both have: a size, growth, communities and likely links."""

from collections.abc import Sequence

import numpy as np

from streamdeen.forecast.newcomers import COVERAGE
from streamdeen.report import charts, style
from streamdeen.report.course import Course, Link, Periods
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
from streamdeen.text import moment

_POINTS = 80
_DAY = 86400


def span(start: int, end: int) -> str:
    """Whole days are named as such, the last one included."""
    if start % _DAY or end % _DAY:
        return " to ".join(moment(each).replace("T", " ").rstrip("Z") for each in (start, end))
    days = (moment(each).partition("T")[0] for each in (start, end - _DAY))
    return " to ".join(dict.fromkeys(days))


def size_tiles(course: Course, label: str, count: int) -> list[Html]:
    return [
        tile("Vertices", f"{course.vertices[-1]:,}", f"{course.vertices[0]:,} at first"),
        tile(label, f"{count:,}", f"in {counted(len(course.starts), 'window')}"),
    ]


def growth(course: Course, forecast: np.ndarray | None = None) -> Html:
    """`forecast` is as `Record.births` gives it."""
    periods = Periods(course.starts, course.width, _POINTS)
    new = np.append(np.nan, course.new_vertices[1:])
    lead = "A vertex is born with its first event."
    note = f"Means over {periods.windows:,} windows. " if periods.windows > 1 else ""
    note += "The first window and empty ones are left out."
    if len(course.starts) == 1:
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
            legend({"appeared": style.INK, "forecast": style.ACCENT, interval: style.BAND}),
        ]
    return section(
        "Growth",
        lead,
        figure("Vertices", charts.growth(periods, periods.latest(course.vertices))),
        figure("New vertices in a window", *parts, note=note),
    )


def communities(course: Course, lead: str, leaders_head: str) -> Html:
    periods = Periods(course.starts, course.width, _POINTS)
    pairs = course.shares.T * course.pairs
    overall = course.communities()
    layers, rows = [], []
    for number, colour in zip(overall, style.COMMUNITIES, strict=False):
        layers.append((periods.ratio(pairs[number], course.pairs), colour))
        leaders = ids(course.leaders[number])
        rows.append([keyed(str(number), colour), leaders, percent(overall[number])])
    if rest := list(overall)[len(style.COMMUNITIES) :]:
        layers.append((periods.ratio(pairs[rest].sum(axis=0), course.pairs), style.RULE))
        share = sum(overall[number] for number in rest)
        rows.append([keyed(f"{len(rest)} more", style.RULE), "", percent(share)])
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
