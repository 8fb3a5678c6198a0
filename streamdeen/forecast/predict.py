"""Predict the links of the coming window, and rank them into a forecast.

A `LinkPredictor` gives the probability that a pair meets in the window. `rank` uses it to make the
two lists that are published for each source: its likeliest links, and its likeliest new links.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np

from streamdeen.arrays.kernels import kernel
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.arrays.sets import mask_of, ranges
from streamdeen.arrays.top import best_of_rows, largest, ranked_in_rows, run_offsets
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
from streamdeen.forecast.memory import RECEIVER, SENDER, PairMemory
from streamdeen.forecast.model_features import model_tables
from streamdeen.forecast.volume import Volume
from streamdeen.model.types import PredictiveDistribution
from streamdeen.settings import Settings
from streamdeen.stream.pairs import pair_ends, pair_keys

T = TypeVar("T")
_Components: TypeAlias = tuple[CandidateGenerator, FeatureBuilder | None]

_SOURCES_PER_BATCH = 512
_SHORTLIST_MARGIN = 5
"""Places on a shortlist beyond `top_k`, for pairs that rise when their two scores are averaged."""
_SHORTLIST_FLOOR = 1e-37
"""Keeps a probability that underflows above zero, because a zero would never be selected."""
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

    def probability(self, candidates: Candidates) -> np.ndarray:
        """Return the probability that each candidate meets, as seen from its source."""
        if self.settings.scorer == "model":  # of at least one edge, for a Poisson count
            return -np.expm1(-self.predictive.rate(candidates.src, candidates.dst))
        src, dst, rows, _ = candidates
        logits, (ordinary, of_surges) = self.features.logits(candidates), self.known.calibrations
        p, surging = corrected(ordinary, logits), self.is_of_surge(src, dst)
        p[surging] = corrected(of_surges, logits[surging])
        if len(self.known.floods.targets):
            rates = self.known.floods.rates_of(src, dst, directed=self.settings.ordered)
            p += (1 - p) * rates * (rows >= 0)
        return p

    def is_of_surge(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Mark the pairs of which an end came in a surge, and has not been seen since."""
        return floods.is_of_surge(self.standing, src, dst)

    def score_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return the probability of any pairs of known vertices, given in any order.

        An undirected pair is scored from each of its ends, and gets the mean of the two.
        """
        directions = [pair_keys(src, dst)]
        if not self.settings.ordered:
            directions.append(pair_keys(dst, src))
        keys, inverse = np.unique(directions, return_inverse=True)
        src, dst = pair_ends(keys)
        _, source_starts = np.unique(src, return_index=True)
        cuts = source_starts[_SOURCES_PER_BATCH::_SOURCES_PER_BATCH]
        batches = map(self.as_candidates, np.split(src, cuts), np.split(dst, cuts))
        return np.concatenate([self.probability(each) for each in batches])[inverse].mean(axis=0)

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
    if len(sources) <= _SOURCES_PER_BATCH:
        return [function(sources)]
    batches = [sources[span] for span in spans(len(sources), _SOURCES_PER_BATCH)]
    return [function(sources[:0]), *in_threads(function, batches)]


def rank(predictor: LinkPredictor, sources: np.ndarray | None = None) -> Forecast:
    """Return the forecast for these sorted sources.

    By default it covers every source, or the `max_sources` that are expected to be most active.
    """
    settings = predictor.settings
    sources = _most_active_sources(predictor) if sources is None else sources

    def shortlist(batch: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return src, dst, p and `is_new` for each source's best new and best repeated links."""
        candidates = predictor.candidates(batch)
        p = np.maximum(predictor.probability(candidates), _SHORTLIST_FLOOR, dtype=np.float32)
        offsets, is_new = run_offsets(candidates.src), candidates.rows < 0
        length = settings.top_k + _SHORTLIST_MARGIN
        lists = [best_of_rows(offsets, p * mask, length) for mask in (is_new, ~is_new)]
        kept = np.flatnonzero(mask_of(len(p), *lists))
        return candidates.src[kept], candidates.dst[kept], p[kept], is_new[kept]

    *columns, is_new = map(np.concatenate, zip(*in_batches(shortlist, sources), strict=True))
    links = Links(*columns)
    if not settings.ordered and predictor.averages_both_ends:
        links = _symmetrised(links, predictor.memory.vertices)
    lists = in_threads(
        lambda p: _top_links(links._replace(p=p), settings.top_k),
        [links.p, links.p * is_new],
        when=len(sources) > _SOURCES_PER_BATCH,
    )
    return Forecast(sources, *lists)


def _most_active_sources(predictor: LinkPredictor) -> np.ndarray:
    """Return, sorted, up to `max_sources` sources of which the model expects the most edges."""
    sources, predictive = predictor.sources(), predictor.predictive
    if len(sources) <= predictor.settings.max_sources:
        return sources
    activity = np.einsum("vm,m->v", predictive.shares[:, SENDER], predictive.weights)[sources]
    return np.sort(sources[largest(activity, predictor.settings.max_sources)])


def _symmetrised(links: Links, vertices: int) -> Links:
    """Give a pair that is on the shortlists of both its ends the mean of its two probabilities."""
    offsets = np.searchsorted(links.src, np.arange(vertices + 1, dtype=np.int32))
    p = links.p.copy()
    in_threads(
        lambda span: _average_with_reverse(links, offsets, p, span.start, span.stop),
        spans(len(p), 2**16),
    )
    return links._replace(p=p)


@kernel
def _average_with_reverse(
    links: Links, offsets: np.ndarray, p: np.ndarray, first: int, end: int
) -> None:
    """For links `first` up to `end`, write the mean of a link and its reverse to both, in `p`.

    Only the link with src < dst does the writing, so no two threads write the same entry.
    """
    for link in range(first, end):
        src, dst = links.src[link], links.dst[link]
        if src < dst:
            for other in range(offsets[dst], offsets[dst + 1]):
                if links.dst[other] == src:
                    p[link] = p[other] = (links.p[link] + links.p[other]) / 2


def _top_links(links: Links, limit: int) -> Links:
    """Return each source's `limit` likeliest links, with probabilities rounded for publishing.

    Links with a probability of zero are left out.
    """
    best = links.take(ranked_in_rows(run_offsets(links.src), links.p, limit))
    return best._replace(p=rounded(best.p))


def rounded(p: np.ndarray) -> np.ndarray:
    """Clip and round probabilities for publishing."""
    p = np.clip(p.astype(np.float32).astype(np.float64), _MIN_PUBLISHED, _MAX_PUBLISHED)
    scale = _POWERS_OF_TEN[(_SIGNIFICANT_DIGITS - 1 - np.floor(np.log10(p))).astype(np.intp)]
    return np.round(p * scale) / scale
