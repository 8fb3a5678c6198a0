"""The evidence lower bound (ELBO), as a sum of named terms (supplement, section 1.3).

The batch fit maximises `elbo` directly. Online inference computes the same bound a block of
vertices at a time, in `online.inference`, with the priors and the entropy as one term. It shares
the functions for the births with this module.
"""

from typing import NamedTuple

from streamdeen.model import attention, kalman
from streamdeen.model.backend import Tensor, tf
from streamdeen.model.types import Edges, Marginals, Parameters, Posterior, Slots, Start


class ElboTerms(NamedTuple):
    """The scalar terms whose sum is the ELBO."""

    edges: Tensor  # E[log p(edges, communities | h, k)] + H[π], with the normalisers bounded
    births: Tensor  # E[log p(L | λ)] + H[q(L)], and the choice of which vertices were seen
    priors: Tensor  # E[log p(h)] + E[log p(k)] + E[log p(λ)], with h as a random walk
    influence: Tensor  # what ATTAS adds to E[log p(h)]; zero for the random walk
    entropy: Tensor  # H[q(h)] + H[q(k)] + H[q(λ)]


class Normalisers(NamedTuple):
    """The variational parameters ζ, one for each softmax of the model."""

    states: Tensor  # ζₘ, of P(vertex | community): [slot, 1, state]
    weights: Tensor  # ζ_c, of P(community): [slot, 1, 1]


def elbo(slots: Slots, parameters: Parameters, q: Posterior, noise: Tensor) -> Tensor:
    """Return the ELBO, E[log p(edges, latent variables)] - E[log q], as a scalar.

    Under ATTAS, `noise` is standard normal, [slot, vertex, state], and the result is an unbiased
    estimate from that one sample. A `noise` of None selects the random walk.
    """
    return sum(elbo_terms(slots, parameters, q, noise))


def elbo_terms(slots: Slots, parameters: Parameters, q: Posterior, noise: Tensor) -> ElboTerms:
    """Return the terms that `elbo` adds up."""
    influence = tf.zeros_like(parameters.influence)
    if noise is not None:
        start = slots.starts.states
        influence = attention.influence_term(slots.edges, start, parameters, q.chains.states, noise)
    return ElboTerms(
        edges=edge_bound(slots, parameters, q),
        births=birth_bound(slots.starts.births, slots.newcomers, q.chains.births, q.unseen),
        priors=sum(map(kalman.log_prior, slots.starts, parameters.processes, q.chains)),
        influence=influence,
        entropy=sum(map(kalman.entropy, slots.starts, q.chains)),
    )


def edge_bound(slots: Slots, parameters: Parameters, q: Posterior) -> Tensor:
    """Return the edges' term, with ζ and π at their optima (supplement, sections 1.4 and 1.6).

    E[log p(edges, communities)] + H[π] ≥ Σₑ weightₑ · log Σₘ exp(logitₑₘ)

    The logits are those of `bound_logits`.
    """
    each = tf.reduce_logsumexp(bound_logits(slots, parameters, q), axis=1)
    return tf.reduce_sum(slots.edges.weight * each)


