"""Read Avro with fastavro, in time and memory that are bounded by the size of the record.

fastavro trusts its input. A few bytes can declare 2⁶⁰ items that take no bytes each, and a record
that is nested deeply enough overflows the C stack and kills the process. So each schema is first
rewritten, in a way that leaves its encoding alone, to call back as records begin and end.

The same callbacks stand in for fastavro's logical types, which would refuse a whole record for a
strange date in a field that is not used.
"""

import io
import json
from collections.abc import Sequence
from functools import partial
from typing import Any

import fastavro
from fastavro.read import LOGICAL_READERS

from streamdeen.ingest.records import UnreadableError
from streamdeen.ingest.records.logical_types import Converter, converter

_DEEPEST_RECORDS = 64
_DEEPEST_CONTAINERS = 16
"""The most arrays, maps and unions that a schema may nest without a record between them."""
_FREE_VALUES = 2048
_VALUES_PER_BYTE = 8
_MOST_VALUES = 4_000_000
"""Limits on the records, fields and nulls that are read, since these may take no bytes at all."""
_LONGEST_SYMBOL = 256
"""One byte of a record stands for a whole symbol of an enum."""
_NAMING: Sequence[str] = ("type", "name", "namespace")
_CALLBACK = "streamdeen"
_HELD = "streamdeen value"
"""The only field of a record that is put around a schema of another kind."""
_ENTRY = "streamdeen entry"
"""The name of a field of no bytes, whose callback marks the start of a record."""


def _call_back(value: Any, schema: Any, _reader_schema: Any) -> Any:
    return schema[_CALLBACK](value)


for _kind in ("null", "int", "long", "bytes", "fixed", "record"):
    LOGICAL_READERS[f"{_kind}-{_CALLBACK}"] = _call_back


class AvroSchema:
    """Reads the values that were written with one schema. Only one thread may use it at a time.

    `texts` are the schemas that it refers to, each after those that it needs, and lastly its own.
    """

    def __init__(self, texts: Sequence[str]) -> None:
        self._depth = self._values_left = 0
        self._mentioned: set[str] = set()
        named: dict[str, Any] = {}
        try:
            *references, own = (self._guarded(json.loads(text), 0) for text in texts)
            for reference in references:
                fastavro.parse_schema(reference, named)
            self._schema = fastavro.parse_schema(self._outermost(own), named)
        except Exception as error:  # fastavro raises many kinds
            problem = f"{type(error).__name__}: {str(error)[:100]}"
            raise UnreadableError(f"its Avro schema cannot be used ({problem})") from None
        self._is_bytes = own == "bytes"

    def read(self, data: bytes) -> Any:
        """Return the value that `data` holds, which must take up all of it."""
        if self._is_bytes:  # Confluent's serializers write these bare, without a length
            return data
        self._depth = 0
        self._values_left = min(_FREE_VALUES + _VALUES_PER_BYTE * len(data), _MOST_VALUES)
        file = io.BytesIO(data)
        try:
            record: Any = fastavro.schemaless_reader(file, self._schema)
        except UnreadableError:
            raise
        except Exception as error:  # fastavro raises many kinds
            raise UnreadableError(
                f"it does not fit its Avro schema ({type(error).__name__})"
            ) from None
        if file.tell() < len(data):
            raise UnreadableError("it does not fit its Avro schema (bytes are left over)")
        return record.get(_HELD, record)

    def _outermost(self, schema: Any) -> dict[str, Any]:
        """Return a record without callbacks to read a schema by, since that is the fastest."""
        is_record = isinstance(schema, dict) and schema["type"] == "record"
        if is_record and schema["name"].rpartition(".")[2] not in self._mentioned:
            return {key: schema[key] for key in _NAMING if key in schema} | {
                "fields": schema["fields"][1:]
            }
        fields = [{"name": _HELD, "type": schema}]
        return {"type": "record", "name": "streamdeen_holder", "fields": fields}

    def _guarded(self, schema: Any, containers: int) -> Any:
        """Rewrite a schema with callbacks, and without defaults, which only its writers need."""
        if containers > _DEEPEST_CONTAINERS:
            raise ValueError("it is nested too deeply")
        if isinstance(schema, list):
            return [
                each if each == "null" else self._guarded(each, containers + 1) for each in schema
            ]
        if isinstance(schema, str):
            self._mentioned.add(schema.rpartition(".")[2])
            return _calling({"type": "null"}, self._count) if schema == "null" else schema
        kind = schema["type"]
        if kind in ("array", "map"):
            inner = "items" if kind == "array" else "values"
            return {"type": kind, inner: self._guarded(schema[inner], containers + 1)}
        if kind in ("record", "error", "enum", "fixed"):
            return self._guarded_named(schema)
        if kind in ("int", "long", "bytes") and (convert := _converter_of(schema)):
            return _calling({"type": kind}, convert)
        return self._guarded(kind, containers + 1)

    def _guarded_named(self, schema: dict[str, Any]) -> dict[str, Any]:
        """Rewrite the definition of a record, an enum or a fixed number of bytes."""
        kept = {key: schema[key] for key in _NAMING if key in schema}
        convert = _converter_of(schema)
        if schema["type"] == "enum":
            if max(map(len, schema["symbols"]), default=0) > _LONGEST_SYMBOL:
                raise ValueError(f"a symbol is longer than {_LONGEST_SYMBOL} characters")
            return kept | {"symbols": schema["symbols"]}
        if schema["type"] == "fixed":
            kept["size"] = int(schema["size"])
            convert = convert if kept["size"] > 0 else self._count
            return _calling(kept, convert) if convert else kept
        fields = [
            {"name": str(each["name"]), "type": self._guarded(each["type"], 0)}
            for each in schema["fields"]
        ]
        entry = _calling({"type": "null"}, partial(self._enter, 1 + len(fields)))
        kept |= {"type": "record", "fields": [{"name": _ENTRY, "type": entry}, *fields]}
        return _calling(kept, partial(self._leave, convert))

    def _count(self, value: Any, count: int = 1) -> Any:
        self._values_left -= count
        if self._values_left < 0:
            raise UnreadableError("its Avro declares far more values than it has bytes")
        return value

    def _enter(self, values: int, _: None) -> None:
        self._count(None, values)
        self._depth += 1
        if self._depth > _DEEPEST_RECORDS:
            raise UnreadableError(f"its Avro nests more than {_DEEPEST_RECORDS} records")

    def _leave(self, convert: Converter | None, record: dict[str, Any]) -> Any:
        self._depth -= 1
        del record[_ENTRY]
        return convert(record) if convert else record


def _calling(schema: dict[str, Any], callback: Converter) -> dict[str, Any]:
    """Make fastavro pass each value of a schema through `callback`."""
    return schema | {"logicalType": _CALLBACK, _CALLBACK: callback}


def _converter_of(schema: dict[str, Any]) -> Converter | None:
    logical = converter(schema.get("logicalType"), schema.get("scale", 0))
    return logical or converter(schema.get("connect.name"))
