"""A hash table over an Arrow array of distinct texts, which finds the position of any of them.

Arrow builds a new table for every look-up, at a cost that grows with the array. A dict would take
twenty times the memory of this table, and would hold the GIL all the while that it was filled.
"""

import secrets
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.arrays.kernels import kernel

ABSENT = -1
"""The position given for a text that the array does not hold."""


class _Texts(NamedTuple):
    """Texts in UTF-8. Number i is `data[offsets[i]:offsets[i + 1]]`."""

    offsets: np.ndarray
    data: np.ndarray


class TextIndex:
    """Finds texts in an array. Several threads may use it at once."""

    def __init__(self, texts: pa.Array) -> None:
        self._texts = _buffers_of(texts)
        self._slots = np.full(2 << len(texts).bit_length(), ABSENT, np.int32)
        self._seed = np.uint64(secrets.randbits(64))  # so that nobody can choose ids that collide
        _fill(self._slots, self._seed, self._texts)

    def positions(self, wanted: pa.Array) -> np.ndarray:
        """Return the position of each of these texts, or `ABSENT`."""
        return _positions(self._slots, self._seed, self._texts, _buffers_of(wanted))


def hashes(texts: pa.Array) -> np.ndarray:
    """Return a hash of each text, which is the same in every run."""
    return _hashes(_buffers_of(texts))


def _buffers_of(texts: pa.Array) -> _Texts:
    """Return read-only views of an array without nulls, so that all have the same Numba type."""
    texts = texts.cast(pa.large_string())
    _, offsets, data = (memoryview(each or b"").toreadonly() for each in texts.buffers())
    return _Texts(
        np.frombuffer(offsets, np.int64)[texts.offset : texts.offset + len(texts) + 1],
        np.frombuffer(data, np.uint8),
    )


@kernel
def _fill(slots: np.ndarray, seed: np.uint64, texts: _Texts) -> None:
    for number in range(len(texts.offsets) - 1):
        text = texts.data[texts.offsets[number] : texts.offsets[number + 1]]
        slots[_slot_of(slots, seed, texts, text)] = number


@kernel
def _positions(slots: np.ndarray, seed: np.uint64, texts: _Texts, wanted: _Texts) -> np.ndarray:
    found = np.empty(max(len(wanted.offsets) - 1, 0), np.int32)
    for number in range(len(found)):
        text = wanted.data[wanted.offsets[number] : wanted.offsets[number + 1]]
        found[number] = slots[_slot_of(slots, seed, texts, text)]
    return found


@kernel
def _hashes(texts: _Texts) -> np.ndarray:
    codes = np.empty(max(len(texts.offsets) - 1, 0), np.uint64)
    for number in range(len(codes)):
        text = texts.data[texts.offsets[number] : texts.offsets[number + 1]]
        codes[number] = _hash(np.uint64(len(text)), text)
    return codes


@kernel
def _hash(code: np.uint64, text: np.ndarray) -> np.uint64:
    for byte in text:
        code = (code ^ np.uint64(byte)) * np.uint64(0x9E3779B97F4A7C15)
        code ^= code >> np.uint64(32)
    return code


@kernel
def _slot_of(slots: np.ndarray, seed: np.uint64, texts: _Texts, text: np.ndarray) -> int:
    """Return the slot that holds the text, or the free one that would. At most half are in use."""
    slot = np.int64(_hash(seed, text) >> np.uint64(1)) & (len(slots) - 1)
    while slots[slot] != ABSENT and not _is_at(texts, slots[slot], text):
        slot = (slot + 1) & (len(slots) - 1)
    return int(slot)


@kernel
def _is_at(texts: _Texts, number: int, text: np.ndarray) -> bool:
    first, length, same = texts.offsets[number], len(text), 0
    if texts.offsets[number + 1] - first != length:
        return False
    while same < length and texts.data[first + same] == text[same]:
        same += 1
    return same == length
