"""Process-wide settings that the commands make before TensorFlow loads.

Environment variables, loggers and the garbage collector belong to the program that owns the
process. So they are set here, for the commands only, and never by importing the library. A
variable that the user has already set keeps its value.
"""

import atexit
import gc
import logging
import os

from streamdeen.model import xla_cache
from streamdeen.settings import Settings

_TENSORFLOW_VARIABLES = {
    # Keep the log of TensorFlow's C++ code off standard error.
    "TF_CPP_MIN_LOG_LEVEL": "3",
    # oneDNN announces itself with a banner, whatever the log level is.
    "TF_ENABLE_ONEDNN_OPTS": "0",
    # TensorFlow then looks for a Keras that is not installed, and saves a second of loading one.
    "TF_USE_LEGACY_KERAS": "1",
}


def for_any_command() -> None:
    """Make the garbage collector run less often, and make TensorFlow load quickly and quietly."""
    # Imports and decoding create millions of objects but hardly any cycles, so collecting often,
    # or once more at exit, would be wasted time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for name, value in _TENSORFLOW_VARIABLES.items():
        os.environ.setdefault(name, value)
    logging.getLogger("tensorflow").addFilter(_is_not_about_retracing)


def for_forecasting(settings: Settings) -> None:
    """Turn on the disk cache of XLA programs, and choose TensorFlow's threads for the model."""
    xla_cache.enable()
    if settings.dynamics == "rw":
        # The random walk gives each block of vertices its own thread, which is faster than
        # letting TensorFlow split each operation among threads.
        os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")


def _is_not_about_retracing(record: logging.LogRecord) -> bool:
    """Drop TensorFlow's warning about repeated compilation, which the model does on purpose."""
    return "retracing" not in record.getMessage()
