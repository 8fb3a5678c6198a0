"""Predict the links of the coming window.

A `LinkPredictor` gives the probability that a pair meets in the window, and `ranking` uses it to
make a `Forecast`. An undirected pair is scored from each of its ends, and its probability is the
mean of the two, in the lists and wherever else it is asked for.
"""

import copy
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np

from streamdeen.arrays.resources import in_threads, spans
from streamdeen.arrays.sets import ranges
from streamdeen.arrays.top import run_offsets
from streamdeen.forecast import floods, volume
from streamdeen.forecast.blend import Blend
from streamdeen.forecast.calibration import Calibrations, corrected
from streamdeen.forecast.candidates import CandidateGenerator, Candidates
from streamdeen.forecast.features import FeatureBuilder, FeatureInputs
from streamdeen.forecast.floods import Floods
from streamdeen.forecast.graph import (
    PairIndex,
    empty_adjacency,
    pair_index,
    pair_weights,
    walk_graphs,
)
from streamdeen.forecast.level import Level
from streamdeen.forecast.memory import RECEIVER, SENDER, PairMemory
from streamdeen.forecast.model_features import model_tables
from streamdeen.forecast.volume import Volume
from streamdeen.model.types import PredictiveDistribution
from streamdeen.settings import Settings
from streamdeen.stream.pairs import pair_ends, pair_keys

T = TypeVar("T")
_Components: TypeAlias = tuple[CandidateGenerator, FeatureBuilder | None]

SOURCES_PER_BATCH = 512
_SIGNIFICANT_DIGITS = 4
_MIN_PUBLISHED, _MAX_PUBLISHED = 1e-12, 1 - 10.0**-_SIGNIFICANT_DIGITS
_POWERS_OF_TEN = 10.0 ** np.arange(20)


class Links(NamedTuple):
    """Predicted links. In a forecast they are sorted by source, and then by falling probability."""

    src: np.ndarray
    dst: np.ndarray
    p: np.ndarray  # the probability that the pair meets in the window

    def take(self, rows: np.ndarray) -> "Links":
        """Return the links that these indices or this mask select."""
        return Links(*(column[rows] for column in self))


class Forecast(NamedTuple):
    """The ranked lists for one window of one network."""

    sources: np.ndarray  # the sorted vertices that were forecast for
    links: Links  # up to `top_k` likeliest targets of each source
    new_links: Links  # up to `top_k` likeliest targets that the source has never met


def no_forecast() -> Forecast:
    """Return a forecast with no sources and no links."""
    none = np.zeros(0, np.int32)
    return Forecast(none, *[Links(none, none, np.zeros(0))] * 2)


