"""Streamdeen's batch fit as a predictor for the paper's experiments."""

import numpy as np

from benchmarks.paper.folds import Fold
from benchmarks.paper.snapshots import Snapshots
from streamdeen.model.batch import fitting, predictive
from streamdeen.model.batch.types import BatchOptions, Observed, observe
from streamdeen.model.types import Edges


def observed(network: Snapshots) -> Observed:
    return observe(network.slot, network.src, network.dst, np.ones(len(network.slot)))


def padded(given: Observed, *, slots: int, vertices: int, edges: int) -> Observed:
    """The same network in larger arrays. Fits of one size share a program, which saves 10 s each.

    The slots that are added come first, and the vertices are never born.
    """
    early = slots - len(given.newcomers)
    columns = given.edges._replace(slot=given.edges.slot + early)
    spare = (0, edges - len(columns.slot))
    pairs = (np.pad(column, spare, mode="edge") for column in columns[:3])
    return Observed(
        Edges(next(pairs), next(pairs), next(pairs), weight=np.pad(columns.weight, spare)),
        born=np.pad(given.born + early, (0, vertices - len(given.born)), constant_values=slots),
        newcomers=np.pad(given.newcomers, (early, 0)),
    )


def training(fold: Fold) -> Observed:
    network = fold.training
    edges = len(network.slot) + len(fold.hidden.slot)
    return padded(observed(network), slots=network.length, vertices=network.vertices, edges=edges)


def probabilities(fitted: fitting.Fitted) -> np.ndarray:
    """Return the probability of an edge for every pair, as a symmetric [vertex, vertex] matrix."""
    src, dst = np.triu_indices(len(fitted.observed.born), k=1)
    upper = np.zeros([len(fitted.observed.born)] * 2)
    upper[src, dst] = predictive.edge_probabilities(fitted, src, dst, seed=0)
    return upper + upper.T


def attas(fold: Fold) -> np.ndarray:
    return probabilities(
        fitting.fit(training(fold), BatchOptions(fold.communities, attention=True))
    )


def random_walk(fold: Fold) -> np.ndarray:
    return probabilities(fitting.fit(training(fold), BatchOptions(fold.communities)))
