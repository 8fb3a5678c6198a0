"""Read the formats whose values have names and types: Parquet, JSON, and data in Python.

The values of nested objects become further columns, named by their dotted paths. Records whose
events lie in envelopes or in arrays are read as a topic's are instead.
"""

import codecs
import json
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial, reduce
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json
import pyarrow.parquet

from streamdeen.errors import InputError
from streamdeen.ingest.bad_rows import BadRows
from streamdeen.ingest.fields import ARRAY, MAX_DEPTH, FieldSettings, find_path, flatten, value_at
from streamdeen.ingest.records import UnreadableError
from streamdeen.ingest.records.checking import RawEvent, columns_of
from streamdeen.ingest.records.envelopes import is_envelope
from streamdeen.ingest.records.mapping import Mapper, Source
from streamdeen.ingest.table import (
    SAMPLE_ROWS,
    TEXT,
    Cells,
    NoEventsError,
    Notes,
    Table,
    arrow_reader,
    quote,
)
from streamdeen.ingest.to_events import ROLES

PARQUET_ROWS = 2_000_000
"""The number of rows of a Parquet file that are read at a time."""
_FILLER = rb"[ \t]*+(?:(?:#|//|```).*)?"
"""A blank line, a comment or a code fence, all of which are skipped in JSON lines."""
_JSON_START = re.compile(rb"(?:\s*+%b\n)*+\s*+(?P<array>\[\s*)?(?:\{\s*[\"'}]|\]\s*$)" % _FILLER)
_INDENTED = re.compile(
    rb"(?:\s*+%b\n)*+\s*+\{(?:[ \t]*+\n|[^\n]*[,\[{][ \t]*+\n[ \t]|[^\n]*\[[ \t]*+\n)" % _FILLER
)
"""An object whose first line cannot be all of it."""
_NOT_SPACE = re.compile(r"\S")
_ARROW_TYPES = {str: TEXT, float: pa.float64(), int: pa.int64()}
_CONVERSION_ERRORS = (pa.ArrowException, TypeError, ValueError, OverflowError)


def is_parquet(data: bytes) -> bool:
    """Tell from its first bytes whether a file is Parquet, and not text that starts "PAR1"."""
    return data.startswith(b"PAR1") and b"\0" in data


def read_parquet(
    file: Any, fields: FieldSettings, bad_rows: BadRows, rows: int | None = None
) -> Iterator[Table]:
    """Yield the rows of a Parquet file as tables of at most `rows`, or `PARQUET_ROWS`, rows."""
    rows_read = 0
    try:
        # Text stays in its dictionary until it is used, since a few bytes can repeat a long one.
        schema = pyarrow.parquet.read_schema(file)
        texts = [each.name for each in schema if each.type in (pa.string(), TEXT)]
        parquet = pyarrow.parquet.ParquetFile(file, read_dictionary=texts)
        for batch in parquet.iter_batches(rows or PARQUET_ROWS):
            batch.validate(full=True)
            arrow = pa.table(batch)
            place = partial(operator.add, rows_read + 1)
            with suppress(NoEventsError):
                yield _from_columns(
                    "Parquet", arrow.column_names, arrow.columns, fields, bad_rows, place
                )
            rows_read += len(batch)
    except (pa.ArrowException, OSError, ValueError, EOFError, KeyError) as error:
        raise InputError(f"the Parquet data is truncated or damaged ({error})") from None
    if not rows_read:
        raise NoEventsError


