"""Give freed memory back to the system."""

import ctypes

import pyarrow as pa


def trim() -> None:
    """Allocators keep what arrays of middling size have freed, where no large one can use it."""
    pa.default_memory_pool().release_unused()
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # only glibc has it
        malloc_trim(0)
