"""Variational inference over the open slots, with θ held fixed.

`fit_open_slots` runs a few sweeps. A sweep has two halves:

1. Share each edge among the communities by its responsibilities π, and add up the counts of edge
   ends that this gives each vertex (see `assignment`).
2. Take a natural-gradient step towards those counts on the sites of the states h (`Blocks.step`)
   and of the shared chains k and λ (`step_shared_chains`), and then recompute ζ.

The earlier slots were fitted in earlier windows and have settled, so the first sweeps cover only
the newest. The last ones cover all, and let the newest slot revise the others.

The paper alternates in the same way, but moves the chains with Adam (section 3). The ELBO of the
result is put together in `_Sweeper.finish`.
"""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from streamdeen.arrays.resources import in_threads
from streamdeen.model import kalman
from streamdeen.model.backend import Tensor, aligned_zeros, compiled, tf
from streamdeen.model.elbo import best_unseen, birth_bound, newborn_mass
from streamdeen.model.online import em
from streamdeen.model.online.assignment import NO_SAMPLING, assign_communities, assign_two_sided
from streamdeen.model.online.blocks import Blocks
from streamdeen.model.types import Edges, Marginals, Parameters, Process, Shared, Sites, Start

_Record = TypeVar("_Record", Sites, Marginals)


class Schedule(NamedTuple):
    """How the open slots are swept."""

    newest_sweeps: int  # these come first, and cover the newest slot alone
    full_sweeps: int
    step_size: float  # the states' share of a full natural-gradient step, after a damped first one


QUICK = Schedule(4, 2, 0.84)
"""This is enough for a model that the blend draws on."""
THOROUGH = Schedule(2, 10, kalman.DAMPING)
"""With this, a model that scores alone ranks better on some streams, and takes longer to fit."""
SAMPLED_SWEEPS = 2
"""The number of first sweeps that give each new edge to one community, sampled from its π.

This breaks symmetry. Idle communities are alike, so they would otherwise share every edge equally
and stay alike.
"""
WEIGHT_FLOOR = 0.1
"""This fraction of the community weights is spread evenly, so that an idle community can return."""
_MIN_EDGES_FOR_THREADS = 20_000
_LEAST_ZETA = 1e-15
"""A slot from before the stream began has no vertices, and must not cause a division by zero."""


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
    schedule: Schedule
    expected_weights: np.ndarray  # what the last fit predicted for the newest slot: [community]


class OnlineElbo(NamedTuple):
    """The terms of the ELBO of the open slots, given the forward messages of the earlier ones."""

    edges: float  # as in `ElboTerms`
    births: float
    chains: float  # the `priors` and the `entropy` of `ElboTerms` together, which is -KL(q ‖ p)


class OnlineFit(NamedTuple):
    """The result of the sweeps, apart from the states' sites, which stay in the `Blocks`."""

    sites: Shared[Sites]
    q: Shared[Marginals]
    unseen: np.ndarray  # η: [slot]
    mass: np.ndarray  # E[exp h] in the newest slot: [vertex, state]
    exposure: np.ndarray  # edge ends divided by ζ: [slot, 1, state]
    moments: em.Moments  # the statistics from which θ is learned
    terms: OnlineElbo


class SharedStep(NamedTuple):
    """The shared chains after one step, and what the rest of the sweep needs from them."""

    sites: Shared[Sites]
    q: Shared[Marginals]
    unseen: Tensor  # η: [slot]
    unseen_mass: Tensor  # what the unseen vertices add to ζ: [slot, 1, state]
    weights: Tensor  # E[exp k] / ζ_c: [slot, mixture, community]
    median_weights: Tensor  # exp E[k] / ζ_c: [slot, mixture, community]
    birth_bound: Tensor
    divergence: Tensor  # of q(k) and q(λ) from their priors
    moments: Shared[Tensor]  # the sums of `em.autoregression_moments`


