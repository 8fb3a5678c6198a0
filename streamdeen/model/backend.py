"""TensorFlow, imported without the banners that it writes to standard error."""

import logging
import os
from typing import Any, TypeAlias

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")

import tensorflow as tf

# It also warns of each compilation after the first few, and those are meant.
logging.getLogger("tensorflow").addFilter(lambda record: "retracing" not in record.getMessage())

Tensor: TypeAlias = Any
"""A TensorFlow tensor, or the NumPy array that stands for it outside compiled code."""

__all__ = ["Tensor", "tf"]
