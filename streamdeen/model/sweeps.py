"""Optimise the open slots: one XLA program that sweeps until the fit settles."""

from typing import NamedTuple

from streamdeen.model import attention, births, chains, learning, likelihood
from streamdeen.model.backend import Tensor, tf
from streamdeen.model.elbo import elbo
from streamdeen.model.records import Chains, Marginals, Parameters, Posterior, Sites, Slots

MAX_SWEEPS = 12
TOLERANCE = 2e-3
"""Sweeps stop when the log-likelihood of an edge moves by less than this on average."""
DRAWN_SWEEPS = 2
"""So many first sweeps draw a community for each new edge, where later ones share it out."""
WEIGHT_FLOOR = 0.1
MAX_FORCE = 1.0
"""Attention is nearly a hard choice, so its gradient has rare spikes. They are cut off here."""


class Noise(NamedTuple):
    """All the randomness of one fit."""

    edges: Tensor  # uniform, to draw a community for each new edge: [edge]
    states: Tensor  # standard normal, for ATTAS: [slot, vertex, state]; None for the random walk


class Fit(NamedTuple):
    sites: Chains[Sites]
    q: Posterior
    exposure: Tensor  # edge ends over ζ: [slot, 1, state]
    drift: Tensor  # what ATTAS adds to the step out of each slot: [slot, vertex, state]
    moments: learning.Moments
    elbo: Tensor
    sweeps: Tensor


class _Progress(NamedTuple):
    sweeps: Tensor
    sites: Chains[Sites]
    force: Tensor
    q: Posterior
    exposure: Tensor
    score: Tensor
    change: Tensor


@tf.function(jit_compile=True, autograph=False)
def fit(slots: Slots, parameters: Parameters, sites: Chains[Sites], noise: Noise) -> Fit:
    """Improve `sites`. Each new combination of shapes compiles once, so callers pad."""
    blank = Chains(*(Marginals(*[tf.zeros_like(each.shift)] * 3) for each in sites))
    start = _Progress(
        sweeps=tf.constant(0),
        sites=sites,
        force=blank.states.mean,
        q=Posterior(blank, unseen=tf.zeros_like(slots.newcomers)),
        exposure=blank.states.mean[:, :1],
        score=tf.zeros_like(parameters.influence),
        change=tf.ones_like(parameters.influence),
    )
    (done,) = tf.while_loop(
        lambda now: (now.sweeps < MAX_SWEEPS) & (now.change > TOLERANCE),
        lambda now: (_sweep(slots, parameters, noise, now),),
        (start,),
    )
    drift = blank.states.mean
    if noise.states is not None:
        drift = parameters.influence * attention.pull(slots.edges, done.q.chains.states.mean)
    moments = learning.moments(slots, done.q, noise.states)
    bound = elbo(slots, parameters, done.q, noise.states)
    return Fit(done.sites, done.q, done.exposure, drift, moments, bound, done.sweeps)


def _sweep(slots: Slots, parameters: Parameters, noise: Noise, now: _Progress) -> _Progress:
    pushed = now.sites.states._replace(shift=now.sites.states.shift + now.force)
    smoothed = map(
        chains.smooth, slots.starts, parameters.processes, now.sites._replace(states=pushed)
    )
    edges, q = slots.edges, Posterior(Chains(*smoothed), now.q.unseen)
    zeta = likelihood.normalisers(slots, parameters, q)
    logits = likelihood.predictive_logits(edges, q, zeta, WEIGHT_FLOOR)
    top = tf.reduce_max(logits, axis=1, keepdims=True)
    odds = tf.exp(logits - top)
    total = tf.reduce_sum(odds, axis=1, keepdims=True)
    responsibilities = tf.cond(
        now.sweeps < DRAWN_SWEEPS,
        lambda: _draw_newest(slots, odds / total, noise.edges),
        lambda: odds / total,
    )
    counts = likelihood.state_counts(edges, responsibilities, tuple(q.chains.states.mean.shape))
    ends = tf.reduce_sum(counts, axis=1, keepdims=True)
    exposure = ends / zeta.states
    unseen = births.best_unseen(slots, parameters, q.chains.births, exposure)

    # Given π, ζ and η, each entry x of each chain sees count·x - c·exp(x).
    roles = counts.shape[2] // logits.shape[1]
    sizes = sum(tf.split(ends, roles, axis=2)) / 2
    begun = chains.present(slots.starts.births, counts.shape[0])
    rates = Chains(
        states=exposure * likelihood.state_mass(slots, q),
        weights=tf.reduce_sum(sizes, axis=2, keepdims=True)
        * chains.expected_exp(q.chains.weights)
        / zeta.weights,
        births=begun * chains.expected_exp(q.chains.births),
    )
    observed = Chains(counts, sizes, (slots.newcomers + unseen)[:, None, None])
    sites = Chains(*map(chains.step_sites, now.sites, q.chains, observed, rates))

    force = now.force
    if noise.states is not None:
        force = attention.force(slots, parameters, q.chains.states, noise.states)
        force = tf.clip_by_value(force, -MAX_FORCE, MAX_FORCE)

    score = tf.reduce_sum(edges.weight * (top + tf.math.log(total))[:, 0])
    score = tf.math.divide_no_nan(score, tf.reduce_sum(edges.weight))
    change = tf.abs(score - now.score)
    return _Progress(
        now.sweeps + 1, sites, force, q._replace(unseen=unseen), exposure, score, change
    )


def _draw_newest(slots: Slots, responsibilities: Tensor, uniform: Tensor) -> Tensor:
    """Give each edge of the newest slot wholly to one community, drawn from its responsibilities.

    Idle communities are alike, and would share every edge equally and stay alike. A draw tells
    them apart.
    """
    communities = responsibilities.shape[1]
    below = tf.cumsum(responsibilities, axis=1)[:, :-1] < uniform[:, None]
    drawn = tf.one_hot(
        tf.reduce_sum(tf.cast(below, tf.int32), axis=1), communities, dtype=uniform.dtype
    )
    newest = slots.edges.slot == slots.newcomers.shape[0] - 1
    return tf.where(newest[:, None], drawn, responsibilities)
