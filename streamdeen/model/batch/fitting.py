"""The whole fit: several restarts, and one more climb from the best of them."""

import math
from collections.abc import Callable
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from streamdeen.errors import StreamdeenError
from streamdeen.model.backend import tf
from streamdeen.model.batch import initialise
from streamdeen.model.batch.optimise import Ascended, ascend
from streamdeen.model.batch.types import BatchOptions, Estimate, Observed, Theta, describe
from streamdeen.model.elbo import bound_logits
from streamdeen.model.types import Posterior

MIN_STEPS, MAX_STEPS = 150, 2000
_WORK = 400_000_000
"""Steps times the numbers that each one moves. Between the limits, this sets the default steps."""
_COMPILER_BYTES = 1_300_000_000


class Fitted(NamedTuple):
    """NumPy arrays throughout."""

    observed: Observed
    theta: Theta
    q: Posterior
    responsibilities: np.ndarray  # π: [edge, community]
    elbo: float


def fit(
    observed: Observed, options: BatchOptions, progress: Callable[[float], None] = lambda _: None
) -> Fitted:
    """`progress` is told what share of the work is done."""
    random = np.random.default_rng(options.seed)
    (trial_steps, steps), done = schedule(observed, options), 0

    def tick(taken: int) -> None:
        nonlocal done
        done += taken
        progress(done / (options.restarts * trial_steps + steps))

    def climb(start: Estimate, steps: int) -> Ascended:
        return ascend(observed, start, options, steps, int(random.integers(2**31)), tick)

    kinds = islice(
        cycle((initialise.pooled_responsibilities, initialise.random_responsibilities)),
        options.restarts,
    )
    starts = (warm_start(observed, options, kind(observed, options, random)) for kind in kinds)
    trials = (climb(start, trial_steps) for start in starts)
    best = max(trials, key=lambda each: each.elbo if math.isfinite(each.elbo) else -math.inf)
    return conclude(observed, climb(best.estimate, steps))


def warm_start(observed: Observed, options: BatchOptions, responsibilities: np.ndarray) -> Estimate:
    influence = float(options.attention)
    theta = initialise.first_theta(observed, options.communities, options.entries, influence)
    return initialise.warm_up(observed, theta, responsibilities)


def conclude(observed: Observed, ascended: Ascended) -> Fitted:
    theta, q = ascended.estimate
    logits = bound_logits(describe(observed, theta), theta.parameters, q)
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


def schedule(observed: Observed, options: BatchOptions) -> tuple[int, int]:
    """The steps of each restart, and of the last climb.

    An early ELBO can rank restarts wrongly, so they are cut short only where steps are dear.
    """
    affordable = _WORK // sum(_numbers(observed, options))
    steps = options.steps or min(max(affordable, MIN_STEPS), MAX_STEPS)
    return min(max(affordable // 10, math.ceil(steps / 10)), steps), steps


def bytes_needed(observed: Observed, options: BatchOptions) -> int:
    """The fit's peak memory, from measured costs of a state and of an edge."""
    states, edges = _numbers(observed, options)
    return _COMPILER_BYTES + 280 * states + (70 if options.attention else 40) * edges


def _numbers(observed: Observed, options: BatchOptions) -> tuple[int, int]:
    states = len(observed.newcomers) * len(observed.born)
    return states * options.entries, len(observed.edges.src) * options.entries
