"""Each term of the ELBO against an independent reference: loops, dense Gaussians or samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from streamdeen.model import attention, elbo, kalman
from streamdeen.model.backend import tf
from streamdeen.model.elbo import (
    best_unseen,
    birth_bound,
    bound_logits,
    edge_bound,
    normalisers,
    state_counts,
)
from streamdeen.model.types import Chains, Edges, Process
from tests.support.toy import BORN, COMMUNITIES, EDGES, SLOTS, Toy, tensors


def lognormal_mean(mean, variance):
    return stats.lognorm(np.sqrt(variance), scale=np.exp(mean)).mean()


def slow_edge_bound(toy):
    """Return the paper's bound on the edges' term, maximised numerically over each edge's π."""
    h, k, _ = toy.q.chains
    newborn = lognormal_mean(toy.parameters.birth_mean, toy.parameters.birth_variance)
    total = 0.0
    for t, src, dst, weight in EDGES:
        zeta = toy.slots.dormant_mass + toy.q.unseen[t] * newborn
        zeta = zeta + sum(
            lognormal_mean(h.mean[t, v], h.variance[t, v]) for v in np.flatnonzero(t >= BORN)
        )
        log_share = h.mean[t] - np.log(zeta)
        log_weight = k.mean[t, 0] - np.log(lognormal_mean(k.mean[t, 0], k.variance[t, 0]).sum())
        joint = log_weight + log_share[src, :COMMUNITIES] + log_share[dst, -COMMUNITIES:]

        def loss(pi, joint=joint):
            return -(joint @ [pi, 1 - pi] + stats.entropy([pi, 1 - pi]))

        total -= weight * optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-9}).fun
    return total


@pytest.mark.parametrize("roles", [1, 2])
def test_the_edge_term(roles):
    toy = Toy(roles)
    assert_allclose(edge_bound(*toy.given()), slow_edge_bound(toy), rtol=1e-9)


def test_the_edge_term_is_a_lower_bound_on_the_expected_log_likelihood():
    toy = Toy()
    toy.q = toy.q._replace(unseen=np.zeros(SLOTS))
    h, k = np.exp(toy.sample("states", 20_000)), special.softmax(toy.sample("weights", 20_000), -1)
    expected = 0.0
    for t, src, dst, weight in EDGES:
        shares = h[:, t] / (h[:, t, t >= BORN].sum(axis=1, keepdims=True) + toy.slots.dormant_mass)
        expected += weight * np.log((k[:, t, 0] * shares[:, src] * shares[:, dst]).sum(1)).mean()
    assert expected - 1.5 < edge_bound(*toy.given()) < expected


def test_the_birth_term_against_a_sum_over_the_number_of_potential_vertices():
    toy, unseen = Toy(), np.arange(80)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    expected = 0.0
    for t, seen in enumerate(toy.slots.newcomers):
        rate, q = toy.q.chains.births, stats.poisson(toy.q.unseen[t])
        rates = np.exp(rate.mean[t, 0, 0] + np.sqrt(rate.variance[t, 0, 0]) * nodes)
        log_prior = weights @ stats.poisson(rates[:, None]).logpmf(seen + unseen) / weights.sum()
        expected += (
            q.pmf(unseen) @ (log_prior + np.log(special.comb(seen + unseen, seen))) + q.entropy()
        )
    slots, _, q = toy.given()
    assert_allclose(
        birth_bound(slots.starts.births, slots.newcomers, q.chains.births, q.unseen),
        expected,
        rtol=1e-9,
    )


def test_the_closed_form_for_the_unseen_vertices_is_where_the_elbo_is_flat():
    slots, parameters, q = Toy().given()
    for _ in range(200):
        pi = tf.nn.softmax(bound_logits(slots, parameters, q))
        ends = tf.reduce_sum(state_counts(slots.edges, pi, q.chains.states.mean.shape), 1, True)
        exposure = ends / normalisers(slots, parameters, q).states
        q = q._replace(
            unseen=best_unseen(slots.starts.births, parameters, q.chains.births, exposure)
        )
    with tf.GradientTape() as tape:
        tape.watch(q.unseen)
        bound = elbo.elbo(slots, parameters, q, None)
    assert_allclose(tape.gradient(bound, q.unseen), 0, atol=1e-8)


