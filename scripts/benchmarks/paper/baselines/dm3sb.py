"""The dynamic mixture of mixed-membership blockmodels, by variational EM.

In each slot a vertex draws the logits of its roles from `role_mixture`, and then a role for each
pair that it is in. The pair is an edge with a probability that depends on its two roles. The
numbers of roles and clusters are chosen by BIC, with the variational bound for the likelihood.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import softmax

from benchmarks.paper.baselines import role_mixture
from benchmarks.paper.baselines.role_mixture import Logits, Mixture
from benchmarks.paper.folds import Fold

CLUSTERS, ROLES = (2, 3, 4, 5), (3, 4, 5, 6)
RESTARTS = 5
TRIAL_ITERATIONS, ITERATIONS = 15, 100
_LEAST = 1e-6


class Data(NamedTuple):
    edges: np.ndarray  # 1 for an observed edge: [slot, vertex, vertex]
    gaps: np.ndarray  # 1 for an observed non-edge
    present: np.ndarray  # 1 from a vertex's first slot on: [slot, vertex]


class Blockmodel(NamedTuple):
    logits: Logits
    mixture: Mixture
    blocks: np.ndarray  # the probability of an edge: [role, role]
    bound: float


def predict(fold: Fold) -> np.ndarray:
    data, random = prepare(fold), np.random.default_rng(0)
    fits = (fit(data, clusters, roles, random) for clusters, roles in product(CLUSTERS, ROLES))
    return edge_probabilities(max(fits, key=lambda model: _bic(data, model)))[-1]


def prepare(fold: Fold) -> Data:
    """As in the paper, the held-out edges are left out rather than taken for non-edges."""
    edges = fold.training.adjacency()
    present = (edges.sum(axis=2).cumsum(axis=0) > 0).astype(float)
    present[-1] = 1
    pairs = present[:, :, None] * present[:, None, :] * (1 - np.eye(edges.shape[1]))
    return Data(edges, pairs - edges - fold.hidden.adjacency(), present)


def edge_probabilities(model: Blockmodel) -> np.ndarray:
    shares = softmax(model.logits.mean, axis=2)
    return shares @ model.blocks @ shares.mT


def fit(data: Data, clusters: int, roles: int, random: np.random.Generator) -> Blockmodel:
    starts = (_start(data, clusters, roles, random) for _ in range(RESTARTS))
    trials = (_iterate(data, start, TRIAL_ITERATIONS) for start in starts)
    return _iterate(data, max(trials, key=lambda model: model.bound), ITERATIONS)


def _start(data: Data, clusters: int, roles: int, random: np.random.Generator) -> Blockmodel:
    """Each role begins among the vertices whose neighbours are alike, as k-means finds them."""
    slots, vertices = data.present.shape
    _, role = kmeans2(data.edges.mean(axis=0), roles, minit="++", rng=random)
    mean = np.tile(2.0 * np.eye(roles)[role], (slots, 1, 1))
    logits = Logits(mean, np.tile(np.eye(roles), (slots, vertices, 1, 1)))
    shares = softmax(mean, axis=2)
    linked, unlinked = ((shares.mT @ pairs @ shares).sum(axis=0) for pairs in data[:2])
    mixture = role_mixture.start(logits, clusters, random)
    return Blockmodel(logits, mixture, _blocks(linked, unlinked), -np.inf)


def _iterate(data: Data, model: Blockmodel, iterations: int) -> Blockmodel:
    for _ in range(iterations):
        model = step(data, model)
    return model


def step(data: Data, model: Blockmodel) -> Blockmodel:
    """Update each pair's joint q over its two roles, the blocks, the logits and their mixture."""
    shares, p = softmax(model.logits.mean, axis=2), edge_probabilities(model)
    linked, unlinked = (data.edges / p) @ shares, (data.gaps / (1 - p)) @ shares
    draws = shares * (linked @ model.blocks + unlinked @ (1 - model.blocks))
    blocks = _blocks(
        model.blocks * (shares.mT @ linked).sum(axis=0),
        (1 - model.blocks) * (shares.mT @ unlinked).sum(axis=0),
    )

    # The softmax's log-normaliser is expanded to second order, which makes q(logits) Gaussian.
    total, spread = draws.sum(axis=2, keepdims=True), shares[..., None] * shares[..., None, :]
    curvature = total[..., None] * (shares[..., None] * np.eye(len(blocks)) - spread)
    precision, force = role_mixture.pull(model.mixture, model.logits.mean)
    covariance = np.linalg.inv(precision + curvature)
    move = (covariance @ (draws - total * shares + force)[..., None])[..., 0]
    move /= np.maximum(np.abs(move).max(axis=2, keepdims=True), 1)
    logits = Logits(model.logits.mean + move, covariance)

    mixture, prior_bound = role_mixture.step(model.mixture, logits, data.present)
    likelihood = np.log(1 - data.edges * (1 - p) - data.gaps * p).sum() / 2
    bound = likelihood - (curvature * covariance).sum() / 2 + prior_bound
    return Blockmodel(logits, mixture, blocks, bound)


def _blocks(linked: np.ndarray, unlinked: np.ndarray) -> np.ndarray:
    return np.clip(linked / (linked + unlinked + _LEAST), _LEAST, 1 - _LEAST)


def _bic(data: Data, model: Blockmodel) -> float:
    """The bound less BIC's penalty, so that more is better."""
    clusters, roles = len(model.mixture.weights), len(model.blocks)
    parameters = (clusters + 2) * roles * (roles + 1) / 2 + roles + clusters - 1
    return model.bound - parameters * np.log((data.edges + data.gaps).sum() / 2) / 2
