"""What a closed window does to a network: score, learn, fit, forget, and forecast the next."""

from typing import NamedTuple

import numpy as np

from streamdeen.forecast import blend, newcomers, sampling, scoring
from streamdeen.forecast.blend import Blend
from streamdeen.forecast.memory import fade, remember
from streamdeen.forecast.ranking import rank
from streamdeen.forecast.scoring import Score
from streamdeen.model import online
from streamdeen.network import state
from streamdeen.network.eviction import within_caps
from streamdeen.network.folding import fold
from streamdeen.network.state import Network
from streamdeen.settings import Settings
from streamdeen.stream.pairs import Pairs, arrival_times, from_each_source
from streamdeen.stream.windows import Closed


class Closing(NamedTuple):
    """What a window held, and how it went."""

    events: int = 0
    pairs: int = 0
    new_vertices: int = 0
    evicted_vertices: int = 0
    happened: Pairs | None = None  # its pairs from each source, numbered as before any eviction
    score: Score | None = None  # of the forecast for it, if there was one
    fit: online.Report | None = None  # None for empty windows, and for a fit that was rolled back

    @property
    def rolled_back(self) -> bool:
        return self.events > 0 and self.fit is None


def close(before: Network, window: Closed, settings: Settings) -> tuple[Network, Closing]:
    """A run of empty windows moves the clock and nothing else."""
    if not len(window.events):
        return _forecast(before, window.end, settings), Closing()

    network = fold(before, window.late, settings)
    ids, pairs = state.numbered_pairs(network.ids, window.events, settings)
    arrivals = (arrival_times(pairs, len(network.ids), len(ids)) - window.start) / settings.window
    happened = from_each_source(pairs, directed=settings.ordered)
    score = None
    if before.start is not None:
        score = scoring.score(before.forecast, before.memory, happened)
        network = network._replace(blend=_learn(before, happened, settings))

    network = network._replace(ids=ids, memory=remember(fade(network.memory), happened, len(ids)))
    network, fit = _fit(network, pairs, window.start, settings)
    births = newcomers.observe(network.newcomers, arrivals, network.outlook.newcomers)
    network = within_caps(network._replace(newcomers=births), settings)
    closing = Closing(
        events=len(window.events),
        pairs=len(pairs.src),
        new_vertices=len(ids) - len(before.ids),
        evicted_vertices=len(ids) - len(network.ids),
        happened=happened,
        score=score,
        fit=fit,
    )
    return _forecast(network, window.end, settings), closing


def _learn(before: Network, happened: Pairs, settings: Settings) -> Blend:
    if settings.scorer == "model":
        return before.blend
    random = np.random.default_rng([settings.seed, before.model.slots_seen, 1])
    examples = sampling.examples(state.scorer(before, settings), happened, random)
    return blend.learn(before.blend, state.first_blend(settings), examples)


def _fit(
    network: Network, pairs: Pairs, start: int, settings: Settings
) -> tuple[Network, online.Report | None]:
    """If the fit is not finite, the model stays as it was and only pair memory has the window."""
    options, vertices = state.model_options(settings), len(network.ids)
    try:
        model, outlook, report = online.advance(
            network.model, options, pairs.src, pairs.dst, pairs.strength
        )
    except FloatingPointError:
        model = online.admit(network.model, options, vertices)
        return network._replace(model=model, outlook=network.outlook.grown(vertices)), None
    starts = np.append(network.open_slots, start)
    starts = starts[len(starts) >= settings.lag :]
    return network._replace(model=model, outlook=outlook, open_slots=starts), report


def _forecast(network: Network, start: int, settings: Settings) -> Network:
    network = network._replace(start=start)
    return network._replace(forecast=rank(state.scorer(network, settings)))
