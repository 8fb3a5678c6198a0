"""The leaders of the communities, compared with sorting."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamdeen.forecast.leaders import community_leaders, peak_shares
from streamdeen.model.types import PredictiveDistribution


@given(st.integers(1, 30), st.integers(1, 2))
def test_leaders_match_a_plain_sort(vertices, roles):
    shares = np.random.default_rng(vertices).random((vertices, roles, 3), np.float32)
    expected = np.argsort(-shares.mean(axis=1), axis=0)[:5].T
    assert (community_leaders(PredictiveDistribution(None, shares, None, 0)) == expected).all()
    assert (peak_shares(shares) == shares[:, -1].max(axis=1)).all()
