"""The activity factor: a part of a vertex's state that all communities of a mixture share.

A vertex that becomes busy does so in all its communities at once, and soon calms down again. With
independent entries, its communities would have to follow each burst one by one. So the two-sided
model splits the state into a slow random walk g and an activity a that reverts to zero:

    hᵥₘ = gᵥₘ + aᵥ,    aᵥ[t] ~ N(0.9 aᵥ[t-1], 0.3)

This is a common factor, which the paper's full matrix B allows for (section 2.3). A vertex's chain
then has more entries than its state: first g, in the order [role, mixture, community], and then one
activity for each mixture. A matrix of `loadings` maps the entries to the state.
"""

from functools import cache

import numpy as np

from streamdeen.model.backend import Tensor
from streamdeen.model.kalman import Gaussian
from streamdeen.model.simulation import ACTIVITY
from streamdeen.model.types import Parameters, Process

_SIDES = 2


@cache
def loadings(states: int, mixtures: int) -> np.ndarray:
    """Return the matrix of zeros and ones that sums a chain's entries to h: [entry, state]."""
    in_mixture = np.tile(np.eye(mixtures).repeat(states // (_SIDES * mixtures), axis=1), _SIDES)
    return np.vstack([np.eye(states), in_mixture]).astype(np.float32)


def to_states(values: Tensor, loadings: Tensor) -> Tensor:
    """Turn means or variances of entries into those of h. Without loadings they are the same.

    Each result is a sum of two numbers, so no order of addition, and no thread count, changes it.
    """
    return values if loadings is None else values @ loadings


def mass(belief: Gaussian, loadings: np.ndarray | None) -> np.ndarray:
    """Return E[exp h], [vertex, state], from NumPy arrays that are [vertex, entry]."""
    if loadings is None:
        return belief.expected_exp()
    return np.exp(to_states(belief.mean + belief.variance / 2, loadings))


def exposure_of_entries(belief: Gaussian, exposure: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Turn the exposure of h, [vertex, state], into that of each entry given the others."""
    rates = np.einsum("vs,es->ve", exposure * mass(belief, loadings), loadings)
    return rates / np.maximum(belief.expected_exp(), 1e-30)


def with_activities(parameters: Parameters, mixtures: int) -> Parameters:
    """Return θ with an activity for each mixture appended to the entries of a vertex's chain."""

    def extended(values: np.ndarray, value: float) -> np.ndarray:
        return np.append(values, np.full(mixtures, value, np.float32))

    transition, intercept, scale = parameters.processes.states
    process = Process(
        np.diag(extended(np.diag(transition), ACTIVITY.slope)),
        extended(intercept, 0),
        np.diag(extended(np.diag(scale), ACTIVITY.variance**0.5)),
    )
    return parameters._replace(
        processes=parameters.processes._replace(states=process),
        birth_mean=extended(parameters.birth_mean, 0),
        birth_variance=extended(parameters.birth_variance, ACTIVITY.stationary_variance),
    )


def revert(belief: Gaussian, states: int, slots: np.ndarray) -> None:
    """Move the activities, which follow the first `states` entries, ahead in place.

    `slots` says how far, and need not hold whole numbers: [vertex].
    """
    moving = np.flatnonzero(slots)
    kept = (ACTIVITY.slope ** slots[moving, None]).astype(np.float32)
    limit = ACTIVITY.stationary_variance
    mean, variance = (each[:, states:] for each in belief)
    mean[moving] *= kept
    variance[moving] = limit + kept**2 * (variance[moving] - limit)
