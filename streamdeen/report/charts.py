"""Draw the report's charts with matplotlib, as inline SVG.

A chart over time takes one value for each period, and leaves a gap where that value is NaN. No id
or name from the user's data is ever drawn, because matplotlib would read $ in it as mathematics.
Legends are written in HTML instead.
"""

import io
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, ParamSpec
from zoneinfo import ZoneInfo

import numpy as np
from matplotlib import dates, style, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamdeen.report.markup import ACCENT, BAND, COMMUNITIES, INK, PLAIN, RULE, WASH, Html
from streamdeen.report.series import Periods
from streamdeen.report.svg import inline_svg

Parameters = ParamSpec("Parameters")
ColouredSeries = Iterable[tuple[np.ndarray, str]]
"""Several series, each as its values and its colour."""

SHORT, TALL = 250, 320
"""Heights of a chart, in points."""

_WIDTH = 480
_THICKEST = 0.7
"""Of a lane, as a share of the distance between two."""
_DAY = 86400
_FIRST_DATE, _LAST_DATE = -6e10, 2.5e11
"""The Unix times between which matplotlib can label an axis with dates."""
_STYLE: dict[str, Any] = {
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
    "svg.fonttype": "none",  # Write text as text, and not as outlines.
    "xtick.color": PLAIN,
    "ytick.major.size": 0,
    "ytick.major.pad": 6,
}


