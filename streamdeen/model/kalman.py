"""Gaussian Markov chains: Kalman filtering and smoothing, and the chains' terms of the ELBO.

The posterior of each chain is itself a Gaussian Markov chain (section 3; supplement, section
1.2). Here it is written as the chain's prior times one Gaussian site for each slot:

    q(x) ∝ p(x) · Πₜ exp(shift[t]·x[t] - precision[t]·x[t]²/2)

`smooth` turns sites into marginals, and `step_sites` improves the sites. `update` and `predict`
are the two halves of the Kalman filter. They accept tensors and NumPy arrays alike, so they serve
both the smoother and the forward messages, which summarise the slots that are no longer open.
"""

import math
from typing import NamedTuple

import numpy as np

from streamdeen.model.backend import Tensor, tf
from streamdeen.model.types import Marginals, Process, Sites, Start

DAMPING = 0.6
"""The fraction of a full natural-gradient step that `step_sites` takes by default."""
_NEWTON_STEPS = 3
_LOG_2PI = math.log(2 * math.pi)


class Gaussian(NamedTuple):
    """Independent normal variables in one slot. Both fields are [chain, entry]."""

    mean: Tensor
    variance: Tensor

    def expected_exp(self) -> np.ndarray:
        """Return E[exp x] = exp(mean + variance/2). The fields must be NumPy arrays."""
        exponent = self.variance / 2
        exponent += self.mean
        return np.exp(exponent, out=exponent)


def update(prior: Gaussian, precision: Tensor, shift: Tensor) -> Gaussian:
    """The Kalman update: multiply N(m, v) by a site, and return the normalised product.

    m' = (m + v·shift) / (1 + v·precision),    v' = v / (1 + v·precision)
    """
    shrink = 1 / (1 + prior.variance * precision)
    return Gaussian(shrink * (prior.mean + prior.variance * shift), shrink * prior.variance)


def predict(belief: Gaussian, process: Process) -> Gaussian:
    """The Kalman prediction: move N(m, v) one slot ahead. The matrices must be diagonal.

    m' = A·m + b,    v' = A²·v + B²
    """
    slope, scale = diagonal(process.transition), diagonal(process.scale)
    return Gaussian(slope * belief.mean + process.intercept, slope**2 * belief.variance + scale**2)


def update_on_silence(prior: Gaussian, exposure: np.ndarray) -> Gaussian:
    """Return the variational posterior of a vertex's state after a slot in which it had no edge.

    The likelihood of that slot is exp(-c·exp h), where c is the exposure. The best Gaussian for
    a prior N(m, v) is N(m - x, v / (1 + x)), where x solves

        log x + x = log(c·v) + m + v / (2 + 2x)

    Newton's method finds log x. This function takes NumPy arrays only.
    """
    mean, variance = prior
    target = np.log(np.maximum(exposure, 1e-30) * variance) + mean
    # The first guess is the smaller of the approximate solutions for a small x and a large one.
    softplus = np.maximum(target, np.log1p(np.exp(np.minimum(target, 20))))  # `logaddexp` is slow
    log_x = np.minimum(target + variance / 2, np.log1p(softplus))
    for _ in range(_NEWTON_STEPS):
        x = np.exp(log_x)
        half_variance = variance / (2 + 2 * x)
        log_x -= (log_x + x - half_variance - target) / (1 + x + half_variance * x / (1 + x))
    x = np.exp(log_x)
    return Gaussian(mean - x, variance / (1 + x))


def cap_variance(belief: Gaussian, limit: float) -> Gaussian:
    """Cut the variance to at most `limit`, and raise the mean so that E[exp x] is unchanged."""
    variance = np.minimum(belief.variance, limit)
    return Gaussian(belief.mean + (belief.variance - variance) / 2, variance)


