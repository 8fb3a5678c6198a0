"""The chains that all vertices share: the community weights k, and the birth log-rate λ.

Optimise the open slots: sweep over the edges and then the chains, until the fit settles.

Share each edge among the communities, without ever holding π for more than one edge.
"""

import math
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel, total_of
from streamdeen.arrays.resources import in_threads
from streamdeen.model import kalman
from streamdeen.model.backend import Tensor, arrays, compiled, tensors, tf
from streamdeen.model.elbo import best_unseen, birth_bound, newborn_mass
from streamdeen.model.online import em
from streamdeen.model.online.blocks import Blocks
from streamdeen.model.types import Edges, Marginals, Parameters, Shared, Sites, Start


class SharedInputs(NamedTuple):
    starts: Shared[Start]
    parameters: Parameters
    newcomers: Tensor  # vertices first seen: [slot]


class SharedStep(NamedTuple):
    sites: Shared[Sites]
    q: Shared[Marginals]
    unseen: Tensor  # η: [slot]
    unseen_mass: Tensor  # what they add to ζ: [slot, 1, state]
    weights: Tensor  # E[exp k] over its sum: [slot, 1, community]
    median_weights: Tensor  # exp E[k] over the same
    bound: Tensor  # the ELBO's terms of both chains and of the births
    moments: Shared[Tensor]


@compiled
def step_shared_chains(
    given: SharedInputs, sites: Shared[Sites], sizes: Tensor, exposure: Tensor, moves: Tensor
) -> SharedStep:
    """`sizes` holds each community's edges: [slot, 1, community]. See `blocks.step`."""
    starts, parameters, newcomers = given
    processes = parameters.processes[1:]
    q = Shared(*map(kalman.smooth, starts, processes, sites))
    unseen = moves * best_unseen(starts.births, parameters, q.births, exposure)
    rates = Shared(
        weights=tf.reduce_sum(sizes, axis=2, keepdims=True) * _weights(q.weights),
        births=kalman.present(starts.births, sizes.shape[0]) * kalman.expected_exp(q.births),
    )
    counts = Shared(sizes, (newcomers + unseen)[:, None, None])
    damping = [moves * kalman.DAMPING] * len(sites)
    sites = Shared(*map(kalman.step_sites, sites, q, counts, rates, damping))

    q = Shared(*map(kalman.smooth, starts, processes, sites))
    terms = [*map(kalman.log_prior, starts, processes, q), *map(kalman.entropy, starts, q)]
    return SharedStep(
        sites,
        q,
        unseen,
        unseen_mass=unseen[:, None, None] * newborn_mass(parameters),
        weights=_weights(q.weights),
        median_weights=_weights(q.weights) * tf.exp(-q.weights.variance / 2),
        bound=sum(terms) + birth_bound(starts.births, newcomers, q.births, unseen),
        moments=Shared(*map(em.autoregression, starts, q)),
    )


def _weights(q: Marginals) -> Tensor:
    mass = kalman.expected_exp(q)
    return mass / tf.reduce_sum(mass, axis=2, keepdims=True)


MAX_SWEEPS = 12
TOLERANCE = 2e-3
"""Sweeps stop when the log-likelihood of an edge moves by less than this on average."""
DRAWN_SWEEPS = 2
"""So many first sweeps draw a community for each new edge, where later ones share it out.

Idle communities are alike, and would share every edge equally and stay alike.
"""
WEIGHT_FLOOR = 0.1
"""This part of the mixture is spread evenly, so that an idle community can come back."""
_EDGES_FOR_THREADS = 20_000
_NO_DRAW = np.zeros(0, np.float32)


class OnlineProblem(NamedTuple):
    """Vertices are numbered by their place in the blocks."""

    edges: Edges
    given: SharedInputs
    dormant_mass: np.ndarray  # Σ E[exp h] over the vertices that are in no block: [state]
    uniform: np.ndarray  # for each edge of the newest slot


class OnlineFit(NamedTuple):
    sites: Shared[Sites]
    q: Shared[Marginals]
    unseen: np.ndarray  # η: [slot]
    mass: np.ndarray  # E[exp h] in the newest slot: [vertex, state]
    exposure: np.ndarray  # edge ends over ζ: [slot, 1, state]
    drift: np.ndarray | None  # what ATTAS adds to the step out of each slot: [slot, vertex, state]
    moments: em.Moments
    elbo: float


def fit_open_slots(problem: OnlineProblem, sites: Shared[Sites], states: Blocks) -> OnlineFit:
    """Improve `sites`, and `states` in place.

    π comes from E[exp h] where the paper has exp E[h]. That counts a community's uncertainty
    against it, so small ones never win an edge, and all collapse into one ranking by popularity.
    """
    sweeper, score = _Sweeper(problem, sites, states), 0.0
    for sweep in range(MAX_SWEEPS):
        weights = sweeper.shared.weights.numpy()
        weights = (1 - WEIGHT_FLOOR) * weights + WEIGHT_FLOOR / weights.shape[2]
        uniform = problem.uniform if sweep < DRAWN_SWEEPS else _NO_DRAW
        before, (sizes, score) = score, sweeper.assign_edges(weights, uniform)
        sweeper.step_chains(sizes)
        if not abs(score - before) > TOLERANCE * problem.edges.weight.sum():
            break
    return sweeper.conclude()


