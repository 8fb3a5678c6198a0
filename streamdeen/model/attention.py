"""ATTAS: after a slot, each vertex is pulled towards the neighbours that resemble it.

The step's mean is h + influence·(f - h), with f the paper's attention-weighted average.
"""

from typing import NamedTuple

from streamdeen.model import kalman
from streamdeen.model.backend import Tensor, tf
from streamdeen.model.types import Edges, Marginals, Parameters, Start


class Steps(NamedTuple):
    """A sample of the steps into each slot, zero where there is none: [slot, vertex, state]."""

    pull: Tensor  # f - h, at a sample of the slot before
    change: Tensor  # the expected change of h, given that sample


def pull(edges: Edges, states: Tensor) -> Tensor:
    """f - h: [slot, vertex, state]. It is zero for a vertex with no edge in the slot."""
    slots, vertices, entries = states.shape
    rows, h = slots * vertices, tf.reshape(states, [-1, entries])
    src, dst = edges.slot * vertices + edges.src, edges.slot * vertices + edges.dst
    own, other = tf.concat([src, dst], axis=0), tf.concat([dst, src], axis=0)
    real = tf.tile(edges.weight > 0, [2])

    h_own, h_other = tf.gather(h, own), tf.gather(h, other)
    to_self = tf.reduce_sum(h * h, axis=1)
    to_other = tf.where(real, tf.reduce_sum(h_own * h_other, axis=1), h.dtype.min)
    top = tf.stop_gradient(tf.maximum(to_self, tf.math.unsorted_segment_max(to_other, own, rows)))
    attention = tf.exp(to_other - tf.gather(top, own))
    total = tf.exp(to_self - top) + tf.math.unsorted_segment_sum(attention, own, rows)
    moved = tf.math.unsorted_segment_sum(attention[:, None] * (h_other - h_own), own, rows)
    return tf.reshape(moved / total[:, None], states.shape)


def sample_steps(edges: Edges, start: Start, q: Marginals, noise: Tensor) -> Steps:
    """Reparameterise by standard normal noise, [slot, vertex, state]."""
    deviation = tf.sqrt(q.variance) * noise
    regression = q.covariance / kalman.previous(q.variance)
    change = q.mean - kalman.previous(q.mean) + (regression - 1) * kalman.previous(deviation)
    link = kalman.linked(start, q.mean.shape[0])
    return Steps(link * kalman.previous(pull(edges, q.mean + deviation)), link * change)


def influence_term(
    edges: Edges, start: Start, parameters: Parameters, q: Marginals, noise: Tensor
) -> Tensor:
    """An unbiased estimate of E[log p(h)] under ATTAS less that under the random walk."""
    steps = sample_steps(edges, start, q, noise)
    offset = parameters.influence * steps.pull
    precision = kalman.step_precision(parameters.processes.states)
    return tf.reduce_sum(tf.einsum("tvj,ij->tvi", offset, precision) * (steps.change - offset / 2))


def force(
    edges: Edges, start: Start, parameters: Parameters, q: Marginals, noise: Tensor
) -> Tensor:
    """The influence term's gradient in the means, through the attention weights too."""
    with tf.GradientTape() as tape:
        tape.watch(q.mean)
        term = influence_term(edges, start, parameters, q, noise)
    return tape.gradient(term, q.mean)
