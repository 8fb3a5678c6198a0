"""Parse delimited text: CSV, its relatives with tabs, semicolons, pipes or spaces, and Zeek's logs.

Arrow parses all the rows. If it cannot, Python's csv module finds the bad ones, whose line numbers
Arrow does not give. A line that is not a row is emptied rather than removed, so that the others
keep their numbers.
"""

import csv
import re
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamdeen.errors import InputError
from streamdeen.ingest.bad_rows import BadRows
from streamdeen.ingest.table import (
    LONGEST_ROW,
    TEXT,
    NoEventsError,
    Table,
    arrow_reader,
    quote,
)
from streamdeen.ingest.text_layout import (
    SEPARATORS,
    Layout,
    find_layout,
    find_separator,
    first_lines,
    is_filler,
)

_MAYBE_FILLER = re.compile(rb'\n([ \t]*+(?:[#%]|//|```).*|[ \t,;|"]++(?![^\n]))')
_DATE_AND_CLOCK = re.compile(
    rb"(?<!\S)\d+[-/.]\w+[-/.]\d+ \d\d?:\S+(?: [AaPp][Mm]\b)?(?: UTC\b| [-+]\d\d:?\d\d\b)?"
)
_RARE_SEPARATORS = ("::", "\x01", "\x1f", "~", "^")
_ZEEK_FIELDS = re.compile(rb"(?:#.*\n){0,20}?#fields([\t,;|])(.*)")


def read_delimited(data: bytes, chosen: list[str], bad_rows: BadRows) -> Table:
    """Parse a file of events, given as UTF-8 text with Unix line ends.

    `chosen` holds the entries of --columns, which help to recognise the header.
    """
    if zeek := _ZEEK_FIELDS.match(data):
        return _read_zeek(data, zeek, bad_rows)
    if not (lines := first_lines(data)):
        raise NoEventsError
    separator = find_separator(lines, min_width=3)
    if separator in (None, " ") and (rare := _rare_separator(lines, data)):
        table = read_delimited(data.replace(rare.encode(), b"\t"), chosen, bad_rows)
        table.form = table.form.replace("tab", repr(rare))
        return table
    if not separator:
        index, line = next(iter(lines.items()))
        problem = f"{quote(line[:80])} does not have src, dst and time columns"
        raise InputError(f"line {index + 1}: {problem}")
    data = normalise_separators(data, separator)
    return read_rows(data, find_layout(data, separator, chosen), bad_rows)


def _rare_separator(lines: dict[int, str], data: bytes) -> str | None:
    """Return the mark that cuts most lines into three cells or more, unless spaces do that too."""

    def fits(mark: str | None) -> bool:
        return 2 * sum(len(line.split(mark)) >= 3 for line in lines.values()) > len(lines)

    has_addresses = any(re.search(r"(^| )[0-9a-f:]*::[0-9a-f:]* ", x) for x in lines.values())
    marks = () if b"\t" in data or (has_addresses and fits(None)) else _RARE_SEPARATORS
    return next(filter(fits, marks), None)


def _read_zeek(data: bytes, header: re.Match[bytes], bad_rows: BadRows) -> Table:
    """Parse a log of Zeek's, which has no quotes, and a mark for a field that is not set."""
    if len(set(re.findall(rb"\n(#fields.*)", b"\n" + data))) > 1:
        raise InputError("it joins Zeek logs that have different fields; give each as its own file")
    separator = header[1].decode()
    names = header[2].decode().split(separator)
    declared = re.search(rb"#unset_field.(.*)", header[0])
    unset = declared[1].decode() if declared else "-"
    layout = Layout(separator, len(names), names, start=1, has_quotes=False)
    table = read_rows(re.sub(rb"\n#.*", b"\n", data), layout, bad_rows)

    def without_marks(cells: pa.ChunkedArray) -> pa.ChunkedArray:
        is_mark = pc.is_in(cells, pa.array([unset, "(empty)"], TEXT))
        return pc.if_else(is_mark, pa.scalar(None, TEXT), cells)

    table.form = "Zeek log"
    table.columns = [partial(without_marks, cells) for cells in table.columns]
    return table


