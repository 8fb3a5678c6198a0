"""ATTAS, the attention augmented state space (section 2.3).

After a slot, each vertex is pulled towards those of its neighbours that resemble it. With the sum
over the vertex itself and its neighbours in that slot (equations 6 to 8):

    fᵥ = Σᵢ wᵥᵢ hᵢ,    wᵥᵢ ∝ exp(hᵥ · hᵢ)
    hᵥ[t+1] ~ N(hᵥ + influence · (fᵥ - hᵥ), B Bᵀ)

An influence of 1 is the paper's model, and an influence of 0 is the random walk. This module
serves the batch fit, and `online.influence` serves the online model.
"""

from typing import NamedTuple

from streamdeen.model import kalman
from streamdeen.model.backend import Tensor, tf
from streamdeen.model.types import Edges, Marginals, Parameters, Start


class Steps(NamedTuple):
    """One sample from q of the step into each slot: [slot, vertex, state].

    Both fields are zero where the vertex did not exist in the previous slot.
    """

    pull: Tensor  # f - h, at a sample of the previous slot's states
    change: Tensor  # E[h[t] - h[t-1]], given that sample


def pull(edges: Edges, states: Tensor) -> Tensor:
    """Return f - h, the way from each state to its attention-weighted average (equations 7, 8).

    `states` and the result are [slot, vertex, state]. The pull is zero for a vertex that has no
    edge in the slot.
    """
    slots, vertices, entries = states.shape
    rows, h = slots * vertices, tf.reshape(states, [-1, entries])
    src, dst = edges.slot * vertices + edges.src, edges.slot * vertices + edges.dst
    own, other = tf.concat([src, dst], axis=0), tf.concat([dst, src], axis=0)
    is_real = tf.tile(edges.weight > 0, [2])

    h_own, h_other = tf.gather(h, own), tf.gather(h, other)
    to_self = tf.reduce_sum(h * h, axis=1)
    to_other = tf.where(is_real, tf.reduce_sum(h_own * h_other, axis=1), h.dtype.min)
    # Subtracting each vertex's largest logit keeps its softmax from overflowing.
    top = tf.stop_gradient(tf.maximum(to_self, tf.math.unsorted_segment_max(to_other, own, rows)))
    attention = tf.exp(to_other - tf.gather(top, own))
    total = tf.exp(to_self - top) + tf.math.unsorted_segment_sum(attention, own, rows)
    moved = tf.math.unsorted_segment_sum(attention[:, None] * (h_other - h_own), own, rows)
    return tf.reshape(moved / total[:, None], states.shape)


def sample_steps(edges: Edges, start: Start, q: Marginals, noise: Tensor) -> Steps:
    """Sample the states as mean + √variance · noise, and return the steps out of that sample.

    `noise` is standard normal: [slot, vertex, state]. Only the earlier end of a step is sampled.
    The later end is integrated out, since its mean given the earlier one has a closed form.
    """
    deviation = tf.sqrt(q.variance) * noise
    regression = q.covariance / kalman.previous(q.variance)
    change = q.mean - kalman.previous(q.mean) + (regression - 1) * kalman.previous(deviation)
    link = kalman.linked(start, q.mean.shape[0])
    return Steps(link * kalman.previous(pull(edges, q.mean + deviation)), link * change)


def influence_term(
    edges: Edges, start: Start, parameters: Parameters, q: Marginals, noise: Tensor
) -> Tensor:
    """Return what ATTAS adds to the random walk's E[log p(h)], a scalar.

    With d = influence · (f - h) in slot t - 1, this is

        Σₜ Σᵥ E[dᵀ (B Bᵀ)⁻¹ (h[t] - h[t-1] - d/2)]

    It has no closed form, so it is estimated without bias from one reparameterised sample
    (supplement, section 1.5). `noise` is standard normal: [slot, vertex, state].
    """
    steps = sample_steps(edges, start, q, noise)
    offset = parameters.influence * steps.pull
    precision = kalman.step_precision(parameters.processes.states)
    return tf.reduce_sum(tf.einsum("tvj,ij->tvi", offset, precision) * (steps.change - offset / 2))
