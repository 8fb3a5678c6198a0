"""Optimise the open slots: sweep over the edges and then the chains, until the fit settles."""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.threads import in_threads
from streamdeen.model import learning, mixture
from streamdeen.model.assignment import assign
from streamdeen.model.backend import arrays, tensors
from streamdeen.model.blocks import Blocks
from streamdeen.model.records import Edges, Marginals, Shared, Sites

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


class Problem(NamedTuple):
    """Vertices are numbered by their place in the blocks."""

    edges: Edges
    given: mixture.Given
    dormant_mass: np.ndarray  # Σ E[exp h] over the vertices that are in no block: [state]
    uniform: np.ndarray  # for each edge of the newest slot


class Fit(NamedTuple):
    sites: Shared[Sites]
    q: Shared[Marginals]
    unseen: np.ndarray  # η: [slot]
    mass: np.ndarray  # E[exp h] in the newest slot: [vertex, state]
    exposure: np.ndarray  # edge ends over ζ: [slot, 1, state]
    drift: np.ndarray | None  # what ATTAS adds to the step out of each slot: [slot, vertex, state]
    moments: learning.Moments
    elbo: float


def fit(problem: Problem, sites: Shared[Sites], states: Blocks) -> Fit:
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

    def __init__(self, problem: Problem, sites: Shared[Sites], states: Blocks) -> None:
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
            result = assign(src, dst, weight, mass, scales[slot], draws, counts)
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

    def conclude(self) -> Fit:
        mass = self._table[-1].copy()
        states, shared = self._states.conclude(self._table), arrays(self.shared)
        _, edge_bound = self.assign_edges(shared.median_weights, _NO_DRAW)
        steps, newborns = np.split(states.sums[1:], 2)
        sums = (steps, *shared.moments, newborns)
        return Fit(
            shared.sites,
            shared.q,
            shared.unseen,
            mass,
            self._exposure,
            states.drift,
            moments=learning.Moments(*map(learning.averaged, sums)),
            elbo=float(edge_bound + states.sums[0] + shared.bound),
        )

    def _step(self, sites: Shared[Sites], sizes: np.ndarray, moves: float) -> None:
        exposure, pace = tensors((self._exposure, moves))
        seen = self._states.step(self._table, exposure, pace)
        self.shared = mixture.step(self._given, sites, sizes, exposure, pace)
        total = seen + self._problem.dormant_mass + self.shared.unseen_mass.numpy()
        # A slot from before the stream began holds nothing, and must not divide by zero.
        self._zeta = np.maximum(total, 1e-15)
