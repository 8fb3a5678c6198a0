"""Model how busy the coming window will be, from recent windows and the time of day and week.

A window's volume counts each pair as one over the larger number of partners that its two ends had
in that window. A star of any size thus counts as one pair, so a scan or a flood of one target adds
next to nothing to it. The model works on the logarithm of the volume, and gives the blend a few
`VOLUME_FEATURES`, which are the same for all pairs. The blend learns how far to trust each.

A network that grows by a leap, as at a launch, has more volume although none of its vertices is any
busier. The past levels are then raised by the same amount, so that the features show no change.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.forecast.features import Feature
from streamdeen.forecast.floods import MOST_VOLUME, share_counted
from streamdeen.forecast.memory import PERIODS
from streamdeen.stream.pairs import Pairs

VOLUME_FEATURES = (
    Feature("last_window", "volume"),  # the last volume, relative to the recent level
    Feature("recent_level", "volume"),  # relative to the lasting level
    Feature("closing_pace", "volume"),  # how busy the last window's end was, relative to all of it
    # What is usual at the coming time of day or week, less what the recent level holds.
    Feature("daily_change", "volume", prior=0.7),
    Feature("weekly_change", "volume", prior=0.7),
    Feature("gap", "volume"),  # the logarithm of the empty windows since the last one with events
)

_PHASES = np.array([48, 28])
"""Each period is cut into this many phases: a day into half hours, and a week into quarter days."""
_SEASON_PERIODS = 8
"""A season's evidence fades with a time constant of this many of its periods."""
_RECENT_RETENTION, _LASTING_RETENTION = 0.6, 0.97
_CLOSING_SHARE = 1 / 6
"""The share of a window that counts as its end."""
_LEAP = np.log(1.5)
"""Growth is a leap if newcomers multiply the volume by this much more than they usually do."""
_FEWEST_PAIRS = 10
"""This is added to the volume that growth is measured on, so that a handful of pairs is no leap."""


class Volume(NamedTuple):
    """What is known of the volumes so far. Those of empty windows are left out."""

    windows: int
    end: int  # of the last window with events
    last: float
    closing_pace: float
    recent: float  # a running mean with a short memory
    lasting: float  # and one with a long memory
    season_sums: np.ndarray  # of the volumes relative to the lasting level: [period, phase]
    season_counts: np.ndarray  # [period, phase]
    recent_seasons: np.ndarray  # the seasonal effects, averaged as in `recent`: [period]
    growth: float  # what newcomers usually add to a window's volume, averaged as in `lasting`
    leap: float  # what they added beyond that in the last window, if it was a leap, or zero


def no_volume() -> Volume:
    """Return the model before any window."""
    seasons = np.zeros((2, len(PERIODS), _PHASES.max()))
    return Volume(
        0, 0, 0.0, 0.0, 0.0, 0.0, seasons[0], seasons[1], np.zeros(len(PERIODS)), 0.0, 0.0
    )


def observe(before: Volume, pairs: Pairs, of_newcomers: np.ndarray, start: int, end: int) -> Volume:
    """Return the model after the window from `start` to `end`, which had these pairs.

    `of_newcomers` marks those with an end that no earlier volume has counted.
    """
    degree = np.bincount(np.append(pairs.src, pairs.dst))
    amounts = share_counted(np.maximum(degree[pairs.src], degree[pairs.dst]), MOST_VOLUME)
    closing = amounts[pairs.last_time >= end - _CLOSING_SHARE * (end - start)].sum()
    volume = float(np.log(max(amounts.sum(), 1)))
    # In a lull, a few newcomers would pass for a leap if they were held against this window alone.
    of_others = _FEWEST_PAIRS + max(amounts[~of_newcomers].sum(), np.exp(before.lasting))
    growth = float(np.log1p(amounts[of_newcomers].sum() / of_others)) if before.windows else 0.0
    leap = growth - before.growth if growth - before.growth > _LEAP else 0.0
    before = before._replace(recent=before.recent + leap, lasting=before.lasting + leap)

    def running(
        mean: np.ndarray | float, value: np.ndarray | float, retention: float
    ) -> np.ndarray:
        return np.add(mean, max(1 - retention, 1 / (before.windows + 1)) * np.subtract(value, mean))

    lasting = float(running(before.lasting, volume, _LASTING_RETENTION))
    fading = np.exp(-max(end - before.end, 0) / (_SEASON_PERIODS * PERIODS))[:, None]
    sums, counts = before.season_sums * fading, before.season_counts * fading
    # The week explains only what the time of day leaves unexplained.
    seasons, where = _seasons(before, start, end), _phases(start, end)
    sums[where] += volume - lasting - np.array([0, seasons[0]])
    counts[where] += 1
    return Volume(
        windows=before.windows + 1,
        end=int(end),
        last=volume,
        closing_pace=float(np.log((closing / _CLOSING_SHARE + 1) / (amounts.sum() + 1))),
        recent=float(running(before.recent, volume, _RECENT_RETENTION)),
        lasting=lasting,
        season_sums=sums,
        season_counts=counts,
        recent_seasons=running(before.recent_seasons, seasons, _RECENT_RETENTION),
        growth=float(running(before.growth, growth, _LASTING_RETENTION)),
        leap=leap,
    )


def features(volume: Volume, start: int, end: int) -> np.ndarray:
    """Return the `VOLUME_FEATURES` of the window from `start` to `end`."""
    if not volume.windows:
        return np.zeros(len(VOLUME_FEATURES), np.float32)
    gap = max(start - volume.end, 0) / (end - start)
    values = [
        volume.last - volume.recent,
        volume.recent - volume.lasting,
        0 if gap else volume.closing_pace,
        *(_seasons(volume, start, end) - volume.recent_seasons),
        min(np.log1p(gap), 3) / 2,
    ]
    return np.array(values, np.float32)


def _seasons(volume: Volume, start: int, end: int) -> np.ndarray:
    """Return the usual effect of a window's time of day and of week: [period].

    It is shrunk towards zero while the evidence is little, and is zero for a window that covers the
    whole period.
    """
    where = _phases(start, end)
    means = volume.season_sums[where] / (volume.season_counts[where] + 0.5)
    return means * (end - start < 0.9 * PERIODS)


def _phases(start: int, end: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of the middle of a window in the seasons' arrays."""
    return np.arange(len(PERIODS)), (start + end) // 2 % PERIODS * _PHASES // PERIODS
