"""What the ascent climbs: the ELBO at a point, plus a weak prior on the chains' step sizes."""

from typing import NamedTuple

from streamdeen.model import chains
from streamdeen.model.backend import Tensor, tf
from streamdeen.model.batch.coordinates import Point, decode
from streamdeen.model.batch.records import Observed, describe
from streamdeen.model.elbo import elbo
from streamdeen.model.records import Process

PRIOR_STEP_VARIANCE = 0.1


class Fixed(NamedTuple):
    """What is not learned."""

    influence: Tensor
    prior_steps: Tensor


def objective(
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
    spread = PRIOR_STEP_VARIANCE * tf.linalg.trace(chains.step_precision(process))
    return -spread / 2 - tf.reduce_sum(tf.math.log(tf.linalg.diag_part(process.scale)))
