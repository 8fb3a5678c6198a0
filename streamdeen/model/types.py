"""The immutable records that the model's functions pass around.

What the model expects of the next slot.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from streamdeen.model.backend import Tensor

T = TypeVar("T")


class Chains(NamedTuple, Generic[T]):
    """One thing for each kind of Gaussian Markov chain. All have axes [slot, chain, entry]."""

    states: T  # h: [slot, vertex, state]
    weights: T  # k: [slot, 1, community]
    births: T  # λ: [slot, 1, 1]


class Shared(NamedTuple, Generic[T]):
    """The same, for the two chains that belong to no vertex."""

    weights: T
    births: T


class Process(NamedTuple):
    """A step of a chain: x[t] ~ N(A x[t-1] + b, B Bᵀ)."""

    transition: Tensor  # A: [entry, entry]
    intercept: Tensor  # b: [entry]
    scale: Tensor  # B: [entry, entry], lower triangular


class Parameters(NamedTuple):
    """θ."""

    processes: Chains[Process]
    birth_mean: Tensor  # μ: [state]
    birth_variance: Tensor  # [state]
    influence: Tensor  # the strength of ATTAS's pull: 0 is the random walk, 1 is the paper


class Start(NamedTuple):
    """Where each chain begins, and its prior there: the birth prior or a forward message."""

    slot: Tensor  # [chain]; a padding chain starts after the last slot
    mean: Tensor  # [chain, entry]
    variance: Tensor  # [chain, entry]


class Sites(NamedTuple):
    """Gaussian stand-ins for the likelihood: exp(shift·x - precision·x²/2)."""

    precision: Tensor  # [slot, chain, entry]
    shift: Tensor  # [slot, chain, entry]


class Marginals(NamedTuple):
    """q for chains whose entries are independent. Each field is [slot, chain, entry]."""

    mean: Tensor
    variance: Tensor
    covariance: Tensor  # with the slot before; zero where the chain starts


class Posterior(NamedTuple):
    """q, less the responsibilities π and the bounds ζ, which follow from it in closed form."""

    chains: Chains[Marginals]
    unseen: Tensor  # η, the expected potential vertices that did not appear: [slot]


class Edges(NamedTuple):
    """Distinct pairs of each slot. Each field is [edge]; a padding edge has weight zero."""

    slot: Tensor
    src: Tensor
    dst: Tensor
    weight: Tensor


class Slots(NamedTuple):
    """All that is given about a run of slots."""

    edges: Edges
    newcomers: Tensor  # vertices first seen: [slot]
    dormant_mass: Tensor  # Σ E[exp h] over the vertices that have no chain here: [state]
    starts: Chains[Start]


class PredictiveDistribution(NamedTuple):
    weights: np.ndarray  # P(community): [community]
    shares: np.ndarray  # P(vertex | community): [vertex, role, community]
    unseen_vertex: np.ndarray  # the same for one given vertex yet to appear: [1, role, community]
    edges: float  # how many are expected

    @property
    def draws(self) -> np.ndarray:
        """Chances for a pair in each community. An unordered one can be drawn either way round."""
        orders = 2 if self.shares.shape[1] == 1 else 1
        return self.weights * np.float32(orders * self.edges)

    def rate(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """The expected edges of each pair."""
        return np.einsum("pm,pm,m->p", self.shares[src, 0], self.shares[dst, -1], self.draws)

    def with_unseen_vertex(self) -> "PredictiveDistribution":
        """Add a last vertex, which stands for any that has not been seen."""
        return self._replace(shares=np.concatenate([self.shares, self.unseen_vertex]))
