"""Online inference against the batch ELBO, where the two should solve the same problem.

With a lag as long as the data no slot retires, so nothing is summarised in a forward message. If θ
and the first priors are also the same, the online objective is the batch one. Both tests use the
random walk on an undirected network, and say nothing about ATTAS.
"""

import numpy as np
import pytest

from streamdeen.model import kalman, online
from streamdeen.model.backend import tensors, tf
from streamdeen.model.batch.types import Theta, as_slots, observe
from streamdeen.model.elbo import bound_logits, elbo, elbo_terms
from streamdeen.model.kalman import Gaussian
from streamdeen.model.online import inference
from streamdeen.model.simulation import TrueParameters, settling_births, simulate
from streamdeen.model.types import Chains, Posterior

OPTIONS = online.OnlineOptions(communities=4, lag=3, attention=False, directed=False, seed=0)
FIRST_WEIGHTS, FIRST_LOG_RATE = np.float32([0.3, -0.2, 0.1, 0]), np.float32([3])


@pytest.fixture
def observed():
    truth = TrueParameters(births=settling_births(30, 8))
    slots = simulate(truth, [80] * OPTIONS.lag, seed=0, loops=False)
    rows = [(0 * slot.src + t, *np.sort([slot.src, slot.dst], 0)) for t, slot in enumerate(slots)]
    pairs, counts = np.unique(np.concatenate(rows, axis=1), axis=1, return_counts=True)
    network = observe(*pairs, counts)
    assert network.newcomers.all(), "there are births in every slot"
    return network


def fit_online(observed, monkeypatch):
    """Stream the slots through `online.advance`, with θ held fixed and the batch fit's priors.

    Return the arguments of the batch ELBO (the slots, θ and the online q), the last `OnlineFit`,
    and the ELBO per edge that `advance` reported. The slots are built by the batch code.
    """
    fits, fit_open_slots = [], inference.fit_open_slots

    def record(problem, sites, states):
        fits.append((states, fit_open_slots(problem, sites, states)))
        return fits[-1][1]

    monkeypatch.setattr(inference, "fit_open_slots", record)
    model = online.new_model(OPTIONS)
    parameters = online.current_parameters(model, OPTIONS)
    fixed = {"moments": model.moments, "step_variance": model.step_variance}
    _, weights, births = (np.diag(process.scale)[None] ** 2 for process in parameters.processes)
    priors = model.priors._replace(
        weights=Gaussian(FIRST_WEIGHTS[None], weights),
        births=Gaussian(FIRST_LOG_RATE[None], births),
    )
    model = model._replace(priors=priors)
    for slot in range(OPTIONS.lag):
        _, *pairs = (column[observed.edges.slot == slot] for column in observed.edges)
        model, reported = online.advance(model._replace(**fixed), OPTIONS, *pairs)

    states, fit = fits[-1]
    start, sites = states.views(0)
    marginals = kalman.smooth(*tensors((start, parameters.processes.states, sites)))
    q = Posterior(Chains(marginals, *fit.q), fit.unseen)
    slots = as_slots(observed, Theta(parameters, FIRST_WEIGHTS, FIRST_LOG_RATE))
    return tensors((slots, parameters, q)), fit, reported


def test_each_term_of_the_online_elbo_is_the_batch_one(observed, monkeypatch):
    """The online code adds its terms up from blocks, the shared chains and a Numba loop."""
    given, fit, reported = fit_online(observed, monkeypatch)
    expected = {name: float(term) for name, term in elbo_terms(*given, None)._asdict().items()}
    assert expected.pop("influence") == 0
    expected["chains"] = expected.pop("priors") + expected.pop("entropy")
    assert fit.terms._asdict() == pytest.approx(expected, rel=1e-4)
    total = reported * observed.edges.weight.sum()
    assert total == pytest.approx(float(elbo(*given, None)), rel=1e-5)


def largest_gradient(slots, parameters, q, *, online_responsibilities):
    """Differentiate the batch ELBO in the means of h, k and λ and in log η, by autodiff.

    π is held either at the paper's optimum, or where the online sweeps put it. The sweeps use
    E[exp x] in place of exp E[x], which adds half of each variance to the logits.
    """
    edges, (states, weights, _) = slots.edges, q.chains
    logits = bound_logits(slots, parameters, q).numpy()
    if online_responsibilities:
        h, k = states.variance.numpy(), weights.variance.numpy()
        t, src, dst, _ = (column.numpy() for column in edges)
        logits = logits + (k[t, 0] + h[t, src] + h[t, dst]) / 2
    counts = edges.weight[:, None] * tf.nn.softmax(logits)

    means = [chain.mean for chain in q.chains]
    with tf.GradientTape() as tape:
        tape.watch([means, q.unseen])
        edge_term = tf.reduce_sum(counts * bound_logits(slots, parameters, q))
        bound = sum(elbo_terms(slots, parameters, q, None)._replace(edges=edge_term))
    in_means, in_unseen = tape.gradient(bound, [means, q.unseen])
    return max(np.abs(each).max() for each in [*in_means, in_unseen * q.unseen])


def test_converged_sweeps_are_stationary_in_the_batch_elbo_given_their_own_responsibilities(
    observed, monkeypatch
):
    """The sweeps' hand-derived updates stop where TensorFlow's gradient of the batch ELBO is zero.

    This holds only for the means and η, with no floor on the community weights, and with π held
    at the sweeps' own. The variances are not checked, since `kalman.step_sites` narrows them on
    purpose. Nor is the fit an optimum of the ELBO under the paper's π, as the last line shows.
    """
    monkeypatch.setattr(inference, "WEIGHT_FLOOR", 0.0)
    monkeypatch.setattr(inference, "QUICK", inference.QUICK._replace(full_sweeps=1))
    early, _, _ = fit_online(observed, monkeypatch)
    monkeypatch.setattr(inference, "QUICK", inference.QUICK._replace(full_sweeps=500))
    converged, _, _ = fit_online(observed, monkeypatch)

    assert largest_gradient(*converged, online_responsibilities=True) < 0.005
    assert largest_gradient(*early, online_responsibilities=True) > 0.5
    assert largest_gradient(*converged, online_responsibilities=False) > 0.1
