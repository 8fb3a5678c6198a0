"""Share a slot's edges among the communities, by their responsibilities π.

Both kernels take the same arguments. `mass` and `counts` are [vertex, role, community], with the
communities of all mixtures in a row. `scale` is each community's weight over the ζ of its two ends,
[mixture, community]. If `uniform` is not empty, it has a number for each edge and mixture, which
samples one community from π to get the whole edge. π is never stored for more than one edge.

They add the expected edge ends to `counts`, and return the expected edges of each community and the
weighted log-likelihood.
"""

import math

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel, total_of

NO_SAMPLING = np.zeros((0, 1), np.float32)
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
    """Share edges under the paper's model, which has one mixture.

    πₘ ∝ mass[src, sender, m] · scale[m] · mass[dst, receiver, m]
    """
    communities, receiver = scale.shape[1], mass.shape[1] - 1
    odds = np.empty(communities, np.float32)
    community_edges, log_likelihood = np.zeros(communities), 0.0
    for edge in range(len(src)):
        u, v = src[edge], dst[edge]
        for m in range(communities):
            odds[m] = mass[u, 0, m] * scale[0, m] * mass[v, receiver, m]
        total = total_of(odds) + np.float32(_TINY)
        log_likelihood += weight[edge] * math.log(total)
        if len(uniform):
            _sample_community(odds, uniform[edge, 0] * total, total)
        for m in range(communities):
            odds[m] = weight[edge] * (odds[m] / total)
            community_edges[m] += odds[m]
        for m in range(communities):
            counts[u, 0, m] += odds[m]
        for m in range(communities):
            counts[v, receiver, m] += odds[m]
    return community_edges, log_likelihood


@kernel
def assign_two_sided(
    src: np.ndarray,
    dst: np.ndarray,
    weight: np.ndarray,
    mass: np.ndarray,
    scale: np.ndarray,
    uniform: np.ndarray,
    counts: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Share edges under the two-sided model, in which either end may be on either side.

        πₘₛ ∝ mass[src, s, m] · scale[m] · mass[dst, 1 - s, m]

    Each mixture shares out the whole edge by itself. The log-likelihood is their sum.
    """
    (mixtures, size), flat_scale = scale.shape, scale.ravel()
    odds = np.empty((2, scale.size), np.float32)  # [side of src, community]
    totals = np.empty(scale.size, np.float32)  # of the odds in each community's mixture
    own = np.empty(2 * size, np.float32)
    community_edges, log_likelihood = np.zeros(scale.size), 0.0
    for edge in range(len(src)):
        u, v, likelihood = src[edge], dst[edge], 1.0
        for side in range(2):
            for m in range(scale.size):
                odds[side, m] = mass[u, side, m] * flat_scale[m] * mass[v, 1 - side, m]
        for mixture in range(mixtures):
            first, total = mixture * size, np.float32(_TINY)
            for m in range(first, first + size):
                total += odds[0, m] + odds[1, m]
            for m in range(first, first + size):
                totals[m] = total
            likelihood *= float(total)
            if len(uniform):
                _sample_side_and_community(odds, first, uniform[edge, mixture] * total, total, own)
        log_likelihood += weight[edge] * math.log(likelihood)
        for side in range(2):
            for m in range(scale.size):
                share = weight[edge] * (odds[side, m] / totals[m])
                community_edges[m] += share
                counts[u, side, m] += share
                counts[v, 1 - side, m] += share
    return community_edges, log_likelihood


@lean_kernel
def _sample_side_and_community(
    odds: np.ndarray, first: int, point: float, total: np.float32, own: np.ndarray
) -> None:
    """Sample within the mixture that begins at `first`. `own` has room for both its sides."""
    size = len(own) // 2
    for m in range(size):
        own[m], own[size + m] = odds[0, first + m], odds[1, first + m]
    _sample_community(own, point, total)
    for m in range(size):
        odds[0, first + m], odds[1, first + m] = own[m], own[size + m]


@lean_kernel
def _sample_community(odds: np.ndarray, point: float, total: np.float32) -> None:
    """Give the `total` to the first community whose cumulative odds reach `point`, in place."""
    chosen = 0
    while chosen < len(odds) - 1 and point > odds[chosen]:
        point -= odds[chosen]
        chosen += 1
    for m in range(len(odds)):
        odds[m] = total if m == chosen else 0