def bound_logits(slots: Slots, parameters: Parameters, q: Posterior) -> Tensor:
    """Return the logits whose softmax is the paper's π: [edge, community].

    For an edge (u, v), with ζ at its optimum (supplement, section 1.6):

        logitₘ = (E[kₘ] - log ζ_c) + (E[hᵤₘ] - log ζₘ) + (E[hᵥₘ] - log ζₘ)
    """
    edges, zeta = slots.edges, normalisers(slots, parameters, q)
    log_weights = q.chains.weights.mean - tf.math.log(zeta.weights)
    log_shares = q.chains.states.mean - tf.math.log(zeta.states)
    (_, vertices, entries), communities = log_shares.shape, log_weights.shape[2]
    src, dst = _end_rows(edges, vertices, entries // communities)
    rows = tf.reshape(log_shares, [-1, communities])
    return tf.gather(log_weights[:, 0], edges.slot) + tf.gather(rows, src) + tf.gather(rows, dst)


def normalisers(slots: Slots, parameters: Parameters, q: Posterior) -> Normalisers:
    """Return the ζ that make the bound on each softmax tightest (supplement, section 1.4).

    The normaliser Z of a softmax obeys -log Z ≥ 1 - Z/ζ - log ζ, and the best ζ is E[Z]:

        ζₘ = Σᵥ E[exp hᵥₘ] + η · E[exp hₘ of a newborn],    ζ_c = Σₘ E[exp kₘ]
    """
    seen = tf.reduce_sum(state_mass(slots, q), axis=1, keepdims=True) + slots.dormant_mass
    unseen = q.unseen[:, None, None] * newborn_mass(parameters)
    weights = tf.reduce_sum(kalman.expected_exp(q.chains.weights), axis=2, keepdims=True)
    # A slot from before the stream began has no vertices, and must not cause a division by zero.
    return Normalisers(tf.maximum(seen + unseen, 1e-20), weights)


def state_mass(slots: Slots, q: Posterior) -> Tensor:
    """Return E[exp h], or zero before a vertex's birth: [slot, vertex, state]."""
    states = q.chains.states
    return kalman.present(slots.starts.states, states.mean.shape[0]) * kalman.expected_exp(states)


def newborn_mass(parameters: Parameters) -> Tensor:
    """Return E[exp h] under the birth prior, which is also an unseen vertex's q: [state]."""
    return tf.exp(parameters.birth_mean + parameters.birth_variance / 2)


def state_counts(edges: Edges, responsibilities: Tensor, shape: tuple[int, int, int]) -> Tensor:
    """Return each vertex's expected edge ends in each role and community: [slot, vertex, state].

    `responsibilities` is π: [edge, community].
    """
    slots, vertices, entries = shape
    roles = entries // responsibilities.shape[1]
    weighted = edges.weight[:, None] * responsibilities
    counts = tf.math.unsorted_segment_sum(
        tf.concat([weighted, weighted], axis=0),
        tf.concat(_end_rows(edges, vertices, roles), axis=0),
        slots * vertices * roles,
    )
    return tf.reshape(counts, shape)


def birth_bound(start: Start, newcomers: Tensor, log_rate: Marginals, unseen: Tensor) -> Tensor:
    """Return the births' term, a scalar (section 2.4; supplement, sections 1.2 and 1.3).

    Each slot has L ~ Poisson(exp λ) potential vertices, of which the n `newcomers` get an edge.
    Under q, L is n plus a Poisson(η) number of `unseen` vertices. The term is the sum over slots of

        E[log p(L | λ) + log (L choose n)] + H[q(L)]
            = (n + η)·E[λ] - E[exp λ] - log n! + η - η·log η

    The binomial coefficient, which the paper lacks, counts the ways to choose which potential
    vertices were seen. With it, the expected log-factorials cancel. n and η are [slot].
    """
    each = (
        (newcomers + unseen) * log_rate.mean[:, 0, 0]
        - kalman.expected_exp(log_rate)[:, 0, 0]
        - tf.math.lgamma(newcomers + 1)
        + unseen
        - tf.math.xlogy(unseen, unseen)
    )
    return tf.reduce_sum(kalman.present(start, log_rate.mean.shape[0])[:, 0, 0] * each)


def best_unseen(
    start: Start, parameters: Parameters, log_rate: Marginals, exposure: Tensor
) -> Tensor:
    """Return the η that maximises the ELBO for a given exposure, [slot, 1, state]: [slot].

    It is the birth rate times the chance that a newborn gets no edge:

        η = exp(E[λ] - Σₘ exposureₘ · E[exp hₘ of a newborn])
    """
    expected_ends = tf.reduce_sum(exposure * newborn_mass(parameters), axis=[1, 2])
    begun = kalman.present(start, log_rate.mean.shape[0])[:, 0, 0]
    return begun * tf.exp(log_rate.mean[:, 0, 0] - expected_ends)


def _end_rows(edges: Edges, vertices: int, roles: int) -> tuple[Tensor, Tensor]:
    """Return the rows of each edge's two ends, in states that are reshaped to [row, community]."""
    first = edges.slot * vertices
    return (first + edges.src) * roles, (first + edges.dst) * roles + roles - 1
