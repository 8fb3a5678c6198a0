"""The probability of a pair in one coming window, from all that was known before it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np
import pyarrow as pa

from streamdeen.forecast import blend
from streamdeen.forecast.blend import Blend
from streamdeen.forecast.candidates import Candidates, Proposer
from streamdeen.forecast.features import Describer
from streamdeen.forecast.memory import Memory
from streamdeen.model.outlook import Outlook
from streamdeen.settings import Settings
from streamdeen.stream.pairs import pair_ends, pair_keys

T = TypeVar("T")

_BATCH = 1024
_MOST_THREADS = 8


def in_batches(work: Callable[[np.ndarray], T], sources: np.ndarray) -> list[T]:
    """Batches bound the memory that candidates take, and use several cores: NumPy frees the GIL."""
    batches = [sources[first : first + _BATCH] for first in range(0, len(sources), _BATCH)]
    if len(batches) < 2:
        return list(map(work, batches))
    with ThreadPoolExecutor(min(pa.cpu_count(), _MOST_THREADS)) as pool:
        return list(pool.map(work, batches))


class Scorer:
    has_two_views: ClassVar[bool] = True
    """Whether the scores from the two ends of an unordered pair estimate the same thing."""

    def __init__(
        self, memory: Memory, outlook: Outlook, weights: Blend, start: int, settings: Settings
    ) -> None:
        self.memory, self.outlook, self.settings = memory, outlook, settings
        self._blend, self._start = weights, start

    @cached_property
    def describer(self) -> Describer:
        width, directed = self.settings.window, self.settings.ordered
        return Describer(self.memory, self.outlook, self._start, width, directed=directed)

    @cached_property
    def _proposer(self) -> Proposer:
        return Proposer(self.memory, self.outlook, self.settings)

    def sources(self) -> np.ndarray:
        """The vertices that can be forecast for."""
        return np.flatnonzero((self.memory.senders.total > 0) | (not self.settings.bipartite))

    def targets(self) -> np.ndarray:
        return np.flatnonzero(self._proposer.targets)

    def candidates(self, sources: np.ndarray) -> Candidates:
        """For one batch of sorted sources; see `in_batches`."""
        return self._proposer.propose(sources)

    def probability(self, candidates: Candidates) -> np.ndarray:
        if self.settings.scorer == "model":
            return -np.expm1(-self.outlook.rate(candidates.src, candidates.dst))
        return blend.probability(self._blend, *self.describer.describe(candidates))

    def any_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Score known vertices in any order. An unordered pair gets the mean of its two views."""
        views = [pair_keys(src, dst), pair_keys(dst, src)][: 2 - self.settings.ordered]
        keys, places = np.unique(views, return_inverse=True)
        src, dst = pair_ends(keys)
        cuts = np.unique(src, return_index=True)[1][_BATCH::_BATCH]
        batches = map(self._proposer.adopt, np.split(src, cuts), np.split(dst, cuts))
        return np.concatenate([self.probability(each) for each in batches])[places].mean(axis=0)
