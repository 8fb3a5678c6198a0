"""Draw networks from the paper's generative process (section 2.5), with their ground truth.

The `simulate` command, the tests and the benchmarks use this. It does not need TensorFlow.

Left to itself, the process degenerates on a long run, so `step_states` departs from it in two ways:

- A random walk spreads without bound, until one vertex holds each community and most edges are
  self-loops. So a state reverts to the birth mean once its variance has reached a cap.
- Attention lifts most vertices towards the strongest, until no newborn can get an edge. So after
  the pull each community's level, log(mean exp h), is set back to that of the birth prior. Edges
  among the known vertices do not depend on it.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np


class Autoregression(NamedTuple):
    """The chain of k or λ (equations 3 and 10), with independent entries.

    x[1] ~ N(first, variance), and x[t] ~ N(slope·x[t-1] + intercept, variance).
    """

    first: float
    slope: float
    intercept: float
    variance: float

    def draw(self, before: np.ndarray | None, size: int, random: np.random.Generator) -> np.ndarray:
        """Draw the `size` values that follow `before`, or the first ones if that is None."""
        mean = self.first if before is None else self.slope * before + self.intercept
        return mean + math.sqrt(self.variance) * random.standard_normal(size)

    @property
    def stationary_variance(self) -> float:
        """The variance that the chain settles at, if its slope is below 1."""
        return self.variance / (1 - self.slope**2)


def settling_births(first: float, later: float) -> Autoregression:
    """Return a chain for λ that starts near `first` potential vertices and settles near `later`."""
    slope = 0.3
    return Autoregression(math.log(first), slope, (1 - slope) * math.log(later), variance=0.05)


ACTIVITY = Autoregression(first=0.0, slope=0.9, intercept=0.0, variance=0.3)
"""The chain of a vertex's activity factor, both here and in the online model (see `activity`)."""


class TrueParameters(NamedTuple):
    """The parameters θ to simulate from. All communities share them.

    The paper ties the birth variance to the step variance. Here the two are independent.
    """

    communities: int = 4
    directed: bool = False
    step_variance: float = 0.1
    birth_mean: float = 0.0
    birth_variance: float = 4.0
    influence: float = 0.0  # 0 is the random walk, 1 is the paper's ATTAS
    weights: Autoregression = Autoregression(first=0.0, slope=0.9, intercept=0.0, variance=0.05)
    births: Autoregression = settling_births(first=200, later=5)
    max_variance: float = 9.0  # a state walks freely until its variance has grown to this
    two_sided: bool = False  # whether an edge joins the two different sides of its community
    activity: bool = False  # whether all entries of a vertex's state share an `ACTIVITY`

    def has_reached_cap(self, age: np.ndarray | int) -> np.ndarray:
        """Return whether a free walk of this many steps would spread beyond `max_variance`."""
        return np.greater(self.birth_variance + age * self.step_variance, self.max_variance)


class Slot(NamedTuple):
    """One slot's edges, including repeats, and the latent variables behind them.

    Vertices are numbered from zero in the order of their slots of birth, with no gaps.
    """

    src: np.ndarray  # [edge]
    dst: np.ndarray  # [edge]
    community: np.ndarray  # the community that each edge was drawn from: [edge]
    states: np.ndarray  # h of every vertex seen so far, with its activity: [vertex, state]
    weights: np.ndarray  # k: [community]
    log_rate: float  # λ, the log of the birth rate
    potential: int  # L, the number of potential new vertices
    newcomers: int  # the number of potential vertices that got an edge
    activities: np.ndarray  # the part of h that all entries share, or zeros: [vertex]


