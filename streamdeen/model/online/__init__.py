"""Fixed-lag inference: add a slot, optimise the open ones, and retire the oldest.

Only vertices with an edge in an open slot take part in the sweeps. The others are dormant: their
mass enters ζ as one sum, and each is brought up to date when it returns.
"""

from streamdeen.model.online.predictive import predictive_distribution
from streamdeen.model.online.state import (
    OnlineModel,
    OnlineOptions,
    add_edges,
    add_vertices,
    current_parameters,
    keep_vertices,
    new_model,
)
from streamdeen.model.online.update import advance, warm_up

__all__ = [
    "OnlineModel",
    "OnlineOptions",
    "add_edges",
    "add_vertices",
    "advance",
    "current_parameters",
    "keep_vertices",
    "new_model",
    "predictive_distribution",
    "warm_up",
]
