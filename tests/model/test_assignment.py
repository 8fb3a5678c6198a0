"""The Numba loops that share edges among communities, against whole-array NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamdeen.model.online.assignment import NO_SAMPLING, assign_communities, assign_two_sided

RANDOM = np.random.default_rng(0)
SCALE = RANDOM.random((1, 5), np.float32)


@pytest.mark.parametrize("roles", [1, 2])
def test_counts_and_log_likelihood_against_a_full_table_of_responsibilities(roles):
    mass, weight = RANDOM.random((6, roles, 5), np.float32), RANDOM.random(40, np.float32)
    src, dst = RANDOM.integers(6, size=(2, 40), dtype=np.int32)
    odds = mass[src, 0] * SCALE * mass[dst, -1]
    weighted, expected = weight[:, None] * odds / odds.sum(1, keepdims=True), np.zeros_like(mass)
    np.add.at(expected[:, 0], src, weighted)
    np.add.at(expected[:, -1], dst, weighted)

    counts = np.zeros_like(mass)
    community_edges, log_likelihood = assign_communities(
        src, dst, weight, mass, SCALE, NO_SAMPLING, counts
    )
    assert_allclose(counts, expected, rtol=1e-5)
    assert_allclose(community_edges, weighted.sum(0), rtol=1e-5)
    assert log_likelihood == pytest.approx(weight @ np.log(odds.sum(1)), rel=1e-5)


def test_sampling_gives_whole_edges_in_proportion_to_the_responsibilities():
    mass, ends = np.ones((2, 1, 5), np.float32), np.int32([[0] * 1000, [1] * 1000])
    uniform = np.linspace(0, 1, 1000, endpoint=False, dtype=np.float32)[:, None]
    community_edges, _ = assign_communities(
        *ends, np.ones(1000, np.float32), mass, SCALE, uniform, np.zeros_like(mass)
    )
    assert (community_edges == community_edges.round()).all()
    assert_allclose(community_edges, 1000 * SCALE[0] / SCALE.sum(), atol=1)


def test_two_sided_counts_and_log_likelihood_against_a_full_table():
    """The axes are edge, side of the source, mixture and community."""
    mass, weight = RANDOM.random((6, 2, 3, 4), np.float32), RANDOM.random(40, np.float32)
    src, dst = RANDOM.integers(6, size=(2, 40), dtype=np.int32)
    scale = RANDOM.random((3, 4), np.float32)
    odds = mass[src] * scale * mass[dst, ::-1]
    totals = odds.sum(axis=(1, 3), keepdims=True)
    weighted, expected = weight[:, None, None, None] * odds / totals, np.zeros_like(mass)
    np.add.at(expected, src, weighted)
    np.add.at(expected, dst, weighted[:, ::-1])

    for ends in ((src, dst), (dst, src)):
        counts = np.zeros((6, 2, 12), np.float32)
        community_edges, log_likelihood = assign_two_sided(
            *ends, weight, mass.reshape(counts.shape), scale, NO_SAMPLING, counts
        )
        assert_allclose(counts.reshape(mass.shape), expected, rtol=1e-5)
        assert_allclose(community_edges, weighted.sum(axis=(0, 1)).ravel(), rtol=1e-5)
        assert log_likelihood == pytest.approx(weight @ np.log(totals).sum((1, 2, 3)), rel=1e-5)


def test_each_two_sided_mixture_samples_a_side_and_a_community_by_its_own_number():
    mass, ends = RANDOM.random((2, 2, 6), np.float32), np.int32([[0] * 1000, [1] * 1000])
    scale, counts = RANDOM.random((2, 3), np.float32), np.zeros_like(mass)
    uniform = np.linspace([0, 1], [1, 0], 1000, endpoint=False, dtype=np.float32)
    assign_two_sided(*ends, np.ones(1000, np.float32), mass, scale, uniform, counts)
    odds = (mass[0] * mass[1, ::-1]).reshape(2, 2, 3) * scale
    assert (counts == counts.round()).all()
    expected = 1000 * odds / odds.sum(axis=(0, 2), keepdims=True)
    assert_allclose(counts[0].reshape(odds.shape), expected, atol=1.5)
