"""Read delimited text: CSV, and its relatives with tabs, semicolons, pipes or spaces.

The separator, the header and the first row are worked out from the first lines of the file. Titles
above the header are skipped, and so is filler, which means blank lines and comments. Arrow then
parses all the rows. Python's csv module only splits the first lines and finds the line number of a
bad row, which Arrow does not give.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamdeen.errors import InputError
from streamdeen.files.table import (
    NO_EVENTS,
    SAMPLE_ROWS,
    TEXT,
    Table,
    arrow_reader,
    is_number,
    quote,
)
from streamdeen.files.times import is_date
from streamdeen.stream.names import count_named_roles

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "pipe", ",": "comma", " ": "space"}
_COMMENT_MARK = re.compile(r"\s*(#+|%+|//+|```)")
_PLAIN_COMMENT = re.compile(r"\s*(```|(#+|%+|//+)( |$))")
"""A code fence, or a comment mark that stands apart and so cannot be the start of an id."""
_BLANK = re.compile(r'[\s,;|"]*')

_MAYBE_FILLER = re.compile(rb'(?m)^(?:[ \t]*(?:[#%]|//|```).*|[ \t,;|"]+$)')
_DATE_AND_CLOCK = re.compile(
    rb"(?<!\S)\d+[-/.]\w+[-/.]\d+ \d\d?:\S+(?: [AaPp][Mm]\b)?(?: UTC\b| [-+]\d\d:?\d\d\b)?"
)


@dataclass(frozen=True)
class Layout:
    """How the rows of a delimited file are arranged."""

    separator: str
    width: int
    """The number of cells in each row."""
    names: list[str] | None
    """The names of the columns, or None if there is no header."""
    start: int
    """The number of lines above the first row."""


def read_delimited(data: bytes, chosen: list[str]) -> Table:
    """Parse a file of events, given as UTF-8 text with Unix line ends.

    `chosen` holds the entries of --columns, which help to recognise the header.
    """
    if not (lines := first_lines(data)):
        raise InputError(NO_EVENTS)
    if not (separator := find_separator(lines, min_width=3)):
        index, line = next(iter(lines.items()))
        raise InputError(f"line {index + 1}: {quote(line)} does not have src, dst and time columns")
    data = normalise_separators(data, separator)
    return read_rows(data, _find_layout(data, separator, chosen))


def read_rows(data: bytes, layout: Layout) -> Table:
    """Parse text that has been through `normalise_separators` into a table of text cells.

    A row of the wrong width, or with a quote that is not closed, is refused with its line number.
    """
    # Most files have no comment or blank row below the header, so parse first and search later.
    columns = _parse(data, layout)
    if columns is None or _may_hold_filler(data, columns[0]):
        data = _blank_filler(data, layout)
        columns = _parse(data, layout)
    if columns is None or _spans_lines(data, columns):
        _check_lines(data, layout)
    if columns is None:
        raise InputError("the rows cannot be read; one may be longer than a megabyte")

    def place(row: int) -> str:
        return f"line {next(islice(_row_lines(data, layout), row, None))}"

    form = f"{SEPARATORS[layout.separator]}-separated from line {layout.start + 1}"
    return Table(form, layout.names, columns, place)


def first_lines(data: bytes) -> dict[int, str]:
    """Return the first lines that may be rows or a header, keyed by their index in the file."""
    lines = enumerate(match[0].decode() for match in re.finditer(rb"(?m)^.*", data))
    rows = ((index, line) for index, line in lines if not _is_plain_filler(line))
    return dict(islice(rows, SAMPLE_ROWS))


def split_line(line: str, separator: str) -> list[str]:
    """Split one line into trimmed cells, with regard to quotes."""
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # A cell is too long for the csv module.
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def is_filler(line: str, separator: str, width: int) -> bool:
    """Tell whether a line is blank or a comment.

    An id may begin with a comment mark, so a line such as `#ops,ana,17` that is shaped like a row
    is taken for one.
    """
    if _is_plain_filler(line):
        return True
    if not _COMMENT_MARK.match(line):
        return False
    cells = split_line(line, separator)
    if separator == " ":
        return len(cells) != width or not _has_time(cells)
    return len(cells) != width and not _has_time(cells[1:])


def _is_plain_filler(line: str) -> bool:
    """Tell whether a line is blank or a comment whatever the file's layout is."""
    return bool(_BLANK.fullmatch(line) or _PLAIN_COMMENT.match(line))


def _has_time(cells: list[str]) -> bool:
    return any(is_number(cell) or is_date(cell) for cell in cells)


def find_separator(lines: dict[int, str], min_width: int) -> str | None:
    """Return the separator that splits the most lines into one number of cells.

    That number must be at least `min_width`. Return None if no separator gives so many cells.
    """
    votes: dict[str, float] = {each: _usual_width(lines, each, min_width)[1] for each in SEPARATORS}
    # No number holds a space, so in a file of numbers any mix of tabs and spaces separates cells.
    if all(" " in line.strip() and all(map(is_number, line.split())) for line in lines.values()):
        votes["\t"] = 0
    votes[" "] /= 4  # Ids and dates often hold spaces, so a space is weaker evidence.
    separator = max(votes, key=votes.__getitem__)
    return separator if votes[separator] else None


