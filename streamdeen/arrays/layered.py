"""A large table of which few rows change, at a cost that follows those few.

Nothing is written in place. The versions of a table share one base, and so do their checkpoints.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.resources import in_threads, spans
from streamdeen.arrays.sets import distinct, find

SMALL = 65_536
"""Up to so many rows, rewriting them all costs too little to avoid."""


class LayeredTable(NamedTuple):
    """Rows are records of one NumPy type, and are numbered with no gap."""

    base: np.ndarray
    changed: np.ndarray  # the sorted numbers of the rows that were changed or added since
    top: np.ndarray  # those rows

    @classmethod
    def of(cls, rows: np.ndarray) -> "LayeredTable":
        return cls(rows, np.zeros(0, np.int32), np.zeros(0, rows.dtype))

    @property
    def size(self) -> int:
        return max(len(self.base), int(self.changed[-1]) + 1 if len(self.changed) else 0)

    def take(self, numbers: np.ndarray) -> np.ndarray:
        """A copy of these rows."""
        on_top, places = find(self.changed, numbers)
        if on_top.all():
            return self.top.take(places)
        rows = self.base.take(numbers, mode="clip")
        _write(rows, on_top, self.top.take(places))
        return rows

    def read(self, span: slice) -> np.ndarray:
        """These rows, which must not be written to."""
        first, end = np.searchsorted(self.changed, np.array([span.start, span.stop], np.int32))
        if first == end:
            return self.base[span]
        return self.take(np.arange(span.start, span.stop, dtype=np.int32))

    def put(self, numbers: np.ndarray, rows: np.ndarray) -> "LayeredTable":
        """Change or add the rows with these sorted numbers."""
        size = max(self.size, int(numbers.max(initial=0)) + 1)
        changed, place = distinct(size, self.changed, numbers)
        if len(changed) == len(numbers):
            return LayeredTable(self.base, changed, rows)
        top = np.empty(len(changed), rows.dtype)
        _write(top, place[self.changed], self.top)
        _write(top, place[numbers], rows)
        return LayeredTable(self.base, changed, top)

    def map(self, work: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """What `work` makes of all the rows. It gets some at a time, and must not change them."""
        example = work(self.base[:0])
        made = np.empty((self.size, *example.shape[1:]), example.dtype)
        if 2 * len(self.top) > len(self.base):
            in_threads(lambda span: _write(made, span, work(self.read(span))), spans(self.size))
        else:  # to work on some rows in vain costs less than to copy them all
            base, changed, top = self
            in_threads(lambda span: _write(made, span, work(base[span])), spans(len(base)))
            in_threads(lambda span: _write(made, changed[span], work(top[span])), spans(len(top)))
        return made

    def compacted(self) -> "LayeredTable":
        """Merge the layers, once the base saves little."""
        if self.size > max(SMALL, 3 * len(self.changed)):
            return self
        return LayeredTable.of(self.map(lambda rows: rows))


def _write(target: np.ndarray, where: np.ndarray | slice, rows: np.ndarray) -> None:
    """NumPy copies records a field at a time, and plain bytes far faster."""
    if target.dtype.names:
        target, rows = (each.view(f"V{target.itemsize}") for each in (target, rows))
    target[where] = rows
