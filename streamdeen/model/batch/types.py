"""The inputs and estimates of a batch fit, and their conversion to what the ELBO takes."""

from typing import NamedTuple

import numpy as np

from streamdeen.model.backend import Tensor, tf
from streamdeen.model.types import Chains, Edges, Parameters, Posterior, Process, Slots, Start


class BatchOptions(NamedTuple):
    """The choice of model, and how hard to work at fitting it."""

    communities: int
    attention: bool = False  # ATTAS if true, and otherwise the random walk
    directed: bool = False
    restarts: int = 5
    steps: int | None = None  # Adam's steps in the last run; by default, fewer for a large network
    seed: int = 0
    prior_steps: float = 10  # the weight, in steps, of a prior on each B; the paper has none

    @property
    def entries(self) -> int:
        """The length of a vertex's state: one entry for each role and community."""
        return self.communities * (1 + self.directed)


class Observed(NamedTuple):
    """A network over time, as the batch fit takes it.

    It can be padded without changing the ELBO. Empty slots may come first, and a vertex whose
    birth lies after the last slot is ignored.
    """

    edges: Edges
    born: Tensor  # the slot of each vertex's first edge: [vertex]
    newcomers: Tensor  # the number of vertices born in each slot: [slot]


class Theta(NamedTuple):
    """All of the parameters θ (section 2.5), including the means of k and λ in the first slot.

    Online inference lacks those two, because its chains start from forward messages.
    """

    parameters: Parameters
    first_weights: Tensor  # μ_k: [community]
    first_log_rate: Tensor  # μ_λ: [1]


class Estimate(NamedTuple):
    """The parameters and the variational posterior at some stage of a fit."""

    theta: Theta
    q: Posterior


def observe(slot: np.ndarray, src: np.ndarray, dst: np.ndarray, weight: np.ndarray) -> Observed:
    """Build an `Observed` from the distinct pairs of each slot. Every argument is [edge]."""
    length, vertices = slot.max() + 1, max(src.max(), dst.max()) + 1
    born = np.full(vertices, length, np.int32)
    np.minimum.at(born, np.append(src, dst), np.tile(slot, 2))
    slot, src, dst = np.array([slot, src, dst], np.int32)
    edges = Edges(slot, src, dst, weight.astype(np.float32))
    return Observed(edges, born, np.bincount(born, minlength=length)[:length].astype(np.float32))


def first_slot(observed: Observed) -> Tensor:
    """Return the first slot that has an edge: [1]."""
    return tf.reduce_min(observed.born, keepdims=True)


def as_slots(observed: Observed, theta: Theta) -> Slots:
    """Return the network as the ELBO takes it, with each chain starting from its prior under θ."""
    parameters, per_vertex = theta.parameters, [observed.born.shape[0], 1]
    starts = Chains(
        states=Start(
            observed.born,
            tf.tile(parameters.birth_mean[None], per_vertex),
            tf.tile(parameters.birth_variance[None], per_vertex),
        ),
        weights=_shared_start(observed, theta.first_weights, parameters.processes.weights),
        births=_shared_start(observed, theta.first_log_rate, parameters.processes.births),
    )
    return Slots(observed.edges, observed.newcomers, tf.zeros_like(parameters.birth_mean), starts)


def _shared_start(observed: Observed, mean: Tensor, process: Process) -> Start:
    """Return the prior of k or λ in the first slot (equations 3 and 10).

    Its variance is that of one step, the diagonal of B Bᵀ.
    """
    variance = tf.reduce_sum(tf.square(process.scale), axis=1)
    return Start(first_slot(observed), mean[None], variance[None])
