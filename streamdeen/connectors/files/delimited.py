"""Text with a row to a line. Arrow reads it; Python's csv module only finds the line of a fault."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamdeen.connectors.files.layout import (
    SEPARATORS,
    Layout,
    find_layout,
    find_separator,
    first_lines,
    is_filler,
)
from streamdeen.connectors.files.table import NO_EVENTS, TEXT, Table, quote
from streamdeen.errors import InputError

_MAYBE_FILLER = re.compile(rb'(?m)^(?:[ \t]*(?:[#%]|//|```).*|[ \t,;|"]+$)')
_DATE_AND_CLOCK = re.compile(
    rb"(?<!\S)\d+[-/.]\w+[-/.]\d+ \d\d?:\S+(?: [AaPp][Mm]\b)?(?: UTC\b| [-+]\d\d:?\d\d\b)?"
)


def read_delimited(data: bytes, chosen: list[str]) -> Table:
    """`chosen` holds the names in --columns, which help to find the header."""
    separator = find_separator(first_lines(data))
    data = _tidy(data, separator)
    layout = find_layout(data, separator, chosen)
    # Most files have no comment or blank row below the header, and are spared the search for one.
    columns = _parse(data, layout)
    if columns is None or _may_hold_filler(data, columns[0]):
        data = _blank_filler(data, layout)
        columns = _parse(data, layout)
    if columns is None or _spans_lines(data, columns):
        _check_lines(data, layout)
    if columns is None:
        raise InputError("the rows cannot be read; one may be longer than a megabyte")

    def place(row: int) -> str:
        return f"line {next(islice(_walk(data, layout), row, None))}"

    form = f"{SEPARATORS[separator]}-separated from line {layout.start + 1}"
    return Table(form, layout.names, columns, place)


def _tidy(data: bytes, separator: str) -> bytes:
    """Make the separator one character wide, as Arrow needs it. Lines keep their numbers."""
    if separator != " ":
        padded = f'{separator} "'.encode()
        return data.replace(padded, padded.replace(b" ", b"")) if b'"' in data else data
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    data = data.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")
    head = data[: 1 << 16]
    if _DATE_AND_CLOCK.search(head) and b"date time" not in head.lower():  # One column, or two?
        data = _DATE_AND_CLOCK.sub(rb'"\g<0>"', data)
    return data


def _offset(data: bytes, layout: Layout) -> int:
    offset = 0
    for _ in range(layout.start):
        offset = data.find(b"\n", offset) + 1 or len(data)
    return offset


def _blank_filler(data: bytes, layout: Layout) -> bytes:
    def blank(match: re.Match[bytes]) -> bytes:
        line = match[0].decode()
        in_quotes = line.count('"') % 2  # It may end a cell that spans lines.
        return (
            b"" if is_filler(line, layout.separator, layout.width) and not in_quotes else match[0]
        )

    return _MAYBE_FILLER.sub(blank, data)


def _parse(data: bytes, layout: Layout) -> list[pa.ChunkedArray] | None:
    """The trimmed cells, or None if a row does not fit."""
    offset = _offset(data, layout)
    if offset == len(data):
        raise InputError(NO_EVENTS)
    names = [str(index) for index in range(layout.width)]
    try:
        columns = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[offset:]),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=layout.separator, newlines_in_values=b'"' in data),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT), check_utf8=False),
        ).columns
    except pa.ArrowInvalid:
        return None
    pads = {b" ", b"\t", "\N{NO-BREAK SPACE}".encode()[:1]} - {layout.separator.encode()}
    if any(data.find(pad, offset) >= 0 for pad in pads):
        return [pc.utf8_trim_whitespace(cells) for cells in columns]
    return columns


def _may_hold_filler(data: bytes, first_cells: pa.ChunkedArray) -> bool:
    if any(mark in data for mark in b"#%/"):
        return (pc.min(first_cells).as_py() or "") < "0"  # These sort before digits and letters.
    return not pc.min(pc.binary_length(first_cells)).as_py()


def _spans_lines(data: bytes, columns: list[pa.ChunkedArray]) -> bool:
    """Arrow lets a quote that is never closed swallow the rows after it."""
    return b'"' in data and any(pc.any(pc.match_substring(c, "\n")).as_py() for c in columns)


def _check_lines(data: bytes, layout: Layout) -> None:
    for _ in _walk(data, layout, check=True):
        pass


def _walk(data: bytes, layout: Layout, *, check: bool = False) -> Iterator[int]:
    """The line on which each row starts."""
    lines = io.StringIO(data.decode()).readlines()
    rows = csv.reader(lines[layout.start :], delimiter=layout.separator, strict=check)
    index, problem = layout.start, None
    limit = csv.field_size_limit(len(data) + 1)
    try:
        for cells in rows:
            if cells and len(cells) != layout.width:
                problem = f"has {len(cells)} columns, not {layout.width}"
                break
            if cells:
                yield index + 1
            index = layout.start + rows.line_num
    except csv.Error:
        problem = "has a quote that is not closed at the end of a cell"
    finally:
        csv.field_size_limit(limit)
    if problem:
        raise InputError(f"line {index + 1}: {quote(lines[index].rstrip())} {problem}")
