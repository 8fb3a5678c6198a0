"""Fixed-lag inference: add a slot, optimise the open ones, and retire the oldest.

Only vertices with an edge in an open slot take part in the sweeps. The others are dormant: their
mass enters ζ as one sum, and their forward messages move once a slot.
"""

from streamdeen.model.online.advancing import Report, advance
from streamdeen.model.online.editing import admit, amend, select
from streamdeen.model.online.state import Model, Options, current_parameters, new_model

__all__ = [
    "Model",
    "Options",
    "Report",
    "admit",
    "advance",
    "amend",
    "current_parameters",
    "new_model",
    "select",
]