def chart(draw: Callable[Parameters, Axes]) -> Callable[Parameters, Html]:
    """Decorate a function that draws on axes, so that it returns the chart as inline SVG.

    The function runs under the report's own style, whatever the user's matplotlibrc says.
    """

    @wraps(draw)
    def render(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Html:
        with style.context(["default", _STYLE]), io.StringIO() as file:
            figure = draw(*args, **kwargs).figure
            assert isinstance(figure, Figure)
            figure.savefig(file, format="svg", transparent=True)
            return inline_svg(file.getvalue())

    return render


@chart
def recall(periods: Periods, methods: ColouredSeries, volume: np.ndarray) -> Axes:
    """Draw each method's recall over time, with the first method's line thick and on top.

    `volume`, the number of links to find, is shaded behind the lines on a scale of its own.
    """
    axes, highest = _period_axes(periods), 0.02
    for index, (values, colour) in enumerate(methods):
        _plot_line(
            axes, periods, values, colour, width=1.2 if index else 2.4, layer=3 if index else 4
        )
        highest = np.nanmax(values, initial=highest)
    top = min(1.15 * highest, 1)
    backdrop = 0.3 * top * volume / np.nanmax(volume)
    axes.stairs(backdrop, periods.edges, fill=True, color=WASH, zorder=0)
    return _label_as_percent(axes, top)


@chart
def calibration(forecast: np.ndarray, observed: np.ndarray, listed: np.ndarray) -> Axes:
    """Draw how often links came true against their forecast probability, with 95% intervals.

    Each argument has one value for each bin of probability: the mean forecast, the share that came
    true, and the number of links listed.
    """
    axes = _new_axes(TALL)
    low, high = _wilson_interval(observed, listed)
    axes.plot([0, 1], [0, 1], color=PLAIN, linewidth=1.2, linestyle=(0, (4, 3)))
    axes.vlines(forecast, low, high, color=BAND, linewidth=5)
    axes.plot(forecast, observed, "o-", color=ACCENT, linewidth=1.6, markersize=5.5)
    axes.set(xlim=(0, 1), xlabel="forecast probability", ylabel="came true")
    axes.xaxis.set_major_formatter("{x:.0%}")
    return _label_as_percent(axes)


@chart
def growth(periods: Periods, vertices: np.ndarray) -> Axes:
    """Draw the number of vertices over time."""
    axes = _period_axes(periods)
    axes.stairs(vertices, periods.edges, fill=True, color=BAND, alpha=0.6)
    axes.stairs(vertices, periods.edges, baseline=None, color=ACCENT, linewidth=1.8)
    return _label_as_counts(axes)


@chart
def births(periods: Periods, observed: np.ndarray, forecast: Iterable[np.ndarray] = ()) -> Axes:
    """Draw the number of new vertices over time, against its forecast if there is one.

    `forecast` is three series: the expected number, and the low and high ends of its interval.
    """
    axes = _period_axes(periods)
    if not (forecast := list(forecast)):
        axes.stairs(observed, periods.edges, fill=True, color=ACCENT)
        return _label_as_counts(axes)
    expected, low, high = forecast
    axes.stairs(high, periods.edges, baseline=low, fill=True, color=BAND)
    _plot_line(axes, periods, expected, ACCENT, width=1.8, layer=3)
    axes.plot(periods.middles, observed, "o", color=INK, markersize=3, markeredgewidth=0, zorder=4)
    return _label_as_counts(axes)


@chart
def alarms(first: int, end: int, timezone: str, dots: list[tuple[float, float, str]]) -> Axes:
    """Draw alarms over time, given the time, the p-value and the colour of each."""
    axes, (times, p_values, colours) = (
        _time_axes(first, end, timezone, SHORT),
        zip(*dots, strict=True),
    )
    axes.figure.set_figwidth(2 * _WIDTH / 72)  # type: ignore[union-attr]
    axes.scatter(times, np.log10(p_values), 22, colours, linewidths=0, alpha=0.85, clip_on=False)
    axes.set_ylim(np.ceil(np.log10(max(p_values))), np.floor(np.log10(min(p_values))) - 0.1)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    axes.yaxis.set_major_formatter(lambda exponent, _: f"{10**exponent:.0e}".replace("e-0", "e-"))
    return axes


@chart
def communities(periods: Periods, shares: ColouredSeries) -> Axes:
    """Draw each community's share of the pairs over time, as stacked areas."""
    return _label_as_percent(_stacked(periods, shares))


@chart
def stacked_counts(periods: Periods, counts: ColouredSeries) -> Axes:
    """Draw counts over time, as stacked areas."""
    return _label_as_counts(_stacked(periods, counts))


@chart
def flows(
    periods: Periods,
    lanes: dict[str, str],
    sizes: list[np.ndarray],
    strands: dict[tuple[int, int, int], int],
) -> Axes:
    """Draw a lane over time for each label and colour, as thick as its `sizes`.

    `strands` has the number that went between two lanes, by the period and the two lanes' places.
    The last lane may hold many groups, and so does not set the scale.
    """
    axes, colours, edges = _period_axes(periods, TALL), list(lanes.values()), periods.edges
    scale = _THICKEST / max(1, *(each.max() for each in sizes[: len(COMMUNITIES)]))
    for lane, (values, colour) in enumerate(zip(sizes, colours, strict=True)):
        half = np.minimum(scale * values, _THICKEST) / 2
        axes.stairs(lane + half, edges, baseline=lane - half, fill=True, color=colour, alpha=0.5)
    along = np.linspace(0, 1, 9)
    for (period, origin, destination), count in strands.items():
        x = np.interp(period + along, np.arange(len(edges)), edges)
        y = origin + (destination - origin) * along**2 * (3 - 2 * along)
        width = np.clip(scale * count * TALL / (len(lanes) + 2), 0.4, 12)
        axes.plot(x, y, color=colours[origin], linewidth=width, solid_capstyle="butt", alpha=0.8)
    axes.set(ylim=(-0.6, len(lanes) - 0.4), yticks=range(len(lanes)), yticklabels=list(lanes))
    axes.grid(visible=False)
    return axes


def _stacked(periods: Periods, layers: ColouredSeries) -> Axes:
    axes, below = _period_axes(periods, TALL), np.zeros(len(periods.middles))
    for values, colour in layers:
        axes.stairs(below + values, periods.edges, baseline=below, fill=True, color=colour)
        below = below + np.nan_to_num(values)
    return axes


def _new_axes(height: int) -> Axes:
    """Make a figure of the standard width and `height` points, and return its axes."""
    return Figure(figsize=(_WIDTH / 72, height / 72), layout="constrained").add_subplot()


def _time_axes(first: float, end: float, timezone: str, height: int) -> Axes:
    """Make axes whose x runs from `first` to `end` in Unix seconds, labelled with local dates.

    Times beyond the range of the calendar are labelled as plain numbers.
    """
    axes, margin = _new_axes(height), max(5 - (end - first), 0) / 2
    first, end = first - margin, end + margin
    axes.set_xlim(first, end)
    if first < _FIRST_DATE or end > _LAST_DATE:
        axes.set_xlabel("Unix time")
        return axes
    calendar: Any = dates  # matplotlib.dates has no type annotations.
    zone = ZoneInfo(timezone)
    locator = calendar.AutoDateLocator(tz=zone, minticks=3, maxticks=7)
    formatter = calendar.ConciseDateFormatter(locator, tz=zone)
    formatter.formats[-1] = "%H:%M:%S"
    span = calendar.num2date([first / _DAY, end / _DAY], zone)
    days = np.array([day for day in locator.tick_values(*span) if first <= day * _DAY <= end])
    axes.set_xticks(days * _DAY, formatter.format_ticks(days) if len(days) else [])
    axes.set_xlabel(formatter.get_offset(), loc="right")
    return axes


def _period_axes(periods: Periods, height: int = SHORT) -> Axes:
    """Make time axes that span all the periods."""
    return _time_axes(periods.edges[0], periods.edges[-1], periods.timezone, height)


def _label_as_percent(axes: Axes, top: float = 1) -> Axes:
    """Make the y axis run from 0 to the fraction `top`, labelled in percent."""
    axes.set_ylim(0, top)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    return axes


def _label_as_counts(axes: Axes) -> Axes:
    """Make the y axis start at 0, labelled in whole numbers."""
    axes.set_ylim(0, max(axes.get_ylim()[1], 1))
    axes.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    axes.yaxis.set_major_formatter("{x:,.0f}")
    return axes


def _plot_line(
    axes: Axes, periods: Periods, values: np.ndarray, colour: str, *, width: float, layer: int
) -> None:
    """Draw one series as a line. A value with a gap on both sides is drawn as a dot."""
    gap = np.pad(np.isnan(values), 1, constant_values=True)
    alone = gap[:-2] & gap[2:] & ~gap[1:-1]
    axes.plot(periods.middles, values, color=colour, linewidth=width, zorder=layer)
    if alone.any():
        dots = periods.middles[alone], values[alone]
        axes.plot(*dots, "o", color=colour, markersize=2 + 1.5 * width, zorder=layer)


def _wilson_interval(share: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the 95% Wilson interval for a `share` of successes in `count` trials."""
    z = 1.96
    middle = (share * count + z**2 / 2) / (count + z**2)
    half_width = z * np.sqrt(count * share * (1 - share) + z**2 / 4) / (count + z**2)
    return middle - half_width, middle + half_width
