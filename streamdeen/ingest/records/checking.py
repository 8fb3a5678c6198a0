"""Make events of the fields that were picked from some records, and say which rows are bad.

Here a time is read by itself, whereas a file's rows settle their spelling together. All else is
left to `to_events`.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import chain
from typing import Any, NamedTuple

import msgpack
import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.ingest import times
from streamdeen.ingest.bad_rows import BadRows
from streamdeen.ingest.fields import FieldSettings
from streamdeen.ingest.records.logical_types import DAYS, TIME_OF_DAY, Moment
from streamdeen.ingest.table import TEXT, Table, text_of
from streamdeen.ingest.to_events import ROLES, Roles, to_events
from streamdeen.stream.events import Events, concatenate
from streamdeen.stream.limits import MAX_TIME

MOST_TARGETS = 1_000_000
TOO_MANY_TARGETS = f"the record has more than {MOST_TARGETS:,} targets"
_FREE_ID_BYTES = 16 * 1024
_ID_BYTES_PER_BYTE = 64
REPEATS_TOO_MUCH = (
    "the record repeats a long id for so many events that they would take over "
    f"{_ID_BYTES_PER_BYTE} times its size; send fewer in each record"
)
_NANOSECONDS = r"(?P<whole>:[0-9]{2})(?P<fraction>\.[0-9]{7,})"


class RawEvent(msgspec.Struct, gc=False):
    """An event's fields before they are checked. Decoding into this is faster than into a dict.

    The types are those that msgspec reads just as the msgpack and json modules do. Anything else,
    such as Debezium's mark on a deleted row, makes it fail, and the record is read the slower way.
    """

    src: str | int
    dst: str | int
    time: int | float | str | None = None
    weight: int | float | None = None
    network: str | None = None
    deleted: None = msgspec.field(name="__deleted", default=None)


class Fault(NamedTuple):
    """The bad rows of one record."""

    reason: str  # that of the first to be found
    rows: np.ndarray  # their places among the record's


class Checked(NamedTuple):
    """The events of the good rows, and what is wrong with the others. Records go by index."""

    events: Events
    records: np.ndarray  # for each event, the record that it came from
    faults: dict[int, Fault]
    timeless: list[int]  # the records in which some event got the record's timestamp


def id_allowance(record_bytes: Any) -> Any:
    """Return how many bytes the ids that a record of this size repeats may come to."""
    return _FREE_ID_BYTES + _ID_BYTES_PER_BYTE * record_bytes


def columns_of(raw: Sequence[RawEvent]) -> list[Any]:
    """Return the fields of events as lists, in the order of `ROLES`."""
    return [
        [each.src for each in raw],
        [each.dst for each in raw],
        [each.time for each in raw],
        [each.weight for each in raw],
        [each.network for each in raw],
    ]


@dataclass
class _Rows(Table):
    """The rows of several records, which keeps the first problem of each record."""

    records: np.ndarray = field(kw_only=True)  # the one that each row is from
    reasons: dict[int, str] = field(default_factory=dict)

    def reject(self, rows: np.ndarray, problem: Callable[[int], str]) -> None:
        self.rejected[rows] = True
        for record, first in zip(*np.unique(self.records[rows], return_index=True), strict=True):
            if record not in self.reasons:
                self.reasons[int(record)] = problem(first)

    def note(self, is_bad: np.ndarray, reason: str) -> None:
        if is_bad.any():
            self.reject(np.flatnonzero(is_bad), lambda _: reason)

    def faults(self) -> dict[int, Fault]:
        bounds = (self.records.searchsorted([each, each + 1]) for each in self.reasons)
        return {
            record: Fault(reason, np.flatnonzero(self.rejected[first:end]))
            for (record, reason), (first, end) in zip(self.reasons.items(), bounds, strict=True)
        }


def check(
    contents: Sequence[Sequence[RawEvent]],
    timestamps: np.ndarray,
    record_bytes: np.ndarray,
    settings: FieldSettings,
) -> Checked:
    """Check the events of some records, given each record's own time in seconds and its size."""
    raw = list(chain.from_iterable(contents))
    records = np.repeat(np.arange(len(contents)), np.fromiter(map(len, contents), int))
    if not raw:
        return Checked(concatenate([]), records, {}, [])
    columns = columns_of(raw)
    table = _Rows("records", [*ROLES], columns, len(raw), BadRows(), records=records)
    table.missing, table.is_whole = settings.missing, False

    if settings.missing:
        is_marked = [text_of(each) in settings.missing for each in columns[2]]
        table.note(np.array(is_marked), "time is missing")
    seconds, is_absent = _times(columns[2], settings, table)
    seconds[is_absent] = timestamps[records[is_absent]]
    table.note(is_absent & np.isnan(seconds), "time is missing, and the record has no timestamp")
    in_range = np.abs(seconds) <= MAX_TIME
    table.note(~in_range, f"time is not from {-MAX_TIME:g} to {MAX_TIME:g} seconds")

    def limit_repeats(events: Events, rows: np.ndarray) -> None:
        """Refuse the records whose targets would multiply their other ids beyond reason."""
        sizes = sum(
            np.asarray(pc.binary_length(events[x]).fill_null(0)) for x in ("src", "network")
        )
        repeats = np.bincount(rows, minlength=len(events)) - 1
        counts, total = (np.bincount(records, x, len(contents)) for x in (repeats, repeats * sizes))
        table.note((counts >= MOST_TARGETS)[records], TOO_MANY_TARGETS)
        table.note((total > id_allowance(record_bytes))[records], REPEATS_TOO_MUCH)

    if record_bytes.max() > MOST_TARGETS:  # or else no array can be that long
        columns[1] = [x[: MOST_TARGETS + 1] if type(x) is list else x for x in columns[1]]
    events, rows = to_events(table, Roles.of_picked(table), seconds, settings, limit_repeats)
    return Checked(events, records[rows], table.faults(), np.unique(records[is_absent]).tolist())


