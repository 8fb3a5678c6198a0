"""Adam over q and θ together, as one XLA program."""

import math
from collections.abc import Callable
from typing import NamedTuple

from streamdeen.model.backend import Tensor, tf
from streamdeen.model.batch.coordinates import FreeChain, Point, decode, encode
from streamdeen.model.batch.objective import Fixed, objective
from streamdeen.model.batch.records import Estimate, Observed, Options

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
    options: Options,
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
        bound, gradient = objective(observed, _unpack(layout, now.point), fixed, noise)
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
