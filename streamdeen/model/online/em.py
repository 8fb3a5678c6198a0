"""Learn θ as the stream goes, by online EM.

Every parameter is a coefficient or the residual variance of a regression y = slope·x + intercept.
What is kept between slots is the running average of each regression's moments.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.model import attention, kalman
from streamdeen.model.backend import Tensor, tf
from streamdeen.model.types import Chains, Marginals, Parameters, Process, Start

MEMORY = 100.0
"""The running averages weigh as much as this many observed chains."""
MIN_STEP_VARIANCE = 0.02
"""EM cannot leave a variance of zero, and a chain without one would never move again."""
MAX_STEP_VARIANCE = 1.0
MIN_BIRTH_VARIANCE = 6.0
"""EM sees only the newborns that had an edge, and so finds them far too much alike."""
MAX_VARIANCE = 9.0
"""Of a vertex's state. A random walk's grows without bound wherever no edge informs it."""


class Regression(NamedTuple):
    """Means of x, y and their products under q, over `count` observations."""

    count: float  # type: ignore[assignment]  # it hides the tuple's method
    x: float
    y: float
    xx: float
    xy: float
    yy: float


class Moments(NamedTuple):
    states: Regression  # the change of h, on ATTAS's pull
    weights: Regression  # k, on k a slot before
    births: Regression  # λ, on λ a slot before
    newborns: Regression  # h in a vertex's first slot, on nothing


def initial_moments() -> Moments:
    def belief(slope: float, x_variance: float, variance: float) -> Regression:
        xy = slope * x_variance
        return Regression(MEMORY, 0.0, 0.0, x_variance, xy, slope * xy + variance)

    return Moments(
        states=belief(slope=0.0, x_variance=0.1, variance=0.1),
        weights=belief(slope=0.9, x_variance=1.0, variance=0.1),
        births=belief(slope=1.0, x_variance=1.0, variance=0.2),
        newborns=belief(slope=0.0, x_variance=0.0, variance=6.0),
    )


def state_moments(
    start: Start, q: Marginals, steps: attention.Steps | None
) -> tuple[Tensor, Tensor]:
    """The E-step for some vertices: of their steps, and of the newborn. Only ATTAS has `steps`."""
    change = q.mean - kalman.previous(q.mean)
    spread = q.variance + kalman.previous(q.variance) - 2 * q.covariance
    nothing = tf.zeros_like(change)
    pull, sampled = steps or (nothing, nothing)
    link, present = (each(start, q.mean.shape[0]) for each in (kalman.linked, kalman.present))
    # A start in the oldest slot may be a forward message. A later one is always a birth.
    newborn = (present - link) * tf.cast(start.slot > 0, link.dtype)[:, None]
    return (
        _sums(link, pull, change, pull**2, pull * sampled, change**2 + spread),
        _sums(newborn, nothing, q.mean, nothing, nothing, q.mean**2 + q.variance),
    )


def autoregression(start: Start, q: Marginals) -> Tensor:
    """The E-step for k or λ."""
    x, y = kalman.previous(q.mean), q.mean
    xx, xy, yy = x * x + kalman.previous(q.variance), x * y + q.covariance, y * y + q.variance
    return _sums(kalman.linked(start, y.shape[0]), x, y, xx, xy, yy)


def _sums(mask: Tensor, *values: Tensor) -> Tensor:
    """A count and its sums, in the order of a `Regression`. Those of several parts add up."""
    sums = [tf.reduce_sum(mask * value) / value.shape[2] for value in values]
    return tf.stack([tf.reduce_sum(mask), *sums])


def averaged(sums: np.ndarray) -> Regression:
    count, *totals = sums.tolist()
    return Regression(count, *(total / max(count, 1) for total in totals))


def absorb(running: Moments, new: Moments) -> Moments:
    def mix(old: Regression, seen: Regression) -> Regression:
        share = seen.count / (seen.count + MEMORY)
        means = (a + share * (b - a) for a, b in zip(old[1:], seen[1:], strict=True))
        return Regression(MEMORY, *means)

    return Moments(*map(mix, running, new))


def m_step(running: Moments, communities: int, roles: int) -> Parameters:
    """The M-step. Communities share their parameters, so every matrix is a multiple of I."""
    entries = communities * roles
    influence, _, step_variance = _solve(running.states, intercept=False)
    _, birth_mean, birth_variance = _solve(running.newborns, intercept=True)
    return Parameters(
        processes=Chains(
            states=_process(entries, 1.0, 0.0, step_variance),
            weights=_process(communities, *_solve(running.weights, intercept=False)),
            births=_process(1, *_solve(running.births, intercept=True)),
        ),
        birth_mean=np.full(entries, birth_mean, np.float32),
        birth_variance=np.full(
            entries, np.clip(birth_variance, MIN_BIRTH_VARIANCE, MAX_VARIANCE), np.float32
        ),
        influence=np.array(influence, np.float32),
    )


def _solve(sums: Regression, *, intercept: bool) -> tuple[float, float, float]:
    """Least squares with the slope held within [0, 1]: slope, intercept, residual variance."""
    x, y = (sums.x, sums.y) if intercept else (0.0, 0.0)
    xx, xy, yy = sums.xx - x * x, sums.xy - x * y, sums.yy - y * y
    slope = min(max(xy / max(xx, 1e-9), 0.0), 1.0)
    return slope, y - slope * x, yy - 2 * slope * xy + slope**2 * xx


def _process(entries: int, slope: float, intercept: float, variance: float) -> Process:
    identity = np.eye(entries, dtype=np.float32)
    scale = min(max(variance, MIN_STEP_VARIANCE), MAX_STEP_VARIANCE) ** 0.5
    return Process(slope * identity, np.full(entries, intercept, np.float32), scale * identity)
