"""From a fit to what is expected of the next slot."""

import numpy as np

from streamdeen.arrays.threads import in_threads, spans
from streamdeen.model import forward
from streamdeen.model.forward import Gaussian
from streamdeen.model.online.state import Model, Prospect, prior_of
from streamdeen.model.outlook import Outlook
from streamdeen.model.records import Parameters
from streamdeen.model.sweeps import Fit


def prospect(
    fit: Fit, parameters: Parameters, active: np.ndarray, vertices: int, pairs: int
) -> Prospect:
    """The next slot is taken to be as large as the newest. The fit's `mass` is used up."""
    newest = (Gaussian(q.mean[-1], q.variance[-1]) for q in fit.q)
    weights, births = map(forward.step, newest, parameters.processes[1:])
    mixture, potential = weights.expected_exp()[0], births.expected_exp().item()
    newborn = Gaussian(parameters.birth_mean, parameters.birth_variance).expected_exp()
    appears = -np.expm1(-(fit.exposure[-1] * newborn).sum())
    growth = np.diag(parameters.processes.states.scale) ** 2 / 2
    if fit.drift is not None:
        growth = growth + fit.drift[-1, : len(active)]
    mass = fit.mass[: len(active)]
    mass *= np.exp(growth)
    return Prospect(
        weights=mixture / mixture.sum(),
        vertices=active,
        mass=mass,
        unseen_mass=potential * newborn,
        # A stranger is taken to be one of as many yet to come as have come.
        stranger_mass=min(potential / vertices, 1) * newborn,
        edges=float(pairs),
        newcomers=float(np.exp(births.mean.item()) * appears),
    )


def outlook(model: Model) -> Outlook:
    """The prospect, spelled out for every vertex."""
    ahead = model.prospect
    mass = model.beliefs.map(lambda beliefs: prior_of(beliefs).expected_exp())
    mass[ahead.vertices] = ahead.mass
    parts = [mass[span] for span in spans(len(mass))]
    sums = in_threads(lambda part: np.einsum("vs->s", part), parts)
    zeta = np.array([*sums, ahead.unseen_mass], np.float64).sum(axis=0).astype(np.float32)
    in_threads(lambda part: np.divide(part, zeta, out=part), parts)
    shape = (-1, len(zeta) // len(ahead.weights), len(ahead.weights))
    stranger = (ahead.stranger_mass / zeta).astype(np.float32)
    return Outlook(ahead.weights, mass.reshape(shape), stranger.reshape(shape), ahead.edges)
