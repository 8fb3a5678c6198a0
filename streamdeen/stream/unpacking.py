"""Parse the bytes of one record, in msgpack or JSON, into Python values.

This stands apart from `records`, which imports NumPy and Arrow, because `streamdeen tail`
needs only this. That command and its --help must start quickly, and so must not import NumPy.
"""

import json
from typing import Any
from uuid import UUID

import msgpack

_MSGPACK_CONTAINERS = frozenset([*range(0x80, 0xA0), *range(0xDC, 0xE0)])


def is_msgpack(data: bytes) -> bool:
    """Tell whether a record starts as a msgpack map or array, which no JSON text does."""
    return bool(data) and data[0] in _MSGPACK_CONTAINERS


def split_wire_format(data: bytes) -> tuple[int | UUID, bytes] | None:
    """Split a record in Confluent's wire format into its schema's id and the rest, if it is one."""
    if len(data) >= 5 and data[0] == 0:
        return int.from_bytes(data[1:5]), data[5:]
    if len(data) >= 17 and data[0] == 1:
        return UUID(bytes=data[1:17]), data[17:]
    return None


def loads(data: bytes) -> Any:
    """Parse a record in either format. A msgpack timestamp becomes a float of Unix seconds."""
    return msgpack.unpackb(data, timestamp=1) if is_msgpack(data) else json.loads(data)
