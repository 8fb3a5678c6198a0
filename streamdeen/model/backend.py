"""TensorFlow, imported without the banners that it writes to standard error, and XLA programs."""

import logging
import os
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeAlias, TypeVar, cast

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")

import tensorflow as tf

from streamdeen.model import xla_cache

# It also warns of each compilation after the first few, and those are meant.
logging.getLogger("tensorflow").addFilter(lambda record: "retracing" not in record.getMessage())

Tensor: TypeAlias = Any
"""A TensorFlow tensor, or the NumPy array that stands for it outside compiled code."""

__all__ = ["Tensor", "arrays", "compilations", "compiled", "tensors", "tf"]

Records = TypeVar("Records")
Function = TypeVar("Function", bound=Callable[..., Any])

_programs: dict[tuple[Any, ...], Any] = {}
_compiling = threading.Lock()


def tensors(records: Records) -> Records:
    """Convert the arrays in them, which is worth doing once for what many calls are given."""
    return tf.nest.map_structure(_tensor, records)


def arrays(records: Records) -> Records:
    """The other way."""
    return tf.nest.map_structure(lambda each: None if each is None else each.numpy(), records)


def compiled(function: Function) -> Function:
    """An XLA program for each combination of shapes. Its code is never freed, so callers pad.

    It is given flat arguments, since `tf.function` takes longer over records than the work does.
    """

    @wraps(function)
    def run(*records: Any) -> Any:
        flat = [_tensor(each) for each in tf.nest.flatten(records)]
        key = (function, *(None if each is None else each.shape for each in flat))
        if key not in _programs:
            with _compiling:
                if key not in _programs:
                    _programs[key] = _compile(function, records, flat)
        return _programs[key](*flat)

    return cast(Function, run)


def compilations() -> int:
    """How many such programs this process has."""
    return len(_programs)


def _compile(function: Callable[..., Any], records: Any, flat: list[Tensor]) -> Any:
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
        if not xla_cache.discard():  # a damaged file there fails the program
            raise
        return attempt()


def _tensor(value: Any) -> Tensor:
    return value if value is None or isinstance(value, tf.Tensor) else tf.constant(value)
