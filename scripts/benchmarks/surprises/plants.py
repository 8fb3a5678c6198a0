"""Plant made-up behaviour in real windows, and see which scores tell it from the real vertices.

Each plant is added to its window alone, and nothing learns from it.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from streamdeen.forecast import conformal
from streamdeen.forecast.lists import Links
from streamdeen.forecast.network import Network
from streamdeen.forecast.surprises import Outcome
from streamdeen.pipeline.working_set import WorkingSet
from streamdeen.settings import Settings
from streamdeen.stream.pairs import Pairs, is_on_src_side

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

    def observe(self, pairs: Pairs, vertices: int) -> None:
        """Add a window's degrees to the averages."""
        degrees = np.bincount(np.append(pairs.src, pairs.dst), minlength=vertices)
        grown = np.pad(self._degrees, [(0, 0), (0, vertices - self._degrees.shape[1])])
        self._degrees = grown + np.array([degrees, degrees > 0])

    def add(self, before: Network, working_set: WorkingSet, real: Outcome, vertices: int) -> None:
        """Score a window that ends with this many `vertices`: as it was, and with each plant."""
        assert before.detector is not None
        self.windows += 1
        for method, scores in self._scores(before, real)[1].items():
            self._real[method].append(scores)
        if not (plants := list(self._plants(before, real, vertices))):
            return
        sizes = [len(dst) for _, _, dst in plants]
        src = np.repeat([vertex for _, vertex, _ in plants], sizes)
        dst = np.concatenate([dst for _, _, dst in plants])
        p = working_set.score_as_published(before.forecast, src, dst)
        for (plant, vertex, dst), own in zip(plants, np.split(p, np.cumsum(sizes)), strict=False):
            added = Links(np.full(len(dst), vertex), dst, own)
            outcome = real._replace(pairs=Links(*map(np.append, real.pairs, added)))
            active, by_method = self._scores(before, outcome)
            row = np.searchsorted(active, vertex)
            for method, scores in by_method.items():
                self._planted[plant, method].append(scores[row])
            reference, ours = before.detector.vertex, by_method["streamdeen"]
            _, alarms = conformal.flag(reference, ours, RATE, self._random)
            self._planted[plant, "live"].append(row in alarms.rows)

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

    def _plants(
        self, before: Network, real: Outcome, unused: int
    ) -> Iterator[tuple[str, int, np.ndarray]]:
        """Yield each plant's kind, vertex and added partners. Numbers from `unused` on are free."""
        (src, dst, _), random = real.pairs, self._random
        active = np.unique(src if self._settings.ordered else np.append(src, dst))
        active, targets = random.permutation(active[active < real.known]), np.arange(real.known)
        if self._settings.bipartite:
            targets = targets[~np.asarray(is_on_src_side(before.ids))]
        strangers, new_ids, new_vertex = PLANTS
        for vertex in active[: PLANTS[strangers]]:
            own = np.full(len(targets), vertex)
            met = (before.memory.rows_of(own, targets) >= 0) | (targets == vertex)
            met |= np.isin(targets, np.append(dst[src == vertex], src[dst == vertex]))
            if (~met).sum() >= 5:
                yield strangers, vertex, random.choice(targets[~met], 5, replace=False)
        for vertex in active[: PLANTS[new_ids]]:
            yield new_ids, vertex, unused + np.arange(20)
        for _ in range(PLANTS[new_vertex] if len(targets) >= 10 else 0):
            yield new_vertex, unused, random.choice(targets, 10, replace=False)

    def _scores(
        self, before: Network, outcome: Outcome
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the active vertices, and their scores by each of the `METHODS`."""
        (src, dst, p), (active, ours) = outcome.pairs, outcome.vertex_scores()
        places = np.searchsorted(active, np.append(src, dst))

        def summed(values: np.ndarray) -> np.ndarray:
            return np.bincount(places, np.tile(values, 2))

        total, windows = self._degrees.take(active, axis=1, mode="clip") * (active < outcome.known)
        average = total / np.maximum(windows, 1)
        scores = (
            ours,
            summed(before.memory.rows_of(src, dst) < 0),
            (np.bincount(places) - average) / np.sqrt(average + 1),
            summed(np.maximum(-np.log(p) - 4, 0) * (np.maximum(src, dst) < outcome.known)),
        )
        return active, dict(zip(METHODS, scores, strict=True))
