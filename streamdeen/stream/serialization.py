"""Encode events and messages as msgpack or JSON.

This works on a whole Arrow column at a time, so that no Python code runs for each event of a
large batch. `pipeline.links_encoding` builds forecasts from the same syntax, and the package
`records` does the reverse.
"""

import json
import struct
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import msgpack
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.stream.events import DEFAULT_NETWORK, Events

Encoded: TypeAlias = pa.LargeBinaryArray
"""A column that holds one encoded msgpack or JSON value in each row."""
_BYTES = pa.large_binary()
_MSGPACK_FLOAT = struct.Struct(">Bd")
_FEW_TEXTS = 200
"""Up to this many texts are encoded faster one by one. The bytes are the same."""


class Format(NamedTuple):
    """The syntax of JSON or msgpack, with methods that encode whole columns in it."""

    dumps: Callable[[Any], bytes]
    """Encodes one Python value."""
    number: Callable[[float], bytes]
    texts: Callable[[pa.Array], Encoded]
    open_map: Callable[[int], bytes]
    """Returns the bytes that start a map with the given number of entries."""
    open_array: Callable[[int], bytes]
    colon: bytes = b""
    comma: bytes = b""
    close_map: bytes = b""
    close_array: bytes = b""

    def values(self, column: pa.Array | pa.ChunkedArray | np.ndarray) -> Encoded:
        """Encode each value of a column of texts or of finite numbers."""
        if isinstance(column, pa.ChunkedArray):
            column = column.combine_chunks()
        is_text = isinstance(column, pa.Array) and pa.types.is_large_string(column.type)
        if is_text and len(column) <= _FEW_TEXTS:
            return pa.array(map(self.dumps, column.tolist()), _BYTES)
        return self.texts(column) if is_text else _encode_distinct(self.number, column)

    def maps(self, fields: Mapping[str, Encoded | bytes]) -> Encoded:
        """Encode a map for each row, from encoded fields. A field given as bytes is constant."""
        parts: list[Encoded | bytes] = []
        for key, value in fields.items():
            lead = self.comma if parts else self.open_map(len(fields))
            parts += [lead + self.dumps(key) + self.colon, value]
        return joined(*parts, self.close_map)

    def arrays(self, items: Encoded, offsets: np.ndarray) -> Encoded:
        """Encode an array of the encoded items between each offset and the next."""
        runs = pa.LargeListArray.from_arrays(offsets.astype(np.int64), items)
        bodies = pc.binary_join(runs, pa.scalar(self.comma, _BYTES))
        return joined(_encode_distinct(self.open_array, np.diff(offsets)), bodies, self.close_array)

    def batches(self, items: Encoded, most_items: int, most_bytes: int) -> Encoded:
        """Group encoded items, in order, into arrays of at most `most_items` items.

        An array may exceed `most_bytes` by its last item.
        """
        sizes = np.maximum(pc.binary_length(items).to_numpy(), most_bytes // most_items + 1)
        batch = (np.cumsum(sizes) - sizes) // most_bytes
        return self.arrays(items, np.flatnonzero(np.diff(batch, prepend=-1, append=-2)))


def _encode_distinct(encode: Callable[[Any], bytes], column: Any) -> Encoded:
    """Encode a column by calling `encode` once for each distinct value."""
    coded = (pa.array(column) if isinstance(column, np.ndarray) else column).dictionary_encode()
    return pa.array(map(encode, coded.dictionary.to_pylist()), _BYTES).take(coded.indices)


def joined(*parts: Encoded | bytes) -> Encoded:
    """Concatenate the parts row by row. A part given as bytes is the same in every row."""
    typed = (pa.scalar(each, _BYTES) if isinstance(each, bytes) else each for each in parts)
    return pc.binary_join_element_wise(*typed, pa.scalar(b"", _BYTES))


_to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


def _json(value: Any) -> bytes:
    return _to_json(value).encode()


def _json_texts(texts: pa.Array) -> Encoded:
    """Encode texts as JSON strings. Only those that need escapes go through Python."""
    needs_escapes = pc.match_substring_regex(texts, r'[^ -~]|["\\]')
    quoted = joined(b'"', texts.cast(_BYTES), b'"')
    return pc.replace_with_mask(
        quoted, needs_escapes, _encode_distinct(_json, texts.filter(needs_escapes))
    )


def _msgpack_texts(texts: pa.Array) -> Encoded:
    """Encode texts as msgpack strings: a header that gives the length, and then the UTF-8."""

    def header(size: int) -> bytes:
        return msgpack.packb(" " * size).removesuffix(b" " * size)

    return joined(_encode_distinct(header, pc.binary_length(texts)), texts.cast(_BYTES))


def _msgpack_number(number: float) -> bytes:
    """Do what `msgpack.packb` does, which is slow for a float since it builds a whole packer."""
    return _MSGPACK_FLOAT.pack(0xCB, number) if type(number) is float else msgpack.packb(number)


JSON = Format(
    _json,
    lambda number: b"%r" % number,
    _json_texts,
    lambda _: b"{",
    lambda _: b"[",
    b":",
    b",",
    b"}",
    b"]",
)
MSGPACK = Format(
    msgpack.packb,
    _msgpack_number,
    _msgpack_texts,
    lambda size: msgpack.Packer().pack_map_header(size),
    lambda size: msgpack.Packer().pack_array_header(size),
)
FORMATS = {"msgpack": MSGPACK, "json": JSON}


def encode_events(events: Events, form: Format) -> Encoded:
    """Encode each event as a map. The weight or network is left out if all have the default."""
    defaults = {"weight": 1.0, "network": DEFAULT_NETWORK}
    needed = [
        name
        for name in events.column_names
        if name not in defaults or not pc.all(pc.equal(events[name], defaults[name])).as_py()
    ]
    return form.maps({name: form.values(events[name]) for name in needed})
