"""The probability of a pair in one coming window, from all that was known before it."""

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np
from scipy.special import expit

from streamdeen.arrays.threads import in_threads, spans
from streamdeen.forecast.blend import Blend
from streamdeen.forecast.candidates import Candidates, Proposer
from streamdeen.forecast.features import Describer
from streamdeen.forecast.memory import Memory
from streamdeen.forecast.ties import Listings, listings
from streamdeen.model.outlook import Outlook
from streamdeen.settings import Settings
from streamdeen.stream.pairs import pair_ends, pair_keys

T = TypeVar("T")

_BATCH = 512


def in_batches(work: Callable[[np.ndarray], T], sources: np.ndarray) -> list[T]:
    """Batches bound the memory that candidates take. An empty first one builds what all share."""
    batches = [sources[span] for span in spans(len(sources), _BATCH)]
    return [work(sources[:0]), *in_threads(work, batches)]


class Scorer:
    has_two_views: ClassVar[bool] = True
    """Whether the scores from the two ends of an unordered pair estimate the same thing."""

    def __init__(
        self, memory: Memory, outlook: Outlook, weights: Blend, start: int, settings: Settings
    ) -> None:
        self.memory, self.outlook, self.settings = memory, outlook, settings
        self._blend, self._start = weights, start

    @cached_property
    def met(self) -> Listings:
        return listings(self.memory)

    @cached_property
    def describer(self) -> Describer:
        weights = np.array([head.mean for head in self._blend], np.float32)
        window = self._start, self.settings.window
        return Describer(self.memory, self.met, self.outlook, weights, window)

    @cached_property
    def _proposer(self) -> Proposer:
        return Proposer(self.memory, self.met, self.outlook, self._has_role(-1), self.settings)

    def sources(self) -> np.ndarray:
        """The vertices that can be forecast for."""
        return np.flatnonzero(self._has_role(0)).astype(np.int32)

    def targets(self) -> np.ndarray:
        return np.flatnonzero(self._has_role(-1))

    def candidates(self, sources: np.ndarray) -> Candidates:
        """For one batch of sorted sources; see `in_batches`."""
        return self._proposer.propose(sources)

    def probability(self, candidates: Candidates) -> np.ndarray:
        if self.settings.scorer == "model":
            return -np.expm1(-self.outlook.rate(candidates.src, candidates.dst))
        return expit(self.describer.logits(candidates))

    def any_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Score known vertices in any order. An unordered pair gets the mean of its two views."""
        views = [pair_keys(src, dst), pair_keys(dst, src)][: 2 - self.settings.ordered]
        keys, places = np.unique(views, return_inverse=True)
        src, dst = pair_ends(keys)
        cuts = np.unique(src, return_index=True)[1][_BATCH::_BATCH]
        batches = map(self._proposer.adopt, np.split(src, cuts), np.split(dst, cuts))
        return np.concatenate([self.probability(each) for each in batches])[places].mean(axis=0)

    def _has_role(self, role: int) -> np.ndarray:
        if not self.settings.bipartite:
            return np.ones(self.memory.vertices, bool)
        return self.memory.roles[role].map(lambda rows: rows["total"] > 0)
