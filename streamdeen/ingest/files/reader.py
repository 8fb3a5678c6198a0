"""Read events from files, or from data in memory, and sort them by time."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, Literal

import numpy as np
import pyarrow as pa
from pydantic import field_validator

from streamdeen.errors import InputError
from streamdeen.ingest import doubts
from streamdeen.ingest.bad_rows import BadRows
from streamdeen.ingest.fields import FieldSettings, flag
from streamdeen.ingest.files import content as contents
from streamdeen.ingest.files import records
from streamdeen.ingest.files.columns import find_roles, leave_out
from streamdeen.ingest.files.content import Content, Piece
from streamdeen.ingest.files.delimited import read_delimited
from streamdeen.ingest.files.doubts import about_code_page, about_columns
from streamdeen.ingest.files.folders import EventFile, list_files
from streamdeen.ingest.files.times import read_times
from streamdeen.ingest.table import (
    SAMPLE_ROWS,
    TEXT,
    NoEventsError,
    Table,
)
from streamdeen.ingest.to_events import Roles, to_events
from streamdeen.settings import Heading, option, validate
from streamdeen.stream.events import Events, concatenate

SAMPLE_BYTES, SAMPLE_EVENTS, SAMPLE_FILES = 8 * 2**20, 250_000, 40
"""A sample ends with whichever comes first of so much text, so many events and so many files."""
_SORT_CHECK_ROWS = 2**20
_DESCRIBED = 3
"""The most ways of reading that the description of several files tells."""


class ReadSettings(FieldSettings):
    """Says how to read events from files, or from data in Python."""

    encoding: str | None = option(
        Heading.FILE,
        "NAME",
        default=None,
        description="character encoding of a file that is not in Unicode, like cp1251",
    )
    bad_rows: Literal["stop", "skip"] = option(
        Heading.FILE,
        default="stop",
        description="what to do at a row that cannot be read: stop, or skip it, count it and show "
        "the first few",
    )

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            "\n".encode(name or "ASCII")
        except (LookupError, ValueError):
            raise ValueError("the encoding is not known; try cp1251 or shift_jis") from None
        return name


@dataclass(frozen=True)
class Reading:
    """The result of `read_events` or `read_columns`."""

    events: Events
    """The events, sorted by time. Ties keep the order of the files and of their rows."""
    description: str
    """One line that tells the user which format, columns and kind of time were found."""
    warnings: dict[str, str]
    """The signs that the events were misread, by topic."""
    bad_rows: BadRows
    is_partial: bool = False
    """Whether this is a sample that ends before the files do."""


def read_events(
    paths: str | Sequence[str],
    *,
    bipartite: bool | None = None,
    sample: bool = False,
    **options: Any,
) -> Reading:
    """Read the events in files and folders, or in standard input for the path "-".

    The options are those of `ReadSettings`, and whatever they leave open is worked out from each
    file's content. `bipartite` is the setting of that name, if the caller has one, and affects only
    the warnings. With `sample`, only the start of a large input is read.

    The events of a large input are mapped from a temporary file rather than held in memory. Every
    failure to read is an `InputError` whose message is one line.
    """
    reader = _Reader(validate(ReadSettings, options), bipartite, sample)
    files = list_files([paths] if isinstance(paths, str) else paths)
    parts, held, size = reader.parts(files), [], 0
    for part in parts:
        held.append(part)
        if len(held) > 1 and size > contents.PIECE_BYTES // 4:
            return reader.finish(contents.spill_to_disk(_drain(held, parts)), len(files))
        size += part.nbytes
    reading = reader.finish(held[0] if len(held) == 1 else concatenate(held), len(files))
    if not len(reading.events):
        where = contents.display_name(files[0].path) if len(files) == 1 else f"{len(files)} files"
        filtered = "".join(reading.bad_rows.filter_summary(", once it has left out"))
        raise NoEventsError(f"{where}: there are no events{filtered.removesuffix('.')}")
    return reading


def read_columns(data: Any, *, bipartite: bool | None = None, **options: Any) -> Reading:
    """Read events from a DataFrame, an Arrow table, a dict of columns or a list of dicts.

    The columns are recognised and checked by the same rules as those of a file. There may be no
    rows.
    """
    reader = _Reader(settings := validate(ReadSettings, options), bipartite, sample=False)
    with suppress(NoEventsError):
        table = records.from_python(data, settings, reader.bad_rows)
        return reader.finish(reader.convert(table, table.form), files=1)
    return reader.finish(concatenate([]), files=1)


def _drain(held: list[Events], rest: Iterator[Events]) -> Iterator[Events]:
    """Yield the parts that are held, letting go of each, and then the rest."""
    return chain((held.pop(0) for _ in range(len(held))), rest)


class _Reader:
    """Reads files one part at a time, and checks that the parts of each are read in one way."""

    def __init__(self, settings: ReadSettings, bipartite: bool | None, sample: bool) -> None:
        self._settings, self._bipartite, self._sample = settings, bipartite, sample
        self.bad_rows = BadRows(settings.bad_rows)
        self._warnings: dict[str, str] = {}
        self._descriptions: dict[str, str] = {}
        self._bytes_read, self._is_partial = 0, False
        # These two hold for one file.
        self._roles: dict[tuple[str, ...], Roles] = {}
        self._guesses: dict[str, str] = {}

    def parts(self, files: list[EventFile]) -> Iterator[Events]:
        """Yield the events of each part of each file. A file without rows is passed over."""
        count = 0
        for index, file in enumerate(files):
            is_enough = self._bytes_read >= SAMPLE_BYTES or count >= SAMPLE_EVENTS
            if self._sample and count and (is_enough or index >= SAMPLE_FILES):
                self._is_partial = True
                return
            self._roles, self._guesses = {}, {}
            self.bad_rows.begin_file(contents.display_name(file.path))
            with suppress(NoEventsError), contents.opened(file.path) as content:
                for table, form in self._tables(content):
                    _add_partition(table, file.partition)
                    events = self.convert(table, ", ".join([*content.compressions, form]))
                    count += len(events)
                    del table  # The next part is parsed without this one in memory.
                    yield events

    def _tables(self, content: Content) -> Iterator[tuple[Table, str]]:
        """Yield each batch of Parquet rows or piece of text as a table, with its format."""
        if records.is_parquet(content.start()):
            rows = SAMPLE_EVENTS if self._sample else None
            for index, table in enumerate(
                records.read_parquet(content.seekable(), self._settings, self.bad_rows, rows)
            ):
                if self._sample and index:
                    self._is_partial = True
                    return
                yield table, table.form
            return
        if len(content.sheets) > 1:
            self._warnings["sheets"] = (
                f"only the sheet {content.sheets[0]!r} is read, and not {content.sheets[1]!r}; "
                "to read another, save it as CSV"
            )
        for piece in self._pieces(content):
            if piece.body.isspace():
                continue
            self.bad_rows.begin_piece(piece.head.count(b"\n"), piece.skipped_lines)
            with suppress(NoEventsError):
                yield self._parse_piece(piece, content.sheets)

    def _pieces(self, content: Content) -> Iterator[Piece]:
        if not self._sample:
            return contents.cut_into_pieces(content, self._settings.encoding)
        piece, has_more = contents.first_piece(content, self._settings.encoding, SAMPLE_BYTES)
        self._bytes_read += len(piece.body)
        self._is_partial |= has_more
        return iter([piece])

    def _parse_piece(self, piece: Piece, sheets: list[str]) -> tuple[Table, str]:
        """Parse a piece of text. Return its table, and its encoding and format in words."""
        data, given = piece.head + piece.body, None if sheets else self._settings.encoding
        table, encoding = self._parse(data, given)
        with suppress(NoEventsError):
            table.repeated_rows = self._parse(piece.head, given)[0].size if piece.head else 0
        if sheets:
            table.unit = "row"
            return table, f"workbook, sheet {sheets[0]!r}"
        if data.startswith(b"% bip"):
            self._warn(iter([doubts.suggest_bipartite("the first line says '% bip'")]))
        if encoding != "ASCII":
            kind = "UTF-8" if encoding == "UTF-8" else "a code page"
            self._require_same_guess(kind, "recode the file")
        if encoding in contents.CODE_PAGES and not given:
            self._warn(about_code_page(data, encoding))
            encoding += f" (a guess; see {flag('encoding')})"
        return table, f"{encoding}, {table.form}"

    def _parse(self, text: bytes, given: str | None) -> tuple[Table, str]:
        """Parse text as JSON or as delimited rows. Return the table and the text's encoding."""
        text, encoding = contents.to_utf8(text, given, self.bad_rows)
        if records.is_json(text):
            return records.read_json(text, self._settings, self.bad_rows), encoding
        return read_delimited(text, self._settings.chosen, self.bad_rows), encoding

    def convert(self, table: Table, form: str) -> Events:
        """Convert one part's table to events, and note how it was understood."""
        settings, names = self._settings, tuple(table.names or ())
        table.missing = settings.missing
        if table.notes:
            roles, fields = (
                Roles.of_picked(table),
                "; or ".join([*table.notes.readings][:_DESCRIBED]),
            )
            self._warn((text, text) for text in table.notes.warnings)
        else:
            leave_out(table, settings)
            roles = self._roles[names] = self._roles.get(names) or find_roles(table, settings)
            self._warn(about_columns(table, roles, settings, self._bipartite))
            fields = roles.describe(table)
        if table.rejected.all():
            return concatenate([])
        events, spelling = _convert_rows(table, roles, settings)
        if spelling not in ("dates", "ISO 8601 dates"):
            self._require_same_guess(spelling, f"give {flag('time_unit')} or {flag('time_format')}")
        self._warn(doubts.about_order(events, settings.timezone))
        if roles.network is not None and settings.network_column is None:
            fields += f" (a model for each; {flag('network_column', 'none')} makes one)"
        self._descriptions.setdefault(
            fields + spelling.removeprefix("ISO 8601 "), f"{form}; {fields}; {spelling}"
        )
        return events

    def finish(self, events: Events, files: int) -> Reading:
        """Sort the events, and gather what the user should know of them."""
        if len(events):
            self._warn(chain(doubts.about_ids(events, self._bipartite), doubts.about_times(events)))
        elif self.bad_rows.count:
            raise InputError(f"every row is bad, such as {self.bad_rows.examples[0]}")
        if self._bipartite is not False:
            self._warnings.pop(doubts.BIPARTITE, None)
        description = " | ".join(list(self._descriptions.values())[:_DESCRIBED])
        description = f"{files:,} files; {description}" if files > 1 else description
        return Reading(
            _sort_by_time(events), description, self._warnings, self.bad_rows, self._is_partial
        )

    def _warn(self, found: doubts.Doubts) -> None:
        for topic, warning in found:
            self._warnings.setdefault(topic, warning)

    def _require_same_guess(self, guess: str, remedy: str) -> None:
        """Refuse the file if this guess differs from the first one that had the same remedy."""
        if (first := self._guesses.setdefault(remedy, guess)) != guess:
            raise InputError(f"one part has {first}, and a later one {guess}; {remedy}")


