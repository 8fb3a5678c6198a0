"""One date as people spell it, in Python. `times` calls this once for each distinct value."""

import math
import re
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple

_MONTHS = "january february march april may june july august september october november december"
CLOCK = re.compile(
    r"(?:(?<=\d)t|(?<!\d))(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"(?:\s*(?P<half>[ap])\.?m\b\.?)?"
    r"(?:\s*(?:z|utc|gmt))?"
    r"(?:\s*(?P<sign>[-+])(?P<zone_hours>[01]?\d):?(?P<zone_minutes>[0-5]\d)?(?: utc| \(.*\))?)?"
    r"(?!\d)",
    re.IGNORECASE,
)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:t?([0-2]\d)([0-5]\d)([0-5]\d)?(z?))?", re.IGNORECASE
)
_NOISE = re.compile(r"\b((mon|tue|wed|thu|fri|sat|sun)[a-z]*|at|of)\b|(?<=\d)(st|nd|rd|th)\b")


class Readings(NamedTuple):
    """A date's Unix seconds under each order of day and month; NaN where it is impossible."""

    day_first: float
    month_first: float


_NO_DATE = Readings(math.nan, math.nan)


def is_date(text: str) -> bool:
    return not all(map(math.isnan, read_date(text)))


def read_date(text: str) -> Readings:
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    seconds = 0.0
    if clock := CLOCK.search(text):
        seconds = _since_midnight(clock)
        text = f"{text[: clock.start()]} {text[clock.end() :]}"
    day_first, month_first = _read_day(text)
    return Readings(day_first + seconds, month_first + seconds)


def _since_midnight(clock: re.Match[str]) -> float:
    """Seconds from midnight UTC of the day that is written beside the clock."""
    hour = int(clock["hour"])
    if hour > (12 if clock["half"] else 23):
        return math.nan
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] in "pP")
    zone = 60 * int(clock["zone_hours"] or 0) + int(clock["zone_minutes"] or 0)
    minutes = 60 * hour + int(clock["minute"]) + (zone if clock["sign"] == "-" else -zone)
    return 60 * minutes + float((clock["second"] or "0").replace(",", "."))


@lru_cache(maxsize=1 << 16)
def _read_day(text: str) -> Readings:
    parts = re.findall(r"[^-\s,./:\[\]]+", _NOISE.sub(" ", text.lower()))
    if len(parts) != 3:
        return _NO_DATE
    named = [part for part in parts if part.isalpha()]
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif len(named) == 1:
        month = named[0]
        day, year = (part for part in parts if part != month)
    else:
        first, second, year = parts
        # Dots are a habit of places that put the day first.
        month_first = math.nan if "." in text else _midnight(year, first, second)
        return Readings(_midnight(year, second, first), month_first)
    midnight = _midnight(year, month, day)
    return Readings(midnight, midnight)


def _midnight(year: str, month: str, day: str) -> float:
    names = enumerate(_MONTHS.split(), 1)
    numbers = [number for number, name in names if len(month) > 2 and name.startswith(month)]
    try:
        century = {2: 1900 if int(year) > 68 else 2000, 4: 0}[len(year)]
        month_number = numbers[0] if numbers else int(month)
        return datetime(century + int(year), month_number, int(day), tzinfo=UTC).timestamp()
    except (KeyError, ValueError, OverflowError):
        return math.nan
