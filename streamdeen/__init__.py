"""Forecasts who will interact next in a growing network."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamdeen.api.batch import Fit, fit
    from streamdeen.api.forecaster import Forecaster

_HOMES = {
    "Fit": "streamdeen.api.batch",
    "fit": "streamdeen.api.batch",
    "Forecaster": "streamdeen.api.forecaster",
}
"""Where each public name lives. It is imported on first use, since TensorFlow takes seconds."""

__all__ = ["Fit", "Forecaster", "fit"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
