"""The batch fit: its coordinates and gradients, its restarts, and what it recovers and predicts."""

import numpy as np
import pytest
from benchmarks.measures import recovered
from benchmarks.paper.ours import padded
from scipy.special import softmax

from streamdeen.errors import StreamdeenError
from streamdeen.model import kalman
from streamdeen.model.backend import tf
from streamdeen.model.batch import fitting, initialise, predictive
from streamdeen.model.batch.optimise import AdamResult, FixedValues, decode, encode, penalised_elbo
from streamdeen.model.batch.types import Estimate, as_slots, observe
from streamdeen.model.elbo import elbo
from streamdeen.model.simulation import attend
from streamdeen.model.types import Chains, Posterior, Process, Sites, Start
from tests.support import planted

map_nested = tf.nest.map_structure


@pytest.fixture
def fitted():
    return planted.fitted()


def elbo_of(observed, theta, q):
    """Return the ELBO of an estimate under the random walk."""
    return float(
        elbo(as_slots(observed, theta), theta.parameters, map_nested(tf.constant, q), None)
    )


def test_the_looped_smoother_is_the_unrolled_one():
    random = np.random.default_rng(0)
    start = Start(np.array([0, 2, 4], np.int32), *random.uniform(0.5, 2, (2, 3, 2)))
    process = Process(np.diag([1.0, 0.6]), np.array([0.0, 0.4]), np.diag([0.3, 0.8]))
    given = map_nested(tf.constant, (start, process, Sites(*random.uniform(0, 3, (2, 5, 3, 2)))))
    np.testing.assert_allclose(kalman.smooth_long(*given), kalman.smooth(*given), atol=1e-12)


def test_decoding_reverses_encoding(fitted):
    estimate = map_nested(tf.constant, Estimate(fitted.theta, fitted.q))
    back = decode(fitted.observed, encode(estimate), estimate.theta.parameters.influence)
    map_nested(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-5), back, estimate)


def test_the_gradient_of_every_coordinate_matches_finite_differences():
    """This runs under ATTAS, with the noise of its sample held fixed."""
    random = np.random.default_rng(0)
    observed = observe(*np.array([[0, 0, 1, 2, 2], [0, 1, 0, 3, 0], [1, 2, 3, 4, 2], [1] * 5]))
    theta = initialise.first_theta(observed, communities=2, entries=2, influence=1.0)
    start = initialise.fit_chains.python_function(observed, theta, tf.fill([5, 2], 0.5))

    def normal(like):
        return tf.constant(random.normal(size=like.shape), tf.float32)

    point = map_nested(lambda x: x + 0.3 * normal(x), encode(start))
    fixed, noise = FixedValues(tf.constant(1.0), prior_steps=0.0), normal(point.chains.states.mean)
    leaves, (_, gradient) = tf.nest.flatten(point), penalised_elbo(observed, point, fixed, noise)

    def at(index, move):
        moved = [*leaves[:index], leaves[index] + move, *leaves[index + 1 :]]
        theta, q = decode(observed, tf.nest.pack_sequence_as(point, moved), fixed.influence)
        return float(elbo(as_slots(observed, theta), theta.parameters, q, noise))

    for index, slope in enumerate(tf.nest.flatten(gradient)):
        move = 0.003 * normal(slope)
        change = (at(index, move) - at(index, -move)) / 2
        assert float(tf.reduce_sum(slope * move)) == pytest.approx(change, rel=0.02, abs=1e-4)


def test_padding_leaves_the_elbo_as_it_is(fitted):
    observed, q = fitted.observed, fitted.q
    sizes = {"slots": planted.SLOTS + 2, "vertices": len(observed.born) + 3, "edges": 9000}
    early = map_nested(lambda x: np.concatenate([x[:2], x]), q)
    states = map_nested(lambda x: np.concatenate([x, x[:, :3]], axis=1), early.chains.states)
    larger = early._replace(chains=early.chains._replace(states=states))
    expected = pytest.approx(elbo_of(observed, fitted.theta, q), rel=1e-6)
    assert elbo_of(padded(observed, **sizes), fitted.theta, larger) == expected


def test_the_fit_recovers_communities_states_and_step_variance(fitted):
    assert recovered(planted.network()[1], fitted.responsibilities.argmax(axis=1)) > 0.93
    scale = fitted.theta.parameters.processes.states.scale
    assert np.diag(scale @ scale.T).mean() == pytest.approx(planted.TRUTH.step_variance, rel=0.35)
    states = fitted.q.chains.states
    found = softmax(states.mean[-1] + states.variance[-1] / 2, axis=0)
    true = softmax(planted.slots()[-1].states, axis=0)
    assert np.corrcoef(true.T, found.T)[:2, 2:].max(axis=1).min() > 0.93


def test_adam_improves_on_the_warm_start_and_learns_all_of_theta(fitted):
    observed, options = fitted.observed, planted.OPTIONS
    responsibilities = initialise.pooled_responsibilities(
        observed, options, np.random.default_rng(0)
    )
    start = fitting.warm_start(observed, options, responsibilities)
    assert elbo_of(observed, fitted.theta, fitted.q) == pytest.approx(fitted.elbo, rel=1e-5)
    assert fitted.elbo > elbo_of(observed, *start) + 10
    learned = encode(map_nested(tf.constant, Estimate(fitted.theta, fitted.q))).theta
    for before, after in zip(*map(tf.nest.flatten, (encode(start).theta, learned)), strict=True):
        moved = np.asarray(before != after)
        is_scale = any(after is scale for scale in learned.scales)
        np.testing.assert_equal(moved, np.tril(np.ones_like(moved)) if is_scale else True)


