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
    mixtures, size = scale.shape
    odds = np.empty(2 * size, np.float32)  # [side, community]
    community_edges, log_likelihood = np.zeros(scale.size), 0.0
    for edge in range(len(src)):
        u, v = src[edge], dst[edge]
        for mixture in range(mixtures):
            first = mixture * size
            for m in range(size):
                odds[m] = mass[u, 0, first + m] * scale[mixture, m] * mass[v, 1, first + m]
                odds[size + m] = mass[u, 1, first + m] * scale[mixture, m] * mass[v, 0, first + m]
            total = total_of(odds) + np.float32(_TINY)
            log_likelihood += weight[edge] * math.log(total)
            if len(uniform):
                _sample_community(odds, uniform[edge, mixture] * total, total)
            for m in range(size):
                one, other = (
                    weight[edge] * (odds[m] / total),
                    weight[edge] * (odds[size + m] / total),
                )
                community_edges[first + m] += one + other
                counts[u, 0, first + m] += one
                counts[v, 1, first + m] += one
                counts[u, 1, first + m] += other
                counts[v, 0, first + m] += other
    return community_edges, log_likelihood


@lean_kernel
def _sample_community(odds: np.ndarray, point: float, total: np.float32) -> None:
    """Give the `total` to the first community whose cumulative odds reach `point`, in place."""
    chosen = 0
    while chosen < len(odds) - 1 and point > odds[chosen]:
        point -= odds[chosen]
        chosen += 1
    for m in range(len(odds)):
        odds[m] = total if m == chosen else 0
