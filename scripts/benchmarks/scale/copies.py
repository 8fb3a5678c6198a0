"""Many copies of a real stream in one network. No id is in two of them."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.speed.turns import Window


def count_vertices(windows: Iterable[Window]) -> int:
    ends = [each for events, _ in windows for end in ("src", "dst") for each in events[end].chunks]
    return len(pa.chunked_array(ends).unique())


def copied(windows: Iterable[Window], count: int) -> Iterator[Window]:
    """Yield each window with its events `count` times over, and the copy's number in every id."""
    for events, end in windows:
        row, copy = np.divmod(np.arange(len(events) * count), count)
        many, labels = events.take(row), pa.array(copy).cast(pa.large_string())
        for name in ("src", "dst"):
            ids = pc.binary_join_element_wise(labels, many[name], pa.scalar(":", labels.type))
            many = many.set_column(many.column_names.index(name), name, ids)
        yield Window(many, end)
