"""Plain decayed counts, the simplest forecast, against which a collapse of recall is measured."""

import numpy as np
from scipy import sparse

from streamdeen.stream.pairs import pair_keys

_DECAY = 0.9


class PlainCounts:
    """Ranks a source's past partners by the windows in which they met, decayed by 0.9 a window.

    It uses neither the pair memory nor the ranking of streamdeen, so it cannot fail with them.
    """

    def __init__(self) -> None:
        self._counts = sparse.csr_array((0, 0))

    def add_window(self, src: np.ndarray, dst: np.ndarray, vertices: int) -> None:
        """Count one window's distinct pairs, whose vertex numbers are all below `vertices`."""
        self._counts.resize((vertices, vertices))
        met = sparse.csr_array((np.ones(len(src)), (src, dst)), shape=(vertices, vertices))
        self._counts = _DECAY * self._counts + met

    def best(self, sources: np.ndarray, count: int) -> np.ndarray:
        """Return the pair keys of the `count` best partners of each of these distinct sources."""
        rows = self._counts[sources]
        row = np.arange(len(sources)).repeat(np.diff(rows.indptr))
        chosen = np.lexsort((-rows.data, row))[np.arange(len(row)) - rows.indptr[row] < count]
        return pair_keys(sources[row[chosen]], rows.indices[chosen])
