"""The model's access to TensorFlow: the one import of it, and the compilation of XLA programs.

Importing this module leaves the environment and the loggers alone, so TensorFlow is as talkative
as the host program has made it. The commands silence it in `streamdeen.cli.startup`.
"""

import hashlib
import math
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import wraps
from itertools import compress
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import msgpack
import numpy as np
import tensorflow as tf

from streamdeen.arrays.kernels import sources_digest
from streamdeen.model import compat, xla_cache

Tensor: TypeAlias = Any
"""A TensorFlow tensor, or the NumPy array that stands for it outside compiled code."""

__all__ = [
    "Tensor",
    "aligned_zeros",
    "arrays",
    "compilations",
    "compiled",
    "tensors",
    "tf",
    "values_of",
]

Records = TypeVar("Records")
Function = TypeVar("Function", bound=Callable[..., Any])

_Program: TypeAlias = Callable[[list[np.ndarray]], Any]

_NESTED = (tuple, list)
_SMALL_ARRAY = 2048
"""Arrays of float32 with at most this many entries go to a program together, and come back so."""

_programs: dict[tuple[Any, ...], _Program] = {}
_locks: dict[tuple[Any, ...], threading.Lock] = {}


def tensors(records: Records) -> Records:
    """Convert nested NumPy arrays to tensors."""
    return _map(tf.convert_to_tensor, records)


def arrays(records: Records) -> Records:
    """Convert nested tensors to NumPy arrays."""
    return _map(lambda each: each.numpy(), records)


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Return an array of float32 whose contiguous parts a program can read without a copy."""
    room = np.zeros(math.prod(shape) + compat.ALIGNMENT, np.float32)
    return room[-compat.address(room) % compat.ALIGNMENT // room.itemsize :][
        : math.prod(shape)
    ].reshape(shape)


def compiled(function: Function) -> Function:
    """Decorate a function so that it runs as an XLA program, compiled once for each set of shapes.

    XLA never frees a program's code, so callers pad their arrays to a few fixed shapes. The
    arguments and results are NumPy arrays in nested records, and any field may be None. They are
    flattened and rebuilt here. An argument must have the same type in every call. A large result is
    a view of TensorFlow's memory, and cannot be written to.
    """

    @wraps(function)
    def run(*records: Any) -> Any:
        flat = values_of(records)
        key = (function, *[None if each is None else each.shape for each in flat])
        inputs = [each for each in flat if each is not None]
        if key not in _programs:
            with _locks.setdefault(key, threading.Lock()):
                if key not in _programs:
                    _programs[key] = _compile(function, records, inputs)
        return _programs[key](inputs)

    return cast(Function, run)


def compilations() -> int:
    """Return the number of programs that `compiled` has built in this process."""
    return len(_programs)


class _Packing(NamedTuple):
    """Joins the small ones of some arrays into one vector, and takes them out of it again.

    To convert an array to a tensor or back has a fixed cost, which most of the model's arrays are
    too small to be worth.
    """

    size: int  # of the vector
    places: list[tuple[int, int, tuple[int, ...]] | None]  # a small one's first, end and shape

    @classmethod
    def of(cls, values: Sequence[Tensor]) -> "_Packing":
        size, places = 0, list[tuple[int, int, tuple[int, ...]] | None]()
        for each in values:
            count = math.prod(shape := tuple(each.shape))
            is_small = each.dtype == np.float32 and count <= _SMALL_ARRAY
            places.append((size, size := size + count, shape) if is_small else None)
        return cls(size, places)

    def pack(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the vector of the small values, followed by the others."""
        small = [np.zeros(0, np.float32), *compress(values, self.places)]
        return [np.concatenate(small, axis=None), *self._large(values)]

    def pack_tensors(self, values: Sequence[Tensor]) -> list[Tensor]:
        """Do the same inside a program."""
        small = [tf.zeros(0), *(tf.reshape(each, [-1]) for each in compress(values, self.places))]
        return [tf.concat(small, axis=0), *self._large(values)]

    def unpack(self, packed: Sequence[Tensor], reshape: Callable[..., Tensor]) -> list[Tensor]:
        """Return the values that were packed."""
        vector, others = packed[0], iter(packed[1:])
        return [reshape(vector[x[0] : x[1]], x[2]) if x else next(others) for x in self.places]

    def _large(self, values: Sequence[Tensor]) -> list[Tensor]:
        return [each for each, place in zip(values, self.places, strict=True) if not place]


def _compile(function: Callable[..., Any], records: Any, inputs: list[np.ndarray]) -> _Program:
    """Return the program for these arguments. It is run once, which makes XLA compile it."""
    arguments, source = _Packing.of(inputs), sources_digest(function.__module__)
    described = source, function.__qualname__, _map(lambda x: f"{x.dtype}{x.shape}", records)
    digest = hashlib.sha256(repr(described).encode()).hexdigest()[:24]
    name = f"{function.__name__.strip('<_>')}_{digest}"

    def trace(name: str) -> bytes:
        results: list[Any] = []  # their packing and their layout

        def on_packed_inputs(*packed: Tensor) -> list[Tensor]:
            found = function(*_filled(records, arguments.unpack(packed, tf.reshape)))
            packing = _Packing.of(flat := [x for x in values_of([found]) if x is not None])
            results.extend([packing, _plain_layout(found)])
            return packing.pack_tensors(flat)

        graph = compat.traced(on_packed_inputs, name, arguments.pack(inputs))
        return bytes(msgpack.packb([graph, *results]))

    def attempt(name: str) -> _Program:
        is_ours = function.__module__.startswith("streamdeen.")
        graph, packing, layout = msgpack.unpackb(
            xla_cache.kept(name, trace) if is_ours else trace(name)
        )
        call, results, nesting = compat.loaded(graph), _Packing(*packing), _from_plain(layout)

        def program(values: list[np.ndarray]) -> Any:
            vector, *others = (np.asarray(memoryview(x)) for x in call(arguments.pack(values)))
            return _filled(nesting, results.unpack([vector.copy(), *others], np.ndarray.reshape))

        program(inputs)
        return program

    try:
        return attempt(name)
    except Exception:
        # A damaged file in the cache makes the program fail, so empty the cache and try again.
        if not xla_cache.discard():
            raise
        return attempt(f"{name}_again")  # TensorFlow remembers that the first name has failed


def _plain_layout(records: Any) -> Any:
    """Describe how records are nested, with the names of their types."""
    if not isinstance(records, _NESTED):
        return None if records is None else 0
    return [type(records).__module__, type(records).__name__, list(map(_plain_layout, records))]


def _from_plain(layout: Any) -> Any:
    """Return records that are nested as a `_plain_layout` says."""
    if not isinstance(layout, list):
        return layout
    module, name, fields = layout
    kind = getattr(sys.modules[module], name)
    if not issubclass(kind, _NESTED):
        raise TypeError(f"{name} is no record")
    return getattr(kind, "_make", kind)(map(_from_plain, fields))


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
    return _next_of(layout, iter(values))


def _next_of(layout: Any, values: Iterator[Tensor]) -> Any:
    if not isinstance(layout, _NESTED):
        return None if layout is None else next(values)
    return getattr(layout, "_make", type(layout))([_next_of(each, values) for each in layout])


def values_of(records: Iterable[Any]) -> list[Any]:
    """Return the values in nested tuples and lists, in order."""
    flat = []
    for each in records:
        if isinstance(each, _NESTED):
            flat += values_of(each)
        else:
            flat.append(each)
    return flat
