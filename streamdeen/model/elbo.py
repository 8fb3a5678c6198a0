"""The evidence lower bound, as a sum of named terms.

The mixture over edges: its normalisers ζ, the responsibilities π, and the counts they imply.

Poisson births: L ~ Poisson(exp λ) potential vertices, of which the newcomers are seen.

q(L) is Poisson(η) shifted by the newcomers, and an unseen vertex keeps the birth prior.
"""

from typing import NamedTuple

from streamdeen.model import attention, kalman
from streamdeen.model.backend import Tensor, tf
from streamdeen.model.types import Edges, Marginals, Parameters, Posterior, Slots, Start


class ElboTerms(NamedTuple):
    edges: Tensor
    births: Tensor
    priors: Tensor
    influence: Tensor
    entropy: Tensor


def elbo_terms(slots: Slots, parameters: Parameters, q: Posterior, noise: Tensor) -> ElboTerms:
    """`noise` samples the states for ATTAS; None means the random walk."""
    influence = tf.zeros_like(parameters.influence)
    if noise is not None:
        states = slots.starts.states
        influence = attention.influence_term(
            slots.edges, states, parameters, q.chains.states, noise
        )
    return ElboTerms(
        edges=edge_bound(slots, parameters, q),
        births=birth_bound(slots.starts.births, slots.newcomers, q.chains.births, q.unseen),
        priors=sum(map(kalman.log_prior, slots.starts, parameters.processes, q.chains)),
        influence=influence,
        entropy=sum(map(kalman.entropy, slots.starts, q.chains)),
    )


def elbo(slots: Slots, parameters: Parameters, q: Posterior, noise: Tensor) -> Tensor:
    return sum(elbo_terms(slots, parameters, q, noise))


class Normalisers(NamedTuple):
    states: Tensor  # ζ_m: [slot, 1, state]
    weights: Tensor  # ζ_c: [slot, 1, 1]


def state_mass(slots: Slots, q: Posterior) -> Tensor:
    """E[exp h], and zero before a vertex's birth: [slot, vertex, state]."""
    states = q.chains.states
    return kalman.present(slots.starts.states, states.mean.shape[0]) * kalman.expected_exp(states)


def normalisers(slots: Slots, parameters: Parameters, q: Posterior) -> Normalisers:
    """The ζ that make the bound -log Z ≥ 1 - Z/ζ - log ζ tightest: the expectations of Z."""
    seen = tf.reduce_sum(state_mass(slots, q), axis=1, keepdims=True) + slots.dormant_mass
    unseen = q.unseen[:, None, None] * newborn_mass(parameters)
    weights = tf.reduce_sum(kalman.expected_exp(q.chains.weights), axis=2, keepdims=True)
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


def newborn_mass(parameters: Parameters) -> Tensor:
    """E[exp h] under the birth prior: [state]."""
    return tf.exp(parameters.birth_mean + parameters.birth_variance / 2)


def best_unseen(start: Start, parameters: Parameters, rate: Marginals, exposure: Tensor) -> Tensor:
    """The η that maximises the ELBO: [slot]. Exposure, [slot, 1, state], is edge ends over ζ."""
    expected_ends = tf.reduce_sum(exposure * newborn_mass(parameters), axis=[1, 2])
    begun = kalman.present(start, rate.mean.shape[0])[:, 0, 0]
    return begun * tf.exp(rate.mean[:, 0, 0] - expected_ends)


def birth_bound(start: Start, seen: Tensor, rate: Marginals, unseen: Tensor) -> Tensor:
    """E[log p(L | λ) + log (L choose newcomers)] + H[q(L)].

    The binomial coefficient counts which of the potential vertices were the seen ones. With it,
    the expected log-factorials cancel.
    """
    each = (
        (seen + unseen) * rate.mean[:, 0, 0]
        - kalman.expected_exp(rate)[:, 0, 0]
        - tf.math.lgamma(seen + 1)
        + unseen
        - tf.math.xlogy(unseen, unseen)
    )
    return tf.reduce_sum(kalman.present(start, rate.mean.shape[0])[:, 0, 0] * each)
