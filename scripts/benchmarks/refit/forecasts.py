"""Forecasts of the next window from the online model and from a batch fit, and their scores."""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from benchmarks.paper.ours import padded
from streamdeen.model import online
from streamdeen.model.backend import arrays
from streamdeen.model.batch import fitting, initialise
from streamdeen.model.batch.optimise import ascend
from streamdeen.model.batch.predictive import Mixture
from streamdeen.model.batch.types import BatchOptions, Estimate, Observed, observe
from streamdeen.model.types import Edges


class Timed(NamedTuple):
    forecast: Mixture
    seconds: float  # that it took to make


def by_birth(observed: Observed) -> Observed:
    """Renumber the vertices in the order of their birth, as the online model takes them."""
    number, edges = np.argsort(np.argsort(observed.born, kind="stable")), observed.edges
    src, dst = np.sort([number[edges.src], number[edges.dst]], axis=0)
    return observe(edges.slot, src, dst, edges.weight)


def select(edges: Edges, chosen: np.ndarray) -> Edges:
    return Edges(*(column[chosen] for column in edges))


def streamed(observed: Observed, options: online.OnlineOptions) -> Iterator[Timed]:
    """Yield the online model's forecast after each slot."""
    model = online.new_model(options)
    for slot in range(len(observed.newcomers)):
        _, src, dst, weight = select(observed.edges, observed.edges.slot == slot)
        began = time.perf_counter()
        model, _ = online.advance(model, options, src, dst, weight)
        yield Timed(of_model(model), time.perf_counter() - began)


def of_model(model: online.OnlineModel) -> Mixture:
    predictive = online.predictive_distribution(model)
    return Mixture(predictive.weights, predictive.shares.swapaxes(0, 1))


def refitted(
    observed: Observed, slot: int, options: BatchOptions, steps: Sequence[int]
) -> Iterator[Timed]:
    """Fit the slots up to and including this one from the warm start, with each number of steps.

    The network is padded to its final size, so that one compiled program serves every slot. The
    refit is charged only for the share of that program's states that are real.
    """
    past = observe(*select(observed.edges, observed.edges.slot <= slot))
    slots, vertices, edges = len(observed.newcomers), len(observed.born), len(observed.edges.src)
    whole = padded(past, slots=slots, vertices=vertices, edges=edges)
    real_share = len(past.newcomers) * len(past.born) / (slots * vertices)

    began = time.perf_counter()
    shares = initialise.pooled_responsibilities(past, options, np.random.default_rng(options.seed))
    pooled_at = time.perf_counter()
    start = fitting.warm_start(whole, options, np.pad(shares, [(0, edges - len(shares)), (0, 0)]))
    starting = pooled_at - began + real_share * (time.perf_counter() - pooled_at)
    for count in steps:
        began = time.perf_counter()
        estimate = ascend(whole, start, options, count, options.seed).estimate if count else start
        forecast = of_estimate(arrays(estimate), len(past.born))
        yield Timed(forecast, starting + real_share * (time.perf_counter() - began))


def of_estimate(estimate: Estimate, vertices: int) -> Mixture:
    """Turn a batch estimate into a forecast, by E[exp h] and E[exp k] as the online model does."""
    (states, weights, _), process = estimate.q.chains, estimate.theta.parameters.processes.weights
    spread = process.transition**2 @ weights.variance[-1, 0] + np.sum(process.scale**2, axis=1)
    log_weights = process.transition @ weights.mean[-1, 0] + spread / 2
    log_mass = (states.mean + states.variance / 2)[-1, :vertices]
    return Mixture(softmax(log_weights), softmax(log_mass.astype(float), axis=0)[None])


def log_likelihoods(forecast: Mixture, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
    """Return each unordered pair's log-probability, given an edge between two known vertices."""
    shares, weights = forecast.shares[0].astype(float), forecast.weights
    total = (shares.sum(axis=0) ** 2 - (shares**2).sum(axis=0)) @ weights
    return np.log(2 * (shares[src] * shares[dst]) @ weights / total)
