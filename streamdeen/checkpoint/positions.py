"""Read the record in which a command has noted its place in the input.

It is stored in a checkpoint, but a release may add a field to it without changing the format.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

from streamdeen.errors import NewerReleaseError

Position = TypeVar("Position", bound=NamedTuple)


def read_position(kind: type[Position], fields: Mapping[str, Any], address: str) -> Position:
    """Make a `kind` of the fields stored at `address`, or raise if one of them is unknown."""
    if unknown := sorted(fields.keys() - set(kind._fields)):
        raise NewerReleaseError(f"the state in {address}", f"it has the field {unknown[0]!r}")
    return kind(**fields)  # type: ignore[call-overload]