def _from_columns(
    form: str,
    names: list[str],
    columns: list[Cells],
    fields: FieldSettings,
    bad_rows: BadRows,
    place: Callable[[int], int] = lambda row: row + 1,
) -> Table:
    """Make a table of named columns, leaving out the index columns that pandas adds."""

    def records(count: int | None) -> list[Any]:
        values = (x[:count] if isinstance(x, list) else x[:count].to_pylist() for x in columns)
        return [dict(zip(names, row, strict=True)) for row in zip(*values, strict=True)]

    first = []
    if any(isinstance(x, list) or pa.types.is_nested(x.type) for x in columns):
        with suppress(*_CONVERSION_ERRORS):
            first = records(1)
    if _are_nested(first, fields):
        return _from_nested(form, records(None), fields, bad_rows, "row", place)
    own = [pair for pair in zip(names, columns, strict=True) if "__index_" not in pair[0]]
    nested = dict(leaf for name, cells in own for leaf in _leaves(name, cells, MAX_DEPTH))
    added = [(name, cells) for name, cells in nested.items() if name not in names]
    objects = frozenset(index for index, (_, cells) in enumerate(own) if _is_struct(cells))
    names, columns = [name for name, _ in own + added], [cells for _, cells in own + added]
    size = len(columns[0]) if columns else 0
    table = Table(form, names, list(columns), size, bad_rows, objects=objects, added=len(added))
    table.place, table.first_record = place, next(iter(first), None)
    return table


def _is_struct(cells: Cells) -> bool:
    return not isinstance(cells, list) and pa.types.is_struct(cells.type)


def _leaves(name: str, cells: Any, depth: int) -> Iterator[tuple[str, Cells]]:
    """Yield the columns inside a column of structs. Of two with one path, the later is to win."""
    if not depth or not _is_struct(cells):
        yield name, cells
        return
    children = zip((each.name for each in cells.type), cells.flatten(), strict=True)
    for key, child in sorted(children, key=lambda pair: pair[0].count(".")):
        yield from _leaves(f"{name}.{key}", child, depth - 1)


def from_python(data: Any, fields: FieldSettings, bad_rows: BadRows) -> Table:
    """Make a table of a list of dicts, a dict of columns, a DataFrame or an Arrow table."""
    if isinstance(data, Sequence) and not isinstance(data, bytes):
        return _from_records("records", list(data), fields, bad_rows, "row")
    try:
        if hasattr(data, "iloc"):  # A pandas index counts as columns if it has names.
            levels = [name for name in data.index.names if name is not None and name not in data]
            named = [*data.items(), *((name, data.index.get_level_values(name)) for name in levels)]
        elif hasattr(data, "get_columns"):  # Polars
            named = [(series.name, series) for series in data.get_columns()]
        elif isinstance(data, Mapping):
            named = list(data.items())
        else:
            arrow = pa.table(data)
            named = list(zip(arrow.column_names, arrow.columns, strict=True))
        columns = [_python_column(values) for _, values in named]
        if len(set(map(len, columns))) > 1:
            raise ValueError("the columns differ in length")
    except _CONVERSION_ERRORS as error:
        raise InputError(
            "events are paths, a DataFrame, a list of dicts, or a dict of columns of one length; "
            f"this {type(data).__name__} is none of them ({error})"
        ) from None
    return _from_columns("columns", [str(name) for name, _ in named], columns, fields, bad_rows)


def _python_column(values: Any) -> Cells:
    """Convert a column to Arrow, or to a list if its values do not share a type that Arrow has."""
    if isinstance(values, str | bytes):
        raise TypeError(f"{quote(values)} is a single value, not a column")
    with suppress(*_CONVERSION_ERRORS):
        if hasattr(values, "to_arrow"):
            # Polars would export Python objects as their addresses.
            return list(values) if str(values.dtype) == "Object" else pa.chunked_array(values)
        cells = values if isinstance(values, pa.ChunkedArray) else pa.array(values)
        # Arrow gives a list of datetimes the zone of the first, even where others have none.
        if not (isinstance(values, list) and pa.types.is_timestamp(cells.type)):
            return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])
    if hasattr(values, "isna"):  # pandas has several marks for a missing value.
        return [None if gap else value for value, gap in zip(values, values.isna(), strict=True)]
    return list(values)


def is_json_array(data: bytes) -> bool:
    """Tell whether text starts as a JSON array. It need not have been through `to_utf8`."""
    start = _JSON_START.match(data[: 2**20].removeprefix(codecs.BOM_UTF8).replace(b"\r", b""))
    return bool(start and start["array"])


