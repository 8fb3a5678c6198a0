"""Unconstrained coordinates for θ and q: any real numbers stand for a valid estimate."""

from typing import NamedTuple

from streamdeen.model import chains
from streamdeen.model.backend import Tensor, tf
from streamdeen.model.batch.records import Estimate, Observed, Theta, describe
from streamdeen.model.records import Chains, Marginals, Parameters, Posterior, Process, Start

_MAX_CORRELATION = 0.9999
"""Closer to 1, single precision loses a slot's variance given the slot before."""
_MIN_UNSEEN = 1e-6


class FreeChain(NamedTuple):
    """A Gaussian Markov chain is fixed by its marginals and the correlations of neighbours."""

    mean: Tensor
    log_variance: Tensor
    atanh_correlation: Tensor


class FreeTheta(NamedTuple):
    """All of θ that is learned. The states' own transition is f, and has no parameter."""

    scales: Chains[Tensor]  # each chain's B, as `_decode_scale` reads them
    birth_mean: Tensor
    log_birth_variance: Tensor
    first_weights: Tensor
    weights_transition: Tensor  # A_k times its width, so that a step moves a whole row gently
    first_log_rate: Tensor
    births_transition: Tensor
    births_intercept: Tensor


class Point(NamedTuple):
    theta: FreeTheta
    chains: Chains[FreeChain]
    log_unseen: Tensor


def encode(estimate: Estimate) -> Point:
    (parameters, first_weights, first_log_rate), q = estimate
    _, weights, births = parameters.processes
    theta = FreeTheta(
        scales=Chains(*(_encode_scale(each.scale) for each in parameters.processes)),
        birth_mean=parameters.birth_mean,
        log_birth_variance=tf.math.log(parameters.birth_variance),
        first_weights=first_weights,
        weights_transition=weights.transition * first_weights.shape[0],
        first_log_rate=first_log_rate,
        births_transition=births.transition,
        births_intercept=births.intercept,
    )
    return Point(theta, Chains(*map(_encode_chain, q.chains)), tf.math.log(q.unseen + _MIN_UNSEEN))


def decode(observed: Observed, point: Point, influence: Tensor) -> Estimate:
    theta = _decode_theta(point.theta, influence)
    marginals = map(_decode_chain, describe(observed, theta).starts, point.chains)
    return Estimate(theta, Posterior(Chains(*marginals), tf.exp(point.log_unseen)))


def _decode_theta(free: FreeTheta, influence: Tensor) -> Theta:
    entries, communities = free.birth_mean.shape[0], free.first_weights.shape[0]
    states, weights, births = map(_decode_scale, free.scales)
    processes = Chains(
        states=Process(tf.eye(entries), tf.zeros(entries), states),
        weights=Process(free.weights_transition / communities, tf.zeros(communities), weights),
        births=Process(free.births_transition, free.births_intercept, births),
    )
    birth_variance = tf.exp(free.log_birth_variance)
    parameters = Parameters(processes, free.birth_mean, birth_variance, influence)
    return Theta(parameters, free.first_weights, free.first_log_rate)


def _encode_scale(scale: Tensor) -> Tensor:
    diagonal = tf.linalg.diag_part(scale)
    return tf.linalg.set_diag(scale / diagonal[:, None], tf.math.log(diagonal))


def _decode_scale(free: Tensor) -> Tensor:
    """B is a positive diagonal matrix times a lower triangle whose own diagonal is 1."""
    diagonal = tf.exp(tf.linalg.diag_part(free))
    triangle = tf.linalg.set_diag(tf.linalg.band_part(free, -1, 0), tf.ones_like(diagonal))
    return diagonal[:, None] * triangle


def _encode_chain(q: Marginals) -> FreeChain:
    correlation = q.covariance * tf.math.rsqrt(q.variance * chains.previous(q.variance))
    correlation = tf.minimum(correlation / _MAX_CORRELATION, _MAX_CORRELATION)
    return FreeChain(q.mean, tf.math.log(q.variance), tf.atanh(correlation))


def _decode_chain(start: Start, free: FreeChain) -> Marginals:
    deviation = tf.exp(free.log_variance / 2)
    link = chains.linked(start, free.mean.shape[0])
    correlation = link * _MAX_CORRELATION * tf.tanh(free.atanh_correlation)
    return Marginals(free.mean, deviation**2, correlation * deviation * chains.previous(deviation))