def listed_probability(forecast: Forecast, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
    """Return the probability of each pair in either list of its source, or zero if in neither."""
    p = np.zeros(len(src))
    for links, span in product((forecast.links, forecast.new_links), spans(len(src))):
        first, end = np.searchsorted(links.src, np.array([src[span], src[span] + 1], np.int32))
        pairs, rows = np.repeat(np.arange(len(first)), end - first), ranges(first, end)
        found = links.dst[rows] == dst[span][pairs]
        p[span][pairs[found]] = links.p[rows[found]]
    return p


class Knowledge(NamedTuple):
    """What is known of a network before a window, as far as a predictor needs it."""

    memory: PairMemory
    predictive: PredictiveDistribution
    two_sided: PredictiveDistribution | None  # only the blend uses this and the following
    blend: Blend
    volume: Volume
    level: Level
    calibrations: Calibrations
    floods: Floods


class LinkPredictor:
    """Gives the probability that pairs meet in the window that begins at the time `start`.

    The setting `scorer` chooses between the blend and the model alone. Creating a predictor is
    cheap, because the structures that scoring needs are built on first use. None of them is a
    `cached_property`, since in Python 3.11 that has one lock for all instances. A query that came
    to build one would hold up the thread that is making the next forecast.
    """

    averages_both_ends: ClassVar[bool] = True
    """Whether the scores of an undirected pair from its two ends estimate the same probability."""

    def __init__(self, known: Knowledge, start: int, settings: Settings) -> None:
        self.memory, self.predictive, self.settings = known.memory, known.predictive, settings
        self.known, self._start = known, start
        self._allowed: dict[int, np.ndarray] = {}
        self._index: PairIndex | None = None
        self._standing: np.ndarray | None = None
        self._components: _Components | None = None

    def restricted(self, sources: np.ndarray, targets: np.ndarray | None = None) -> "LinkPredictor":
        """Return a predictor whose sources and targets are only those that these masks mark."""
        predictor = type(self)(self.known, self._start, self.settings)
        predictor._allowed = {SENDER: sources} | ({} if targets is None else {RECEIVER: targets})
        return predictor

    def at_level(self, level: Level) -> "LinkPredictor":
        """Return a predictor with another level, which shares all that this one has built."""
        predictor = copy.copy(self)
        predictor.known = self.known._replace(level=level)
        return predictor

    @property
    def index(self) -> PairIndex:
        """Each source's past partners."""
        if self._index is None:
            self._index = pair_index(self.memory)
        return self._index

    @property
    def standing(self) -> np.ndarray:
        """Each vertex's weight in what is learned; see `floods`."""
        if self._standing is None:
            self._standing = self.memory.standing()
        return self._standing

    @property
    def features(self) -> FeatureBuilder:
        """The builder of the blend's features. There is none if the model scores alone."""
        _, features = self.prepare()
        assert features is not None
        return features

    def sources(self) -> np.ndarray:
        """Return the sorted vertices that can be the source of a link."""
        return np.flatnonzero(self._has_role(SENDER)).astype(np.int32)

    def targets(self) -> np.ndarray:
        """Return the sorted vertices that can be the target of a link."""
        return np.flatnonzero(self._has_role(RECEIVER))

    def activity(self) -> np.ndarray:
        """Return the share of the window's edges that the model expects each vertex to send."""
        return np.einsum("vm,m->v", self.predictive.shares[:, SENDER], self.predictive.weights)

    def candidates(self, sources: np.ndarray) -> Candidates:
        """Return the pairs worth scoring for one batch of sorted sources; see `in_batches`."""
        generator, _ = self.prepare()
        return generator.propose(sources)

    def candidates_and(
        self, sources: np.ndarray, keys: np.ndarray
    ) -> tuple[Candidates, np.ndarray]:
        """Return the sources' candidates with their pairs among `keys`, and mark the former."""
        generator, _ = self.prepare()
        return generator.propose_with(sources, keys)

    def scores(self, candidates: Candidates) -> np.ndarray:
        """Return the blend's logits, or the model's rates, as seen from the candidates' sources."""
        if self.settings.scorer == "model":
            return self.predictive.rate(candidates.src, candidates.dst)
        return self.features.logits(candidates)

    def probability_from(
        self, scores: np.ndarray, src: np.ndarray, dst: np.ndarray, has_met: np.ndarray
    ) -> np.ndarray:
        """Turn the `scores` of these pairs into probabilities."""
        if self.settings.scorer == "model":  # of at least one edge, for a Poisson count
            return -np.expm1(-scores)
        (ordinary, of_surges), surging = self.known.calibrations, self.is_of_surge(src, dst)
        p = corrected(ordinary, scores + self.known.level.shift)
        p[surging] = corrected(of_surges, scores[surging])
        if len(self.known.floods.targets):
            rates = self.known.floods.rates_of(src, dst, directed=self.settings.ordered)
            p += (1 - p) * rates * has_met
        return p

    def probability(self, candidates: Candidates) -> np.ndarray:
        """Return the probability that each candidate meets, as seen from its source."""
        src, dst, rows, _ = candidates
        return self.probability_from(self.scores(candidates), src, dst, rows >= 0)

    def is_of_surge(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Mark the pairs of which an end came in a surge, and has not been seen since."""
        return floods.is_of_surge(self.standing, src, dst)

    def is_ordinary(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Mark the pairs that belong neither to a surge nor to a flooded target."""
        rates = self.known.floods.rates_of(src, dst, directed=self.settings.ordered)
        return (rates == 0) & ~self.is_of_surge(src, dst)

    def score_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return the probability of any pairs of known vertices, given in any order."""
        directions = [pair_keys(src, dst)]
        if not self.settings.ordered:
            directions.append(pair_keys(dst, src))
        keys, inverse = np.unique(directions, return_inverse=True)
        src, dst = pair_ends(keys)
        scores, has_met = self.scores_from_sources(src, dst), self.memory.rows_of(src, dst) >= 0
        return self.probability_from(scores, src, dst, has_met)[inverse].mean(axis=0)

    def scores_from_sources(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return the `scores` of any pairs of known vertices, which are sorted by source."""
        cuts = run_offsets(src)[SOURCES_PER_BATCH:-1:SOURCES_PER_BATCH]
        batches = list(zip(np.split(src, cuts), np.split(dst, cuts), strict=True))
        self.prepare()
        scores = in_threads(
            lambda pairs: self.scores(self.as_candidates(*pairs)), batches, when=len(cuts) > 0
        )
        return np.concatenate(scores)

    def as_candidates(self, src: np.ndarray, dst: np.ndarray) -> Candidates:
        """Turn any pairs of known vertices into candidates. It is faster if they are sorted."""
        generator, _ = self.prepare()
        return generator.from_pairs(src, dst)

    def prepare(self) -> _Components:
        """Return the structures that scoring needs, and build them if this is the first call."""
        self._components = self._components or self._build_components()
        return self._components

    def _build_components(self) -> _Components:
        """Build the candidate generator and the feature builder from one pass over the pairs.

        Each intermediate has an entry for every pair, so it is freed before the next stage
        allocates its own arrays.
        """
        known, memory, index, start = self.known, self.memory, self.index, self._start
        weights = pair_weights(memory, start)
        generator = partial(
            CandidateGenerator,
            memory,
            index,
            is_target=self._has_role(RECEIVER),
            start=start,
            settings=self.settings,
        )
        if known.two_sided is None:  # the model alone has no use for walks
            no_walks = (empty_adjacency(memory.vertices),)
            return generator(weights.strength, no_walks, [known.predictive]), None

        graphs = walk_graphs(index, weights, self.standing, directed=memory.is_directed)
        candidates = generator(
            weights.strength, graphs.transitions, [known.predictive, known.two_sided]
        )
        partners = index.adjacency(weights.lasting)
        del weights
        model = model_tables(memory, partners, known.predictive, self.standing.sum())
        # The two-sided model learns from first meetings, so every partner counts about the same.
        partners = partners._replace(values=np.minimum(partners.values, 1))
        if memory.is_directed:
            partners = partners.plus_transpose(directed=True)
        two_sided = model_tables(memory, partners, known.two_sided, self.standing.sum())
        del partners
        end = self.settings.grid.end_of(start)
        expected = volume.features(known.volume, start, end)
        inputs = FeatureInputs(
            memory, model, two_sided, graphs.stationary, expected, start, end - start
        )
        blend = np.array([head.mean for head in known.blend], np.float32)
        return candidates, FeatureBuilder(inputs, blend)

    def _has_role(self, role: int) -> np.ndarray:
        """Mark the vertices that can take a role. In a bipartite network, they must have had it."""
        allowed = self._allowed.get(role, np.ones(self.memory.vertices, bool))
        if not self.settings.bipartite:
            return allowed
        return allowed & self.memory.roles[role].map(lambda rows: rows["total"] > 0)


def in_batches(function: Callable[[np.ndarray], T], sources: np.ndarray) -> list[T]:
    """Apply `function` to batches of sources on several threads, and return the results in order.

    Batches bound the memory that candidates take. If there are several, an empty one runs first, on
    the calling thread, so that the predictor builds its shared structures only once.
    """
    if len(sources) <= SOURCES_PER_BATCH:
        return [function(sources)]
    batches = [sources[span] for span in spans(len(sources), SOURCES_PER_BATCH)]
    return [function(sources[:0]), *in_threads(function, batches)]


def rounded(p: np.ndarray) -> np.ndarray:
    """Clip and round probabilities for publishing."""
    p = np.clip(p.astype(np.float32).astype(np.float64), _MIN_PUBLISHED, _MAX_PUBLISHED)
    scale = _POWERS_OF_TEN[(_SIGNIFICANT_DIGITS - 1 - np.floor(np.log10(p))).astype(np.intp)]
    return np.round(p * scale) / scale
