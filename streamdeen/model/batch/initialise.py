"""First responsibilities, π: [edge, community]. Restarts take turns between two kinds.

A sparse network needs the pooled kind: from a nearly symmetric start, the paper's π makes every
community a copy of one ranking by popularity. A small dense one may climb higher from a random one.

Bring q near its optimum for given responsibilities, under a random walk and a first θ.

Adam moves each slot on its own, and is slow to carry news along a long chain. A natural-gradient
step, which is a Kalman smoother, carries it at once.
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
    describe,
    first_slot,
)
from streamdeen.model.types import Chains, Marginals, Parameters, Posterior, Process, Sites, Start

ITERATIONS = 150
PSEUDOCOUNT = 0.01
"""Edge ends that each vertex has in each community for free, so that no share is zero."""


def random_responsibilities(
    observed: Observed, options: BatchOptions, random: np.random.Generator
) -> np.ndarray:
    shares = random.dirichlet(np.ones(options.communities), len(observed.edges.src))
    return shares.astype(np.float32)


def pooled_responsibilities(
    observed: Observed, options: BatchOptions, random: np.random.Generator
) -> np.ndarray:
    """EM for the mixture with no dynamics, which gives a community one label in all slots."""
    edges, vertices = observed.edges, len(observed.born)
    keys, pair = np.unique(edges.src.astype(np.int64) * vertices + edges.dst, return_inverse=True)
    src, dst = np.divmod(keys, vertices)
    dst += vertices * options.directed  # a receiver has a row of its own
    weight = np.bincount(pair, edges.weight)
    incidence = sparse.csr_array(
        (np.tile(weight, 2), (np.append(src, dst), np.tile(np.arange(len(keys)), 2))),
        shape=(vertices * (1 + options.directed), len(keys)),
    )

    ends = random.exponential(size=(incidence.shape[0], options.communities))
    for _ in range(ITERATIONS):
        odds = ends[src] * ends[dst] / ends.sum(axis=0)
        responsibilities = odds / odds.sum(axis=1, keepdims=True)
        ends = incidence @ responsibilities + PSEUDOCOUNT
    return responsibilities[pair].astype(np.float32)


SWEEPS = 20
STEP_VARIANCE = 0.3
BIRTH_VARIANCE = 4.0


def first_theta(observed: Observed, communities: int, entries: int, influence: float) -> Theta:
    def walk(width: int, variance: float) -> Process:
        return Process(tf.eye(width), tf.zeros(width), variance**0.5 * tf.eye(width))

    parameters = Parameters(
        Chains(walk(entries, STEP_VARIANCE), walk(communities, STEP_VARIANCE), walk(1, 1.0)),
        birth_mean=tf.zeros(entries),
        birth_variance=tf.fill([entries], BIRTH_VARIANCE),
        influence=tf.constant(influence),
    )
    founders = tf.gather(observed.newcomers, first_slot(observed))
    return Theta(parameters, tf.zeros(communities), tf.math.log(founders))


@tf.function(jit_compile=True, autograph=False)
def warm_up(observed: Observed, theta: Theta, responsibilities: Tensor) -> Estimate:
    slots, parameters = describe(observed, theta), theta.parameters
    shape = (slots.newcomers.shape[0], *slots.starts.states.mean.shape)
    counts = elbo.state_counts(slots.edges, responsibilities, shape)
    ends = tf.reduce_sum(counts, axis=1, keepdims=True)
    sizes = sum(tf.split(ends, shape[2] // responsibilities.shape[1], axis=2)) / 2
    total = tf.reduce_sum(sizes, axis=2, keepdims=True)
    seen = Chains(counts, sizes, slots.newcomers[:, None, None])

    def sweep(sites: Chains[Sites], q: Posterior) -> tuple[Chains[Sites], Posterior]:
        q = q._replace(chains=Chains(*map(smooth_walk, slots.starts, parameters.processes, sites)))
        zeta = elbo.normalisers(slots, parameters, q)
        exposure = ends / zeta.states
        unseen = elbo.best_unseen(slots.starts.births, parameters, q.chains.births, exposure)
        drawn = seen._replace(births=seen.births + unseen[:, None, None])
        rates = Chains(
            states=exposure * elbo.state_mass(slots, q),
            weights=total * kalman.expected_exp(q.chains.weights) / zeta.weights,
            births=kalman.expected_exp(q.chains.births),
        )
        sites = Chains(*map(kalman.step_sites, sites, q.chains, drawn, rates))
        return sites, q._replace(unseen=unseen)

    sites = Chains(*(_log_count(count + 0.5) for count in seen))
    blank = Chains(*(Marginals(*[tf.zeros_like(count)] * 3) for count in seen))
    start = sites, Posterior(blank, unseen=tf.zeros_like(slots.newcomers))
    _, q = tf.while_loop(lambda *_: True, sweep, start, maximum_iterations=SWEEPS)
    return Estimate(theta, q)


def _log_count(count: Tensor) -> Sites:
    """What a Poisson count says about its log-rate."""
    return Sites(count, count * tf.math.log(count))


def smooth_walk(start: Start, process: Process, sites: Sites) -> Marginals:
    """`chains.smooth` for a random walk, as a loop, so that its code does not grow with time."""
    link = kalman.linked(start, sites.shift.shape[0])
    step = tf.linalg.diag_part(process.scale) ** 2

    def filter_on(before: tuple[Tensor, ...], now: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        linked, precision, shift = now
        mean = tf.where(linked > 0, before[0], start.mean)
        variance = tf.where(linked > 0, before[1] + step, start.variance)
        shrink = 1 / (1 + variance * precision)
        return shrink * (mean + variance * shift), shrink * variance

    def smooth_back(after: tuple[Tensor, ...], now: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        gain, mean, variance = now
        return mean + gain * (after[0] - mean), variance * (1 - gain) + gain**2 * after[1]

    mean, variance = tf.scan(filter_on, (link, *sites), (start.mean, start.variance))
    continues = tf.concat([link[1:], tf.zeros_like(link[:1])], axis=0)
    gain, last = continues * variance / (variance + step), (mean[-1], variance[-1])
    mean, variance = tf.scan(smooth_back, (gain, mean, variance), last, reverse=True)
    return Marginals(mean, variance, link * kalman.previous(gain) * variance)
