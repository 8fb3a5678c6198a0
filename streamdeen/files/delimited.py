"""How delimited text is laid out, judged from its first lines.

Text with a row to a line. Arrow reads it; Python's csv module only finds the line of a fault.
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
from streamdeen.files.columns import count_known
from streamdeen.files.table import NO_EVENTS, SAMPLE_ROWS, TEXT, Table, is_number, quote
from streamdeen.files.times import is_date

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "pipe", ",": "comma", " ": "space"}
_MARK = re.compile(r"\s*(#+|%+|//+|```)")
_PLAIN_COMMENT = re.compile(r"\s*(```|(#+|%+|//+)( |$))")
_BLANK = re.compile(r'[\s,;|"]*')


@dataclass(frozen=True)
class Layout:
    separator: str
    width: int
    names: list[str] | None
    start: int
    """The number of lines above the rows."""


def first_lines(data: bytes) -> dict[int, str]:
    """The first lines that may be rows or a header, by their index in the file."""
    lines = enumerate(match[0].decode() for match in re.finditer(rb"(?m)^.*", data))
    rows = ((index, line) for index, line in lines if not _is_plain_filler(line))
    return dict(islice(rows, SAMPLE_ROWS))


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # A cell too long for the csv module.
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def is_filler(line: str, separator: str, width: int) -> bool:
    """Whether a line is blank or a comment. `#ops,ana,17` is a row whose first id has a mark."""
    if _is_plain_filler(line):
        return True
    if not _MARK.match(line):
        return False
    cells = split(line, separator)
    if separator == " ":
        return len(cells) != width or not _has_time(cells)
    return len(cells) != width and not _has_time(cells[1:])


def _is_plain_filler(line: str) -> bool:
    return bool(_BLANK.fullmatch(line) or _PLAIN_COMMENT.match(line))


def _has_time(cells: list[str]) -> bool:
    return any(is_number(cell) or is_date(cell) for cell in cells)


def _usual_width(lines: dict[int, str], separator: str) -> tuple[int, int]:
    """The commonest number of cells that could hold an event, and how many lines have it."""
    widths = Counter(len(split(line, separator)) for line in reversed(lines.values()))
    return max(
        ((n, count) for n, count in widths.items() if n >= 3), key=lambda w: w[1], default=(0, 0)
    )


def find_separator(lines: dict[int, str]) -> str:
    if not lines:
        raise InputError(NO_EVENTS)
    votes: dict[str, float] = {mark: _usual_width(lines, mark)[1] for mark in SEPARATORS}
    # Ids and dates hold spaces too, but numbers do not: among them, tabs and spaces are alike.
    if all(" " in line.strip() and all(map(is_number, line.split())) for line in lines.values()):
        votes["\t"] = 0
    votes[" "] /= 4
    separator = max(votes, key=votes.__getitem__)
    if not votes[separator]:
        index, line = next(iter(lines.items()))
        raise InputError(f"line {index + 1}: {quote(line)} does not have src, dst and time columns")
    return separator


def find_layout(data: bytes, separator: str, chosen: list[str]) -> Layout:
    lines = first_lines(data)
    width = _usual_width(lines, separator)[0]
    rows = {
        index: split(line, separator)
        for index, line in lines.items()
        if not is_filler(line, separator, width)
    }
    full = [index for index, cells in rows.items() if sum(map(bool, cells)) >= 3]
    events = [i for i in full if _has_time(rows[i]) and (separator != " " or len(rows[i]) == width)]
    first = events[0] if events else max(lines, default=0) + 1
    above = [index for index in full if index < first]

    if known := [index for index in above if _score(rows[index], chosen)]:
        header = max(known, key=lambda index: (_score(rows[index], chosen), index))
        return _with_header(rows, header, separator, width)

    # Nothing marks these lines as titles, so one that resembles the rows is a row, good or bad.
    seen = {cell for index in events for cell in rows[index] if cell}
    alike = (index for index in rows if _resembles(lines[index], separator, seen))
    start = min(first, next(alike, first)) if events else min(above, default=first - 1) + 1
    titles = [index for index in rows if index < start and any(rows[index][1:])]
    if titles and len(rows[titles[-1]]) == width and all(rows[titles[-1]][1:]):
        return _with_header(rows, titles[-1], separator, width)
    if titles and separator != " ":
        start = titles[0]
    return Layout(separator, width, _commented_header(data, start, separator, width, chosen), start)


def _resembles(line: str, separator: str, seen: set[str]) -> bool:
    cells = split(line.replace('"', ""), separator)
    return not seen.isdisjoint(cells) or _has_time(cells[:1])


def _score(names: list[str], chosen: list[str]) -> int:
    wanted = {name.casefold() for name in chosen}
    return count_known(names) + sum(name.casefold() in wanted for name in names)


def _with_header(rows: dict[int, list[str]], header: int, separator: str, width: int) -> Layout:
    names = [_MARK.sub("", rows[header][0], count=1).strip() or rows[header][0], *rows[header][1:]]
    below = [cells for index, cells in rows.items() if index > header]
    # Either the header or the rows may end in spare separators.
    if any(names[width:]) or any(any(cells[len(names) :]) for cells in below):
        width = len(names)
    return Layout(separator, width, (names + [""] * width)[:width], header + 1)


def _commented_header(
    data: bytes, start: int, separator: str, width: int, chosen: list[str]
) -> list[str] | None:
    """Names from a comment such as `# time src dst` above the rows."""
    for match in islice(re.finditer(rb"(?m)^.*", data), start):
        line = match[0].decode()
        if mark := _MARK.match(line):
            names = split(line[mark.end() :].strip(), separator)
            if len(names) == width and _score(names, chosen) >= 3:
                return names
    return None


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