def is_one_document(data: bytes) -> bool:
    """Tell whether text starts as JSON that cannot be cut between lines."""
    start = data[: 2**20].removeprefix(codecs.BOM_UTF8).replace(b"\r", b"")
    is_one_line = start.startswith(b"{") and b"\n" not in start
    return is_json_array(start) or is_one_line or bool(_INDENTED.match(start))


def is_json(data: bytes) -> bool:
    """Tell whether UTF-8 text starts as JSON lines or as a JSON array of objects."""
    return _JSON_START.match(data) is not None


def close_array(start: bytes) -> bytes:
    """Cut the start of a JSON array after its last whole record, and close the array there."""
    text = start.decode("Latin-1")  # Each byte stays one character.
    end, decoder = 0, json.JSONDecoder()
    with suppress(ValueError, RecursionError):
        while True:
            end = decoder.raw_decode(text, text.index("{", end))[1]
    return start[:end] + b"]" if end else start


def read_json(data: bytes, fields: FieldSettings, bad_rows: BadRows) -> Table:
    """Parse a JSON array, JSON lines or indented objects into a table with a column for each key.

    The keys are those of the first records, and any that the options name and a record has.
    """
    start = _JSON_START.match(data)
    if start and start["array"]:
        records, offset, problem = _loads(data[start.start("array") :])
        if problem:
            above = data.count(b"\n", 0, start.start("array"))
            raise InputError(f"line {above + offset + 1}: {problem}")
        return _from_records("JSON array", records, fields, bad_rows, "record")
    if _INDENTED.match(data):
        return _from_records("JSON", _documents(data), fields, bad_rows, "record")
    if table := _read_regular_lines(data.rstrip(), fields, _wanted(fields), bad_rows):
        return table
    filler, records, numbers = re.compile(_FILLER), [], []
    number, counted = 1, 0
    for line in re.finditer(rb".+", data):
        number, counted = number + data.count(b"\n", counted, line.start()), line.start()
        if not filler.fullmatch(line[0]):
            record, _, problem = _loads(line[0])
            if problem:
                bad_rows.add_line(number, problem)
            else:
                records.append(record)
                numbers.append(number)
    return _from_records("JSON lines", records, fields, bad_rows, "line", numbers.__getitem__)


def _documents(data: bytes) -> list[Any]:
    """Parse JSON values that follow each other, and may each take many lines."""
    data = re.sub(rb"(?m)^[ \t]*+(?:#|//|```).*", b"", data)
    text, decoder, documents, end = data.decode(), json.JSONDecoder(), [], 0
    try:
        while start := _NOT_SPACE.search(text, end):
            document, end = decoder.raw_decode(text, start.start())
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}: not JSON ({error.msg.removesuffix(' at')})"
        ) from None
    except (ValueError, RecursionError):
        raise InputError("not JSON (a value is too long or too deeply nested)") from None
    return documents


def _wanted(fields: FieldSettings) -> list[str]:
    return [*fields.named_fields, *filter(None, (fields.weight_field, fields.network_field))]


def _read_regular_lines(
    data: bytes, fields: FieldSettings, wanted: list[str], bad_rows: BadRows
) -> Table | None:
    """Parse JSON lines quickly with Arrow, or return None if Python has to parse them.

    Arrow can do it if every line is an object and each key keeps the type that it has in the first
    lines. It reads the plain values and the `wanted` ones. Python reads any other that is needed.
    """
    count = data.count(b"\n") + 1
    if not data.startswith(b"{") or data.count(b"\n{") != count - 1:
        return None
    sample = [_loads(line[0])[0] for line in islice(re.finditer(rb".+", data), SAMPLE_ROWS)]
    if None in sample or _are_nested(sample, fields):
        return None
    records = cache(lambda: [_loads(line)[0] for line in data.split(b"\n")])
    table = _table_of(
        "JSON lines", sample, records, wanted, lambda path: _may_occur(path, data), count, bad_rows
    )
    table.unit, names = "line", table.names or []
    plain = range(len(names) - table.added)
    chosen = [i for i, name in enumerate(names) if i in plain or name in wanted]
    if not _fill_from_arrow(table, [i for i in chosen if i not in table.objects], sample, data):
        return None
    late = (name for name in wanted if name in names and not _find_first(sample, name))
    if absent := {name for name in late if _is_all_null(table.cells(names.index(name)))}:
        return _read_regular_lines(
            data, fields, [name for name in wanted if name not in absent], bad_rows
        )
    return table


