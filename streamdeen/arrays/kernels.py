"""Decorators for kernels: loops that NumPy cannot express, compiled by Numba and cached on disk.

No other module of the package imports Numba. This one relies on parts that are not public: the
`_nrt` option, a compiled function's `_cache`, and `FunctionCache` with its `_index_key`. That is
why pyproject.toml allows only the minor version of Numba that has been tested. Before widening that
range, run tests/arrays/test_kernels.py on the new version.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

_IMPORT = re.compile(r"^from (streamdeen[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_CACHE_LINE = 64
_BITS_OF_ROOT_HALF = np.float32(0.5**0.5).view(np.int32)

runtime_int: Callable[[Any], int] = numba.int64
"""Makes a constant an ordinary integer inside a kernel.

Numba gives a bare constant a type of its own, so a kernel that is passed one would be compiled once
more, for just that value.
"""


def kernel(function: Function, **options: Any) -> Function:
    """Compile a function on its first call, with any further `options` for `numba.njit`.

    The compiled code releases the GIL, checks no index, and divides by zero as NumPy does.
    """
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # without a writable directory, every run compiles afresh
        compiled._cache = _KernelCache(function)
    return compiled


def lean_kernel(function: Function) -> Function:
    """Compile a kernel without reference counting, which makes it cheap to call in an inner loop.

    The function must neither allocate nor return an array.
    """
    return kernel(function, _nrt=False)


def inlined_kernel(function: Function) -> Function:
    """Compile a lean kernel into each kernel that calls it, which spares passing its records."""
    return kernel(function, _nrt=False, inline="always")


def summing_kernel(function: Function) -> Function:
    """Compile a lean kernel that may reorder its additions of floats, so that they are vectorised.

    Its innermost loops must not write to any array. A loop that writes is compiled in two versions,
    one for arrays that lie close together in memory and one for arrays that do not. The order of
    the additions, and so a forecast's last digit, would then depend on where they were allocated.
    """
    return kernel(function, _nrt=False, fastmath={"reassoc", "contract"})


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """Numba's disk cache, changed in two ways.

    Numba's own raises an error at a damaged file or a full disk, where this one lets the kernel be
    compiled again. Numba's own also keeps a kernel after a change to one that it calls in another
    file, where this one drops it after a change to any module that its own imports.
    """

    def load_overload(self, *arguments: Any) -> Any:
        """Return the cached code or None. An index that cannot be read is emptied."""
        try:
            return super().load_overload(*arguments)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)

    def _index_key(self, *arguments: Any) -> Any:
        return super()._index_key(*arguments), sources_digest(self._py_func.__module__)


@cache
def sources_digest(module: str) -> str:
    """Hash a module of the package with all that it imports from it, however indirectly."""
    sources, waiting = dict[str, bytes](), [module]
    while waiting:
        if (name := waiting.pop()) not in sources:
            sources[name], imported = _source_and_imports(name)
            waiting += imported
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()


@cache
def _source_and_imports(module: str) -> tuple[bytes, list[str]]:
    """Return a module's source, or none if there is no such file, and the names that it imports."""
    path = Path(__file__).parents[2].joinpath(*module.split("."))
    files = [each for each in (path.with_suffix(".py"), path / "__init__.py") if each.is_file()]
    source = b"".join(map(Path.read_bytes, files))
    imported = []
    for parent, names in _IMPORT.findall(source.decode()):
        imported += [parent, *(f"{parent}.{each}" for each in re.findall(r"\b[a-z_]+\b", names))]
    return source, imported


@intrinsic
def _prefetch(_context: Any, address: Any) -> Any:
    """Emit LLVM's hint that the memory at an address will be read. It is safe at any address."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        signature = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], signature)
        for_reading, every_cache, as_data = number(0), number(3), number(1)
        builder.call(
            hint, [builder.inttoptr(arguments[0], pointer), for_reading, every_cache, as_data]
        )

    return numba.void(address), emit


@lean_kernel
def prefetch(array: np.ndarray, first: int, end: int) -> None:
    """Ask the processor to fetch the rows `first` up to `end` of a contiguous array into its cache.

    A loop that jumps about a large array spends most of its time waiting for memory. If it asks
    for its rows some steps ahead, those waits overlap.
    """
    start, size = np.int64(array.ctypes.data), array.strides[0]
    for address in range((start + first * size) & -_CACHE_LINE, start + end * size, _CACHE_LINE):
        _prefetch(address)


@summing_kernel
def total_of(values: np.ndarray) -> np.float32:
    """Return a vectorised sum of float32. A kernel that writes arrays can call this safely."""
    total = np.float32(0)
    for index in range(len(values)):
        total += values[index]
    return total


@summing_kernel
def dot(one: np.ndarray, other: np.ndarray) -> np.float32:
    """Return a vectorised dot product of float32."""
    total = np.float32(0)
    for index in range(len(one)):
        total += one[index] * other[index]
    return total


@lean_kernel
def half_logs(values: np.ndarray, offset: float) -> None:
    """Replace each float32 value by log(value + offset) / 2. The sum must be above zero.

    The C library's logarithm cannot be vectorised. This one splits a number into 2ᵉ·m with m near
    one, and sums the series of log m = 2 atanh((m - 1) / (m + 1)) to the precision of a float32.
    """
    one, shift = np.float32(1), np.float32(offset)
    for index in range(len(values)):
        bits = np.float32(values[index] + shift).view(np.int32)
        exponent = np.int32(np.int32(bits - _BITS_OF_ROOT_HALF) >> np.int32(23))
        m = np.int32(bits - np.int32(exponent << np.int32(23))).view(np.float32)
        s = (m - one) / (m + one)
        z = s * s
        series = one + z * (np.float32(1 / 3) + z * (np.float32(1 / 5) + z * np.float32(1 / 7)))
        values[index] = np.float32(exponent) * np.float32(np.log(2) / 2) + s * series


@lean_kernel
def weigh_rows(weights: np.ndarray, rows: np.ndarray, sums: np.ndarray) -> None:
    """Set `sums` to `weights @ rows`, for as many of the first columns as it has room for.

    It adds four rows at a time, since most of the cost is in reading and writing `sums`.
    """
    for at in range(len(sums)):
        sums[at] = 0
    unrolled = len(weights) // 4 * 4
    for row in range(0, unrolled, 4):
        (a, b, c, d), four = weights[row : row + 4], rows[row : row + 4]
        for at in range(len(sums)):
            sums[at] += a * four[0, at] + b * four[1, at] + c * four[2, at] + d * four[3, at]
    for row in range(unrolled, len(weights)):
        weight = weights[row]
        for at in range(len(sums)):
            sums[at] += weight * rows[row, at]
