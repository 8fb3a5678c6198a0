"""Score every method on each window from the state before it, as the daemon scores itself."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamdeen.errors import InputError
from streamdeen.evaluation import contests
from streamdeen.evaluation.contests import Results
from streamdeen.evaluation.rivals import RIVALS, Rival
from streamdeen.forecast import scoring
from streamdeen.forecast.ranking import rank
from streamdeen.forecast.scorer import Scorer
from streamdeen.forecast.scoring import Score
from streamdeen.network.state import Network, scorer
from streamdeen.settings import Settings
from streamdeen.stream.events import Events
from streamdeen.stream.pairs import Pairs
from streamdeen.updater import Fate, Update, Updater, refuse_overflow

WARM_UP = 0.25
"""This share of the windows with events is learned from and not scored."""


@dataclass
class _Record:
    scores: list[Score] = field(default_factory=list)
    results: list[Results] = field(default_factory=list)
    undefined: tuple[str, ...] = ()

    def figures(self) -> dict[str, float | None]:
        total = scoring.total(self.scores)
        lists = {"recall": total.recall, "new_recall": total.new_recall, "ece": total.ece}
        every = lists | contests.figures(self.results) | dict.fromkeys(self.undefined)
        return {name: value and round(value, 4) for name, value in every.items()}


def backtest(
    events: Events, settings: Settings, progress: Callable[[float], None] = lambda _: None
) -> dict[str, Any]:
    """The figures of each method, pooled over all networks, as plain data."""
    records: dict[str, _Record] = defaultdict(_Record)
    random = np.random.default_rng(settings.seed)
    for before, update in scored_windows(events, settings, progress):
        happened, live = update.closing.happened, update.closing.score
        assert happened is not None
        assert live is not None
        methods = _methods(before, settings)
        targets = methods["model"].targets()
        drawn = contests.draw(happened, before.memory.vertices, targets, random)
        for name, method in methods.items():
            record = records[name]
            record.scores.append(live if name == settings.scorer else _score(method, happened))
            if len(drawn.src):
                record.results.append(contests.hold(drawn, method))
            if isinstance(method, Rival):
                record.undefined = ("ece",) if method.finds_new_links else ("ece", "new_recall")

    scores = records[settings.scorer].scores
    if not (total := scoring.total(scores)).pairs:
        raise InputError("no window after the warm-up has a pair of known vertices to forecast")
    return {
        "windows": len(scores),
        "pairs": total.pairs,
        "new_pairs": total.new_pairs,
        "top_k": settings.top_k,
        "methods": {name: record.figures() for name, record in records.items()},
    }


def scored_windows(
    events: Events, settings: Settings, progress: Callable[[float], None] = lambda _: None
) -> Iterator[tuple[Network, Update]]:
    """Each window after the warm-up, with its network as it was before."""
    updater = Updater(settings)
    fates = updater.add(events)
    refuse_overflow(fates)
    starts = np.unique(updater.grid.starts(events["time"].to_numpy()[fates == Fate.TAKEN]))
    networks, done = dict(updater.networks), 0
    for update in updater.advance(math.inf):
        before, networks[update.name] = networks[update.name], update.network
        earlier = np.searchsorted(starts, update.start - settings.window)
        if update.closing.score and earlier >= WARM_UP * len(starts):
            yield before, update
        done += update.closing.events
        progress(done / len(events))


def _methods(network: Network, settings: Settings) -> dict[str, Scorer]:
    kinds = dict.fromkeys([settings.scorer, "model"])
    ours = {kind: scorer(network, settings.model_copy(update={"scorer": kind})) for kind in kinds}
    return ours | {rival.name: scorer(network, settings, rival) for rival in RIVALS}


def _score(method: Scorer, happened: Pairs) -> Score:
    """A rival has no probabilities to check, so only the sources with events need its lists."""
    sources = np.intersect1d(method.sources(), happened.src) if isinstance(method, Rival) else None
    return scoring.score(rank(method, sources), method.memory, happened)
