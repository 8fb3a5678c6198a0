"""Learn the parameters θ as the stream goes, by online expectation maximisation (EM).

The paper learns θ by gradient steps on the ELBO of all slots (section 3). Online, every matrix is
a multiple of the identity, so each parameter is a coefficient or the residual variance of a scalar
regression, y = slope·x + intercept + noise. The E-step measures the moments of each regression
under q, `absorb` keeps their running averages, and `m_step` solves for θ by least squares.

Two parameters are learned from how well each slot was predicted, because EM hardly moves them: the
states' step variance (see `step_variance`) and ATTAS's influence (see `influence`).
"""

from typing import NamedTuple

import numpy as np

from streamdeen.model import kalman
from streamdeen.model.backend import Tensor, tf
from streamdeen.model.types import Chains, Marginals, Parameters, Process, Start

MEMORY = 100.0
"""The running averages weigh as much as this many new observations."""
MIN_STEP_VARIANCE = 0.02
"""A floor is needed because EM cannot recover from a variance of zero, which freezes a chain."""
MAX_STEP_VARIANCE = 1.0
MIN_BIRTH_VARIANCE = 6.0
"""A floor is needed because EM finds the newborns more alike than they really are."""
MAX_VARIANCE = 9.0
"""The cap on the variance of a vertex's state, which grows without bound while it has no edges."""


class Regression(NamedTuple):
    """The means under q of x, y and their products, over `count` observations."""

    count: float  # type: ignore[assignment]  # the field hides the method `tuple.count`
    x: float
    y: float
    xx: float
    xy: float
    yy: float


NO_OBSERVATIONS = Regression(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


class Moments(NamedTuple):
    """The sufficient statistics of θ: one regression for each part of the prior."""

    states: Regression  # its slope is ATTAS's influence; see `influence.evidence`
    weights: Regression  # y is k, and x is k in the previous slot
    births: Regression  # y is λ, and x is λ in the previous slot
    newborns: Regression  # y is h in a vertex's first slot, and there is no x


def initial_moments() -> Moments:
    """Return the moments from which `m_step` gives the θ that a new stream starts with."""

    def regression(slope: float, x_variance: float, variance: float) -> Regression:
        xy = slope * x_variance
        return Regression(MEMORY, 0.0, 0.0, x_variance, xy, slope * xy + variance)

    return Moments(
        states=regression(slope=0.0, x_variance=0.1, variance=0.1),
        weights=regression(slope=0.9, x_variance=1.0, variance=0.1),
        births=regression(slope=1.0, x_variance=1.0, variance=0.2),
        newborns=regression(slope=0.0, x_variance=0.0, variance=6.0),
    )


def newborn_moments(start: Start, q: Marginals) -> Tensor:
    """The E-step for some vertices: return the sums for their states at birth, for `averaged`."""
    link, present = (each(start, q.mean.shape[0]) for each in (kalman.linked, kalman.present))
    # Only a start after the oldest slot is surely a birth, and not a forward message.
    newborn = (present - link) * tf.cast(start.slot > 0, link.dtype)[:, None]
    # A chain has at most one such slot, so adding up the slots first loses nothing.
    mask, y, yy = (
        sum(tf.unstack(newborn * each))[None] for each in (1.0, q.mean, q.mean**2 + q.variance)
    )
    count, y, yy = tf.unstack(_sums(mask, y, yy))
    return tf.stack([count, 0.0, y, 0.0, 0.0, yy])


def autoregression_moments(start: Start, q: Marginals) -> Tensor:
    """The E-step for k or λ: return the sums for regressing each slot on the previous one."""
    x, y = kalman.previous(q.mean), q.mean
    xx, xy, yy = x * x + kalman.previous(q.variance), x * y + q.covariance, y * y + q.variance
    return _sums(kalman.linked(start, y.shape[0]), x, y, xx, xy, yy)


def averaged(sums: np.ndarray) -> Regression:
    """Turn the count and sums of an E-step into means."""
    count, *totals = sums.tolist()
    return Regression(count, *(total / max(count, 1) for total in totals))


def absorb(running: Moments, new: Moments) -> Moments:
    """Return the running averages after a new fit."""
    return Moments(*map(mix, running, new))


def mix(old: Regression, latest: Regression) -> Regression:
    """Return a running average after new observations, which weigh count / (count + MEMORY)."""
    share = latest.count / (latest.count + MEMORY)
    means = (a + share * (b - a) for a, b in zip(old[1:], latest[1:], strict=True))
    return Regression(MEMORY, *means)


def m_step(running: Moments, step_variance: float, communities: int, entries: int) -> Parameters:
    """The M-step: return the θ that fits the running moments best, within this module's bounds.

    All communities share their parameters, so every matrix is a multiple of the identity.
    `entries` is the size of a vertex's state.
    """
    influence, _, _ = _least_squares(running.states, intercept=False)
    _, birth_mean, birth_variance = _least_squares(running.newborns, intercept=True)
    return Parameters(
        processes=Chains(
            states=_process(entries, 1.0, 0.0, step_variance),
            weights=_process(communities, *_least_squares(running.weights, intercept=False)),
            births=_process(1, *_least_squares(running.births, intercept=True)),
        ),
        birth_mean=np.full(entries, birth_mean, np.float32),
        birth_variance=np.full(
            entries, np.clip(birth_variance, MIN_BIRTH_VARIANCE, MAX_VARIANCE), np.float32
        ),
        influence=np.array(influence, np.float32),
    )


def _sums(mask: Tensor, *values: Tensor) -> Tensor:
    """Return the count of the masked chains and their sums, in the order of a `Regression`.

    Each value is [slot, chain, entry], and is averaged over its entries. The results of several
    blocks can be added together.
    """
    sums = [tf.reduce_sum(mask * value) / value.shape[2] for value in values]
    return tf.stack([tf.reduce_sum(mask), *sums])


def _least_squares(means: Regression, *, intercept: bool) -> tuple[float, float, float]:
    """Return the slope, the intercept and the residual variance, with the slope held in [0, 1]."""
    x, y = (means.x, means.y) if intercept else (0.0, 0.0)
    xx, xy, yy = means.xx - x * x, means.xy - x * y, means.yy - y * y
    slope = min(max(xy / max(xx, 1e-9), 0.0), 1.0)
    return slope, y - slope * x, yy - 2 * slope * xy + slope**2 * xx


def _process(entries: int, slope: float, intercept: float, variance: float) -> Process:
    """Return a process that treats all entries alike, with its variance held within bounds."""
    identity = np.eye(entries, dtype=np.float32)
    scale = min(max(variance, MIN_STEP_VARIANCE), MAX_STEP_VARIANCE) ** 0.5
    return Process(slope * identity, np.full(entries, intercept, np.float32), scale * identity)
