"""The Numba loop that shares edges among communities, against whole-array NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamdeen.model.online.inference import assign_communities

RANDOM = np.random.default_rng(0)
SCALE = RANDOM.random(5, np.float32)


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
        src, dst, weight, mass, SCALE, np.zeros(0, np.float32), counts
    )
    assert_allclose(counts, expected, rtol=1e-5)
    assert_allclose(community_edges, weighted.sum(0), rtol=1e-5)
    assert log_likelihood == pytest.approx(weight @ np.log(odds.sum(1)), rel=1e-5)


def test_sampling_gives_whole_edges_in_proportion_to_the_responsibilities():
    mass, ends = np.ones((2, 1, 5), np.float32), np.int32([[0] * 1000, [1] * 1000])
    uniform = np.linspace(0, 1, 1000, endpoint=False, dtype=np.float32)
    community_edges, _ = assign_communities(
        *ends, np.ones(1000, np.float32), mass, SCALE, uniform, np.zeros_like(mass)
    )
    assert (community_edges == community_edges.round()).all()
    assert_allclose(community_edges, 1000 * SCALE / SCALE.sum(), atol=1)
