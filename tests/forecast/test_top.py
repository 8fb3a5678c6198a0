import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamdeen.forecast.top import best_of_each


@given(st.lists(st.tuples(st.integers(0, 5), st.floats(0, width=32))), st.integers(1, 4))
def test_the_best_of_each_row_against_a_plain_sort(entries, limit):
    rows, values = np.array(entries).reshape(-1, 2).T
    ordered = sorted(range(len(rows)), key=lambda place: (rows[place], -values[place]))
    expected = [each for row in range(6) for each in [p for p in ordered if rows[p] == row][:limit]]
    assert best_of_each(rows.astype(int), values, limit).tolist() == expected
