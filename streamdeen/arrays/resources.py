"""Use the machine's cores and memory: work in chunks on threads, and release freed memory.

Threads are enough to use several cores, because NumPy, Arrow, TensorFlow and the compiled kernels
all release the GIL while they work.
"""

import ctypes
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import pyarrow as pa

Item = TypeVar("Item")
Result = TypeVar("Result")

SPAN = 4096
"""The default number of rows in a chunk, small enough that its results stay in the CPU's cache."""
_MAX_THREADS = 8


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply `function` to each item on a pool of threads, and return the results.

    They come in the order of the items, so nothing made from them depends on the number of cores.
    """
    threads = min(len(items), pa.cpu_count(), _MAX_THREADS)
    if threads < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))


def spans(rows: int, size: int = SPAN) -> list[slice]:
    """Cut `range(rows)` into consecutive slices of at most `size` rows."""
    return [slice(first, min(first + size, rows)) for first in range(0, rows, size)]


def release_free_memory() -> None:
    """Make Arrow's and the C library's allocators return their unused memory to the system.

    They hold on to what arrays of medium size have freed, and a large array cannot reuse it.
    """
    pa.default_memory_pool().release_unused()
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # only glibc has it
        malloc_trim(0)
