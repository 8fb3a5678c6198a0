"""Find the vertices that lead the communities: those with the largest P(vertex | community)."""

import numpy as np

from streamdeen.arrays.kernels import kernel
from streamdeen.model.types import PredictiveDistribution

LEADERS = 5
"""How many leaders are published for each community."""


def community_leaders(predictive: PredictiveDistribution) -> np.ndarray:
    """Return each community's leaders, the largest share first: [community, rank].

    In a directed network, a vertex is ranked by the mean of its shares as sender and as receiver.
    """
    shares = predictive.shares
    vertices, _, communities = shares.shape
    leaders = np.zeros((communities, min(LEADERS, vertices)), np.int32)
    _fill_leaders(shares, leaders, np.full(leaders.shape, -1, np.float32))
    return leaders


@kernel
def _fill_leaders(shares: np.ndarray, leaders: np.ndarray, best: np.ndarray) -> None:
    """Fill `leaders` by insertion sort. `best` holds their shares, and must start below zero."""
    receiver, last = shares.shape[1] - 1, leaders.shape[1] - 1
    for vertex in range(len(shares)):
        for m in range(len(leaders)):
            share, rank = shares[vertex, 0, m] + shares[vertex, receiver, m], last
            if share > best[m, last]:
                while rank and share > best[m, rank - 1]:
                    best[m, rank], leaders[m, rank] = best[m, rank - 1], leaders[m, rank - 1]
                    rank -= 1
                best[m, rank], leaders[m, rank] = share, vertex


@kernel
def peak_shares(shares: np.ndarray) -> np.ndarray:
    """Return each vertex's largest share of any community, as a receiver.

    The shares are compared as integers, which is faster. That is valid because floats that are not
    negative sort in the same order as their bits.
    """
    bits, largest = shares.view(np.int32), np.zeros(len(shares), np.int32)
    for vertex in range(len(shares)):
        peak = np.int32(0)
        for community in range(shares.shape[2]):
            peak = max(peak, bits[vertex, shares.shape[1] - 1, community])
        largest[vertex] = peak
    return largest.view(np.float32)
