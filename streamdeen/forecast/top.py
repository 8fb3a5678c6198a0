"""The largest values of each row, without a loop over rows."""

import numpy as np
from scipy import sparse


def best_of_each(rows: np.ndarray, values: np.ndarray, limit: int) -> np.ndarray:
    """The places of up to `limit` values (≥ 0) a row, ordered by row and then by falling value."""
    order = np.argsort(rows, kind="stable")
    return order[_best_of_runs(np.bincount(rows), values[order], limit)]


def prune(matrix: sparse.csr_array, limit: int) -> sparse.csr_array:
    """Keep the `limit` largest entries of each row."""
    counts = np.diff(matrix.indptr)
    kept = _best_of_runs(counts, matrix.data, limit)
    offsets = np.append(0, np.cumsum(np.minimum(counts, limit)))
    return sparse.csr_array((matrix.data[kept], matrix.indices[kept], offsets), matrix.shape)


def _best_of_runs(counts: np.ndarray, values: np.ndarray, limit: int) -> np.ndarray:
    """Sort one integer made of run, value and place in the run: that is far faster than argsort.

    The bits of a float that is not negative sort as the float does. Where 63 bits do not hold all
    three parts, the value loses its last digits.
    """
    place_bits = int(counts.max(initial=0)).bit_length()
    value_bits = min(31, 63 - place_bits - len(counts).bit_length())
    starts = np.cumsum(counts, dtype=np.int64) - counts
    keys = (2**31 - 1 - np.abs(values, dtype=np.float32).view(np.int32)).astype(np.int64)
    keys >>= 31 - value_bits
    keys <<= place_bits
    keys += np.repeat((np.arange(len(counts)) << (value_bits + place_bits)) - starts, counts)
    keys += np.arange(len(keys))
    keys.sort()

    kept = np.minimum(counts, limit)
    first = np.repeat(starts, kept)
    ranks = np.arange(len(first)) - np.repeat(np.cumsum(kept) - kept, kept)
    return first + (keys[first + ranks] & (2**place_bits - 1))


def largest(values: np.ndarray, limit: int) -> np.ndarray:
    """The places of up to `limit` largest values along the last axis, in no order."""
    limit = min(limit, values.shape[-1])
    return np.argpartition(-values, limit - 1, axis=-1)[..., :limit]