def fit_open_slots(problem: OnlineProblem, sites: Shared[Sites], states: Blocks) -> OnlineFit:
    """Run the sweeps, starting from `sites` and improving `states` in place.

    For an edge (u, v) the sweeps use

        πₘ ∝ E[exp kₘ] · E[exp hᵤₘ] · E[exp hᵥₘ] / ζₘ²

    where the paper has exp E[·] (supplement, section 1.6). The paper's form counts a community's
    uncertainty against it, so that small ones never win an edge and all collapse into one ranking
    by popularity. The sweeps are therefore not exact ascent on the ELBO that they report.
    """
    sweeper, blocks = _Sweeper(problem, sites, states), states.newest()
    sweeper.compute_masses(blocks)
    weights = np.broadcast_to(
        problem.expected_weights.reshape(sites.weights.shift.shape[1:]), sites.weights.shift.shape
    )
    newest_sweeps, full_sweeps, step_size = problem.schedule
    for sweep in range(newest_sweeps + full_sweeps):
        slots = 1 if sweep < newest_sweeps else states.shape[0]
        if sweep == newest_sweeps - 1:  # the next sweep needs the masses in every slot
            blocks = states
        floored = (1 - WEIGHT_FLOOR) * weights + WEIGHT_FLOOR / weights.shape[2]
        uniform = problem.uniform if sweep < SAMPLED_SWEEPS else NO_SAMPLING
        sweeper.assign_edges(floored, slots, uniform)
        sweeper.step_chains(blocks, slots, step_size if sweep else kalman.DAMPING)
        weights = sweeper.shared.weights
    return sweeper.finish()


