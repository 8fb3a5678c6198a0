"""Compress a large array without loss, to less than half its size in a typical checkpoint.

The array is cut into chunks of rows. A chunk is transposed, so that the first bytes of all its rows
come first, then the second bytes, and so on. That brings like bytes together, such as the exponents
of floats, and Zstandard then compresses it. Each chunk is stored as its length, a u32, and a frame.
"""

import struct
from collections.abc import Iterator

import numpy as np
import zstandard

from streamdeen.arrays.resources import in_threads, spans

_CHUNK_BYTES, _CHUNKS_AT_A_TIME = 2**18, 64
_LONGEST_ROW = 128
"""A longer record is mostly one field of floats, and its rows are taken to be single floats."""
_LENGTH = struct.Struct("<I")


def compressed(array: np.ndarray) -> Iterator[bytes]:
    """Yield the array's compressed form in pieces, of which few are in memory at a time."""
    rows = _rows_of_bytes(np.ascontiguousarray(array))

    def compress(span: slice) -> bytes:
        frame = zstandard.compress(np.ascontiguousarray(rows[span].T).data, level=1)
        return _LENGTH.pack(len(frame)) + frame

    chunks = _chunks(rows)
    for batch in spans(len(chunks), _CHUNKS_AT_A_TIME):
        yield from in_threads(compress, chunks[batch])


def expanded(data: memoryview, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    """Return the array that `compressed` was given. Raise `ValueError` if `data` is not that."""
    array, rest, frames = np.empty(shape, dtype), data, []
    rows = _rows_of_bytes(array)

    def expand(chunk: tuple[slice, memoryview]) -> None:
        span, frame = chunk
        planes = zstandard.ZstdDecompressor().stream_reader(frame).read(rows[span].size)
        rows[span] = np.frombuffer(planes, np.uint8).reshape(rows[span].T.shape).T

    try:
        for span in _chunks(rows):
            end = _LENGTH.size + _LENGTH.unpack_from(rest)[0]
            frames.append((span, rest[_LENGTH.size : end]))
            rest = rest[end:]
        in_threads(expand, frames)
    except (struct.error, zstandard.ZstdError) as error:
        raise ValueError(str(error)) from error
    return array


def _rows_of_bytes(array: np.ndarray) -> np.ndarray:
    width = array.itemsize if array.itemsize <= _LONGEST_ROW else 4
    return array.reshape(-1).view(np.uint8).reshape(-1, width)


def _chunks(rows: np.ndarray) -> list[slice]:
    return spans(len(rows), _CHUNK_BYTES // rows.shape[1])
