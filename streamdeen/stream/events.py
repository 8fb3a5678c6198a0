"""Edge events as the columns of an Arrow table."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Events: TypeAlias = pa.Table

DEFAULT_NETWORK = "default"
BATCH = 2**16
"""Events of a file that are worked on at a time. They may be mapped from disk."""
_LONG_RUN = 1024

SCHEMA = pa.schema(
    [
        ("src", pa.large_string()),
        ("dst", pa.large_string()),
        ("time", pa.float64()),
        ("weight", pa.float64()),
        ("network", pa.large_string()),
    ]
)
_NO_EVENTS = pa.Table.from_batches([], SCHEMA)


def make_events(src: Any, dst: Any, time: Any, weight: Any = None, network: Any = None) -> Events:
    """Join columns (lists, NumPy or Arrow arrays) whose values the caller has checked."""
    if weight is None:
        weight = _repeated(1.0, pa.float64(), len(src))
    if network is None:
        network = _repeated(DEFAULT_NETWORK, pa.large_string(), len(src))
    return pa.table([src, dst, time, weight, network], schema=SCHEMA)


def _repeated(value: object, kind: pa.DataType, size: int) -> pa.ChunkedArray:
    """Its chunks are all one array."""
    chunk = pa.repeat(pa.scalar(value, kind), min(size, BATCH))
    return pa.chunked_array([chunk[: size - first] for first in range(0, size, BATCH)], kind)


def concatenate(parts: Iterable[Events]) -> Events:
    tables = list(parts)
    return pa.concat_tables(tables).combine_chunks() if tables else _NO_EVENTS


def batches(events: Events, size: int) -> Iterator[Events]:
    """A file's events may be mapped from disk, so work on them goes a slice at a time."""
    return (events.slice(first, size) for first in range(0, len(events), size))


def networks_of(events: Events) -> tuple[list[str], np.ndarray]:
    """The networks' names, and the number of each event's."""
    names = events["network"]
    if len(names) and pc.all(pc.equal(names, names[0])).as_py():
        return [names[0].as_py()], np.zeros(len(names), np.int32)
    coded = names.combine_chunks().dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


def rows_by(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each integer label, in rising order, with the rising rows that bear it."""
    order = np.arange(len(labels))
    if (labels[1:] < labels[:-1]).any():
        order = np.argsort(labels, kind="stable")
        labels = labels[order]
    edges = [0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist(), len(labels)]
    return ((int(labels[first]), order[first:end]) for first, end in pairwise(edges) if end)


def rows_of(events: Events, rows: np.ndarray) -> Events:
    """These rising rows. A long unbroken run is not copied; a short one would pin all the rest."""
    if len(rows) == len(events):
        return events
    if len(rows) >= _LONG_RUN and rows[-1] - rows[0] + 1 == len(rows):
        return events.slice(rows[0], len(rows))
    return events.take(rows)


def split_by(events: Events, labels: np.ndarray) -> Iterator[tuple[int, Events]]:
    return ((label, rows_of(events, rows)) for label, rows in rows_by(labels))
