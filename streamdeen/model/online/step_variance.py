"""Learn the states' step variance from how well each slot was predicted.

EM hardly moves this parameter on a real stream. Most vertices are silent in most slots, and the
posterior of a silent vertex's step is its prior, which confirms whatever variance was assumed.

So before a slot is fitted, its edges are scored twice, under the predictions that a larger and a
smaller variance would have made from the open slots. The logarithm of the variance then takes a
step towards the better of the two, which is stochastic gradient ascent on the predictive
likelihood. Steps are scaled by the typical size of the gradient, and shrink as evidence gathers.
"""

import math
from typing import NamedTuple

from streamdeen.model.online.em import MAX_STEP_VARIANCE, MIN_STEP_VARIANCE

FIRST_VALUE = 0.1
TRIAL_FACTOR = 1.5
"""The two trial variances are this many times larger and smaller than the present one."""
_FIRST_RATE = 0.6
_RATE_HALVING_STEPS = 10
_LEAST_RATE = 0.02
"""The steps never shrink below this, so that the variance can follow a stream that changes."""
_SIZE_RETENTION = 0.9
_LONGEST_STEP = 1.5
"""A gradient counts as at most this many times the typical one, so that no slot decides much."""
_ROUNDING = 1e-6
"""A gain this small is rounding noise, as when both trials scale every vertex alike."""


class StepVariance(NamedTuple):
    """The learned variance, and the state of its optimiser."""

    value: float
    steps: int = 0
    gradient_size: float = 0.0  # the running mean of the absolute gradients


def learn(before: StepVariance, gain: float) -> StepVariance:
    """Take one step towards the better trial variance.

    `gain` is an edge's mean log-likelihood under the larger one, less that under the smaller.
    """
    if not (math.isfinite(gain) and abs(gain) > _ROUNDING):
        return before
    share = max(1 - _SIZE_RETENTION, 1 / (before.steps + 1))
    size = before.gradient_size + share * (abs(gain) - before.gradient_size)
    rate = max(_FIRST_RATE / (1 + before.steps / _RATE_HALVING_STEPS), _LEAST_RATE)
    value = before.value * math.exp(rate * min(max(gain / size, -_LONGEST_STEP), _LONGEST_STEP))
    value = min(max(value, MIN_STEP_VARIANCE), MAX_STEP_VARIANCE)
    return StepVariance(value, before.steps + 1, size)
