"""Read events from a file, or from columns in memory, and sort them by time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa

from streamdeen.errors import InputError
from streamdeen.files import records
from streamdeen.files.columns import Roles, find_roles, parse_columns_flag
from streamdeen.files.content import (
    CODE_PAGES,
    Content,
    check_encoding,
    cut_into_pieces,
    opened,
    spill_to_disk,
    to_utf8,
)
from streamdeen.files.delimited import read_delimited
from streamdeen.files.table import Table, read_ids, read_networks, read_weights
from streamdeen.files.times import check_time_flags, read_times
from streamdeen.stream.events import Events, make_events

_SORT_CHECK_ROWS = 2**20


@dataclass(frozen=True)
class Reading:
    """The result of `read_events`."""

    events: Events
    """The events, sorted by time. Ties keep the file's order, and self-loops and repeats stay."""
    description: str
    """One line that tells the user which format, columns and kind of time were found."""


def read_events(
    path: str,
    *,
    columns: str | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
) -> Reading:
    """Read the events in a file, or in standard input if the path is "-".

    The options are the values of the flags with the same names, and whatever they leave open is
    worked out from the content. The events of a large file are mapped from a temporary file rather
    than held in memory. Every failure is an `InputError` whose message is one line.
    """
    chosen = parse_columns_flag(columns)
    check_time_flags(time_format, time_unit)
    check_encoding(encoding)
    with opened(path) as content:
        reader = _Reader(content, chosen, (time_format, time_unit), encoding)
        parts = reader.parts()
        first, *second = islice(parts, 2)
        events = spill_to_disk(chain([first], second, parts)) if second else first
    return Reading(_sort_by_time(events), reader.description)


def read_columns(data: Any) -> Events:
    """Read events from a DataFrame, an Arrow table or a dict of columns, and sort them by time.

    The columns are recognised and checked by the same rules as those of a file.
    """
    try:
        table = records.from_arrow("columns", pa.table(data))
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"events are a DataFrame or a dict of columns, each of one type and length ({error})"
        ) from None
    return _sort_by_time(_convert_rows(table, find_roles(table, []), None, None)[0])


class _Reader:
    """Reads a file one part at a time, and checks that all the parts are read in the same way."""

    def __init__(
        self,
        content: Content,
        chosen: list[str],
        time_flags: tuple[str | None, str | None],
        encoding: str | None,
    ) -> None:
        self._content, self._chosen, self._time_flags = content, chosen, time_flags
        self._encoding = encoding
        self._roles: dict[tuple[str, ...], Roles] = {}
        self._guesses: dict[str, str] = {}
        self.description = ""

    def parts(self) -> Iterator[Events]:
        """Yield the events of each piece of text, or of each batch of Parquet rows."""
        if records.is_parquet(self._content.start()):
            yield from map(self._events, records.read_parquet(self._content.file))
            return
        for head, body, skipped_lines in cut_into_pieces(self._content, self._encoding):
            try:
                head_rows = len(self._parse(head)[0].columns[0]) if head else 0
                events = self._events(*self._parse(head + body))
            except InputError as error:
                raise _shift_line_number(error, skipped_lines) from None
            yield events.slice(head_rows)

    def _parse(self, text: bytes) -> tuple[Table, str]:
        """Parse text as JSON or as delimited rows. Return the table and the text's encoding."""
        text, encoding = to_utf8(text, self._encoding)
        is_json = records.is_json(text)
        return records.read_json(text) if is_json else read_delimited(text, self._chosen), encoding

    def _events(self, table: Table, encoding: str | None = None) -> Events:
        """Convert one part's table to events. The first part also sets `description`."""
        names = tuple(table.names or ())
        roles = self._roles[names] = self._roles.get(names) or find_roles(table, self._chosen)
        events, spelling = _convert_rows(table, roles, *self._time_flags)
        if encoding not in (None, "ASCII"):
            self._require_same_guess(
                "UTF-8" if encoding == "UTF-8" else "a code page", "recode the file"
            )
        if spelling not in ("dates", "ISO 8601 dates"):
            self._require_same_guess(spelling, "give --time-unit or --time-format")
        if encoding in CODE_PAGES and not self._encoding:
            encoding += " (a guess; see --encoding)"
        form = ", ".join(filter(None, [*self._content.compressions, encoding, table.form]))
        self.description = self.description or f"{form}; {roles.describe(table)}; {spelling}"
        return events

    def _require_same_guess(self, guess: str, remedy: str) -> None:
        """Refuse the file if this guess differs from the first one that had the same remedy."""
        if (first := self._guesses.setdefault(remedy, guess)) != guess:
            raise InputError(f"one part has {first}, and a later one {guess}; {remedy}")


def _shift_line_number(error: InputError, lines: int) -> InputError:
    """Turn the line number that starts an error from a piece's into the whole file's."""
    return InputError(re.sub(r"(?<=^line )\d+", lambda n: str(int(n[0]) + lines), str(error)))


def _sort_by_time(events: Events) -> Events:
    """Sort events stably in memory. Those already in order are not copied, and can stay on disk."""
    times = events["time"]
    steps = range(0, len(times), _SORT_CHECK_ROWS)
    runs = (times.slice(first, _SORT_CHECK_ROWS + 1).to_numpy() for first in steps)
    if all((run[1:] >= run[:-1]).all() for run in runs):
        return events
    return events.take(np.argsort(times.to_numpy(), kind="stable"))


def _convert_rows(
    table: Table, roles: Roles, time_format: str | None, time_unit: str | None
) -> tuple[Events, str]:
    """Check and convert a table's cells. Return the events, and how their times were spelled."""
    time = table.column(roles.time, "time")
    if roles.clock is not None:
        time = time.joined(table.column(roles.clock, "time"))
    seconds, spelling = read_times(time, time_format, time_unit)
    src = read_ids(table.column(roles.src, "src"))
    dst = read_ids(table.column(roles.dst, "dst"))
    weight = network = None
    if roles.weight is not None:
        weight = read_weights(table.column(roles.weight, "weight"))
    if roles.network is not None:
        network = read_networks(table.column(roles.network, "network"))
    return make_events(src, dst, seconds, weight, network), spelling
