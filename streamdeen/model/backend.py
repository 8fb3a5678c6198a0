"""The model's access to TensorFlow: the one import of it, and the compilation of XLA programs.

Importing this module leaves the environment and the loggers alone, so TensorFlow is as talkative
as the host program has made it. The commands silence it in `streamdeen.cli.startup`.
"""

import threading
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import tensorflow as tf

from streamdeen.model import xla_cache

Tensor: TypeAlias = Any
"""A TensorFlow tensor, or the NumPy array that stands for it outside compiled code."""

__all__ = ["Tensor", "arrays", "compilations", "compiled", "tensors", "tf"]

Records = TypeVar("Records")
Function = TypeVar("Function", bound=Callable[..., Any])

_Program: TypeAlias = Callable[[list[Tensor]], Any]

_programs: dict[tuple[Any, ...], _Program] = {}
_compile_lock = threading.Lock()


def tensors(records: Records) -> Records:
    """Convert nested NumPy arrays to tensors.

    Compiled functions convert their own arguments, but converting beforehand saves time when
    many calls take the same values.
    """
    return _map(_tensor, records)


def arrays(records: Records) -> Records:
    """Convert nested tensors to NumPy arrays."""
    return _map(lambda each: each.numpy(), records)


def compiled(function: Function) -> Function:
    """Decorate a function so that it runs as an XLA program, compiled once for each set of shapes.

    XLA never frees a program's code, so callers pad their arrays to a few fixed shapes. The
    arguments and results may be nested records, and any field may be None. They are flattened and
    rebuilt here, because `tf.function` takes longer to check them than these programs take to run.
    """

    @wraps(function)
    def run(*records: Any) -> Any:
        flat = tf.nest.flatten(records)
        key = (function, *(None if each is None else _shape(each) for each in flat))
        inputs = [_tensor(each) for each in flat if each is not None]
        if key not in _programs:
            with _compile_lock:
                if key not in _programs:
                    _programs[key] = _compile(function, records, inputs)
        return _programs[key](inputs)

    return cast(Function, run)


def compilations() -> int:
    """Return the number of programs that `compiled` has built in this process."""
    return len(_programs)


def _compile(function: Callable[..., Any], records: Any, inputs: list[Tensor]) -> _Program:
    """Return the program for these arguments. It is run once, which makes XLA compile it."""
    layout = _map(lambda _: 0, records)

    def on_flat_inputs(*flat: Tensor) -> Any:
        return function(*_filled(layout, flat))

    def attempt() -> _Program:
        traced = tf.function(on_flat_inputs, jit_compile=True, autograph=False)
        concrete = traced.get_concrete_function(*inputs)
        call, captured = concrete.inference_fn.call_flat, concrete.captured_inputs
        call(*inputs, *captured)
        return lambda flat: _filled(concrete.structured_outputs, call(*flat, *captured))

    try:
        return attempt()
    except tf.errors.OpError:
        # A damaged file in the cache makes the program fail, so empty the cache and try again.
        if not xla_cache.discard():
            raise
        return attempt()


def _map(function: Callable[[Any], Any], records: Any) -> Any:
    """Apply `function` to every value in nested tuples and lists, apart from those that are None.

    This is several times faster than `tf.nest.map_structure`.
    """
    if not isinstance(records, tuple | list):
        return None if records is None else function(records)
    values = [_map(function, each) for each in records]
    return getattr(records, "_make", type(records))(values)


def _filled(layout: Any, values: Iterable[Tensor]) -> Any:
    """Return records that are nested like `layout`, and hold these values in order."""
    remaining = iter(values)
    return _map(lambda _: next(remaining), layout)


def _shape(value: Any) -> tuple[int, ...]:
    return tuple(value.shape.as_list()) if isinstance(value, tf.Tensor) else np.shape(value)


def _tensor(value: Any) -> Tensor:
    return value if isinstance(value, tf.Tensor) else tf.constant(value)
