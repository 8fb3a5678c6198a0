"""Process-wide settings that the commands make before NumPy, Arrow and TensorFlow load.

Environment variables, loggers, the allocator and the garbage collector belong to the program that
owns the process. So they are set here, for the commands only, and never by importing the library.
A variable that the user has already set keeps its value.
"""

import atexit
import ctypes
import gc
import logging
import os

from streamdeen.arrays.cores import usable_cores
from streamdeen.model import compat, xla_cache

_TENSORFLOW_VARIABLES = {
    # Keep the log of TensorFlow's C++ code off standard error.
    "TF_CPP_MIN_LOG_LEVEL": "3",
    # oneDNN announces itself with a banner, whatever the log level is.
    "TF_ENABLE_ONEDNN_OPTS": "0",
    # TensorFlow then looks for a Keras that is not installed, and saves a second of loading one.
    "TF_USE_LEGACY_KERAS": "1",
}

_POOL_VARIABLES = ("OMP_NUM_THREADS", "TF_NUM_INTEROP_THREADS", "PJRT_NPROC")
"""They size the thread pools of Arrow, TensorFlow and XLA, which would ignore a CPU quota."""

_HEAP_SETTINGS = {"MMAP_THRESHOLD": (-3, 32 * 2**20), "TRIM_THRESHOLD": (-1, 256 * 2**20)}
"""Each of glibc's names, with its number for `mallopt` and its value in bytes."""


def for_any_command() -> None:
    """Size the libraries' thread pools, and quieten TensorFlow and the garbage collector."""
    # Imports and decoding create millions of objects but hardly any cycles, so collecting often,
    # or once more at exit, would be wasted time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for name, value in _TENSORFLOW_VARIABLES.items():
        os.environ.setdefault(name, value)
    for name in _POOL_VARIABLES:
        os.environ.setdefault(name, str(usable_cores()))
    # BLAS is only ever used with one thread. OpenBLAS would start more, which spin as it loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.getLogger("tensorflow").addFilter(_is_not_about_retracing)


def for_forecasting() -> None:
    """Turn on the disk cache of XLA programs, and choose TensorFlow's threads for the model."""
    xla_cache.enable()
    compat.defer_import()
    # Each block of vertices gets its own thread, which is faster than letting TensorFlow split each
    # operation among threads.
    _split_operations(1)
    _reuse_memory()


def for_batch_fit() -> None:
    """Let TensorFlow split each operation among the cores that the process may use."""
    _split_operations(usable_cores())


def _split_operations(threads: int) -> None:
    os.environ.setdefault("TF_NUM_INTRAOP_THREADS", str(threads))


def _reuse_memory() -> None:
    """Let the heap keep what one window frees, or the next must fault in every page again."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for name, (number, value) in _HEAP_SETTINGS.items():
            if f"MALLOC_{name}_" not in os.environ:
                mallopt(number, value)


def _is_not_about_retracing(record: logging.LogRecord) -> bool:
    """Drop TensorFlow's warning about repeated compilation, which the model does on purpose."""
    return "retracing" not in record.getMessage()
