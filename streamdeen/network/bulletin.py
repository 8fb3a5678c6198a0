"""What is published of a network. It may be kept for long, since it holds none of the state."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.forecast.newcomers import Newcomers
from streamdeen.forecast.ranking import Forecast
from streamdeen.network.state import Network


class Bulletin(NamedTuple):
    start: int  # of the window that is forecast
    ids: pa.Array
    forecast: Forecast
    communities: np.ndarray  # of the forecast's sources
    weights: np.ndarray  # [community]
    leaders: np.ndarray  # [community, rank]
    newcomers: Newcomers


def bulletin(network: Network) -> Bulletin:
    assert network.start is not None
    model, forecast = network.model, network.forecast
    return Bulletin(
        network.start,
        network.ids,
        forecast,
        model.beliefs.take(forecast.sources)["memberships"].argmax(axis=1),
        model.prospect.weights,
        network.leaders,
        network.newcomers,
    )
