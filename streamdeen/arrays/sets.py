"""Sorted arrays of integers as sets."""

import numpy as np


def find(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of `wanted` are among the sorted `keys`, and the places of those that are."""
    places = np.searchsorted(keys, wanted)
    found = places < len(keys)
    found[found] = keys[places[found]] == wanted[found]
    return found, places[found]


def marked(size: int, *numbers: np.ndarray) -> np.ndarray:
    """For each number below `size`, whether it is among these."""
    marks = np.zeros(size, bool)
    for each in numbers:
        marks[each] = True
    return marks


def distinct(size: int, *numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers that occur, sorted, and a table of each one's place among them. It sorts none."""
    marks = marked(size, *numbers)
    return np.flatnonzero(marks).astype(np.int32), np.cumsum(marks, dtype=np.int32) - 1
