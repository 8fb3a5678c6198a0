"""The mixture over edges: its normalisers ζ, the responsibilities π, and the counts they imply."""

from typing import NamedTuple

from streamdeen.model import births, chains
from streamdeen.model.backend import Tensor, tf
from streamdeen.model.records import Edges, Parameters, Posterior, Slots


class Normalisers(NamedTuple):
    states: Tensor  # ζ_m: [slot, 1, state]
    weights: Tensor  # ζ_c: [slot, 1, 1]


def state_mass(slots: Slots, q: Posterior) -> Tensor:
    """E[exp h], and zero before a vertex's birth: [slot, vertex, state]."""
    states = q.chains.states
    return chains.present(slots.starts.states, states.mean.shape[0]) * chains.expected_exp(states)


def normalisers(slots: Slots, parameters: Parameters, q: Posterior) -> Normalisers:
    """The ζ that make the bound -log Z ≥ 1 - Z/ζ - log ζ tightest: the expectations of Z."""
    seen = tf.reduce_sum(state_mass(slots, q), axis=1, keepdims=True) + slots.dormant_mass
    unseen = q.unseen[:, None, None] * births.newborn_mass(parameters)
    weights = tf.reduce_sum(chains.expected_exp(q.chains.weights), axis=2, keepdims=True)
    # A slot from before the stream began holds nothing, and must not divide by zero.
    return Normalisers(tf.maximum(seen + unseen, 1e-20), weights)


def _rows(edges: Edges, vertices: int, roles: int) -> tuple[Tensor, Tensor]:
    """Where the two ends of each edge lie, once states are reshaped to [row, community]."""
    first = edges.slot * vertices
    return (first + edges.src) * roles, (first + edges.dst) * roles + roles - 1


def bound_logits(slots: Slots, parameters: Parameters, q: Posterior) -> Tensor:
    """The paper's log π, up to a constant for each edge: [edge, community]."""
    edges, zeta = slots.edges, normalisers(slots, parameters, q)
    log_weights = q.chains.weights.mean - tf.math.log(zeta.weights)
    log_shares = q.chains.states.mean - tf.math.log(zeta.states)
    (_, vertices, entries), communities = log_shares.shape, log_weights.shape[2]
    src, dst = _rows(edges, vertices, entries // communities)
    shares = tf.reshape(log_shares, [-1, communities])
    return (
        tf.gather(log_weights[:, 0], edges.slot) + tf.gather(shares, src) + tf.gather(shares, dst)
    )


def edge_bound(slots: Slots, parameters: Parameters, q: Posterior) -> Tensor:
    """E[log p(edges, communities)] + H[π], with ζ and π at their optima."""
    each = tf.reduce_logsumexp(bound_logits(slots, parameters, q), axis=1)
    return tf.reduce_sum(slots.edges.weight * each)


def state_counts(edges: Edges, responsibilities: Tensor, shape: tuple[int, int, int]) -> Tensor:
    """The expected ends of edges at each vertex, by role and community: [slot, vertex, state]."""
    slots, vertices, entries = shape
    roles = entries // responsibilities.shape[1]
    weighted = edges.weight[:, None] * responsibilities
    counts = tf.math.unsorted_segment_sum(
        tf.concat([weighted, weighted], axis=0),
        tf.concat(_rows(edges, vertices, roles), axis=0),
        slots * vertices * roles,
    )
    return tf.reshape(counts, shape)
