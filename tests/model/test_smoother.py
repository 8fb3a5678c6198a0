"""The Kalman smoother and the sites, against dense Gaussians and numerical optimisation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from streamdeen.model import kalman
from streamdeen.model.kalman import Gaussian
from streamdeen.model.types import Process, Sites, Start
from tests.support.toy import tensors

SLOTS = 5
RANDOM = np.random.default_rng(0)
START = Start(
    np.array([0, 2, 4], np.int32), RANDOM.normal(size=(3, 2)), RANDOM.uniform(1, 9, (3, 2))
)
PROCESS = Process(np.diag([1.0, 0.6]), np.array([0.0, 0.4]), np.diag([0.3, 0.8]))
SITES = Sites(RANDOM.uniform(0, 3, (SLOTS, 3, 2)), RANDOM.normal(size=(SLOTS, 3, 2)))


@pytest.mark.parametrize(("chain", "entry"), list(np.ndindex(3, 2)))
def test_the_smoother_against_a_dense_joint_gaussian(chain, entry):
    first = START.slot[chain]
    steps = SLOTS - first - 1
    difference = np.eye(steps + 1) - PROCESS.transition[entry, entry] * np.eye(steps + 1, k=-1)
    variances = np.array(
        [START.variance[chain, entry], *[PROCESS.scale[entry, entry] ** 2] * steps]
    )
    offsets = np.array([START.mean[chain, entry], *[PROCESS.intercept[entry]] * steps])
    precision, shift = (each[first:, chain, entry] for each in SITES)
    covariance = np.linalg.inv(difference.T / variances @ difference + np.diag(precision))
    mean = covariance @ (difference.T @ (offsets / variances) + shift)

    q = [each[first:, chain, entry] for each in kalman.smooth(*tensors((START, PROCESS, SITES)))]
    assert_allclose(q, [mean, np.diag(covariance), [0, *np.diag(covariance, -1)]], atol=1e-12)


def test_a_forward_message_stands_for_the_retired_slots():
    start = START._replace(slot=np.zeros(3, np.int32))
    whole = kalman.smooth(*tensors((start, PROCESS, SITES)))
    message = Gaussian(start.mean, start.variance)
    for slot in range(2):
        message = kalman.predict(kalman.update(message, *(each[slot] for each in SITES)), PROCESS)
    recent = Sites(*(each[2:] for each in SITES))
    lagged = kalman.smooth(*tensors((Start(start.slot, *message), PROCESS, recent)))
    assert_allclose(
        [lagged.mean, lagged.variance], [whole.mean[2:], whole.variance[2:]], atol=1e-12
    )


def best_gaussian(mean, variance, count, exposure):
    """Return the mean and variance that maximise E[count·x - exposure·exp x] - KL(q ‖ prior)."""

    def loss(point):
        m, v = point[0], np.exp(point[1])
        kl = ((m - mean) ** 2 + v) / variance / 2 - np.log(v) / 2
        return exposure * np.exp(m + v / 2) - count * m + kl

    bounds = [(-30, 10), (-8, 4)]
    m, log_v = optimize.minimize(loss, [mean - 1, 0], jac="3-point", bounds=bounds, tol=1e-14).x
    return m, np.exp(log_v)


@pytest.mark.parametrize("exposure", [1e-6, 0.01, 1.0, 100.0])
@pytest.mark.parametrize(("mean", "variance"), [(0.0, 6.0), (3.0, 0.2), (-12.0, 25.0)])
def test_a_silent_slot_against_numerical_optimisation(mean, variance, exposure):
    after = kalman.update_on_silence(
        Gaussian(np.array([mean]), np.array([variance])), np.array(exposure)
    )
    assert_allclose(
        np.ravel(after), best_gaussian(mean, variance, 0, exposure), rtol=2e-3, atol=1e-4
    )


@pytest.mark.parametrize("count", [0.0, 1.0])
def test_repeated_steps_on_a_site_reach_the_variational_optimum(count):
    start = tensors(Start(np.zeros(1, np.int32), np.ones((1, 1)), np.ones((1, 1))))
    process = tensors(Process(np.eye(1), np.zeros(1), np.eye(1)))
    sites = tensors(Sites(*np.zeros((2, 1, 1, 1))))
    for _ in range(40):
        q = kalman.smooth(start, process, sites)
        sites = kalman.step_sites(sites, q, count, 2 * kalman.expected_exp(q))
    assert_allclose(np.ravel(q[:2]), best_gaussian(1, 1, count, 2), atol=1e-6)


def test_the_divergence_is_what_the_log_prior_and_the_entropy_leave():
    """Those two are held to independent references in test_elbo.py."""
    has_started = np.arange(len(SITES.shift))[:, None, None] >= START.slot[:, None]
    start, process, sites = tensors((START, PROCESS, Sites(*(has_started * np.array(SITES)))))
    q = kalman.smooth(start, process, sites)
    expected = -kalman.log_prior(start, process, q) - kalman.entropy(start, q)
    assert expected > 1
    assert_allclose(kalman.divergence(start, process, sites, q), expected, rtol=1e-9)
