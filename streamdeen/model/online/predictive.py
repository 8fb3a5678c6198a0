"""From a fit to what is expected of the next slot."""

import numpy as np

from streamdeen.arrays.resources import in_threads, spans
from streamdeen.model import kalman
from streamdeen.model.kalman import Gaussian
from streamdeen.model.online.inference import OnlineFit
from streamdeen.model.online.state import NextSlot, OnlineModel, prior_of
from streamdeen.model.types import Parameters, PredictiveDistribution


def predict_next_slot(
    fit: OnlineFit, parameters: Parameters, active: np.ndarray, vertices: int, pairs: int
) -> NextSlot:
    """The next slot is taken to be as large as the newest. The fit's `mass` is used up."""
    newest = (Gaussian(q.mean[-1], q.variance[-1]) for q in fit.q)
    weights, births = map(kalman.predict, newest, parameters.processes[1:])
    mixture, potential = weights.expected_exp()[0], births.expected_exp().item()
    newborn = Gaussian(parameters.birth_mean, parameters.birth_variance).expected_exp()
    appears = -np.expm1(-(fit.exposure[-1] * newborn).sum())
    growth = np.diag(parameters.processes.states.scale) ** 2 / 2
    if fit.drift is not None:
        growth = growth + fit.drift[-1, : len(active)]
    mass = fit.mass[: len(active)]
    mass *= np.exp(growth)
    return NextSlot(
        weights=mixture / mixture.sum(),
        vertices=active,
        mass=mass,
        unseen_mass=potential * newborn,
        # A stranger is taken to be one of as many yet to come as have come.
        unseen_vertex_mass=min(potential / vertices, 1) * newborn,
        edges=float(pairs),
        newcomers=float(np.exp(births.mean.item()) * appears),
    )


def predictive_distribution(model: OnlineModel) -> PredictiveDistribution:
    """The prospect, spelled out for every vertex."""
    ahead = model.next_slot
    mass = model.beliefs.map(lambda beliefs: prior_of(beliefs).expected_exp())
    mass[ahead.vertices] = ahead.mass
    parts = [mass[span] for span in spans(len(mass))]
    sums = in_threads(lambda part: np.einsum("vs->s", part), parts)
    zeta = np.array([*sums, ahead.unseen_mass], np.float64).sum(axis=0).astype(np.float32)
    in_threads(lambda part: np.divide(part, zeta, out=part), parts)
    shape = (-1, len(zeta) // len(ahead.weights), len(ahead.weights))
    stranger = (ahead.unseen_vertex_mass / zeta).astype(np.float32)
    return PredictiveDistribution(
        ahead.weights, mass.reshape(shape), stranger.reshape(shape), ahead.edges
    )
