"""Write msgpack or JSON a column at a time, so that no Python runs for each link or event."""

import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import msgpack
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.stream.events import DEFAULT_NETWORK, Events

Encoded: TypeAlias = pa.LargeBinaryArray
_BYTES = pa.large_binary()


class Format(NamedTuple):
    dumps: Callable[[Any], bytes]
    number: Callable[[float], bytes]
    texts: Callable[[pa.Array], Encoded]
    open_map: Callable[[int], bytes]  # given its size
    open_array: Callable[[int], bytes]
    colon: bytes = b""
    comma: bytes = b""
    close_map: bytes = b""
    close_array: bytes = b""

    def values(self, column: pa.Array | pa.ChunkedArray | np.ndarray) -> Encoded:
        """Of texts, or of finite numbers."""
        if isinstance(column, pa.ChunkedArray):
            column = column.combine_chunks()
        is_text = isinstance(column, pa.Array) and pa.types.is_large_string(column.type)
        return self.texts(column) if is_text else _each(self.number, column)

    def maps(self, fields: Mapping[str, Encoded | bytes]) -> Encoded:
        """A map for each row. A field given as bytes is the same in all."""
        parts: list[Encoded | bytes] = []
        for key, value in fields.items():
            lead = self.comma if parts else self.open_map(len(fields))
            parts += [lead + self.dumps(key) + self.colon, value]
        return joined(*parts, self.close_map)

    def arrays(self, items: Encoded, offsets: np.ndarray) -> Encoded:
        """An array of the items from each offset to the next."""
        runs = pa.LargeListArray.from_arrays(offsets.astype(np.int64), items)
        bodies = pc.binary_join(runs, pa.scalar(self.comma, _BYTES))
        return joined(_each(self.open_array, np.diff(offsets)), bodies, self.close_array)

    def batches(self, items: Encoded, most_items: int, most_bytes: int) -> Encoded:
        """Gather the items into arrays. One may exceed `most_bytes` by a single item."""
        sizes = np.maximum(pc.binary_length(items).to_numpy(), most_bytes // most_items + 1)
        batch = (np.cumsum(sizes) - sizes) // most_bytes
        return self.arrays(items, np.flatnonzero(np.diff(batch, prepend=-1, append=-2)))


def _each(encode: Callable[[Any], bytes], column: Any) -> Encoded:
    """Encode each distinct value once."""
    coded = (pa.array(column) if isinstance(column, np.ndarray) else column).dictionary_encode()
    return pa.array(map(encode, coded.dictionary.to_pylist()), _BYTES).take(coded.indices)


def joined(*parts: Encoded | bytes) -> Encoded:
    typed = (pa.scalar(each, _BYTES) if isinstance(each, bytes) else each for each in parts)
    return pc.binary_join_element_wise(*typed, pa.scalar(b"", _BYTES))


_to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


def _json(value: Any) -> bytes:
    return _to_json(value).encode()


def _json_texts(texts: pa.Array) -> Encoded:
    needs_escapes = pc.match_substring_regex(texts, r'[^ -~]|["\\]')
    quoted = joined(b'"', texts.cast(_BYTES), b'"')
    return pc.replace_with_mask(quoted, needs_escapes, _each(_json, texts.filter(needs_escapes)))


def _msgpack_texts(texts: pa.Array) -> Encoded:
    def header(size: int) -> bytes:
        return msgpack.packb(" " * size).removesuffix(b" " * size)

    return joined(_each(header, pc.binary_length(texts)), texts.cast(_BYTES))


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
    msgpack.packb,
    _msgpack_texts,
    lambda size: msgpack.Packer().pack_map_header(size),
    lambda size: msgpack.Packer().pack_array_header(size),
)
FORMATS = {"msgpack": MSGPACK, "json": JSON}


def encode_events(events: Events, form: Format) -> Encoded:
    """A map for each event. A field is left out if all of them have its default."""
    defaults = {"weight": 1.0, "network": DEFAULT_NETWORK}
    needed = [
        name
        for name in events.column_names
        if name not in defaults or not pc.all(pc.equal(events[name], defaults[name])).as_py()
    ]
    return form.maps({name: form.values(events[name]) for name in needed})
