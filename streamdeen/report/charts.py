"""The charts. Each takes a value for each period, and leaves a gap where that is NaN."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

from streamdeen.report.canvas import SHORT, TALL, as_counts, as_shares, chart, new_axes, time_axes
from streamdeen.report.course import Periods
from streamdeen.report.style import ACCENT, BAND, INK, PLAIN, WASH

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
