"""With a lag as long as the data and the same θ, the online objective is the batch one."""

import numpy as np
import pytest

from streamdeen.model import kalman, online
from streamdeen.model.backend import tensors, tf
from streamdeen.model.batch.optimise import Fixed, decode, encode, penalised_elbo
from streamdeen.model.batch.types import Estimate, Theta, observe
from streamdeen.model.elbo import elbo
from streamdeen.model.kalman import Gaussian
from streamdeen.model.online import inference
from streamdeen.model.online import inference as sweeps
from streamdeen.model.simulation import TrueParameters, settling_births, simulate
from streamdeen.model.types import Chains, Posterior, Slots

OPTIONS = online.OnlineOptions(communities=4, lag=3, attention=False, directed=False, seed=0)
FIRST_WEIGHTS, FIRST_LOG_RATE = np.float32([0.3, -0.2, 0.1, 0]), np.float32([3])
each = tf.nest.map_structure


def network():
    truth = TrueParameters(births=settling_births(30, 8))
    slots = simulate(truth, [80] * OPTIONS.lag, seed=0, loops=False)
    rows = [(0 * slot.src + t, *np.sort([slot.src, slot.dst], 0)) for t, slot in enumerate(slots)]
    pairs, counts = np.unique(np.concatenate(rows, axis=1), axis=1, return_counts=True)
    return observe(*pairs, counts)


def stream(observed, monkeypatch):
    """Run the online path with θ held still. Return θ, its last view of the slots, q and ELBO."""
    calls, fit = [], inference.fit_open_slots

    def watched(problem, sites, states):
        calls.append((problem, states, fit(problem, sites, states)))
        return calls[-1][-1]

    monkeypatch.setattr(sweeps, "fit", watched)
    model = first = online.new_model(OPTIONS)
    parameters = online.current_parameters(model, OPTIONS)
    _, weights, births = (np.diag(process.scale)[None] ** 2 for process in parameters.processes)
    priors = model.priors._replace(
        weights=Gaussian(FIRST_WEIGHTS[None], weights),
        births=Gaussian(FIRST_LOG_RATE[None], births),
    )
    model = model._replace(priors=priors)
    for slot in range(OPTIONS.lag):
        _, *pairs = (column[observed.edges.slot == slot] for column in observed.edges)
        model, elbo_per_edge = online.advance(
            model._replace(moments=first.moments), OPTIONS, *pairs
        )
    (edges, given, dormant_mass, _), states, last = calls[-1]
    start, sites = states.own(0)
    slots = Slots(edges, given.newcomers, np.float32(dormant_mass), Chains(start, *given.starts))
    marginals = kalman.smooth(*tensors((start, parameters.processes.states, sites)))
    q = Posterior(Chains(marginals, *last.q), last.unseen)
    theta = Theta(parameters, FIRST_WEIGHTS, FIRST_LOG_RATE)
    return Estimate(theta, q), slots, elbo_per_edge * observed.edges.weight.sum()


def test_the_objective_and_its_gradients_are_the_batch_ones(monkeypatch):
    observed = network()
    assert observed.newcomers.all(), "there are births in every slot"
    estimate, slots, reported = stream(observed, monkeypatch)
    point, slots = encode(each(tf.constant, estimate)), each(tf.constant, slots)
    batch, _ = penalised_elbo(observed, point, Fixed(tf.constant(0.0), prior_steps=0.0), None)
    assert reported == pytest.approx(float(batch), rel=1e-5)

    sample = np.random.default_rng(0).standard_normal(point.chains.states.mean.shape, np.float32)
    for influence, noise in ((tf.constant(0.0), None), (tf.constant(1.0), tf.constant(sample))):
        batch, expected = penalised_elbo(observed, point, Fixed(influence, prior_steps=0.0), noise)
        with tf.GradientTape() as tape:
            tape.watch(point)
            theta, q = decode(observed, point, influence)
            streamed = elbo(slots, theta.parameters, q, noise)
        assert float(streamed) == pytest.approx(float(batch), rel=1e-5)
        found = tape.gradient(streamed, point)
        each(
            lambda a, b: np.testing.assert_allclose(a, b, atol=1e-3),
            *map(shared, (found, expected)),
        )


def shared(gradient):
    """q and the steps' parameters. A stream's first priors are given, and not functions of θ."""
    theta = gradient.theta
    steps = theta.weights_transition, theta.births_transition, theta.births_intercept
    return gradient.chains, gradient.log_unseen, theta.scales.states, steps
