"""Probabilities of edges and memberships of communities, by sampling from a batch fit's q.

The paper also computes its probabilities from 500 samples (supplement, section 3).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from streamdeen.model import attention
from streamdeen.model.backend import tf
from streamdeen.model.batch.fitting import Fitted
from streamdeen.model.types import Edges

EDGE_SAMPLES = 500
MEMBERSHIP_SAMPLES = 100
UNSEEN = -1
"""The vertex number that stands for any vertex that is not in the fitted network."""


class Mixture(NamedTuple):
    """One sample of a slot's distribution over edges (equation 1)."""

    weights: np.ndarray  # P(community): [community]
    shares: np.ndarray  # P(vertex | community): [role, vertex, community]


class Memberships(NamedTuple):
    """The fraction of a vertex's edge ends that lies in each community.

    The fields are its posterior mean and standard deviation: [vertex, community].
    """

    mean: np.ndarray
    deviation: np.ndarray


def edge_probabilities(
    fitted: Fitted, src: np.ndarray, dst: np.ndarray, seed: int, *, ahead: bool = False
) -> np.ndarray:
    """Return the probability of each pair, if the last slot's N edges were drawn again: [pair].

        p(u, v) = E[1 - (1 - P(u, v))ᴺ]

    The two vertices of a pair must differ, but either or both may be UNSEEN. If `ahead` is true,
    the N edges are drawn in the slot after the last, which makes this a forecast.
    """
    edges, last = fitted.observed.edges, len(fitted.observed.newcomers) - 1
    draws = float(edges.weight[edges.slot == last].sum())
    src, dst = np.where(src == UNSEEN, -2, src), np.where(dst == UNSEEN, -1, dst)
    is_undirected = fitted.q.chains.states.mean.shape[2] == len(fitted.theta.first_weights)
    if is_undirected:
        src, dst = _unordered(src, dst)
    total = np.zeros(len(src))
    for weights, shares in draw_mixtures(fitted, last, EDGE_SAMPLES, seed, ahead=ahead):
        orders = 2 if len(shares) == 1 else 1
        each = np.einsum("pm,pm->p", (shares[0] * (orders * weights))[src], shares[-1][dst])
        total -= np.expm1(draws * np.log1p(-np.minimum(each, 1 - 1e-12)))
    return total / EDGE_SAMPLES


def memberships(fitted: Fitted, slot: int, seed: int) -> Memberships:
    """Return the memberships P(m | v) ∝ P(m) · P(v | m) in one slot, summed over both roles."""
    total = squares = np.zeros(())
    for weights, shares in draw_mixtures(fitted, slot, MEMBERSHIP_SAMPLES, seed):
        ends = shares[:, :-2].sum(axis=0) * weights
        fractions = ends / ends.sum(axis=1, keepdims=True)
        total, squares = total + fractions, squares + fractions**2
    mean = total / MEMBERSHIP_SAMPLES
    return Memberships(mean, np.sqrt(np.maximum(squares / MEMBERSHIP_SAMPLES - mean**2, 0)))


def draw_mixtures(
    fitted: Fitted, slot: int, samples: int, seed: int, *, ahead: bool = False
) -> Iterator[Mixture]:
    """Yield samples from q of one slot's distribution over edges, or the next one's if `ahead`.

    Two extra vertices follow the fitted ones, to stand for the two ends of a pair of unseen
    vertices. They, and any vertex not yet born in this slot, are drawn from the birth prior. The
    potential vertices that stayed unseen enter the normaliser by their expected mass.
    """
    random = np.random.default_rng([seed, slot])
    prior, (states, weights, _) = fitted.theta.parameters, fitted.q.chains
    born = np.flatnonzero(fitted.observed.born <= slot)
    rows = len(fitted.observed.born) + 2
    mean, variance = np.tile(prior.birth_mean, (rows, 1)), np.tile(prior.birth_variance, (rows, 1))
    unseen_mass = fitted.q.unseen[slot] * np.exp(mean[0] + variance[0] / 2, dtype=np.float64)
    mean[born], variance[born] = states.mean[slot, born], states.variance[slot, born]
    deviation, is_unborn = np.sqrt(variance), np.ones((rows, 1))
    is_unborn[born] = 0

    for _ in range(samples):
        h = random.normal(mean, deviation)
        k = random.normal(weights.mean[slot, 0], np.sqrt(weights.variance[slot, 0]))
        if ahead:
            stepped, k = _step(fitted, slot, h, k, random)
            h[born] = stepped[born]
        mass = np.exp(h)
        shares = mass / (mass[born].sum(axis=0) + unseen_mass + is_unborn * mass)
        yield Mixture(softmax(k), shares.reshape(rows, -1, len(k)).swapaxes(0, 1))


def _step(
    fitted: Fitted, slot: int, h: np.ndarray, k: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the h and k that follow those of a slot (equations 3 and 6)."""
    parameters, edges = fitted.theta.parameters, fitted.observed.edges
    states, weights, _ = parameters.processes
    if parameters.influence:
        slots, *ends = (column[edges.slot == slot] for column in edges)
        pull = attention.pull(Edges(0 * slots, *ends), tf.constant(h[None]))
        h = h + parameters.influence * pull.numpy()[0]
    return (
        h + np.einsum("vj,ij->vi", random.standard_normal(h.shape), states.scale),
        weights.transition @ k + weights.scale @ random.standard_normal(len(k)),
    )


def _unordered(src: np.ndarray, dst: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Order each undirected pair, so that it gets the same samples whichever end is named first."""
    low, high = np.minimum(src, dst), np.maximum(src, dst)
    return np.where(low < 0, -2, low), high
