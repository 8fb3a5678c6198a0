"""What a closed window does to a network: score, learn, fit, forget, and forecast the next."""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays import heap
from streamdeen.forecast import blend, newcomers, sampling, scoring
from streamdeen.forecast.blend import Blend
from streamdeen.forecast.leaders import leaders
from streamdeen.forecast.memory import fade, remember
from streamdeen.forecast.ranking import rank
from streamdeen.forecast.scorer import Scorer
from streamdeen.forecast.scoring import Score
from streamdeen.model import online
from streamdeen.network import state
from streamdeen.network.eviction import within_caps
from streamdeen.network.folding import fold
from streamdeen.network.state import Network
from streamdeen.settings import Settings
from streamdeen.stream.pairs import Pairs, arrival_times, from_each_source
from streamdeen.stream.windows import Closed

_MANY_ACTIVE = 250_000
"""With fewer vertices, getting memory again costs more than giving it back is worth."""


class Closing(NamedTuple):
    """What a window held, and how it went."""

    events: int = 0
    pairs: int = 0
    new_vertices: int = 0
    evicted_vertices: int = 0
    happened: Pairs | None = None  # its pairs from each source, numbered as before any eviction
    score: Score | None = None  # of the forecast for it, if there was one
    elbo: float | None = None  # per edge; None for empty windows and for a fit that was rolled back

    @property
    def rolled_back(self) -> bool:
        return self.events > 0 and self.elbo is None


class Closer:
    """Takes one network from window to window.

    Each stage replaces `network` and changes nothing in it. So a snapshot stays as it was taken,
    and without one the old state is freed piece by piece, and is never held beside all the new.
    """

    def __init__(self, network: Network, settings: Settings) -> None:
        self.network, self._settings = network, settings
        self._scorer: Scorer | None = None
        """That of the last forecast, which is dear to build, for the blend to learn from."""

    def close(self, window: Closed) -> Closing:
        """A run of empty windows moves the clock and nothing else."""
        closing = self._take_in(window) if len(window.events) else Closing()
        self.network, self._scorer = self.network._replace(start=window.end), None
        self._scorer = state.scorer(self.network, self._settings)
        self.network = self.network._replace(
            forecast=rank(self._scorer), leaders=leaders(self._scorer.outlook)
        )
        return closing

    def _take_in(self, window: Closed) -> Closing:
        settings, known = self._settings, len(self.network.ids)
        folded = fold(self.network, window.late, settings)
        ids, pairs = state.numbered_pairs(folded.ids, window.events, settings)
        arrivals = (
            arrival_times(pairs, len(folded.ids), len(ids)) - window.start
        ) / settings.window
        happened, score = from_each_source(pairs, directed=settings.ordered), None
        if folded.start is not None:
            score = scoring.score(self.network.forecast, self.network.memory, happened)
            folded = folded._replace(blend=self._learn(happened))
        self.network, self._scorer = folded._replace(ids=ids), None
        del folded

        self._make_room()
        self.network, elbo = _fit(self.network, pairs, window.start, settings)
        self._make_room()
        self.network = self.network._replace(memory=remember(fade(self.network.memory), pairs))
        self.network = within_caps(_counted(self.network, arrivals), settings)
        self._make_room()
        return Closing(
            events=len(window.events),
            pairs=len(pairs.src),
            new_vertices=len(ids) - known,
            evicted_vertices=len(ids) - len(self.network.ids),
            happened=happened,
            score=score,
            elbo=elbo,
        )

    def _learn(self, happened: Pairs) -> Blend:
        before, settings = self.network, self._settings
        if settings.scorer == "model":
            return before.blend
        random = np.random.default_rng([settings.seed, before.model.slots_seen, 1])
        scorer = self._scorer or state.scorer(before, settings)
        examples = sampling.examples(scorer, happened, random)
        return blend.learn(before.blend, state.first_blend(settings), examples)

    def _make_room(self) -> None:
        if len(self.network.model.active) > _MANY_ACTIVE:
            heap.trim()


def _counted(network: Network, arrivals: np.ndarray) -> Network:
    by_model = network.model.prospect.newcomers
    return network._replace(newcomers=newcomers.observe(network.newcomers, arrivals, by_model))


def _fit(
    network: Network, pairs: Pairs, start: int, settings: Settings
) -> tuple[Network, float | None]:
    """If the fit is not finite, the model stays as it was and only pair memory has the window."""
    options = state.model_options(settings)
    try:
        online.warm_up(options._replace(seed=0))
        model, elbo = online.advance(network.model, options, pairs.src, pairs.dst, pairs.strength)
    except FloatingPointError:
        return network._replace(model=online.admit(network.model, options, len(network.ids))), None
    starts = np.append(network.open_slots, start)
    return network._replace(model=model, open_slots=starts[len(starts) >= settings.lag :]), elbo
