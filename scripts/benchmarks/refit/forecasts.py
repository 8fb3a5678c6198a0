"""Forecasts of the next window from the online model and from a batch fit, and their scores."""

from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from benchmarks.paper.ours import padded
from streamdeen.model import online
from streamdeen.model.batch import fitting
from streamdeen.model.batch.predictive import Mixture
from streamdeen.model.batch.types import BatchOptions, Estimate, Observed, observe
from streamdeen.model.types import Edges


def by_birth(observed: Observed) -> Observed:
    """Renumber the vertices in the order of their birth, as the online model takes them."""
    number, edges = np.argsort(np.argsort(observed.born, kind="stable")), observed.edges
    src, dst = np.sort([number[edges.src], number[edges.dst]], axis=0)
    return observe(edges.slot, src, dst, edges.weight)


def select(edges: Edges, chosen: np.ndarray) -> Edges:
    return Edges(*(column[chosen] for column in edges))


def streamed(observed: Observed, options: online.OnlineOptions) -> Iterator[Mixture]:
    """The online forecast after each slot."""
    model = online.new_model(options)
    for slot in range(len(observed.newcomers)):
        _, src, dst, weight = select(observed.edges, observed.edges.slot == slot)
        model, _ = online.advance(model, options, src, dst, weight)
        yield of_model(model)


def of_model(model: online.OnlineModel) -> Mixture:
    predictive = online.predictive_distribution(model)
    return Mixture(predictive.weights, predictive.shares.swapaxes(0, 1))


def refitted(observed: Observed, slot: int, options: BatchOptions) -> Mixture:
    """Return the forecast of a batch fit to the slots up to and including this one."""
    past = observe(*select(observed.edges, observed.edges.slot <= slot))
    slots, vertices, edges = len(observed.newcomers), len(observed.born), len(observed.edges.src)
    fitted = fitting.fit(padded(past, slots=slots, vertices=vertices, edges=edges), options)
    return of_estimate(Estimate(fitted.theta, fitted.q), len(past.born))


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
