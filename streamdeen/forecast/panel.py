"""The panel: a weighted sample of the sources, whose lists stand for everyone's.

The level and the calibration of a forecast are sums over all its lists. Where most sources are
silent, ranking them all for that would cost far more than the window's events do. So those sums are
taken over a panel, whatever is published, and the probabilities do not depend on what is.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.sets import find, new_numbers

_ALWAYS_ALL = 1024
"""Up to this many sources, the panel is all of them."""
_FEWEST, _PER_ACTIVE_VERTEX, _MOST = 96, 1, 4096
"""Its size follows the last window's, so that sampling adds less noise than the outcomes have."""


class Panel(NamedTuple):
    """Some sources, each with the number of sources that it stands for."""

    sources: np.ndarray  # sorted
    weights: np.ndarray

    def weights_of(self, sources: np.ndarray) -> np.ndarray:
        """Return the weights of any sources, which are zero outside the panel."""
        weights, (found, rows) = np.zeros(len(sources)), find(self.sources, sources)
        weights[found] = self.weights[rows]
        return weights


def size_for(sources: int, active: int) -> int | None:
    """Return the panel's size after a window with so many `active` vertices, or None for all."""
    size = min(_FEWEST + _PER_ACTIVE_VERTEX * active, _MOST)
    return size if sources > max(_ALWAYS_ALL, 2 * (size + active)) else None


def draw(importance: np.ndarray, size: int, random: np.random.Generator) -> Panel:
    """Draw about `size` of the vertices, each with a chance in proportion to its importance.

    The draws are evenly spaced from one random start, which varies less than independent ones.
    """
    ends = np.cumsum(importance, dtype=np.float64)
    if not len(ends) or not ends[-1]:
        return Panel(np.zeros(0, np.int32), np.zeros(0))
    spacing = ends[-1] / size
    drawn = np.unique(ends.searchsorted(spacing * (random.random() + np.arange(size))))
    drawn = drawn[drawn < len(ends)].astype(np.int32)
    return Panel(drawn, np.maximum(spacing / importance[drawn], 1))


def keep_vertices(panel: Panel, stays: np.ndarray) -> Panel:
    """Keep the sources that a mask of vertices marks, renumbered as those are."""
    kept = stays[panel.sources]
    return Panel(new_numbers(stays)[panel.sources[kept]], panel.weights[kept])
