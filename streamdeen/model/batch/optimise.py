"""Maximise the ELBO over q and θ together with Adam, as one XLA program (section 3).

`ascend` runs the optimiser, and `penalised_elbo` is its objective. Adam works on a `Point`, whose
coordinates are unconstrained, so that any real numbers stand for a valid estimate. `encode` and
`decode` convert between the two.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from streamdeen.model import kalman
from streamdeen.model.backend import Tensor, tf
from streamdeen.model.batch.types import BatchOptions, Estimate, Observed, Theta, as_slots
from streamdeen.model.elbo import elbo
from streamdeen.model.types import Chains, Marginals, Parameters, Posterior, Process, Start

LEARNING_RATE = 0.1
THETA_LEARNING_RATE = 0.02
PRIOR_STEP_VARIANCE = 0.1
_ADAM_BETAS = (0.9, 0.99)
_RAMP_STEPS = 20
"""The learning rate rises over these steps, lest Adam's crude first ones undo the warm start."""
_STEPS_PER_CALL = 20
"""The XLA program returns to Python this often, because only Python notices an interrupt."""
_MAX_CORRELATION = 0.9999
"""Any closer to 1, a slot's variance given the previous slot is lost in single precision."""
_MIN_UNSEEN = 1e-6


class FreeChain(NamedTuple):
    """Unconstrained coordinates of a chain's q. Each field is [slot, chain, entry].

    A Gaussian Markov chain is determined by its marginals and the correlations of adjacent slots.
    """

    mean: Tensor
    log_variance: Tensor
    atanh_correlation: Tensor


class FreeTheta(NamedTuple):
    """Unconstrained coordinates of the learned part of θ.

    The states have no transition matrix to learn: their mean is the last state, or ATTAS's f.
    """

    scales: Chains[Tensor]  # each chain's B, as `_decode_scale` reads them
    birth_mean: Tensor
    log_birth_variance: Tensor
    first_weights: Tensor
    weights_transition: Tensor  # A_k times its width, so that Adam moves a row's sum gently
    first_log_rate: Tensor
    births_transition: Tensor
    births_intercept: Tensor


class Point(NamedTuple):
    """Unconstrained coordinates of θ and q, which is what Adam moves."""

    theta: FreeTheta
    chains: Chains[FreeChain]
    log_unseen: Tensor


class FixedValues(NamedTuple):
    """The scalars of the objective that are not learned."""

    influence: Tensor  # 1 under ATTAS, and 0 for the random walk
    prior_steps: Tensor  # the weight of the prior on each B


class AdamResult(NamedTuple):
    """The result of a run of Adam."""

    estimate: Estimate
    elbo: float  # averaged over the last steps, since under ATTAS each step's ELBO is a sample


class _Packed(NamedTuple):
    """A `Point` packed into few tensors, since XLA compiles Adam's update anew for each tensor."""

    states: FreeChain
    others: Tensor  # all other coordinates, in one vector


class _AdamState(NamedTuple):
    """What Adam carries from one step to the next."""

    step: Tensor
    point: _Packed
    mean: _Packed  # the running mean of the gradient, corrected for bias
    square: _Packed  # the running mean of its square, corrected for bias
    elbo: Tensor  # the running mean of the ELBO


def ascend(
    observed: Observed,
    start: Estimate,
    options: BatchOptions,
    steps: int,
    seed: int,
    on_steps: Callable[[int], None] = lambda _: None,
) -> AdamResult:
    """Take `steps` steps of Adam from `start`, or stop early if the ELBO is no longer finite.

    The learning rate falls to zero along a cosine. `seed` determines ATTAS's samples, and
    `on_steps` is called now and then with the number of steps taken since its last call.
    """
    prior_steps = tf.constant(options.prior_steps, tf.float32)
    fixed = FixedValues(start.theta.parameters.influence, prior_steps)
    layout, packed = _pack(encode(start))
    zeros = tf.nest.map_structure(tf.zeros_like, packed)
    adam = _AdamState(tf.constant(0), packed, zeros, zeros, tf.constant(0.0))
    key = tf.constant(seed) if options.attention else None
    while (before := int(adam.step)) < steps and math.isfinite(adam.elbo):
        adam = _take_steps(observed, layout, fixed, adam, tf.constant(steps), key)
        on_steps(int(adam.step) - before)
    estimate = decode(observed, _unpack(layout, adam.point), fixed.influence)
    return AdamResult(estimate, float(adam.elbo))


