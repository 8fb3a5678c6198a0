"""Check the values of events a column at a time, and make a table of the good records' events.

A record with any bad event is refused whole, and the other records are unaffected.
"""

from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from itertools import chain
from typing import Any, NamedTuple
from uuid import UUID

import msgpack
import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.ingest import times
from streamdeen.ingest.fields import FieldSettings
from streamdeen.ingest.records.logical_types import DAYS, TIME_OF_DAY, Moment
from streamdeen.stream import limits
from streamdeen.stream.events import DEFAULT_NETWORK, Events, make_events, split_targets

_MOST_TARGETS = 1_000_000
_TOO_MANY_TARGETS = f"the record has more than {_MOST_TARGETS:,} targets"
_FREE_ID_BYTES = 16 * 1024
_ID_BYTES_PER_BYTE = 64
REPEATS_TOO_MUCH = (
    "the record repeats a long id for so many events that they would take over "
    f"{_ID_BYTES_PER_BYTE} times its size; send fewer in each record"
)
_NANOSECONDS = r"(?P<whole>:[0-9]{2})(?P<fraction>\.[0-9]{7,})"
_NONE = type(None)
_NO_WEIGHTS = "--weight-column none ignores it"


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


class Checked(NamedTuple):
    """The events of the good records, and why the others were refused. Records go by index."""

    events: Events
    records: np.ndarray  # for each event, the record that it came from
    refused: dict[int, str]
    timeless: list[int]  # the records in which some event got the record's timestamp


def id_allowance(record_bytes: Any) -> Any:
    """Return how many bytes the ids that a record of this size repeats may come to."""
    return _FREE_ID_BYTES + _ID_BYTES_PER_BYTE * record_bytes


class _Problems:
    """Keeps the first problem of each record, given the record that each row is from."""

    def __init__(self, records: np.ndarray, refused: dict[int, str]) -> None:
        self.records, self.refused = records, refused

    def note(self, rows: Any, reason: str) -> None:
        """Refuse the records of these rows, which are given as a mask or as a list of indices."""
        if len(bad := self.records[rows]):
            for record in np.unique(bad).tolist():
                self.refused.setdefault(record, reason)


def check(
    contents: Sequence[Sequence[RawEvent]],
    timestamps: np.ndarray,
    record_bytes: np.ndarray,
    settings: FieldSettings,
) -> Checked:
    """Check the events of some records, given each record's own time in seconds and its size."""
    raw = list(chain.from_iterable(contents))
    records = np.repeat(np.arange(len(contents)), np.fromiter(map(len, contents), int))
    problems = _Problems(records, {})
    src = _ids("src", [each.src for each in raw], problems)
    dst, rows = _targets([each.dst for each in raw], settings.split, problems)
    seconds, is_absent = _times([each.time for each in raw], settings, problems)
    seconds[is_absent] = timestamps[records[is_absent]]
    problems.note(is_absent & np.isnan(seconds), "time is missing, and the record has no timestamp")
    in_range = np.abs(seconds) <= limits.MAX_TIME
    problems.note(
        ~in_range, f"time is not from {-limits.MAX_TIME:g} to {limits.MAX_TIME:g} seconds"
    )
    weight = network = None
    if settings.weight_field and _any_given(weights := [each.weight for each in raw]):
        weight = _weights(weights, problems)
    if settings.network_field and _any_given(names := [each.network for each in raw]):
        network = _ids("network", names, problems, DEFAULT_NETWORK)

    timeless = np.unique(records[is_absent]).tolist()
    events = make_events(src, dst if rows is None else src, seconds, weight, network)
    if rows is not None:
        _limit_repeats(events, rows, record_bytes, problems)
    elif problems.refused:
        rows = np.arange(len(raw))
    if rows is not None:
        kept = ~np.isin(records[rows], list(problems.refused))
        events = events.take(rows[kept]).set_column(1, "dst", dst.filter(kept))
        records = records[rows[kept]]
    return Checked(events, records, problems.refused, timeless)


def _any_given(values: list[Any]) -> bool:
    return values.count(None) < len(values)


def _limit_repeats(
    events: Events, rows: np.ndarray, record_bytes: np.ndarray, problems: _Problems
) -> None:
    """Refuse the records whose targets would multiply their other ids beyond reason."""
    sizes = sum(
        np.asarray(pc.binary_length(events[key]).fill_null(0)) for key in ("src", "network")
    )
    repeats = np.bincount(rows, minlength=len(events)) - 1
    records, count = problems.records, len(record_bytes)
    too_many = np.bincount(records, repeats, count) >= _MOST_TARGETS
    problems.note(too_many[records], _TOO_MANY_TARGETS)
    too_large = np.bincount(records, repeats * sizes, count) > id_allowance(record_bytes)
    problems.note(too_large[records], REPEATS_TOO_MUCH)


