"""The bytes of a checkpoint. Reading them runs no code that they name.

    "streamdeen" | version: u32 | size of tree: u64 | tree | blocks | CRC-32 of all before: u32

Every version keeps the first two fields and the last. The tree is msgpack, with records as maps
by field name; an array in it is a reference to its bytes among the blocks. So the fields of the
records in a `Snapshot` are part of the format: changing one needs a new version and a migration.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgpack
import numpy as np
import pyarrow as pa
from pydantic import BaseModel, ConfigDict, TypeAdapter

from streamdeen.errors import DamagedStateError, StateError
from streamdeen.updater import Snapshot

VERSION = 1
_MAGIC = b"streamdeen"
_HEAD = struct.Struct("<10sIQ")
_TAIL = struct.Struct("<I")
_NUMPY, _TABLE, _COLUMN = 1, 2, 3


class Checkpoint(NamedTuple):
    snapshot: Snapshot
    bookmark: dict[str, Any]  # how far its writer had got, in the writer's own terms


_RECORDS = TypeAdapter(Checkpoint, config=ConfigDict(arbitrary_types_allowed=True))


def encode(checkpoint: Checkpoint) -> Iterator[bytes | memoryview]:
    blocks: list[memoryview] = []
    tree = msgpack.packb(_plain(checkpoint, blocks))
    crc = 0
    parts: list[bytes | memoryview] = [_HEAD.pack(_MAGIC, VERSION, len(tree)), tree, *blocks]
    for part in parts:
        crc = zlib.crc32(part, crc)
        yield part
    yield _TAIL.pack(crc)


def decode(data: bytes) -> Checkpoint:
    body, tail = memoryview(data)[: -_TAIL.size], data[-_TAIL.size :]
    if len(body) < _HEAD.size or tail != _TAIL.pack(zlib.crc32(body)):
        raise DamagedStateError("it is cut short or its checksum is wrong")
    _, version, size = _HEAD.unpack_from(body)
    if version > VERSION:
        raise StateError(
            f"it has format {version}, and this release reads up to {VERSION}: upgrade"
        )
    position = _HEAD.size + size

    def next_block(kind: int, reference: bytes) -> Any:
        nonlocal position
        length, *layout = msgpack.unpackb(reference)
        block, position = body[position : position + length], position + length
        if kind == _NUMPY:
            dtype, shape = layout
            return np.frombuffer(block, dtype).reshape(shape).copy()
        table = pa.ipc.open_stream(bytes(block)).read_all()
        return table if kind == _TABLE else table.column(0).combine_chunks()

    try:
        return _RECORDS.validate_python(
            msgpack.unpackb(body[_HEAD.size : position], ext_hook=next_block)
        )
    except (ValueError, TypeError, pa.ArrowException) as error:
        raise DamagedStateError(
            f"its content is not a checkpoint ({type(error).__name__})"
        ) from error


def _plain(value: Any, blocks: list[memoryview]) -> Any:
    """Records become maps, and arrays go to `blocks` in the order that they are met."""
    if isinstance(value, BaseModel):
        return value.model_dump()
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(each, blocks) for key, each in value.items()}
    if isinstance(value, np.ndarray):
        blocks.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        return msgpack.ExtType(_NUMPY, msgpack.packb([value.nbytes, value.dtype.str, value.shape]))
    if isinstance(value, pa.Table | pa.Array):
        kind, table = (
            (_TABLE, value)
            if isinstance(value, pa.Table)
            else (_COLUMN, pa.table([value], ["values"]))
        )
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        blocks.append(memoryview(sink.getvalue()))
        return msgpack.ExtType(kind, msgpack.packb([len(blocks[-1])]))
    return value
