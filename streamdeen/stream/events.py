"""Represent events as an Arrow table, and build, join and split such tables.

An event says that vertex `src` interacted with vertex `dst` at `time`, in Unix seconds, with some
`weight`, in the named `network`.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, TypeAlias
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Events: TypeAlias = pa.Table
"""An Arrow table with the columns of `SCHEMA`, and one row for each event."""

DEFAULT_NETWORK = "default"
BATCH = 2**16
"""How many events of a file are worked on at a time, since they may not all fit in memory."""
_LONG_RUN = 1024
"""The fewest consecutive rows that `take_rows` returns as a slice rather than a copy."""
_INVISIBLE = re.compile(
    "[\u00ad\u034f\u061c\u115f\u1160\u17b4\u17b5\u180b-\u180f\u200b-\u200f\u202a-\u202e\u2060-\u206f"
    "\ufe00-\ufe0f\ufeff\ufff0-\ufff8\U0001bca0-\U0001bca3\U0001d173-\U0001d17a\U000e0000-\U000e0fff]"
)
"""Unicode's default ignorable code points, as they are after NFKC."""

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
    """Make events from columns (lists, NumPy or Arrow arrays) whose values are already checked.

    The weight defaults to 1 and the network to `DEFAULT_NETWORK`.
    """
    if weight is None:
        weight = _repeated(1.0, pa.float64(), len(src))
    if network is None:
        network = _repeated(DEFAULT_NETWORK, pa.large_string(), len(src))
    return pa.table([src, dst, time, weight, network], schema=SCHEMA)


def _repeated(value: object, kind: pa.DataType, size: int) -> pa.ChunkedArray:
    """Return a constant column. Its chunks share one buffer, so it takes little memory."""
    chunk = pa.repeat(pa.scalar(value, kind), min(size, BATCH))
    return pa.chunked_array([chunk[: size - first] for first in range(0, size, BATCH)], kind)


def split_targets(cells: Any, separator: str | None = None) -> tuple[pa.Array, np.ndarray]:
    """Give each of several targets its own row. Return the targets, and the cell that each is from.

    `cells` is an Arrow array of texts, or of lists of texts. With a `separator`, each text is split
    there and trimmed, and empty parts are dropped. A cell without any target gives one null, so
    that it is refused like any missing id.
    """
    targets = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    rows = np.arange(len(targets))
    if pa.types.is_nested(targets.type):
        targets, rows = pc.list_flatten(targets), pc.list_parent_indices(targets).to_numpy()
    if separator is not None:
        parts = pc.split_pattern(targets.fill_null(""), separator)
        targets = pc.utf8_trim_whitespace(pc.list_flatten(parts))
        kept = np.asarray(pc.not_equal(targets, ""))
        targets, rows = targets.filter(kept), rows[pc.list_parent_indices(parts).to_numpy()][kept]
    if len(bare := np.flatnonzero(np.bincount(rows, minlength=len(cells)) == 0)):
        rows = np.concatenate([rows, bare])
        order = np.argsort(rows, kind="stable")
        targets = pa.concat_arrays([targets, pa.nulls(len(bare), targets.type)]).take(order)
        rows = rows[order]
    return targets, rows


def folded(ids: Any) -> pa.Array:
    """Return ids after Unicode's NFKC case folding, which also drops invisible characters."""
    ids = ids.combine_chunks() if isinstance(ids, pa.ChunkedArray) else ids
    ids = ids if isinstance(ids, pa.Array) else pa.array(ids, pa.large_string())
    if pc.all(pc.string_is_ascii(ids), min_count=0).as_py():
        return pc.ascii_lower(ids)
    coded = ids.dictionary_encode()
    texts = (normalize("NFKC", each).casefold() for each in coded.dictionary.to_pylist())
    return pa.array((normalize("NFKC", _INVISIBLE.sub("", x)) for x in texts), ids.type).take(
        coded.indices
    )


def concatenate(parts: Iterable[Events]) -> Events:
    """Join tables of events into one with contiguous columns. No parts give an empty table."""
    tables = list(parts)
    return pa.concat_tables(tables).combine_chunks() if tables else _NO_EVENTS


def copy_of(events: Events) -> Events:
    """Copy events into buffers of their own. Those of a slice also hold the rows around it."""
    if not len(events):
        return _NO_EVENTS
    return pa.table([pa.concat_arrays(each.chunks) for each in events.columns], schema=SCHEMA)


def batches(events: Events, size: int) -> Iterator[Events]:
    """Yield slices of at most `size` events, so that events mapped from disk are not all loaded."""
    return (events.slice(first, size) for first in range(0, len(events), size))


def networks_of(events: Events) -> tuple[list[str], np.ndarray]:
    """Return the distinct network names, and for each event the index of its network's name."""
    names = events["network"]
    if len(names) and pc.all(pc.equal(names, names[0])).as_py():
        return [names[0].as_py()], np.zeros(len(names), np.int32)
    coded = names.combine_chunks().dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


def group_rows(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each distinct integer label with the indices of its rows, both in ascending order."""
    order = np.arange(len(labels))
    if (labels[1:] < labels[:-1]).any():
        order = np.argsort(labels, kind="stable")
        labels = labels[order]
    bounds = [0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist(), len(labels)]
    return ((int(labels[first]), order[first:end]) for first, end in pairwise(bounds) if end)


def take_rows(events: Events, rows: np.ndarray) -> Events:
    """Select events by their row indices, which must be distinct and ascending.

    A long run of consecutive rows is sliced without copying. A short one is copied, because a slice
    would keep the whole table in memory for the sake of a few rows.
    """
    if len(rows) == len(events):
        return events
    if len(rows) >= _LONG_RUN and rows[-1] - rows[0] + 1 == len(rows):
        return events.slice(rows[0], len(rows))
    return events.take(rows)


def split_by(events: Events, labels: np.ndarray) -> Iterator[tuple[int, Events]]:
    """Group events by an integer label for each. Yield the labels, ascending, with their events."""
    return ((label, take_rows(events, rows)) for label, rows in group_rows(labels))
