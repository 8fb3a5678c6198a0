"""The immutable records that the model's functions exchange.

They describe the data (`Edges`, `Slots`), the parameters θ (`Parameters`), the variational
posterior q (`Posterior`) and the model's forecast (`PredictiveDistribution`). The symbols and
the names of the axes are defined in the docstring of `streamdeen.model`.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from streamdeen.model.backend import Tensor

T = TypeVar("T")


class Chains(NamedTuple, Generic[T]):
    """One value for each of the model's three kinds of Gaussian Markov chain.

    Arrays about chains have the axes [slot, chain, entry]. There is a chain of states for each
    vertex, but only one chain of community weights and one of birth rates.
    """

    states: T  # h: [slot, vertex, state]
    weights: T  # k: [slot, 1, community]
    births: T  # λ: [slot, 1, 1]


class Shared(NamedTuple, Generic[T]):
    """One value for each of the two chains that all vertices share, k and λ."""

    weights: T
    births: T


class Process(NamedTuple):
    """The linear Gaussian step of a chain: x[t] ~ N(A x[t-1] + b, B Bᵀ)."""

    transition: Tensor  # A: [entry, entry]
    intercept: Tensor  # b: [entry]
    scale: Tensor  # B: [entry, entry], lower triangular


class Parameters(NamedTuple):
    """The parameters θ that online and batch inference have in common (section 2.5)."""

    processes: Chains[Process]
    birth_mean: Tensor  # μ, the mean of a new vertex's state: [state]
    birth_variance: Tensor  # the variance of a new vertex's state: [state]
    influence: Tensor  # the strength of attention: 0 is the random walk, 1 is the paper's ATTAS


class Start(NamedTuple):
    """The slot in which each chain begins, and its Gaussian prior in that slot.

    For a vertex, that is the birth prior, or a forward message if it was born before these slots.
    """

    slot: Tensor  # [chain]; a chain that is only padding starts after the last slot
    mean: Tensor  # [chain, entry]
    variance: Tensor  # [chain, entry]


class Sites(NamedTuple):
    """Gaussian factors that stand in for the likelihood: exp(shift·x - precision·x²/2)."""

    precision: Tensor  # [slot, chain, entry]
    shift: Tensor  # [slot, chain, entry]


class Marginals(NamedTuple):
    """The moments of q for chains whose entries are independent (supplement, section 1.2).

    Each field is [slot, chain, entry].
    """

    mean: Tensor
    variance: Tensor
    covariance: Tensor  # with the previous slot; zero where the chain starts


class Posterior(NamedTuple):
    """The variational posterior q. It omits π and ζ, which follow from it in closed form."""

    chains: Chains[Marginals]
    unseen: Tensor  # η, the expected number of potential vertices that got no edge: [slot]


class Edges(NamedTuple):
    """The distinct pairs of each slot. Each field is [edge], and padding has a weight of zero."""

    slot: Tensor
    src: Tensor
    dst: Tensor
    weight: Tensor


class Slots(NamedTuple):
    """Everything that the ELBO takes as given about a run of consecutive slots."""

    edges: Edges
    newcomers: Tensor  # the number of vertices that are first seen in each slot: [slot]
    dormant_mass: Tensor  # Σ E[exp h] over the known vertices that have no chain here: [state]
    starts: Chains[Start]


class PredictiveDistribution(NamedTuple):
    """The model's distribution over the edges of the next slot (section 2.2, equation 1)."""

    weights: np.ndarray  # P(community): [community]
    shares: np.ndarray  # P(vertex | community): [vertex, role, community]
    unseen_vertex: np.ndarray  # the shares of one given vertex yet to appear: [1, role, community]
    edges: float  # the expected number of edges
    two_sided: bool = False
    """If true, there is one role, and the `community` axis runs over all first sides and then over
    all second sides. An edge joins a side to the `opposite` one.
    """

    @property
    def opposite(self) -> np.ndarray:
        """For each community of an edge's target, that of its source: [community]."""
        communities = len(self.weights)
        return (np.arange(communities) + communities // 2 * self.two_sided) % communities

    def source_shares(self, src: np.ndarray) -> np.ndarray:
        """Return P(source | the target's community): [source, community]."""
        return self.shares[src, 0].take(self.opposite, axis=1)

    @property
    def draws(self) -> np.ndarray:
        """The expected number of chances that a pair has of being drawn: [community].

        This is edges · P(m), doubled in an undirected network, where either end may be drawn first.
        """
        orders = 2 if self.shares.shape[1] == 1 else 1
        return self.weights * np.float32(orders * self.edges)

    def rate(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return each pair's expected number of edges, Σₘ drawsₘ · P(src | m) · P(dst | m)."""
        return np.einsum("pm,pm,m->p", self.source_shares(src), self.shares[dst, -1], self.draws)

    def with_unseen_vertex(self) -> "PredictiveDistribution":
        """Return a copy with one more vertex at the end, which stands for any unseen vertex."""
        return self._replace(shares=np.concatenate([self.shares, self.unseen_vertex]))
