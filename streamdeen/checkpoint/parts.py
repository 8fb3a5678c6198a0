"""A checkpoint's large arrays, each in a file beside it. One that has not changed is not written.

It is linked to from the checkpoint before the last. So the two that are kept have no file in
common, and a damaged file still leaves one of them whole.
"""

import os
import weakref
import zlib
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.threads import in_threads
from streamdeen.checkpoint.codec import bytes_of
from streamdeen.errors import DamagedStateError


class _Written(NamedTuple):
    array: weakref.ref[np.ndarray]
    path: Path
    checksum: int


class Parts:
    def __init__(self) -> None:
        self._last_two: deque[dict[int, _Written]] = deque([{}, {}], maxlen=2)

    def keep(self, checkpoint: Path, arrays: list[np.ndarray]) -> list[int]:
        """Return their checksums. The state is never changed in place, so identity is enough."""

        def keep_one(number: int) -> _Written:
            array, path = arrays[number], _path(checkpoint, number)
            earlier = self._last_two[0].get(id(array))
            if earlier and earlier.array() is array:
                with suppress(OSError):  # it is gone, or this file system has no links
                    path.hardlink_to(earlier.path)
                    return earlier._replace(path=path)
            content = bytes_of(array)
            write_durably(path, [content])
            return _Written(weakref.ref(array), path, zlib.crc32(content))

        written = in_threads(keep_one, range(len(arrays)))
        self._last_two.append(dict(zip(map(id, arrays), written, strict=True)))
        return [each.checksum for each in written]


def read_part(checkpoint: Path, number: int) -> np.ndarray:
    try:
        return np.fromfile(_path(checkpoint, number), np.uint8)
    except FileNotFoundError:
        raise DamagedStateError(f"its part {number} is missing") from None


def write_durably(path: Path, pieces: Iterable[bytes | memoryview]) -> None:
    with path.open("wb") as file:
        file.writelines(pieces)
        file.flush()
        os.fsync(file.fileno())


def _path(checkpoint: Path, number: int) -> Path:
    return checkpoint.with_suffix(f".part{number}")