@pytest.mark.parametrize("kind", Chains._fields)
def test_the_prior_and_entropy_of_chains_against_dense_gaussians(kind):
    toy = Toy(roles=2)
    start, (a, b, scale) = getattr(toy.slots.starts, kind), getattr(toy.parameters.processes, kind)
    log_prior = entropy = 0.0
    for chain, first in enumerate(start.slot):
        means, covariances = getattr(toy.joints, kind)
        length, n = SLOTS - first, len(b)
        spread = np.einsum("ets,ef->tesf", covariances[chain, :, first:, first:], np.eye(n))
        q = stats.multivariate_normal(means[first:, chain].ravel(), spread.reshape(length * n, -1))
        unroll = np.linalg.inv(np.eye(length * n) - np.kron(np.eye(length, k=-1), a))
        shocks = np.kron(np.eye(length), scale @ scale.T)
        shocks[:n, :n] = np.diag(start.variance[chain])
        offsets = np.concatenate([start.mean[chain], *[b] * (length - 1)])
        p = stats.multivariate_normal(unroll @ offsets, unroll @ shocks @ unroll.T)
        log_prior += p.logpdf(q.mean) - np.trace(np.linalg.solve(p.cov, q.cov)) / 2
        entropy += q.entropy()

    start, process, marginals = tensors((start, Process(a, b, scale), getattr(toy.q.chains, kind)))
    assert_allclose(kalman.log_prior(start, process, marginals), log_prior, rtol=1e-9)
    assert_allclose(kalman.entropy(start, marginals), entropy, rtol=1e-9)


def slow_attention(h):
    """Return the paper's f by a plain loop, for states [..., slot, vertex, state]."""
    f = h.copy()
    for t, v in np.ndindex(SLOTS, len(BORN)):
        neighbours = [v] + [a + b - v for slot, a, b, _ in EDGES if slot == t and v in (a, b)]
        others = h[..., t, neighbours, :]
        weights = special.softmax((others * h[..., t, [v], :]).sum(-1), axis=-1)
        f[..., t, v, :] = (weights[..., None] * others).sum(-2)
    return f


def test_attention_against_a_loop_and_padding_edges_attend_to_nothing():
    toy = Toy()
    h = 20 * toy.q.chains.states.mean
    padded = Edges(*(np.append(column, np.zeros(2, column.dtype)) for column in toy.slots.edges))
    padded.dst[-1] = 2
    for scale in (1, 0.05):
        pull = attention.pull(*tensors((padded, scale * h)))
        assert_allclose(pull, slow_attention(scale * h) - scale * h, atol=1e-12)


def test_the_influence_term_is_what_attas_adds_to_the_random_walk():
    toy = Toy()
    h, scale = toy.sample("states", 100_000), toy.parameters.processes.states.scale
    step = stats.multivariate_normal(cov=scale @ scale.T).logpdf
    change, pull = np.diff(h, axis=1), toy.parameters.influence * (slow_attention(h) - h)[:, :-1]
    gain = (step(change - pull) - step(change)) * (np.arange(1, SLOTS)[:, None] > BORN)

    slots, parameters, q = toy.given()
    term = tf.function(
        lambda z: attention.influence_term(
            slots.edges, slots.starts.states, parameters, q.chains.states, z
        )
    )
    estimates = tf.map_fn(term, toy.random.normal(size=(3000, *h.shape[1:])))
    error = np.hypot(stats.sem(estimates), stats.sem(gain.sum((1, 2))))
    assert (
        abs(np.mean(estimates) - gain.sum((1, 2)).mean()) < 4 * error < abs(np.mean(estimates)) / 5
    )
