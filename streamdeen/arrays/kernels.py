"""Loops that NumPy cannot express, compiled by Numba and kept on disk for the next run."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache

Loop = TypeVar("Loop", bound=Callable[..., Any])

variable: Callable[[int], int] = numba.int64
"""A kernel that is passed a bare constant is compiled once more, for just that value."""


def kernel(loop: Loop, **options: Any) -> Loop:
    """It frees the GIL, and checks no index."""
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(loop)
    with suppress(RuntimeError):  # no directory can be written
        compiled._cache = _Cache(loop)
    return compiled


def lean_kernel(loop: Loop) -> Loop:
    """One that neither makes nor returns an array, and so counts no references to those it has."""
    return kernel(loop, _nrt=False)


def summing_kernel(loop: Loop) -> Loop:
    """A lean one that may add floats in another order. Its innermost loops must write nothing.

    A loop that writes is compiled twice, for arrays that lie close together and for those that do
    not. The order, and so a forecast's last digit, would then depend on where they were allocated.
    """
    return kernel(loop, _nrt=False, fastmath={"reassoc", "contract"})


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's own stops the program at a damaged file or a full disk, and it would keep a kernel
    after a change to one that it calls from another file."""

    def load_overload(self, *given: Any) -> Any:
        try:
            return super().load_overload(*given)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *given: Any) -> None:
        with suppress(Exception):
            super().save_overload(*given)

    def _index_key(self, *given: Any) -> Any:
        return super()._index_key(*given), _all_kernels()


@cache
def _all_kernels() -> str:
    sources = map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(b"".join(each for each in sources if b"kernel" in each)).hexdigest()


@summing_kernel
def total_of(values: np.ndarray) -> np.float32:
    total = np.float32(0)
    for place in range(len(values)):
        total += values[place]
    return total
