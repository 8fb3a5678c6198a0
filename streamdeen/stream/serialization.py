"""Write msgpack or JSON a column at a time, so that no Python runs for each link or event.

From the bytes of records to events. A record is taken whole or refused whole.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import msgpack
import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.stream import limits
from streamdeen.stream.events import DEFAULT_NETWORK, Events, concatenate, make_events
from streamdeen.stream.unpacking import is_msgpack, loads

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


MAX_RECORD_BYTES = 16 * 2**20
_NOTHING = type(None)


class Decoded(NamedTuple):
    events: Events
    records: np.ndarray  # the place of each event's record
    refused: dict[int, str]  # the reason, by the record's place


class _Event(msgspec.Struct, gc=False):
    """Values of these types read alike in msgspec, which spares a map for each event."""

    src: str | int | None = None
    dst: str | int | None = None
    time: int | float | str | None = None
    weight: int | float | None = None
    network: str | None = None


_QUICKLY = {
    True: msgspec.msgpack.Decoder(list[_Event] | _Event).decode,
    False: msgspec.json.Decoder(list[_Event] | _Event).decode,
}


class _RefusalError(Exception):
    pass


def decode(values: Sequence[bytes | None], timestamps: np.ndarray) -> Decoded:
    """`timestamps`, in Unix seconds, stand in for the times that events leave out."""
    refused: dict[int, str] = {}
    contents = []
    for place, value in enumerate(values):
        try:
            contents.append(_unpack(value))
        except _RefusalError as refusal:
            contents.append([])
            refused[place] = str(refusal)
    sizes = np.fromiter(map(len, contents), int, len(contents))

    def convert(first: int, end: int) -> Events:
        """All at once if they are sound, and otherwise by halves until the culprits are alone."""
        try:
            defaults = np.repeat(timestamps[first:end], sizes[first:end])
            return _to_events(list(chain.from_iterable(contents[first:end])), defaults)
        except _RefusalError as refusal:
            if end - first == 1:
                refused[first], sizes[first] = str(refusal), 0
                return concatenate([])
        middle = (first + end) // 2
        return concatenate([convert(first, middle), convert(middle, end)])

    events = convert(0, len(contents))
    return Decoded(events, np.repeat(np.arange(len(sizes)), sizes), refused)


def _unpack(value: bytes | None) -> list[_Event]:
    if not value:
        raise _RefusalError("the record is empty")
    if len(value) > MAX_RECORD_BYTES:
        raise _RefusalError(f"the record is larger than {MAX_RECORD_BYTES} bytes")
    try:
        content = _QUICKLY[is_msgpack(value)](value)
    except (ValueError, msgspec.MsgspecError, RecursionError):
        return _unpack_anything(value)
    return content if isinstance(content, list) else [content]


def _unpack_anything(value: bytes) -> list[_Event]:
    """Its values may have any type, for the checks to name."""
    try:
        content = loads(value)
    except (ValueError, OverflowError, RecursionError) as error:
        raise _RefusalError(
            f"the record is neither msgpack nor JSON ({type(error).__name__})"
        ) from None
    maps = content if type(content) is list else [content]
    if any(type(each) is not dict for each in maps):
        raise _RefusalError("an event is not a map")
    return [_Event(*map(each.get, _Event.__struct_fields__)) for each in maps]


def _to_events(events: list[_Event], default_times: np.ndarray) -> Events:
    src, dst = [each.src for each in events], [each.dst for each in events]
    time, weights = [each.time for each in events], [each.weight for each in events]
    names = [each.network for each in events]
    times = _numbers("time", time, default_times, -limits.MAX_TIME, limits.MAX_TIME)
    weight = network = None
    if weights.count(None) < len(events):
        weight = _numbers("weight", weights, 1, 0, limits.MAX_WEIGHT)
    if names.count(None) < len(events):
        network = _ids("network", names, DEFAULT_NETWORK)
    return make_events(_ids("src", src), _ids("dst", dst), times, weight, network)


def _ids(key: str, values: list[Any], default: str | None = None) -> pa.Array:
    kinds = set(map(type, values))
    if kinds == {int}:
        values = list(map(str, values))
    elif not kinds <= {str, _NOTHING}:
        values = [_id(key, each) for each in values]
    try:
        ids = pa.array(values, pa.large_string())
    except UnicodeError:
        raise _RefusalError(f"{key} is not valid Unicode") from None
    if default:
        ids = pc.if_else(pc.equal(ids, ""), default, ids).fill_null(default)
    if ids.null_count:
        raise _RefusalError(f"{key} is missing")
    lengths = pc.utf8_length(ids).to_numpy()
    if not ((lengths > 0) & (lengths <= limits.MAX_ID_LENGTH)).all():
        raise _RefusalError(f"{key} is empty or longer than {limits.MAX_ID_LENGTH} characters")
    return ids


def _id(key: str, value: Any) -> str | None:
    if type(value) is int or (type(value) is float and value.is_integer()):
        return str(int(value))
    if type(value) not in (str, _NOTHING):
        raise _RefusalError(f"{key} is neither text nor a whole number")
    return value


def _numbers(key: str, values: list[Any], default: Any, least: float, most: float) -> np.ndarray:
    kinds = set(map(type, values))
    if key == "time" and str in kinds:
        values = [_instant(each) if type(each) is str else each for each in values]
        kinds.remove(str)
    if not kinds <= {int, float, _NOTHING}:
        raise _RefusalError(f"{key} is not a number")
    out_of_range = _RefusalError(f"{key} is not from {least:g} to {most:g}")
    try:
        numbers = np.fromiter(values, np.float64, len(values))
    except OverflowError:
        raise out_of_range from None
    if _NOTHING in kinds:
        numbers = np.where([each is None for each in values], default, numbers)
    if not ((numbers >= least) & (numbers <= most)).all():
        raise out_of_range
    return numbers


def _instant(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text if "-" in text else "")
    except ValueError:
        raise _RefusalError("time is text, but not ISO 8601 like 2024-03-01T08:00:00Z") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
