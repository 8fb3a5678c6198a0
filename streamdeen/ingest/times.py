"""Convert times to Unix seconds, by the same rules for files, topics and Python.

Every function here gives each value a result that does not depend on the other values, and gives
NaN for one that is not a time. Choices that need a whole column are made in `files.times`.

A time that is written without a zone is in the zone of --timezone. When the clocks go back, the
hour that comes twice means its first occurrence. When they go forward, a time in the missing hour
keeps the offset from before the change, so that 02:30 means 03:30.
"""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache, partial
from typing import Any, TypeAlias
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike, NDArray

from streamdeen.ingest.fields import SECONDS_PER_UNIT, UNITS_PER_SECOND
from streamdeen.stream.limits import MAX_TIME

Floats = NDArray[np.float64]
Texts: TypeAlias = pa.Array | pa.ChunkedArray

UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
UNIT_NAMES |= {"m": "minutes", "h": "hours", "d": "days"}
NUMBER = r"^[-+]?([0-9]+[.,]?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
"""A number written as text, with a decimal point or a decimal comma."""
MAYBE_THOUSANDS = r"^[-+]?[1-9][0-9]{0,2},[0-9]{3}$"
"""A number whose comma may just as well separate thousands."""

_MONTHS = "january february march april may june july august september october november december"
CLOCK = re.compile(
    r"(?:(?<=\d)t|(?<!\d))(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"(?:\s*(?P<half>[ap])\.?m\b\.?)?"
    r"(?:\s*(?P<utc>z|utc|gmt))?"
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

_NAMED_ZONE = re.compile(r"(.*[\dZz])\[!?([A-Za-z][\w+/-]*)\]")
"""A time followed by its zone's name, as in 2024-03-01T10:00:00+01:00[Europe/Paris]."""
_DAY_THEN_CLOCK = r"^(?P<day>[0-9]+[-/.][0-9]+[-/.][0-9]+)[ T-](?P<clock>[0-9][0-9]?:.*)$"
_DAY_THEN_CLOCK_PATTERN = re.compile(r"((?:%[dmYy][-/.]?){3})[ T-]((?:%[HIMSfp][:. ]?)+)")

_ISO_TYPES = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC")]
_ISO_ROWS = 2**14
"""How many cells Arrow converts at a time. One bad cell sends only these the slower way."""
_LONGEST_DATE = 200
_DAY = 86400


def suggested_unit(number: float) -> str:
    """Return the coarsest unit in which a number is a time within the limits."""
    fits = (unit for unit, scale in UNITS_PER_SECOND.items() if abs(number) < MAX_TIME * scale)
    return next(fits, "ns")


def from_numbers(numbers: ArrayLike, unit: str | None = None) -> Floats:
    """Convert numbers to seconds from `unit`, or each from the unit that its size suggests."""
    floats = np.asarray(numbers, np.float64)
    if unit in SECONDS_PER_UNIT:
        with np.errstate(over="ignore"):
            return floats * SECONDS_PER_UNIT[unit]
    if unit is not None:
        return floats if unit == "s" else floats / UNITS_PER_SECOND[unit]
    scales = np.array(list(UNITS_PER_SECOND.values()))
    return floats / scales[np.searchsorted(MAX_TIME * scales[:-1], np.abs(floats), side="right")]


def from_timestamps(stamps: Texts, zone: str = "UTC") -> Floats:
    """Convert Arrow timestamps to seconds. If their type has no zone, they are in `zone`."""
    scale = UNITS_PER_SECOND[stamps.type.unit]
    whole, rest = np.divmod(np.asarray(stamps.cast(pa.int64()).fill_null(0)), int(scale))
    seconds = (whole if stamps.type.tz else from_local(whole, zone)) + rest / scale
    return np.where(stamps.is_null(), np.nan, seconds) if stamps.null_count else seconds


def from_local(clock_times: ArrayLike, zone: str) -> Floats:
    """Convert what the clocks in `zone` showed, in seconds since 1970, to Unix seconds."""
    local = np.asarray(clock_times, np.float64)
    if zone == "UTC":
        return local
    offsets_at = np.vectorize(partial(_utc_offset, ZoneInfo(zone)), otypes=[float])
    coded = pa.array(local.ravel() // _DAY * _DAY).dictionary_encode()
    days, day_of = coded.dictionary.to_numpy(), coded.indices.to_numpy()
    with np.errstate(invalid="ignore"):
        at_start, at_end = offsets_at(days), offsets_at(days + _DAY)
        offsets, changing = at_start[day_of], (at_start != at_end)[day_of]
        moments, moment_of = np.unique(np.floor(local.ravel()[changing]), return_inverse=True)
        offsets[changing] = offsets_at(moments)[moment_of]
    return local - offsets.reshape(local.shape)


def _utc_offset(zone: ZoneInfo, local: float) -> float:
    try:
        moment = datetime(1970, 1, 1, tzinfo=zone) + timedelta(seconds=local)
    except (OverflowError, ValueError):
        return 0.0
    return (moment.utcoffset() or timedelta()).total_seconds()


def from_texts(
    texts: Texts, pattern: str | None = None, unit: str | None = None, zone: str = "UTC"
) -> Floats:
    """Convert dates, and numbers written as text, given the three options on times.

    A date whose day and month could be swapped gives NaN, unless `pattern` settles it.
    """
    if pattern is not None:
        return from_pattern(texts, pattern, zone)
    texts = pc.utf8_trim_whitespace(texts)
    numeric = pc.match_substring_regex(texts, NUMBER).fill_null(False)
    if unit is None:
        compact = pc.match_substring_regex(texts, f"^{_COMPACT.pattern}$").fill_null(False)
        numeric = pc.and_not(numeric, compact)
    rows, seconds = np.asarray(numeric), np.empty(len(texts))
    numbers = pc.replace_substring(texts.filter(numeric), ",", ".").cast(pa.float64())
    seconds[rows] = from_numbers(numbers, unit)
    day_first, month_first = from_dates(texts.filter(pc.invert(numeric)), zone)
    is_ambiguous = np.abs(day_first - month_first) > 0
    seconds[~rows] = np.where(is_ambiguous, np.nan, np.fmax(day_first, month_first))
    return seconds


def from_pattern(texts: Texts, pattern: str, zone: str = "UTC") -> Floats:
    """Convert dates with a strptime pattern."""
    texts, rows = _distinct(texts)
    local = np.full(len(texts), np.nan)
    if halves := _DAY_THEN_CLOCK_PATTERN.fullmatch(pattern):
        # Days and times of day repeat far more than whole dates do, so each is parsed by itself.
        days, clocks = _split_day_and_clock(texts)
        midnight = _strptime("", "")[0]
        local = _per_distinct(days, partial(_strptime, halves[1]))[0]
        local += _per_distinct(clocks, partial(_strptime, halves[2]))[0] - midnight
    offsets, rest = np.full(len(texts), np.nan), np.isnan(local)
    if rest.any():
        local[rest], offsets[rest] = _per_distinct(texts.filter(rest), partial(_strptime, pattern))
    return _to_unix(local, offsets, zone)[rows]


def _strptime(pattern: str, text: str) -> tuple[float, float]:
    try:
        moment = datetime.strptime(text, pattern)
    except ValueError:
        return math.nan, math.nan
    if "%Z" in pattern and not moment.tzinfo and re.search("UTC|GMT", text, re.IGNORECASE):
        moment = moment.replace(tzinfo=UTC)
    return _local_and_offset(moment)


def _local_and_offset(moment: datetime) -> tuple[float, float]:
    """Return what the clock showed, and its offset from UTC or NaN if that is not given."""
    offset = moment.utcoffset()
    local = moment.replace(tzinfo=UTC).timestamp()
    return local, math.nan if offset is None else offset.total_seconds()


def _to_unix(local: Floats, offsets: Floats, zone: str) -> Floats:
    """Subtract the offsets from clock times, or that of `zone` where an offset is NaN."""
    return np.where(np.isnan(offsets), from_local(local, zone), local - offsets)


def from_iso(texts: Texts, zone: str = "UTC") -> Floats | None:
    """Convert ISO 8601 dates with Arrow, or return None if it cannot convert them all."""
    for kind in _ISO_TYPES:
        with suppress(pa.ArrowInvalid):
            texts[:1].cast(kind)  # A cast that fails is slow, so try one cell first.
            return from_timestamps(texts.cast(kind), zone)
    return None


def from_dates(texts: Texts, zone: str = "UTC") -> Floats:
    """Convert dates in any known spelling. Return two rows: with the day and the month first."""
    seconds, rest = np.empty((2, len(texts))), np.ones(len(texts), bool)
    for first in range(0, len(texts), _ISO_ROWS):
        if (iso := from_iso(texts[first : first + _ISO_ROWS], zone)) is not None:
            seconds[:, first : first + _ISO_ROWS], rest[first : first + _ISO_ROWS] = iso, False
    if rest.any():
        seconds[:, rest] = _from_free_dates(texts if rest.all() else texts.filter(rest), zone)
    return seconds


def _from_free_dates(texts: Texts, zone: str) -> Floats:
    """Convert dates in Python, once for each distinct day and time of day if they come apart."""
    texts, rows = _distinct(texts)
    days, clocks = _split_day_and_clock(texts)
    since_midnight, offsets = _per_distinct(clocks, lambda text: _read_clock(CLOCK.fullmatch(text)))
    local = _per_distinct(days, _read_day) + since_midnight
    if (rest := np.isnan(since_midnight)).any():
        whole = _per_distinct(texts.filter(rest), _read_date)
        local[:, rest], offsets[rest] = whole[:2], whole[2]
    return _to_unix(local, offsets, zone)[:, rows]


def _split_day_and_clock(texts: Texts) -> tuple[Texts, Texts]:
    """Split texts such as "3/19/24 2:30 PM" in two. Any other text gives two nulls."""
    halves = pc.extract_regex(texts, _DAY_THEN_CLOCK)
    return pc.struct_field(halves, "day"), pc.struct_field(halves, "clock")


def _distinct(texts: Texts) -> tuple[pa.Array, np.ndarray]:
    """Return the distinct texts, with null as an empty one, and the index of each among them."""
    texts = texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts
    coded = texts.fill_null("").dictionary_encode()
    return coded.dictionary, coded.indices.to_numpy()


def _per_distinct(texts: Texts, parse: Callable[[str], tuple[float, ...]]) -> Any:
    """Call `parse` once for each distinct text. Return a row for each number that it gives."""
    texts, rows = _distinct(texts)
    return np.array([parse(text.strip()) for text in texts.to_pylist() or [""]]).T[:, rows]


def is_date(text: str) -> bool:
    """Tell whether text is a date, with or without a time of day, in a spelling known here."""
    return not all(map(math.isnan, _read_date(text)[:2]))


def _read_date(text: str) -> tuple[float, float, float]:
    """Parse one date, which may have a time of day anywhere in it.

    Return the clock time with the day first and with the month first, and the offset from UTC.
    """
    if len(text) > _LONGEST_DATE:
        return math.nan, math.nan, math.nan
    if named := _NAMED_ZONE.fullmatch(text):
        day_first, month_first, offset = _read_date(named[1])
        try:
            offset = _utc_offset(ZoneInfo(named[2]), day_first) if math.isnan(offset) else offset
        except (LookupError, ValueError, OSError):
            return math.nan, math.nan, math.nan
        return day_first, month_first, offset
    day, seconds, offset = text, 0.0, math.nan
    if compact := _COMPACT.fullmatch(text):
        day = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")) + (compact[7] or "")
    if clock := CLOCK.search(day):
        seconds, offset = _read_clock(clock)
        day = f"{day[: clock.start()]} {day[clock.end() :]}"
    day_first, month_first = (midnight + seconds for midnight in _read_day(day))
    if math.isnan(day_first) and math.isnan(month_first) and re.match(r"\d{4}\S*-", text):
        # ISO 8601 has rarer forms, such as 2024-W10-5 and 2024-03-01T08.
        with suppress(ValueError):
            local, offset = _local_and_offset(datetime.fromisoformat(text))
            return local, local, offset
    return day_first, month_first, offset


def _read_clock(clock: re.Match[str] | None) -> tuple[float, float]:
    """Return the seconds since midnight, and the offset from UTC or NaN if it is not written."""
    if not clock or (hour := int(clock["hour"])) > (12 if clock["half"] else 23):
        return math.nan, math.nan
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] in "pP")
    second = float((clock["second"] or "0").replace(",", "."))
    offset = 3600 * int(clock["zone_hours"] or 0) + 60 * int(clock["zone_minutes"] or 0)
    sign = -1 if clock["sign"] == "-" else 1 if clock["sign"] or clock["utc"] else math.nan
    return 3600 * hour + 60 * int(clock["minute"]) + second, sign * offset


@lru_cache(maxsize=1 << 16)
def _read_day(text: str) -> tuple[float, float]:
    """Parse a date that has no time of day, as midnight UTC with the day and the month first."""
    parts = re.findall(r"[^-\s,./:\[\]]+", _NOISE.sub(" ", text.lower()))
    if len(parts) != 3:
        return math.nan, math.nan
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
        return _midnight(year, second, first), month_first
    midnight = _midnight(year, month, day)
    return midnight, midnight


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
