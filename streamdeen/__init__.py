"""Link prediction for streams of events: forecast who will interact next in a growing network.

An event says that two vertices, such as users or hosts, interacted at some time. Time is cut into
windows, such as days. The public names are these:

- `Forecaster` learns from events window by window, and forecasts the links of the next window.
- `evaluate` measures how well past events would have been forecast.
- `fit` fits the model to a whole history at once, and returns a `Fit`.
- `streamdeen.errors` holds the exceptions that they raise, and the warning that they give.

Every other module is private. The `streamdeen` command does the same for files and Kafka topics.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamdeen.api.batch import Fit, fit
    from streamdeen.api.evaluation import evaluate
    from streamdeen.api.forecaster import Forecaster

_MODULES = {
    "evaluate": "streamdeen.api.evaluation",
    "Fit": "streamdeen.api.batch",
    "fit": "streamdeen.api.batch",
    "Forecaster": "streamdeen.api.forecaster",
}
"""The module of each public name. It is imported on first use, since TensorFlow loads slowly."""

__all__ = ["Fit", "Forecaster", "evaluate", "fit"]


def __getattr__(name: str) -> Any:
    """Import a public name when it is first asked for."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)
