"""Read Protobuf in Confluent's wire format, given the descriptors that a registry holds.

After the schema's id come the indexes that lead to the message's type among those of its file, and
then the message. It becomes a dict under the names that the .proto file has.
"""

import base64
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from streamdeen.ingest.records import UnreadableError
from streamdeen.ingest.records.logical_types import Moment

_WELL_KNOWN = (
    "any",
    "descriptor",
    "duration",
    "empty",
    "field_mask",
    "struct",
    "timestamp",
    "wrappers",
)
_FREE_VALUES, _VALUES_PER_BYTE, _MOST_VALUES = 2048, 16, 4_000_000
"""Limits on the values that are read, since a field at its default takes no bytes at all."""
_MOST_INDEXES = 64


class ProtobufSchema:
    """Reads the messages of one file. Only one thread may use it at a time.

    `files` has each descriptor in base64 by the name that imports it. The file's own is the last.
    """

    def __init__(self, files: Sequence[tuple[str, str]]) -> None:
        self._pool, self._values_left = descriptor_pool.DescriptorPool(), 0
        for name in _WELL_KNOWN:
            self._pool.AddSerializedFile(
                import_module(f"google.protobuf.{name}_pb2").DESCRIPTOR.serialized_pb
            )
        try:
            for name, text in files:
                if not name.startswith("google/protobuf/"):
                    self._file = self._add(name, base64.b64decode(text, validate=True))
        except (ValueError, DecodeError):
            raise UnreadableError(
                "the registry does not give that Protobuf schema with format=serialized"
            ) from None
        except TypeError:
            raise UnreadableError("that Protobuf schema is malformed, or lacks a type") from None

    def read(self, data: bytes) -> Any:
        """Return the message that `data` holds."""
        self._values_left = min(_FREE_VALUES + _VALUES_PER_BYTE * len(data), _MOST_VALUES)
        try:
            indexes, start = _message_indexes(data)
            kinds = list(self._file.message_types_by_name.values())
            for index in indexes:
                kinds = (kind := kinds[index]).nested_types
            return self._values(message_factory.GetMessageClass(kind).FromString(data[start:]))
        except (IndexError, DecodeError, UnicodeError):
            raise UnreadableError("it does not fit its Protobuf schema") from None

    def _add(self, name: str, serialized: bytes) -> Any:
        """Add a file. An import that the registry has not listed may be one of options alone."""
        file = descriptor_pb2.FileDescriptorProto.FromString(serialized)
        file.name, known = name, []
        for each in file.dependency:
            with suppress(KeyError):
                known.append(self._pool.FindFileByName(each).name)
        if len(known) < len(file.dependency):
            file.dependency[:], file.public_dependency[:], file.weak_dependency[:] = known, [], []
        return self._pool.AddSerializedFile(file.SerializeToString())

    def _values(self, message: Any) -> Any:
        """Convert a message. A field that can be told to be unset is then None."""
        kind = message.DESCRIPTOR
        if kind.full_name == "google.protobuf.Timestamp":
            return Moment(
                min(max(message.seconds, -(2**43)), 2**43) * 10**6 + message.nanos // 1000,
                "us",
                False,
            )
        if kind.file.name == "google/protobuf/wrappers.proto":
            return message.value
        self._values_left -= len(kind.fields)
        if self._values_left < 0:
            raise UnreadableError("it has too many values for its size")
        return {field.name: self._field(message, field) for field in kind.fields}

    def _field(self, message: Any, field: Any) -> Any:
        if field.has_presence and not message.HasField(field.name):
            return None
        value = getattr(message, field.name)
        if field.message_type and field.message_type.GetOptions().map_entry:
            of_values = field.message_type.fields_by_name["value"]
            return {str(key): self._value(value[key], of_values) for key in sorted(value)}
        if field.is_repeated:
            return [self._value(each, field) for each in value]
        return self._value(value, field)

    def _value(self, value: Any, field: Any) -> Any:
        if field.message_type:
            return self._values(value)
        if field.enum_type and value in field.enum_type.values_by_number:
            return field.enum_type.values_by_number[value].name
        return value


def _message_indexes(data: bytes) -> tuple[list[int], int]:
    """Return the indexes, and where they end. A count of zero stands for the first message."""
    count, end = _zigzag(data, 0)
    indexes = []
    for _ in range(min(count, _MOST_INDEXES)):
        index, end = _zigzag(data, end)
        indexes.append(index)
    return indexes or [0], end


def _zigzag(data: bytes, start: int) -> tuple[int, int]:
    """Read a variable-length integer that must not be negative. Return it, and where it ends."""
    value = 0
    for place, byte in enumerate(data[start : start + 5]):
        value |= (byte & 0x7F) << 7 * place
        if byte < 0x80 and not value & 1:
            return value >> 1, start + place + 1
        if byte < 0x80:
            break
    raise IndexError(start)
