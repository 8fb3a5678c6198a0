"""Table 1's protocol: hide a third of the last slot's edges, and tell them from its non-edges."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.measures import auc
from benchmarks.paper.snapshots import Snapshots

FOLDS = 3


class Fold(NamedTuple):
    training: Snapshots
    hidden: Snapshots
    communities: int


Predictor = Callable[[Fold], np.ndarray]
"""A function that gives each pair's probability of an edge in the last slot: [vertex, vertex]."""


def split(network: Snapshots, communities: int, seed: int = 0) -> list[Fold]:
    last = np.flatnonzero(network.slot == network.length - 1)
    parts = np.array_split(np.random.default_rng(seed).permutation(last), FOLDS)
    masks = (np.isin(np.arange(len(network.slot)), part) for part in parts)
    return [Fold(network.only(~hidden), network.only(hidden), communities) for hidden in masks]


def held_out_auc(fold: Fold, probabilities: np.ndarray) -> float:
    """Return the AUC of the hidden edges among all pairs but the last slot's training edges."""
    asked = np.triu(fold.training.adjacency()[-1] == 0, k=1)
    return auc(probabilities[asked], fold.hidden.adjacency()[-1][asked] > 0)
