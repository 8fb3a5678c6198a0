"""The baselines with no latent structure."""

import numpy as np

from benchmarks.paper.folds import Fold
from benchmarks.walks import CountsAndWalks

CONCENTRATION = 1.0


def dirichlet_multinomial(fold: Fold) -> np.ndarray:
    """The posterior mean of a distribution over pairs, under a symmetric Dirichlet prior."""
    counts = fold.training.adjacency().sum(axis=0) + CONCENTRATION
    return counts / np.triu(counts, k=1).sum()


def counts_and_walks(fold: Fold) -> np.ndarray:
    """The untuned heuristic, which is not in the paper. Its scores only rank the pairs."""
    network = fold.training
    heuristic, everyone = CountsAndWalks(network.vertices), np.arange(network.vertices)
    for slot in range(network.length):
        heuristic.add_window(network.src[network.slot == slot], network.dst[network.slot == slot])
    return heuristic.score(everyone[:, None], everyone)


def equi_probable(fold: Fold) -> np.ndarray:
    vertices = fold.training.vertices
    return np.full((vertices, vertices), 1 / (vertices * (vertices - 1)))
