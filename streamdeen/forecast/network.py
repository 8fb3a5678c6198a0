"""The record of all that is known of one network between two windows."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.forecast.background import Background
from streamdeen.forecast.births import BirthForecast
from streamdeen.forecast.blend import Blend
from streamdeen.forecast.calibration import Calibrations
from streamdeen.forecast.features.volume import Volume
from streamdeen.forecast.floods import Floods
from streamdeen.forecast.groups.state import Groups
from streamdeen.forecast.level import Level
from streamdeen.forecast.lists import Forecast
from streamdeen.forecast.live.weights import Weights
from streamdeen.forecast.memory import PairMemory
from streamdeen.forecast.panel import Panel
from streamdeen.forecast.surprises.detector import Detector
from streamdeen.model.online import OnlineModel

MODELS = ("model", "two_sided")
"""The fields of a `Network` that may hold a model. The paper's is the first."""


class Network(NamedTuple):
    """All that is known of one network. The names of its fields are part of the checkpoint format.

    Nothing in it is changed in place: each step returns a new one. `pipeline.components` says how
    each part that learns begins, follows the windows, and is renumbered.
    """

    ids: pa.Array  # each vertex's id, by its number
    model: OnlineModel
    two_sided: OnlineModel | None  # the model of first meetings; only the blend has one
    open_slots: np.ndarray  # the start of the window in each of the model's open slots
    memory: PairMemory
    blend: Blend
    volume: Volume
    level: Level
    calibrations: Calibrations
    floods: Floods
    groups: Groups
    newcomers: BirthForecast  # how many new vertices the next window will bring
    start: int | None  # the start of the window that is forecast; None until one has closed
    forecast: Forecast  # the lists that have been ranked: at least the panel's and the published
    leaders: np.ndarray  # each community's most active vertices: [community, rank]
    detector: Detector | None = None  # of surprises; None until a window has been judged
    live: Weights | None = None  # of the live layer; None until a window has closed with it on
    background: Background | None = None  # only a large network that is mostly silent has one
    panel: Panel | None = None  # None if it is every source of the forecast

    @property
    def models(self) -> dict[str, OnlineModel]:
        """The models that it has, by name."""
        return {name: model for name in MODELS if (model := getattr(self, name))}
