"""The vertices that lead the communities."""

import numpy as np

from streamdeen.arrays.kernels import kernel
from streamdeen.model.types import PredictiveDistribution

LEADERS = 5


def community_leaders(predictive: PredictiveDistribution) -> np.ndarray:
    """By their mean share over the roles, largest first: [community, rank]."""
    vertices, _, communities = predictive.shares.shape
    found = np.zeros((communities, min(LEADERS, vertices)), np.int32)
    _insert_all(predictive.shares, found, np.full(found.shape, -1, np.float32))
    return found


@kernel
def _insert_all(shares: np.ndarray, found: np.ndarray, best: np.ndarray) -> None:
    receiver, last = shares.shape[1] - 1, found.shape[1] - 1
    for vertex in range(len(shares)):
        for m in range(len(found)):
            share, rank = shares[vertex, 0, m] + shares[vertex, receiver, m], last
            if share > best[m, last]:
                while rank and share > best[m, rank - 1]:
                    best[m, rank], found[m, rank] = best[m, rank - 1], found[m, rank - 1]
                    rank -= 1
                best[m, rank], found[m, rank] = share, vertex


@kernel
def peaks(shares: np.ndarray) -> np.ndarray:
    """Each vertex's largest share as a receiver. Such floats sort as their bits do."""
    bits, largest = shares.view(np.int32), np.zeros(len(shares), np.int32)
    for vertex in range(len(shares)):
        peak = np.int32(0)
        for community in range(shares.shape[2]):
            peak = max(peak, bits[vertex, shares.shape[1] - 1, community])
        largest[vertex] = peak
    return largest.view(np.float32)
