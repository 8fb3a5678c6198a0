"""Online inference, which is what the daemon, `replay` and `Forecaster` run.

The paper fits all slots at once. This package uses fixed-lag smoothing instead, so that the cost
of a slot does not grow with the history. Only the newest `lag` slots are open to revision. When a
slot retires, what it said about each chain is folded into that chain's prior, which is called its
forward message.

Start reading at `update.advance`, which takes in one slot. The other modules are:

    state           `OnlineModel`, which is all that is kept between slots
    inference       the sweeps that fit q to the open slots, and their ELBO
    assignment      the loops that share the edges among the communities
    blocks          the chains of the active vertices, which have an edge in an open slot
    dormancy        the cheap updates of all other vertices, whose mass enters ζ as one sum
    em              the learning of θ
    step_variance   the learning of the states' step variance, which EM cannot do
    influence       ATTAS's pull on the forecast, and the learning of its strength
    predictive      the predictive distribution of the next slot
"""

from streamdeen.model.online.predictive import Predictives, predictive_distribution
from streamdeen.model.online.state import (
    OnlineModel,
    OnlineOptions,
    add_edges,
    add_vertices,
    current_parameters,
    keep_vertices,
    new_model,
)
from streamdeen.model.online.update import advance

__all__ = [
    "OnlineModel",
    "OnlineOptions",
    "Predictives",
    "add_edges",
    "add_vertices",
    "advance",
    "current_parameters",
    "keep_vertices",
    "new_model",
    "predictive_distribution",
]
