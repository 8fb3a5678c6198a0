"""Variational inference over the open slots, with θ held fixed.

`fit_open_slots` repeats a sweep until the fit settles. A sweep has two halves:

1. Share each edge among the communities by its responsibilities π, and add up the counts of edge
   ends that this gives each vertex (see `assignment`).
2. Take a natural-gradient step towards those counts on the sites of the states h (`Blocks.step`)
   and of the shared chains k and λ (`step_shared_chains`), and then recompute ζ.

The paper alternates in the same way, but moves the chains with Adam (section 3). The ELBO of the
result is put together in `_Sweeper.finish`.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.resources import in_threads
from streamdeen.model import kalman
from streamdeen.model.backend import Tensor, arrays, compiled, tensors, tf
from streamdeen.model.elbo import ElboTerms, best_unseen, birth_bound, newborn_mass
from streamdeen.model.online import em
from streamdeen.model.online.assignment import NO_SAMPLING, assign_communities, assign_two_sided
from streamdeen.model.online.blocks import Blocks
from streamdeen.model.types import Edges, Marginals, Parameters, Shared, Sites, Start

MAX_SWEEPS = 12
TWO_SIDED_SWEEPS = 8
"""The two-sided model averages several fits, which gains more than further sweeps of each would."""
TOLERANCE = 2e-3
"""The sweeps stop when the mean log-likelihood of an edge changes by less than this."""
SAMPLED_SWEEPS = 2
"""The number of first sweeps that give each new edge to one community, sampled from its π.

This breaks symmetry. Idle communities are alike, so they would otherwise share every edge equally
and stay alike.
"""
WEIGHT_FLOOR = 0.1
"""This fraction of the community weights is spread evenly, so that an idle community can return."""
_MIN_EDGES_FOR_THREADS = 20_000


class SharedInputs(NamedTuple):
    """The inputs of `step_shared_chains` that are the same in every sweep."""

    starts: Shared[Start]
    parameters: Parameters  # with the birth prior of h itself, and not of a chain's entries
    newcomers: Tensor  # the number of vertices that are first seen in each slot: [slot]


class OnlineProblem(NamedTuple):
    """The data of the open slots. Vertices are numbered by their position in the `Blocks`."""

    edges: Edges
    shared: SharedInputs
    dormant_mass: np.ndarray  # Σ E[exp h] over the vertices that are in no block: [state]
    uniform: np.ndarray  # random numbers in [0, 1) for the newest slot's edges: [edge, mixture]
    two_sided: bool


class OnlineFit(NamedTuple):
    """The result of the sweeps, apart from the states' sites, which stay in the `Blocks`."""

    sites: Shared[Sites]
    q: Shared[Marginals]
    unseen: np.ndarray  # η: [slot]
    mass: np.ndarray  # E[exp h] in the newest slot: [vertex, state]
    exposure: np.ndarray  # edge ends divided by ζ: [slot, 1, state]
    moments: em.Moments  # the statistics from which θ is learned
    terms: ElboTerms

    @property
    def elbo(self) -> float:
        """The ELBO of the open slots, given the forward messages of the earlier ones."""
        return float(sum(self.terms))


class SharedTerms(NamedTuple):
    """The parts of the `ElboTerms` with the same names that come from k, λ and L."""

    births: Tensor
    priors: Tensor
    entropy: Tensor


class SharedStep(NamedTuple):
    """The shared chains after one step, and what the rest of the sweep needs from them."""

    sites: Shared[Sites]
    q: Shared[Marginals]
    unseen: Tensor  # η: [slot]
    unseen_mass: Tensor  # what the unseen vertices add to ζ: [slot, 1, state]
    weights: Tensor  # E[exp k] / ζ_c: [slot, mixture, community]
    median_weights: Tensor  # exp E[k] / ζ_c: [slot, mixture, community]
    terms: SharedTerms
    moments: Shared[Tensor]  # the sums of `em.autoregression_moments`


