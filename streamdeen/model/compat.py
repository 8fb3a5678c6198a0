"""All that the model needs of TensorFlow's private parts, for which its version is bounded.

They let a program that was traced in an earlier run be loaded and called with only TensorFlow's
core imported, and without the checks of `tf.function`, which take longer than these programs run.
Nothing is imported until it is needed. tests/model/test_xla_cache.py fails if these parts move.
"""

from __future__ import annotations

import ctypes
import importlib.util
import sys
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

ALIGNMENT = 64
"""TensorFlow can read an array in place only if its address is a multiple of this."""
_importing = threading.Lock()
"""TensorFlow's modules import each other in circles, so two threads at once could get stuck."""


def defer_import() -> None:
    """Put off most of `import tensorflow` until one of its names is used, as in tracing.

    This changes what every importer in the process gets, so only the commands call it.
    """
    if "tensorflow" in sys.modules:
        return
    spec = importlib.util.find_spec("tensorflow")
    if not (spec and (loader := spec.loader)):
        return
    module = sys.modules["tensorflow"] = importlib.util.module_from_spec(spec)

    def finish_import(name: str) -> Any:
        if name.startswith("__"):  # such as `inspect` asks of every module
            raise AttributeError(name)
        del module.__dict__["__getattr__"]
        loader.exec_module(module)
        return getattr(module, name)

    module.__dict__["__getattr__"] = finish_import


def traced(function: Callable[..., list[Any]], name: str, inputs: Sequence[np.ndarray]) -> bytes:
    """Trace a function of tensors like these arrays, and return it as a named XLA program."""
    import tensorflow as tf

    with _importing:
        graph = tf.function(function, jit_compile=True, autograph=False)
        concrete = graph.get_concrete_function(*(tf.TensorSpec(x.shape, x.dtype) for x in inputs))
    assert not concrete.captured_inputs, "a program may use no tensor from outside"
    library = concrete.graph.as_graph_def().library
    library.function.add().CopyFrom(concrete.function_def)
    library.function[-1].signature.name = name
    return bytes(library.SerializeToString(deterministic=True))


def loaded(program: bytes) -> Callable[[Sequence[np.ndarray]], list[Any]]:
    """Return a function that runs a `traced` program on arrays, and returns its tensors."""
    with _importing:
        context, native = _core()
        from tensorflow.core.framework.function_pb2 import FunctionDefLibrary
        from tensorflow.python.framework.ops import EagerTensor

    functions = FunctionDefLibrary.FromString(program).function
    for each in functions:
        if not context.has_function(each.signature.name):
            context.add_function_def(each)
    name, results = functions[-1].signature.name, len(functions[-1].signature.output_arg)
    options = sum(context.function_call_options.as_attrs().items(), ())

    def as_tensor(array: np.ndarray) -> Any:
        """Share the array's memory if that is possible, and otherwise copy it."""
        if array.flags.carray and array.size and address(array) % ALIGNMENT == 0:
            return native.TFE_FromDlpackCapsule(array.__dlpack__(), context._handle)
        return EagerTensor(array, "")

    def run(arrays: Sequence[np.ndarray]) -> list[Any]:
        tensors = list(map(as_tensor, arrays))
        return list(native.TFE_Py_Execute(context._handle, "", name, tensors, options, results))

    return run


def address(array: np.ndarray) -> int:
    """Return where a writable, contiguous array begins. This is faster than its `ctypes.data`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))


@cache
def _core() -> tuple[Any, Any]:
    """Return TensorFlow's eager context and its native module."""
    from tensorflow.python import pywrap_tfe, tf2

    tf2.enable()  # as the rest of the import would
    from tensorflow.python.eager import context

    context.ensure_initialized()
    return context.context(), pywrap_tfe
