from itertools import chain, pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamdeen.arrays.top import best_of_rows, ranked_in_rows
from streamdeen.forecast.leaders import community_leaders, peaks
from streamdeen.model.types import PredictiveDistribution

VALUES = st.floats(-1, width=32) | st.sampled_from([0.0, 1.0, 1e-45, np.inf])


@given(st.lists(st.lists(VALUES)), st.integers(1, 4))
def test_the_best_of_each_row_against_a_plain_sort(rows, limit):
    offsets, values = np.int32(np.cumsum([0, *map(len, rows)])), np.float32([*chain(*rows)])
    expected = [
        place
        for first, end in pairwise(offsets)
        for place in sorted(range(first, end), key=lambda place: -values[place])[:limit]
        if values[place] > 0
    ]
    assert ranked_in_rows(offsets, values, limit).tolist() == expected
    assert best_of_rows(offsets, values, limit).tolist() == sorted(expected)


@given(st.integers(1, 30), st.integers(1, 2))
def test_leaders_against_a_plain_sort(vertices, roles):
    shares = np.random.default_rng(vertices).random((vertices, roles, 3), np.float32)
    expected = np.argsort(-shares.mean(axis=1), axis=0)[:5].T
    assert (community_leaders(PredictiveDistribution(None, shares, None, 0)) == expected).all()
    assert (peaks(shares) == shares[:, -1].max(axis=1)).all()
