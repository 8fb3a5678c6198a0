"""Hold one network's events until the watermark has passed their window."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from streamdeen.stream.events import Events, concatenate, split_by
from streamdeen.stream.limits import MAX_TIME

Whole = TypeVar("Whole", int, np.ndarray)

_LARGE = 4096


class Grid(NamedTuple):
    """Window k is [origin + k·width, origin + (k+1)·width), in Unix seconds."""

    width: int
    origin: int

    def starts(self, times: np.ndarray) -> np.ndarray:
        return self.start(np.floor(times).astype(np.int64))

    def start_of(self, time: float) -> int:
        """The start of the window that holds `time`. An infinity lies beyond every event's."""
        return self.start(math.floor(max(min(time, 3 * MAX_TIME), -3 * MAX_TIME)))

    def start(self, second: Whole) -> Whole:
        return (second - self.origin) // self.width * self.width + self.origin


class Closed(NamedTuple):
    """A window with events, or a whole run of windows with none."""

    start: int
    end: int
    events: Events
    late: Events  # for earlier windows, which had closed when they came


class Windows:
    def __init__(self, grid: Grid, closed_until: int | None = None) -> None:
        self._grid = grid
        self._held: dict[int, list[Events]] = {}
        self._sizes: Counter[int] = Counter()
        self.closed_until = closed_until

    def __len__(self) -> int:
        return self._sizes.total()

    def size(self, start: int) -> int:
        return self._sizes[start]

    def oldest(self, limit: int) -> int:
        """The start of the oldest window that holds events, or `limit` if that is earlier."""
        return min([limit, *self._held])

    def add(self, events: Events) -> None:
        for start, part in split_by(events, self._grid.starts(events["time"].to_numpy())):
            self.hold(start, part)

    def hold(self, start: int, events: Events) -> None:
        """Events that all lie in one window."""
        self._sizes[start] += len(events)
        parts = self._held.setdefault(start, [])
        parts.append(events)
        # A trickle of tiny tables would outweigh its events. Keep their sizes falling.
        while len(parts) > 1 and len(parts[-2]) < min(2 * len(parts[-1]), _LARGE):
            parts[-2:] = [concatenate(parts[-2:])]

    def held(self) -> Events:
        return concatenate(part for parts in self._held.values() for part in parts)

    def close(self, frontier: int) -> Iterator[Closed]:
        """Close what ends at or before `frontier`, oldest first.

        Empty windows close together, once the frontier reaches the next one with events. So the
        result does not depend on the steps in which the frontier moved.
        """
        for start in sorted(start for start in self._held if start <= frontier):
            since = start if self.closed_until is None else self.closed_until
            if since < start:
                self.closed_until = start
                yield Closed(since, start, concatenate([]), concatenate([]))
            if since <= start < frontier:
                self.closed_until = start + self._grid.width
                late = self._release([earlier for earlier in self._held if earlier < start])
                yield Closed(start, self.closed_until, self._release([start]), late)

    def _release(self, starts: list[int]) -> Events:
        for start in starts:
            del self._sizes[start]
        parts = [part for start in starts for part in self._held.pop(start)]
        return parts[0] if len(parts) == 1 else concatenate(parts)
