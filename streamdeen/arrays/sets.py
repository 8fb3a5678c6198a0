"""Set operations on arrays of integers, by binary search or by masks."""

import numpy as np


def find(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Look up each of `wanted` in the sorted array `keys`.

    Return a mask of those that were found, and the positions in `keys` of the found ones only.
    """
    positions = keys.searchsorted(wanted)
    found = keys.take(positions, mode="clip") == wanted if len(keys) else positions < 0
    return found, positions[found]


def mask_of(size: int, *numbers: np.ndarray) -> np.ndarray:
    """Return a mask of length `size` that is true at every index in any of these arrays."""
    mask = np.zeros(size, bool)
    for each in numbers:
        mask[each] = True
    return mask


def new_numbers(stays: np.ndarray) -> np.ndarray:
    """Return the number of each entry that a mask marks, once the others have been removed."""
    return np.cumsum(stays, dtype=np.int32) - 1


def distinct(size: int, *numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct values of these arrays, and a table of each value's position.

    All values must be below `size`. For a value v that occurs, `values[position[v]] == v`, and
    the rest of the table is undefined. Unless the values are few, this does no sorting.
    """
    if 64 * sum(map(len, numbers)) < size:
        values = np.sort(np.concatenate(numbers))
        values = values[np.diff(values, prepend=-1) > 0].astype(np.int32)
    else:
        values = np.flatnonzero(mask_of(size, *numbers)).astype(np.int32)
    position = np.empty(size, np.int32)
    position[values] = np.arange(len(values), dtype=np.int32)
    return values, position


def ranges(firsts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the numbers from each of `firsts` up to its end, one range after another."""
    sizes = ends - firsts
    numbers: np.ndarray = np.arange(sizes.sum()) + (ends - np.cumsum(sizes)).repeat(sizes)
    return numbers
