"""Read the formats whose values have names and types: Parquet, JSON and Arrow tables."""

import codecs
import json
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.json
import pyarrow.parquet

from streamdeen.errors import InputError
from streamdeen.files.table import NO_EVENTS, SAMPLE_ROWS, TEXT, Table, arrow_reader, quote

PARQUET_ROWS = 2_000_000
"""The number of rows of a Parquet file that are read at a time."""
_FILLER = rb"[ \t]*+(?:(?:#|//|```).*)?"
"""A blank line, a comment or a code fence, all of which are skipped in JSON lines."""
_JSON_START = re.compile(rb"(?:%b\n)*+\s*(?P<array>\[\s*)?(?:\{\s*[\"'}]|\]\s*$)" % _FILLER)
_ARROW_TYPES = {str: TEXT, int: pa.int64(), float: pa.float64()}


def is_parquet(data: bytes) -> bool:
    """Tell from its first bytes whether a file is Parquet, and not text that starts "PAR1"."""
    return data.startswith(b"PAR1") and b"\0" in data


def read_parquet(file: Any) -> Iterator[Table]:
    """Yield the rows of a Parquet file as tables of at most `PARQUET_ROWS` rows."""
    rows_read = 0
    try:
        for batch in pyarrow.parquet.ParquetFile(file).iter_batches(PARQUET_ROWS):
            batch.validate(full=True)
            yield from_arrow("Parquet", pa.table(batch), rows_read)
            rows_read += len(batch)
    except (pa.ArrowException, OSError, ValueError, EOFError) as error:
        raise InputError(f"the Parquet data is truncated or damaged ({error})") from None
    if not rows_read:
        raise InputError(NO_EVENTS)


def from_arrow(form: str, table: pa.Table, rows_before: int = 0) -> Table:
    """Wrap an Arrow table, leaving out the index columns that pandas adds.

    `rows_before` is added to the row numbers in messages, for a table that is part of a file.
    """
    table = table.select([i for i, name in enumerate(table.column_names) if "__index_" not in name])
    return Table(
        form, table.column_names, table.columns, lambda row: f"row {rows_before + row + 1}"
    )


def is_json_array(data: bytes) -> bool:
    """Tell whether text starts as a JSON array. It need not have been through `to_utf8`."""
    start = _JSON_START.match(data.removeprefix(codecs.BOM_UTF8).replace(b"\r", b""))
    return bool(start and start["array"])


def is_json(data: bytes) -> bool:
    """Tell whether UTF-8 text starts as JSON lines or as a JSON array of objects."""
    return _JSON_START.match(data) is not None


def read_json(data: bytes) -> Table:
    """Parse a JSON array of objects, or JSON lines, into a table with a column for each key."""
    start = _JSON_START.match(data)
    if start and start["array"]:
        skipped = data.count(b"\n", 0, start.start("array"))
        records = _loads(data[start.start("array") :], skipped + 1)
        return _from_records("JSON array", records, lambda row: f"record {row + 1}")
    if table := _read_regular_lines(data.rstrip()):
        return table
    filler = re.compile(_FILLER)
    lines = {n: line for n, line in enumerate(data.split(b"\n"), 1) if not filler.fullmatch(line)}
    records = [_loads(line, number) for number, line in lines.items()]
    return _from_records("JSON lines", records, lambda row: f"line {list(lines)[row]}")


def _read_regular_lines(data: bytes) -> Table | None:
    """Parse JSON lines quickly with Arrow, or return None if Python has to parse them.

    Arrow can do it if every line is an object and each key keeps the type that it has in the first
    lines.
    """
    count = data.count(b"\n") + 1
    if not data.startswith(b"{") or data.count(b"\n{") != count - 1:
        return None
    kinds: dict[str, set[type]] = {}
    for number, line in enumerate(islice(re.finditer(rb".+", data), SAMPLE_ROWS), 1):
        for key, value in _loads(line[0], number).items():
            kinds.setdefault(key, set()).update({type(value)} - {type(None)})
    for key, kind in (("weight", float), ("network", str)):
        if f'"{key}"'.encode() in data:
            kinds[key] = {kind}
    # Declared types keep Arrow from reading ids as dates, or long integers as floats.
    fields = {key: _arrow_type(seen) for key, seen in kinds.items()}
    try:
        schema = pa.schema({key: kind for key, kind in fields.items() if kind is not None})
        options = pyarrow.json.ParseOptions(explicit_schema=schema)
        table = pyarrow.json.read_json(arrow_reader(data), parse_options=options)
    except (pa.ArrowException, UnicodeError):
        return None
    if table.num_rows != count:
        return None
    names = [name for name in kinds if name in table.column_names]
    return Table("JSON lines", names, table.select(names).columns, lambda row: f"line {row + 1}")


def _arrow_type(kinds: set[type]) -> pa.DataType | None:
    """Choose the Arrow type for a key from the Python types of its values, or None if none fits."""
    if not kinds:
        return TEXT
    return next((_ARROW_TYPES[kind] for kind in (str, float, int) if kind in kinds), None)


def _loads(text: bytes, first_line: int) -> Any:
    """Parse JSON that starts on line `first_line` of the file, so that an error names its line."""
    try:
        return json.loads(text.decode())
    except json.JSONDecodeError as error:
        offset, reason = (
            error.lineno - 1,
            f"{error.msg.removesuffix(' at')} at column {error.colno}",
        )
    except (ValueError, RecursionError):
        offset, reason = 0, "a value is too long or too deeply nested"
    line = text.split(b"\n")[offset].decode()
    raise InputError(f"line {first_line + offset}: not JSON ({reason}): {quote(line)}")


def _from_records(form: str, records: list[Any], place: Callable[[int], str]) -> Table:
    """Make a table of parsed JSON objects.

    Its columns are the keys of the first records, and also weight and network, which are optional
    and so may first appear anywhere.
    """
    for row, record in enumerate(records):
        if not isinstance(record, dict):
            raise InputError(f"{place(row)}: {quote(record)} is not a JSON object")
    names = list(dict.fromkeys(key for record in records[:SAMPLE_ROWS] for key in record))
    optional = [key for key in ("weight", "network") if any(key in record for record in records)]
    names = list(dict.fromkeys(names + optional))
    return Table(form, names, [[record.get(name) for record in records] for name in names], place)