def simulate(
    parameters: TrueParameters, sizes: Iterable[int], seed: int, *, loops: bool = True
) -> Iterator[Slot]:
    """Yield one slot for each number of edges in `sizes`.

    The two ends of an edge are drawn independently, so some edges are self-loops. If `loops` is
    false, those are dropped and give birth to no vertex.
    """
    random = np.random.default_rng(seed)
    entries = parameters.communities * (2 if parameters.directed or parameters.two_sided else 1)
    walks, activities, ages = np.zeros((0, entries)), np.zeros(0), np.zeros(0, int)
    weights, log_rate = None, None
    for size in sizes:
        log_rate = parameters.births.draw(log_rate, 1, random)
        weights = parameters.weights.draw(weights, parameters.communities, random)
        known = len(walks)
        potential = max(int(random.poisson(math.exp(log_rate[0]))), 2 - known)
        newborn = random.normal(
            parameters.birth_mean, math.sqrt(parameters.birth_variance), (potential, entries)
        )
        walks, activities = np.concatenate([walks, newborn]), np.pad(activities, (0, potential))
        if parameters.activity:
            activities[:known] = ACTIVITY.draw(activities[:known], known, random)
            activities[known:] = random.normal(0, ACTIVITY.stationary_variance**0.5, potential)
        states = walks + activities[:, None]

        edges = draw_edges(weights, states, size, random)
        if parameters.two_sided and not parameters.directed:  # either side may be named first
            edges[:2] = random.permuted(edges[:2], axis=0)
        src, dst, community = edges if loops else edges[:, edges[0] != edges[1]]
        # Potential vertices that got no edge are dropped, and the rest are renumbered.
        is_kept = np.arange(len(states)) < known
        is_kept[src] = is_kept[dst] = True
        states, walks, activities = states[is_kept], walks[is_kept], activities[is_kept]
        number, newcomers = np.cumsum(is_kept) - 1, len(states) - known
        src, dst = number[src], number[dst]
        births = float(log_rate[0]), potential, newcomers
        yield Slot(src, dst, community, states, weights, *births, activities)

        ages = np.pad(ages, (0, newcomers)) + 1
        walks = step_states(parameters, walks, ages, src, dst, random)


def step_states(
    parameters: TrueParameters,
    states: np.ndarray,
    ages: np.ndarray,
    src: np.ndarray,
    dst: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Draw the states that follow a slot with these edges (equation 6): [vertex, state].

    `ages` is the number of steps that each vertex will then have taken since its birth.
    """
    if parameters.influence and len(states):
        states = states + parameters.influence * (attend(states, src, dst) - states)
        level = np.logaddexp.reduce(states) - math.log(len(states))
        states -= level - (parameters.birth_mean + parameters.birth_variance / 2)
    step, cap = parameters.step_variance, max(parameters.max_variance, parameters.birth_variance)
    reversion = 1 - math.sqrt(max(1 - step / cap, 0))  # which takes away what the step adds
    is_capped = parameters.has_reached_cap(ages)[:, None]
    states = states - reversion * is_capped * (states - parameters.birth_mean)
    return random.normal(states, math.sqrt(step))


def draw_edges(
    weights: np.ndarray, states: np.ndarray, size: int, random: np.random.Generator
) -> np.ndarray:
    """Draw `size` edges independently from the mixture (equations 1, 2 and 4).

    `weights` is k, [community], and `states` is h, [vertex, state]. The result is [3, edge], with
    the rows src, dst and community. If a state has two entries for each community, the sources are
    drawn from the first half and the targets from the second.
    """
    community = _draw_softmax(weights, size, random)
    senders, receivers = states[:, : len(weights)], states[:, -len(weights) :]
    edges = np.tile(community, (3, 1))
    for m in range(len(weights)):
        own = np.flatnonzero(community == m)
        edges[0, own] = _draw_softmax(senders[:, m], len(own), random)
        edges[1, own] = _draw_softmax(receivers[:, m], len(own), random)
    return edges


def attend(states: np.ndarray, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
    """Return ATTAS's f for each vertex (equations 7 and 8): [vertex, state].

    It is the average state of the vertex and its distinct neighbours, with weights ∝ exp(hᵥ · hᵢ).
    """
    from scipy import sparse  # imported late: it is slow, and every command loads this module

    everyone = np.arange(len(states))
    own, other = np.concatenate([src, dst, everyone]), np.concatenate([dst, src, everyone])
    graph = sparse.csr_array((np.ones(len(own)), (own, other)), shape=(len(states),) * 2)
    own, row_starts = np.repeat(everyone, np.diff(graph.indptr)), graph.indptr[:-1]
    similarity = np.einsum("ej,ej->e", states[own], states[graph.indices])
    graph.data = np.exp(similarity - np.maximum.reduceat(similarity, row_starts)[own])
    return graph @ states / graph.sum(axis=1)[:, None]


def _draw_softmax(logits: np.ndarray, size: int, random: np.random.Generator) -> np.ndarray:
    """Draw `size` indices with probabilities ∝ exp(logits)."""
    odds = np.exp(logits - logits.max())
    return random.choice(len(odds), size, p=odds / odds.sum())
