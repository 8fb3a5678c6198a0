"""Matplotlib's axes in the page's style, and their SVG cut down to what a page needs.

No id or name is ever drawn: legends are HTML, where matplotlib cannot read $ as mathematics.

The charts. Each takes a value for each period, and leaves a gap where that is NaN.
"""

import io
import re
import zlib
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, ParamSpec

import numpy as np
from matplotlib import dates, style, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamdeen.report.markup import ACCENT, BAND, INK, PLAIN, RULE, WASH, Html
from streamdeen.report.series import Periods

Given = ParamSpec("Given")

SHORT, TALL = 250, 320
"""Heights of a chart, in points."""

_WIDTH = 480
_DAY = 86400
_FIRST_DATE, _LAST_DATE = -6e10, 2.5e11
_LOOK: dict[str, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": PLAIN,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.spines.left": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 11,
    "grid.color": RULE,
    "lines.solid_capstyle": "round",
    "svg.fonttype": "none",
    "svg.hashsalt": "streamdeen",
    "xtick.color": PLAIN,
    "ytick.major.size": 0,
    "ytick.major.pad": 6,
}


def chart(draw: Callable[Given, Axes]) -> Callable[Given, Html]:
    """Turn a function that draws into one that gives SVG, whatever the user's matplotlibrc."""

    @wraps(draw)
    def drawn(*args: Given.args, **kwargs: Given.kwargs) -> Html:
        with style.context(["default", _LOOK]), io.StringIO() as file:
            figure = draw(*args, **kwargs).figure
            assert isinstance(figure, Figure)
            figure.savefig(file, format="svg", transparent=True)
            return _inline(file.getvalue(), 72 * figure.get_figheight())

    return drawn


def new_axes(height: int) -> Axes:
    return Figure(figsize=(_WIDTH / 72, height / 72), layout="constrained").add_subplot()


def time_axes(first: float, end: float, height: int) -> Axes:
    """Its x is in Unix seconds. Times that no calendar has are shown as such."""
    axes, margin = new_axes(height), max(5 - (end - first), 0) / 2
    first, end = first - margin, end + margin
    axes.set_xlim(first, end)
    if first < _FIRST_DATE or end > _LAST_DATE:
        axes.set_xlabel("Unix time")
        return axes
    calendar: Any = dates  # it has no types
    locator = calendar.AutoDateLocator(tz="UTC", minticks=3, maxticks=7)
    formatter = calendar.ConciseDateFormatter(locator, tz="UTC")
    formatter.formats[-1] = "%H:%M:%S"
    span = calendar.num2date([first / _DAY, end / _DAY], "UTC")
    days = np.array([day for day in locator.tick_values(*span) if first <= day * _DAY <= end])
    axes.set_xticks(days * _DAY, formatter.format_ticks(days) if len(days) else [])
    axes.set_xlabel(formatter.get_offset(), loc="right")
    return axes


def as_shares(axes: Axes, top: float = 1) -> Axes:
    axes.set_ylim(0, top)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    return axes


def as_counts(axes: Axes) -> Axes:
    axes.set_ylim(0, max(axes.get_ylim()[1], 1))
    axes.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    axes.yaxis.set_major_formatter("{x:,.0f}")
    return axes


def _inline(svg: str, height: float) -> Html:
    """The page's style sheet sets the font. A marker's id is made the chart's own."""
    svg = svg[svg.index("<g ") :]
    svg = re.sub(r'<defs>\s*<clipPath.*?</defs>| clip-path="[^"]*"', "", svg, flags=re.DOTALL)
    svg = re.sub(r'(?<=<g) id="[^"]*"|font: [^;"]*;? ?| transform="rotate\(-?0 [^"]*"', "", svg)
    svg = re.sub(r'(<text style="[^"]*?);? ?fill: #\w+', r"\1", svg)
    svg = re.sub(r' d="[^"]*"', lambda path: re.sub(r"(\.\d)\d+", r"\1", path[0]), svg)
    svg = re.sub(r"\s+", " ", svg).replace("> <", "><")
    svg = re.sub(r'(?<=["#])m[0-9a-f]{10}', rf"\g<0>-{zlib.crc32(svg.encode()):x}", svg)
    return Html(f'<svg viewBox="0 0 {_WIDTH} {height:.0f}">{svg}')


