"""Decode records of a known shape straight into typed structs, which is several times faster.

Such a decoder gives None for a record of any other shape.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, Literal, TypeAlias

import msgspec

from streamdeen.ingest.records.checking import RawEvent
from streamdeen.stream.unpacking import is_msgpack

Shape: TypeAlias = tuple[Any, ...]
"""The keys of a row. That of an object is paired with the object's own shape."""
Path: TypeAlias = tuple[str, ...]
StructDecoder: TypeAlias = Callable[[bytes], list[RawEvent] | None]

_SCALAR: Any = str | int | float | bool | None
_MOST_FIELDS = 250


def struct_decoder(struct: Any) -> StructDecoder:
    """Return a decoder for records that hold one such struct, or an array of them."""
    from_msgpack = msgspec.msgpack.Decoder(list[struct] | struct).decode
    from_json = msgspec.json.Decoder(list[struct] | struct).decode

    def decode(value: bytes) -> list[RawEvent] | None:
        try:
            content = from_msgpack(value) if is_msgpack(value) else from_json(value)
        except (ValueError, msgspec.MsgspecError, RecursionError):
            return None
        return content if type(content) is list else [content]

    return decode


def shape_decoder(
    shape: Shape, paths: dict[str, Path | None], choices: dict[Path, tuple[str, ...]] | None = None
) -> StructDecoder | None:
    """Return a decoder for rows of just this shape, in any order of keys, if there can be one.

    `paths` has the fields of a `RawEvent`, which the structs get as properties. `choices` has
    the only values that are allowed at some paths.
    """
    attributes: dict[Path, str] = {}
    kinds: dict[Path | None, Any] = {paths["time"]: str | int | float}
    kinds |= {path: Literal[each] for path, each in (choices or {}).items()}
    try:
        fields = _fields(shape, (), kinds, attributes)
        roles = {
            role: path and property(attrgetter(attributes[path])) for role, path in paths.items()
        }
        return struct_decoder(_struct(fields, roles))
    except (KeyError, TypeError, ValueError):  # too many fields, or keys that msgspec cannot name
        return None


def _fields(
    shape: Shape, parent: Path, kinds: dict[Path | None, Any], attributes: dict[Path, str]
) -> list[Any]:
    """Declare a shape's fields, and add the attribute of each path to `attributes`."""
    fields = []
    for number, entry in enumerate(shape):
        key, inner = entry if type(entry) is tuple else (entry, None)
        path, name = (*parent, key), f"field{number}"
        attributes[path] = f"{attributes[parent]}.{name}" if parent else name
        if len(attributes) > _MOST_FIELDS or type(key) is not str:
            raise ValueError(key)
        kind = kinds.get(path, _SCALAR | list[_SCALAR])
        if inner is not None:
            kind = _struct(_fields(inner, path, kinds, attributes))
        fields.append((name, kind, msgspec.field(name=key)))
    return fields


def _struct(fields: list[Any], namespace: dict[str, Any] | None = None) -> Any:
    return msgspec.defstruct(
        "Row", fields, namespace=namespace, forbid_unknown_fields=True, gc=False
    )