class _Sweeper:
    """One table, [slot, vertex, state], holds the mass that the chains give the edges, and then
    the counts that the edges give back."""

    def __init__(self, problem: OnlineProblem, sites: Shared[Sites], states: Blocks) -> None:
        self._problem, self._given, self._states = problem, tensors(problem.given), states
        slots, _, entries = states.shape
        self._table = np.zeros(states.shape, np.float32)
        self._edges = [
            [column[problem.edges.slot == slot] for column in problem.edges[1:]]
            for slot in range(slots)
        ]
        self._communities = sites.weights.shift.shape[2]
        self._roles = entries // self._communities
        self._exposure = np.zeros((slots, 1, entries), np.float32)
        self._step(sites, np.zeros_like(sites.weights.shift), moves=0.0)

    def assign_edges(self, weights: np.ndarray, uniform: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the edges of each community, [slot, 1, community], and the log-likelihood."""
        zeta = self._zeta.reshape(len(weights), self._roles, -1)
        scales = (weights[:, 0] / zeta[:, 0] / zeta[:, -1]).astype(np.float32)

        def of_slot(slot: int) -> tuple[np.ndarray, float]:
            mass = self._table[slot].reshape(-1, self._roles, self._communities)
            counts, draws = np.zeros_like(mass), uniform if slot == len(scales) - 1 else _NO_DRAW
            src, dst, weight = self._edges[slot]
            result = assign_communities(src, dst, weight, mass, scales[slot], draws, counts)
            mass[:] = counts
            return result

        is_large = len(self._problem.edges.src) > _EDGES_FOR_THREADS
        results = (in_threads if is_large else map)(of_slot, range(len(scales)))
        sizes, scores = zip(*results, strict=True)
        return np.array(sizes, np.float32)[:, None], sum(scores)

    def step_chains(self, sizes: np.ndarray) -> None:
        ends = np.tile(sizes, self._roles) * (2 / self._roles)
        self._exposure = (ends / self._zeta).astype(np.float32)
        self._step(self.shared.sites, sizes, moves=1.0)

    def conclude(self) -> OnlineFit:
        mass = self._table[-1].copy()
        states, shared = self._states.conclude(self._table), arrays(self.shared)
        _, edge_bound = self.assign_edges(shared.median_weights, _NO_DRAW)
        steps, newborns = np.split(states.sums[1:], 2)
        sums = (steps, *shared.moments, newborns)
        return OnlineFit(
            shared.sites,
            shared.q,
            shared.unseen,
            mass,
            self._exposure,
            states.drift,
            moments=em.Moments(*map(em.averaged, sums)),
            elbo=float(edge_bound + states.sums[0] + shared.bound),
        )

    def _step(self, sites: Shared[Sites], sizes: np.ndarray, moves: float) -> None:
        exposure, pace = tensors((self._exposure, moves))
        seen = self._states.step(self._table, exposure, pace)
        self.shared = step_shared_chains(self._given, sites, sizes, exposure, pace)
        total = seen + self._problem.dormant_mass + self.shared.unseen_mass.numpy()
        # A slot from before the stream began holds nothing, and must not divide by zero.
        self._zeta = np.maximum(total, 1e-15)


_TINY = 1e-37


@kernel
def assign_communities(
    src: np.ndarray,
    dst: np.ndarray,
    weight: np.ndarray,
    mass: np.ndarray,
    scale: np.ndarray,
    uniform: np.ndarray,
    counts: np.ndarray,
) -> tuple[np.ndarray, float]:
    """One slot's edges, under π ∝ mass[src]·scale·mass[dst]. Mass is [vertex, role, community].

    Add their expected ends to `counts`, which has the same shape. Return each community's edges,
    and the log-likelihood. If `uniform` has a number for each edge, that draws one community.
    """
    communities, receiver = len(scale), mass.shape[1] - 1
    odds, sizes, score = np.empty(communities, np.float32), np.zeros(communities), 0.0
    for edge in range(len(src)):
        u, v = src[edge], dst[edge]
        for m in range(communities):
            odds[m] = mass[u, 0, m] * scale[m] * mass[v, receiver, m]
        total = total_of(odds) + np.float32(_TINY)
        score += weight[edge] * math.log(total)
        if len(uniform):
            _draw(odds, uniform[edge] * total, total)
        for m in range(communities):
            odds[m] = weight[edge] * (odds[m] / total)
            sizes[m] += odds[m]
        for m in range(communities):
            counts[u, 0, m] += odds[m]
        for m in range(communities):
            counts[v, receiver, m] += odds[m]
    return sizes, score


@lean_kernel
def _draw(odds: np.ndarray, point: float, total: np.float32) -> None:
    """Give the total to the community in whose stretch of it the point lies."""
    drawn = 0
    while drawn < len(odds) - 1 and point > odds[drawn]:
        point -= odds[drawn]
        drawn += 1
    for m in range(len(odds)):
        odds[m] = total if m == drawn else 0