Coloured = Iterable[tuple[np.ndarray, str]]


@chart
def recall(periods: Periods, methods: Coloured, volume: np.ndarray) -> Axes:
    """The first method is the one to look at. `volume` stands behind, on a scale of its own."""
    axes, best = _over(periods), 0.02
    for place, (values, colour) in enumerate(methods):
        _line(axes, periods, values, colour, width=1.2 if place else 2.4, layer=3 if place else 4)
        best = np.nanmax(values, initial=best)
    top = min(1.15 * best, 1)
    backdrop = 0.3 * top * volume / np.nanmax(volume)
    axes.stairs(backdrop, periods.edges, fill=True, color=WASH, zorder=0)
    return as_shares(axes, top)


@chart
def calibration(forecast: np.ndarray, observed: np.ndarray, listed: np.ndarray) -> Axes:
    """Each argument is [bin]."""
    axes = new_axes(TALL)
    low, high = _wilson(observed, listed)
    axes.plot([0, 1], [0, 1], color=PLAIN, linewidth=1.2, linestyle=(0, (4, 3)))
    axes.vlines(forecast, low, high, color=BAND, linewidth=5)
    axes.plot(forecast, observed, "o-", color=ACCENT, linewidth=1.6, markersize=5.5)
    axes.set(xlim=(0, 1), xlabel="forecast probability", ylabel="came true")
    axes.xaxis.set_major_formatter("{x:.0%}")
    return as_shares(axes)


@chart
def growth(periods: Periods, vertices: np.ndarray) -> Axes:
    axes = _over(periods)
    axes.stairs(vertices, periods.edges, fill=True, color=BAND, alpha=0.6)
    axes.stairs(vertices, periods.edges, baseline=None, color=ACCENT, linewidth=1.8)
    return as_counts(axes)


@chart
def births(periods: Periods, observed: np.ndarray, forecast: Iterable[np.ndarray] = ()) -> Axes:
    """A forecast is the expected number and the two ends of its interval."""
    axes = _over(periods)
    if not (forecast := list(forecast)):
        axes.stairs(observed, periods.edges, fill=True, color=ACCENT)
        return as_counts(axes)
    expected, low, high = forecast
    axes.stairs(high, periods.edges, baseline=low, fill=True, color=BAND)
    _line(axes, periods, expected, ACCENT, width=1.8, layer=3)
    axes.plot(periods.middles, observed, "o", color=INK, markersize=3, markeredgewidth=0, zorder=4)
    return as_counts(axes)


@chart
def communities(periods: Periods, shares: Coloured) -> Axes:
    axes, below = _over(periods, TALL), np.zeros(len(periods.middles))
    for values, colour in shares:
        axes.stairs(below + values, periods.edges, baseline=below, fill=True, color=colour)
        below = below + np.nan_to_num(values)
    return as_shares(axes)


def _over(periods: Periods, height: int = SHORT) -> Axes:
    return time_axes(periods.edges[0], periods.edges[-1], height)


def _line(
    axes: Axes, periods: Periods, values: np.ndarray, colour: str, *, width: float, layer: int
) -> None:
    """A value with no neighbour would make no line, so it gets a dot."""
    gap = np.pad(np.isnan(values), 1, constant_values=True)
    alone = gap[:-2] & gap[2:] & ~gap[1:-1]
    axes.plot(periods.middles, values, color=colour, linewidth=width, zorder=layer)
    if alone.any():
        dots = periods.middles[alone], values[alone]
        axes.plot(*dots, "o", color=colour, markersize=2 + 1.5 * width, zorder=layer)


def _wilson(share: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 95% interval of a binomial share."""
    z = 1.96
    middle = (share * count + z**2 / 2) / (count + z**2)
    reach = z * np.sqrt(count * share * (1 - share) + z**2 / 4) / (count + z**2)
    return middle - reach, middle + reach
