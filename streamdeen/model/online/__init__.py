"""Fixed-lag inference: add a slot, optimise the open ones, and retire the oldest.

Only vertices with an edge in an open slot take part in the sweeps. The others are dormant: their
mass enters ζ as one sum, and each is brought up to date when it returns.
"""

from streamdeen.model.online.advancing import advance, warm_up
from streamdeen.model.online.editing import admit, amend, select
from streamdeen.model.online.looking_ahead import outlook
from streamdeen.model.online.state import Model, Options, current_parameters, new_model

__all__ = [
    "Model",
    "Options",
    "admit",
    "advance",
    "amend",
    "current_parameters",
    "new_model",
    "outlook",
    "select",
    "warm_up",
]
