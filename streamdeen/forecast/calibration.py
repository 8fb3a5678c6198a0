"""Correct the blend's probabilities by how the published ones have fared.

The blend is a linear model, so the links that it gives, say, 40% may come true more or less often
than that, even when the `level` of the whole forecast is right. The correction is a rising,
piecewise linear map of the logit. At each knot it adds what would have made the published links
near that knot come true as often as they were said to.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from streamdeen.arrays.layered import kept_with

_KNOTS = np.array([-10, -7, -5, -4, -3, -2, -1, 0, 1, 2, 4], float)
_FAR = 1000.0
"""Beyond the outer knots the correction is constant, up to a logit that never occurs."""
_RETENTION = 0.8
_PRIOR_HITS = 10.0
"""Each knot starts as if this many of its links had come true, exactly as often as expected."""
_MOST_HITS = 1000.0
"""A window counts for at most this many hits, so that a large one is forgotten as soon as any."""
_LEAST_SLOPE = 0.05
"""The map rises at least this fast, so that it never changes the order of two pairs."""


class Calibration(NamedTuple):
    """Decayed sums over the published links, each shared between its two nearest knots: [knot]."""

    listed: np.ndarray  # the number of links
    expected: np.ndarray  # the sum of their probabilities before the correction
    observed: np.ndarray  # how many came true


class Calibrations(NamedTuple):
    """The links of vertices that came in a surge fare differently, and are corrected apart."""

    ordinary: Calibration
    of_surges: Calibration


def no_calibrations() -> Calibrations:
    """Return calibrations that change no probability."""
    return Calibrations(*[Calibration(*np.zeros((3, len(_KNOTS))))] * 2)


def corrected(calibration: Calibration, logits: np.ndarray) -> np.ndarray:
    """Return the probabilities to publish for these logits of the blend."""
    if not len(logits):
        return logits.copy()
    corners, published = _map(calibration)
    shifts = (published - corners).astype(np.float32)
    # The knots are whole numbers, so a table with a row for each spares a search among them.
    table = np.interp(np.arange(_KNOTS[0], _KNOTS[-1] + 2), corners, shifts).astype(np.float32)
    position = np.clip(logits, float(_KNOTS[0]), float(_KNOTS[-1])) - float(_KNOTS[0])
    whole = np.floor(position)
    row = whole.astype(np.intp)
    shift = table.take(row, mode="clip") + (position - whole) * np.diff(table).take(
        row, mode="clip"
    )
    return expit(logits + shift)


def uncorrected(calibration: Calibration, p: np.ndarray) -> np.ndarray:
    """Return the logits that `corrected` turns into these probabilities."""
    raw, published = _map(calibration)
    return np.interp(logit(p), published, raw)


def observe(
    before: Calibration,
    logits: np.ndarray,
    came_true: np.ndarray,
    weights: np.ndarray | float = 1.0,
) -> Calibration:
    """Return the calibration after a window, given the `uncorrected` logits of its links.

    Each link stands for as many as its weight says.
    """
    position = np.interp(logits, _KNOTS, np.arange(len(_KNOTS)))
    lower = np.minimum(position.astype(np.intp), len(_KNOTS) - 2)
    upper_share = position - lower

    def by_knot(values: np.ndarray | float) -> np.ndarray:
        values = values * weights
        below = np.bincount(lower, (1 - upper_share) * values, len(_KNOTS))
        return below + np.bincount(lower + 1, upper_share * values, len(_KNOTS))

    sums = np.array([by_knot(1.0), by_knot(expit(logits)), by_knot(came_true)], float)
    sums *= _MOST_HITS / max(_MOST_HITS, *sums[1:].sum(axis=1))
    return Calibration(*(_RETENTION * np.array(before) + sums))


def _map(calibration: Calibration) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the map: the blend's logits, and the published ones."""
    return kept_with(calibration.listed, lambda: _corners(calibration))


def _corners(calibration: Calibration) -> tuple[np.ndarray, np.ndarray]:
    listed, expected, observed = calibration
    prior = expit(_KNOTS)
    prior_links = _PRIOR_HITS / np.minimum(prior, 1 - prior)
    fared, said = (
        logit((hits + prior * prior_links) / (listed + prior_links))
        for hits in (observed, expected)
    )
    lowered = (1 - _LEAST_SLOPE) * _KNOTS + fared - said
    # Where two knots are out of order, the one with less evidence gives way.
    rising = _isotonic(lowered, _PRIOR_HITS + observed)
    shifts = rising - (1 - _LEAST_SLOPE) * _KNOTS
    corners = np.array([-_FAR, *_KNOTS, _FAR])
    return corners, corners + np.concatenate([shifts[:1], shifts, shifts[-1:]])


def _isotonic(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the rising sequence that is nearest to a few values, by weighted least squares.

    Entry k is the largest, over i ≤ k, of the least mean of a run from i to some j ≥ k. SciPy has
    this in its `optimize`, which would add a twentieth to the time that a command takes to start.
    """
    in_run = np.triu(np.ones((len(values), len(values))))
    totals, sizes = (np.cumsum(in_run * each, axis=1) for each in (weights * values, weights))
    least = np.minimum.accumulate((totals / np.maximum(sizes, 1e-300))[:, ::-1], axis=1)[:, ::-1]
    return np.where(in_run, least, -np.inf).max(axis=0)
