"""The paper's generative process, with its ground truth. It needs NumPy alone."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np


class Autoregression(NamedTuple):
    """x[1] ~ N(first, variance), and x[t] ~ N(slope·x[t-1] + intercept, variance)."""

    first: float
    slope: float
    intercept: float
    variance: float

    def draw(self, before: np.ndarray | None, size: int, random: np.random.Generator) -> np.ndarray:
        mean = self.first if before is None else self.slope * before + self.intercept
        return mean + math.sqrt(self.variance) * random.standard_normal(size)


def settling_births(first: float, later: float) -> Autoregression:
    """A chain for λ with about `first` potential vertices at once, and `later` in the long run."""
    slope = 0.3
    return Autoregression(math.log(first), slope, (1 - slope) * math.log(later), variance=0.05)


class TrueParameters(NamedTuple):
    """θ, shared by all communities. The paper has equal step and birth variances."""

    communities: int = 4
    directed: bool = False
    step_variance: float = 0.1
    birth_mean: float = 0.0
    birth_variance: float = 4.0
    influence: float = 0.0  # 0 is the random walk, 1 is the paper's ATTAS
    weights: Autoregression = Autoregression(first=0.0, slope=0.9, intercept=0.0, variance=0.05)
    births: Autoregression = settling_births(first=200, later=5)


class Slot(NamedTuple):
    """One slot's edges, with repeats, and the truth behind them.

    Vertices are numbered from zero as they appear, with no gap.
    """

    src: np.ndarray  # [edge]
    dst: np.ndarray  # [edge]
    community: np.ndarray  # c: [edge]
    states: np.ndarray  # h of every vertex seen so far: [vertex, state]
    weights: np.ndarray  # k: [community]
    log_rate: float  # λ
    potential: int  # L
    newcomers: int  # those of the L that took part


def simulate(
    parameters: TrueParameters, sizes: Iterable[int], seed: int, *, loops: bool = True
) -> Iterator[Slot]:
    """Draw a slot for each number of edges in `sizes`.

    The two ends of an edge are independent, so some edges are self-loops. Without `loops` those
    are dropped, and give birth to no vertex.
    """
    random = np.random.default_rng(seed)
    entries = parameters.communities * (1 + parameters.directed)
    states, weights, log_rate = np.zeros((0, entries)), None, None
    for size in sizes:
        log_rate = parameters.births.draw(log_rate, 1, random)
        weights = parameters.weights.draw(weights, parameters.communities, random)
        known = len(states)
        potential = max(int(random.poisson(math.exp(log_rate[0]))), 2 - known)
        newborn = random.normal(
            parameters.birth_mean, math.sqrt(parameters.birth_variance), (potential, entries)
        )
        states = np.concatenate([states, newborn])

        edges = draw_edges(weights, states, size, random)
        src, dst, community = edges if loops else edges[:, edges[0] != edges[1]]
        stays = np.arange(len(states)) < known
        stays[src] = stays[dst] = True
        number, states = np.cumsum(stays) - 1, states[stays]
        src, dst, newcomers = number[src], number[dst], len(states) - known
        yield Slot(src, dst, community, states, weights, float(log_rate[0]), potential, newcomers)

        if parameters.influence:
            states = states + parameters.influence * (attend(states, src, dst) - states)
        states = random.normal(states, math.sqrt(parameters.step_variance))


def draw_edges(
    weights: np.ndarray, states: np.ndarray, size: int, random: np.random.Generator
) -> np.ndarray:
    """Independent draws from the mixture, as the rows src, dst and community."""
    community = _draw(weights, size, random)
    senders, receivers = states[:, : len(weights)], states[:, -len(weights) :]
    edges = np.tile(community, (3, 1))
    for m in range(len(weights)):
        own = np.flatnonzero(community == m)
        edges[0, own] = _draw(senders[:, m], len(own), random)
        edges[1, own] = _draw(receivers[:, m], len(own), random)
    return edges


def _draw(logits: np.ndarray, size: int, random: np.random.Generator) -> np.ndarray:
    odds = np.exp(logits - logits.max())
    return random.choice(len(odds), size, p=odds / odds.sum())


def attend(states: np.ndarray, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
    """f: the average of a vertex and its distinct neighbours, weighted by exp(h·h')."""
    from scipy import sparse  # slow to import, and every command loads this module

    everyone = np.arange(len(states))
    own, other = np.concatenate([src, dst, everyone]), np.concatenate([dst, src, everyone])
    graph = sparse.csr_array((np.ones(len(own)), (own, other)), shape=(len(states),) * 2)
    own, firsts = np.repeat(everyone, np.diff(graph.indptr)), graph.indptr[:-1]
    similarity = np.einsum("ej,ej->e", states[own], states[graph.indices])
    graph.data = np.exp(similarity - np.maximum.reduceat(similarity, firsts)[own])
    return graph @ states / graph.sum(axis=1)[:, None]
