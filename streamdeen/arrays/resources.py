"""Use several cores. NumPy, Arrow, TensorFlow and the kernels all free the GIL while they work.

Give freed memory back to the system.
"""

import ctypes
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import pyarrow as pa

Given = TypeVar("Given")
Made = TypeVar("Made")

SPAN = 4096
"""Rows at a time, so that what is made from them stays in the processor's cache."""
_MOST_THREADS = 8


def in_threads(work: Callable[[Given], Made], items: Sequence[Given]) -> list[Made]:
    """Results come in the order of the items, so none depends on the number of cores."""
    threads = min(len(items), pa.cpu_count(), _MOST_THREADS)
    if threads < 2:
        return list(map(work, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


def spans(rows: int, size: int = SPAN) -> list[slice]:
    return [slice(first, min(first + size, rows)) for first in range(0, rows, size)]


def release_free_memory() -> None:
    """Allocators keep what arrays of middling size have freed, where no large one can use it."""
    pa.default_memory_pool().release_unused()
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # only glibc has it
        malloc_trim(0)
