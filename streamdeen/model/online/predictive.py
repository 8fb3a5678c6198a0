"""The predictive distribution: what the online model expects of the next slot.

`predict_next_slot` runs once for each fit, and its compact result is kept in the model.
`predictive_distribution` expands that to any vertices when a forecast is needed.
"""

import numpy as np

from streamdeen.arrays.kernels import kernel, prefetch
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.arrays.sets import find
from streamdeen.model import activity, kalman
from streamdeen.model.kalman import Gaussian
from streamdeen.model.online import dormancy
from streamdeen.model.online.inference import OnlineFit
from streamdeen.model.online.state import NextSlot, OnlineModel
from streamdeen.model.types import Parameters, PredictiveDistribution

_ROWS_AHEAD = 4


def predict_next_slot(
    model: OnlineModel, fit: OnlineFit, parameters: Parameters, active: np.ndarray, pairs: int
) -> NextSlot:
    """Move the newest slot's posterior one step ahead (equations 3, 6 and 10).

    A step multiplies an active vertex's mass by exp(B²/2). The two-sided model's activity is taken
    to last for this one step, without reverting. The next slot is assumed to have as many edges as
    the newest one, which had `pairs`. To save memory, `fit.mass` is overwritten and becomes part of
    the result.
    """
    newest = (Gaussian(q.mean[-1], q.variance[-1]) for q in fit.q)
    weights, births = map(kalman.predict, newest, parameters.processes[1:])
    mixtures, potential = weights.expected_exp(), births.expected_exp().item()
    newborn = activity.mass(
        Gaussian(parameters.birth_mean, parameters.birth_variance), model.loadings
    )
    chance_of_an_edge = -np.expm1(-(fit.exposure[-1] * newborn).sum() / len(mixtures))
    step_variance = np.diag(parameters.processes.states.scale) ** 2
    mass = fit.mass[: len(active)]
    mass *= np.exp(step_variance[: len(newborn)] / 2)
    return NextSlot(
        weights=(mixtures / mixtures.sum(axis=1, keepdims=True)).ravel() / len(mixtures),
        vertices=active,
        mass=mass,
        unseen_mass=potential * newborn,
        # With n vertices seen, we assume that n more will come, and that an unseen id is any one
        # of them. Its chance of being among the next slot's potential vertices is then L / n.
        unseen_vertex_mass=min(potential / max(len(model.born), 1), 1) * newborn,
        edges=float(pairs),
        newcomers=float(np.exp(births.mean.item()) * chance_of_an_edge),
    )


def predictive_distribution(
    model: OnlineModel, vertices: np.ndarray | None = None, zeta: np.ndarray | None = None
) -> PredictiveDistribution:
    """Return the distribution over the next slot's edges (equation 1).

        P(v | m) = E[exp hᵥₘ] / ζₘ

    Its shares have a row for each of `vertices`, or by default for all. ζ is the `normaliser`,
    which may be passed to save time.
    """
    next_slot, zeta = model.next_slot, normaliser(model) if zeta is None else zeta
    vertices = np.arange(len(model.born), dtype=np.int32) if vertices is None else vertices
    shares = np.empty((len(vertices), len(zeta)), np.float32)

    def fill(span: slice) -> None:
        own, wanted = shares[span], vertices[span].astype(np.int32)
        is_active, rows = find(next_slot.vertices, wanted)
        if len(rows) < len(wanted):
            exponents = _exponents(*model.beliefs, wanted, is_active)
            np.exp(activity.to_states(exponents, model.loadings), out=own)
        own[is_active] = next_slot.mass.take(rows, axis=0)
        own /= zeta

    in_threads(fill, spans(len(vertices)))
    two_sided = model.loadings is not None
    weights = np.tile(next_slot.weights / 2, 2) if two_sided else next_slot.weights
    shape = (-1, len(zeta) // len(weights), len(weights))
    unseen_shares = (next_slot.unseen_vertex_mass / zeta).astype(np.float32).reshape(shape)
    edges = max(next_slot.edges, 1.0)
    return PredictiveDistribution(weights, shares.reshape(shape), unseen_shares, edges, two_sided)


@kernel
def _exponents(
    base: np.ndarray, changed: np.ndarray, top: np.ndarray, vertices: np.ndarray, skip: np.ndarray
) -> np.ndarray:
    """Return log E[exp x] under the priors in the layers of `OnlineModel.beliefs`: [vertex, entry].

    It is zero for the vertices to `skip`. To copy their whole rows first would take twice as long.
    """
    exponents = np.zeros((len(vertices), len((top if len(top) else base)[0]["mean"])), np.float32)
    for row, vertex in enumerate(vertices):
        ahead = vertices[min(row + _ROWS_AHEAD, len(vertices) - 1)]
        prefetch(base, ahead, ahead + 1)
        if not skip[row]:
            place = np.searchsorted(changed, vertex)
            is_on_top = place < len(changed) and changed[place] == vertex
            belief = top[place] if is_on_top else base[vertex]
            mean, variance = belief["mean"], belief["variance"]
            for entry in range(len(mean)):
                exponents[row, entry] = mean[entry] + variance[entry] / np.float32(2)
    return exponents


def normaliser(model: OnlineModel) -> np.ndarray:
    """Return ζ of the next slot: [state].

    It includes the potential new vertices, so the known vertices' shares sum to less than 1.
    """
    next_slot = model.next_slot
    active = next_slot.mass.sum(axis=0, dtype=np.float64)
    dormant = dormancy.dormant_mass(model, next_slot.vertices)
    return (active + dormant + next_slot.unseen_mass).astype(np.float32)


class Predictives:
    """Gives some models' predictive distributions, for just the vertices that are asked for."""

    def __init__(self, models: list[OnlineModel]) -> None:
        self._models = [(model, normaliser(model)) for model in models]

    def among(self, vertices: np.ndarray) -> list[PredictiveDistribution]:
        """Return each model's distribution, with a row of shares for each of these vertices."""
        return [predictive_distribution(model, vertices, zeta) for model, zeta in self._models]
