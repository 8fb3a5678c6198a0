"""Divide time into windows, and hold a network's events until their window closes.

The watermark, which is kept elsewhere, decides when that is. `window_warning` tells the user when
the width of the windows plainly does not suit a file, and `suggested_window` proposes one.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.stream.events import BATCH, Events, batches, concatenate, copy_of, split_by
from streamdeen.stream.limits import MAX_TIME
from streamdeen.stream.zones import DAY, Clock, zone_clock

Integers = Any
"""One integer, or an array of them. A method that is given the one returns the same kind."""

_HOUR, _WEEK = 3600, 7 * DAY
_MEAN_MONTH = 2_629_746
_FIRST_MONDAY = 4 * DAY

_MERGE_BELOW = 4096
"""A buffered table with at least this many events is not merged with later ones."""

_SUGGESTED_WINDOWS: dict[str, int | str] = {"1y": "1y", "1mo": "1mo", "1w": "1w", "1d": DAY}
_SUGGESTED_WINDOWS |= {"6h": 6 * _HOUR, "1h": _HOUR, "15m": 900, "1m": 60, "10s": 10, "1s": 1}
_FEW_EVENTS = 3
"""With fewer events than this in the average non-empty window, the windows may be too short."""
_GOOD_WINDOW_COUNT = 50
_GOOD_EVENTS = 20
"""A suggested width aims at `_GOOD_WINDOW_COUNT` windows, or fewer to give each this many events.
"""


class WindowGrid:
    """The division of time into windows, in whole Unix seconds. A window is known by its start.

    Here window k is [origin + k·width, origin + (k+1)·width). In the subclasses, which follow a
    calendar, windows differ in length. `width` is then only their mean, so a window's end must be
    asked of `end_of`. `timezone` is the zone in which people read the windows' dates.
    """

    def __init__(self, width: int, origin: int, timezone: str = "UTC") -> None:
        self.width, self.origin, self.timezone = width, origin, timezone
        self.longest = width
        """No window is longer than this, unless its zone once moved by more than an hour."""

    def starts(self, times: np.ndarray) -> np.ndarray:
        """Return the start of the window that holds each of the times."""
        return self.boundary(self.number(np.floor(times).astype(np.int64)))

    def start_of(self, time: float) -> int:
        """Return the start of the window that holds `time`.

        An infinite time is allowed, and gives a window beyond that of any event.
        """
        second = math.floor(max(min(time, 3 * MAX_TIME), -3 * MAX_TIME))
        return int(self.boundary(self.number(second)))

    def end_of(self, start: int) -> int:
        """Return the end of the window that begins at `start`, which is the start of the next."""
        return int(self.boundary(self.number(start) + 1))

    def number(self, second: Integers) -> Integers:
        """Return the number of the window that holds a whole second."""
        return (second - self.origin) // self.width

    def boundary(self, number: Integers) -> Integers:
        """Return the start of the window with this number."""
        return number * self.width + self.origin


class _LocalGrid(WindowGrid):
    """Windows of equal width in a zone's local time, such as its days or its weeks.

    A window starts when the zone's clock first reaches its boundary. One that the clock jumps over
    has no length, and holds no time. Without an `origin`, one starts at the local time `anchor`.
    """

    def __init__(self, width: int, origin: int, timezone: str, anchor: int = 0) -> None:
        super().__init__(width, origin, timezone)
        self._clock = clock = zone_clock(timezone)
        if width <= _HOUR:
            # Short windows go on through an hour that is repeated, instead of waiting for its end.
            self._clock = Clock.of(clock.begins, clock.offsets % width)
        elif timezone != "UTC":
            self.longest += _HOUR
        self._anchor = self._local_origin() if origin else anchor

    def starts(self, times: np.ndarray) -> np.ndarray:
        if len(times):
            first, last = self.number(np.floor([times.min(), times.max()]).astype(np.int64))
            if last - first < len(times):  # it is quicker to convert the boundaries than the times
                boundaries = self.boundary(np.arange(first, last + 1))
                return boundaries[boundaries.searchsorted(times, side="right") - 1]
        return super().starts(times)

    def number(self, second: Integers) -> Integers:
        return self._local_number(self._clock.local_time(second))

    def boundary(self, number: Integers) -> Integers:
        return self._clock.unix_time(self._local_boundary(number))

    def _local_number(self, local: Integers) -> Integers:
        return (local - self._anchor) // self.width

    def _local_boundary(self, number: Integers) -> Integers:
        return number * self.width + self._anchor

    def _local_origin(self) -> int:
        """Return the origin's local time. A day's start counts as midnight, even a skipped one."""
        local = self._clock.local_time(np.array(self.origin))
        midnight = local // DAY * DAY
        return int(midnight if self._clock.unix_time(midnight) == self.origin else local)


class _MonthGrid(_LocalGrid):
    """Windows of whole months, which start on the origin's day of the month and at its time.

    In a month that is too short to have that day, they start on the last.
    """

    def __init__(self, months: int, origin: int, timezone: str) -> None:
        super().__init__(months * _MEAN_MONTH, origin, timezone)
        self.longest += (months // 12 * 366 + months % 12 * 31) * DAY - self.width
        self._months, self._first_month = months, _month_of(self._anchor)
        self._day, self._time = divmod(self._anchor - _month_start(self._first_month), DAY)

    def _local_number(self, local: Integers) -> Integers:
        number = (_month_of(local) - self._first_month) // self._months
        return number - (local < self._local_boundary(number))

    def _local_boundary(self, number: Integers) -> Integers:
        month = self._first_month + number * self._months
        day = np.minimum(_month_start(month) + self._day * DAY, _month_start(month + 1) - DAY)
        return day + self._time


def _month_of(local: Integers) -> Integers:
    """Return the number of the month that holds a local time. January 1970 is month 0."""
    return np.asarray(local, "datetime64[s]").astype("datetime64[M]").astype(np.int64)


def _month_start(month: Integers) -> Integers:
    return np.asarray(month, "datetime64[M]").astype("datetime64[s]").astype(np.int64)


@lru_cache
def window_grid(window: int | str, origin: int, timezone: str) -> WindowGrid:
    """Return the grid for the settings of these names. docs/reference/time.md has the rules.

    `window` is a number of seconds, or of weeks, months or years as in "2w", "3mo" and "1y".
    """
    if isinstance(window, str):
        count = int(window.rstrip("wmoy"))
        if window.endswith("w"):
            return _LocalGrid(count * _WEEK, origin, timezone, _FIRST_MONDAY)
        return _MonthGrid(count * (12 if window.endswith("y") else 1), origin, timezone)
    keeps_time_of_day = window % DAY == 0 or DAY % window == 0
    if keeps_time_of_day and timezone != "UTC":
        return _LocalGrid(window, origin, timezone)
    return WindowGrid(window, origin, timezone)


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

    def copy(self) -> "WindowBuffer":
        """Return a buffer with the same events, which can change without changing this one."""
        other = WindowBuffer(self._grid, self.closed_until)
        other._held = {start: list(parts) for start, parts in self._held.items()}
        other._sizes = self._sizes.copy()
        return other

    def size(self, start: int) -> int:
        """Return the number of events held for the window that begins at `start`."""
        return self._sizes[start]

    def starts(self, first: int) -> list[int]:
        """Return the starts of the windows from `first` on that hold events, in order."""
        return sorted(start for start in self._held if start >= first)

    def after(self, start: int, count: int) -> Events:
        """Return the events of one window, without the `count` that it was given first."""
        return pa.concat_tables(self._held[start]).slice(count)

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
        """Return a copy of all the buffered events, which shares no bytes with any others."""
        parts = [part for parts in self._held.values() for part in parts]
        return copy_of(parts[0]) if len(parts) == 1 else concatenate(parts)

    def drop(self, choose: Callable[[Events], np.ndarray]) -> int:
        """Remove the events that `choose` marks, and return how many they were."""
        before = len(self)
        for start in list(self._held):
            events = self._release([start])
            if len(kept := events.filter(~choose(events))):
                self.hold(start, kept)
        return before - len(self)

    def can_close(self, until: int) -> bool:
        """Whether `close` would yield any window."""
        if self.closed_until is None:
            return any(start < until for start in self._held)
        return self.closed_until < until and any(
            self.closed_until <= start <= until for start in self._held
        )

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
                self.closed_until = self._grid.end_of(start)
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
    better, better_count = _best_window(times, len(events), grid.origin, grid.timezone)
    advice = f"; try --window {better}" if better and better_count != count else ""
    return f"Warning: {problem}{advice}"


def suggested_window(events: Events, timezone: str) -> str | None:
    """Return a value of --window that suits these events, or None if none would divide them."""
    if not len(events):
        return None
    window, _ = _best_window(_distinct_seconds(events), len(events), 0, timezone)
    return window


def _distinct_seconds(events: Events) -> np.ndarray:
    """Return the whole seconds in which there are events, sorted."""
    seconds = (np.unique(np.floor(each["time"].to_numpy())) for each in batches(events, BATCH))
    return np.unique(np.concatenate(list(seconds)))


def _count_windows(times: np.ndarray, grid: WindowGrid) -> int:
    """Count the windows that hold any of these sorted times."""
    return 1 + int(np.count_nonzero(np.diff(grid.starts(times))))


def _best_window(
    times: np.ndarray, events: int, origin: int, timezone: str
) -> tuple[str | None, int]:
    """Return the window to suggest for events at these sorted times, and how many they would fill.

    It is no wider than the events' span. Of several that divide the events alike it is the widest,
    which leaves the fewest empty.
    """
    low, high = np.quantile(times, [0.1, 0.9], method="nearest")
    reach = 10 * (high - low) or math.inf  # a placeholder such as the year 1 must not decide
    times = times[(times >= low - reach) & (times <= high + reach)]
    wanted = min(_GOOD_WINDOW_COUNT, max(events / _GOOD_EVENTS, 2))
    dividing: list[tuple[str, int]] = []
    for name, window in _SUGGESTED_WINDOWS.items():
        grid = window_grid(window, origin, timezone)
        if grid.width > times[-1] - times[0]:
            continue
        if (count := _count_windows(times, grid)) > 1:
            dividing.append((name, count))
        if count >= wanted:
            break
    if not dividing:
        return None, 1
    return min(dividing, key=lambda each: abs(math.log(each[1] / wanted)))
