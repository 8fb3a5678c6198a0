"""Set the level of a forecast's probabilities, by forecasting how many of its links will come true.

The blend tells likely pairs from unlikely ones, but the sum of its probabilities drifts with its
features, above all while a network is young. So the number of hits is forecast by several
estimators, of which those with small recent errors count most, and one shift of all the logits
makes the probabilities add up to that number. The estimators are:

- the blend's own sum: as it is, and corrected by its mean error of late, or by its last error;
- the hits of the last window, of the last few, and of this hour a day ago and a week ago;
- the geometric mean of each of the first kind with each of the second.

A window is one observation however many pairs it has, so this works alike at every size. Counts
are held as log(1 + count).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from streamdeen.forecast import floods
from streamdeen.settings import Settings

_ERROR_SMOOTHING, _HITS_SMOOTHING = np.array([0, 0.3, 1]), np.array([1, 0.4])
"""The weight of the newest window in each moving average of the blend's error, and of the hits."""
_HOUR, _HOURS_OF_DAY, _HOURS_OF_WEEK = 3600, 24, 168
_ESTIMATORS = (1 + len(_ERROR_SMOOTHING)) * (3 + len(_HITS_SMOOTHING)) - 1
_UNKNOWN = -1.0
_RETENTION = 0.9
"""The share of the past errors that is kept from one window to the next."""
_ERROR_EXPONENT, _LEAST_ERROR = 6, 0.02
"""An estimator's weight falls with this power of its recent error, to which the second is added."""
_ERROR_WHILE_SILENT, _LEAST_WHILE_SILENT = 0.5, 0.03
"""An estimator without the past that it needs is charged this share of the forecast's own error.

That gives it a good weight when it first speaks, so a weekly rhythm is followed in the second week.
The second is added, so that it does not upset a forecast that has been right without it.
"""
_LARGEST_SHIFT = 6.0
_NEWTON_STEPS, _TOLERANCE = 12, 1e-3


class Level(NamedTuple):
    """What is known of the hits so far, and the shift of the present forecast."""

    windows: int  # how many forecasts have been observed
    blend_errors: np.ndarray  # the hits less the blend's sum: [smoothing]
    hits: np.ndarray  # [smoothing]
    hits_by_hour: np.ndarray  # those of the last window at each hour of the week: [hour]
    errors: np.ndarray  # decayed sums of absolute errors: [estimator]
    shift: float  # what is added to every logit of the blend
    limits: np.ndarray  # the settings that bound the lists, under which the hits were counted


class Listed(NamedTuple):
    """Links of a forecast, as the blend alone sees them."""

    logits: np.ndarray
    dst: np.ndarray
    weights: np.ndarray  # how many links each stands for; see `panel`


def no_level() -> Level:
    """Return the state before any window, which leaves the blend's level as it is."""
    hits, by_hour = (np.full(size, _UNKNOWN) for size in (len(_HITS_SMOOTHING), _HOURS_OF_WEEK))
    errors = np.zeros(_ESTIMATORS)
    return Level(0, np.zeros(len(_ERROR_SMOOTHING)), hits, by_hour, errors, 0.0, np.zeros(0, int))


def without_past_hits(level: Level) -> Level:
    """Forget how many hits there have been, when that is no guide to how many there will be."""
    blank = no_level()
    return level._replace(hits=blank.hits, hits_by_hour=blank.hits_by_hour)


def under_limits(level: Level, settings: Settings, sources: int) -> Level:
    """Forget the past hits if they were counted in longer, shorter, more or fewer lists.

    The next forecast has this many `sources`. A cap that they never reach changes nothing.
    """
    quiet_after = -1 if settings.quiet_after is None else settings.quiet_after
    limits = np.array([settings.top_k, settings.max_sources, quiet_after])
    if len(level.limits):
        changed = limits != level.limits
        changed[1] &= sources >= min(limits[1], level.limits[1])
        level = without_past_hits(level) if changed.any() else level
    return level._replace(limits=limits)


