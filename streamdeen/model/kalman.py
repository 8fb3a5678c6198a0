"""Gaussian Markov chains: the Kalman smoother, its sites, and their terms of the ELBO.

Forward messages: what all the slots that have left say about the oldest open one.
"""

import math
from typing import NamedTuple

import numpy as np

from streamdeen.model.backend import Tensor, tf
from streamdeen.model.types import Marginals, Process, Sites, Start

DAMPING = 0.6
_LOG_2PI = math.log(2 * math.pi)


def _age(start: Start, slots: int) -> Tensor:
    return tf.range(slots)[:, None, None] - start.slot[None, :, None]


def present(start: Start, slots: int) -> Tensor:
    """1 where the chain exists: [slot, chain, 1]."""
    return tf.cast(_age(start, slots) >= 0, start.mean.dtype)


def linked(start: Start, slots: int) -> Tensor:
    """1 where the chain continues from the slot before: [slot, chain, 1]."""
    return tf.cast(_age(start, slots) > 0, start.mean.dtype)


def previous(values: Tensor) -> Tensor:
    """Each slot's predecessor. The first slot, which is never linked, stands in for its own."""
    return tf.concat([values[:1], values[:-1]], axis=0)


def expected_exp(q: Marginals) -> Tensor:
    return tf.exp(q.mean + q.variance / 2)


def smooth(start: Start, process: Process, sites: Sites) -> Marginals:
    """The marginals of prior times sites, for a process whose matrices are diagonal."""
    slots = sites.shift.shape[0]
    link = linked(start, slots)
    slope = tf.linalg.diag_part(process.transition)
    step_variance = tf.linalg.diag_part(process.scale) ** 2

    predicted, filtered = [], []
    mean, variance = start.mean, start.variance
    for t in range(slots):
        mean = tf.where(link[t] > 0, slope * mean + process.intercept, start.mean)
        variance = tf.where(link[t] > 0, slope**2 * variance + step_variance, start.variance)
        predicted.append((mean, variance))
        shrink = 1 / (1 + variance * sites.precision[t])
        mean, variance = shrink * (mean + variance * sites.shift[t]), shrink * variance
        filtered.append((mean, variance))

    means, variances, covariances = [mean], [variance], []
    for t in range(slots - 1, 0, -1):
        (prior_mean, prior_variance), (mean, variance) = predicted[t], filtered[t - 1]
        gain = link[t] * slope * variance / prior_variance
        covariances.append(gain * variances[-1])
        means.append(mean + gain * (means[-1] - prior_mean))
        variances.append(variance * (1 - gain * slope) + gain**2 * variances[-1])
    covariances.append(tf.zeros_like(mean))
    return Marginals(*(tf.stack(values[::-1]) for values in (means, variances, covariances)))


def step_sites(
    sites: Sites, q: Marginals, count: Tensor, rate: Tensor, damping: Tensor = DAMPING
) -> Sites:
    """A damped natural-gradient step on E[count·x - c·exp x], given rate = c·E[exp x].

    The natural precision is the rate. Where the count is far above it that step overshoots, so
    the precision is raised halfway to the count, which leaves the equation for the mean as it is.
    """
    precision = tf.maximum(rate, (rate + count) / 2)
    shift = count - rate + precision * q.mean
    return Sites(
        sites.precision + damping * (precision - sites.precision),
        sites.shift + damping * (shift - sites.shift),
    )


def step_precision(process: Process) -> Tensor:
    """(B Bᵀ)⁻¹."""
    identity = tf.eye(process.scale.shape[0], dtype=process.scale.dtype)
    whiten = tf.linalg.triangular_solve(process.scale, identity)
    return tf.matmul(whiten, whiten, transpose_a=True)


def log_prior(start: Start, process: Process, q: Marginals) -> Tensor:
    """E[log p(x)]: the starts, and the steps between slots."""
    slots = q.mean.shape[0]
    link = linked(start, slots)
    first = ((q.mean - start.mean) ** 2 + q.variance) / start.variance + tf.math.log(start.variance)

    a, precision = process.transition, step_precision(process)
    residual = q.mean - tf.einsum("tcj,ij->tci", previous(q.mean), a) - process.intercept
    step = (
        residual * tf.einsum("tcj,ij->tci", residual, precision)
        + q.variance * tf.linalg.diag_part(precision)
        + previous(q.variance) * tf.linalg.diag_part(tf.transpose(a) @ precision @ a)
        - 2 * q.covariance * tf.linalg.diag_part(precision @ a)
        + tf.math.log(tf.linalg.diag_part(process.scale) ** 2)
    )
    either = link * step + (1 - link) * first
    return -tf.reduce_sum(present(start, slots) * (either + _LOG_2PI)) / 2


def entropy(start: Start, q: Marginals) -> Tensor:
    """-E[log q(x)], as the sum of each slot's entropy given the slot before."""
    conditional = q.variance - q.covariance**2 / previous(q.variance)
    each = tf.math.log(conditional) + _LOG_2PI + 1
    return tf.reduce_sum(present(start, q.mean.shape[0]) * each) / 2


_NEWTON_STEPS = 3


class Gaussian(NamedTuple):
    """Independent normal entries. Both fields are [chain, entry]."""

    mean: np.ndarray
    variance: np.ndarray

    def expected_exp(self) -> np.ndarray:
        exponent = self.variance / 2
        exponent += self.mean
        return np.exp(exponent, out=exponent)


def update(prior: Gaussian, precision: np.ndarray, shift: np.ndarray) -> Gaussian:
    """Multiply by a Gaussian site."""
    shrink = 1 / (1 + prior.variance * precision)
    return Gaussian(shrink * (prior.mean + prior.variance * shift), shrink * prior.variance)


def update_on_silence(prior: Gaussian, exposure: np.ndarray) -> Gaussian:
    """The variational posterior after a slot with no edge, whose likelihood is exp(-c·exp h).

    At the optimum the mean falls by x and the variance v shrinks by 1 + x, where
    log x + x = log(c·v) + mean + v / (2 + 2x). Newton's method finds log x.
    """
    mean, variance = prior
    target = np.log(np.maximum(exposure, 1e-30) * variance) + mean
    free = target + variance / 2
    log_x = np.minimum(free, np.log1p(np.logaddexp(0, target)))
    for _ in range(_NEWTON_STEPS):
        x = np.exp(log_x)
        half = variance / (2 + 2 * x)
        log_x -= (log_x + x - half - target) / (1 + x + half * x / (1 + x))
    x = np.exp(log_x)
    return Gaussian(mean - x, variance / (1 + x))


def cap_variance(belief: Gaussian, most: float) -> Gaussian:
    """Hold the variance to `most`, and E[exp x] as it is."""
    variance = np.minimum(belief.variance, most)
    return Gaussian(belief.mean + (belief.variance - variance) / 2, variance)


def predict(belief: Gaussian, process: Process) -> Gaussian:
    """Move a slot ahead under a diagonal process."""
    slope, scale = np.diag(process.transition), np.diag(process.scale)
    return Gaussian(slope * belief.mean + process.intercept, slope**2 * belief.variance + scale**2)
