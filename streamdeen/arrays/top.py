"""The largest values of an array, or of each of its rows."""

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel

_INFINITY = 0x7F800000


@lean_kernel
def choose(values: np.ndarray, limit: int, places: np.ndarray) -> int:
    """Write the rising places of the `limit` largest float32 above zero. Return their number.

    Of equal values the earlier win. Such floats sort as their bits do, so bisect for the bits that
    `limit` of them exceed: counting has no branch, and is far faster than keeping a heap.
    """
    bits, low, cut, ties = values.view(np.int32), 0, 0, 0
    if len(bits) > limit and _above(bits, 0) > limit:
        cut, ties = _INFINITY, limit
        while ties and cut - low > 1:
            middle = (low + cut) // 2
            above = _above(bits, middle)
            if above > limit:
                low = middle
            else:
                cut, ties = middle, limit - above
    count = 0
    for place in range(len(bits)):
        if bits[place] >= cut and (bits[place] > cut or ties) and count < limit:
            ties -= bits[place] == cut
            places[count] = place
            count += 1
    return count


@lean_kernel
def _above(bits: np.ndarray, cut: int) -> int:
    count, floor = np.int32(0), np.int32(cut)
    for place in range(len(bits)):
        count = np.int32(count + (bits[place] > floor))
    return int(count)


@kernel
def best_of_rows(offsets: np.ndarray, values: np.ndarray, limit: int) -> np.ndarray:
    """`choose` in each row, which runs from its offset to the next."""
    places, count = np.empty(min(len(values), limit * len(offsets)), np.int32), 0
    for row in range(len(offsets) - 1):
        found = choose(values[offsets[row] : offsets[row + 1]], limit, places[count:])
        for place in range(count, count + found):
            places[place] += offsets[row]
        count += found
    return places[:count]


@kernel
def ranked_in_rows(offsets: np.ndarray, values: np.ndarray, limit: int) -> np.ndarray:
    """The same, with each row's places in the order of falling value."""
    places, first = best_of_rows(offsets, values, limit), 0
    for row in range(len(offsets) - 1):
        end = first
        while end < len(places) and places[end] < offsets[row + 1]:
            place, at = places[end], end
            while at > first and values[places[at - 1]] < values[place]:
                places[at] = places[at - 1]
                at -= 1
            places[at] = place
            end += 1
        first = end
    return places


def runs(labels: np.ndarray) -> np.ndarray:
    """The offsets of the rows that equal labels form."""
    return np.flatnonzero(np.diff(labels, prepend=-1, append=-2)).astype(np.int32)


def largest(values: np.ndarray, limit: int) -> np.ndarray:
    """The places of up to `limit` largest values along the last axis, in no order."""
    limit = min(limit, values.shape[-1])
    return np.argpartition(-values, limit - 1, axis=-1)[..., :limit]
