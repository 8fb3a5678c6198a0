"""The default settings beside the best heuristic of each stream, with and without the model."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple
from unittest import mock

from benchmarks.streams import geometric_mean, load, rivals
from benchmarks.tables import show
from streamdeen.evaluation.backtest import scored_windows
from streamdeen.forecast import accuracy
from streamdeen.forecast.network import Network
from streamdeen.model import online
from streamdeen.model.online import dormancy, predictive
from streamdeen.model.types import PredictiveDistribution
from streamdeen.pipeline import models
from streamdeen.settings import Settings


class Figures(NamedTuple):
    recall: float
    new_recall: float
    ece: float


def measure(data: Path, stream: dict[str, Any], **changes: Any) -> Figures:
    settings = Settings(window=stream["window"], directed=stream["directed"], **changes)
    windows = scored_windows(load(data, stream["data"]), settings)
    total = accuracy.total_score(each.stats.score for _, each in windows if each.stats.score)
    return Figures(total.recall or 0, total.new_recall or 0, total.ece or 0)


@contextmanager
def without_the_model() -> Iterator[None]:
    """Turn both models off, so that the blend ranks pairs by its other features alone.

    Nothing is fitted, and the predictive distributions are all zeros, so they propose nothing.
    """

    def count_the_slot(network: Network, *given: Any) -> tuple[Network, None]:
        model = network.model._replace(slots_seen=network.model.slots_seen + 1)
        return network._replace(model=model), None

    def blank(*given: Any) -> PredictiveDistribution:
        found = real(*given)
        return found._replace(shares=0 * found.shares)

    real = online.predictive_distribution
    with (
        mock.patch.object(models, "fit", count_the_slot),
        mock.patch.object(predictive, "predictive_distribution", blank),
    ):
        yield


def run(data: Path) -> None:
    rows, ratios, eces = [], [], []
    for name, baseline in rivals(data).items():
        ours = measure(data, baseline)
        with without_the_model():
            bare = measure(data, baseline)
        leads = ours.recall / baseline["recall"], ours.new_recall / baseline["new_recall"]
        ratios.append([*leads, bare.new_recall / ours.new_recall])
        eces.append(ours.ece)
        values = (ours.recall, ours.new_recall, bare.new_recall)
        cells = [
            f"{value:.4f} ({ratio:.3f})" for value, ratio in zip(values, ratios[-1], strict=True)
        ]
        rows.append([name, *cells, f"{ours.ece:.3f}"])
    means = [f"({geometric_mean(list(column)):.3f})" for column in zip(*ratios, strict=True)]
    show(
        "In brackets, the ratio to the best heuristic; without the model, the ratio to with it.",
        ["stream", "recall", "new recall", "new recall without the model", "ece"],
        [*rows, ["geometric mean; median ece", *means, f"{median(eces):.3f}"]],
    )


def compare_deferred_updates(data: Path) -> None:
    """Measure what deferring the updates of dormant vertices costs in recall.

    The real streams are too small for updates to be deferred, so this forces it.
    """
    streams, rows = rivals(data), []
    for name in ("collegemsg", "bitcoin_otc", "collegemsg-directed"):
        both = [measure(data, streams[name])]
        with mock.patch.object(dormancy, "deferred_updates_are_due", _only_when_full):
            both.append(measure(data, streams[name]))
        rows.append([name, *(f"{each.recall:.4f}, {each.new_recall:.4f}" for each in both)])
    show("Recall and new recall.", ["stream", "updated in every slot", "updates deferred"], rows)


def _only_when_full(model: online.OnlineModel) -> bool:
    return len(model.deferred.exposure) >= dormancy.MAX_DEFERRED_SLOTS


def compare_dynamics(data: Path) -> None:
    streams, rows = rivals(data), []
    for name in ("enron", "collegemsg", "sp_workplace2015"):
        both = [
            measure(data, streams[name], scorer="model", dynamics=each) for each in ("rw", "attas")
        ]
        rows.append([name, *(f"{each.recall:.3f}, {each.new_recall:.3f}" for each in both)])
    show("Recall and new recall of the model alone.", ["stream", "rw", "attas"], rows)
