"""Read one record, in msgpack or JSON."""

import json
from typing import Any

import msgpack

_MSGPACK_CONTAINERS = frozenset([*range(0x80, 0xA0), *range(0xDC, 0xE0)])


def is_msgpack(data: bytes) -> bool:
    """No JSON text starts as a msgpack map or array does."""
    return bool(data) and data[0] in _MSGPACK_CONTAINERS


def loads(data: bytes) -> Any:
    return msgpack.unpackb(data, timestamp=1) if is_msgpack(data) else json.loads(data)