@tf.function(jit_compile=True, autograph=False)
def _take_steps(
    observed: Observed,
    layout: Point,
    fixed: FixedValues,
    first: _AdamState,
    steps: Tensor,
    seed: Tensor,
) -> _AdamState:
    """Take up to _STEPS_PER_CALL of the run's `steps`. `seed` is None for the random walk."""
    map_nested = tf.nest.map_structure
    rates = map_nested(lambda x: tf.fill(x.shape, LEARNING_RATE), _unpack(layout, first.point))
    theta_rates = map_nested(lambda x: x * THETA_LEARNING_RATE / LEARNING_RATE, rates.theta)
    _, rates = _pack(rates._replace(theta=theta_rates))

    def step(adam: _AdamState) -> tuple[_AdamState]:
        noise = None
        if seed is not None:
            noise = tf.random.stateless_normal(adam.point.states.mean.shape, [seed, adam.step])
        bound, gradient = penalised_elbo(observed, _unpack(layout, adam.point), fixed, noise)
        _, packed = _pack(gradient)
        count = tf.cast(adam.step + 1, tf.float32)
        fast, slow = ((1 - decay) / (1 - decay**count) for decay in _ADAM_BETAS)
        mean = map_nested(lambda old, new: old + fast * (new - old), adam.mean, packed)
        square = map_nested(lambda old, new: old + slow * (new**2 - old), adam.square, packed)
        cosine_decay = (1 + tf.cos(math.pi * count / tf.cast(steps, tf.float32))) / 2
        rate_factor = tf.minimum(count / _RAMP_STEPS, 1) * cosine_decay
        move = map_nested(lambda r, m, v: r * m * tf.math.rsqrt(v + 1e-12), rates, mean, square)
        point = map_nested(lambda x, dx: x + rate_factor * dx, adam.point, move)
        mean_elbo = adam.elbo + fast * (bound - adam.elbo)
        return (_AdamState(adam.step + 1, point, mean, square, mean_elbo),)

    until = tf.minimum(first.step + _STEPS_PER_CALL, steps)
    return tf.while_loop(lambda adam: adam.step < until, step, (first,))[0]


def penalised_elbo(
    observed: Observed, point: Point, fixed: FixedValues, noise: Tensor
) -> tuple[Tensor, Point]:
    """Return the ELBO at a point, and the gradient of the ELBO plus a weak prior on each B.

    Without that prior, on a few slots of unweighted edges, B goes to zero and the vertices stop
    moving. π and ζ have no coordinates, because the ELBO sets them to their optima. `noise` is the
    sample for ATTAS, or None for the random walk.
    """
    with tf.GradientTape() as tape:
        tape.watch(point)
        theta, q = decode(observed, point, fixed.influence)
        bound = elbo(as_slots(observed, theta), theta.parameters, q, noise)
        log_prior = sum(map(_log_scale_prior, theta.parameters.processes))
        total = bound + fixed.prior_steps * log_prior
    return bound, tape.gradient(total, point)


def _log_scale_prior(process: Process) -> Tensor:
    """Return the log-prior of B, up to a constant, for a prior that is worth one step.

    It is the expected log-density of an imagined step with variance s = PRIOR_STEP_VARIANCE:

        -s · trace((B Bᵀ)⁻¹) / 2 - log det B
    """
    spread = PRIOR_STEP_VARIANCE * tf.linalg.trace(kalman.step_precision(process))
    return -spread / 2 - tf.reduce_sum(tf.math.log(tf.linalg.diag_part(process.scale)))


def encode(estimate: Estimate) -> Point:
    """Convert an estimate to unconstrained coordinates."""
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
    """Convert unconstrained coordinates to an estimate, with the given influence of ATTAS."""
    theta = _decode_theta(point.theta, influence)
    marginals = map(_decode_chain, as_slots(observed, theta).starts, point.chains)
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
    """Return the coordinates of a matrix B. This is the inverse of `_decode_scale`."""
    diagonal = tf.linalg.diag_part(scale)
    return tf.linalg.set_diag(scale / diagonal[:, None], tf.math.log(diagonal))


def _decode_scale(free: Tensor) -> Tensor:
    """Return B, as a positive diagonal matrix times a lower triangle with a unit diagonal.

    The diagonal of `free` holds the log of the first factor, and the entries below it the second.
    """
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


def _pack(point: Point) -> tuple[Point, _Packed]:
    """Pack a point, and also return the layout for `_unpack`: the point without its states."""
    layout = _with_states(point, ())
    others = tf.concat([tf.reshape(x, [-1]) for x in tf.nest.flatten(layout)], axis=0)
    return layout, _Packed(point.chains.states, others)


def _unpack(layout: Point, packed: _Packed) -> Point:
    """Rebuild the point that `_pack` packed."""
    shapes = [x.shape for x in tf.nest.flatten(layout)]
    parts = tf.split(packed.others, [shape.num_elements() for shape in shapes])
    others = tf.nest.pack_sequence_as(layout, list(map(tf.reshape, parts, shapes)))
    return _with_states(others, packed.states)


def _with_states(point: Point, states: Tensor) -> Point:
    return point._replace(chains=point.chains._replace(states=states))
