"""Plant made-up behaviour in real windows, and see which scores tell it from the real vertices.

Each plant is added to its window alone, and nothing learns from it.
"""

import copy
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from streamdeen.forecast.network import Network
from streamdeen.forecast.surprises.tally import PAIR, SENT, VERTEX, kinds_of
from streamdeen.pipeline.alarms.account import Account, raise_alarms
from streamdeen.pipeline.alarms.watch import Watch
from streamdeen.settings import Settings
from streamdeen.stream.events import make_events
from streamdeen.stream.pairs import is_on_src_side, mark_side, pair_ends, unmark_sides

RATE = 0.01
PLANTS = {"meets five strangers": 20, "meets twenty new ids": 3, "is new and meets ten": 3}
"""What a planted vertex does, and how many are planted in each window."""
METHODS = ("streamdeen", "new partners", "degree", "log loss")


class Trial:
    """Collects each method's scores of a stream's real vertices and of its plants."""

    def __init__(self, settings: Settings) -> None:
        self.windows = 0
        self._settings, self._random = settings, np.random.default_rng(0)
        self._real: dict[str, list[np.ndarray]] = defaultdict(list)
        self._planted: dict[tuple[str, str], list[float]] = defaultdict(list)
        self._degrees = np.zeros((2, 0))  # each vertex's summed degree, and its active windows

    def add(self, before: Network, real: Watch, account: Account, *, is_planted: bool) -> None:
        """Score the window that `real` has watched: as it was, and perhaps with each plant."""
        active, by_method = self._scores(before, real)
        if is_planted:
            self.windows += 1
            for method, scores in by_method.items():
                self._real[method].append(scores)
            for plant, vertex, partners in self._plants(before, real):
                self._try(plant, vertex, partners, before, real, account)
        cases = real.tally.cases[kinds_of(real.tally.cases["key"]) == VERTEX]
        self._degrees = np.pad(self._degrees, [(0, 0), (0, len(real.ids) - self._degrees.shape[1])])
        self._degrees[0, active] += cases["measures"][:, SENT:].sum(axis=1)
        self._degrees[1, active] += 1

    def _try(
        self,
        plant: str,
        vertex: str,
        partners: list[str],
        before: Network,
        real: Watch,
        account: Account,
    ) -> None:
        """Add one plant to a copy of a window, at times that are spread over it."""
        watch = copy.copy(real)
        watch.tally = copy.copy(real.tally)
        watch.tally.cases, watch.tally.judged = real.tally.cases.copy(), real.tally.judged.copy()
        times = self._random.uniform(real.start, real.end, len(partners))
        watch.add(make_events([vertex] * len(partners), partners, times))
        active, by_method = self._scores(before, watch)
        held_as = mark_side(pa.array([vertex]), "src")[0] if self._settings.bipartite else vertex
        row = np.searchsorted(active, watch.ids.index(held_as).as_py())
        for method, scores in by_method.items():
            self._planted[plant, method].append(scores[row])
        found = watch.so_far()
        found = found.take(np.flatnonzero(kinds_of(found.cases["key"]) == VERTEX))
        alarms = raise_alarms(account, watch, [found])[1].by_kind["vertex"].published
        self._planted[plant, "live"].append(any(each["src"] == vertex for each in alarms))

    def caught(self, plant: str, method: str) -> str:
        """Return the share of plants above the cut that exactly `RATE` of real vertices pass.

        Scores that equal the cut pass by lot. The method "live" is the detector as it runs.
        """
        planted = np.array(self._planted[plant, method])
        if method == "live":
            return f"{planted.mean():.1%}"
        real = np.concatenate(self._real[method])
        cut = np.quantile(real, 1 - RATE, method="inverted_cdf")
        lot = (RATE - (real > cut).mean()) / (real == cut).mean()
        return f"{(planted > cut).mean() + lot * (planted == cut).mean():.1%}"

    def _plants(self, before: Network, real: Watch) -> Iterator[tuple[str, str, list[str]]]:
        """Yield each plant's kind, and the ids of its vertex and of its added partners."""
        keys, random, known = real.tally.cases["key"], self._random, len(before.ids)
        src, dst = pair_ends(keys[kinds_of(keys) != VERTEX])
        active = np.unique(src if self._settings.ordered else np.append(src, dst))
        active, targets, ids = (
            random.permutation(active[active < known]),
            np.arange(known),
            before.ids,
        )
        if self._settings.bipartite:
            targets, ids = targets[~np.asarray(is_on_src_side(ids))], unmark_sides(ids)

        def some_of(vertices: np.ndarray, count: int) -> list[str]:
            return list(ids.take(random.choice(vertices, count, replace=False)).to_pylist())

        strangers, new_ids, new_vertex = PLANTS
        for vertex in active[: PLANTS[strangers]]:
            own = np.full(len(targets), vertex)
            met = (before.memory.rows_of(own, targets) >= 0) | (targets == vertex)
            met |= np.isin(targets, np.append(dst[src == vertex], src[dst == vertex]))
            if (~met).sum() >= 5:
                yield strangers, ids[vertex].as_py(), some_of(targets[~met], 5)
        for vertex in active[: PLANTS[new_ids]]:
            yield new_ids, ids[vertex].as_py(), [f"planted {number}" for number in range(20)]
        for _ in range(PLANTS[new_vertex] if len(targets) >= 10 else 0):
            yield new_vertex, "planted", some_of(targets, 10)

    def _scores(self, before: Network, watch: Watch) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the active vertices, and their scores by each of the `METHODS`."""
        cases, known = watch.tally.cases, len(before.ids)
        vertices, pairs = (cases[kinds_of(cases["key"]) == kind] for kind in (VERTEX, PAIR))
        (active, _), (src, dst) = pair_ends(vertices["key"]), pair_ends(pairs["key"])
        places = np.searchsorted(active, np.append(src, dst))

        def summed(values: np.ndarray) -> np.ndarray:
            return np.bincount(places, np.tile(values, 2))

        degrees = np.pad(self._degrees, [(0, 0), (0, 1)])
        total, windows = degrees.take(active, axis=1, mode="clip")
        average = total / np.maximum(windows, 1)
        scores = (
            vertices["who"],
            summed(before.memory.rows_of(src, dst) < 0),
            (np.bincount(places) - average) / np.sqrt(average + 1),
            summed(np.maximum(-np.log(pairs["p"]) - 4, 0) * (np.maximum(src, dst) < known)),
        )
        return active, dict(zip(METHODS, scores, strict=True))
