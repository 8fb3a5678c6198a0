"""The `Scorer`, which gives the probability that pairs meet in the coming window.

The rest of the code ranks, explains and learns through this interface, and never asks which scorer
it has. `scorers` has those that a user can choose, and the backtest adds its baselines.

An undirected pair is scored from each of its ends, and its probability is the mean of the two, in
the lists and wherever else it is asked for.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from streamdeen.arrays.resources import in_threads, spans
from streamdeen.arrays.sets import distinct
from streamdeen.arrays.top import largest, run_offsets
from streamdeen.forecast import silence
from streamdeen.forecast.background import Background, foreground
from streamdeen.forecast.candidates import CandidateGenerator, Candidates, Contenders
from streamdeen.forecast.features import Feature
from streamdeen.forecast.graph import Graphs, Lasting, build_graphs
from streamdeen.forecast.leaders import community_leaders
from streamdeen.forecast.lists import JudgedLists, Shortlists
from streamdeen.forecast.memory import RECEIVER, SENDER
from streamdeen.forecast.network import Network
from streamdeen.model.online import Predictives
from streamdeen.model.types import PredictiveDistribution
from streamdeen.settings import Settings
from streamdeen.stream.pairs import Pairs, pair_ends, pair_keys

T = TypeVar("T")

SOURCES_PER_BATCH, _FEWEST_TO_SHARE = 512, 64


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

    def __init__(self, network: Network, settings: Settings) -> None:
        assert network.start is not None
        self.network, self.settings = network, settings
        self.memory, self.start = network.memory, network.start
        self._kept: dict[Hashable, Any] = {}

    @abstractmethod
    def scores(self, candidates: Candidates) -> np.ndarray:
        """Score each candidate as seen from its source. This is the costly part."""

    @abstractmethod
    def probability_from(
        self, scores: np.ndarray, src: np.ndarray, dst: np.ndarray, has_met: np.ndarray
    ) -> np.ndarray:
        """Turn the `scores` of these pairs into probabilities."""

    def levelled(self, lists: Shortlists, weights: np.ndarray, sources: int) -> Self:
        """Return the scorer that gives these lists their probabilities, with its network's level.

        Each pair stands for as many as its weight says, in a forecast for this many `sources`. The
        result shares all that this scorer has built.
        """
        return self

    def learn(self, before: Network, happened: Pairs, judged: JudgedLists) -> Learned:
        """Learn from the outcome of the forecast in `before`, which this scorer made."""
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
    def predictives(self) -> Predictives:
        """What gives each of the `models`' distribution over the window's edges."""
        return self._keep(
            "predictives", lambda: Predictives([self.network.models[x] for x in self.models])
        )

    @property
    def standing(self) -> np.ndarray:
        """Each vertex's weight in what is learned; see `floods`."""
        return self._keep("standing", self.memory.standing)

    @property
    def foreground(self) -> np.ndarray:
        """The sorted vertices that are not in the `background`."""
        return self._keep("foreground", lambda: foreground(self.memory, self.network.background))

    @property
    def contenders(self) -> np.ndarray:
        """The sorted vertices among which the most prominent are sought."""
        if (background := self.network.background) is None:
            return self.foreground
        parts = self.memory.vertices, self.foreground, background.notable
        return self._keep("contenders", lambda: distinct(*parts)[0])

    def leaders(self) -> np.ndarray:
        """Return each community's most active vertices: [community, rank]."""
        return self.contenders[community_leaders(self._of_contenders()[0])]

    def is_source(self) -> np.ndarray:
        """Mark the vertices that can be the source of a link, and are not quiet."""

        def marked() -> np.ndarray:
            if (quiet_after := self.settings.quiet_after) is None:
                return self.has_role(SENDER)
            return self.has_role(SENDER) & ~silence.is_quiet(silence.of(self.memory), quiet_after)

        return self._keep("is_source", marked)

    def has_role(self, role: int) -> np.ndarray:
        """Mark the vertices that can take a role. In a bipartite network, they must have had it."""
        if not self.settings.bipartite:
            return self._keep("anyone", lambda: np.ones(self.memory.vertices, bool))
        return self._keep(("role", role), lambda: self.memory.roles[role].column("total") > 0)

    def sources(self) -> np.ndarray:
        """Return the sorted vertices that `is_source` marks."""
        return self._keep("sources", lambda: np.flatnonzero(self.is_source()).astype(np.int32))

    def covered_sources(self) -> np.ndarray:
        """Return, sorted, up to `max_sources` sources of which the model expects the most edges."""
        sources, most = self.sources(), self.settings.max_sources
        if len(sources) <= most:
            return sources
        return self._keep(
            "covered", lambda: np.sort(sources[largest(self.activity()[sources], most)])
        )

    def targets(self) -> np.ndarray:
        """Return the sorted vertices that can be the target of a link."""
        return self._keep("targets", lambda: np.flatnonzero(self.has_role(RECEIVER)))

    def activity(self, role: int = SENDER) -> np.ndarray:
        """Return the share of the window's edges that each vertex is expected to have in a role."""

        def of_all() -> np.ndarray:
            shares, model = np.empty(self.memory.vertices, np.float32), self._of_contenders()[0]
            if background := self.network.background:
                shares[: background.activity.shape[1]] = background.activity[role]
            shares[self.contenders] = np.einsum("vm,m->v", model.shares[:, role], model.weights)
            return shares

        return self._keep(("activity", role), of_all)

    def importance(self) -> np.ndarray:
        """Return how much each vertex is worth sampling as a source, or zero if it is none.

        Most sources of an old network are long dormant, so two thirds follow the expected activity.
        """

        def mixed() -> np.ndarray:
            standing, activity = (
                self.standing * self.is_source(),
                self.activity() * self.is_source(),
            )
            return standing / (standing.sum() + 1e-30) + activity * (2 / (activity.sum() + 1e-30))

        return self._keep("importance", mixed)

    def new_background(self) -> Background:
        """Return a background of the present slot, for a network that has none."""
        notable = distinct(self.memory.vertices, self.prepare().notable(), self.leaders().ravel())[
            0
        ]
        activity = np.array(
            [self.activity(role) for role in (SENDER, RECEIVER)[: len(self.memory.roles)]]
        )
        return Background(self.memory.windows, activity, notable, {}, self.prepare().graphs.totals)

    def expect(self, sources: int) -> None:
        """Get ready to rank this many sources. It changes no score."""
        self.prepare()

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
        src, dst, rows, *_ = candidates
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
        return self._keep("generator", self._build)

    def _build(self) -> CandidateGenerator:
        """Build whatever `scores` needs, and return the `_generator` of the candidates."""
        raise NotImplementedError

    def _build_graphs(self) -> tuple[Graphs, Lasting]:
        return build_graphs(
            self.memory, self.foreground, self.network.background, self.start, self.standing
        )

    def _generator(
        self, graphs: Graphs, model_may_pick_partners: bool = False
    ) -> CandidateGenerator:
        return CandidateGenerator(
            self.memory,
            graphs,
            self.predictives,
            Contenders(self.contenders, self._of_contenders()),
            self.has_role(RECEIVER),
            self.start,
            self.settings.top_k,
            model_may_pick_partners,
        )

    def _of_contenders(self) -> list[PredictiveDistribution]:
        return self._keep("of_contenders", lambda: self.predictives.among(self.contenders))

    def _keep(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something on its first use, and keep it."""
        if key not in self._kept:
            self._kept[key] = compute()
        result: T = self._kept[key]
        return result


def in_batches(function: Callable[[np.ndarray], T], sources: np.ndarray) -> list[T]:
    """Apply `function` to batches of sources on several threads, and return the results in order.

    Batches bound the memory that candidates take. The scorer must have been told to `expect` them,
    or each thread would build its shared structures.
    """
    if len(sources) < _FEWEST_TO_SHARE:
        return [function(sources)]
    size = min(SOURCES_PER_BATCH, (len(sources) + 1) // 2)
    batches = [sources[span] for span in spans(len(sources), size)]
    return in_threads(function, batches)