def smooth(start: Start, process: Process, sites: Sites) -> Marginals:
    """Return the marginals of prior times sites, by the Rauch-Tung-Striebel smoother.

    The process's matrices must be diagonal. Sites and marginals are [slot, chain, entry]. The
    loops over slots are unrolled when this is compiled, which suits the few open slots of online
    inference. For a long chain, use `smooth_long`.
    """
    slots = sites.shift.shape[0]
    link, (predicted, filtered) = linked(start, slots), _filter(start, process, sites)

    belief, backwards = filtered[-1], []
    for t in range(slots - 1, 0, -1):
        earlier, covariance = _smooth_back(belief, predicted[t], filtered[t - 1], process, link[t])
        backwards.append((*belief, covariance))
        belief = earlier
    backwards.append((*belief, tf.zeros_like(belief.mean)))
    return Marginals(*map(tf.stack, zip(*backwards[::-1], strict=True)))


def newest_prior(start: Start, process: Process, sites: Sites) -> Gaussian:
    """Return the forward message into the last slot, which the sites of the others determine."""
    predicted, _ = _filter(start, process, sites)
    return predicted[-1]


def _filter(start: Start, process: Process, sites: Sites) -> tuple[list[Gaussian], list[Gaussian]]:
    """Run the Kalman filter, and return each slot's belief before its site and after it."""
    slots = sites.shift.shape[0]
    link, belief = linked(start, slots), Gaussian(start.mean, start.variance)
    predicted, filtered = [], []
    for t in range(slots):
        predicted.append(_predict_or_start(belief, process, start, link[t]) if t else belief)
        belief = update(predicted[t], sites.precision[t], sites.shift[t])
        filtered.append(belief)
    return predicted, filtered


def smooth_long(start: Start, process: Process, sites: Sites) -> Marginals:
    """Return what `smooth` does, from loops whose compiled code does not grow with the slots."""
    link = linked(start, sites.shift.shape[0])

    def forward(belief: Gaussian, slot: tuple[Tensor, Sites]) -> Gaussian:
        is_linked, site = slot
        return update(_predict_or_start(belief, process, start, is_linked), *site)

    def backward(
        later: tuple[Gaussian, Tensor], slot: tuple[Tensor, Gaussian]
    ) -> tuple[Gaussian, Tensor]:
        continues, belief = slot
        return _smooth_back(later[0], predict(belief, process), belief, process, continues)

    filtered = tf.scan(forward, (link, sites), Gaussian(start.mean, start.variance))
    continues = tf.concat([link[1:], tf.zeros_like(link[:1])], axis=0)
    last = Gaussian(filtered.mean[-1], filtered.variance[-1]), tf.zeros_like(start.mean)
    smoothed, next_covariance = tf.scan(backward, (continues, filtered), last, reverse=True)
    return Marginals(smoothed.mean, smoothed.variance, link * previous(next_covariance))


def _predict_or_start(belief: Gaussian, process: Process, start: Start, link: Tensor) -> Gaussian:
    """Return a slot's prior: the prediction where the chain continues, and else its start."""
    mean, variance = predict(belief, process)
    return Gaussian(
        tf.where(link > 0, mean, start.mean), tf.where(link > 0, variance, start.variance)
    )


def _smooth_back(
    smoothed: Gaussian, predicted: Gaussian, filtered: Gaussian, process: Process, link: Tensor
) -> tuple[Gaussian, Tensor]:
    """Return the smoothed belief in slot t - 1, and its covariance with slot t.

    `smoothed`, `predicted` and `link` are those of slot t, and `filtered` is that of slot t - 1.
    """
    slope = diagonal(process.transition)
    gain = link * slope * filtered.variance / predicted.variance
    mean = filtered.mean + gain * (smoothed.mean - predicted.mean)
    variance = filtered.variance * (1 - gain * slope) + gain**2 * smoothed.variance
    return Gaussian(mean, variance), gain * smoothed.variance


def step_sites(
    sites: Sites, q: Marginals, count: Tensor, rate: Tensor, damping: Tensor = DAMPING
) -> Sites:
    """Return the sites after a damped natural-gradient step on a Poisson-like likelihood.

    With π and ζ fixed, each entry x of each chain has the term E[count·x - c·exp x] in the ELBO.
    Given rate = c·E[exp x], a full step would set

        precision = rate,    shift = count - rate + precision·E[x]

    That overshoots where the count is far above the rate, so there the precision is raised
    halfway to the count. This leaves the fixed-point equation of the mean unchanged. All arrays
    are [slot, chain, entry].
    """
    precision = tf.maximum(rate, (rate + count) / 2)
    shift = count - rate + precision * q.mean
    return Sites(
        sites.precision + damping * (precision - sites.precision),
        sites.shift + damping * (shift - sites.shift),
    )