class _Sweeper:
    """The working state of `fit_open_slots`.

    To save memory, the two halves of a sweep communicate through one table, [slot, vertex, state].
    `assign_edges` reads masses from it and leaves counts, and `step_chains` does the reverse.
    """

    def __init__(self, problem: OnlineProblem, sites: Shared[Sites], states: Blocks) -> None:
        self._problem, self._sites, self._states = problem, sites, states
        slots, _, entries = states.shape
        self._table = aligned_zeros(states.shape)
        self._edges_by_slot = [
            [column[problem.edges.slot == slot] for column in problem.edges[1:]]
            for slot in range(slots)
        ]
        self._communities = sites.weights.shift[0].size  # in all mixtures together
        self._assign = assign_two_sided if problem.two_sided else assign_communities
        self._roles = entries // self._communities
        self._community_edges = np.zeros_like(sites.weights.shift)
        self._zeta = np.ones((slots, 1, entries))

    def compute_masses(self, newest: Blocks) -> None:
        """Fill the newest slot of the table and of ζ, which lacks the unseen vertices for now."""
        none = np.zeros((1, 1, self._table.shape[2]), np.float32)
        active_mass = newest.step(self._table[-1:], exposure=none, sizes=none[..., :1])
        self._zeta[-1:] = np.maximum(active_mass + self._problem.dormant_mass, _LEAST_ZETA)

    def assign_edges(self, weights: np.ndarray, slots: int, uniform: np.ndarray) -> float:
        """Replace the table's masses with counts, by sharing out the edges of the newest `slots`.

        Return their log-likelihood. If `uniform` is not empty, each edge goes to one sampled
        community, and `slots` must be 1.
        """
        zeta = self._zeta.reshape(len(weights), self._roles, *weights.shape[1:])
        scales = (weights / zeta[:, 0] / zeta[:, -1]).astype(np.float32)

        def assign_slot(slot: int) -> float:
            mass = self._table[slot].reshape(-1, self._roles, self._communities)
            counts = np.zeros(mass.shape, np.float32)
            src, dst, weight = self._edges_by_slot[slot]
            edges, likelihood = self._assign(src, dst, weight, mass, scales[slot], uniform, counts)
            mass[:], self._community_edges[slot] = counts, edges.reshape(weights.shape[1:])
            return likelihood

        is_large = len(self._problem.edges.src) > _MIN_EDGES_FOR_THREADS
        return sum(in_threads(assign_slot, range(-slots, 0), when=is_large))

    def step_chains(self, blocks: Blocks, slots: int, size: float) -> None:
        """Step the chains' newest `slots` towards the table's counts, and recompute ζ.

        The table gets the new masses in all the slots that `blocks` covers.
        """
        problem, covered = self._problem, slice(-blocks.shape[0], None)
        edges = self._community_edges.reshape(-1, 1, self._communities)
        ends = np.concatenate([edges] * self._roles, axis=2) * (2 / self._roles)
        self._exposure = exposure = (ends / self._zeta).astype(np.float32)
        stepping = np.zeros((len(edges), 1, 1), np.float32)
        stepping[len(edges) - slots :] = 1
        active_mass = blocks.step(self._table[covered], exposure[covered], size * stepping[covered])
        self.shared = step_shared_chains(
            problem.shared, self._sites, self._community_edges, exposure, stepping
        )
        self._sites = self.shared.sites
        total = active_mass + problem.dormant_mass + self.shared.unseen_mass[covered]
        self._zeta[covered] = np.maximum(total, _LEAST_ZETA)

    def finish(self) -> OnlineFit:
        """Return the fit, with its ELBO."""
        mass = self._table[-1].copy()
        states, shared = self._states.summarise(self._table), self.shared
        # The table now holds exp E[h], under which the log-likelihood is `elbo.edge_bound`.
        # Nothing reads the two-sided model's, which is not worth a pass over the edges.
        of_edges = 0.0
        if not self._problem.two_sided:
            of_edges = self.assign_edges(shared.median_weights, len(self._table), NO_SAMPLING)
        terms = OnlineElbo(
            edges=of_edges,
            births=float(shared.birth_bound),
            chains=-float(states.divergence + shared.divergence),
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
    is E[L], the newcomers plus η (section 2.4). `stepping` is [slot, 1, 1]. Where it is 0 and not
    1, the sites are left alone and η is zero, since the exposure that it depends on is not known.
    """
    starts, parameters, newcomers = inputs
    chain = _JoinedChain(starts, Shared(*parameters.processes[1:]))
    joined_sites = Sites(*map(chain.join, zip(*sites, strict=True)))
    joined_q = kalman.smooth(chain.start, chain.process, joined_sites)
    q = chain.split(joined_q)
    mixtures = community_edges.shape[1]  # each of them accounts for every edge
    unseen = best_unseen(starts.births, parameters, q.births, exposure / mixtures)
    unseen *= stepping[:, 0, 0]
    rates = Shared(
        weights=tf.reduce_sum(community_edges, axis=2, keepdims=True) * _weights(q.weights),
        births=kalman.present(starts.births, newcomers.shape[0]) * kalman.expected_exp(q.births),
    )
    counts = Shared(community_edges, (newcomers + unseen)[:, None, None])
    joined_sites = kalman.step_sites(
        joined_sites, joined_q, chain.join(counts), chain.join(rates), stepping * kalman.DAMPING
    )

    joined_q = kalman.smooth(chain.start, chain.process, joined_sites)
    q = chain.split(joined_q)
    return SharedStep(
        chain.split(joined_sites),
        q,
        unseen,
        unseen_mass=unseen[:, None, None] * newborn_mass(parameters),
        weights=_weights(q.weights),
        median_weights=_weights(q.weights) * tf.exp(-q.weights.variance / 2),
        birth_bound=birth_bound(starts.births, newcomers, q.births, unseen),
        divergence=kalman.divergence(chain.start, chain.process, joined_sites, joined_q),
        moments=Shared(*map(em.autoregression_moments, starts, q)),
    )


class _JoinedChain:
    """k and λ as the entries of one chain, so that XLA compiles one smoother for both."""

    def __init__(self, starts: Shared[Start], processes: Shared[Process]) -> None:
        self._shape = mixtures, _ = starts.weights.mean.shape
        _, means, variances = zip(*starts, strict=True)
        self.start = Start(starts.births.slot, self.join(means), self.join(variances))

        def by_entry(of_weights: Tensor, of_births: Tensor) -> Tensor:
            return tf.concat([of_weights] * mixtures + [of_births], axis=0)

        transition, intercept, scale = zip(*processes, strict=True)
        self.process = Process(
            tf.linalg.diag(by_entry(*map(kalman.diagonal, transition))),
            by_entry(*intercept),
            tf.linalg.diag(by_entry(*map(kalman.diagonal, scale))),
        )

    def join(self, values: Iterable[Tensor]) -> Tensor:
        """Put the values of k and of λ, each [..., chain, entry], side by side: [..., 1, entry]."""
        return tf.concat([tf.reshape(each, [*each.shape[:-2], 1, -1]) for each in values], axis=-1)

    def split(self, record: _Record) -> Shared[_Record]:
        """Return the sites or the marginals of k and of λ, given the joined ones."""
        weights = (tf.reshape(each[..., :-1], [-1, *self._shape]) for each in record)
        return Shared(type(record)(*weights), type(record)(*(each[..., -1:] for each in record)))


def _weights(q: Marginals) -> Tensor:
    """Return the community weights E[exp k] / Σₘ E[exp kₘ]: [slot, mixture, community]."""
    unnormalised = kalman.expected_exp(q)
    return unnormalised / tf.reduce_sum(unnormalised, axis=2, keepdims=True)
