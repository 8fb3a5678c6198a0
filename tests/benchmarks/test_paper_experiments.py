"""The measures, folds and baselines that the benchmarks use to reproduce the paper."""

from itertools import product

import numpy as np
import pytest
from benchmarks import measures
from benchmarks.paper import folds
from benchmarks.paper.baselines import ammsb, counting, dm3sb
from benchmarks.paper.snapshots import Snapshots
from benchmarks.refit.forecasts import by_birth, log_likelihoods
from scipy import stats
from scipy.special import digamma, softmax

from streamdeen.model.batch.predictive import Mixture
from streamdeen.model.batch.types import observe

GROUP = np.arange(36) % 3
TRUE_P = np.where(GROUP[:, None] == GROUP, 0.7, 0.03)


@pytest.fixture(scope="module")
def blocks():
    drawn = np.random.default_rng(0).random((3, *TRUE_P.shape)) < TRUE_P
    return Snapshots(*np.nonzero(np.triu(drawn, k=1)), vertices=len(GROUP))


def test_auc_is_the_share_of_pairs_in_the_right_order():
    scores, positive = np.random.default_rng(0).integers([[5], [2]], size=(2, 40))
    wins = [np.sign(a - b) for a in scores[positive == 1] for b in scores[positive == 0]]
    assert measures.auc(scores, positive == 1) == pytest.approx((np.mean(wins) + 1) / 2)


def test_measures_of_labels():
    truth, found = np.array([0, 0, 1, 1]), np.array([1, 1, 1, 0])
    information = np.log(4 / 3) / 2 + np.log(2 / 3) / 4 + np.log(2) / 4
    mean_entropy = (np.log(2) + stats.entropy([1, 3])) / 2
    assert measures.nmi(truth, found) == pytest.approx(information / mean_entropy)
    assert measures.recovered(truth, found) == 0.75


def test_folds_hide_each_edge_of_the_last_slot_once(blocks):
    three, whole = folds.split(blocks, communities=3), blocks.adjacency()
    hidden = sum(fold.hidden.adjacency() for fold in three)
    np.testing.assert_equal(hidden, whole * [[[0]], [[0]], [[1]]])
    for fold in three:
        np.testing.assert_equal(fold.training.adjacency() + fold.hidden.adjacency(), whole)
        assert folds.held_out_auc(fold, fold.training.adjacency()[-1]) == 0.5
        assert folds.held_out_auc(fold, whole[-1]) == 1


@pytest.mark.parametrize("predict", [ammsb.predict, dm3sb.predict])
def test_the_baselines_find_planted_blocks(blocks, predict, monkeypatch):
    monkeypatch.setattr(dm3sb, "ROLES", (2, 3))
    monkeypatch.setattr(dm3sb, "CLUSTERS", (3,))
    fold = folds.split(blocks, communities=3)[0]
    assert folds.held_out_auc(fold, predict(fold)) > folds.held_out_auc(fold, TRUE_P) - 0.05


def test_the_dirichlet_multinomial_smooths_each_pairs_count():
    network = Snapshots(*np.array([[0, 1, 1], [0, 0, 1], [1, 1, 2]]), vertices=3)
    p = counting.dirichlet_multinomial(folds.Fold(network, network, communities=1))
    np.testing.assert_allclose(p[np.triu_indices(3, k=1)], np.array([3, 1, 2]) / 6)


def test_an_ammsb_step_is_the_sum_over_every_pair_of_roles():
    random = np.random.default_rng(0)
    counts = np.triu(random.poisson(1, (4, 4)), k=1)
    counts += counts.T
    model = ammsb.Blockmodel(random.uniform(0.5, 3, (4, 2)), np.array([2.0, 1.0]), 0.2)
    shares = np.exp(digamma(model.memberships) - digamma(model.memberships.sum(axis=1))[:, None])
    rates, expected = np.array([[2, 0.2], [0.2, 1]]), np.full((4, 2), 0.5)
    for a, b in product(range(4), repeat=2):
        joint = np.outer(shares[a], shares[b]) * stats.poisson.pmf(counts[a, b], rates)
        expected[a] += (a != b) * joint.sum(axis=1) / joint.sum()
    model, bound = ammsb.step(counts, model)
    np.testing.assert_allclose(model.memberships, expected)
    for _ in range(20):
        before, (model, bound) = bound, ammsb.step(counts, model)
        assert bound >= before


def test_a_forecasts_likelihoods_sum_to_one_over_the_known_pairs():
    shares = 0.8 * softmax(np.random.default_rng(0).normal(size=(1, 5, 2)), axis=1)
    each = log_likelihoods(Mixture(np.array([0.3, 0.7]), shares), *np.triu_indices(5, k=1))
    assert np.exp(each).sum() == pytest.approx(1)


def test_vertices_are_renumbered_by_birth():
    renumbered = by_birth(observe(*np.array([[0, 1, 2], [2, 0, 0], [3, 3, 1], [1, 1, 1]])))
    assert renumbered.born.tolist() == [0, 0, 1, 2]
    assert np.transpose(renumbered.edges[1:3]).tolist() == [[0, 1], [1, 2], [2, 3]]
