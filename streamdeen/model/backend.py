"""The model's access to TensorFlow: the one import of it, and the compilation of XLA programs.

Importing this module leaves the environment and the loggers alone, so TensorFlow is as talkative
as the host program has made it. The commands silence it in `streamdeen.cli.startup`.
"""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeAlias, TypeVar, cast

import tensorflow as tf

from streamdeen.model import xla_cache

Tensor: TypeAlias = Any
"""A TensorFlow tensor, or the NumPy array that stands for it outside compiled code."""

__all__ = ["Tensor", "arrays", "compilations", "compiled", "tensors", "tf"]

Records = TypeVar("Records")
Function = TypeVar("Function", bound=Callable[..., Any])

_programs: dict[tuple[Any, ...], Any] = {}
_compile_lock = threading.Lock()


def tensors(records: Records) -> Records:
    """Convert nested NumPy arrays to tensors.

    Compiled functions convert their own arguments, but converting beforehand saves time when
    many calls take the same values.
    """
    return tf.nest.map_structure(_tensor, records)


def arrays(records: Records) -> Records:
    """Convert nested tensors to NumPy arrays."""
    return tf.nest.map_structure(lambda each: None if each is None else each.numpy(), records)


def compiled(function: Function) -> Function:
    """Decorate a function so that it runs as an XLA program, compiled once for each set of shapes.

    XLA never frees a program's code, so callers pad their arrays to a few fixed shapes. The
    arguments may be nested records. They are flattened here, because `tf.function` takes longer
    to inspect records than these programs take to run.
    """

    @wraps(function)
    def run(*records: Any) -> Any:
        flat = [_tensor(each) for each in tf.nest.flatten(records)]
        key = (function, *(None if each is None else each.shape for each in flat))
        if key not in _programs:
            with _compile_lock:
                if key not in _programs:
                    _programs[key] = _compile(function, records, flat)
        return _programs[key](*flat)

    return cast(Function, run)


def compilations() -> int:
    """Return the number of programs that `compiled` has built in this process."""
    return len(_programs)


def _compile(function: Callable[..., Any], records: Any, flat: list[Tensor]) -> Any:
    """Return a program that takes flat arguments. It is run once, which makes XLA compile it."""
    layout = tf.nest.map_structure(lambda _: None, records)

    def program(*flat: Tensor) -> Any:
        return function(*tf.nest.pack_sequence_as(layout, flat))

    def attempt() -> Any:
        traced = tf.function(program, jit_compile=True, autograph=False)
        concrete = traced.get_concrete_function(*flat)
        concrete(*flat)
        return concrete

    try:
        return attempt()
    except tf.errors.OpError:
        # A damaged file in the cache makes the program fail, so empty the cache and try again.
        if not xla_cache.discard():
            raise
        return attempt()


def _tensor(value: Any) -> Tensor:
    return value if value is None or isinstance(value, tf.Tensor) else tf.constant(value)
