"""The model's access to TensorFlow: the one import of it, and the compilation of XLA programs.

Importing this module leaves the environment and the loggers alone, so TensorFlow is as talkative
as the host program has made it. The commands silence it in `streamdeen.cli.startup`.
"""

import ctypes
import math
import threading
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from itertools import accumulate, compress
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import tensorflow as tf

from streamdeen.model import xla_cache

Tensor: TypeAlias = Any
"""A TensorFlow tensor, or the NumPy array that stands for it outside compiled code."""

__all__ = ["Tensor", "aligned_zeros", "arrays", "compilations", "compiled", "tensors", "tf"]

Records = TypeVar("Records")
Function = TypeVar("Function", bound=Callable[..., Any])

_Program: TypeAlias = Callable[[list[np.ndarray]], Any]

_ALIGNMENT = 64
"""TensorFlow can read an array in place only if its address is a multiple of this."""
_NESTED = (tuple, list)
_SMALL_ARRAY = 2048
"""Arrays of float32 with at most this many entries go to a program together, and come back so."""

_programs: dict[tuple[Any, ...], _Program] = {}
_compile_lock = threading.Lock()


def tensors(records: Records) -> Records:
    """Convert nested NumPy arrays to tensors."""
    return _map(tf.convert_to_tensor, records)


def arrays(records: Records) -> Records:
    """Convert nested tensors to NumPy arrays."""
    return _map(lambda each: each.numpy(), records)


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Return an array of float32 whose contiguous parts a program can read without a copy."""
    room = np.zeros(math.prod(shape) + _ALIGNMENT, np.float32)
    return room[-_address(room) % _ALIGNMENT // room.itemsize :][: math.prod(shape)].reshape(shape)


def compiled(function: Function) -> Function:
    """Decorate a function so that it runs as an XLA program, compiled once for each set of shapes.

    XLA never frees a program's code, so callers pad their arrays to a few fixed shapes. The
    arguments and results are NumPy arrays in nested records, and any field may be None. They are
    flattened and rebuilt here, because `tf.function` takes longer to check them than these programs
    take to run. An argument must have the same type in every call. A large result is a view of
    TensorFlow's memory, and cannot be written to.
    """

    @wraps(function)
    def run(*records: Any) -> Any:
        flat = _flattened(records)
        key = (function, *(None if each is None else each.shape for each in flat))
        inputs = [each for each in flat if each is not None]
        if key not in _programs:
            with _compile_lock:
                if key not in _programs:
                    _programs[key] = _compile(function, records, inputs)
        return _programs[key](inputs)

    return cast(Function, run)


def compilations() -> int:
    """Return the number of programs that `compiled` has built in this process."""
    return len(_programs)


class _Packing:
    """Joins the small ones of some arrays into one vector, and takes them out of it again.

    To convert an array to a tensor or back has a fixed cost, which most of the model's arrays are
    too small to be worth. `library` is NumPy or TensorFlow, for the two sides of a call.
    """

    def __init__(self, values: Sequence[Tensor]) -> None:
        shapes = [tuple(each.shape) for each in values]
        is_small = [
            each.dtype == np.float32 and math.prod(shape) <= _SMALL_ARRAY
            for each, shape in zip(values, shapes, strict=True)
        ]
        ends = accumulate(
            math.prod(shape) * small for shape, small in zip(shapes, is_small, strict=True)
        )
        self._size = sum(math.prod(shape) for shape in compress(shapes, is_small))
        self._places = [
            (slice(end - math.prod(shape), end), shape) if small else None
            for shape, small, end in zip(shapes, is_small, ends, strict=True)
        ]

    def pack(self, values: Sequence[Tensor], library: Any) -> list[Tensor]:
        """Return the vector of the small values, followed by the others."""
        small, others = [np.zeros(0, np.float32)], list[Tensor]()
        for each, place in zip(values, self._places, strict=True):
            (small if place else others).append(each)
        if library is np:
            return [np.concatenate(small, axis=None, out=aligned_zeros((self._size,))), *others]
        return [tf.concat([tf.reshape(each, [-1]) for each in small], axis=0), *others]

    def unpack(self, packed: Sequence[Tensor], library: Any) -> list[Tensor]:
        """Return the values that `pack` was given."""
        vector, others = packed[0], iter(packed[1:])
        reshape = np.ndarray.reshape if library is np else tf.reshape
        return [
            reshape(vector[place[0]], place[1]) if place else next(others) for place in self._places
        ]


def _compile(function: Callable[..., Any], records: Any, inputs: list[np.ndarray]) -> _Program:
    """Return the program for these arguments. It is run once, which makes XLA compile it."""
    arguments, layout = _Packing(inputs), _map(lambda _: 0, records)
    traced: list[tuple[_Packing, Any]] = []  # the packing and the layout of the results

    def on_packed_inputs(*packed: Tensor) -> list[Tensor]:
        results = function(*_filled(layout, arguments.unpack(packed, tf)))
        flat = [each for each in _flattened([results]) if each is not None]
        traced.append((_Packing(flat), _map(lambda _: 0, results)))
        return traced[-1][0].pack(flat, tf)

    def as_tensors(values: list[np.ndarray]) -> list[Tensor]:
        return [_shared_or_copied(each) for each in arguments.pack(values, np)]

    def attempt() -> _Program:
        graph = tf.function(on_packed_inputs, jit_compile=True, autograph=False)
        concrete = graph.get_concrete_function(*as_tensors(inputs))
        call, captured = concrete.inference_fn.call_flat, concrete.captured_inputs
        packing, nesting = traced[-1]

        def program(values: list[np.ndarray]) -> Any:
            vector, *others = call(*as_tensors(values), *captured)
            views = (np.asarray(memoryview(each)) for each in others)
            return _filled(nesting, packing.unpack([vector.numpy(), *views], np))

        program(inputs)
        return program

    try:
        return attempt()
    except tf.errors.OpError:
        # A damaged file in the cache makes the program fail, so empty the cache and try again.
        if not xla_cache.discard():
            raise
        return attempt()


def _shared_or_copied(array: np.ndarray) -> Tensor:
    """Return a tensor that shares the array's memory if it can, and otherwise a copy."""
    if array.flags.carray and array.size and _address(array) % _ALIGNMENT == 0:
        return tf.experimental.dlpack.from_dlpack(array.__dlpack__())
    return tf.constant(array)


def _address(array: np.ndarray) -> int:
    """Return where a writable, contiguous array begins. This is faster than its `ctypes.data`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))


def _map(function: Callable[[Any], Any], records: Any) -> Any:
    """Apply `function` to every value in nested tuples and lists, apart from those that are None.

    This is several times faster than `tf.nest.map_structure`.
    """
    if not isinstance(records, _NESTED):
        return None if records is None else function(records)
    values = [_map(function, each) for each in records]
    return getattr(records, "_make", type(records))(values)


def _filled(layout: Any, values: Iterable[Tensor]) -> Any:
    """Return records that are nested like `layout`, and hold these values in order."""
    remaining = iter(values)
    return _map(lambda _: next(remaining), layout)


def _flattened(records: Iterable[Any]) -> list[Any]:
    """Return the values in nested tuples and lists, in order."""
    flat = []
    for each in records:
        if isinstance(each, _NESTED):
            flat += _flattened(each)
        else:
            flat.append(each)
    return flat
