import numpy as np

from streamdeen.arrays.sets import ranges


def test_ranges_may_be_empty_overlap_and_come_in_any_order():
    firsts, ends = np.array([7, 3, 0, 1, 9]), np.array([9, 3, 2, 4, 9])
    assert ranges(firsts, ends).tolist() == [7, 8, 0, 1, 1, 2, 3]
    assert ranges(firsts[:0], ends[:0]).tolist() == []
