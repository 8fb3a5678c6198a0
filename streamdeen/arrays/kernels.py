"""Loops that NumPy cannot express, compiled by Numba and kept on disk for the next run."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache

Loop = TypeVar("Loop", bound=Callable[..., Any])

variable: Callable[[int], int] = numba.int64
"""A kernel that is passed a bare constant is compiled once more, for just that value."""


def kernel(loop: Loop, *, counts_references: bool = True) -> Loop:
    """It frees the GIL, checks no index, and may add floats in any one fixed order."""
    options = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    compiled = numba.njit(nogil=True, _nrt=counts_references, **options)(loop)
    with suppress(RuntimeError):  # no directory can be written
        compiled._cache = _Cache(loop)
    return compiled


def lean_kernel(loop: Loop) -> Loop:
    """One that neither makes nor returns an array, and so counts no references to those it has."""
    return kernel(loop, counts_references=False)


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
