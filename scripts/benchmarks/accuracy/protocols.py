"""Evaluate the public API and a heuristic under the protocols of Euler, ROLAND and UTG.

Both methods get the same random draws. docs/results/accuracy.md has the details.
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks.measures import auc
from benchmarks.streams import DAY, load
from benchmarks.tables import show
from benchmarks.walks import CountsAndWalks
from streamdeen.api.forecaster import Forecaster
from streamdeen.evaluation.sampled_metrics import ranks
from streamdeen.stream.events import Events, make_events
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

Learn = Callable[[np.ndarray], None]
"""Learns from the rows of one window."""
Score = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Scores pairs for the next window. Their sources and targets are broadcast together."""


class Stream:
    """A data set with numbered vertices, which a method learns a window at a time.

    It has `at_least` that many vertices, though some may then have no event.
    """

    def __init__(self, events: Events, width: int, *, directed: bool, at_least: int = 0) -> None:
        ids, self.src, self.dst = number_vertices(pa.array([], pa.large_string()), events)
        self.vertices, self.times = max(len(ids), at_least), events["time"].to_numpy()
        self.width, self.origin, self.directed = width, int(self.times[0]), directed

    def windows(self, method: "Method") -> Iterator[tuple[np.ndarray, Score]]:
        """Yield the rows of each window after the first, and a scorer that has yet to learn it."""
        learn, score = method(self)
        numbers = (self.times - self.origin) // self.width
        for number in np.unique(numbers):
            rows = np.flatnonzero(numbers == number)
            if number:
                yield rows, score
            learn(rows)


Method = Callable[[Stream], tuple[Learn, Score]]


def streamdeen(stream: Stream) -> tuple[Learn, Score]:
    forecaster = Forecaster(
        stream.width, origin=stream.origin, directed=stream.directed, max_sources=1
    )

    def learn(rows: np.ndarray) -> None:
        ends = (pa.array(each[rows]).cast(pa.large_string()) for each in (stream.src, stream.dst))
        forecaster.update(make_events(next(ends), next(ends), stream.times[rows]))

    def score(src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        src, dst = np.broadcast_arrays(src, dst)
        return forecaster.score(src.ravel(), dst.ravel()).reshape(src.shape)

    return learn, score


def heuristic(stream: Stream) -> tuple[Learn, Score]:
    counts = CountsAndWalks(stream.vertices)
    return lambda rows: counts.add_window(stream.src[rows], stream.dst[rows]), counts.score


METHODS = (streamdeen, heuristic)


def euler(data: Path, methods: Sequence[Method] = METHODS) -> None:
    rows = []
    for name, (vertices, *published) in EULER.items():
        stream = Stream(load(data, name), 30 * DAY, directed=False, at_least=vertices)
        figures = [*(100 * _euler_aucs(stream, each) for each in methods), np.array(published)]
        rows.append([name, *(f"{every:.1f}, {new:.1f}" for every, new in figures)])
    _show("Euler's protocol: AUC for all links, and for new ones.", methods, rows)


def _euler_aucs(stream: Stream, method: Method) -> np.ndarray:
    """Return the mean AUC of the last three snapshots, for all links and for new ones."""
    random, pairs = np.random.default_rng(0), np.triu_indices(stream.vertices, 1)
    last_three, aucs = np.unique(stream.times)[-3], []

    def linked(rows: np.ndarray) -> np.ndarray:
        matrix = np.zeros((stream.vertices,) * 2, bool)
        matrix[stream.src[rows], stream.dst[rows]] = True
        return (matrix | matrix.T)[pairs]

    for window, score in stream.windows(method):
        if (time := stream.times[window[0]]) >= last_three:
            now, before = linked(window), linked(stream.times == time - stream.width)
            p = score(*pairs)
            aucs.append([_sampled_auc(p[true], p[~now], random) for true in (now, now & ~before)])
    return np.mean(aucs, axis=0)


def _sampled_auc(true: np.ndarray, false: np.ndarray, random: np.random.Generator) -> float:
    labels = np.arange(2 * len(true)) < len(true)
    draws = (np.append(true, random.choice(false, len(true), replace=False)) for _ in range(_DRAWS))
    return float(np.mean([auc(scores, labels) for scores in draws]))


def roland(data: Path, methods: Sequence[Method] = METHODS) -> None:
    rows = []
    for name, published in ROLAND.items():
        stream = Stream(load(data, name), WEEK, directed=True)
        figures = [*(_roland_mrr(stream, each) for each in methods), published]
        rows.append([name, *(f"{each:.3f}" for each in figures)])
    _show("ROLAND's live update: MRR.", methods, rows)


def _roland_mrr(stream: Stream, method: Method) -> float:
    """As in the authors' code, only the sampled edges are no negatives, and a tie is a loss."""
    random, weeks = np.random.default_rng(0), []
    for window, score in stream.windows(method):
        sample = random.choice(window, max(len(window) // 10, 1), replace=False)
        sources, source = np.unique(stream.src[sample], return_inverse=True)
        best = np.zeros(len(sources))
        np.maximum.at(best, source, score(stream.src[sample], stream.dst[sample]))
        negatives = [
            random.choice(_non_neighbours(stream, sample, each), NEGATIVES) for each in sources
        ]
        losses = score(sources[:, None], np.array(negatives)) >= best[:, None]
        weeks.append(np.mean(1 / (1 + losses.sum(axis=1))))
    return float(np.mean(weeks))


def _non_neighbours(stream: Stream, rows: np.ndarray, source: int) -> np.ndarray:
    """Return all the data set's vertices that this source sends nothing to in these rows."""
    partners = stream.dst[rows][stream.src[rows] == source]
    return np.setdiff1d(np.arange(stream.vertices), np.append(partners, source))


def utg(data: Path, methods: Sequence[Method] = METHODS) -> None:
    stream = Stream(load(data, "collegemsg"), WEEK, directed=True)
    figures = [*(_utg_mrr(stream, each) for each in methods), UTG]
    _show("UTG's protocol: MRR.", methods, [["collegemsg", *(f"{x:.3f}" for x in figures)]])


def _utg_mrr(stream: Stream, method: Method) -> float:
    random, reciprocals = np.random.default_rng(0), []
    trained, tested = stream.times[0] + np.array([0.7, 0.85]) * np.ptp(stream.times)
    for rows, score in stream.windows(method):
        window = rows[stream.times[rows] >= tested]
        for source in np.unique(stream.src[window]):
            allowed = _non_neighbours(stream, window, source)
            past = np.intersect1d(
                allowed, stream.dst[(stream.src == source) & (stream.times < trained)]
            )
            past = random.permutation(past)[: NEGATIVES // 2]
            others = random.permutation(np.setdiff1d(allowed, past))[: NEGATIVES - len(past)]
            true = np.unique(stream.dst[window][stream.src[window] == source])
            p = score(source, np.concatenate([true, past, others]))
            reciprocals += (1 / ranks(p[: len(true)], p[None, len(true) :])).tolist()
    return float(np.mean(reciprocals))


def heuristic_alone(data: Path) -> None:
    """Print the three tables without streamdeen's column, which takes most of their time."""
    for protocol in (euler, roland, utg):
        protocol(data, [heuristic])


def _show(title: str, methods: Sequence[Method], rows: list[list[str]]) -> None:
    show(title, ["data", *(each.__name__ for each in methods), "published best"], rows)