def _usual_width(lines: dict[int, str], separator: str, min_width: int = 3) -> tuple[int, int]:
    """Return the commonest number of cells, of at least `min_width`, and how many lines have it."""
    widths = Counter(len(split_line(line, separator)) for line in reversed(lines.values()))
    return max(
        ((n, count) for n, count in widths.items() if n >= min_width),
        key=lambda w: w[1],
        default=(0, 0),
    )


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


def _find_layout(data: bytes, separator: str, chosen: list[str]) -> Layout:
    """Find the header of a file of events, if it has one, and the line where its rows start.

    The header is the line above the first event that has the most familiar names. Failing that, it
    is the last line above the rows if it is as wide as they are, or else a comment that names the
    columns.
    """
    lines = first_lines(data)
    width = _usual_width(lines, separator)[0]
    rows = {
        index: split_line(line, separator)
        for index, line in lines.items()
        if not is_filler(line, separator, width)
    }
    full = [index for index, cells in rows.items() if sum(map(bool, cells)) >= 3]
    events = [i for i in full if _has_time(rows[i]) and (separator != " " or len(rows[i]) == width)]
    first = events[0] if events else max(lines, default=0) + 1
    above = [index for index in full if index < first]

    if known := [index for index in above if _header_score(rows[index], chosen)]:
        header = max(known, key=lambda index: (_header_score(rows[index], chosen), index))
        return _with_header(rows, header, separator, width)

    # No line has familiar names. A line above the first event that resembles the events is kept
    # as a row, so that a bad first row is reported instead of being skipped as a title.
    seen = {cell for index in events for cell in rows[index] if cell}
    alike = (index for index in rows if _resembles(lines[index], separator, seen))
    start = min(first, next(alike, first)) if events else min(above, default=first - 1) + 1
    titles = [index for index in rows if index < start and any(rows[index][1:])]
    if titles and len(rows[titles[-1]]) == width and all(rows[titles[-1]][1:]):
        return _with_header(rows, titles[-1], separator, width)
    if titles and separator != " ":
        start = titles[0]
    return Layout(separator, width, _commented_header(data, start, separator, width, chosen), start)


def _header_score(names: list[str], chosen: list[str]) -> int:
    """Count the names that are familiar or appear in --columns. A header scores above zero."""
    wanted = {name.casefold() for name in chosen}
    return count_named_roles(names) + sum(name.casefold() in wanted for name in names)


def _resembles(line: str, separator: str, seen: set[str]) -> bool:
    """Tell whether a line shares a cell with the events, or starts with a number or a date."""
    cells = split_line(line.replace('"', ""), separator)
    return not seen.isdisjoint(cells) or _has_time(cells[:1])


def _with_header(rows: dict[int, list[str]], header: int, separator: str, width: int) -> Layout:
    """Return the layout of a file whose header is the line with the index `header`."""
    names = [
        _COMMENT_MARK.sub("", rows[header][0], count=1).strip() or rows[header][0],
        *rows[header][1:],
    ]
    below = [cells for index, cells in rows.items() if index > header]
    # Either the header or the rows may end in extra separators.
    if any(names[width:]) or any(any(cells[len(names) :]) for cells in below):
        width = len(names)
    return Layout(separator, width, (names + [""] * width)[:width], header + 1)


def _commented_header(
    data: bytes, start: int, separator: str, width: int, chosen: list[str]
) -> list[str] | None:
    """Return the names in a comment above the rows, such as `# time src dst`, if there is one."""
    for match in islice(re.finditer(rb"(?m)^.*", data), start):
        line = match[0].decode()
        if mark := _COMMENT_MARK.match(line):
            names = split_line(line[mark.end() :].strip(), separator)
            if len(names) == width and _header_score(names, chosen) >= 3:
                return names
    return None


def _parse(data: bytes, layout: Layout) -> list[pa.ChunkedArray] | None:
    """Return the columns of trimmed cells, or None if Arrow cannot parse some row."""
    offset = _first_row_offset(data, layout)
    if offset == len(data):
        raise InputError(NO_EVENTS)
    names = [str(index) for index in range(layout.width)]
    try:
        columns = pyarrow.csv.read_csv(
            arrow_reader(data, offset),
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


def _blank_filler(data: bytes, layout: Layout) -> bytes:
    """Empty the comments and blank rows, so that Arrow skips them and lines keep their numbers."""

    def blank(match: re.Match[bytes]) -> bytes:
        line = match[0].decode()
        in_quotes = line.count('"') % 2  # The line may be the end of a multi-line cell.
        return (
            b"" if is_filler(line, layout.separator, layout.width) and not in_quotes else match[0]
        )

    return _MAYBE_FILLER.sub(blank, data)


def _spans_lines(data: bytes, columns: list[pa.ChunkedArray]) -> bool:
    """Tell whether any cell holds a line end.

    Such a file needs checking, because Arrow lets an unclosed quote swallow the rows after it.
    """
    return b'"' in data and any(pc.any(pc.match_substring(c, "\n")).as_py() for c in columns)


def _check_lines(data: bytes, layout: Layout) -> None:
    """Raise an `InputError` for the first malformed row, if there is one."""
    for _ in _row_lines(data, layout, check=True):
        pass


def _row_lines(data: bytes, layout: Layout, *, check: bool = False) -> Iterator[int]:
    """Yield the number of the line on which each row starts.

    A row of the wrong width raises an `InputError`, and with `check` so does a misplaced quote.
    """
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
