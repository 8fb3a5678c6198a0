"""First responsibilities, π: [edge, community]. Restarts take turns between two kinds.

A sparse network needs the pooled kind: from a nearly symmetric start, the paper's π makes every
community a copy of one ranking by popularity. A small dense one may climb higher from a random one.
"""

import numpy as np
from scipy import sparse

from streamdeen.model.batch.records import Observed, Options

ITERATIONS = 150
PSEUDOCOUNT = 0.01
"""Edge ends that each vertex has in each community for free, so that no share is zero."""


def at_random(observed: Observed, options: Options, random: np.random.Generator) -> np.ndarray:
    shares = random.dirichlet(np.ones(options.communities), len(observed.edges.src))
    return shares.astype(np.float32)


def pooled(observed: Observed, options: Options, random: np.random.Generator) -> np.ndarray:
    """EM for the mixture with no dynamics, which gives a community one label in all slots."""
    edges, vertices = observed.edges, len(observed.born)
    keys, pair = np.unique(edges.src.astype(np.int64) * vertices + edges.dst, return_inverse=True)
    src, dst = np.divmod(keys, vertices)
    dst += vertices * options.directed  # a receiver has a row of its own
    weight = np.bincount(pair, edges.weight)
    incidence = sparse.csr_array(
        (np.tile(weight, 2), (np.append(src, dst), np.tile(np.arange(len(keys)), 2))),
        shape=(vertices * (1 + options.directed), len(keys)),
    )

    ends = random.exponential(size=(incidence.shape[0], options.communities))
    for _ in range(ITERATIONS):
        odds = ends[src] * ends[dst] / ends.sum(axis=0)
        responsibilities = odds / odds.sum(axis=1, keepdims=True)
        ends = incidence @ responsibilities + PSEUDOCOUNT
    return responsibilities[pair].astype(np.float32)
