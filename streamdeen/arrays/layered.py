"""An immutable table in which an update costs only as much as the rows that have changed.

A large network has millions of vertices and pairs, of which few change in a window. Their table is
therefore kept in two layers: a base, and on top of it the rows that were changed or added since.
Nothing is written in place. Successive versions of a table share one base, and so do their
checkpoints.
"""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from streamdeen.arrays.resources import SPAN, in_threads, spans
from streamdeen.arrays.sets import distinct, find

SMALL_TABLE_ROWS = 8192
"""A table with at most this many rows is so cheap to rewrite that layers are not worth keeping."""


T = TypeVar("T")
_kept: dict[int, Any] = {}


class LayeredTable(NamedTuple):
    """A table of records of one NumPy dtype, whose rows are numbered from zero without gaps."""

    base: np.ndarray  # the rows as they were when the layers were last merged
    changed: np.ndarray  # the sorted numbers of the rows that were changed or added since
    top: np.ndarray  # the present contents of those rows

    @classmethod
    def of(cls, rows: np.ndarray) -> "LayeredTable":
        """Return a table that has `rows` as its base, without copying them."""
        return cls(rows, np.zeros(0, np.int32), np.zeros(0, rows.dtype))

    @property
    def size(self) -> int:
        """The number of rows."""
        return max(len(self.base), int(self.changed[-1]) + 1 if len(self.changed) else 0)

    def take(self, numbers: np.ndarray) -> np.ndarray:
        """Return a copy of the rows with these numbers."""
        if not len(self.changed):
            return self.base.take(numbers)
        on_top, positions = find(self.changed, numbers)
        if on_top.all():
            return self.top.take(positions)
        rows = self.base.take(numbers, mode="clip")
        _write(rows, on_top, self.top.take(positions))
        return rows

    def read(self, span: slice) -> np.ndarray:
        """Return a range of rows. The result may be a view of the base, so do not write to it."""
        first, end = np.searchsorted(self.changed, np.array([span.start, span.stop], np.int32))
        if first == end:
            return self.base[span]
        return self.take(np.arange(span.start, span.stop, dtype=np.int32))

    def places_on_top(self) -> np.ndarray:
        """Return each row's position in `top`, or -1 if it is in the base, for use by a kernel."""
        places = np.full(self.size, -1, np.int32)
        places[self.changed] = np.arange(len(self.changed), dtype=np.int32)
        return places

    def column(self, field: str) -> np.ndarray:
        """Return one field of every row. For so little work, `map` is too slow."""
        values = np.empty(self.size, self.base.dtype[field])
        values[: len(self.base)], values[self.changed] = self.base[field], self.top[field]
        return values

    def put(self, numbers: np.ndarray, rows: np.ndarray) -> "LayeredTable":
        """Return a table in which the rows with these sorted numbers are replaced or added."""
        size = max(self.size, int(numbers.max(initial=0)) + 1)
        changed, position = distinct(size, self.changed, numbers)
        if len(changed) == len(numbers):
            return LayeredTable(self.base, changed, rows)
        top = np.empty(len(changed), rows.dtype)
        _write(top, position[self.changed], self.top)
        _write(top, position[numbers], rows)
        return LayeredTable(self.base, changed, top)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Apply `function` to all the rows, and return its result for each row in one array.

        It is called on several threads, with a chunk of rows at a time. It must treat each row
        independently, and must not change its argument. If it returns a view, the result may be a
        view of the table, and must not be written to.
        """
        if self.size <= SPAN:
            return function(self.read(slice(0, self.size)))
        example = function(self.base[:0])
        result = np.empty((self.size, *example.shape[1:]), example.dtype)
        if 2 * len(self.top) > len(self.base):
            in_threads(
                lambda span: _write(result, span, function(self.read(span))), spans(self.size)
            )
        else:
            # Few rows have changed, so to compute those twice costs less than to merge the layers.
            base, changed, top = self
            in_threads(lambda span: _write(result, span, function(base[span])), spans(len(base)))
            in_threads(
                lambda span: _write(result, changed[span], function(top[span])), spans(len(top))
            )
        return result

    def compacted(self) -> "LayeredTable":
        """Merge the layers if the table is small, or if a third of its rows have changed."""
        if self.size > max(SMALL_TABLE_ROWS, 3 * len(self.changed)):
            return self
        return LayeredTable.of(self.map(lambda rows: rows))


def kept_with(array: np.ndarray, compute: Callable[[], T]) -> T:
    """Return what `compute` gives, and keep it for as long as `array` lives. An array keeps one.

    The result must follow from the array, which is never changed in place. So state that is
    restored from a checkpoint gets the very same result.
    """
    if (key := id(array)) not in _kept:
        _kept[key] = compute()
        weakref.finalize(array, _kept.pop, key, None)
    result: T = _kept[key]
    return result


def _write(target: np.ndarray, where: np.ndarray | slice, rows: np.ndarray) -> None:
    """Do `target[where] = rows`, as raw bytes, because NumPy copies records a field at a time."""
    if target.dtype.names:
        target, rows = (each.view(f"V{target.itemsize}") for each in (target, rows))
    target[where] = rows
