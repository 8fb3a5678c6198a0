"""Encode a checkpoint as bytes, and decode it. Unlike a pickle, decoding runs no stored code.

    "streamdeen" | version: u32 | size of tree: u64 | tree | blocks | CRC-32 of all before: u32

Every version keeps the first two fields and the last. The tree is msgpack, in which records are
maps by field name, and an array is a reference to its bytes among the blocks. So the fields of the
records in a `Snapshot` are part of the format: changing one needs a new version and a migration.
The tree also lists the blend's features, by which its `weights` are matched to those of the code.

An array of `PART_BYTES` or more is called a part. It is kept in a file of its own, which has been
compressed since format 5, and the tree lists that file's CRC-32.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import msgpack
import numpy as np
import pyarrow as pa
from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from streamdeen.checkpoint import weights
from streamdeen.checkpoint.compression import expanded
from streamdeen.checkpoint.migrations import MIGRATIONS
from streamdeen.errors import DamagedStateError, NewerReleaseError
from streamdeen.pipeline.updater import Snapshot

VERSION = 1 + len(MIGRATIONS)
PART_BYTES = 4 * 2**20
_MAGIC = b"streamdeen"
_HEAD = struct.Struct("<10sIQ")
HEAD_BYTES = _HEAD.size
_TAIL = struct.Struct("<I")
_NUMPY, _TABLE, _COLUMN, _UNCOMPRESSED_PART, _PART = 1, 2, 3, 4, 5


class Checkpoint(NamedTuple):
    """An updater's state, together with how far its writer had read its input."""

    snapshot: Snapshot
    source_position: dict[str, Any]  # under the key "serve" or "replay", in that command's terms
    version: int = VERSION  # the format that it was read from


_RECORDS = TypeAdapter(Checkpoint, config=ConfigDict(arbitrary_types_allowed=True))


def encode(
    checkpoint: Checkpoint, keep_parts: Callable[[list[np.ndarray]], list[int]]
) -> Iterator[bytes | memoryview]:
    """Yield the checkpoint's bytes. `keep_parts` stores its parts and returns their checksums."""
    blocks: list[memoryview] = []
    parts: list[np.ndarray] = []
    plain = _plain(
        {"snapshot": checkpoint.snapshot, "source_position": checkpoint.source_position},
        blocks,
        parts,
    )
    features = weights.names_of(checkpoint.snapshot)
    tree = msgpack.packb(plain | {"features": features, "parts": keep_parts(parts)})
    crc = 0
    pieces: list[bytes | memoryview] = [_HEAD.pack(_MAGIC, VERSION, len(tree)), tree, *blocks]
    for piece in pieces:
        crc = zlib.crc32(piece, crc)
        yield piece
    yield _TAIL.pack(crc)


def decode(data: bytes | memoryview, read_part: Callable[[int], np.ndarray]) -> Checkpoint:
    """Decode a checkpoint of this or any older format.

    `read_part` returns the bytes of the part with a given number. Raises `DamagedStateError` if the
    bytes are not whole, and `NewerReleaseError` if a later release wrote them.
    """
    body, tail = memoryview(data)[: -_TAIL.size], data[-_TAIL.size :]
    if len(body) < _HEAD.size or tail != _TAIL.pack(zlib.crc32(body)):
        raise DamagedStateError("it is cut short or its checksum is wrong")
    _, version, size = _HEAD.unpack_from(body)
    check_format(bytes(body[:HEAD_BYTES]))
    arrays = _Arrays(body[_HEAD.size + size :], read_part)
    try:
        tree = msgpack.unpackb(body[_HEAD.size : _HEAD.size + size], ext_hook=arrays.next)
        for number, (found, due) in enumerate(
            zip(arrays.checksums, tree.pop("parts", []), strict=True)
        ):
            if found != due:
                raise DamagedStateError(f"the checksum of its part {number} is wrong")
        for migrate in MIGRATIONS[version - 1 :]:
            migrate(tree)
        features = tree.pop("features")
        checkpoint = _RECORDS.validate_python(tree | {"version": version})
        return checkpoint._replace(snapshot=weights.matched(checkpoint.snapshot, features))
    except (ValueError, TypeError, KeyError, AttributeError, pa.ArrowException) as error:
        if isinstance(error, ValidationError) and (field := _newer_field(error)):
            raise NewerReleaseError("it", f"this release cannot read its {field}") from None
        raise DamagedStateError(
            f"its content is not a checkpoint ({type(error).__name__})"
        ) from error


