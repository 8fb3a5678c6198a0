"""Pair memory as sparse matrices, in the form that kernels take."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from streamdeen.arrays.kernels import kernel, total_of
from streamdeen.forecast.memory import Memory
from streamdeen.forecast.top import best_of_rows


class Ties(NamedTuple):
    """Compressed rows: [src, dst]."""

    offsets: np.ndarray
    dst: np.ndarray
    values: np.ndarray

    def transposed(self) -> "Ties":
        return _from_matrix(self._matrix().T)

    def both_ways(self, *, directed: bool) -> "Ties":
        """The sum with its transpose."""
        if not directed:
            return self._replace(values=2 * self.values)
        return _from_matrix(self._matrix() + self._matrix().T)

    def steps(self, width: int) -> "Ties":
        """A random walk's transitions along each row's strongest ties. Faint ties lead on less."""
        kept = best_of_rows(self.offsets, self.values, width)
        sizes = np.minimum(np.diff(self.offsets), width)
        values = self.values.take(kept) / (1 + _row_sums(self)).repeat(sizes)
        return Ties(
            np.cumulative_sum(sizes, dtype=np.int32, include_initial=True),
            self.dst.take(kept),
            values,
        )

    def _matrix(self) -> sparse.csr_array:
        return sparse.csr_array(self[::-1], shape=(len(self.offsets) - 1,) * 2)


class Listings(NamedTuple):
    """Each source's past partners, and the rows of those pairs in memory."""

    offsets: np.ndarray
    dst: np.ndarray
    rows: np.ndarray

    def weighed(self, of_rows: np.ndarray) -> Ties:
        """Every weight is above zero."""
        return Ties(self.offsets, self.dst, np.ascontiguousarray(of_rows).take(self.rows))


def listings(memory: Memory) -> Listings:
    offsets = np.searchsorted(memory.keys, np.arange(memory.vertices + 1) << 32)
    return Listings(offsets.astype(np.int32), memory.keys.astype(np.int32), memory.rows)


def no_ties(vertices: int) -> Ties:
    return Ties(np.zeros(vertices + 1, np.int32), np.zeros(0, np.int32), np.zeros(0, np.float32))


def _from_matrix(matrix: sparse.sparray) -> Ties:
    rows = matrix.tocsr()
    return Ties(rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data)


@kernel
def _row_sums(ties: Ties) -> np.ndarray:
    sums = np.zeros(len(ties.offsets) - 1, np.float32)
    for row in range(len(sums)):
        sums[row] = total_of(ties.values[ties.offsets[row] : ties.offsets[row + 1]])
    return sums
