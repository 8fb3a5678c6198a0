"""Read a list of vertex pairs that are to be scored, from a file or from columns in memory.

A pairs file is like an event file without the times. It may have the same formats, and goes through
the same parsers.
"""

import re
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.errors import InputError
from streamdeen.ingest.bad_rows import BadRows
from streamdeen.ingest.fields import NONE, FieldSettings
from streamdeen.ingest.files import records
from streamdeen.ingest.files.content import opened, to_utf8
from streamdeen.ingest.files.delimited import normalise_separators, read_rows
from streamdeen.ingest.names import named_ends
from streamdeen.ingest.table import TEXT, NoEventsError, Table, quote
from streamdeen.ingest.text_layout import Layout, find_separator, first_lines, split_line
from streamdeen.ingest.to_events import read_ids

_NO_FIELDS = FieldSettings(weight_column=NONE, network_column=NONE)
_SCHEMA = pa.schema([("src", TEXT), ("dst", TEXT)])


def read_pairs(path: str, known: pa.Array, encoding: str | None = None) -> pa.Table:
    """Return a table with the text columns src and dst, in the order of the file.

    `known` holds the ids that occur in the events. With no times to go by, they are what tells a
    first row from a header. A header with no rows below it gives an empty table.
    """
    bad_rows = BadRows()
    with opened(path, columns=2) as content, suppress(NoEventsError):
        if records.is_parquet(content.start()):
            tables = records.read_parquet(content.seekable(), _NO_FIELDS, bad_rows)
            return pa.concat_tables(map(_select_ends, tables))
        data, _ = to_utf8(content.read_rest(), encoding, bad_rows)
        if records.is_json(data):
            return _select_ends(records.read_json(data, _NO_FIELDS, bad_rows))
        return _select_ends(_read_text(data, known))
    return _SCHEMA.empty_table()


def pair_columns(src: Any, dst: Any) -> pa.Table:
    """Return two columns in memory as a table of src and dst, with ids as text like events'."""
    if isinstance(src, str | bytes) or isinstance(dst, str | bytes):
        raise InputError("src and dst are columns of ids; put a single id in a list")
    try:
        table = records.from_python({"src": src, "dst": dst}, _NO_FIELDS, BadRows())
    except NoEventsError:
        return _SCHEMA.empty_table()
    except InputError:
        raise InputError("src and dst are columns of ids, of one length") from None
    return _select_ends(table)


def _select_ends(table: Table) -> pa.Table:
    """Find the source and target columns by their names, and check their ids."""
    if not _names_ends(table.names or []):
        raise InputError(f"cannot tell which of the columns {quote(table.names)} are src and dst")
    (src,), (dst,) = named_ends(table.names or [])
    ends = {"src": src, "dst": dst}
    return pa.table({role: read_ids(table.column(at, role)) for role, at in ends.items()})


def _names_ends(names: list[str]) -> bool:
    """Tell whether exactly one of the names means a source, and exactly one other a target."""
    sources, targets = named_ends(names)
    return len(sources) == len(targets) == 1 and sources != targets


def _read_text(data: bytes, known: pa.Array) -> Table:
    """Parse delimited text as an event file is parsed, but with this module's rule for headers."""
    if not (lines := first_lines(data)):
        raise InputError("the file is empty")
    separator = find_separator(lines, min_width=2) or ","
    rows = {index: split_line(line, separator) for index, line in lines.items()}
    names, start = _find_header(rows, known)
    data = _drop_extra_separators(normalise_separators(data, separator), separator, len(names))
    return read_rows(data, Layout(separator, len(names), names, start), BadRows())


def _drop_extra_separators(data: bytes, separator: str, width: int) -> bytes:
    """Remove the empty cells that follow the first `width` cells of a row."""
    cell = rf'(?:"[^"]*")*+[^\n{separator}]*+'
    row = rf"(?m)^({cell}(?:[{separator}]{cell}){{{width - 1}}})[{separator}][{separator} ]*$"
    return re.sub(row.encode(), rb"\1", data)


def _find_header(rows: dict[int, list[str]], known: pa.Array) -> tuple[list[str], int]:
    """Return the names of the columns, and the number of lines above the first pair.

    Titles above a header are skipped. A file needs no header if its first line is two ids, at least
    one of which is known.
    """
    first = min(rows)
    for index, cells in rows.items():
        while cells and not cells[-1]:
            cells.pop()
        has_known_id = pc.any(pc.is_in(known, pa.array(cells, TEXT))).as_py()
        is_pair = has_known_id and not {"src", "dst"} <= set(cells)
        if is_pair and len(cells) == 2 and index == first:
            return ["src", "dst"], index
        if is_pair:
            break
        if _names_ends(cells):
            return cells, index + 1
    raise InputError(
        f"line {first + 1}: {quote(rows[first])} is neither a header that names src and dst, nor "
        "two ids of which one is in the events; begin the file with the line src,dst"
    )
