"""Rank the target of each event in the last 15% of a stream, given its source and its time."""

import time
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow.compute as pc

import streamdeen
from benchmarks.harness import Message
from benchmarks.speed.short_runs import run_tgn
from benchmarks.streams import DAY, load
from benchmarks.tables import show
from streamdeen.forecast.lists import no_forecast
from streamdeen.forecast.live import learning, tables
from streamdeen.forecast.live.features import FEATURES, HEAD_PRIORS
from streamdeen.forecast.live.weights import first_weights
from streamdeen.settings import Settings
from streamdeen.stream.events import Events
from streamdeen.stream.pairs import mark_sides

STREAMS: dict[str, dict[str, Any]] = {
    "jodie_wikipedia": {"window": "1d", "bipartite": True},
    "collegemsg": {"window": "1d", "directed": True},
    "uci_forum": {"window": "1d", "bipartite": True},
    "bay_bikes": {"window": "1d", "directed": True},
    "bitcoin_otc": {"window": "30d", "directed": True},
    "email_eu_core": {"window": "7d", "directed": True},
    "sp_highschool2012": {"window": "1h"},
}
_TEST_SHARE = 0.15
_QUERIES, _TGN_EPOCHS = 10_000, 5
_FEWEST_IN_A_BIN = 100


def streams(data: Path) -> None:
    """Give the layer's own scores beside its baselines, and the calibration of its first `p`."""
    rows = []
    for name, settings in STREAMS.items():
        events, windows = load(data, name), list[Message]()
        forecaster, firsts = streamdeen.Forecaster(live=True, **settings), []
        for src, dst, at, _ in _questions(forecaster, events, _QUERIES, windows):
            [first] = forecaster.next_partners(src, 1, at)
            firsts.append((first["p"], first["dst"] == dst))
        cells = [" / ".join(f"{x:.3f}" for x in each) for each in _pooled(windows, events)]
        rows.append([name, settings["window"], *cells, *_calibration(*np.transpose(firsts))])
    show(
        "MRR / hits at 10, and the largest gap between the first partner's p and how often it was "
        f"right: over tenths of the events, and over bins of 0.1 with {_FEWEST_IN_A_BIN} or more.",
        ["stream", "window", *learning.METHODS, "gap by tenths", "gap by bins (events)"],
        rows,
    )


def parts(data: Path) -> None:
    """Say what the window's models and the walks add, by hiding each from the layer."""
    build, first = tables.build, first_weights(FEATURES, HEAD_PRIORS)
    of_walks = [name.startswith("walk.") for name in first.features]
    first.values[:, of_walks], first.squares[:, of_walks] = 0, 1e30  # so they stay at zero

    def blind(network: Any, settings: Settings) -> tables.Tables:
        return build(network._replace(start=None, forecast=no_forecast()), settings)

    rows = []
    for name in ("collegemsg", "uci_forum", "bitcoin_otc"):
        events, cells = load(data, name), []
        for hiding in (
            nullcontext(),
            patch.object(tables, "build", blind),
            patch.object(learning, "weights_of", lambda network: network.live or first),
        ):
            with hiding:
                windows = streamdeen.Forecaster(live=True, **STREAMS[name]).update(events)
            cells.append(f"{_pooled(windows, events)[0, 0]:.3f}")
        rows.append([name, *cells])
    hidden = ["without the models and their forecast", "without the walks' features"]
    show("MRR.", ["stream", "as it is", *hidden], rows)


def wiki(data: Path) -> None:
    """Follow the Temporal Graph Benchmark on tgbl-wiki, which ranks against all other pages."""
    began, events = time.monotonic(), load(data, "jodie_wikipedia")
    forecaster = streamdeen.Forecaster(live=True, **STREAMS["jodie_wikipedia"])
    pages, ranks = pc.unique(events["dst"]), []
    names = pages.to_numpy(zero_copy_only=False)
    for src, dst, at, same_instant in _questions(forecaster, events, len(events), []):
        p = forecaster.score_next([src] * len(pages), pages, at)
        [own], rivals = p[names == dst], p[~np.isin(names, same_instant)]
        ranks.append(1 + (rivals > own).sum() + (rivals == own).sum() / 2)
    figures = f"{np.mean(1 / np.array(ranks)):.3f}", f"{time.monotonic() - began:.0f}"
    show("tgbl-wiki, with one query for each test event.", ["MRR", "seconds"], [list(figures)])


def beside_tgn(data: Path) -> None:
    """Time TGN on the events of `wiki`. Its test has one false page for each event."""
    seconds, found = run_tgn(mark_sides(load(data, "jodie_wikipedia")), _TGN_EPOCHS)
    epoch = np.median([each["seconds"] for each in found["epochs"]])
    row = [str(_TGN_EPOCHS), f"{epoch:.0f}", f"{seconds:.0f}", f"{found['auc']:.3f}"]
    show("TGN on tgbl-wiki.", ["epochs", "seconds for one", "seconds in all", "test AUC"], [row])


def _test_start(events: Events) -> float:
    return float(np.quantile(events["time"].to_numpy(), 1 - _TEST_SHARE))


def _questions(
    forecaster: streamdeen.Forecaster, events: Events, most: int, windows: list[Message]
) -> Iterator[tuple[str, str, float, list[str]]]:
    """Yield about `most` test events, each once the forecaster has had all earlier instants.

    Each is a source, its target, the time, and all the source's targets at that time. The messages
    of the windows that close are appended to `windows`. At the end, the last is closed too.
    """
    times, taken = events["time"].to_numpy(), 0
    test = np.flatnonzero(times > _test_start(events))
    for row in test[:: max(len(test) // most, 1)]:
        first, end = times.searchsorted(times[row]), times.searchsorted(times[row], "right")
        windows += forecaster.add(events[taken:first])
        taken, instant = first, events[first:end].to_pylist()
        src, dst = (instant[row - first][end] for end in ("src", "dst"))
        yield src, dst, times[row], [each["dst"] for each in instant if each["src"] == src]
    windows += forecaster.add(events[taken:])
    windows += forecaster.update(events[:0], until=times[-1] + 366 * DAY)


def _pooled(windows: list[Message], events: Events) -> np.ndarray:
    """Pool the scores of the windows that end in the test period: [method, figure]."""
    start = _test_start(events)
    scores = [x["next_score"] for x in windows if x["window_start"] > start and x["next_score"]]
    figures = [[list(each.values()) for each in score["methods"].values()] for score in scores]
    return np.average(figures, axis=0, weights=[score["events"] for score in scores])


def _calibration(p: np.ndarray, is_right: np.ndarray) -> list[str]:
    """Return the largest gap over tenths of the events, and over tenths of the range of p."""
    errors = (p - is_right)[np.argsort(p)]
    by_events = max(abs(each.mean()) for each in np.array_split(errors, 10))
    bins = np.minimum(np.sort(p) * 10, 9).astype(int)
    counts = np.bincount(bins)
    gaps = np.abs(np.bincount(bins, errors)) / np.maximum(counts, 1) * (counts >= _FEWEST_IN_A_BIN)
    return [f"{by_events:.3f}", f"{gaps.max():.3f} ({counts[gaps.argmax()]:,})"]
