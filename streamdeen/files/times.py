"""Convert a column of times to Unix seconds, however they are written.

Numbers and ISO 8601 dates are converted a whole column at a time. Other dates are parsed in Python,
once for each distinct value. A time without a zone is taken to be UTC.
"""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.errors import InputError
from streamdeen.files.table import SAMPLE_ROWS, Column, Floats, is_number, read_numbers
from streamdeen.stream.limits import MAX_TIME

_MONTHS = "january february march april may june july august september october november december"
CLOCK = re.compile(
    r"(?:(?<=\d)t|(?<!\d))(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"(?:\s*(?P<half>[ap])\.?m\b\.?)?"
    r"(?:\s*(?:z|utc|gmt))?"
    r"(?:\s*(?P<sign>[-+])(?P<zone_hours>[01]?\d):?(?P<zone_minutes>[0-5]\d)?(?: utc| \(.*\))?)?"
    r"(?!\d)",
    re.IGNORECASE,
)
"""A time of day, with optional seconds, AM or PM, and offset from UTC."""
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:t?([0-2]\d)([0-5]\d)([0-5]\d)?(z?))?", re.IGNORECASE
)
"""A date and optional time without separators, such as 20240319 or 20240319T143000Z."""
_NOISE = re.compile(r"\b((mon|tue|wed|thu|fri|sat|sun)[a-z]*|at|of)\b|(?<=\d)(st|nd|rd|th)\b")
"""The parts of a date that add nothing: weekdays, "at", "of" and the endings of ordinals."""

