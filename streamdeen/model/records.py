"""The immutable records that the model's functions pass around."""

from typing import Generic, NamedTuple, TypeVar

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