def _by_type(values: list[Any]) -> list[tuple[type, Any, list[Any]]]:
    """Group values by their type, in an order that is always the same, each with its rows."""
    kinds = set(map(type, values))
    if len(kinds) == 1 or kinds == {int, float}:
        return [(kinds.pop(), np.arange(len(values)), values)]
    groups = defaultdict(list)
    for row, value in enumerate(values):
        groups[type(value)].append(row)
    ordered = sorted(groups.items(), key=lambda group: group[0].__name__)
    return [(kind, np.array(rows), [values[row] for row in rows]) for kind, rows in ordered]


def _floats(numbers: list[Any]) -> np.ndarray:
    try:
        return np.fromiter(numbers, np.float64, len(numbers))
    except OverflowError:
        return np.array([float(Decimal(each)) for each in numbers])


def _times(
    values: list[Any], settings: FieldSettings, table: _Rows
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times in Unix seconds, and a mask of those that are absent."""
    seconds, is_absent = np.full(len(values), np.nan), np.zeros(len(values), bool)
    pattern, unit, zone = settings.time_format, settings.time_unit, settings.timezone
    for kind, rows, own in _by_type(values):
        if kind is type(None):
            is_absent[rows] = True
        elif kind in (int, float, Decimal):
            numbers = _floats(own)
            seconds[rows] = times.from_numbers(numbers, unit)
            if pattern is None and unit is None and (spelled := _may_spell_times(numbers)).any():
                digits = pa.array(numbers[spelled].astype(np.int64)).cast(pa.large_string())
                seconds[rows[spelled]] = times.from_texts(digits, zone=zone)
            if pattern is not None:  # digits such as 20240301 may be written as a number
                dates = times.from_pattern(
                    pa.array(map(str, own), pa.large_string()), pattern, zone
                )
                seconds[rows] = np.where(np.isnan(dates), seconds[rows], dates)
        elif kind is str:
            seconds[rows] = _from_texts(_arrow_texts(own), settings)
        elif kind is Moment:
            seconds[rows] = _from_moments(own, zone)
        elif kind is msgpack.Timestamp:
            seconds[rows] = [each.to_unix() for each in own]
    problem = f"time does not match --time-format {pattern!r}"
    if pattern is None:
        problem = (
            "time is neither a number nor a date like 2024-03-01T08:00:00Z, or its day and month "
            "could be swapped; see --time-format"
        )
    table.note(np.isnan(seconds) & ~is_absent, problem)
    return seconds, is_absent


def _arrow_texts(texts: list[str]) -> pa.Array:
    try:
        return pa.array(texts, TEXT)
    except UnicodeError:  # JSON can hold half of a surrogate pair
        return pa.array([text_of(each) or "" for each in texts], TEXT)


def _may_spell_times(numbers: np.ndarray) -> np.ndarray:
    """Mark numbers like 202403011015 and 20240301101500, which no live stream has as Unix times."""
    to_minutes, to_seconds = (
        (numbers > 19 * size) & (numbers < 21 * size) for size in (1e10, 1e12)
    )
    return (to_minutes | to_seconds) & (numbers == np.floor(numbers))


def _from_texts(texts: pa.Array, settings: FieldSettings) -> np.ndarray:
    """Convert times written as text, each to the same last bit whatever the others are.

    The other texts decide which of two parsers is used, and these round nanoseconds differently.
    """
    fractions = 0.0
    if not settings.time_format and pc.any(pc.match_substring_regex(texts, _NANOSECONDS)).as_py():
        digits = pc.struct_field(pc.extract_regex(texts, _NANOSECONDS), "fraction")
        fractions = digits.cast(pa.float64()).fill_null(0).to_numpy()
        texts = pc.replace_substring_regex(texts, _NANOSECONDS, r"\1", max_replacements=1)
    options = settings.time_format, settings.time_unit, settings.timezone
    return times.from_texts(texts, *options) + fractions


def _from_moments(moments: list[Moment], zone: str) -> np.ndarray:
    """Convert times whose unit is known. A time of day without a date gives NaN."""
    seconds, groups = np.full(len(moments), np.nan), defaultdict(list)
    for row, moment in enumerate(moments):
        groups[moment.unit, moment.is_local].append(row)
    for (unit, is_local), rows in groups.items():
        ticks = np.array([moments[row].ticks for row in rows], np.int64)
        if unit == DAYS:
            seconds[rows] = times.from_local(ticks * 86400, zone)
        elif unit != TIME_OF_DAY:
            stamps = pa.array(ticks, pa.timestamp(unit, None if is_local else "UTC"))
            seconds[rows] = times.from_timestamps(stamps, zone)
    return seconds
