"""Edge events as the columns of an Arrow table, and the limits that every source holds them to."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

Events: TypeAlias = pa.Table

DEFAULT_NETWORK = "default"
MAX_ID_LENGTH = 1024
"""Characters in a vertex id or a network's name. Neither may be empty."""
MAX_TIME = 1e11
"""Unix seconds either side of 1970. A present-day time in milliseconds lies beyond it."""
MAX_WEIGHT = 1e15
"""Weights run from zero to this, so that no sum of them overflows."""

SCHEMA = pa.schema(
    [
        ("src", pa.large_string()),
        ("dst", pa.large_string()),
        ("time", pa.float64()),
        ("weight", pa.float64()),
        ("network", pa.large_string()),
    ]
)


def make_events(src: Any, dst: Any, time: Any, weight: Any = None, network: Any = None) -> Events:
    """Join columns (lists, NumPy or Arrow arrays) whose values the caller has checked."""
    if weight is None:
        weight = pa.repeat(1.0, len(src))
    if network is None:
        network = pa.repeat(DEFAULT_NETWORK, len(src))
    return pa.table([src, dst, time, weight, network], schema=SCHEMA)


def concatenate(parts: Iterable[Events]) -> Events:
    return pa.concat_tables([SCHEMA.empty_table(), *parts]).combine_chunks()


def batches(events: Events, size: int) -> Iterator[Events]:
    """A file's events may be mapped from disk, so work on them goes a slice at a time."""
    return (events.slice(first, size) for first in range(0, len(events), size))


def rows_by(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each integer label, in rising order, with the rows that bear it."""
    order = np.argsort(labels, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if len(rows):
            yield int(labels[rows[0]]), rows


def split_by(events: Events, labels: np.ndarray) -> Iterator[tuple[int, Events]]:
    for label, rows in rows_by(labels):
        yield label, events if len(rows) == len(events) else events.take(rows)
