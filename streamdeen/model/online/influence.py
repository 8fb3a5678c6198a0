"""ATTAS online: pull the forecast towards each vertex's neighbours, and learn how far.

The open slots are fitted as a random walk, and attention (section 2.3) enters the step from the
newest of them to the forecast. Attention is nearly a hard choice among uncertain states, so the
pull is often wrong. In a forecast that costs one slot, but in the fit the errors would compound.

Attention depends on each community's level, log(mean E[exp h]), which edges cannot show. So it is
computed with every level moved to one fixed value.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import kernel
from streamdeen.model.kalman import Gaussian
from streamdeen.model.online import em

LEVEL = 2.0
"""The level at which attention is computed. It is that of states drawn from N(0, 4)."""
SAMPLES = 8
_TRIAL_STEP = 0.25
_EDGES_PER_OBSERVATION = 10
_MAX_OBSERVATIONS = 10.0
"""A slot weighs at most this much against `em.MEMORY`, however many edges it has."""


class Pull(NamedTuple):
    """What attention does to each mass. Its log grows by linear·influence + quadratic·influence².

    Both fields are [vertex, state], and are zero for a vertex that has no edge.
    """

    linear: np.ndarray
    quadratic: np.ndarray

    def growth(self, influence: float) -> np.ndarray:
        """Return the factor by which E[exp h] grows: [vertex, state]."""
        return np.exp(influence * (self.linear + influence * self.quadratic))


def expected_pull(
    belief: Gaussian,
    level: np.ndarray,
    src: np.ndarray,
    dst: np.ndarray,
    random: np.random.Generator,
) -> Pull:
    """Return the pull of one slot's edges on states whose communities are at `level`: [state].

    Let s be the share of a vertex's attention that goes to its neighbours, and d = Σᵢ wᵥᵢ (hᵢ - m)
    the way from its mean m to them. With an influence of r, its state N(m, v) becomes about

        N(m + r·E[d], (1 - r·E[s])²·v + r²·Var[d])

    The moments come from samples of all states, in mirrored pairs.
    """
    mean, deviation = belief.mean + (LEVEL - level).astype(np.float32), np.sqrt(belief.variance)
    share, way, squares = np.zeros_like(mean[:, :1]), np.zeros_like(mean), np.zeros_like(mean)
    for _ in range(SAMPLES // 2):
        noise = deviation * random.standard_normal(mean.shape, np.float32)
        for sample in (mean + noise, mean - noise):
            sampled_share, weighted = attend_to_neighbours(sample, src, dst)
            sampled_way = weighted - sampled_share * mean
            share += sampled_share / SAMPLES
            way += sampled_way / SAMPLES
            squares += sampled_way**2 / SAMPLES
    spread = np.clip(squares - way**2, 0, em.MAX_VARIANCE)
    return Pull(way - share * belief.variance, (share**2 * belief.variance + spread) / 2)


@kernel
def attend_to_neighbours(
    states: np.ndarray, src: np.ndarray, dst: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return Σᵢ wᵥᵢ and Σᵢ wᵥᵢ hᵢ over each vertex's neighbours, without itself (equation 8).

    `states` is [vertex, state], and the results are [vertex, 1] and [vertex, state].
    """
    vertices, entries = states.shape
    to_self, to_other = np.zeros(vertices), np.zeros(len(src))
    for v in range(vertices):
        for m in range(entries):
            to_self[v] += states[v, m] ** 2
    top = to_self.copy()  # subtracting each vertex's largest logit prevents an overflow
    for edge in range(len(src)):
        u, v, logit = src[edge], dst[edge], 0.0
        for m in range(entries):
            logit += states[u, m] * states[v, m]
        to_other[edge], top[u], top[v] = logit, max(top[u], logit), max(top[v], logit)

    share, weighted = np.zeros((vertices, 1), np.float32), np.zeros_like(states)
    for edge in range(len(src)):
        for own, other in ((src[edge], dst[edge]), (dst[edge], src[edge])):
            odds = np.float32(math.exp(to_other[edge] - top[own]))
            share[own, 0] += odds
            for m in range(entries):
                weighted[own, m] += odds * states[other, m]
    for v in range(vertices):
        total = np.float32(share[v, 0] + math.exp(to_self[v] - top[v]))
        share[v, 0] /= total
        for m in range(entries):
            weighted[v, m] /= total
    return share, weighted


def evidence(
    log_likelihood: Callable[[float], float], influence: float, edges: int
) -> em.Regression:
    """Return what a slot says about the influence, as a regression with the influence as its slope.

    `log_likelihood` gives the mean over the slot's `edges`, as predicted with some influence. Three
    trials determine a parabola, and that is the likelihood of a regression with `xx` as its
    curvature. So the running average of these regressions takes Newton's steps.
    """
    less, same, more = (log_likelihood(influence + _TRIAL_STEP * way) for way in (-1, 0, 1))
    gradient = (more - less) / (2 * _TRIAL_STEP)
    # Where the parabola is flat or opens upwards, let its peak lie at a distance of 1.
    curvature = max((2 * same - less - more) / _TRIAL_STEP**2, abs(gradient))
    if not (math.isfinite(curvature) and curvature):
        return em.NO_OBSERVATIONS
    count = min(edges / _EDGES_PER_OBSERVATION, _MAX_OBSERVATIONS)
    return em.NO_OBSERVATIONS._replace(
        count=count, xx=curvature, xy=curvature * influence + gradient
    )
