"""What the model expects of the next slot."""

from typing import NamedTuple

import numpy as np

from streamdeen.model import forward
from streamdeen.model.forward import Gaussian
from streamdeen.model.records import Parameters
from streamdeen.model.sweeps import Fit


class Outlook(NamedTuple):
    weights: np.ndarray  # P(community): [community]
    shares: np.ndarray  # P(vertex | community): [role, vertex, community]
    edges: float  # how many are expected
    newcomers: float  # how many vertices are expected to appear

    def rate(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """The expected edges of each pair. An unordered pair can be drawn either way round."""
        orders = 2 if len(self.shares) == 1 else 1
        scale = self.weights * np.float32(orders * self.edges)
        return np.einsum("pm,pm,m->p", self.shares[0][src], self.shares[-1][dst], scale)

    def memberships(self) -> np.ndarray:
        """Each vertex's expected share of the ends of edges, by community: [vertex, community]."""
        return self.shares.mean(axis=0) * self.weights


def look_ahead(
    priors: Gaussian, active: np.ndarray, fit: Fit, parameters: Parameters, pairs: int
) -> Outlook:
    """Step each chain on from the newest slot. The next slot is taken to be as large as that."""
    newest = (Gaussian(q.mean[-1], q.variance[-1]) for q in fit.q.chains)
    states, weights, births = map(forward.step, newest, parameters.processes)
    mass = priors.expected_exp()
    mass[active] = states._replace(mean=states.mean + fit.drift[-1]).expected_exp()

    potential = births.expected_exp().item()
    newborn = Gaussian(parameters.birth_mean, parameters.birth_variance).expected_exp()
    appears = -np.expm1(-(fit.exposure[-1] * newborn).sum())
    zeta = mass.sum(axis=0, dtype=np.float64) + potential * newborn
    mixture = weights.expected_exp()[0]
    shares = (mass / zeta.astype(np.float32)).reshape(len(mass), -1, len(mixture))
    return Outlook(
        weights=mixture / mixture.sum(),
        shares=np.ascontiguousarray(shares.swapaxes(0, 1)),
        edges=float(pairs),
        newcomers=float(potential * appears),
    )