def _fill_from_arrow(table: Table, chosen: list[int], sample: list[Any], data: bytes) -> bool:
    """Have Arrow parse the chosen columns of JSON lines into `table`. Tell whether it could."""
    names = table.names or []
    # Declared types keep Arrow from reading ids as dates, or long integers as floats.
    paths: dict[int, tuple[str, ...]] = {}
    tree: dict[str, Any] = {}
    for index in chosen:
        if kind := _arrow_type(names[index], _values_at(lambda: sample, names[index])):
            paths[index] = *parents, last = _find_first(sample, names[index]) or (names[index],)
            with suppress(TypeError, AttributeError):  # A key may hold an object only at times.
                reduce(lambda node, key: node.setdefault(key, {}), parents, tree)[last] = kind
    try:
        options = pyarrow.json.ParseOptions(pa.schema(_struct(tree)), False, "ignore")
        arrow = pyarrow.json.read_json(arrow_reader(data), parse_options=options)
        for index, (key, *inner) in paths.items():
            cells = pc.struct_field(arrow[key], inner) if inner else arrow[key]
            if not ("." in names[index] and cells.null_count):  # It may be nested another way.
                table.columns[index] = cells
    except (pa.ArrowException, UnicodeError):
        return False
    return arrow.num_rows == table.size


def _find_first(records: list[Any], path: str) -> tuple[str, ...] | None:
    """Return the keys that a dotted path leads through in the first record that has it."""
    return next(filter(None, (find_path(record, path) for record in records)), None)


def _is_all_null(cells: Cells) -> bool:
    return (cells.count(None) if isinstance(cells, list) else cells.null_count) == len(cells)


def _may_occur(path: str, data: bytes) -> bool:
    """Tell whether a path's last key is anywhere in the text, though perhaps at another depth."""
    return path.rpartition(".")[2].encode(errors="ignore") + b'"' in data


def _struct(tree: dict[str, Any]) -> pa.StructType:
    return pa.struct({k: _struct(v) if isinstance(v, dict) else v for k, v in tree.items()})


def _arrow_type(name: str, values: list[Any]) -> pa.DataType | None:
    """Choose the Arrow type for a key from some of its values, or None if none fits."""
    kinds = set(map(type, values)) - {type(None)}
    if name == "weight":
        return pa.float64()
    if kinds == {list} and all(type(item) is str for each in values for item in each or []):
        return pa.list_(TEXT)
    return next((arrow for kind, arrow in _ARROW_TYPES.items() if kind in (kinds or {str})), None)


def _loads(text: bytes) -> tuple[Any, int, str | None]:
    """Parse JSON. Return its value, or else None, the index of the bad line, and its fault."""
    try:
        return json.loads(text.decode()), 0, None
    except json.JSONDecodeError as error:
        offset, reason = (
            error.lineno - 1,
            f"{error.msg.removesuffix(' at')} at column {error.colno}",
        )
    except (ValueError, RecursionError):
        offset, reason = 0, "a value is too long or too deeply nested"
    line = text.split(b"\n", offset + 1)[offset][:400].decode(errors="ignore")
    return None, offset, f"not JSON ({reason}): {quote(line)}"


