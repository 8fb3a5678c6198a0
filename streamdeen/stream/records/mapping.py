"""Pick the events out of a record of any shape, with their values still unchecked."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice, repeat
from operator import itemgetter
from typing import Any, NamedTuple

from streamdeen.stream.fields import FieldSettings, find_path
from streamdeen.stream.records import UnreadableError
from streamdeen.stream.records.checking import REPEATS_TOO_MUCH, RawEvent, id_allowance
from streamdeen.stream.records.envelopes import (
    Opened,
    Skip,
    connect_payload,
    is_envelope,
    open_envelope,
)
from streamdeen.stream.records.layouts import (
    KEY,
    MOST_FIELDS,
    ROLES,
    TIMESTAMP,
    Layout,
    Layouts,
    Row,
    fields_of,
    unused_time_warning,
)
from streamdeen.stream.records.parsing import Registry, parse_key, parse_value
from streamdeen.stream.records.structs import Shape, StructDecoder

_POSITIONS = [str(number + 1) for number in range(MOST_FIELDS)]
_PLAIN_FIELDS = {"src", "dst", "time"}
_MOST_NOTES = 100
_ABSENT = object()


class Notes(NamedTuple):
    """What the user should hear of some records. Each text has the index of one such record."""

    readings: dict[str, int]  # which fields were read
    warnings: dict[str, int]


@dataclass
class Source:
    """The record that is being read, what has been spent on it, and where to leave notes on it."""

    index: int
    key: bytes | None
    value: bytes
    notes: Notes
    costs: dict[Shape, int] = field(default_factory=dict)  # see `Layouts.runs`
    parsed_key: Any = _ABSENT
    repeated_bytes: int = 0

    def note(self, texts: dict[str, int], text: str) -> None:
        if len(texts) < _MOST_NOTES:
            texts.setdefault(text, self.index)

    def warn(self, text: str) -> None:
        self.note(self.notes.warnings, text)

    def repeat(self, value: Any, count: int) -> Iterable[Any]:
        """Give one value, such as the key, to `count` events, unless that takes far too much."""
        self.repeated_bytes += count * len(str(value).encode(errors="replace"))
        if self.repeated_bytes > id_allowance(len(self.value) + len(self.key or b"")):
            raise UnreadableError(REPEATS_TOO_MUCH)
        return repeat(value)


class PlainShapeError(Exception):
    """A record lacks what --columns names, but is in the plain shape, as `feed` writes it."""


class Mapper:
    """Reads records under one set of options."""

    def __init__(self, settings: FieldSettings, registry: Registry | None) -> None:
        self._registry, self._layouts = registry, Layouts(settings)
        named = [*settings.chosen, settings.named_weight, settings.named_network]
        self._has_columns = bool(settings.chosen)
        self._has_positions = any(each and each.isdigit() for each in named)
        self.shortcut: StructDecoder | None = None
        """A faster way to read records like the last, which leaves no notes."""

    def events(self, source: Source) -> list[RawEvent] | Skip:
        """Return a record's events, or the reason that it rightly has none."""
        self.shortcut = None
        content, is_framed = parse_value(source.value, self._registry)
        items = content if type(content) is list else [content]
        if not (items and is_envelope(items[0])):
            return self._events_in(Opened(content, ()), source, is_bare=not is_framed)
        results = [self._events_in_envelope(each, source) for each in items]
        kept = [each for each in results if not isinstance(each, Skip)]
        return [event for each in kept for event in each] if kept else results[0]

    def _events_in_envelope(self, item: Any, source: Source) -> list[RawEvent] | Skip:
        opened = open_envelope(item) if is_envelope(item) else Opened(item, ())
        if isinstance(opened.content, Skip):
            return opened.content
        events = self._events_in(opened, source)
        if opened.operation != "u":
            return events
        # A row that is edited is still one interaction, as it would be in an export of its table.
        with suppress(UnreadableError):
            if opened.before:
                (old,) = self._events_in(opened.before, replace(source, notes=Notes({}, {})))
                if (old.src, old.dst, old.time) == (events[0].src, events[0].dst, events[0].time):
                    return Skip.CHANGE
                if old.src is not None and old.dst is not None:
                    return events
        source.warn(
            "an update from Debezium does not show the row as it was, so it counts as a new event; "
            "have the database log whole rows, or the connector skip updates"
        )
        return events

    def _events_in(self, opened: Opened, source: Source, is_bare: bool = False) -> list[RawEvent]:
        """Return the events of a row or an array of rows."""
        events: list[RawEvent] = []
        for layout, rows in self._layouts.runs(self._rows(opened.content), is_bare, source.costs):
            columns: list[Iterable[Any]] = []
            for role, place in zip(ROLES, layout.places, strict=True):
                if type(place) is tuple:
                    column: Iterable[Any] = rows
                    for key in place:
                        column = map(itemgetter(key), column)
                    columns.append(column)
                elif type(place) is str:
                    columns.append(self._named_column(role, place, rows, opened, source))
                else:
                    columns.append(repeat(None))
            columns[2] = self._times(columns[2], len(rows), layout, opened, source)
            events += map(RawEvent, *columns)
            source.note(source.notes.readings, layout.description)
            for warning in layout.warnings:
                source.warn(warning)
            if is_bare and not self._has_positions:  # which depend on the order of the keys
                self.shortcut = layout.decoder
        return events

    def _rows(self, content: Any) -> list[Row]:
        """Return the rows that a value holds. Those that are arrays get their positions as keys."""
        if type(content) is dict:
            return [content]
        if type(content) is not list:
            raise UnreadableError("an event is not a map")
        kinds = set(map(type, content))
        if kinds <= {dict}:
            return content
        if not self._has_positions:
            raise UnreadableError("an event is not a map; --columns 1,2,3 reads arrays by position")
        arrays = content if kinds <= {list, dict} else [content]
        return [
            each if type(each) is dict else dict(zip(_POSITIONS, each, strict=False))
            for each in arrays
        ]

    def _times(
        self, column: Iterable[Any], count: int, layout: Layout, opened: Opened, source: Source
    ) -> list[Any]:
        """Return a run's times, in which None stands for the record's timestamp."""
        src, dst, place, *_ = layout.places
        if place is None or place == TIMESTAMP:
            if opened.operation and place is None and not layout.warnings:
                source.warn(unused_time_warning(_dotted(src), _dotted(dst), "source.ts_ms"))
            return [None] * count
        times = list(islice(column, count))
        if None in times and self._has_columns:
            raise UnreadableError(f"time is missing: {_dotted(place)!r} is null")
        if None in times and place != ("time",):
            source.warn(
                f"{_dotted(place)!r} is null in some events, which get their record's timestamp; "
                "name it in --columns to refuse them instead"
            )
        return times

    def _named_column(
        self, role: str, name: str, rows: list[Row], opened: Opened, source: Source
    ) -> Iterable[Any]:
        """Return the values of a field that an option names, and that these rows do not have."""
        if role == "time" and name == TIMESTAMP:
            return repeat(None)
        value = self._outside(name, opened, source)
        if value is not _ABSENT:
            return source.repeat(value, len(rows))
        is_plain = not opened.wrappers and rows[0].keys() >= _PLAIN_FIELDS
        if role in _PLAIN_FIELDS:
            if is_plain:
                raise PlainShapeError(name)
            where = "the record has no key" if name == KEY else f"it has {fields_of(rows[0])}"
            raise UnreadableError(f"{role} is missing: --columns names {name!r}, but {where}")
        if is_plain and role in rows[0]:
            return map(itemgetter(role), rows)
        source.warn(f"some events have no field {name!r}, and get the default {role}")
        return repeat(None)

    def _outside(self, name: str, opened: Opened, source: Source) -> Any:
        """Look for a field in the envelopes around a row, or in the record's key."""
        holders: tuple[Any, ...] = opened.wrappers
        if source.key and (name == KEY or name.startswith(f"{KEY}.")):
            if source.parsed_key is _ABSENT:
                source.parsed_key = connect_payload(parse_key(source.key, self._registry))
            key = source.parsed_key
            if name == KEY and type(key) is dict:
                if len(key) != 1:
                    raise UnreadableError(
                        f"its key has the fields {fields_of(key)}; name one, as in {KEY}.FIELD"
                    )
                (key,) = key.values()
            holders = ({KEY: key},)
        for value in holders:
            if path := find_path(value, name):
                for step in path:
                    value = value[step]
                return value
        return _ABSENT


def _dotted(place: Any) -> str:
    return ".".join(place) if type(place) is tuple else place
