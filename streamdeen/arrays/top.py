"""Top-k selection: find the largest values of an array, or of each row of a ragged array.

A ragged array is a flat array of values with offsets: row i is `values[offsets[i]:offsets[i + 1]]`.
"""

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel

_INFINITY_BITS = 0x7F800000


def largest(values: np.ndarray, limit: int) -> np.ndarray:
    """Return the indices of up to `limit` largest values along the last axis, in no set order."""
    limit = min(limit, values.shape[-1])
    return np.argpartition(-values, limit - 1, axis=-1)[..., :limit]


def run_offsets(labels: np.ndarray) -> np.ndarray:
    """Return the offsets that make a row of each run of equal labels."""
    is_offset = np.ones(len(labels) + 1, bool)
    np.not_equal(labels[1:], labels[:-1], out=is_offset[1:-1])
    return np.flatnonzero(is_offset).astype(np.int32)


@kernel
def best_of_rows(offsets: np.ndarray, values: np.ndarray, limit: int) -> np.ndarray:
    """Return the ascending indices of the `limit` largest values of each row.

    The values are float32, and only those above zero are selected. Of equal values the earlier win.
    """
    indices, count = np.empty(min(len(values), limit * len(offsets)), np.int32), 0
    for row in range(len(offsets) - 1):
        found = select_largest(values[offsets[row] : offsets[row + 1]], limit, indices[count:])
        for at in range(count, count + found):
            indices[at] += offsets[row]
        count += found
    return indices[:count]


@kernel
def ranked_in_rows(offsets: np.ndarray, values: np.ndarray, limit: int) -> np.ndarray:
    """Return the indices that `best_of_rows` selects, sorted within each row by falling value."""
    indices, first = best_of_rows(offsets, values, limit), 0
    for row in range(len(offsets) - 1):
        end = first
        while end < len(indices) and indices[end] < offsets[row + 1]:  # an insertion sort
            index, at = indices[end], end
            while at > first and values[indices[at - 1]] < values[index]:
                indices[at] = indices[at - 1]
                at -= 1
            indices[at] = index
            end += 1
        first = end
    return indices


@lean_kernel
def select_largest(values: np.ndarray, limit: int, indices: np.ndarray) -> int:
    """Write the ascending indices of the `limit` largest values to `indices`. Return their number.

    The values are float32, and only those above zero are selected. Of equal values the earlier win.

    Positive floats sort in the same order as their bits. So this bisects on the bits for a
    threshold that at most `limit` values exceed, and fills up with values equal to the threshold.
    Counting needs no branch, which makes it far faster than keeping a heap.
    """
    bits, low, threshold, equal_wanted = values.view(np.int32), 0, 0, 0
    if len(bits) > limit and _count_above(bits, 0) > limit:
        threshold, equal_wanted = _INFINITY_BITS, limit
        while equal_wanted and threshold - low > 1:
            middle = (low + threshold) // 2
            above = _count_above(bits, middle)
            if above > limit:
                low = middle
            else:
                threshold, equal_wanted = middle, limit - above
    count = 0
    for index in range(len(bits)):
        if bits[index] >= threshold and (bits[index] > threshold or equal_wanted) and count < limit:
            equal_wanted -= bits[index] == threshold
            indices[count] = index
            count += 1
    return count


@lean_kernel
def _count_above(bits: np.ndarray, threshold: int) -> int:
    """Count the values above `threshold`, in 32 bits so that more of them fit a vector register."""
    count, floor = np.int32(0), np.int32(threshold)
    for index in range(len(bits)):
        count = np.int32(count + (bits[index] > floor))
    return int(count)