def test_attas_fits_a_directed_network():
    truth = planted.TRUTH._replace(directed=True, influence=1.0, birth_variance=6.0)
    observed, labels = planted.network(truth)
    options = planted.OPTIONS._replace(directed=True, attention=True)
    fitted = fitting.fit(observed, options)
    assert recovered(labels, fitted.responsibilities.argmax(axis=1)) > 0.9
    assert fitted.elbo > elbo_of(observed, fitted.theta, fitted.q) + 10, "attention explains steps"

    last = observed.edges.slot == planted.SLOTS - 1
    src, dst = observed.edges.src[last], observed.edges.dst[last]
    forwards = predictive.edge_probabilities(fitted, src, dst, seed=0)
    assert forwards.mean() > predictive.edge_probabilities(fitted, dst, src, seed=0).mean() + 0.1


@pytest.mark.parametrize("influence", [0.0, 1.0])
def test_a_forecast_takes_one_step_of_the_dynamics(fitted, influence):
    """With no uncertainty and no noise, it must be the simulator's step from the means."""
    theta, (states, weights, births) = fitted.theta, fitted.q.chains
    still = (each._replace(scale=0 * each.scale) for each in theta.parameters.processes)
    parameters = theta.parameters._replace(processes=Chains(*still), influence=influence)
    certain = (each._replace(variance=0 * each.variance) for each in (states, weights))
    q = Posterior(Chains(*certain, births), 0 * fitted.q.unseen)
    exact = fitted._replace(theta=theta._replace(parameters=parameters), q=q)

    (found,) = predictive.draw_mixtures(exact, planted.SLOTS - 1, 1, seed=0, ahead=True)
    h, last = states.mean[-1], planted.slots()[-1]
    expected = softmax(attend(h, last.src, last.dst) if influence else h, axis=0)
    np.testing.assert_allclose(found.shares[0, :-2], expected, rtol=1e-3)
    k = parameters.processes.weights.transition @ weights.mean[-1, 0]
    np.testing.assert_allclose(found.weights, softmax(k), rtol=1e-5)


def test_the_last_run_starts_from_the_best_finite_restart(fitted, monkeypatch):
    elbos, starts = iter([np.nan, -3.0, -1.0, -2.0, 0.0]), []

    def ascend(observed, start, *_):
        starts.append(start)
        return AdamResult(start, next(elbos))

    monkeypatch.setattr(fitting, "ascend", ascend)
    fitting.fit(fitted.observed, planted.OPTIONS._replace(restarts=4))
    assert starts[-1] is starts[2]


def test_a_fit_that_overflows_is_an_error(fitted):
    edges = fitted.observed.edges
    observed = fitted.observed._replace(edges=edges._replace(weight=edges.weight * 1e34))
    with pytest.raises(StreamdeenError, match="not finite"):
        fitting.fit(observed, planted.OPTIONS)


def test_probabilities_are_those_of_drawing_the_last_slot_again(fitted):
    """The reference draws h, k and then the edges themselves, and counts which pairs turn up."""
    random, (states, weights, _) = np.random.default_rng(1), fitted.q.chains
    prior, vertices = fitted.theta.parameters, len(fitted.observed.born)
    met = np.zeros((vertices, vertices))
    for _ in range(1500):
        h = random.normal(states.mean[-1], states.variance[-1] ** 0.5)
        unseen = random.normal(size=(random.poisson(fitted.q.unseen[-1]), 2))
        shares = softmax(np.vstack([h, prior.birth_mean + unseen * prior.birth_variance**0.5]), 0)
        k = random.normal(weights.mean[-1, 0], weights.variance[-1, 0] ** 0.5)
        mixture = shares * softmax(k) @ shares.T
        counts = random.multinomial(len(planted.slots()[-1].src), mixture.ravel())
        counts = counts.reshape(mixture.shape)[:vertices, :vertices]
        met += counts + counts.T > 0
    src, dst = np.triu_indices(vertices, k=1)
    error = predictive.edge_probabilities(fitted, src, dst, seed=0) - met[src, dst] / 1500
    assert np.abs(error).max() < 0.07
    assert abs(error.mean()) < 0.002


def test_memberships_are_less_certain_for_vertices_with_few_edges(fitted):
    edges = fitted.observed.edges
    mean, deviation = predictive.memberships(fitted, planted.SLOTS - 1, seed=0)
    np.testing.assert_allclose(mean.sum(axis=1), 1)
    order = np.argsort(np.bincount(np.append(edges.src, edges.dst), np.tile(edges.weight, 2)))
    assert deviation[order[:15]].mean() > 3 * deviation[order[-15:]].mean()
    last = planted.slots()[-1]
    true = softmax(np.log(softmax(last.states, axis=0)) + last.weights, axis=1)
    assert abs(np.corrcoef(true[order[-30:], 0], mean[order[-30:], 0])[0, 1]) > 0.97
