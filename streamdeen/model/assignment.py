"""Share each edge among the communities, without ever holding π for more than one edge."""

import math

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel, total_of

_TINY = 1e-37


@kernel
def assign(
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
