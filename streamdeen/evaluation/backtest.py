"""Run through a file of events, and score several link predictors on each of its windows.

A method is the blend, the model alone, or a baseline. Every method predicts a window from the state
before it, which is also how the daemon scores its own forecasts. `steps` yields the windows, and a
`Backtest` scores them and pools the results.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from streamdeen.errors import InputError
from streamdeen.evaluation import sampled_metrics
from streamdeen.evaluation.baselines import BASELINES, Baseline
from streamdeen.evaluation.sampled_metrics import QueryResults
from streamdeen.forecast import accuracy
from streamdeen.forecast.accuracy import Score
from streamdeen.forecast.live import learning
from streamdeen.forecast.live.learning import NextScore
from streamdeen.forecast.network import Network
from streamdeen.forecast.ranking import rank
from streamdeen.forecast.scorer import Scorer
from streamdeen.forecast.scorers import scorer_class
from streamdeen.forecast.scorers.model import ModelScorer
from streamdeen.pipeline.batching import BatchRunner
from streamdeen.pipeline.state import new_network
from streamdeen.pipeline.updater import Update, Updater
from streamdeen.pipeline.window_processor import WindowStats
from streamdeen.settings import Settings
from streamdeen.stream.events import BATCH, Events, batches

WARM_UP = 0.25
"""This first share of the windows with events is learned from but not scored."""


class Step(NamedTuple):
    """One closed window of one network."""

    before: Network  # the network's state before the window
    update: Update
    is_scored: bool  # whether the window is past the warm-up, had events, and had a forecast
    after: Network


def steps(events: Events, settings: Settings, progress: Callable[[float], None]) -> Iterator[Step]:
    """Run a new updater over events that are sorted by time, and yield every window it closes.

    After each window, `progress` is called with the share of the events that are done.
    """
    updater = Updater(settings)
    usable = (each.filter(~updater.self_loops(each)) for each in batches(events, BATCH))
    starts = reduce(
        np.union1d, (updater.grid.starts(each["time"].to_numpy()) for each in usable), np.zeros(0)
    )
    networks, done = defaultdict[str, Network](lambda: new_network(settings)), 0
    for update in chain(BatchRunner(updater, events, BATCH).updates(), updater.advance(math.inf)):
        before, networks[update.name] = networks[update.name], updater.network(update.name)
        earlier_windows = int(starts.searchsorted(updater.grid.start_of(update.start - 1)))
        is_warm = earlier_windows >= WARM_UP * len(starts)
        yield Step(
            before, update, is_warm and update.stats.score is not None, networks[update.name]
        )
        done += update.stats.events
        progress(done / len(events))


def scored_windows(
    events: Events, settings: Settings, progress: Callable[[float], None] = lambda _: None
) -> Iterator[tuple[Network, Update]]:
    """Yield the state before, and the update after, each of the `steps` that is to be scored."""
    all_steps = steps(events, settings, progress)
    return ((before, update) for before, update, is_scored, _ in all_steps if is_scored)


class Backtest:
    """Collects every method's results, pooled over the windows of all networks."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._random = settings, np.random.default_rng(settings.seed)
        self._scores: dict[str, list[Score]] = defaultdict(list)
        self._next_scores: list[NextScore] = []
        self._query_results: dict[str, list[QueryResults]] = defaultdict(list)

    def add(self, before: Network, update: Update) -> dict[str, Score]:
        """Score every method on one window, and return the scores of their ranked lists.

        All methods get the same sampled negatives.
        """
        happened, methods = update.stats.happened, scorers_by_method(before, self._settings)
        assert happened is not None
        known, targets = before.memory.vertices, methods["model"].targets()
        queries = sampled_metrics.sample_queries(happened, known, targets, self._random)
        scores = score_lists(methods, update.stats)
        if update.stats.next_score:
            self._next_scores.append(update.stats.next_score)
        for name, method in methods.items():
            self._scores[name].append(scores[name])
            if len(queries.src):
                self._query_results[name].append(sampled_metrics.score_queries(queries, method))
        return scores

    def figures(self) -> dict[str, Any]:
        """Return the results as `evaluate` writes them, or raise `InputError` if there are none."""
        scores = self._scores[self._settings.scorer]
        if not (total := accuracy.total_score(scores)).pairs:
            raise InputError("no window after the warm-up has a pair of known vertices to forecast")
        figures = {
            "windows": len(scores),
            "pairs": total.pairs,
            "new_pairs": total.new_pairs,
            "unseen_pairs": total.unseen_pairs,
            "top_k": self._settings.top_k,
            "methods": {name: self._metrics_of(name) for name in self._scores},
        }
        if self._settings.live:
            figures["next_score"] = learning.total_score(self._next_scores).figures()
        return figures

    def _metrics_of(self, method: str) -> dict[str, float | None]:
        """Return all of one method's metrics, rounded to four decimals."""
        of_lists = list_metrics(method, accuracy.total_score(self._scores[method]))
        metrics = of_lists | sampled_metrics.summarise(self._query_results[method])
        return {name: value and round(value, 4) for name, value in metrics.items()}


def scorers_by_method(network: Network, settings: Settings) -> dict[str, Scorer]:
    """Return a predictor of the network's next window for each method, by name.

    The one that `settings.scorer` selects comes first, then the model alone, then the baselines.
    """
    kinds: list[type[Scorer]] = [scorer_class(settings), ModelScorer, *BASELINES]
    return {each.name: each(network, settings) for each in dict.fromkeys(kinds)}


def score_lists(methods: dict[str, Scorer], stats: WindowStats) -> dict[str, Score]:
    """Rank each method's lists for a window, and score them against what happened in it.

    The first method's lists were the published forecast, so its score is taken from `stats`.
    """
    happened, (published, *others) = stats.happened, methods
    assert happened is not None
    assert stats.score is not None
    scores = {published: stats.score}
    for name in others:
        method, sources = methods[name], None
        if isinstance(method, Baseline):
            # Only calibration needs the lists of silent sources, and a baseline has none to check.
            sources = np.intersect1d(method.sources(), happened.src)
        scores[name] = accuracy.score_forecast(rank(method, sources), method.memory, happened)
    return scores


def list_metrics(name: str, total: Score) -> dict[str, float | None]:
    """Return the recall, new-link recall and calibration error of the named method's lists.

    A metric that does not apply to the method is None.
    """
    baseline = next((each for each in BASELINES if each.name == name), None)
    return {
        "recall": total.recall,
        "new_recall": None if baseline and not baseline.finds_new_links else total.new_recall,
        "ece": None if baseline else total.ece,
    }
