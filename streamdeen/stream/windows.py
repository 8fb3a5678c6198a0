"""Hold one network's events until the watermark has passed their window.

Notice a window that is plainly wrong for the events.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from streamdeen.stream.events import Events, batches, concatenate, split_by
from streamdeen.stream.limits import MAX_TIME

Whole = TypeVar("Whole", int, np.ndarray)

_LARGE = 4096


class WindowGrid(NamedTuple):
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


class ClosedWindow(NamedTuple):
    """A window with events, or a whole run of windows with none."""

    start: int
    end: int
    events: Events
    late: Events  # for earlier windows, which had closed when they came


class WindowBuffer:
    def __init__(self, grid: WindowGrid, closed_until: int | None = None) -> None:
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

    def close(self, frontier: int) -> Iterator[ClosedWindow]:
        """Close what ends at or before `frontier`, oldest first.

        Empty windows close together, once the frontier reaches the next one with events. So the
        result does not depend on the steps in which the frontier moved.
        """
        for start in sorted(start for start in self._held if start <= frontier):
            since = start if self.closed_until is None else self.closed_until
            if since < start:
                self.closed_until = start
                yield ClosedWindow(since, start, concatenate([]), concatenate([]))
            if since <= start < frontier:
                self.closed_until = start + self._grid.width
                late = self._release([earlier for earlier in self._held if earlier < start])
                yield ClosedWindow(start, self.closed_until, self._release([start]), late)

    def _release(self, starts: list[int]) -> Events:
        for start in starts:
            del self._sizes[start]
        parts = [part for start in starts for part in self._held.pop(start)]
        return parts[0] if len(parts) == 1 else concatenate(parts)


_WIDTHS = {"1s": 1, "10s": 10, "1m": 60, "15m": 900, "1h": 3600, "6h": 21600, "1d": 86400}
_WIDTHS |= {"7d": 7 * 86400, "30d": 30 * 86400, "365d": 365 * 86400}
_FEW_EVENTS = 3
_GOOD_COUNT = 50
_GOOD_EVENTS = 20


def window_warning(events: Events, width: int, origin: int) -> str | None:
    seconds = (np.unique(np.floor(each["time"].to_numpy())) for each in batches(events, 2**20))
    times = np.unique(np.concatenate(list(seconds)))

    def filled(width: int) -> int:
        return len(np.unique(WindowGrid(width, origin).starts(times)))

    count = filled(width)
    if count == 1:
        problem = "all the events fall in one window, so no forecast can be scored"
    elif len(events) < _FEW_EVENTS * count and times[-1] - times[0] > 2 * count * width:
        problem = (
            f"most windows are empty, and {count:,} hold {len(events) / count:.1f} events each"
        )
    else:
        return None
    wanted = min(_GOOD_COUNT, max(len(events) / _GOOD_EVENTS, 2))
    better = min(_WIDTHS, key=lambda name: abs(np.log(filled(_WIDTHS[name]) / wanted)))
    advice = f"; try --window {better}" if filled(_WIDTHS[better]) not in (1, count) else ""
    return f"Warning: {problem}{advice}"