def _from_records(
    form: str,
    records: list[Any],
    fields: FieldSettings,
    bad_rows: BadRows,
    unit: str,
    place: Callable[[int], int] = lambda row: row + 1,
) -> Table:
    """Make a table of parsed objects. A record that is anything else is a bad row."""
    if _are_nested(records[:SAMPLE_ROWS], fields):
        return _from_nested(form, records, fields, bad_rows, unit, place)
    rows = [row for row, record in enumerate(records) if isinstance(record, dict | Mapping)]
    if len(rows) < len(records):
        what = "a dict" if unit == "row" else "a JSON object"
        for row in sorted(set(range(len(records))) - set(rows)):
            bad_rows.add_line(place(row), f"{quote(records[row])} is not {what}", unit)
        records = [records[row] for row in rows]

    def occurs(path: str) -> bool:
        return any(value is not None for value in _values_at(lambda: records, path))

    table = _table_of(
        form,
        records[:SAMPLE_ROWS],
        lambda: records,
        _wanted(fields),
        occurs,
        len(records),
        bad_rows,
    )
    table.unit, table.place = unit, lambda row: place(rows[row])
    return table


def _are_nested(sample: list[Any], fields: FieldSettings) -> bool:
    """Tell whether records hold their events in envelopes, in arrays or in MongoDB's wrappers."""
    records = [each for each in sample if type(each) is dict]
    if any("specversion" in x or ("__deleted" not in x and is_envelope(x)) for x in records):
        return True
    named = [value_at(each, name) for each in records[:1] for name in fields.named_fields]
    is_wrapped = any(type(x) is dict and str(next(iter(x), "")).startswith("$") for x in named)
    return is_wrapped or bool(records and any(ARRAY in name for name in fields.named_fields))


def _from_nested(
    form: str,
    records: list[Any],
    fields: FieldSettings,
    bad_rows: BadRows,
    unit: str,
    place: Callable[[int], int],
) -> Table:
    """Make a table of the events that a topic would find in these records."""
    mapper, notes, events, rows = Mapper(fields), Notes({}, {}), list[RawEvent](), list[int]()
    for row, record in enumerate(records):
        source, number = Source(row, notes), place(row)
        try:
            found = None if record is None else mapper.events_in(record, None, source)
        except (UnreadableError, RecursionError) as error:
            bad_rows.add_line(number, str(error), unit)
            continue
        if source.bad:
            bad_rows.add_line(number, source.reason, unit, len(source.bad))
        if bad_rows.is_new(number):
            bad_rows.filtered += source.filtered + (not isinstance(found, list))
        if isinstance(found, list):
            events += found
            rows += [row] * len(found)
    table = Table(form, [*ROLES], columns_of(events), len(events), bad_rows, unit, notes=notes)
    table.place = lambda row: place(rows[row])
    return table


def _table_of(
    form: str,
    sample: list[Any],
    records: Callable[[], list[Any]],
    wanted: list[str],
    occurs: Callable[[str], bool],
    size: int,
    bad_rows: BadRows,
) -> Table:
    """Make a table with a column for each key and path of `sample`, to be filled when it is used.

    A path in `wanted`, such as the weight's, may first appear anywhere, and is added if it occurs.
    """
    own = dict.fromkeys(key for record in sample for key in record if isinstance(key, str))
    leaves = dict.fromkeys(path for record in sample for path in flatten(record))
    known = {name.casefold() for name in own | leaves}
    for path in wanted:
        is_loose = path not in ("weight", "network")  # It may be a position, or in another case.
        is_found = path in own | leaves or (
            is_loose and (path.isdigit() or path.casefold() in known)
        )
        if not is_found and occurs(path):
            own[path] = None
    names = list(own | leaves)
    values = [pair for record in sample for pair in record.items() if pair[1] is not None]
    nesting = {key for key, value in values if isinstance(value, Mapping)}
    nesting -= {key for key, value in values if not isinstance(value, Mapping)}
    objects = frozenset(index for index, name in enumerate(names) if name in nesting)
    columns: list[Any] = [partial(_values_at, records, name) for name in names]
    table = Table(
        form, names, columns, size, bad_rows, objects=objects, added=len(names) - len(own)
    )
    table.first_record = sample[0]
    return table


def _values_at(records: Callable[[], list[Any]], path: str) -> list[Any]:
    """Return each record's value at a dotted path, or None where it has none."""
    if "." not in path:
        return [record.get(path) if record else None for record in records()]
    return [value_at(record, path) for record in records()]
