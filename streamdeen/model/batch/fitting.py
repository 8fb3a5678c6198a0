"""The batch fit from start to finish: several restarts, and a last run of Adam from the best.

The ELBO has many local optima, so the paper also makes five restarts (supplement, section 3).
"""

import math
from collections.abc import Callable
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from streamdeen.errors import StreamdeenError
from streamdeen.model.backend import tf
from streamdeen.model.batch import initialise
from streamdeen.model.batch.optimise import AdamResult, ascend
from streamdeen.model.batch.types import BatchOptions, Estimate, Observed, Theta, as_slots
from streamdeen.model.elbo import bound_logits
from streamdeen.model.types import Posterior

MIN_STEPS, MAX_STEPS = 150, 2000
_WORK_BUDGET = 400_000_000
"""The default number of steps is this budget divided by the size of the problem, within limits."""
_COMPILER_BYTES = 1_300_000_000


class Fitted(NamedTuple):
    """The result of a batch fit. It holds NumPy arrays, and no tensors."""

    observed: Observed
    theta: Theta
    q: Posterior
    responsibilities: np.ndarray  # π: [edge, community]
    elbo: float


def fit(
    observed: Observed, options: BatchOptions, progress: Callable[[float], None] = lambda _: None
) -> Fitted:
    """Fit θ and q to a network, calling `progress` with the fraction of the work that is done.

    Raise StreamdeenError if the result is not finite.
    """
    random = np.random.default_rng(options.seed)
    (trial_steps, steps), done = schedule(observed, options), 0

    def count_steps(taken: int) -> None:
        nonlocal done
        done += taken
        progress(done / (options.restarts * trial_steps + steps))

    def run_adam(start: Estimate, steps: int) -> AdamResult:
        return ascend(observed, start, options, steps, int(random.integers(2**31)), count_steps)

    initialisers = islice(
        cycle((initialise.pooled_responsibilities, initialise.random_responsibilities)),
        options.restarts,
    )
    starts = (
        warm_start(observed, options, initialiser(observed, options, random))
        for initialiser in initialisers
    )
    trials = (run_adam(start, trial_steps) for start in starts)
    best = max(trials, key=lambda each: each.elbo if math.isfinite(each.elbo) else -math.inf)
    return to_fitted(observed, run_adam(best.estimate, steps))


def warm_start(observed: Observed, options: BatchOptions, responsibilities: np.ndarray) -> Estimate:
    """Return a starting point for Adam that agrees with the given π: [edge, community]."""
    influence = float(options.attention)
    theta = initialise.first_theta(observed, options.communities, options.entries, influence)
    return initialise.fit_chains(observed, theta, responsibilities)


def to_fitted(observed: Observed, result: AdamResult) -> Fitted:
    """Add π to Adam's result, convert it all to NumPy, and check that it is finite."""
    theta, q = result.estimate
    logits = bound_logits(as_slots(observed, theta), theta.parameters, q)
    theta, q, responsibilities = tf.nest.map_structure(
        np.asarray, (theta, q, tf.nn.softmax(logits))
    )
    fitted = Fitted(observed, theta, q, responsibilities, result.elbo)
    if not all(np.isfinite(each).all() for each in tf.nest.flatten(fitted)):
        raise StreamdeenError(
            "the fit diverged to numbers that are not finite; try another seed, a wider window "
            "or fewer communities"
        )
    return fitted


def schedule(observed: Observed, options: BatchOptions) -> tuple[int, int]:
    """Return the number of Adam's steps in each restart, and the number in the last run.

    An early ELBO can rank the restarts wrongly, so they are cut short only on a large network,
    where steps are expensive.
    """
    affordable = _WORK_BUDGET // sum(_array_sizes(observed, options))
    steps = options.steps or min(max(affordable, MIN_STEPS), MAX_STEPS)
    return min(max(affordable // 10, math.ceil(steps / 10)), steps), steps


def bytes_needed(observed: Observed, options: BatchOptions) -> int:
    """Estimate the fit's peak memory, from the measured costs of a state's entry and an edge's."""
    states, edges = _array_sizes(observed, options)
    return _COMPILER_BYTES + 280 * states + (70 if options.attention else 40) * edges


def _array_sizes(observed: Observed, options: BatchOptions) -> tuple[int, int]:
    """Return the sizes of an array [slot, vertex, state] and of an array [edge, state]."""
    states = len(observed.newcomers) * len(observed.born)
    return states * options.entries, len(observed.edges.src) * options.entries
