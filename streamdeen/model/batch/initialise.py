"""Starting points for the batch fit: first responsibilities π, a first θ, and a q to match them.

Restarts alternate between two kinds of first π. A sparse network needs the pooled kind, because
from a nearly symmetric start the paper's update of π makes every community a copy of one ranking
by popularity. A small dense network may reach a higher ELBO from the random kind.
"""

import numpy as np
from scipy import sparse

from streamdeen.model import elbo, kalman
from streamdeen.model.backend import Tensor, tf
from streamdeen.model.batch.types import (
    BatchOptions,
    Estimate,
    Observed,
    Theta,
    as_slots,
    first_slot,
)
from streamdeen.model.types import Chains, Marginals, Parameters, Posterior, Process, Sites

POOLED_EM_ITERATIONS = 150
PSEUDOCOUNT = 0.01
"""The edge ends that pooled EM adds to each vertex and community, so that no share is zero."""
FIRST_STEP_VARIANCE = 0.3
FIRST_BIRTH_VARIANCE = 4.0
SWEEPS = 20


def random_responsibilities(
    observed: Observed, options: BatchOptions, random: np.random.Generator
) -> np.ndarray:
    """Draw each edge's π from a flat Dirichlet distribution: [edge, community]."""
    responsibilities = random.dirichlet(np.ones(options.communities), len(observed.edges.src))
    return responsibilities.astype(np.float32)


def pooled_responsibilities(
    observed: Observed, options: BatchOptions, random: np.random.Generator
) -> np.ndarray:
    """Return π from a static mixture, fitted by EM to all slots pooled: [edge, community].

    Because the slots are pooled, a community has the same label in all of them.
    """
    edges, vertices = observed.edges, len(observed.born)
    keys, pair = np.unique(edges.src.astype(np.int64) * vertices + edges.dst, return_inverse=True)
    src, dst = np.divmod(keys, vertices)
    dst += vertices * options.directed  # as a receiver, a vertex has a second row
    weight = np.bincount(pair, edges.weight)
    incidence = sparse.csr_array(
        (np.tile(weight, 2), (np.append(src, dst), np.tile(np.arange(len(keys)), 2))),
        shape=(vertices * (1 + options.directed), len(keys)),
    )

    ends = random.exponential(size=(incidence.shape[0], options.communities))
    for _ in range(POOLED_EM_ITERATIONS):
        odds = ends[src] * ends[dst] / ends.sum(axis=0)
        responsibilities = odds / odds.sum(axis=1, keepdims=True)
        ends = incidence @ responsibilities + PSEUDOCOUNT
    return responsibilities[pair].astype(np.float32)


def first_theta(observed: Observed, communities: int, entries: int, influence: float) -> Theta:
    """Return the θ that a fit starts from, in which every chain is a random walk."""

    def walk(width: int, variance: float) -> Process:
        return Process(tf.eye(width), tf.zeros(width), variance**0.5 * tf.eye(width))

    parameters = Parameters(
        Chains(
            walk(entries, FIRST_STEP_VARIANCE), walk(communities, FIRST_STEP_VARIANCE), walk(1, 1.0)
        ),
        birth_mean=tf.zeros(entries),
        birth_variance=tf.fill([entries], FIRST_BIRTH_VARIANCE),
        influence=tf.constant(influence),
    )
    first_newcomers = tf.gather(observed.newcomers, first_slot(observed))
    return Theta(parameters, tf.zeros(communities), tf.math.log(first_newcomers))


@tf.function(jit_compile=True, autograph=False)
def fit_chains(observed: Observed, theta: Theta, responsibilities: Tensor) -> Estimate:
    """Bring q near its optimum for fixed π and θ, by natural-gradient sweeps that ignore ATTAS.

    Adam moves each slot separately, so it is slow to carry information along a long chain. A
    natural-gradient step runs a Kalman smoother, which carries it the whole way at once.
    """
    slots, parameters = as_slots(observed, theta), theta.parameters
    shape = (slots.newcomers.shape[0], *slots.starts.states.mean.shape)
    counts = elbo.state_counts(slots.edges, responsibilities, shape)
    ends = tf.reduce_sum(counts, axis=1, keepdims=True)
    community_edges = sum(tf.split(ends, shape[2] // responsibilities.shape[1], axis=2)) / 2
    total = tf.reduce_sum(community_edges, axis=2, keepdims=True)
    observed_counts = Chains(counts, community_edges, slots.newcomers[:, None, None])

    def sweep(sites: Chains[Sites], q: Posterior) -> tuple[Chains[Sites], Posterior]:
        marginals = map(kalman.smooth_long, slots.starts, parameters.processes, sites)
        q = q._replace(chains=Chains(*marginals))
        zeta = elbo.normalisers(slots, parameters, q)
        exposure = ends / zeta.states
        unseen = elbo.best_unseen(slots.starts.births, parameters, q.chains.births, exposure)
        expected_counts = observed_counts._replace(
            births=observed_counts.births + unseen[:, None, None]
        )
        rates = Chains(
            states=exposure * elbo.state_mass(slots, q),
            weights=total * kalman.expected_exp(q.chains.weights) / zeta.weights,
            births=kalman.expected_exp(q.chains.births),
        )
        sites = Chains(*map(kalman.step_sites, sites, q.chains, expected_counts, rates))
        return sites, q._replace(unseen=unseen)

    sites = Chains(*(_sites_of_count(count + 0.5) for count in observed_counts))
    blank = Chains(*(Marginals(*[tf.zeros_like(count)] * 3) for count in observed_counts))
    start = sites, Posterior(blank, unseen=tf.zeros_like(slots.newcomers))
    _, q = tf.while_loop(lambda *_: True, sweep, start, maximum_iterations=SWEEPS)
    return Estimate(theta, q)


def _sites_of_count(count: Tensor) -> Sites:
    """Return what a Poisson count says about its log-rate, as the site N(log count, 1 / count)."""
    return Sites(count, count * tf.math.log(count))
