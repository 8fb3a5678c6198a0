"""The blend beside every baseline of `evaluate`, on large streams and on floods."""

from pathlib import Path

import numpy as np

from benchmarks.streams import load
from benchmarks.tables import show
from streamdeen.evaluation.backtest import Backtest, scored_windows
from streamdeen.forecast import accuracy
from streamdeen.forecast.accuracy import Score
from streamdeen.forecast.network import Network
from streamdeen.settings import Settings
from streamdeen.stream.pairs import Pairs

STREAMS = {
    "darpa1998": Settings(window="1d", directed=True),
    "digg_replies": Settings(window="1d", directed=True),
    "mathoverflow": Settings(window="30d", directed=True),
    "sp_copresence_workplace2015": Settings(window="1h"),
}
_FLOOD = 100
"""A target that this many sources meet in one window is taken to be flooded in it."""


def run(data: Path, name: str) -> None:
    settings = STREAMS[name]
    backtest, unflooded = Backtest(settings), []
    for before, update in scored_windows(load(data, name), settings):
        backtest.add(before, update)
        assert update.stats.happened is not None
        unflooded.append(_without_floods(before, update.stats.happened))
    methods = backtest.figures()["methods"]
    rows = [
        [method, *("" if value is None else f"{value:.4f}" for value in figures.values())]
        for method, figures in methods.items()
    ]
    ece = accuracy.total_score(unflooded).ece
    title = f"{name}. Leaving out the links to flooded targets, the blend's ece is {ece:.3f}."
    show(title, ["method", *methods["blend"]], rows)


def _without_floods(before: Network, happened: Pairs) -> Score:
    """Score a forecast without its links to targets that are flooded now or were lately."""
    links, sources = before.forecast.links, np.bincount(happened.dst)
    flooded = np.append(np.flatnonzero(sources >= _FLOOD), before.floods.targets)
    forecast = before.forecast._replace(links=links.take(~np.isin(links.dst, flooded)))
    return accuracy.score_forecast(forecast, before.memory, happened)