def _targets(
    values: list[Any], separator: str | None, problems: _Problems
) -> tuple[pa.Array, np.ndarray | None]:
    """Return the targets, and the row that each is from, or None if every row has just one."""
    kinds = set(map(type, values))
    if separator is None and list not in kinds:
        return _ids("dst", values, problems, kinds=kinds), None
    lists = [each[: _MOST_TARGETS + 1] if type(each) is list else [each] for each in values]
    sizes = np.fromiter(map(len, lists), int)
    problems.note(sizes > _MOST_TARGETS, _TOO_MANY_TARGETS)
    of_items = _Problems(np.repeat(problems.records, sizes), problems.refused)
    items = list(chain.from_iterable(lists))
    texts = _texts("dst", items, set(map(type, items)), of_items)
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    targets, rows = split_targets(pa.LargeListArray.from_arrays(offsets, texts), separator)
    _check_ids("dst", targets, _Problems(problems.records[rows], problems.refused))
    return targets, rows


def _ids(
    key: str,
    values: list[Any],
    problems: _Problems,
    default: str | None = None,
    kinds: set[type] | None = None,
) -> pa.Array:
    """Check the values of the field `key` as ids. `default` replaces a missing or empty one."""
    ids = _texts(key, values, kinds or set(map(type, values)), problems)
    if default:
        ids = pc.if_else(pc.equal(ids, ""), default, ids).fill_null(default)
    _check_ids(key, ids, problems)
    return ids


def _check_ids(key: str, ids: pa.Array, problems: _Problems) -> None:
    if ids.null_count:
        problems.note(np.asarray(ids.is_null()), f"{key} is missing")
    lengths = pc.utf8_length(ids).to_numpy(zero_copy_only=False)
    problems.note(
        (lengths == 0) | (lengths > limits.MAX_ID_LENGTH),
        f"{key} is empty or longer than {limits.MAX_ID_LENGTH} characters",
    )


def _texts(key: str, values: list[Any], kinds: set[type], problems: _Problems) -> pa.Array:
    """Convert values, whose types are `kinds`, to the text of ids. A bad one becomes null."""
    if kinds == {int}:
        values = list(map(str, values))
    elif not kinds <= {str, _NONE}:
        texts = [each if type(each) is str else _id(each) for each in values]
        bad = [row for row, text in enumerate(texts) if text is None and values[row] is not None]
        remedy = "; --network-column none ignores it" if key == "network" else ""
        problems.note(bad, f"{key} is neither text nor a whole number nor a UUID{remedy}")
        values = texts
    return _arrow_texts(key, values, range(len(values)), problems)


def _id(value: Any) -> str | None:
    """Convert an id that is not text. 7, 7.0 and "7" are the same id, and 16 bytes are a UUID."""
    kind = type(value)
    if kind is int or (kind is float and value.is_integer()):
        return str(int(value))
    if kind is Decimal and value == int(value):
        return str(int(value))
    return str(UUID(bytes=value)) if kind is bytes and len(value) == 16 else None


def _arrow_texts(key: str, texts: list[Any], rows: Sequence[int], problems: _Problems) -> pa.Array:
    """Convert the texts of these rows to Arrow. JSON can hold half of a surrogate pair."""
    try:
        return pa.array(texts, pa.large_string())
    except UnicodeError:
        valid = [text and text.encode(errors="replace").decode() for text in texts]
        bad = [row for row, text, mended in zip(rows, texts, valid, strict=True) if text != mended]
        problems.note(bad, f"{key} is not valid Unicode")
        return pa.array(valid, pa.large_string())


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
    values: list[Any], settings: FieldSettings, problems: _Problems
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times in Unix seconds, and a mask of those that are absent."""
    seconds, is_absent = np.full(len(values), np.nan), np.zeros(len(values), bool)
    pattern, unit, zone = settings.time_format, settings.time_unit, settings.timezone
    for kind, rows, own in _by_type(values):
        if kind is _NONE:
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
            texts = _arrow_texts("time", own, rows, problems)
            seconds[rows] = _from_texts(texts, settings)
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
    problems.note(np.isnan(seconds) & ~is_absent, problem)
    return seconds, is_absent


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


def _weights(values: list[Any], problems: _Problems) -> np.ndarray:
    """Check the weights, which may be written as text. A missing or empty one is 1."""
    weights, is_number = np.ones(len(values)), np.ones(len(values), bool)
    for kind, rows, own in _by_type(values):
        if kind in (int, float, Decimal):
            weights[rows] = _floats(own)
        elif kind is str:
            texts = pc.utf8_trim_whitespace(_arrow_texts("weight", own, rows, problems))
            fits = pc.match_substring_regex(texts, times.NUMBER)
            fits = np.asarray(
                pc.and_not(fits, pc.match_substring_regex(texts, times.MAYBE_THOUSANDS))
            )
            is_number[rows] = fits | np.asarray(pc.equal(texts, ""))
            weights[rows[fits]] = pc.replace_substring(texts.filter(fits), ",", ".").cast("float64")
        elif kind is not _NONE:
            is_number[rows] = False
    problems.note(~is_number, f"weight is not a number; {_NO_WEIGHTS}")
    in_range = (weights >= 0) & (weights <= limits.MAX_WEIGHT)
    problems.note(~in_range, f"weight is not from 0 to {limits.MAX_WEIGHT:g}; {_NO_WEIGHTS}")
    return weights
