"""The `Scorer`, which gives the probability that pairs meet in the coming window.

The rest of the code ranks, explains and learns through this interface, and never asks which scorer
it has. `scorers` has those that a user can choose, and the backtest adds its baselines.

An undirected pair is scored from each of its ends, and its probability is the mean of the two, in
the lists and wherever else it is asked for.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from streamdeen.arrays.resources import in_threads, spans
from streamdeen.arrays.top import run_offsets
from streamdeen.forecast.candidates import CandidateGenerator, Candidates
from streamdeen.forecast.features import Feature
from streamdeen.forecast.graph import Adjacency, PairIndex, pair_index
from streamdeen.forecast.lists import Shortlists
from streamdeen.forecast.memory import RECEIVER, SENDER
from streamdeen.forecast.network import Network
from streamdeen.model.online import predictive_distribution
from streamdeen.model.types import PredictiveDistribution
from streamdeen.settings import Settings
from streamdeen.stream.pairs import Pairs, pair_ends, pair_keys

T = TypeVar("T")

SOURCES_PER_BATCH = 512


class LinearForm(NamedTuple):
    """A scorer's log-odds as a weighted sum of features, from which a pair is explained."""

    features: tuple[Feature, ...]
    weights: np.ndarray  # [head, feature]; a second head is for the pairs that have met


class Learned(NamedTuple):
    """What a scorer took from a window."""

    components: dict[str, Any]  # the fields of the `Network` that it has changed, by name
    flooded_targets: int = 0


class Scorer(ABC):
    """Scores the pairs of a network for the window that it forecasts.

    A subclass gives `scores` and `probability_from`. It may replace the choice of candidates, set
    the level of its probabilities, learn from each window, and explain itself.

    Creating a scorer is cheap, because the structures that it needs are built on first use. None of
    them is a `cached_property`, since in Python 3.11 that has one lock for all instances. A query
    that came to build one would hold up the thread that is making the next forecast.
    """

    name: ClassVar[str]
    models: ClassVar[tuple[str, ...]] = ("model",)
    """Those of `network.MODELS` that it reads. A network fits only those of its own scorer."""
    needs_thorough_fit: ClassVar[bool] = False
    """Whether the paper's model is worth more sweeps, since nothing makes up for its errors."""
    keeps_floods_apart: ClassVar[bool] = False
    """Whether a surge of new vertices is kept from the models; see `floods`."""
    averages_both_ends: ClassVar[bool] = True
    """Whether the scores of an undirected pair from its two ends estimate the same probability."""

    def __init__(
        self,
        network: Network,
        settings: Settings,
        predictives: Mapping[str, PredictiveDistribution] | None = None,
        allowed: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        """`predictives` replace those of the `models`, and `allowed` masks a role's vertices."""
        assert network.start is not None
        self.network, self.settings = network, settings
        self.memory, self.start = network.memory, network.start
        self.predictives = predictives or {
            name: predictive_distribution(network.models[name]) for name in self.models
        }
        self._allowed = allowed or {}
        self._index: PairIndex | None = None
        self._standing: np.ndarray | None = None
        self._built: CandidateGenerator | None = None

    @abstractmethod
    def scores(self, candidates: Candidates) -> np.ndarray:
        """Score each candidate as seen from its source. This is the costly part."""

    @abstractmethod
    def probability_from(
        self, scores: np.ndarray, src: np.ndarray, dst: np.ndarray, has_met: np.ndarray
    ) -> np.ndarray:
        """Turn the `scores` of these pairs into probabilities."""

    def levelled(self, lists: Shortlists) -> Self:
        """Return the scorer that gives these lists their probabilities, with its network's level.

        It shares all that this one has built.
        """
        return self

    def learn(self, before: Network, happened: Pairs, in_own_numbers: Pairs) -> Learned:
        """Learn from the outcome of the forecast in `before`, which this scorer made.

        If it did so on a subnetwork, it has its own numbers for the pairs that `happened`.
        """
        return Learned({})

    def linear_form(self) -> LinearForm:
        """Return the features that explain a score, with their weights."""
        raise NotImplementedError

    def feature_values(self, pairs: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """Return those features as [pair, feature], and the head that weighs each pair."""
        raise NotImplementedError

    def further_effects(self, pairs: Candidates) -> dict[str, np.ndarray]:
        """Return what is added to the pairs' log-odds beyond the linear form, by topic."""
        return {}

    @property
    def predictive(self) -> PredictiveDistribution:
        """The paper's model's distribution over the window's edges."""
        return self.predictives["model"]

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

    def sources(self) -> np.ndarray:
        """Return the sorted vertices that can be the source of a link."""
        return np.flatnonzero(self._has_role(SENDER)).astype(np.int32)

    def targets(self) -> np.ndarray:
        """Return the sorted vertices that can be the target of a link."""
        return np.flatnonzero(self._has_role(RECEIVER))

    def activity(self, role: int = SENDER) -> np.ndarray:
        """Return the share of the window's edges that each vertex is expected to have in a role."""
        return np.einsum("vm,m->v", self.predictive.shares[:, role], self.predictive.weights)

    def candidates(self, sources: np.ndarray) -> Candidates:
        """Return the pairs worth scoring for one batch of sorted sources; see `in_batches`."""
        return self.prepare().propose(sources)

    def candidates_and(
        self, sources: np.ndarray, keys: np.ndarray
    ) -> tuple[Candidates, np.ndarray]:
        """Return the sources' candidates with their pairs among `keys`, and mark the former."""
        return self.prepare().propose_with(sources, keys)

    def probability(self, candidates: Candidates) -> np.ndarray:
        """Return the probability that each candidate meets, as seen from its source."""
        src, dst, rows, _ = candidates
        return self.probability_from(self.scores(candidates), src, dst, rows >= 0)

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
        return self.prepare().from_pairs(src, dst)

    def prepare(self) -> CandidateGenerator:
        """Build the structures that scoring needs, if this is the first call."""
        self._built = self._built or self._build()
        return self._built

    def _build(self) -> CandidateGenerator:
        """Build whatever `scores` needs, and return the `_generator` of the candidates."""
        raise NotImplementedError

    def _generator(
        self,
        strength: np.ndarray,
        transitions: tuple[Adjacency, ...],
        model_may_pick_partners: bool = False,
    ) -> CandidateGenerator:
        """Return a generator of candidates, given each pair's strength and the steps of walks."""
        return CandidateGenerator(
            self.memory,
            self.index,
            strength,
            transitions,
            list(self.predictives.values()),
            self._has_role(RECEIVER),
            self.start,
            self.settings.top_k,
            model_may_pick_partners,
        )

    def _has_role(self, role: int) -> np.ndarray:
        """Mark the vertices that can take a role. In a bipartite network, they must have had it."""
        allowed = self._allowed.get(role, np.ones(self.memory.vertices, bool))
        if not self.settings.bipartite:
            return allowed
        return allowed & self.memory.roles[role].map(lambda rows: rows["total"] > 0)


def in_batches(function: Callable[[np.ndarray], T], sources: np.ndarray) -> list[T]:
    """Apply `function` to batches of sources on several threads, and return the results in order.

    Batches bound the memory that candidates take. If there are several, an empty one runs first, on
    the calling thread, so that the scorer builds its shared structures only once.
    """
    if len(sources) <= SOURCES_PER_BATCH:
        return [function(sources)]
    batches = [sources[span] for span in spans(len(sources), SOURCES_PER_BATCH)]
    return [function(sources[:0]), *in_threads(function, batches)]
