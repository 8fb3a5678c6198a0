"""The state of one network between two windows, and the part of it that is published."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.forecast.births import BirthForecast, empty_birth_forecast
from streamdeen.forecast.blend import Blend, new_blend
from streamdeen.forecast.calibration import Calibrations, no_calibrations
from streamdeen.forecast.features import prior_weights
from streamdeen.forecast.floods import Floods, no_floods
from streamdeen.forecast.level import Level, no_level
from streamdeen.forecast.memory import PairMemory, new_memory
from streamdeen.forecast.predict import Forecast, Knowledge, LinkPredictor, no_forecast
from streamdeen.forecast.surprises import Detector
from streamdeen.forecast.volume import Volume, no_volume
from streamdeen.model import online
from streamdeen.settings import Settings
from streamdeen.stream.events import Events
from streamdeen.stream.pairs import Pairs, distinct_pairs, mark_sides, number_vertices


class Network(NamedTuple):
    """All that is known of one network. The names of its fields are part of the checkpoint format.

    Nothing in it is changed in place: each step returns a new one.
    """

    ids: pa.Array  # each vertex's id, by its number
    model: online.OnlineModel
    two_sided: online.OnlineModel | None  # the model of first meetings; only the blend has one
    open_slots: np.ndarray  # the start of the window in each of the model's open slots
    memory: PairMemory
    blend: Blend
    volume: Volume
    level: Level
    calibrations: Calibrations
    floods: Floods
    newcomers: BirthForecast  # how many new vertices the next window will bring
    start: int | None  # the start of the window that is forecast; None until one has closed
    forecast: Forecast
    leaders: np.ndarray  # each community's most active vertices: [community, rank]
    detector: Detector | None = None  # of surprises; None until a window has been judged


def new_network(settings: Settings) -> Network:
    """Return the state of a network that has seen no event."""
    return Network(
        ids=pa.array([], pa.large_string()),
        model=online.new_model(model_options(settings)),
        two_sided=online.new_model(two_sided_options(settings))
        if settings.scorer == "blend"
        else None,
        open_slots=np.zeros(0, np.int64),
        memory=new_memory(settings.grid.width, directed=settings.ordered),
        blend=first_blend(settings),
        volume=no_volume(),
        level=no_level(),
        calibrations=no_calibrations(),
        floods=no_floods(),
        newcomers=empty_birth_forecast(),
        start=None,
        forecast=no_forecast(),
        leaders=np.zeros((settings.communities, 0), np.int32),
    )


def model_options(settings: Settings) -> online.OnlineOptions:
    """Pick out the settings that the online model needs."""
    attention = settings.dynamics == "attas"
    return online.OnlineOptions(
        settings.communities,
        settings.lag,
        attention,
        settings.ordered,
        settings.seed,
        thorough=settings.scorer == "model",
    )


def two_sided_options(settings: Settings) -> online.OnlineOptions:
    """Return the options of the two-sided model: four mixtures of four communities.

    It finds each edge's sides by itself, and so has no use for its direction. More open slots
    than two would cost time and gain next to nothing.
    """
    return online.OnlineOptions(
        4, min(settings.lag, 2), False, False, settings.seed, two_sided=True, mixtures=4
    )


def first_blend(settings: Settings) -> Blend:
    """Return the blend's prior, which it starts from and fades towards."""
    return _prior_blend(directed=settings.ordered)


@cache
def _prior_blend(*, directed: bool) -> Blend:
    return new_blend(prior_weights(directed=directed))


def predictor_for(
    network: Network, settings: Settings, kind: type[LinkPredictor] = LinkPredictor
) -> LinkPredictor:
    """Build a predictor for the network's next window. A baseline passes its class as `kind`."""
    assert network.start is not None
    two_sided = None
    if network.two_sided and settings.scorer == "blend" and kind is LinkPredictor:
        two_sided = online.predictive_distribution(network.two_sided)
    known = Knowledge(
        network.memory,
        online.predictive_distribution(network.model),
        two_sided,
        network.blend,
        network.volume,
        network.level,
        network.calibrations,
        network.floods,
    )
    return kind(known, network.start, settings)


def middle_of_forecast(network: Network, settings: Settings) -> int:
    """Return the time at the middle of the window that the network forecasts."""
    assert network.start is not None
    return (network.start + settings.grid.end_of(network.start)) // 2


def numbered_pairs(ids: pa.Array, events: Events, settings: Settings) -> tuple[pa.Array, Pairs]:
    """Return `ids` with the events' new vertices appended, and the events' distinct pairs."""
    if settings.bipartite:
        events = mark_sides(events)
    ids, src, dst = number_vertices(ids, events)
    return ids, distinct_pairs(
        src, dst, events, directed=settings.ordered, width=settings.grid.width
    )


class Publication(NamedTuple):
    """What the forecast messages need to know of a network.

    It refers to none of the large state, so a caller may keep it while the network moves on.
    """

    start: int  # the start of the window that is forecast
    ids: pa.Array
    forecast: Forecast
    communities: np.ndarray  # the main community of each of the forecast's sources
    weights: np.ndarray  # each community's expected share of the edges
    leaders: np.ndarray  # each community's most active vertices: [community, rank]
    newcomers: BirthForecast  # how many new vertices the next window will bring


def publication_of(network: Network) -> Publication:
    """Extract what is published from a network that has closed at least one window."""
    assert network.start is not None
    model, forecast = network.model, network.forecast
    return Publication(
        network.start,
        network.ids,
        forecast,
        model.beliefs.take(forecast.sources)["memberships"].argmax(axis=1),
        model.next_slot.weights,
        network.leaders,
        network.newcomers,
    )
