"""The baselines with no latent structure."""

import numpy as np

from benchmarks.paper.folds import Fold

CONCENTRATION = 1.0


def dirichlet_multinomial(fold: Fold) -> np.ndarray:
    """The posterior mean of a distribution over pairs, under a symmetric Dirichlet prior."""
    counts = fold.training.adjacency().sum(axis=0) + CONCENTRATION
    return counts / np.triu(counts, k=1).sum()


def equi_probable(fold: Fold) -> np.ndarray:
    vertices = fold.training.vertices
    return np.full((vertices, vertices), 1 / (vertices * (vertices - 1)))