def check_format(head: bytes) -> None:
    """Raise if a checkpoint that begins with these `HEAD_BYTES` has a format that is too new."""
    if len(head) == HEAD_BYTES and (version := _HEAD.unpack(head)[1]) > VERSION:
        sign = f"it has format {version}, and this release reads up to {VERSION}"
        raise NewerReleaseError("it", sign)


def _newer_field(error: ValidationError) -> str | None:
    """Name an unknown field or setting, or a setting's unknown value, if the error is about one.

    A release may add these without a new format. The checksum was right, so they are no damage.
    """
    for each in error.errors(include_input=False):
        if each["loc"][:2] == ("snapshot", "settings") and len(each["loc"]) > 2:
            return f"setting {each['loc'][2]!r}"
        if each["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            return f"field {each['loc'][-1]!r}"
    return None


def _bytes_of(array: np.ndarray) -> memoryview:
    """Return an array's bytes, without a copy if it is contiguous."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


class _Arrays:
    """Turns the tree's references back into arrays. It must be asked in the order of writing."""

    def __init__(self, blocks: memoryview, read_part: Callable[[int], np.ndarray]) -> None:
        self._blocks, self._read_part = blocks, read_part
        self.checksums: list[int] = []

    def next(self, kind: int, reference: bytes) -> Any:
        length, *layout = msgpack.unpackb(reference)
        if kind in (_PART, _UNCOMPRESSED_PART):
            block = self._read_part(len(self.checksums))
            self.checksums.append(zlib.crc32(block.data))
        else:
            block, self._blocks = np.array(self._blocks[:length], np.uint8), self._blocks[length:]
        if kind not in (_TABLE, _COLUMN):
            name, shape = layout
            dtype = np.dtype(name if isinstance(name, str) else [tuple(field) for field in name])
            try:
                if kind == _PART:
                    return expanded(block.data, dtype, shape)
                return np.frombuffer(block.data, dtype).reshape(shape)
            except ValueError:  # the checkpoint's own file has been checked, so this is a part
                number = len(self.checksums) - 1
                raise DamagedStateError(f"its part {number} is cut short or garbled") from None
        table = pa.ipc.open_stream(pa.py_buffer(block)).read_all()
        return table if kind == _TABLE else table.column(0).combine_chunks()


def _plain(value: Any, blocks: list[memoryview], parts: list[np.ndarray]) -> Any:
    """Convert records to maps, and move their arrays to `blocks` or `parts`, leaving references."""
    if isinstance(value, BaseModel):
        return value.model_dump()
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(each, blocks, parts) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each, blocks, parts) for each in value]
    if isinstance(value, np.ndarray):
        reference = msgpack.packb([value.nbytes, _type_name(value.dtype), value.shape])
        if value.nbytes >= PART_BYTES:
            parts.append(value)
            return msgpack.ExtType(_PART, reference)
        blocks.append(_bytes_of(value))
        return msgpack.ExtType(_NUMPY, reference)
    if isinstance(value, pa.Table | pa.Array):
        is_table, sink = isinstance(value, pa.Table), pa.BufferOutputStream()
        table = value if is_table else pa.table([value], ["values"])
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        blocks.append(memoryview(sink.getvalue()))
        return msgpack.ExtType(_TABLE if is_table else _COLUMN, msgpack.packb([len(blocks[-1])]))
    return value


def _type_name(dtype: np.dtype) -> Any:
    """Name a dtype so that it can be rebuilt. NumPy's own code for bfloat16 means raw bytes."""
    return dtype.descr if dtype.names else dtype.name if dtype.kind == "V" else dtype.str
