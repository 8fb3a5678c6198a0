"""How a network went, window by window, and how many windows become few points."""

import math
from typing import NamedTuple

import numpy as np


class Course(NamedTuple):
    """The windows that had events. Nothing here has a row for each vertex."""

    width: int
    starts: np.ndarray  # [window]
    pairs: np.ndarray  # [window]
    vertices: np.ndarray  # at the window's end: [window]
    new_vertices: np.ndarray  # [window]
    shares: np.ndarray  # of the window's pairs: [window, community]
    leaders: dict[int, list[str]]  # by community

    @property
    def start(self) -> int:
        return int(self.starts[0])

    @property
    def end(self) -> int:
        return int(self.starts[-1]) + self.width

    def communities(self) -> dict[int, float]:
        """The share of all pairs of each community that has any, largest first."""
        overall = self.pairs @ self.shares / self.pairs.sum()
        order = np.argsort(-overall, kind="stable").tolist()
        return {number: float(overall[number]) for number in order if overall[number]}


class Link(NamedTuple):
    src: str
    dst: str
    p: float


class Periods:
    """At most `most` periods of equally many windows. One without a value has NaN."""

    def __init__(self, starts: np.ndarray, width: int, most: int) -> None:
        first, end = int(starts[0]), int(starts[-1]) + width
        self.windows = math.ceil((end - first) / width / most)
        self.edges = np.append(range(first, end, self.windows * width), end)
        self.middles = (self.edges[:-1] + self.edges[1:]) / 2
        self._period = np.searchsorted(self.edges, starts, side="right") - 1

    def ratio(self, above: np.ndarray, below: np.ndarray) -> np.ndarray:
        """Of each period's sums, over the windows in which `above` is not NaN."""
        known = ~np.isnan(above)
        top, bottom = (
            np.bincount(self._period[known], each[known], len(self.middles))
            for each in (above, below)
        )
        return np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > 0)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.ratio(values, np.ones(len(values)))

    def latest(self, values: np.ndarray) -> np.ndarray:
        """The last value by the end of each period."""
        return values[np.searchsorted(self._period, range(len(self.middles)), side="right") - 1]