def fit_open_slots(problem: OnlineProblem, sites: Shared[Sites], states: Blocks) -> OnlineFit:
    """Sweep until the fit settles, starting from `sites` and improving `states` in place.

    For an edge (u, v) the sweeps use

        πₘ ∝ E[exp kₘ] · E[exp hᵤₘ] · E[exp hᵥₘ] / ζₘ²

    where the paper has exp E[·] (supplement, section 1.6). The paper's form counts a community's
    uncertainty against it, so that small ones never win an edge and all collapse into one ranking
    by popularity. The sweeps are therefore not exact ascent on the ELBO that they report.
    """
    sweeper, log_likelihood = _Sweeper(problem, sites, states), 0.0
    total_weight = problem.edges.weight.sum() * problem.uniform.shape[1]
    for sweep in range(TWO_SIDED_SWEEPS if problem.two_sided else MAX_SWEEPS):
        weights = sweeper.shared.weights.numpy()
        weights = (1 - WEIGHT_FLOOR) * weights + WEIGHT_FLOOR / weights.shape[2]
        uniform = problem.uniform if sweep < SAMPLED_SWEEPS else NO_SAMPLING
        before = log_likelihood
        community_edges, log_likelihood = sweeper.assign_edges(weights, uniform)
        sweeper.step_chains(community_edges)
        # The comparison is negated so that a NaN also ends the loop.
        if not abs(log_likelihood - before) > TOLERANCE * total_weight:
            break
    return sweeper.finish()


class _Sweeper:
    """The working state of `fit_open_slots`.

    To save memory, the two halves of a sweep communicate through one table, [slot, vertex, state].
    `assign_edges` reads masses from it and leaves counts, and `step_chains` does the reverse.
    """

    def __init__(self, problem: OnlineProblem, sites: Shared[Sites], states: Blocks) -> None:
        self._problem, self._inputs, self._states = problem, tensors(problem.shared), states
        slots, _, entries = states.shape
        self._table = np.zeros(states.shape, np.float32)
        self._edges_by_slot = [
            [column[problem.edges.slot == slot] for column in problem.edges[1:]]
            for slot in range(slots)
        ]
        self._communities = sites.weights.shift[0].size  # in all mixtures together
        self._assign = assign_two_sided if problem.two_sided else assign_communities
        self._roles = entries // self._communities
        self._exposure = np.zeros((slots, 1, entries), np.float32)
        self._step(sites, np.zeros_like(sites.weights.shift), stepping=0.0)

    def assign_edges(self, weights: np.ndarray, uniform: np.ndarray) -> tuple[np.ndarray, float]:
        """Replace the table's masses with counts, by sharing out the edges of every slot.

        Return the expected edges of each community, in the shape of `weights`, and the likelihood.
        If `uniform` is not empty, the newest slot's edges each go to one sampled community.
        """
        zeta = self._zeta.reshape(len(weights), self._roles, *weights.shape[1:])
        scales = (weights / zeta[:, 0] / zeta[:, -1]).astype(np.float32)

        def assign_slot(slot: int) -> tuple[np.ndarray, float]:
            mass = self._table[slot].reshape(-1, self._roles, self._communities)
            counts = np.zeros_like(mass)
            draws = uniform if slot == len(scales) - 1 else NO_SAMPLING
            src, dst, weight = self._edges_by_slot[slot]
            result = self._assign(src, dst, weight, mass, scales[slot], draws, counts)
            mass[:] = counts
            return result

        is_large = len(self._problem.edges.src) > _MIN_EDGES_FOR_THREADS
        results = (in_threads if is_large else map)(assign_slot, range(len(scales)))
        community_edges, log_likelihoods = zip(*results, strict=True)
        return np.array(community_edges, np.float32).reshape(weights.shape), sum(log_likelihoods)

    def step_chains(self, community_edges: np.ndarray) -> None:
        """Step every chain towards the table's counts, and replace those with the new masses."""
        edges = community_edges.reshape(-1, 1, self._communities)
        ends = np.tile(edges, self._roles) * (2 / self._roles)
        self._exposure = (ends / self._zeta).astype(np.float32)
        self._step(self.shared.sites, community_edges, stepping=1.0)

    def finish(self) -> OnlineFit:
        """Return the fit, with its ELBO in the terms of `elbo.elbo_terms`."""
        mass = self._table[-1].copy()
        states, shared = self._states.summarise(self._table), arrays(self.shared)
        # The table now holds exp E[h], under which the log-likelihood is `elbo.edge_bound`.
        _, edge_bound = self.assign_edges(shared.median_weights, NO_SAMPLING)
        terms = ElboTerms(
            edges=edge_bound,
            births=float(shared.terms.births),
            priors=states.priors + shared.terms.priors,
            influence=0.0,  # online, attention enters only the forecast
            entropy=states.entropy + shared.terms.entropy,
        )
        moments = em.Moments(
            states=em.NO_OBSERVATIONS,  # the influence is learned before the fit
            weights=em.averaged(shared.moments.weights),
            births=em.averaged(shared.moments.births),
            newborns=states.newborns,
        )
        return OnlineFit(
            shared.sites, shared.q, shared.unseen, mass, self._exposure, moments, terms
        )

    def _step(self, sites: Shared[Sites], community_edges: np.ndarray, stepping: float) -> None:
        """Step all chains if `stepping` is 1, and in any case recompute the masses and ζ."""
        exposure, switch = tensors((self._exposure, stepping))
        active_mass = self._states.step(self._table, exposure, switch)
        self.shared = step_shared_chains(self._inputs, sites, community_edges, exposure, switch)
        total = active_mass + self._problem.dormant_mass + self.shared.unseen_mass.numpy()
        # A slot from before the stream began has no vertices, and must not cause a division by 0.
        self._zeta = np.maximum(total, 1e-15)


