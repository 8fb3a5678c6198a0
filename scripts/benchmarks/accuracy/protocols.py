"""Evaluate the public API under the protocols of three papers: Euler, ROLAND and UTG.

docs/results/accuracy.md has the details.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks.measures import auc
from benchmarks.streams import DAY, load
from benchmarks.tables import show
from streamdeen.api.forecaster import Forecaster
from streamdeen.evaluation.sampled_metrics import ranks
from streamdeen.stream.events import Events, make_events, split_by
from streamdeen.stream.pairs import number_vertices

WEEK = 7 * DAY
NEGATIVES = 1000
EULER = {  # the vertices to draw from, and the published AUCs for all links and for new ones
    "vgrnn_enron10": (184, 93.93, 88.60),
    "vgrnn_colab": (315, 86.54, 79.06),
    "vgrnn_facebook": (663, 90.94, 89.02),
}
ROLAND = {"collegemsg": 0.112, "bitcoin_otc": 0.194}
UTG = 0.356
_DRAWS = 10


class Stream:
    """A data set with numbered vertices, and a forecaster that learns it a window at a time."""

    def __init__(self, events: Events, width: int, *, directed: bool) -> None:
        ids, self.src, self.dst = number_vertices(pa.array([], pa.large_string()), events)
        self.vertices, self.times = len(ids), events["time"].to_numpy()
        self._width, self._origin = width, int(self.times[0])
        self.forecaster = Forecaster(width, origin=self._origin, directed=directed, max_sources=1)

    def __iter__(self) -> Iterator[np.ndarray]:
        """Yield the rows of each window after the first, just before the forecaster learns it."""
        src, dst = (pa.array(each).cast(pa.large_string()) for each in (self.src, self.dst))
        events = make_events(src, dst, self.times)
        windows = ((self.times - self._origin) // self._width).astype(int)
        for number, window in split_by(events, windows):
            if number:
                yield np.flatnonzero(windows == number)
            self.forecaster.update(window)

    def score(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        src, dst = np.broadcast_arrays(src, dst)
        return self.forecaster.score(src.ravel(), dst.ravel()).reshape(src.shape)


def euler(data: Path) -> None:
    random, rows = np.random.default_rng(0), []
    for name, (vertices, *published) in EULER.items():
        stream = Stream(load(data, name), 30 * DAY, directed=False)
        src, dst = np.triu_indices(vertices, 1)
        last_three, aucs = np.unique(stream.times)[-3], []

        def linked(rows: np.ndarray, stream: Stream = stream, size: int = vertices) -> np.ndarray:
            matrix = np.zeros((size, size), bool)
            matrix[stream.src[rows], stream.dst[rows]] = True
            return (matrix | matrix.T)[np.triu_indices(size, 1)]

        for window in stream:
            if (time := stream.times[window[0]]) >= last_three:
                now, before = (
                    linked(window),
                    linked(np.flatnonzero(stream.times == time - 30 * DAY)),
                )
                p = stream.score(src, dst)
                aucs.append(
                    [_sampled_auc(p[true], p[~now], random) for true in (now, now & ~before)]
                )
        ours = 100 * np.mean(aucs, axis=0)
        rows.append([name, *(f"{a:.2f} ({b:.2f})" for a, b in zip(ours, published, strict=True))])
    show(
        "Euler's protocol: AUC, with the published best.", ["data", "all links", "new links"], rows
    )


def _sampled_auc(true: np.ndarray, false: np.ndarray, random: np.random.Generator) -> float:
    labels = np.arange(2 * len(true)) < len(true)
    draws = (np.append(true, random.choice(false, len(true), replace=False)) for _ in range(_DRAWS))
    return float(np.mean([auc(scores, labels) for scores in draws]))


def roland(data: Path) -> None:
    random, rows = np.random.default_rng(0), []
    for name, published in ROLAND.items():
        stream, weeks = Stream(load(data, name), WEEK, directed=True), []
        for window in stream:
            sample = random.choice(window, max(len(window) // 10, 1), replace=False)
            sources, source = np.unique(stream.src[sample], return_inverse=True)
            best = np.zeros(len(sources))
            np.maximum.at(best, source, stream.score(stream.src[sample], stream.dst[sample]))
            negatives = [
                random.choice(_non_neighbours(stream, window, each), NEGATIVES) for each in sources
            ]
            weeks.append(
                np.mean(1 / ranks(best, stream.score(sources[:, None], np.array(negatives))))
            )
        rows.append([name, f"{len(weeks)}", f"{np.mean(weeks):.3f} ({published})"])
    show("ROLAND's live update: MRR, with the published best.", ["data", "weeks", "MRR"], rows)


def _non_neighbours(stream: Stream, rows: np.ndarray, source: int) -> np.ndarray:
    """Return all the data set's vertices that this source sends nothing to in these rows."""
    partners = stream.dst[rows][stream.src[rows] == source]
    return np.setdiff1d(np.arange(stream.vertices), np.append(partners, source))


def utg(data: Path) -> None:
    random, reciprocals = np.random.default_rng(0), []
    stream = Stream(load(data, "collegemsg"), WEEK, directed=True)
    trained, tested = stream.times[0] + np.array([0.7, 0.85]) * np.ptp(stream.times)
    for window in stream:
        window = window[stream.times[window] >= tested]
        for source in np.unique(stream.src[window]):
            allowed = _non_neighbours(stream, window, source)
            past = np.intersect1d(
                allowed, stream.dst[(stream.src == source) & (stream.times < trained)]
            )
            past = random.permutation(past)[: NEGATIVES // 2]
            others = random.permutation(np.setdiff1d(allowed, past))[: NEGATIVES - len(past)]
            true = np.unique(stream.dst[window][stream.src[window] == source])
            p = stream.score(source, np.concatenate([true, past, others]))
            reciprocals += (1 / ranks(p[: len(true)], p[None, len(true) :])).tolist()
    row = ["collegemsg", f"{len(reciprocals)}", f"{np.mean(reciprocals):.3f} ({UTG})"]
    show("UTG's protocol: MRR, with the published best.", ["data", "edges", "MRR"], [row])
