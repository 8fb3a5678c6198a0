"""dM³SB's prior on role logits: a mixture of Gaussians whose centres follow random walks."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

_RIDGE = 1e-3
"""Added to each learned covariance, so that an empty cluster stays invertible."""


class Logits(NamedTuple):
    mean: np.ndarray  # [slot, vertex, role]
    covariance: np.ndarray  # [slot, vertex, role, role]


class Mixture(NamedTuple):
    assignments: np.ndarray  # q(cluster): [cluster, slot, vertex]
    centres: np.ndarray  # their means under q: [cluster, slot, role]
    weights: np.ndarray  # [cluster]
    spreads: np.ndarray  # of the logits around a centre: [cluster, role, role]
    origin: np.ndarray  # where the centres' walks set out from: [role]
    drift: np.ndarray  # the covariance of their steps: [role, role]


def start(logits: Logits, clusters: int, random: np.random.Generator) -> Mixture:
    """Each cluster begins around a vertex drawn at random."""
    _, vertices, roles = logits.mean.shape
    centres = logits.mean[:, random.choice(vertices, clusters, replace=False)].swapaxes(0, 1)
    log_odds = -((logits.mean - centres[:, :, None]) ** 2).sum(axis=3) / 2
    log_odds += random.gumbel(size=log_odds.shape)
    assignments, identity = np.exp(log_odds - logsumexp(log_odds, axis=0)), np.eye(roles)
    weights, spreads = np.full(clusters, 1 / clusters), np.tile(identity, (clusters, 1, 1))
    return Mixture(assignments, centres, weights, spreads, np.zeros(roles), identity)


def pull(mixture: Mixture, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The precision and the gradient of the expected log-prior, at `logits`."""
    precisions = np.linalg.inv(mixture.spreads)
    towards = (mixture.centres[:, :, None] - logits) @ precisions[:, None]
    force = (mixture.assignments[..., None] * towards).sum(axis=0)
    return np.tensordot(mixture.assignments, precisions, (0, 0)), force


def step(mixture: Mixture, logits: Logits, present: np.ndarray) -> tuple[Mixture, float]:
    """One round of EM, and the bound's terms for the logits, the clusters and the centres."""
    precisions = np.linalg.inv(mixture.spreads)
    centres, doubts, steps, walk_bound = _smooth(mixture, precisions, logits.mean, present)
    gaps = logits.mean - centres[:, :, None]  # [cluster, slot, vertex, role]
    distance = (
        (gaps @ precisions[:, None] * gaps).sum(axis=3)
        + np.tensordot(precisions, logits.covariance, ((1, 2), (2, 3)))
        + (precisions[:, None] * doubts).sum(axis=(2, 3))[..., None]
    )
    size = np.log(mixture.weights) - np.linalg.slogdet(mixture.spreads).logabsdet / 2
    log_odds = size[:, None, None] - distance / 2
    evidence = np.logaddexp.reduce(log_odds, axis=0)
    assignments, roles = np.exp(log_odds - evidence), len(mixture.origin)
    entropy = (np.linalg.slogdet(logits.covariance).logabsdet + roles) / 2

    members, ridge = assignments * present, _RIDGE * np.eye(roles)
    sizes = members.sum(axis=(1, 2)) + _RIDGE
    scatter = (
        ((members[..., None] * gaps).mT @ gaps).sum(axis=1)
        + np.tensordot(members, logits.covariance, 2)
        + (members.sum(axis=2)[..., None, None] * doubts).sum(axis=1)
    )
    spreads, origin = scatter / sizes[:, None, None] + ridge, centres[:, 0].mean(axis=0)
    learned = Mixture(assignments, centres, sizes / sizes.sum(), spreads, origin, steps + ridge)
    return learned, (present * (evidence + entropy)).sum() + walk_bound


def _smooth(
    mixture: Mixture, precisions: np.ndarray, logits: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The centres' means and covariances, the mean square of their steps, and -KL from their prior.

    There are few slots, so each centre's whole path is one dense Gaussian.
    """
    clusters, slots, roles = mixture.centres.shape
    members, path = mixture.assignments * present, (clusters, slots, roles, slots, roles)
    difference = np.eye(slots * roles) - np.eye(slots * roles, k=-roles)
    prior = difference.T @ np.kron(np.eye(slots), np.linalg.inv(mixture.drift)) @ difference
    seen = np.einsum("ct,ts,cij->ctisj", members.sum(axis=2), np.eye(slots), precisions)
    covariance = np.linalg.inv(prior + seen.reshape(clusters, slots * roles, -1))
    shift = np.einsum("ctv,tvi->cti", members, logits - mixture.origin) @ precisions
    mean = covariance @ shift.reshape(clusters, -1, 1)

    square = covariance + mean @ mean.mT
    steps = np.einsum("ctitj->ij", (difference @ square @ difference.T).reshape(path))
    volume = np.linalg.slogdet(prior @ covariance).logabsdet.sum()
    return (
        mean.reshape(mixture.centres.shape) + mixture.origin,
        np.einsum("ctitj->ctij", covariance.reshape(path)),
        steps / (clusters * slots),
        (volume + mean.size - (prior * square).sum()) / 2,
    )