def _add_partition(table: Table, partition: dict[str, str | None]) -> None:
    """Give a table a constant column for each value in its folders' names that it lacks."""
    for name, value in partition.items():
        if table.names and name not in table.names and not table.notes:
            table.names = [*table.names, name]
            table.columns.append(partial(_constant, value, table.size))
            table.added += 1


def _constant(value: str | None, size: int) -> pa.ChunkedArray:
    text = value and value.encode(errors="replace").decode()
    return pa.chunked_array([pa.repeat(pa.scalar(text, TEXT), size)])


def _sort_by_time(events: Events) -> Events:
    """Sort events stably in memory. Those already in order are not copied, and can stay on disk."""
    times = events["time"]
    steps = range(0, len(times), _SORT_CHECK_ROWS)
    runs = (times.slice(first, _SORT_CHECK_ROWS + 1).to_numpy() for first in steps)
    if all((run[1:] >= run[:-1]).all() for run in runs):
        return events
    return events.take(np.argsort(times.to_numpy(), kind="stable"))


def _convert_rows(table: Table, roles: Roles, fields: FieldSettings) -> tuple[Events, str]:
    """Check and convert a table's cells. Return the events, and how their times were spelled."""
    seconds, spelling = read_times(table, roles.time, roles.clock, fields)
    events, _ = to_events(table, roles, seconds, fields)
    _refuse_other_header(table, [roles.src, roles.dst, roles.time])
    return events, spelling


def _refuse_other_header(table: Table, used: list[int]) -> None:
    """Refuse a bad row that is a header in another order, since the rows below it follow that."""
    names = table.names or []
    for row in np.flatnonzero(table.rejected)[:SAMPLE_ROWS].tolist() if names else ():
        cells = [table.text(index, row) for index in used]
        if set(cells) <= set(names) - {""} and cells != [names[index] for index in used]:
            place = table.bad_rows.locate(table.unit, table.place(row))
            raise InputError(f"{place}: a header in another order begins; give each part as a file")