def read_rows(data: bytes, layout: Layout, bad_rows: BadRows) -> Table:
    """Parse text that has been through `normalise_separators` into a table of text cells.

    A row of the wrong width, or with a quote that is not closed, is reported to `bad_rows`.
    """
    data = _blank_repeated_headers(data, layout)
    # Most files have no comment or blank row below the header, so parse first and search later.
    columns = _parse(data, layout)
    if columns is None or _may_hold_filler(data, columns[0]):
        unblanked, data = data, _blank_filler(data, layout)
        columns = columns if len(data) == len(unblanked) else _parse(data, layout)
    if columns is None or _spans_lines(data, columns):
        data = _check_rows(data, layout, bad_rows)[0]
        columns = _parse(data, layout)
    if columns is None:
        raise InputError("the rows cannot be read; one may be longer than a megabyte")
    size = len(columns[0])

    @cache
    def row_lines() -> np.ndarray:
        filled = np.flatnonzero(np.diff(_line_ends(data), prepend=-1) > 1)
        filled = filled[filled >= layout.start]
        return (
            filled
            if len(filled) == size
            else np.setdiff1d(filled, _check_rows(data, layout, bad_rows)[1])
        )

    def place(row: int) -> int:
        return int(row_lines()[row]) + 1

    form = f"{SEPARATORS[layout.separator]}-separated from line {layout.start + 1}"
    return Table(form, layout.names, columns, size, bad_rows, "line", place, surplus=layout.surplus)


def normalise_separators(data: bytes, separator: str) -> bytes:
    """Make each separator one character wide, as Arrow requires. Lines keep their numbers."""
    if separator != " ":
        # Arrow takes a quote that follows padding for part of the cell's text.
        quoted = rf'(?m)(^|[{separator}]) *((?:"[^"]*")+)'.encode()
        is_padded = b' "' in data and re.search(rf'(?m)(^|[{separator}]) +"'.encode(), data)
        return re.sub(quoted, rb"\1\2", data) if is_padded else data
    if b'"' in data:  # The spaces inside a quoted cell must be kept.
        data = re.sub(rb'(?<!\S)((?:"[^"]*")+)|[ \t]{2,}|\t', lambda m: m[1] or b" ", data)
    else:
        data = data.replace(b"\t", b" ")
        while b"  " in data:
            data = data.replace(b"  ", b" ")
    data = data.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")
    head = data[: 1 << 16]
    # Quotes keep a date and its time of day in one cell, unless the header gives them one each.
    if _DATE_AND_CLOCK.search(head) and b"date time" not in head.lower():
        data = _DATE_AND_CLOCK.sub(rb'"\g<0>"', data)
    return data


def _parse(data: bytes, layout: Layout) -> list[pa.ChunkedArray] | None:
    """Return the columns of trimmed cells, or None if Arrow cannot parse some row."""
    offset = _first_row_offset(data, layout)
    if offset == len(data):
        raise NoEventsError
    names = [str(index) for index in range(layout.width)]
    try:
        columns = pyarrow.csv.read_csv(
            arrow_reader(data, offset),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=layout.separator,
                quote_char=layout.has_quotes and '"',
                newlines_in_values=b'"' in data,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT), check_utf8=False),
        ).columns
    except pa.ArrowInvalid:
        return None
    pads = {b" ", b"\t", "\N{NO-BREAK SPACE}".encode()[:1]} - {layout.separator.encode()}
    if any(data.find(pad, offset) >= 0 for pad in pads):
        return [pc.utf8_trim_whitespace(cells) for cells in columns]
    return columns


def _first_row_offset(data: bytes, layout: Layout) -> int:
    offset = 0
    for _ in range(layout.start):
        offset = data.find(b"\n", offset) + 1 or len(data)
    return offset


def _may_hold_filler(data: bytes, first_cells: pa.ChunkedArray) -> bool:
    """Check cheaply whether a comment or a blank row may have been parsed as a row."""
    if any(mark in data for mark in b"#%/"):
        return (pc.min(first_cells).as_py() or "") < "0"  # Comment marks sort before digits.
    return not pc.min(pc.binary_length(first_cells)).as_py()


def _blank_repeated_headers(data: bytes, layout: Layout) -> bytes:
    """Empty the copies of the header among the rows."""
    header = b"\n" + layout.header.encode()
    if not layout.header or data.find(header, max(_first_row_offset(data, layout) - 1, 0)) < 0:
        return data
    return re.sub(re.escape(header) + rb"(?![^\n])", b"\n", data)