_UNITS_PER_SECOND = {"s": 1e0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_ISO_TYPES = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC")]


def check_time_flags(time_format: str | None, time_unit: str | None) -> None:
    """Refuse a bad value of --time-format or --time-unit, or the two flags together."""
    if time_unit is not None and time_unit not in _UNITS_PER_SECOND:
        raise InputError(f"--time-unit must be s, ms, us or ns, not {time_unit!r}")
    if time_format is None:
        return
    if time_unit is not None:
        raise InputError("give --time-format for dates or --time-unit for numbers, not both")
    with suppress(ValueError, re.error):
        if "%" in time_format:
            datetime.strptime(datetime(2000, 1, 1, tzinfo=UTC).strftime(time_format), time_format)
            return
    raise InputError(f"--time-format {time_format!r} is not a strptime pattern like '%d/%m/%Y'")


def read_times(column: Column, pattern: str | None, unit: str | None) -> tuple[Floats, str]:
    """Return the times in Unix seconds, and a few words for the user on how they were spelled.

    `pattern` and `unit` are the values of --time-format and --time-unit. Without either, the
    spelling is worked out from the cells.
    """
    if column.cells.null_count:
        column.require(column.cells.is_valid(), "is missing")
    if pattern is not None:
        seconds, spelling = _by_pattern(column, pattern), f"dates as {pattern!r}"
    elif unit is not None or _holds_numbers(column):
        seconds, spelling = _from_numbers(column, unit)
    elif (iso := _from_iso(column)) is not None:
        seconds, spelling = iso, "ISO 8601 dates"
    else:
        seconds, spelling = _from_dates(column)
    column.require(
        (seconds >= -MAX_TIME) & (seconds <= MAX_TIME), f"is out of range for {spelling}"
    )
    return seconds, spelling


def _holds_numbers(column: Column) -> bool:
    """Tell whether the times are numbers rather than dates.

    They are if at least half of the sampled cells are numbers, unless nearly all of those also
    spell a date, as 20240301 does.
    """
    rows = range(0, len(column.cells), max(1, len(column.cells) // SAMPLE_ROWS))
    sample = [column.cells[row].as_py().strip() for row in rows]
    numbers = [cell for cell in sample if is_number(cell)]
    return 2 * len(numbers) >= len(sample) and sum(map(is_date, numbers)) < 0.9 * len(numbers)


def _from_numbers(column: Column, unit: str | None) -> tuple[Floats, str]:
    """Convert numbers to seconds from the given unit, or from the one that their size suggests."""
    numbers = read_numbers(column)
    column.require(np.isfinite(numbers), "is not a finite number")
    unit = unit or _find_unit(column, numbers)
    return numbers if unit == "s" else numbers / _UNITS_PER_SECOND[
        unit
    ], f"time in {_UNIT_NAMES[unit]}"


def _find_unit(column: Column, numbers: Floats) -> str:
    """Return the coarsest unit that puts the median in range, so that no outlier decides it.

    Refuse numbers that look like a spreadsheet's day numbers, and any row that seems to be in a
    coarser unit than the rest.
    """
    sample = np.abs(numbers[:: max(1, len(numbers) // SAMPLE_ROWS)])
    median = np.quantile(sample, 0.5, method="lower")
    days_since_1900 = sample.min() > 25_000 and sample.max() < 55_000
    if days_since_1900 and (column.name.lower() == "date" or (sample % 1).any()):
        column.fail(0, "may be a spreadsheet's day number; export dates, or give --time-unit")
    for unit, scale in _UNITS_PER_SECOND.items():
        if median < MAX_TIME * scale:
            for coarser in (
                median / step for step in _UNITS_PER_SECOND.values() if 1 < step <= scale
            ):
                column.require(
                    (numbers < coarser / 2) | (numbers > coarser * 2),
                    f"is not in {_UNIT_NAMES[unit]} like most rows; --time-unit {unit} accepts it",
                )
            return unit
    return "ns"


def _from_iso(column: Column) -> Floats | None:
    """Convert ISO 8601 dates with Arrow, or return None if it cannot convert them all."""
    for kind in _ISO_TYPES:
        with suppress(pa.ArrowInvalid):
            column.cells[:1].cast(kind)  # A cast that fails is slow, so try one cell first.
            ticks = column.cells.cast(kind).cast(pa.int64()).to_numpy()
            whole, rest = np.divmod(ticks, int(_UNITS_PER_SECOND[kind.unit]))
            return whole + rest / _UNITS_PER_SECOND[kind.unit]
    return None


def _from_dates(column: Column) -> tuple[Floats, str]:
    """Convert dates in free spelling, with the order of day and month that fits more rows.

    If both orders fit every row and give different times, the column is refused as ambiguous.
    """
    day_first, month_first = _per_distinct(column, _read_date).T
    day_fits, month_fits = np.isfinite(day_first), np.isfinite(month_first)
    column.require(day_fits | month_fits, "is not a known spelling of a date; see --time-format")
    if np.array_equal(day_first, month_first):
        return day_first, "dates"
    if day_fits.all() and month_fits.all():
        column.fail(
            int(np.argmax(day_first != month_first)),
            "may have the day or the month first; say which with --time-format, "
            "such as '%d/%m/%Y %H:%M' or '%m/%d/%y %I:%M %p'",
        )
    first, seconds = (
        ("day", day_first) if day_fits.sum() > month_fits.sum() else ("month", month_first)
    )
    column.require(np.isfinite(seconds), f"does not have the {first} first, as other rows do")
    return seconds, f"dates with the {first} first"


def _by_pattern(column: Column, pattern: str) -> Floats:
    """Convert dates with a strptime pattern."""

    def parse(text: str) -> float:
        try:
            moment = datetime.strptime(text, pattern)
        except ValueError:
            return np.nan
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    seconds = _per_distinct(column, parse)
    column.require(np.isfinite(seconds), f"does not match --time-format {pattern!r}")
    return seconds


def _per_distinct(column: Column, parse: Callable[[str], Any]) -> Floats:
    """Call `parse` once for each distinct cell, and return its result for every row."""
    coded = pc.dictionary_encode(column.cells.combine_chunks())
    parsed = np.array([parse(text.strip()) for text in coded.dictionary.to_pylist()])
    return parsed[coded.indices.to_numpy()]


class _DateReadings(NamedTuple):
    """A date's Unix seconds under each order of day and month, or NaN where that is impossible."""

    day_first: float
    month_first: float


_NO_DATE = _DateReadings(math.nan, math.nan)


def is_date(text: str) -> bool:
    """Tell whether text is a date, with or without a time of day, in a spelling known here."""
    return not all(map(math.isnan, _read_date(text)))


def _read_date(text: str) -> _DateReadings:
    """Parse one date, which may have a time of day anywhere in it."""
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    seconds = 0.0
    if clock := CLOCK.search(text):
        seconds = _since_midnight(clock)
        text = f"{text[: clock.start()]} {text[clock.end() :]}"
    day_first, month_first = _read_day(text)
    return _DateReadings(day_first + seconds, month_first + seconds)


def _since_midnight(clock: re.Match[str]) -> float:
    """Return the seconds from midnight UTC on the written date, or NaN for an impossible hour."""
    hour = int(clock["hour"])
    if hour > (12 if clock["half"] else 23):
        return math.nan
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] in "pP")
    zone = 60 * int(clock["zone_hours"] or 0) + int(clock["zone_minutes"] or 0)
    minutes = 60 * hour + int(clock["minute"]) + (zone if clock["sign"] == "-" else -zone)
    return 60 * minutes + float((clock["second"] or "0").replace(",", "."))


@lru_cache(maxsize=1 << 16)
def _read_day(text: str) -> _DateReadings:
    """Parse a date that has no time of day, as midnight UTC."""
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
        # Countries that write dates with dots put the day first.
        month_first = math.nan if "." in text else _midnight(year, first, second)
        return _DateReadings(_midnight(year, second, first), month_first)
    midnight = _midnight(year, month, day)
    return _DateReadings(midnight, midnight)


def _midnight(year: str, month: str, day: str) -> float:
    """Return the Unix time at which a day starts in UTC, or NaN if there is no such day.

    The month may be a number or an English name. A two-digit year lies from 1969 to 2068.
    """
    names = enumerate(_MONTHS.split(), 1)
    numbers = [number for number, name in names if len(month) > 2 and name.startswith(month)]
    try:
        century = {2: 1900 if int(year) > 68 else 2000, 4: 0}[len(year)]
        month_number = numbers[0] if numbers else int(month)
        return datetime(century + int(year), month_number, int(day), tzinfo=UTC).timestamp()
    except (KeyError, ValueError, OverflowError):
        return math.nan
