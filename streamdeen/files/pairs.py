"""Pairs of ids to be scored: a file like a file of events, less the times."""

import csv
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.errors import InputError
from streamdeen.files import records
from streamdeen.files.columns import named_ends
from streamdeen.files.content import opened, to_utf8
from streamdeen.files.delimited import SEPARATORS, first_lines, is_filler, split
from streamdeen.files.table import NO_EVENTS, TEXT, Table, quote, read_ids

_PAIRS = pa.schema([("src", TEXT), ("dst", TEXT)])


def read_pairs(path: str, known: pa.Array, encoding: str | None = None) -> pa.Table:
    """The columns src and dst, in the file's order. The `known` ids tell a row from a header."""

    def has_known_id(cells: list[str]) -> bool:
        return pc.any(pc.is_in(known, pa.array(cells, TEXT))).as_py()

    try:
        with opened(path) as content:
            if records.is_parquet(content.start()):
                return pa.concat_tables(map(_ends, records.read_parquet(content.file)))
            data, _ = to_utf8(content.read(), encoding)
        return _ends(records.read_json(data) if records.is_json(data) else _cut(data, has_known_id))
    except InputError as error:
        if str(error) == NO_EVENTS:
            return _PAIRS.empty_table()
        name = "standard input" if path == "-" else path
        raise InputError(" ".join(f"{name}: {error}".splitlines())) from None


def pair_columns(src: Any, dst: Any) -> pa.Table:
    """Two columns in memory, with their ids spelled as in events."""
    if isinstance(src, str | bytes) or isinstance(dst, str | bytes):
        raise InputError("src and dst are columns of ids; put a single id in a list")
    try:
        table = pa.table({"src": pa.array(src), "dst": pa.array(dst)})
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"src and dst are columns of one type and length ({error})") from None
    return _ends(records.from_arrow("columns", table)) if len(table) else _PAIRS.empty_table()


def _ends(table: Table) -> pa.Table:
    if not _names_ends(table.names or []):
        raise InputError(f"cannot tell which of the columns {quote(table.names)} are src and dst")
    (src,), (dst,) = named_ends(table.names or [])
    ends = {"src": src, "dst": dst}
    return pa.table({role: read_ids(table.column(at, role)) for role, at in ends.items()})


def _names_ends(names: list[str]) -> bool:
    return all(len(found) == 1 for found in named_ends(names))


def _cut(data: bytes, has_known_id: Callable[[list[str]], bool]) -> Table:
    head = first_lines(data)
    if not head:
        raise InputError("the file is empty")
    separator = max(SEPARATORS, key=lambda mark: _votes(list(head.values()), mark))
    names, start = _header({i: split(line, separator) for i, line in head.items()}, has_known_id)

    lines = data.decode().split("\n")
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(
        (f"{line}\n" for line in lines[start:]),
        delimiter=separator,
        skipinitialspace=True,
        strict=True,
    )
    rows, index = {}, start
    try:
        for cells in reader:
            if not is_filler(lines[index], separator, len(names)):
                if len(cells) < len(names) or any(map(str.strip, cells[len(names) :])):
                    raise csv.Error(f"it has {len(cells)} columns, not {len(names)}")
                rows[index + 1] = cells
            index = start + reader.line_num
    except csv.Error as error:
        raise InputError(f"line {index + 1}: cannot read {quote(lines[index])}: {error}") from None
    columns = [
        pa.chunked_array([[cells[at].strip() for cells in rows.values()]], TEXT)
        for at in range(len(names))
    ]
    return Table("text", names, columns, lambda row: f"line {list(rows)[row]}")


def _votes(lines: list[str], separator: str) -> float:
    """Ids hold spaces more often than any other separator."""
    return sum(len(split(line, separator)) > 1 for line in lines) / (4 if separator == " " else 1)


def _header(
    rows: dict[int, list[str]], has_known_id: Callable[[list[str]], bool]
) -> tuple[list[str], int]:
    """The names of the columns, and the number of lines above the rows."""
    first = min(rows)
    for index, cells in rows.items():
        while cells and not cells[-1]:
            cells.pop()
        is_pair = has_known_id(cells) and not {"src", "dst"} <= set(cells)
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