def divergence(start: Start, process: Process, sites: Sites, q: Marginals) -> Tensor:
    """Return KL(q ‖ prior), a scalar, where q is the result of `smooth` on the same arguments.

    It equals -(`log_prior` + `entropy`), but q's form as prior times sites makes it far cheaper:

        KL = ½ Σₜ (log(1 + vₜ·precisionₜ) - precisionₜ·Var(x[t]) + rₜ²/sₜ)

    Here vₜ is the filter's predicted variance, and rₜ is the step of q's mean, where the prior
    expects a step of variance sₜ. The sites must be empty before a chain starts.
    """
    predicted, _ = _filter(start, process, sites)
    link, total = linked(start, len(predicted)), 0.0
    for t, prediction in enumerate(predicted):
        step = Gaussian(start.mean, start.variance)
        if t:
            step = _predict_or_start(Gaussian(q.mean[t - 1], 0.0), process, start, link[t])
        total += tf.math.log(1 + prediction.variance * sites.precision[t])
        total += (q.mean[t] - step.mean) ** 2 / step.variance - sites.precision[t] * q.variance[t]
    return tf.reduce_sum(total) / 2


def log_prior(start: Start, process: Process, q: Marginals) -> Tensor:
    """Return the expected log-prior of some chains, a scalar (equations 3, 5, 6 and 10).

        E[log N(x[first]; start)] + Σₜ E[log N(x[t]; A x[t-1] + b, B Bᵀ)]

    A and B may be full matrices. For the states this is the random walk's prior, to which ATTAS
    adds `attention.influence_term`.
    """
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
    step_or_first = link * step + (1 - link) * first
    return -tf.reduce_sum(present(start, slots) * (step_or_first + _LOG_2PI)) / 2


def entropy(start: Start, q: Marginals) -> Tensor:
    """Return the entropy of some chains, a scalar (supplement, section 1.3).

    -E[log q(x)] = Σₜ log(2πe · Var(x[t] | x[t-1])) / 2
    """
    conditional_variance = q.variance - q.covariance**2 / previous(q.variance)
    each = tf.math.log(conditional_variance) + _LOG_2PI + 1
    return tf.reduce_sum(present(start, q.mean.shape[0]) * each) / 2


def step_precision(process: Process) -> Tensor:
    """Return (B Bᵀ)⁻¹, the precision matrix of a step's noise: [entry, entry]."""
    identity = tf.eye(process.scale.shape[0], dtype=process.scale.dtype)
    whiten = tf.linalg.triangular_solve(process.scale, identity)
    return tf.matmul(whiten, whiten, transpose_a=True)


def expected_exp(q: Marginals) -> Tensor:
    """Return E[exp x] = exp(mean + variance/2): [slot, chain, entry]."""
    return tf.exp(q.mean + q.variance / 2)


def present(start: Start, slots: int) -> Tensor:
    """Return a mask that is 1 from the slot in which a chain starts: [slot, chain, 1]."""
    return tf.cast(_age(start, slots) >= 0, start.mean.dtype)


def linked(start: Start, slots: int) -> Tensor:
    """Return a mask that is 1 where a chain continues from the previous slot: [slot, chain, 1]."""
    return tf.cast(_age(start, slots) > 0, start.mean.dtype)


def previous(values: Tensor) -> Tensor:
    """Shift values along the slot axis, so that slot t holds those of slot t - 1.

    The first slot keeps its own values. They are only filler, since it is never `linked`.
    """
    return tf.concat([values[:1], values[:-1]], axis=0)


def _age(start: Start, slots: int) -> Tensor:
    return tf.range(slots)[:, None, None] - tf.cast(start.slot, tf.int32)[None, :, None]


def diagonal(matrix: Tensor) -> Tensor:
    """Return the diagonal of a diagonal matrix. XLA sums its rows faster than it gathers."""
    return np.diag(matrix) if isinstance(matrix, np.ndarray) else tf.reduce_sum(matrix, axis=0)
