"""The assortative mixed-membership blockmodel on counts summed over time, by variational EM.

Each vertex has Dirichlet memberships, and draws a role for each pair that it is in. The pair's
count is Poisson, with the role's rate if the two roles agree and a background rate if not.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln
from scipy.stats import poisson

from benchmarks.paper.folds import Fold

RESTARTS = 5
MAX_ITERATIONS = 1000
TOLERANCE = 3e-6
_TINY = 1e-9


class Blockmodel(NamedTuple):
    memberships: np.ndarray  # the parameters of each vertex's Dirichlet q: [vertex, role]
    rates: np.ndarray  # [role]
    background: float


def predict(fold: Fold) -> np.ndarray:
    """The probability of at least one edge in one slot."""
    counts, random = fold.training.adjacency().sum(axis=0).astype(int), np.random.default_rng(0)
    fits = (fit(counts, fold.communities, random) for _ in range(RESTARTS))
    model, _ = max(fits, key=lambda each: each[1])
    shares = model.memberships / model.memberships.sum(axis=1, keepdims=True)
    within = -np.expm1(-model.rates / fold.training.length)
    between = -np.expm1(-model.background / fold.training.length)
    return between + (shares * (within - between)) @ shares.T


def fit(counts: np.ndarray, roles: int, random: np.random.Generator) -> tuple[Blockmodel, float]:
    """The model and its evidence lower bound."""
    memberships = random.gamma(1.0, len(counts) / roles, (len(counts), roles))
    model = Blockmodel(memberships, np.full(roles, roles * counts.mean()), counts.mean() / 10)
    before = -np.inf
    for _ in range(MAX_ITERATIONS):
        model, bound = step(counts, model)
        if bound - before < TOLERANCE * abs(bound):
            break
        before = bound
    return model, bound


def step(counts: np.ndarray, model: Blockmodel) -> tuple[Blockmodel, float]:
    """A better model, and the bound of the given one. A pair's two roles have a joint q."""
    vertices, roles = model.memberships.shape
    log_shares = digamma(model.memberships) - digamma(model.memberships.sum(axis=1, keepdims=True))
    shares, values = np.exp(log_shares), np.arange(counts.max() + 1)
    others = shares.sum(axis=1, keepdims=True) - shares
    within = poisson.pmf(values, model.rates[:, None])[:, counts]
    between = poisson.pmf(values, model.background)[counts]

    agree = within * shares.T[:, :, None] * shares.T[:, None, :]  # [role, vertex, vertex]
    differ = between * (shares @ others.T)
    evidence = agree.sum(axis=0) + differ
    scale = (1 - np.eye(vertices)) / evidence
    agree, differ = agree * scale, differ * scale
    draws = agree.sum(axis=2).T + shares * ((between * scale) @ others)

    bound = np.triu(np.log(evidence), k=1).sum() - _divergence(model.memberships, log_shares)
    rates = ((agree * counts).sum(axis=(1, 2)) + _TINY) / (agree.sum(axis=(1, 2)) + _TINY)
    background = ((differ * counts).sum() + _TINY) / differ.sum()
    return Blockmodel(1 / roles + draws, rates, background), bound


def _divergence(memberships: np.ndarray, log_shares: np.ndarray) -> float:
    """KL from the Dirichlet prior, whose parameters sum to one."""
    prior = 1 / memberships.shape[1]
    each = gammaln(prior) - gammaln(memberships) + (memberships - prior) * log_shares
    return gammaln(memberships.sum(axis=1)).sum() + each.sum()
