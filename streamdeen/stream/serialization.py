"""Encode events and messages as msgpack or JSON, and decode records into events.

Encoding works on a whole Arrow column at a time, so that no Python code runs for each link or
event. Decoding takes the values of Kafka records, each of which holds one event or an array of
them. A record with any bad event is refused whole, and the other records are unaffected.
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
"""A column that holds one encoded msgpack or JSON value in each row."""
_BYTES = pa.large_binary()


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
    """Encode each event as a map. The weight or network is left out if all have the default."""
    defaults = {"weight": 1.0, "network": DEFAULT_NETWORK}
    needed = [
        name
        for name in events.column_names
        if name not in defaults or not pc.all(pc.equal(events[name], defaults[name])).as_py()
    ]
    return form.maps({name: form.values(events[name]) for name in needed})


MAX_RECORD_BYTES = 16 * 2**20
_NONE_TYPE = type(None)


class Decoded(NamedTuple):
    """The result of `decode`: the events of the good records, and why the others were refused."""

    events: Events
    records: np.ndarray
    """For each event, the index of the record that it came from."""
    refused: dict[int, str]
    """The reason for each refusal, keyed by the index of the record."""


class _Event(msgspec.Struct, gc=False):
    """An event's fields before they are checked. Decoding into this is faster than into a dict.

    The types are those that msgspec reads just as the msgpack and json modules do.
    """

    src: str | int | None = None
    dst: str | int | None = None
    time: int | float | str | None = None
    weight: int | float | None = None
    network: str | None = None


_TYPED_DECODERS = {
    True: msgspec.msgpack.Decoder(list[_Event] | _Event).decode,
    False: msgspec.json.Decoder(list[_Event] | _Event).decode,
}
"""The fast decoders, keyed by whether the record is msgpack."""


class _RefusalError(Exception):
    """A record cannot be accepted. The message is the reason, in words for the user."""

    pass


def decode(values: Sequence[bytes | None], timestamps: np.ndarray) -> Decoded:
    """Decode the values of records into events, and give a reason for each record refused.

    `timestamps` holds each record's own time in Unix seconds, which is used for any of its events
    that has no time.
    """
    refused: dict[int, str] = {}
    contents = []
    for index, value in enumerate(values):
        try:
            contents.append(_unpack(value))
        except _RefusalError as refusal:
            contents.append([])
            refused[index] = str(refusal)
    sizes = np.fromiter(map(len, contents), int, len(contents))

    def convert(first: int, end: int) -> Events:
        """Convert a range of records at once, or bisect it to isolate the bad ones."""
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
    """Parse one record into unchecked events, with the fast decoder if their types allow it."""
    if not value:
        raise _RefusalError("the record is empty")
    if len(value) > MAX_RECORD_BYTES:
        raise _RefusalError(f"the record is larger than {MAX_RECORD_BYTES} bytes")
    try:
        content = _TYPED_DECODERS[is_msgpack(value)](value)
    except (ValueError, msgspec.MsgspecError, RecursionError):
        return _unpack_untyped(value)
    return content if isinstance(content, list) else [content]


def _unpack_untyped(value: bytes) -> list[_Event]:
    """Parse a record whose fields may have any type, so that later checks can name the bad one."""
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
    """Check the fields a column at a time and make a table. Any bad value refuses them all."""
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
    """Check the values of the field `key` as ids. `default` replaces a missing or empty one."""
    kinds = set(map(type, values))
    if kinds == {int}:
        values = list(map(str, values))
    elif not kinds <= {str, _NONE_TYPE}:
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
    """Convert one id to text. A whole number is accepted, so 7, 7.0 and "7" are the same id."""
    if type(value) is int or (type(value) is float and value.is_integer()):
        return str(int(value))
    if type(value) not in (str, _NONE_TYPE):
        raise _RefusalError(f"{key} is neither text nor a whole number")
    return value


def _numbers(key: str, values: list[Any], default: Any, least: float, most: float) -> np.ndarray:
    """Check that the values of the field `key` are numbers from `least` to `most`.

    `default` replaces a missing value. A time may also be ISO 8601 text.
    """
    kinds = set(map(type, values))
    if key == "time" and str in kinds:
        values = [_parse_iso_time(each) if type(each) is str else each for each in values]
        kinds.remove(str)
    if not kinds <= {int, float, _NONE_TYPE}:
        raise _RefusalError(f"{key} is not a number")
    out_of_range = _RefusalError(f"{key} is not from {least:g} to {most:g}")
    try:
        numbers = np.fromiter(values, np.float64, len(values))
    except OverflowError:
        raise out_of_range from None
    if _NONE_TYPE in kinds:
        numbers = np.where([each is None for each in values], default, numbers)
    if not ((numbers >= least) & (numbers <= most)).all():
        raise out_of_range
    return numbers


def _parse_iso_time(text: str) -> float:
    """Convert ISO 8601 text to Unix seconds. A time without a zone is taken to be UTC."""
    try:
        moment = datetime.fromisoformat(text if "-" in text else "")
    except ValueError:
        raise _RefusalError("time is text, but not ISO 8601 like 2024-03-01T08:00:00Z") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
