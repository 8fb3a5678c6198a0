"""The largest values of each row, without a loop over rows."""

import numpy as np
from scipy import sparse


def best_of_each(rows: np.ndarray, values: np.ndarray, limit: int) -> np.ndarray:
    """The places of up to `limit` values (≥ 0) a row, ordered by row and then by falling value."""
    # The bits of a float that is not negative sort as the float does.
    falling = ~values.astype(np.float32).view(np.uint32)
    order = np.argsort(rows.astype(np.int64) << 32 | falling)
    counts = np.bincount(rows)
    rank = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    return order[rank < limit]


def prune(matrix: sparse.csr_array, limit: int) -> sparse.csr_array:
    """Keep the `limit` largest entries of each row."""
    counts = np.diff(matrix.indptr)
    kept = best_of_each(np.repeat(np.arange(len(counts)), counts), matrix.data, limit)
    offsets = np.append(0, np.cumsum(np.minimum(counts, limit)))
    return sparse.csr_array((matrix.data[kept], matrix.indices[kept], offsets), matrix.shape)


def largest(values: np.ndarray, limit: int) -> np.ndarray:
    """The places of up to `limit` largest values along the last axis, in no order."""
    limit = min(limit, values.shape[-1])
    return np.argpartition(-values, limit - 1, axis=-1)[..., :limit]
