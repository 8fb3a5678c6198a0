"""What a batch fit is given, and what it estimates."""

from typing import NamedTuple

import numpy as np

from streamdeen.model.backend import Tensor, tf
from streamdeen.model.types import Chains, Edges, Parameters, Posterior, Process, Slots, Start


class BatchOptions(NamedTuple):
    communities: int
    attention: bool = False
    directed: bool = False
    restarts: int = 5
    steps: int | None = None  # of Adam; by default, fewer for a larger network
    seed: int = 0
    prior_steps: float = 10  # the weight of the prior on each chain's B; the paper has none

    @property
    def entries(self) -> int:
        return self.communities * (1 + self.directed)


class Observed(NamedTuple):
    """A network over time. Empty slots may lead, and a vertex born after the last is left out."""

    edges: Edges
    born: Tensor  # the slot of each vertex's first edge: [vertex]
    newcomers: Tensor  # [slot]


class Theta(NamedTuple):
    """θ. The online path has no μ_k and μ_λ, since its chains start from forward messages."""

    parameters: Parameters
    first_weights: Tensor  # μ_k: [community]
    first_log_rate: Tensor  # μ_λ: [1]


class Estimate(NamedTuple):
    theta: Theta
    q: Posterior


def observe(slot: np.ndarray, src: np.ndarray, dst: np.ndarray, weight: np.ndarray) -> Observed:
    """From the distinct pairs of each slot."""
    length, vertices = slot.max() + 1, max(src.max(), dst.max()) + 1
    born = np.full(vertices, length, np.int32)
    np.minimum.at(born, np.append(src, dst), np.tile(slot, 2))
    slot, src, dst = np.array([slot, src, dst], np.int32)
    edges = Edges(slot, src, dst, weight.astype(np.float32))
    return Observed(edges, born, np.bincount(born, minlength=length)[:length].astype(np.float32))


def first_slot(observed: Observed) -> Tensor:
    """[1]."""
    return tf.reduce_min(observed.born, keepdims=True)


def describe(observed: Observed, theta: Theta) -> Slots:
    """All the slots as the ELBO takes them. Each chain starts from its prior under θ."""
    parameters, everyone = theta.parameters, [observed.born.shape[0], 1]
    starts = Chains(
        states=Start(
            observed.born,
            tf.tile(parameters.birth_mean[None], everyone),
            tf.tile(parameters.birth_variance[None], everyone),
        ),
        weights=_start(observed, theta.first_weights, parameters.processes.weights),
        births=_start(observed, theta.first_log_rate, parameters.processes.births),
    )
    return Slots(observed.edges, observed.newcomers, tf.zeros_like(parameters.birth_mean), starts)


def _start(observed: Observed, mean: Tensor, process: Process) -> Start:
    """A chain's first value is as uncertain as one of its steps."""
    variance = tf.reduce_sum(tf.square(process.scale), axis=1)
    return Start(first_slot(observed), mean[None], variance[None])
