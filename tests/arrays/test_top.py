"""Top-k selection, compared with sorting."""

from itertools import chain, pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamdeen.arrays.top import best_of_rows, ranked_in_rows

VALUES = st.floats(-1, width=32) | st.sampled_from([0.0, 1.0, 1e-45, np.inf])


@given(st.lists(st.lists(VALUES)), st.integers(1, 4))
def test_the_best_of_each_row_match_a_plain_sort(rows, limit):
    offsets, values = np.int32(np.cumsum([0, *map(len, rows)])), np.float32([*chain(*rows)])
    expected = [
        index
        for first, end in pairwise(offsets)
        for index in sorted(range(first, end), key=lambda index: -values[index])[:limit]
        if values[index] > 0
    ]
    assert ranked_in_rows(offsets, values, limit).tolist() == expected
    assert best_of_rows(offsets, values, limit).tolist() == sorted(expected)