@compiled
def step_shared_chains(
    inputs: SharedInputs,
    sites: Shared[Sites],
    community_edges: Tensor,
    exposure: Tensor,
    stepping: Tensor,
) -> SharedStep:
    """Update η, and take a natural-gradient step on the community weights k and the log-rate λ.

    The counts of k are the `community_edges`, in the shape of k (section 2.2). The count of λ
    is E[L], the newcomers plus η (section 2.4). If `stepping` is 0 and not 1, the sites are left
    alone and η is zero, since the exposure that it depends on is not known yet.
    """
    starts, parameters, newcomers = inputs
    processes = Shared(parameters.processes.weights, parameters.processes.births)
    q = Shared(*map(kalman.smooth, starts, processes, sites))
    mixtures = community_edges.shape[1]  # each of them accounts for every edge
    unseen = stepping * best_unseen(starts.births, parameters, q.births, exposure / mixtures)
    rates = Shared(
        weights=tf.reduce_sum(community_edges, axis=2, keepdims=True) * _weights(q.weights),
        births=kalman.present(starts.births, newcomers.shape[0]) * kalman.expected_exp(q.births),
    )
    counts = Shared(community_edges, (newcomers + unseen)[:, None, None])
    damping = [stepping * kalman.DAMPING] * len(sites)
    sites = Shared(*map(kalman.step_sites, sites, q, counts, rates, damping))

    q = Shared(*map(kalman.smooth, starts, processes, sites))
    return SharedStep(
        sites,
        q,
        unseen,
        unseen_mass=unseen[:, None, None] * newborn_mass(parameters),
        weights=_weights(q.weights),
        median_weights=_weights(q.weights) * tf.exp(-q.weights.variance / 2),
        terms=SharedTerms(
            births=birth_bound(starts.births, newcomers, q.births, unseen),
            priors=sum(map(kalman.log_prior, starts, processes, q)),
            entropy=sum(map(kalman.entropy, starts, q)),
        ),
        moments=Shared(*map(em.autoregression_moments, starts, q)),
    )


def _weights(q: Marginals) -> Tensor:
    """Return the community weights E[exp k] / Σₘ E[exp kₘ]: [slot, mixture, community]."""
    unnormalised = kalman.expected_exp(q)
    return unnormalised / tf.reduce_sum(unnormalised, axis=2, keepdims=True)
