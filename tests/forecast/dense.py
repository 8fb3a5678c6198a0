"""Pair memory and its walks as dense matrices, as a reference for the compiled kernels."""

import numpy as np

from streamdeen.forecast.memory import FAST, SLOW
from streamdeen.model.online import predictive_distribution
from streamdeen.stream.pairs import pair_ends
from tests.support.streams import START, WIDTH

VERTICES = 150


def dense(scorer, value):
    """Return `value` of each pair's counters as a matrix, with zeros for pairs that never met."""
    memory, matrix = scorer.memory, np.zeros((VERTICES, VERTICES), np.float32)
    matrix[pair_ends(memory.keys)] = value(memory.lookup(memory.pairs, memory.rows))
    return matrix


def pruned(matrix, limit):
    """Keep the `limit` largest entries of each row, and set the others to zero."""
    ranks = np.argsort(np.argsort(-matrix, axis=1, kind="stable"), axis=1)
    return matrix * (ranks < limit)


def graphs(scorer):
    """Yield the recent, the lasting and the latest graph, each with its edges both ways."""

    def latest(pairs):
        strength = pairs.latest_strength(START + 5 * WIDTH, WIDTH)[:, 1]
        return np.where(strength > 1e-3, strength, 0)

    for value in (
        *(lambda pairs, at=at: pairs.meetings[:, at] + 1e-3 for at in (FAST, SLOW)),
        latest,
    ):
        yield dense(scorer, value) + dense(scorer, value).T


def walks(scorer):
    """Yield the probabilities of walks of two and of three steps, on each of the graphs."""
    for adjacency in graphs(scorer):
        step = pruned(adjacency, 32) / (1 + adjacency.sum(axis=1, keepdims=True))
        yield from (step @ step, pruned(step @ step, 32) @ step)


def mostly_close(found, expected):
    """Allow a few differences, since rounding may decide a near tie in pruning either way."""
    return np.isclose(found, expected, rtol=1e-4).mean() > 0.97


def predictive_of(scorer, name="model"):
    return predictive_distribution(scorer.network.models[name])
