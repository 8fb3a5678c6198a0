"""Pick the events out of a record of any shape, with their values still unchecked."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import chain, repeat
from operator import getitem, itemgetter
from typing import Any, NamedTuple

from streamdeen.ingest.fields import FieldSettings, find_path
from streamdeen.ingest.records import UnreadableError
from streamdeen.ingest.records.checking import REPEATS_TOO_MUCH, RawEvent, id_allowance
from streamdeen.ingest.records.envelopes import (
    Opened,
    Skip,
    connect_payload,
    is_envelope,
    open_envelope,
    parse_content,
)
from streamdeen.ingest.records.layouts import (
    KEY,
    TIMESTAMP,
    Layout,
    Layouts,
    Row,
    by_position,
    fields_of,
    unused_time_warning,
)
from streamdeen.ingest.records.parsing import Registry, parse_key
from streamdeen.ingest.records.shortcuts import Shortcut, shortcut_for
from streamdeen.ingest.records.structs import Shape

_PLAIN_FIELDS = {"src", "dst", "time"}
_MOST_NOTES = 100
_ABSENT = object()


class Notes(NamedTuple):
    """What the user should hear of some records. Each text has the index of one such record."""

    readings: dict[str, int]  # which fields were read
    warnings: dict[str, int]


@dataclass(slots=True)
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
        self._last: tuple[Opened, Layout] | None = None

    def events(self, source: Source) -> list[RawEvent] | Skip:
        """Return a record's events, or the reason that it rightly has none."""
        self._last = None
        content, prefixes = parse_content(source.value, self._registry)
        items = content if type(content) is list else [content]
        if not (items and is_envelope(items[0])):
            return self._events_in(Opened(content, prefixes), source)
        if type(content) is dict:
            return self._events_in_envelope(open_envelope(content), source)
        results = []
        for item in items:
            opened = open_envelope(item) if is_envelope(item) else Opened(item)
            if type(opened.content) is dict:  # as an array, its shape counts against the record
                opened = opened._replace(content=[opened.content])
            results.append(self._events_in_envelope(opened, source))
        kept = [each for each in results if not isinstance(each, Skip)]
        return [event for each in kept for event in each] if kept else results[0]

    def shortcut(self, value: bytes) -> Shortcut | None:
        """Return a faster way to read records like `value`, just read. It leaves no notes."""
        last, self._last = self._last, None
        return last and shortcut_for(value, *last, self._registry, self._has_positions)

    def _events_in_envelope(self, opened: Opened, source: Source) -> list[RawEvent] | Skip:
        if type(opened.content) is Skip:
            return opened.content
        events = self._events_in(opened, source)
        if not opened.change or opened.change["op"] != "u":
            return events
        # A row that is edited is still one interaction, as it would be in an export of its table.
        with suppress(UnreadableError):
            if type(row := opened.change["before"]) is dict:
                unheard = replace(source, notes=Notes({}, {}))
                (old,) = self._events_in(opened._replace(content=[row]), unheard)
                if (old.src, old.dst, old.time) == (events[0].src, events[0].dst, events[0].time):
                    return Skip.CHANGE
                if old.src is not None and old.dst is not None:
                    return events
        source.warn(
            "an update from Debezium does not show the row as it was, so it counts as a new event; "
            "have the database log whole rows, or the connector skip updates"
        )
        return events

    def _events_in(self, opened: Opened, source: Source) -> list[RawEvent]:
        """Return the events of a row or an array of rows."""
        content, prefixes, _ = opened
        if type(content) is dict:
            return self._events_of(self._layouts.of(content, prefixes), [content], opened, source)
        if self._has_positions and _is_table(content):
            layout = self._layouts.of(by_position(content[0]), prefixes)
            if not layout.lacking:
                return self._events_of(layout, content, opened, source)
        runs = self._layouts.runs(self._rows(content), prefixes, source.costs)
        return [*chain.from_iterable(self._events_of(*run, opened, source) for run in runs)]

    def _events_of(
        self, layout: Layout, rows: list[Any], opened: Opened, source: Source
    ) -> list[RawEvent]:
        """Return the events of rows that have one layout."""
        outside = [
            (role, self._outside(role, name, rows, opened, source)) for role, name in layout.lacking
        ]
        events = layout.events(rows)
        for role, values in outside:
            for event, value in zip(events, values, strict=False):
                setattr(event, role, value)
        if layout.places[2] not in (None, TIMESTAMP):
            for event in events:
                if event.time is None:
                    self._without_time(layout, source)
                    break
        elif opened.change and layout.places[2] is None and not layout.warnings:
            src, dst = map(_dotted, layout.places[:2])
            source.warn(unused_time_warning(src, dst, "source.ts_ms"))
        if layout.description not in source.notes.readings:
            source.note(source.notes.readings, layout.description)
        for warning in layout.warnings:
            source.warn(warning)
        self._last = opened, layout
        return events

    def _rows(self, content: Any) -> list[Row]:
        """Return the rows of an array. Those that are arrays get their positions as keys."""
        if type(content) is not list:
            raise UnreadableError("an event is not a map")
        kinds = set(map(type, content))
        if kinds <= {dict}:
            return content
        if not self._has_positions:
            raise UnreadableError("an event is not a map; --columns 1,2,3 reads arrays by position")
        arrays = content if kinds <= {list, dict} else [content]
        return [each if type(each) is dict else by_position(each) for each in arrays]

    def _without_time(self, layout: Layout, source: Source) -> None:
        """Deal with a time that is null: refuse the record, or let its timestamp stand in."""
        name = _dotted(layout.places[2])
        if self._has_columns:
            raise UnreadableError(f"time is missing: {name!r} is null")
        if name != "time":
            source.warn(
                f"{name!r} is null in some events, which get their record's timestamp; "
                "name it in --columns to refuse them instead"
            )

    def _outside(
        self, role: str, name: str, rows: list[Row], opened: Opened, source: Source
    ) -> Iterable[Any]:
        """Return the values of a field that an option names, and that these rows do not have."""
        value = _ABSENT
        if source.key and name.partition(".")[0] == KEY:
            value = self._from_key(source.key, name, source)
        elif opened.change:
            value = _look_up(opened.change, name.removeprefix("payload."))
        if value is not _ABSENT:
            return source.repeat(value, len(rows))
        is_plain = not opened.prefixes and rows[0].keys() >= _PLAIN_FIELDS
        if role in _PLAIN_FIELDS:
            if is_plain:
                raise PlainShapeError(name)
            where = "the record has no key" if name == KEY else f"it has {fields_of(rows[0])}"
            raise UnreadableError(f"{role} is missing: --columns names {name!r}, but {where}")
        if is_plain and role in rows[0]:
            return map(itemgetter(role), rows)
        source.warn(f"some events have no field {name!r}, and get the default {role}")
        return repeat(None)

    def _from_key(self, data: bytes, name: str, source: Source) -> Any:
        """Return the record's key, or the field of it that `name` leads to."""
        if source.parsed_key is _ABSENT:
            source.parsed_key = connect_payload(parse_key(data, self._registry))
        key = source.parsed_key
        if name != KEY:
            return _look_up({KEY: key}, name)
        if type(key) is not dict:
            return key
        if len(key) != 1:
            raise UnreadableError(
                f"its key has the fields {fields_of(key)}; name one, as in {KEY}.FIELD"
            )
        return next(iter(key.values()))


def _is_table(content: Any) -> bool:
    """Tell whether a value is an array of flat arrays of one length, which need no keys."""
    if type(content) is not list or set(map(type, content)) != {list}:
        return False
    return len(set(map(len, content))) == 1 and dict not in set(map(type, chain(*content)))


def _look_up(holder: dict[str, Any], name: str) -> Any:
    path = find_path(holder, name)
    return reduce(getitem, path, holder) if path else _ABSENT


def _dotted(place: Any) -> str:
    return ".".join(place) if type(place) is tuple else place
