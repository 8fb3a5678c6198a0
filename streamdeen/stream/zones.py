"""Convert between Unix time and the local time of a time zone, for whole arrays at once.

A local time is what the zone's clocks show, counted in seconds from when they showed the start of
1970. Every local day is thus 86,400 of them long, however long it really lasted.
"""

from bisect import bisect_left
from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

DAY = 86400

_FIRST_CHANGE, _LAST_IRREGULAR_CHANGE = (
    int(datetime(year, 1, 1, tzinfo=UTC).timestamp()) for year in (1840, 2100)
)
"""No zone changed its clocks before the first of these. After the second, all follow rules."""
_CYCLE = 146097 * DAY
"""The Gregorian calendar repeats after these 400 years, with its weekdays, and so do the rules."""
_CYCLES = 24
"""This many cycles reach beyond three times the latest time that an event may have."""
_PROBE_STEP = 3 * DAY
"""No zone has changed its clocks twice within this time."""
_FOREVER = 2**60


class Clock(NamedTuple):
    """A zone's clock, as the stretches of time in which its offset from UTC stays the same."""

    begins: np.ndarray  # in Unix seconds: [stretch]
    offsets: np.ndarray  # local time less Unix time: [stretch]
    reached: np.ndarray  # the latest local time that was shown before the stretch: [stretch]

    @classmethod
    def of(cls, begins: np.ndarray, offsets: np.ndarray) -> "Clock":
        last_shown = np.append(-_FOREVER, begins[1:] - 1 + offsets[:-1])
        return cls(begins, offsets, np.maximum.accumulate(last_shown))

    def local_time(self, seconds: np.ndarray) -> np.ndarray:
        """Return the latest local time that the clock has shown by each of these Unix times.

        It never runs backwards: when the clock is set back, it stands until the clock catches up.
        """
        stretch = self.begins.searchsorted(seconds, side="right") - 1
        return np.maximum(seconds + self.offsets[stretch], self.reached[stretch])

    def unix_time(self, local: np.ndarray) -> np.ndarray:
        """Return the Unix time at which the clock first shows each local time, or jumps over it."""
        stretch = self.reached.searchsorted(local) - 1
        return np.maximum(local - self.offsets[stretch], self.begins[stretch])


@cache
def zone_clock(timezone: str) -> Clock:
    """Return the clock of the zone with this name.

    `zoneinfo` does not list a zone's changes, so they are found by asking it for offsets.
    """
    if timezone == "UTC":
        return Clock.of(np.array([-_FOREVER]), np.array([0]))
    zone, second = ZoneInfo(timezone), timedelta(seconds=1)

    def offset(time: int) -> timedelta:
        return datetime.fromtimestamp(time, zone).utcoffset() or timedelta()

    def change_after(time: int) -> int:
        before, span = offset(time), range(time, time + _PROBE_STEP)
        return time + bisect_left(span, True, key=lambda each: offset(each) != before)

    probes = range(_FIRST_CHANGE, _LAST_IRREGULAR_CHANGE + _CYCLE + 1, _PROBE_STEP)
    steps = zip(probes, pairwise(map(offset, probes)), strict=False)
    changes = [change_after(time) for time, (before, after) in steps if before != after]
    begins = np.array([-_FOREVER, *changes])
    offsets = np.array([offset(time) // second for time in (_FIRST_CHANGE, *changes)])
    regular = begins > probes[-1] - _CYCLE
    repeats = begins[regular] + _CYCLE * np.arange(1, _CYCLES)[:, None]
    return Clock.of(
        np.append(begins, repeats), np.append(offsets, np.tile(offsets[regular], len(repeats)))
    )
