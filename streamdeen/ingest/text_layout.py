"""Work out the layout of delimited text: its separator, its header and where its rows start.

Only the first lines are examined. Titles above the header are skipped, and so is filler, which
means blank lines and comments.
"""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from statistics import mode

from streamdeen.ingest.names import count_named_roles
from streamdeen.ingest.table import LONGEST_ROW, SAMPLE_ROWS, is_number
from streamdeen.ingest.times import is_date

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "pipe", ",": "comma", " ": "space"}
_COMMENT_MARK = re.compile(r"\s*(#+|%+|//+|```)")
_PLAIN_COMMENT = re.compile(r"\s*(```|(#+|%+|//+)( |$))")
"""A code fence, or a comment mark that stands apart and so cannot be the start of an id."""
_BLANK = re.compile(r'[\s,;|"]*')
_MOST_LINES_ABOVE = 100_000
"""The most lines in which the first rows are looked for."""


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
    header: str = ""
    """The header's line, which files that were joined end to end have more than once."""
    surplus: int = 0
    """How many cells most rows have beyond the header's. If any, a row may have more or fewer."""
    has_quotes: bool = True
    """Whether a quote encloses a cell, rather than being a character like any other."""


def first_lines(data: bytes) -> dict[int, str]:
    """Return the first lines that may be rows or a header, keyed by their index in the file."""
    lines = enumerate(match[0].decode() for match in re.finditer(rb"(?m)^.*", data))
    rows = (
        (index, line)
        for index, line in islice(lines, _MOST_LINES_ABOVE)
        if not _is_plain_filler(line)
    )
    return dict(islice(rows, SAMPLE_ROWS))


def split_line(line: str, separator: str) -> list[str]:
    """Split one line into trimmed cells, with regard to quotes."""
    if len(line) > 2 * LONGEST_ROW:
        return []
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
    if all(" " in line.strip() and _is_all_numbers(line) for line in lines.values()):
        votes["\t"] = 0
    votes[" "] /= 4  # Ids and dates often hold spaces, so a space is weaker evidence.
    separator = max(votes, key=votes.__getitem__)
    return separator if votes[separator] else None


def _is_all_numbers(line: str) -> bool:
    return all(map(is_number, line[:LONGEST_ROW].split()))


def _usual_width(lines: dict[int, str], separator: str, min_width: int = 3) -> tuple[int, int]:
    """Return the commonest number of cells, of at least `min_width`, and how many lines have it."""
    widths = Counter(len(split_line(line, separator)) for line in reversed(lines.values()))
    return max(
        ((n, count) for n, count in widths.items() if n >= min_width),
        key=lambda w: w[1],
        default=(0, 0),
    )


def find_layout(data: bytes, separator: str, chosen: list[str]) -> Layout:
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
        return _with_header(lines[header], rows, header, separator, width)

    # No line has familiar names. A line above the first event that resembles the events is kept
    # as a row, so that a bad first row is reported instead of being skipped as a title.
    seen = {cell for index in events for cell in rows[index] if cell}
    alike = (index for index in rows if _resembles(lines[index], separator, seen))
    start = min(first, next(alike, first)) if events else min(above, default=first - 1) + 1
    titles = [index for index in rows if index < start and any(rows[index][1:])]
    if titles and len(rows[titles[-1]]) == width and all(rows[titles[-1]][1:]):
        return _with_header(lines[titles[-1]], rows, titles[-1], separator, width)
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


def _with_header(
    line: str, rows: dict[int, list[str]], header: int, separator: str, width: int
) -> Layout:
    """Return the layout of a file whose header is the line with the index `header`."""
    names = [
        _COMMENT_MARK.sub("", rows[header][0], count=1).strip() or rows[header][0],
        *rows[header][1:],
    ]
    below = [cells for index, cells in rows.items() if index > header]
    longer = [len(cells) for cells in below if any(cells[len(names) :])]
    surplus = mode(longer) - len(names) if 2 * len(longer) > len(below) else 0
    # Either the header or the rows may end in extra separators.
    if any(names[width:]) or longer:
        width = len(names) + surplus
    return Layout(separator, width, (names + [""] * width)[:width], header + 1, line, surplus)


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
