"""Hold one network's events until the watermark has passed their window."""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from streamdeen.stream.events import Events, concatenate, split_by

Whole = TypeVar("Whole", int, np.ndarray)


class Grid(NamedTuple):
    """Window k is [origin + k·width, origin + (k+1)·width), in Unix seconds."""

    width: int
    origin: int

    def starts(self, times: np.ndarray) -> np.ndarray:
        return self.start(np.floor(times).astype(np.int64))

    def start(self, second: Whole) -> Whole:
        return second - (second - self.origin) % self.width


class Closed(NamedTuple):
    """A window with events, or a whole run of windows with none."""

    start: int
    end: int
    events: Events


class Windows:
    def __init__(self, grid: Grid, closed_until: int | None = None) -> None:
        self._grid = grid
        self._held: dict[int, list[Events]] = {}
        self.closed_until = closed_until

    def add(self, events: Events) -> None:
        starts = self._grid.starts(events["time"].to_numpy())
        for start, part in split_by(events, starts):
            self._held.setdefault(start, []).append(part)

    def held(self) -> Events:
        return concatenate(part for parts in self._held.values() for part in parts)

    def close(self, frontier: int) -> Iterator[Closed]:
        """Close what ends at or before `frontier`, oldest first.

        Empty windows close together, once the frontier reaches the next one with events. So the
        result does not depend on the steps in which the frontier moved.
        """
        for start in sorted(start for start in self._held if start <= frontier):
            if self.closed_until is not None and self.closed_until < start:
                gap, self.closed_until = self.closed_until, start
                yield Closed(gap, start, concatenate([]))
            if start < frontier:
                self.closed_until = start + self._grid.width
                yield Closed(start, self.closed_until, concatenate(self._held.pop(start)))
