"""Pick the events out of a record of any shape, with their values still unchecked."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, compress, repeat
from operator import itemgetter, not_
from typing import Any

from streamdeen.ingest.fields import FieldSettings, flag, value_at
from streamdeen.ingest.records import RecordLimitError, UnreadableError
from streamdeen.ingest.records.checking import (
    MOST_TARGETS,
    REPEATS_TOO_MUCH,
    TOO_MANY_TARGETS,
    RawEvent,
    id_allowance,
)
from streamdeen.ingest.records.envelopes import (
    Opened,
    Prefixes,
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
    by_position,
    fields_of,
    unused_time_warning,
)
from streamdeen.ingest.records.parsing import (
    NotStructuredError,
    Registry,
    parse_key,
    parse_text_rows,
)
from streamdeen.ingest.records.rows import ABSENT, WRAPPER, Row, RowReader
from streamdeen.ingest.records.shortcuts import Shortcut, shortcut_for
from streamdeen.ingest.records.structs import Shape
from streamdeen.ingest.table import Notes

_PLAIN_FIELDS = {"src", "dst", "time"}
_MOST_NOTES = 100


@dataclass(slots=True)
class Source:
    """The record that is being read, what has been spent on it, and what became of its rows."""

    index: int
    notes: Notes
    key: bytes | None = None
    value: bytes | None = None  # None for a record of a file, whose size sets no limit
    good: list[tuple[Opened, list[Any]]] = field(default_factory=list)  # a row for each event
    bad: list[Any] = field(default_factory=list)  # each in its envelope
    reason: str = ""  # why the first of those is bad
    filtered: int = 0
    costs: dict[Shape, int] = field(default_factory=dict)  # see `Layouts.runs`
    parsed_key: Any = ABSENT
    repeated_bytes: int = 0
    repeats: int = 0
    may_have_wrappers: bool = True  # those of MongoDB's extended JSON

    def note(self, texts: dict[str, int], text: str) -> None:
        if len(texts) < _MOST_NOTES:
            texts.setdefault(text, self.index)

    def warn(self, text: str) -> None:
        self.note(self.notes.warnings, text)

    def refuse(self, rows: Iterable[Any], opened: Opened, error: UnreadableError) -> None:
        """Set some rows aside as bad, unless the error is about the whole record."""
        if isinstance(error, RecordLimitError):
            raise error
        self.bad += map(opened.around, rows)
        self.reason = self.reason or str(error)

    def repeat(self, value: Any, count: int) -> Iterable[Any]:
        """Give one value, such as the key, to `count` events, unless that takes far too much."""
        if self.value is not None:
            self.repeated_bytes += count * len(str(value).encode(errors="replace"))
            if self.repeated_bytes > id_allowance(len(self.value) + len(self.key or b"")):
                raise RecordLimitError(REPEATS_TOO_MUCH)
        return repeat(value)

    def charge(self, row: Row) -> None:
        """Count a row that was made by going through an array."""
        self.repeats += 1
        if self.repeats > MOST_TARGETS * (1 if self.value else 20):
            raise RecordLimitError(TOO_MANY_TARGETS)
        self.repeat([*row.values()], 1)


class PlainShapeError(Exception):
    """A record lacks what --columns names, but is in the plain shape, as `feed` writes it."""


class Mapper:
    """Reads records under one set of options."""

    def __init__(self, settings: FieldSettings, registry: Registry | None = None) -> None:
        self._registry, self._layouts = registry, Layouts(settings)
        self._reader = RowReader(settings)
        self._has_columns = bool(settings.chosen)
        self._width = max((int(x) for x in settings.named_fields if x.isdecimal()), default=0)
        self._last: tuple[Opened, Layout] | None = None

    def events(self, source: Source) -> list[RawEvent] | Skip:
        """Return the events in the bytes of a record, or the reason that it rightly has none."""
        assert source.value is not None
        source.may_have_wrappers = bool(WRAPPER.search(source.value))
        try:
            content, prefixes = parse_content(source.value, self._registry)
        except NotStructuredError:
            if not self._width:
                raise
            content, prefixes = parse_text_rows(source.value, self._width), None
        return self.events_in(content, prefixes, source)

    def events_in(self, content: Any, prefixes: Prefixes, source: Source) -> list[RawEvent] | Skip:
        """Do the same for a record that has been parsed. Its bad rows are left in `source`."""
        self._last = None
        items = content if type(content) is list else [content]
        if not (items and is_envelope(items[0])):
            return self._events_in(Opened(content, prefixes), source)
        if type(content) is dict:
            return self._events_in_envelope(open_envelope(content), source)
        results: list[list[RawEvent] | Skip] = []
        for item in items:
            try:
                opened = open_envelope(item) if is_envelope(item) else Opened(item)
                if type(opened.content) is dict:  # as an array, its shape counts against the record
                    opened = opened._replace(content=[opened.content])
                results.append(self._events_in_envelope(opened, source))
            except UnreadableError as error:
                source.refuse([item], Opened(item), error)
                results.append([])
        kept = [each for each in results if not isinstance(each, Skip)]
        return [event for each in kept for event in each] if kept else results[0]

    def shortcut(self, value: bytes) -> Shortcut | None:
        """Return a faster way to read records like `value`, just read. It leaves no notes."""
        last, self._last = self._last, None
        return last and shortcut_for(value, *last, self._registry, bool(self._width))

    def _events_in_envelope(self, opened: Opened, source: Source) -> list[RawEvent] | Skip:
        if type(opened.content) is Skip:
            return opened.content
        runs, events = len(source.good), self._events_in(opened, source)
        if not (events and opened.change and opened.change["op"] == "u"):
            return events
        # A row that is edited is still one interaction, as it would be in an export of its table.
        with suppress(UnreadableError):
            if type(row := opened.change["before"]) is dict:
                unheard = Source(0, Notes({}, {}), source.key, source.value, costs=source.costs)
                old = self._events_in(opened._replace(content=[row]), unheard)
                if list(map(_identity, old)) == list(map(_identity, events)):
                    del source.good[runs:]
                    return Skip.CHANGE
                if unheard.filtered or (old and old[0].src is not None and old[0].dst is not None):
                    return events
        source.warn(
            "an update from Debezium does not show the row as it was, so it counts as a new event; "
            "have the database log whole rows, or the connector skip updates"
        )
        return events

    def _events_in(self, opened: Opened, source: Source) -> list[RawEvent]:
        """Return the events of a row or an array of rows."""
        content, prefixes, _ = opened
        first = content[0] if type(content) is list and content else content
        has_work = source.may_have_wrappers or self._reader.has_work(first)
        if type(content) is dict and not has_work:
            return self._events_of(self._layouts.of(content, prefixes), [content], opened, source)
        if self._width and not has_work and _is_table(content):
            layout = self._layouts.of(by_position(content[0]), prefixes)
            if not layout.lacking:
                return self._events_of(layout, content, opened, source)
        rows, events = self._rows(opened, source), []
        rows = self._wanted_rows(rows, opened, source) if has_work else rows
        for run in self._layouts.runs(rows, prefixes, source.costs):
            try:
                events += self._events_of(self._layouts.of(run[0], prefixes), run, opened, source)
            except UnreadableError as error:
                source.refuse(run, opened, error)
        self._last = None if has_work else self._last
        return events

    def _wanted_rows(self, rows: list[Row], opened: Opened, source: Source) -> list[Row]:
        """Return the rows that these stand for, without those that --where leaves out."""
        wanted = []
        for row in chain.from_iterable(
            self._reader.rows_in(x, opened, source.charge) for x in rows
        ):
            if not (failed := self._reader.failed_field(row, opened)):
                wanted.append(row)
                continue
            source.filtered += 1
            if not failed[1]:
                source.warn(f"{flag('where')} leaves out rows that have no field {failed[0]!r}")
        return wanted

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
            if None in [event.time for event in events]:
                events, rows = self._without_time(layout, events, rows, opened, source)
        elif opened.change and layout.places[2] is None and not layout.warnings:
            src, dst = map(_dotted, layout.places[:2])
            source.warn(unused_time_warning(src, dst, "source.ts_ms"))
        if layout.description not in source.notes.readings:
            source.note(source.notes.readings, layout.description)
        for warning in layout.warnings:
            source.warn(warning)
        self._last = opened, layout
        source.good.append((opened, rows))
        return events

    def _rows(self, opened: Opened, source: Source) -> list[Row]:
        """Return the rows of a record. Those that are arrays get their positions as keys."""
        content, problem = opened.content, "an event is not a map"
        if type(content) is not list:
            if type(content) is not dict:
                raise UnreadableError(problem)
            return [content]
        if (kinds := set(map(type, content))) <= {dict}:
            return content
        if self._width:
            arrays = content if type(content[0]) in (list, dict) else [content]
            content = [by_position(each) if type(each) is list else each for each in arrays]
        elif list in kinds or dict not in kinds:
            problem += "; --columns 1,2,3 reads arrays by position"
        if others := [each for each in content if type(each) is not dict]:
            source.refuse(others, opened, UnreadableError(problem))
        return [each for each in content if type(each) is dict]

    def _without_time(
        self,
        layout: Layout,
        events: list[RawEvent],
        rows: list[Any],
        opened: Opened,
        source: Source,
    ) -> tuple[list[RawEvent], list[Any]]:
        """Deal with times that are null: refuse their rows, or let the timestamp stand in."""
        name = _dotted(layout.places[2])
        if self._has_columns:
            has_time = [event.time is not None for event in events]
            timeless = compress(rows, map(not_, has_time))
            source.refuse(timeless, opened, UnreadableError(f"time is missing: {name!r} is null"))
            return [*compress(events, has_time)], [*compress(rows, has_time)]
        if name != "time":
            source.warn(
                f"{name!r} is null in some events, which get their record's timestamp; "
                "name it in --columns to refuse them instead"
            )
        return events, rows

    def _outside(
        self, role: str, name: str, rows: list[Row], opened: Opened, source: Source
    ) -> Iterable[Any]:
        """Return the values of a field that an option names, and that these rows do not have."""
        value = ABSENT
        if source.key and name.partition(".")[0] == KEY:
            value = self._from_key(source.key, name, source)
        elif opened.change:
            value = value_at(opened.change, name.removeprefix("payload."), ABSENT)
        if value is not ABSENT:
            return source.repeat(value, len(rows))
        is_plain = (
            source.value is not None and not opened.prefixes and rows[0].keys() >= _PLAIN_FIELDS
        )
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
        if source.parsed_key is ABSENT:
            source.parsed_key = connect_payload(parse_key(data, self._registry))
        key = source.parsed_key
        if name != KEY:
            return value_at({KEY: key}, name, ABSENT)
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


def _identity(event: RawEvent) -> tuple[Any, ...]:
    return event.src, event.dst, event.time


def _dotted(place: Any) -> str:
    return ".".join(place) if type(place) is tuple else place
