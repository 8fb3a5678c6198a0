"""Unconstrained coordinates for θ and q: any real numbers stand for a valid estimate.

What the ascent climbs: the ELBO at a point, plus a weak prior on the chains' step sizes.

Adam over q and θ together, as one XLA program.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from streamdeen.model import kalman
from streamdeen.model.backend import Tensor, tf
from streamdeen.model.batch.types import BatchOptions, Estimate, Observed, Theta, describe
from streamdeen.model.elbo import elbo
from streamdeen.model.types import Chains, Marginals, Parameters, Posterior, Process, Start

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
    correlation = q.covariance * tf.math.rsqrt(q.variance * kalman.previous(q.variance))
    correlation = tf.minimum(correlation / _MAX_CORRELATION, _MAX_CORRELATION)
    return FreeChain(q.mean, tf.math.log(q.variance), tf.atanh(correlation))


def _decode_chain(start: Start, free: FreeChain) -> Marginals:
    deviation = tf.exp(free.log_variance / 2)
    link = kalman.linked(start, free.mean.shape[0])
    correlation = link * _MAX_CORRELATION * tf.tanh(free.atanh_correlation)
    return Marginals(free.mean, deviation**2, correlation * deviation * kalman.previous(deviation))


PRIOR_STEP_VARIANCE = 0.1


class Fixed(NamedTuple):
    """What is not learned."""

    influence: Tensor
    prior_steps: Tensor


def penalised_elbo(
    observed: Observed, point: Point, fixed: Fixed, noise: Tensor
) -> tuple[Tensor, Point]:
    """The ELBO, and the gradient of it and the prior. `noise` reparameterises ATTAS.

    π and ζ have no coordinates: the ELBO sets them to their closed forms.
    """
    with tf.GradientTape() as tape:
        tape.watch(point)
        theta, q = decode(observed, point, fixed.influence)
        bound = elbo(describe(observed, theta), theta.parameters, q, noise)
        total = bound + fixed.prior_steps * sum(map(_imagined_step, theta.parameters.processes))
    return bound, tape.gradient(total, point)


def _imagined_step(process: Process) -> Tensor:
    """The expected log-density, less a constant, of a step with variance PRIOR_STEP_VARIANCE.

    On a few slots of 0/1 edges the ELBO alone takes B to zero, and the vertices stop moving.
    """
    spread = PRIOR_STEP_VARIANCE * tf.linalg.trace(kalman.step_precision(process))
    return -spread / 2 - tf.reduce_sum(tf.math.log(tf.linalg.diag_part(process.scale)))


RATE = 0.1
THETA_RATE = 0.02
_DECAYS = (0.9, 0.99)
_RAMP = 20
"""Steps over which the rate rises, so that Adam's blind first steps do not undo the warm-up."""
_STRETCH = 20
"""Steps between returns to Python, which alone can hear an interrupt."""


class Ascended(NamedTuple):
    estimate: Estimate
    elbo: float  # averaged over the last steps, since under ATTAS each is a sample


class _Packed(NamedTuple):
    """A point in few tensors, since XLA compiles Adam's update anew for each."""

    states: FreeChain
    others: Tensor


class _Adam(NamedTuple):
    step: Tensor
    point: _Packed
    mean: _Packed
    square: _Packed
    elbo: Tensor


def ascend(
    observed: Observed,
    start: Estimate,
    options: BatchOptions,
    steps: int,
    seed: int,
    tick: Callable[[int], None] = lambda _: None,
) -> Ascended:
    """The rate cools to zero over `steps`. `tick` is told of each few steps that are taken."""
    fixed = Fixed(start.theta.parameters.influence, tf.constant(options.prior_steps, tf.float32))
    layout, packed = _pack(encode(start))
    zeros = tf.nest.map_structure(tf.zeros_like, packed)
    now = _Adam(tf.constant(0), packed, zeros, zeros, tf.constant(0.0))
    key = tf.constant(seed) if options.attention else None
    while (before := int(now.step)) < steps and math.isfinite(now.elbo):
        now = _stretch(observed, layout, fixed, now, tf.constant(steps), key)
        tick(int(now.step) - before)
    return Ascended(decode(observed, _unpack(layout, now.point), fixed.influence), float(now.elbo))


@tf.function(jit_compile=True, autograph=False)
def _stretch(
    observed: Observed, layout: Point, fixed: Fixed, first: _Adam, steps: Tensor, seed: Tensor
) -> _Adam:
    """`seed` is None for the random walk."""
    each = tf.nest.map_structure
    rates = each(lambda x: tf.fill(x.shape, RATE), _unpack(layout, first.point))
    _, rates = _pack(rates._replace(theta=each(lambda x: x * THETA_RATE / RATE, rates.theta)))

    def step(now: _Adam) -> tuple[_Adam]:
        noise = None
        if seed is not None:
            noise = tf.random.stateless_normal(now.point.states.mean.shape, [seed, now.step])
        bound, gradient = penalised_elbo(observed, _unpack(layout, now.point), fixed, noise)
        _, slope = _pack(gradient)
        count = tf.cast(now.step + 1, tf.float32)
        fast, slow = ((1 - decay) / (1 - decay**count) for decay in _DECAYS)
        mean = each(lambda old, new: old + fast * (new - old), now.mean, slope)
        square = each(lambda old, new: old + slow * (new**2 - old), now.square, slope)
        cooling = (1 + tf.cos(math.pi * count / tf.cast(steps, tf.float32))) / 2
        pace = tf.minimum(count / _RAMP, 1) * cooling
        move = each(lambda rate, m, v: rate * m * tf.math.rsqrt(v + 1e-12), rates, mean, square)
        point = each(lambda x, dx: x + pace * dx, now.point, move)
        return (_Adam(now.step + 1, point, mean, square, now.elbo + fast * (bound - now.elbo)),)

    until = tf.minimum(first.step + _STRETCH, steps)
    return tf.while_loop(lambda now: now.step < until, step, (first,))[0]


def _pack(point: Point) -> tuple[Point, _Packed]:
    """The layout that `_unpack` needs, which is the point less its states, and the packed point."""
    layout = _with_states(point, ())
    others = tf.concat([tf.reshape(x, [-1]) for x in tf.nest.flatten(layout)], axis=0)
    return layout, _Packed(point.chains.states, others)


def _unpack(layout: Point, packed: _Packed) -> Point:
    shapes = [x.shape for x in tf.nest.flatten(layout)]
    parts = tf.split(packed.others, [shape.num_elements() for shape in shapes])
    others = tf.nest.pack_sequence_as(layout, list(map(tf.reshape, parts, shapes)))
    return _with_states(others, packed.states)


def _with_states(point: Point, states: Tensor) -> Point:
    return point._replace(chains=point.chains._replace(states=states))