def anticipate(level: Level, listed: Listed, time: int) -> Level:
    """Set the shift for a forecast with these links. `time` is the middle of its window."""
    if not level.windows or not len(logits := listed.logits):
        return level._replace(shift=0.0)
    p = expit(logits)
    weights = _counted(level, p, listed)
    hits = np.expm1(_combined(level, _estimates(level, np.log1p(weights @ p), time)))
    return level._replace(shift=shift_for(logits, hits, weights))


def observe(level: Level, listed: Listed, came_true: np.ndarray, time: int) -> Level:
    """Learn from the outcome of the links that `anticipate` was given."""
    if not len(logits := listed.logits):
        return level
    by_blend, hits = (
        np.log1p(_counted(level, each, listed) @ each) for each in (expit(logits), came_true)
    )
    errors = level.errors
    if level.windows:
        estimates = _estimates(level, by_blend, time)
        own_error = abs(_combined(level, estimates) - hits)
        of_silent = _ERROR_WHILE_SILENT * own_error + _LEAST_WHILE_SILENT
        errors = _RETENTION * errors + np.nan_to_num(np.abs(estimates - hits), nan=of_silent)
    blend_errors = level.blend_errors + _ERROR_SMOOTHING * (hits - by_blend - level.blend_errors)
    smoothing = np.where(level.hits == _UNKNOWN, 1, _HITS_SMOOTHING)
    by_hour = level.hits_by_hour.copy()
    by_hour[time // _HOUR % _HOURS_OF_WEEK] = hits
    recent = level.hits + smoothing * (hits - level.hits)
    return Level(
        level.windows + 1, blend_errors, recent, by_hour, errors, level.shift, level.limits
    )


def with_unforecast_window(level: Level, share_of_pairs: float, time: int) -> Level:
    """Guess the hits of a network's first window, at `time`, which had no forecast.

    `level` has just observed the second. Without this, the eighth day would have no week ago.
    """
    by_hour = level.hits_by_hour.copy()
    by_hour[time // _HOUR % _HOURS_OF_WEEK] = np.log1p(np.expm1(level.hits[0]) * share_of_pairs)
    return level._replace(hits_by_hour=by_hour)


def shift_for(logits: np.ndarray, total: float, weights: np.ndarray | float = 1.0) -> float:
    """Return what must be added to the logits, for the weighted probabilities to sum to `total`."""
    shift = 0.0
    for _ in range(_NEWTON_STEPS):  # on the logarithm of the sum, which is nearly linear
        p = expit(logits + shift)
        expected, slope = (np.sum(weights * each, dtype=float) + 1e-9 for each in (p, p * (1 - p)))
        step = np.clip(np.log((total + 1e-9) / expected) * expected / slope, -2, 2)
        shift, before = float(np.clip(shift + step, -_LARGEST_SHIFT, _LARGEST_SHIFT)), shift
        if abs(shift - before) < _TOLERANCE:
            break
    return shift


def _estimates(level: Level, by_blend: float, time: int) -> np.ndarray:
    """Return what each estimator expects, or NaN if it lacks the past that it needs."""
    hour = time // _HOUR % _HOURS_OF_WEEK
    own = by_blend + level.blend_errors
    past = np.append(level.hits, level.hits_by_hour[[hour - _HOURS_OF_DAY, hour]])
    past[past == _UNKNOWN] = np.nan
    return np.concatenate([own, past, (own[:, None] + past).ravel() / 2])


def _combined(level: Level, estimates: np.ndarray) -> float:
    """Return the weighted mean of the estimated counts. It is never quite zero."""
    speaks = ~np.isnan(estimates)
    weights = softmax(-_ERROR_EXPONENT * np.log(level.errors[speaks] + _LEAST_ERROR))
    return float(np.log(max(weights @ np.exp(estimates[speaks]), 1.1)))


def _counted(level: Level, hits: np.ndarray, listed: Listed) -> np.ndarray:
    """Return how much each link counts, so that no one target moves the level for everybody."""
    most = max(floods.MOST_PARTNERS, floods.LARGEST_SHARE_OF_HITS * np.exp(level.hits[-1]))
    by_target = np.bincount(listed.dst, listed.weights * hits)
    return listed.weights * floods.share_counted(by_target[listed.dst], most)