def _blank_filler(data: bytes, layout: Layout) -> bytes:
    """Empty the comments and blank rows, so that Arrow skips them and lines keep their numbers."""

    def blank(match: re.Match[bytes]) -> bytes:
        line = match[1].decode()
        in_quotes = line.count('"') % 2  # The line may be the end of a multi-line cell.
        return (
            b"\n" if is_filler(line, layout.separator, layout.width) and not in_quotes else match[0]
        )

    return _MAYBE_FILLER.sub(blank, b"\n" + data)[1:]


def _spans_lines(data: bytes, columns: list[pa.ChunkedArray]) -> bool:
    """Tell whether any cell holds a line end.

    Such a file needs checking, because Arrow lets an unclosed quote swallow the rows after it.
    """
    return b'"' in data and any(pc.any(pc.match_substring(c, "\n")).as_py() for c in columns)


def _line_ends(data: bytes) -> np.ndarray:
    """Return the offset of the end of each line, including the last."""
    return np.append(np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")), len(data))


def _check_rows(data: bytes, layout: Layout, bad_rows: BadRows) -> tuple[bytes, list[int]]:
    """Report the malformed rows, and return the text without them.

    Also return the indices of the lines that continue a row. Where rows may be longer than the
    header, all are made equally wide.
    """
    ends, codes = _line_ends(data), np.frombuffer(data, np.uint8)
    starts = np.append(0, ends[:-1] + 1)

    def count(mark: str) -> np.ndarray:
        return np.diff(np.searchsorted(np.flatnonzero(codes == ord(mark)), ends), prepend=0)

    def lines_from(first: int) -> Iterator[str]:
        for index in range(first, len(ends)):
            if ends[index] - starts[first] > LONGEST_ROW:
                raise csv.Error
            yield data[starts[index] : ends[index] + 1].decode()

    is_plain = (count(layout.separator) == layout.width - 1) & (count('"') == 0)
    suspects = np.flatnonzero((~is_plain | (ends - starts > LONGEST_ROW)) & (ends > starts))
    parts: list[bytes] = []
    continued: list[int] = []
    copied, next_row, reread = 0, layout.start, 0
    limit = csv.field_size_limit(LONGEST_ROW)
    try:
        for index in suspects.tolist():
            if index < next_row:
                continue
            cells, lines, problem = _next_row(partial(lines_from, index), layout)
            span = 1 if problem else lines
            next_row, reread = index + span, reread + max(lines - span, 0)
            if reread > 4 * len(ends) + LONGEST_ROW:
                raise InputError("too many rows have a quote that is not closed")
            if not problem and len(cells) == layout.width:
                continued += range(index + 1, next_row)
                continue
            if problem:
                line = data[starts[index] : ends[index]][:400].decode(errors="ignore")
                bad_rows.add_line(index + 1, f"{quote(line)} {problem}")
            row = b"" if problem else _fit_to_width(cells, layout)
            parts += [data[copied : starts[index]], row, b"\n" * (span - 1 - row.count(b"\n"))]
            copied = ends[next_row - 1]
    finally:
        csv.field_size_limit(limit)
    return b"".join([*parts, data[copied:]]), continued


def _next_row(
    lines: Callable[[], Iterator[str]], layout: Layout
) -> tuple[list[str], int, str | None]:
    """Return the cells of the row that `lines` begin with, how many it took, and any fault."""
    quoting: Any = csv.QUOTE_MINIMAL if layout.has_quotes else csv.QUOTE_NONE
    rows = csv.reader(lines(), delimiter=layout.separator, quoting=quoting, strict=True)
    try:
        cells = next(rows)
    except csv.Error:
        if not rows.line_num:
            return [], 1, "is longer than a megabyte"
        # Arrow accepts text after a closing quote, as in "Al" Jones, so within a line that is fine.
        lenient = csv.reader([next(lines()), ""], delimiter=layout.separator, quoting=quoting)
        cells = next(lenient)
        if max(rows.line_num, lenient.line_num) > 1:
            return [], rows.line_num, "has a quote that is not closed at the end of a cell"
    named = layout.width - layout.surplus
    fits = len(cells) >= named if layout.surplus else len(cells) == named
    return cells, rows.line_num, None if fits else f"has {len(cells)} columns, not {named}"


def _fit_to_width(cells: list[str], layout: Layout) -> bytes:
    """Write a row again, with cells added or dropped at its end."""
    quoted = ['"' + cell.replace('"', '""') + '"' for cell in cells[: layout.width]]
    return layout.separator.join(quoted + [""] * (layout.width - len(cells))).encode()
