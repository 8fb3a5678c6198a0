"""Divide time into windows, and hold a network's events until their window closes.

The watermark, which is kept elsewhere, decides when that is. `window_warning` tells the user when
the width of the windows plainly does not suit a file.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from streamdeen.stream.events import BATCH, Events, batches, concatenate, split_by
from streamdeen.stream.limits import MAX_TIME

Seconds = TypeVar("Seconds", int, np.ndarray)

_MERGE_BELOW = 4096
"""A buffered table with at least this many events is not merged with later ones."""

_SUGGESTED_WIDTHS = {"1s": 1, "10s": 10, "1m": 60, "15m": 900, "1h": 3600, "6h": 21600, "1d": 86400}
_SUGGESTED_WIDTHS |= {"7d": 7 * 86400, "30d": 30 * 86400, "365d": 365 * 86400}
_FEW_EVENTS = 3
"""With fewer events than this in the average non-empty window, the windows may be too short."""
_GOOD_WINDOW_COUNT = 50
_GOOD_EVENTS = 20
"""A suggested width aims at `_GOOD_WINDOW_COUNT` windows, or fewer to give each this many events.
"""


class WindowGrid(NamedTuple):
    """The division of time into windows of equal width, in whole Unix seconds.

    Window k is [origin + k·width, origin + (k+1)·width). A window is identified by its start.
    """

    width: int
    origin: int

    def starts(self, times: np.ndarray) -> np.ndarray:
        """Return the start of the window that holds each of the times."""
        return self.start(np.floor(times).astype(np.int64))

    def start_of(self, time: float) -> int:
        """Return the start of the window that holds `time`.

        An infinite time is allowed, and gives a window beyond that of any event.
        """
        return self.start(math.floor(max(min(time, 3 * MAX_TIME), -3 * MAX_TIME)))

    def end_of(self, start: int) -> int:
        """Return the end of the window that begins at `start`, which is the start of the next."""
        return start + self.width

    def start(self, second: Seconds) -> Seconds:
        """Return the start of the window that holds a whole second, or each of an array of them."""
        return (second - self.origin) // self.width * self.width + self.origin


class ClosedWindow(NamedTuple):
    """One closed window with its events, or a run of consecutive windows that had none."""

    start: int
    end: int
    events: Events
    to_fold: Events
    """Events that belong to earlier windows, but arrived after those had closed."""


class WindowBuffer:
    """The events of one network that are waiting for their windows to close.

    `closed_until` is the end of the last closed window, or None if none has closed. The length of
    the buffer is the number of events in it.
    """

    def __init__(self, grid: WindowGrid, closed_until: int | None = None) -> None:
        self._grid = grid
        self._held: dict[int, list[Events]] = {}
        self._sizes: Counter[int] = Counter()
        self.closed_until = closed_until

    def __len__(self) -> int:
        return self._sizes.total()

    def size(self, start: int) -> int:
        """Return the number of events held for the window that begins at `start`."""
        return self._sizes[start]

    def oldest(self, limit: int) -> int:
        """Return the start of the oldest window that holds events, or `limit` if it is earlier."""
        return min([limit, *self._held])

    def add(self, events: Events) -> None:
        """Buffer events that may belong to any windows."""
        for start, part in split_by(events, self._grid.starts(events["time"].to_numpy())):
            self.hold(start, part)

    def hold(self, start: int, events: Events) -> None:
        """Buffer events that all belong to the window that begins at `start`."""
        self._sizes[start] += len(events)
        parts = self._held.setdefault(start, [])
        parts.append(events)
        # Many tiny tables would take more memory than their events. Merge the small ones, so
        # that each is at least twice the size of the next.
        while len(parts) > 1 and len(parts[-2]) < min(2 * len(parts[-1]), _MERGE_BELOW):
            parts[-2:] = [concatenate(parts[-2:])]

    def held(self) -> Events:
        """Return all the buffered events, without removing them."""
        return concatenate(part for parts in self._held.values() for part in parts)

    def close(self, until: int) -> Iterator[ClosedWindow]:
        """Close and yield the windows that end at or before `until`, oldest first.

        A run of empty windows closes as one, and only once `until` reaches the next window with
        events. The result therefore does not depend on the steps in which time moved. Events of
        closed windows are handed over with the next window that has events of its own.
        """
        for start in sorted(start for start in self._held if start <= until):
            since = start if self.closed_until is None else self.closed_until
            if since < start:
                self.closed_until = start
                yield ClosedWindow(since, start, concatenate([]), concatenate([]))
            if since <= start < until:
                self.closed_until = start + self._grid.width
                to_fold = self._release([earlier for earlier in self._held if earlier < start])
                yield ClosedWindow(start, self.closed_until, self._release([start]), to_fold)

    def _release(self, starts: list[int]) -> Events:
        """Remove and return the events of the windows with these starts."""
        for start in starts:
            del self._sizes[start]
        parts = [part for start in starts for part in self._held.pop(start)]
        return parts[0] if len(parts) == 1 else concatenate(parts)


def window_warning(events: Events, grid: WindowGrid) -> str | None:
    """Return a warning if the width of the windows does not suit these events, or else None.

    It does not suit them if they all fall in one window, or if most windows are empty and the rest
    nearly so. The warning suggests a better --window when there is one.
    """
    times = _distinct_seconds(events)
    count = _count_windows(times, grid)
    if count == 1:
        problem = "all the events fall in one window, so no forecast can be scored"
    elif len(events) < _FEW_EVENTS * count and times[-1] - times[0] > 2 * count * grid.width:
        problem = (
            f"most windows are empty, and {count:,} hold {len(events) / count:.1f} events each"
        )
    else:
        return None
    better, better_count = _best_window(times, len(events), grid.origin)
    advice = f"; try --window {better}" if better_count not in (1, count) else ""
    return f"Warning: {problem}{advice}"


def suggested_window(events: Events, timezone: str) -> str | None:
    """Return a value of --window that suits these events, or None if none would divide them."""
    if not len(events):
        return None
    window, count = _best_window(_distinct_seconds(events), len(events), 0)
    return window if count > 1 else None


def _distinct_seconds(events: Events) -> np.ndarray:
    seconds = (np.unique(np.floor(each["time"].to_numpy())) for each in batches(events, BATCH))
    return np.unique(np.concatenate(list(seconds)))


def _count_windows(times: np.ndarray, grid: WindowGrid) -> int:
    return len(np.unique(grid.starts(times)))


def _best_window(times: np.ndarray, events: int, origin: int) -> tuple[str, int]:
    wanted = min(_GOOD_WINDOW_COUNT, max(events / _GOOD_EVENTS, 2))
    counts = {
        name: _count_windows(times, WindowGrid(width, origin))
        for name, width in _SUGGESTED_WIDTHS.items()
    }
    return min(counts.items(), key=lambda each: abs(math.log(each[1] / wanted)))
