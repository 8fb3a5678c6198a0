"""Score a forecast against the window that it was made for."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.sets import find
from streamdeen.forecast.memory import PairMemory
from streamdeen.forecast.predict import Forecast, Links
from streamdeen.stream.pairs import Pairs, pair_keys

BINS = 10


class Score(NamedTuple):
    """Counts that add up over windows. Only pairs of vertices that were both known count."""

    pairs: int
    hits: int
    new_pairs: int
    new_hits: int
    listed: np.ndarray  # the entries of `links`, by their probability: [bin]
    expected: np.ndarray  # the sum of their probabilities: [bin]
    observed: np.ndarray  # those that came true: [bin]

    @property
    def recall(self) -> float | None:
        return self.hits / self.pairs if self.pairs else None

    @property
    def new_recall(self) -> float | None:
        return self.new_hits / self.new_pairs if self.new_pairs else None

    @property
    def ece(self) -> float | None:
        """The gap between expected and observed links, summed over bins, per expected link."""
        mass = self.expected.sum()
        return float(np.abs(self.expected - self.observed).sum() / mass) if mass else None


def total_score(scores: Iterable[Score]) -> Score:
    nothing = Score(0, 0, 0, 0, *np.zeros((3, BINS)))
    return Score._make(map(sum, zip(nothing, *scores, strict=True)))


def score_forecast(forecast: Forecast, before: PairMemory, happened: Pairs) -> Score:
    """`happened` lists the window's pairs as `from_each_source` does."""
    known = np.maximum(happened.src, happened.dst) < before.vertices
    truth = pair_keys(happened.src, happened.dst)[known]

    def came_true(links: Links) -> np.ndarray:
        return find(truth, pair_keys(links.src, links.dst))[0]

    hit, p = came_true(forecast.links), forecast.links.p
    bins = np.minimum(p * BINS, BINS - 1).astype(int)
    return Score(
        pairs=len(truth),
        hits=int(hit.sum()),
        new_pairs=int((~find(before.keys, truth)[0]).sum()),
        new_hits=int(came_true(forecast.new_links).sum()),
        listed=np.bincount(bins, minlength=BINS),
        expected=np.bincount(bins, p, BINS),
        observed=np.bincount(bins, hit, BINS),
    )
