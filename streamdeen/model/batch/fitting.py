"""The whole fit: several short starts, and a long climb from the best of them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamdeen.errors import StreamdeenError
from streamdeen.model import likelihood
from streamdeen.model.backend import tf
from streamdeen.model.batch import seeding, warmup
from streamdeen.model.batch.ascent import Ascended, ascend
from streamdeen.model.batch.records import Estimate, Observed, Options, Theta, describe
from streamdeen.model.records import Posterior

MIN_STEPS, MAX_STEPS = 150, 2000
_WORK = 400_000_000
"""Steps times the numbers that each one moves. Between the limits, this sets the default steps."""
_TRIAL_SHARE = 0.1
"""Each restart is judged after this share of the steps."""


class Fitted(NamedTuple):
    """NumPy arrays throughout."""

    observed: Observed
    theta: Theta
    q: Posterior
    responsibilities: np.ndarray  # π: [edge, community]
    elbo: float


def fit(
    observed: Observed, options: Options, progress: Callable[[float], None] = lambda _: None
) -> Fitted:
    """`progress` is told what share of the work is done."""
    random = np.random.default_rng(options.seed)
    steps = options.steps or default_steps(observed, options)
    trial_steps, done = math.ceil(_TRIAL_SHARE * steps), 0

    def tick(taken: int) -> None:
        nonlocal done
        done += taken
        progress(done / (options.restarts * trial_steps + steps))

    def climb(start: Estimate, steps: int) -> Ascended:
        return ascend(observed, start, options, steps, int(random.integers(2**31)), tick)

    def trial() -> Ascended:
        start = warm_start(observed, options, seeding.seed(observed, options, random))
        return climb(start, trial_steps)

    trials = (trial() for _ in range(options.restarts))
    best = max(trials, key=lambda each: each.elbo if math.isfinite(each.elbo) else -math.inf)
    return conclude(observed, climb(best.estimate, steps))


def warm_start(observed: Observed, options: Options, responsibilities: np.ndarray) -> Estimate:
    influence = float(options.attention)
    theta = warmup.first_theta(observed, options.communities, options.entries, influence)
    return warmup.warm_up(observed, theta, responsibilities)


def conclude(observed: Observed, ascended: Ascended) -> Fitted:
    theta, q = ascended.estimate
    logits = likelihood.bound_logits(describe(observed, theta), theta.parameters, q)
    theta, q, responsibilities = tf.nest.map_structure(
        np.asarray, (theta, q, tf.nn.softmax(logits))
    )
    fitted = Fitted(observed, theta, q, responsibilities, ascended.elbo)
    if not all(np.isfinite(each).all() for each in tf.nest.flatten(fitted)):
        raise StreamdeenError(
            "the fit diverged to numbers that are not finite; try another seed, a wider window "
            "or fewer communities"
        )
    return fitted


def default_steps(observed: Observed, options: Options) -> int:
    return min(max(_WORK // sum(_numbers(observed, options)), MIN_STEPS), MAX_STEPS)


def bytes_needed(observed: Observed, options: Options) -> int:
    """The fit's peak memory, from measured costs of a state and of an edge."""
    states, edges = _numbers(observed, options)
    return 170 * states + (80 if options.attention else 50) * edges


def _numbers(observed: Observed, options: Options) -> tuple[int, int]:
    states = len(observed.newcomers) * len(observed.born)
    return states * options.entries, len(observed.edges.src) * options.entries
