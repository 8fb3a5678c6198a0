"""The methods that are compared, and how the lists of each fared in one window.

Score every method on each window from the state before it, as the daemon scores itself.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from streamdeen.errors import InputError
from streamdeen.evaluation import sampled_metrics
from streamdeen.evaluation.baselines import RIVALS, Baseline
from streamdeen.evaluation.sampled_metrics import Results
from streamdeen.forecast import accuracy
from streamdeen.forecast.accuracy import Score
from streamdeen.forecast.predict import LinkPredictor, rank
from streamdeen.pipeline.state import Network, new_network, predictor_for
from streamdeen.pipeline.updater import Update, Updater, refuse_overflow
from streamdeen.pipeline.window_processor import WindowStats
from streamdeen.settings import Settings
from streamdeen.stream.events import BATCH, Events, batches


def methods_of(network: Network, settings: Settings) -> dict[str, LinkPredictor]:
    """The scorer in use comes first."""
    kinds = dict.fromkeys([settings.scorer, "model"])
    ours = {
        kind: predictor_for(network, settings.model_copy(update={"scorer": kind})) for kind in kinds
    }
    return ours | {rival.name: predictor_for(network, settings, rival) for rival in RIVALS}


def score_lists(methods: dict[str, LinkPredictor], stats: WindowStats) -> dict[str, Score]:
    """The first method's lists were published, so the window has scored them already."""
    happened, (in_use, *others) = stats.happened, methods
    assert happened is not None
    assert stats.score is not None
    scores = {in_use: stats.score}
    for name in others:
        method, sources = methods[name], None
        if isinstance(
            method, Baseline
        ):  # no probabilities to check, so silent sources need no list
            sources = np.intersect1d(method.sources(), happened.src)
        scores[name] = accuracy.score_forecast(rank(method, sources), method.memory, happened)
    return scores


def list_figures(name: str, total: Score) -> dict[str, float | None]:
    """A figure that means nothing for this method is None."""
    rival = next((each for each in RIVALS if each.name == name), None)
    return {
        "recall": total.recall,
        "new_recall": None if rival and not rival.finds_new_links else total.new_recall,
        "ece": None if rival else total.ece,
    }


WARM_UP = 0.25
"""This share of the windows with events is learned from and not scored."""


class Step(NamedTuple):
    before: Network
    update: Update
    is_scored: bool


class Backtest:
    """The results so far, pooled over all networks."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._random = settings, np.random.default_rng(settings.seed)
        self._scores: dict[str, list[Score]] = defaultdict(list)
        self._results: dict[str, list[Results]] = defaultdict(list)

    def add(self, before: Network, update: Update) -> dict[str, Score]:
        """Return how each method's lists fared in this window."""
        happened, methods = update.stats.happened, methods_of(before, self._settings)
        assert happened is not None
        targets = methods["model"].targets()
        drawn = sampled_metrics.draw(happened, before.memory.vertices, targets, self._random)
        scores = score_lists(methods, update.stats)
        for name, method in methods.items():
            self._scores[name].append(scores[name])
            if len(drawn.src):
                self._results[name].append(sampled_metrics.hold(drawn, method))
        return scores

    def figures(self) -> dict[str, Any]:
        scores = self._scores[self._settings.scorer]
        if not (total := accuracy.total_score(scores)).pairs:
            raise InputError("no window after the warm-up has a pair of known vertices to forecast")
        return {
            "windows": len(scores),
            "pairs": total.pairs,
            "new_pairs": total.new_pairs,
            "top_k": self._settings.top_k,
            "methods": {name: self._figures_of(name) for name in self._scores},
        }

    def _figures_of(self, method: str) -> dict[str, float | None]:
        lists = list_figures(method, accuracy.total_score(self._scores[method]))
        every = lists | sampled_metrics.figures(self._results[method])
        return {name: value and round(value, 4) for name, value in every.items()}


def scored_windows(
    events: Events, settings: Settings, progress: Callable[[float], None] = lambda _: None
) -> Iterator[tuple[Network, Update]]:
    """Each window after the warm-up, with its network as it was before."""
    every = steps(events, settings, progress)
    return ((before, update) for before, update, is_scored in every if is_scored)


def steps(events: Events, settings: Settings, progress: Callable[[float], None]) -> Iterator[Step]:
    """Every update, those of the warm-up too."""
    updater = Updater(settings)
    taken = (each.filter(~updater.self_loops(each)) for each in batches(events, BATCH))
    starts = reduce(
        np.union1d, (updater.grid.starts(each["time"].to_numpy()) for each in taken), np.zeros(0)
    )
    networks, done = defaultdict[str, Network](lambda: new_network(settings)), 0
    for update in _updates(updater, events):
        before, networks[update.name] = networks[update.name], updater.network(update.name)
        is_warm = int(starts.searchsorted(update.start - settings.window)) >= WARM_UP * len(starts)
        yield Step(before, update, is_warm and update.stats.score is not None)
        done += update.stats.events
        progress(done / len(events))


def _updates(updater: Updater, events: Events) -> Iterator[Update]:
    for batch in batches(events, BATCH):
        refuse_overflow(updater.add(batch))
        yield from updater.advance(batch["time"][-1].as_py())
    yield from updater.advance(math.inf)
