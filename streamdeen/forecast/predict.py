"""The probability of a pair in one coming window, from all that was known before it.

Rank each source's candidates into the two lists that are published.
"""

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np
from scipy.special import expit

from streamdeen.arrays.kernels import kernel
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.arrays.sets import marked
from streamdeen.arrays.top import best_of_rows, largest, ranked_in_rows, runs
from streamdeen.forecast.blend import Blend
from streamdeen.forecast.candidates import CandidateGenerator, Candidates
from streamdeen.forecast.features import FeatureBuilder
from streamdeen.forecast.graph import PairIndex, pair_index
from streamdeen.forecast.memory import PairMemory
from streamdeen.model.types import PredictiveDistribution
from streamdeen.settings import Settings
from streamdeen.stream.pairs import pair_ends, pair_keys

T = TypeVar("T")

_BATCH = 512


def in_batches(work: Callable[[np.ndarray], T], sources: np.ndarray) -> list[T]:
    """Batches bound the memory that candidates take. An empty first one builds what all share."""
    batches = [sources[span] for span in spans(len(sources), _BATCH)]
    return [work(sources[:0]), *in_threads(work, batches)]


class LinkPredictor:
    has_two_views: ClassVar[bool] = True
    """Whether the scores from the two ends of an unordered pair estimate the same thing."""

    def __init__(
        self,
        memory: PairMemory,
        predictive: PredictiveDistribution,
        weights: Blend,
        start: int,
        settings: Settings,
    ) -> None:
        self.memory, self.predictive, self.settings = memory, predictive, settings
        self._blend, self._start = weights, start

    @cached_property
    def met(self) -> PairIndex:
        return pair_index(self.memory)

    @cached_property
    def describer(self) -> FeatureBuilder:
        weights = np.array([head.mean for head in self._blend], np.float32)
        window = self._start, self.settings.window
        return FeatureBuilder(self.memory, self.met, self.predictive, weights, window)

    @cached_property
    def _proposer(self) -> CandidateGenerator:
        return CandidateGenerator(
            self.memory, self.met, self.predictive, self._has_role(-1), self.settings
        )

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
            return -np.expm1(-self.predictive.rate(candidates.src, candidates.dst))
        return expit(self.describer.logits(candidates))

    def score_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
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


_SPARE = 5
"""Extra places on a shortlist, for pairs that rise once both their ends have been heard."""
_DIGITS = 4
_LEAST, _MOST = 1e-12, 1 - 10.0**-_DIGITS
_FAINTEST = 1e-37
_POWERS = 10.0 ** np.arange(20)


class Links(NamedTuple):
    """Sorted by source, and then by falling probability."""

    src: np.ndarray
    dst: np.ndarray
    p: np.ndarray

    def take(self, rows: np.ndarray) -> "Links":
        return Links(*(column[rows] for column in self))


class Forecast(NamedTuple):
    sources: np.ndarray
    links: Links
    new_links: Links


def no_forecast() -> Forecast:
    none = np.zeros(0, np.int32)
    return Forecast(none, *[Links(none, none, np.zeros(0))] * 2)


def rank(scorer: LinkPredictor, sources: np.ndarray | None = None) -> Forecast:
    """For these sorted sources, or else for as many of the likeliest as the settings allow."""
    settings = scorer.settings
    sources = _likeliest_sources(scorer) if sources is None else sources

    def shortlist(batch: np.ndarray) -> tuple[np.ndarray, ...]:
        candidates = scorer.candidates(batch)
        p = np.maximum(scorer.probability(candidates), _FAINTEST, dtype=np.float32)
        offsets, new = runs(candidates.src), candidates.rows < 0
        lists = [best_of_rows(offsets, p * own, settings.top_k + _SPARE) for own in (new, ~new)]
        kept = np.flatnonzero(marked(len(p), *lists))
        return candidates.src[kept], candidates.dst[kept], p[kept], new[kept]

    *columns, new = map(np.concatenate, zip(*in_batches(shortlist, sources), strict=True))
    links = Links(*columns)
    if not settings.ordered and scorer.has_two_views:
        links = _symmetrised(links, scorer.memory.vertices)
    lists = in_threads(
        lambda p: _best(links._replace(p=p), settings.top_k), [links.p, links.p * new]
    )
    return Forecast(sources, *lists)


def _likeliest_sources(scorer: LinkPredictor) -> np.ndarray:
    sources, predictive = scorer.sources(), scorer.predictive
    if len(sources) <= scorer.settings.max_sources:
        return sources
    activity = np.einsum("vm,m->v", predictive.shares[:, 0], predictive.weights)[sources]
    return np.sort(sources[largest(activity, scorer.settings.max_sources)])


def _symmetrised(links: Links, vertices: int) -> Links:
    """A pair on the shortlists of both its ends gets one probability, their mean."""
    offsets = np.searchsorted(links.src, np.arange(vertices + 1, dtype=np.int32))
    p = links.p.copy()
    in_threads(
        lambda span: _average_views(links, offsets, p, span.start, span.stop), spans(len(p), 2**16)
    )
    return links._replace(p=p)


@kernel
def _average_views(links: Links, offsets: np.ndarray, p: np.ndarray, first: int, end: int) -> None:
    for link in range(first, end):
        src, dst = links.src[link], links.dst[link]
        if src < dst:
            for other in range(offsets[dst], offsets[dst + 1]):
                if links.dst[other] == src:
                    p[link] = p[other] = (links.p[link] + links.p[other]) / 2


def _best(links: Links, limit: int) -> Links:
    """Of those with a probability above zero."""
    best = links.take(ranked_in_rows(runs(links.src), links.p, limit))
    p = np.clip(best.p.astype(np.float64), _LEAST, _MOST)
    scale = _POWERS[(_DIGITS - 1 - np.floor(np.log10(p))).astype(np.intp)]
    return best._replace(p=np.round(p * scale) / scale)
