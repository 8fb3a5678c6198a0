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
    stranger: np.ndarray  # the same for one given vertex yet to appear: [role, 1, community]
    edges: float  # how many are expected
    newcomers: float  # how many vertices will appear, at the median of the birth rate

    def rate(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """The expected edges of each pair. An unordered pair can be drawn either way round."""
        orders = 2 if len(self.shares) == 1 else 1
        scale = self.weights * np.float32(orders * self.edges)
        return np.einsum("pm,pm,m->p", self.shares[0][src], self.shares[-1][dst], scale)

    def grown(self, vertices: int) -> "Outlook":
        """Make room for vertices of which nothing is expected."""
        added = vertices - self.shares.shape[1]
        return self._replace(shares=np.pad(self.shares, [(0, 0), (0, added), (0, 0)]))

    def with_stranger(self) -> "Outlook":
        """Add a last vertex, which stands for any that has not been seen."""
        return self._replace(shares=np.hstack([self.shares, self.stranger]))

    def memberships(self) -> np.ndarray:
        """Each vertex's expected share of the ends of edges, by community: [vertex, community]."""
        return self.shares.mean(axis=0) * self.weights


def blank_outlook(communities: int, roles: int) -> Outlook:
    weights = np.full(communities, 1 / communities, np.float32)
    return Outlook(
        weights,
        np.zeros((roles, 0, communities), np.float32),
        np.zeros((roles, 1, communities), np.float32),
        0.0,
        0.0,
    )


def next_mass(priors: Gaussian, active: np.ndarray, fit: Fit, parameters: Parameters) -> np.ndarray:
    """E[exp h] in the next slot: [vertex, state]."""
    q = fit.q.chains.states
    newest = Gaussian(q.mean[-1] + fit.drift[-1], q.variance[-1])
    mass = priors.expected_exp()
    mass[active] = forward.step(newest, parameters.processes.states).expected_exp()
    return mass


def look_ahead(mass: np.ndarray, fit: Fit, parameters: Parameters, pairs: int) -> Outlook:
    """The next slot is taken to be as large as the newest."""
    newest = (Gaussian(q.mean[-1], q.variance[-1]) for q in fit.q.chains[1:])
    weights, births = map(forward.step, newest, parameters.processes[1:])
    potential = births.expected_exp().item()
    newborn = Gaussian(parameters.birth_mean, parameters.birth_variance).expected_exp()
    appears = -np.expm1(-(fit.exposure[-1] * newborn).sum())
    zeta = mass.sum(axis=0, dtype=np.float64) + potential * newborn
    # A stranger is taken to be one of as many yet to come as have come.
    its_turn = min(potential / len(mass), 1)
    mixture = weights.expected_exp()[0]
    shares = (mass / zeta.astype(np.float32)).reshape(len(mass), -1, len(mixture))
    return Outlook(
        weights=mixture / mixture.sum(),
        shares=np.ascontiguousarray(shares.swapaxes(0, 1)),
        stranger=(its_turn * newborn / zeta).astype(np.float32).reshape(-1, 1, len(mixture)),
        edges=float(pairs),
        newcomers=float(np.exp(births.mean.item()) * appears),
    )
