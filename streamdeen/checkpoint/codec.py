"""Encode a checkpoint as bytes, and decode it. Unlike a pickle, decoding runs no stored code.

    "streamdeen" | version: u32 | size of tree: u64 | tree | blocks | CRC-32 of all before: u32

Every version keeps the first two fields and the last. The tree is msgpack, in which records are
maps by field name, and an array is a reference to its bytes among the blocks. So the fields of the
records in a `Snapshot` are part of the format: changing one needs a new version and a migration.
The tree also lists the blend's features, by which its `weights` are matched to those of the code.

An array of `PART_BYTES` or more is called a part. It is kept in a file of its own, which has been
compressed since format 5, and the tree lists that file's CRC-32. Since format 8, the smaller arrays
of an idle network are a part too, which is called a bundle.

Since format 8 a file may instead hold a `Continuation`, whose tree begins with the field `earlier`.
The migrations are given only whole checkpoints, so a change to its records needs one of its own.
"""

import struct
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import msgpack
import numpy as np
import pyarrow as pa
from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from streamdeen.checkpoint import weights
from streamdeen.checkpoint.compression import expanded
from streamdeen.checkpoint.migrations import MIGRATIONS
from streamdeen.errors import DamagedStateError, NewerReleaseError
from streamdeen.pipeline.alarms.account import Account
from streamdeen.pipeline.journal import Log
from streamdeen.pipeline.updater import Snapshot

VERSION = 1 + len(MIGRATIONS)
PART_BYTES = 4 * 2**20
_MAGIC = b"streamdeen"
_HEAD = struct.Struct("<10sIQ")
HEAD_BYTES = _HEAD.size
_TAIL = struct.Struct("<I")
_NUMPY, _TABLE, _COLUMN, _UNCOMPRESSED_PART, _PART, _BUNDLE = range(1, 7)
_LARGEST_PLAIN_TABLE = 2**16
_COMPRESSING = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)


class Checkpoint(NamedTuple):
    """An updater's state, together with how far its writer had read its input."""

    snapshot: Snapshot
    source_position: dict[str, Any]  # under the key "serve" or "replay", in that command's terms
    version: int = VERSION  # the format that it was read from


class Continuation(NamedTuple):
    """A checkpoint that holds only what has happened since another one."""

    earlier: list[str]  # the name of a whole checkpoint, and then those of the logs before this one
    log: Log
    frontier: int | None  # this and the next replace those of the snapshot
    accounts: dict[str, Account]
    source_position: dict[str, Any]


Part = np.ndarray | bytes
"""An array of the state, or a bundle."""

_RECORDS = TypeAdapter(Checkpoint, config=ConfigDict(arbitrary_types_allowed=True))
_CONTINUATION = TypeAdapter(Continuation, config=ConfigDict(arbitrary_types_allowed=True))


def encode(
    checkpoint: Checkpoint | Continuation,
    keep_parts: Callable[[list[Part]], list[int]],
    idle: Collection[str] = (),
) -> Iterator[bytes | memoryview]:
    """Yield the checkpoint's bytes. `keep_parts` stores its parts and returns their checksums.

    The `idle` networks are likely to be the same in the next whole checkpoints.
    """
    blocks: list[memoryview] = []
    parts: list[Part] = []
    if isinstance(checkpoint, Continuation):
        tree = msgpack.packb(_plain(checkpoint, blocks, parts))
    else:
        others = checkpoint.snapshot._asdict()
        networks, snapshot = others.pop("networks"), _plain(others, blocks, parts)
        snapshot["networks"] = {
            name: (_bundled if name in idle else _plain)(each, blocks, parts)
            for name, each in networks.items()
        }
        whole = {
            "snapshot": snapshot,
            "source_position": _plain(checkpoint.source_position, blocks, parts),
        }
        features = weights.names_of(checkpoint.snapshot)
        tree = msgpack.packb(whole | {"features": features, "parts": keep_parts(parts)})
    crc = 0
    pieces: list[bytes | memoryview] = [_HEAD.pack(_MAGIC, VERSION, len(tree)), tree, *blocks]
    for piece in pieces:
        crc = zlib.crc32(piece, crc)
        yield piece
    yield _TAIL.pack(crc)


def decode(
    data: bytes | memoryview, read_part: Callable[[int], np.ndarray]
) -> Checkpoint | Continuation:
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
        if "earlier" in tree:
            return _CONTINUATION.validate_python(tree)
        for network in tree["snapshot"]["networks"].values():
            network.pop("bundle", None)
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


def earlier_of(beginning: bytes) -> list[str]:
    """Return the checkpoints that one goes on from, given enough of its first bytes."""
    unpacker = msgpack.Unpacker()
    unpacker.feed(beginning[HEAD_BYTES:])
    with suppress(ValueError, TypeError, msgpack.UnpackException):
        if unpacker.read_map_header() and unpacker.unpack() == "earlier":
            return list(map(str, unpacker.unpack()))
    return []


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
        self._bundle = memoryview(b"")  # what is left of it is read before the blocks
        self.checksums: list[int] = []

    def next(self, kind: int, reference: bytes) -> Any:
        length, *layout = msgpack.unpackb(reference)
        if kind in (_PART, _UNCOMPRESSED_PART, _BUNDLE):
            block = self._read_part(len(self.checksums))
            self.checksums.append(zlib.crc32(block.data))
        elif len(self._bundle):
            block, self._bundle = np.array(self._bundle[:length], np.uint8), self._bundle[length:]
        else:
            block, self._blocks = np.array(self._blocks[:length], np.uint8), self._blocks[length:]
        if kind not in (_TABLE, _COLUMN):
            name, shape = layout
            dtype = np.dtype(name if isinstance(name, str) else [tuple(field) for field in name])
            try:
                if kind == _BUNDLE:
                    self._bundle = expanded(block.data, dtype, shape).data
                    return None
                if kind == _PART:
                    return expanded(block.data, dtype, shape)
                return np.frombuffer(block.data, dtype).reshape(shape)
            except ValueError:  # the checkpoint's own file has been checked, so this is a part
                number = len(self.checksums) - 1
                raise DamagedStateError(f"its part {number} is cut short or garbled") from None
        table = pa.ipc.open_stream(pa.py_buffer(block)).read_all()
        return table if kind == _TABLE else table.column(0).combine_chunks()


def _bundled(network: Any, _: list[memoryview], parts: list[Part]) -> Any:
    """Convert a network as `_plain` does, but put its blocks in a bundle, which is read first."""
    blocks, own_parts = list[memoryview](), list[Part]()
    plain, bundle = _plain(network, blocks, own_parts), b"".join(blocks)
    parts += [bundle, *own_parts]
    reference = msgpack.packb([len(bundle), "u1", [len(bundle)]])
    return {"bundle": msgpack.ExtType(_BUNDLE, reference), **plain}


def _plain(value: Any, blocks: list[memoryview], parts: list[Part]) -> Any:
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
        options = _COMPRESSING if table.nbytes > _LARGEST_PLAIN_TABLE else None
        with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
            writer.write_table(table)
        blocks.append(memoryview(sink.getvalue()))
        return msgpack.ExtType(_TABLE if is_table else _COLUMN, msgpack.packb([len(blocks[-1])]))
    return value


def _type_name(dtype: np.dtype) -> Any:
    """Name a dtype so that it can be rebuilt. NumPy's own code for bfloat16 means raw bytes."""
    return dtype.descr if dtype.names else dtype.name if dtype.kind == "V" else dtype.str
