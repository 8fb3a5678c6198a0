"""Set the process up before anything large loads. A library must leave that to its host."""

import atexit
import gc
import os

from streamdeen.model import xla_cache
from streamdeen.settings import Settings


def for_any_command() -> None:
    # Imports and decoding make millions of objects, and next to no cycles. Spare the collector.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # TensorFlow then looks for a Keras that is not installed, and spends no second on loading one.
    os.environ.setdefault("TF_USE_LEGACY_KERAS", "1")


def for_forecasting(settings: Settings) -> None:
    xla_cache.enable()
    if settings.dynamics == "rw":  # its blocks have a thread each, which beats splitting them
        os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
