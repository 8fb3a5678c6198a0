"""Make a network's forecast, and score any of its pairs, in the network's own numbers.

Where most of a large network is quiet (see `forecast.silence`), the scorer works on a subnetwork
and has its own numbers for the vertices. The `WorkingSet` hides that from the rest of the code.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.sets import mask_of
from streamdeen.arrays.top import largest
from streamdeen.forecast import ranking, silence, subnetwork
from streamdeen.forecast.leaders import community_leaders
from streamdeen.forecast.lists import Forecast, Links, listed_probability, rounded
from streamdeen.forecast.memory import RECEIVER, SENDER
from streamdeen.forecast.network import Network
from streamdeen.forecast.scorer import Learned, Scorer
from streamdeen.forecast.scorers import scorer_class, scorer_for
from streamdeen.settings import Settings
from streamdeen.stream.pairs import Pairs, pair_ends

_ALWAYS_SCORED = 500


class PairsToScore(NamedTuple):
    """Some of the pairs that were asked about, in the numbers of the scorer that scores them."""

    rows: np.ndarray  # their places among all that were asked about
    scorer: Scorer
    src: np.ndarray
    dst: np.ndarray


class WorkingSet:
    """The vertices that a network's forecast is made on, with the scorer for them.

    They are all the vertices, or those of a subnetwork. The scorer has its own numbers for them,
    but every method here takes and returns the network's numbers.
    """

    def __init__(self, network: Network, settings: Settings) -> None:
        self._network, self._settings = network, settings
        self._vertices: np.ndarray | None = None
        """The sorted vertices of the subnetwork, or None if the whole network is used."""
        self._whole: Scorer | None = None
        kind = scorer_class(settings)
        if settings.quiet_after is None:
            self._scorer = kind(network, settings)
            return
        silences = silence.of(network.memory)
        awake = ~silence.is_quiet(silences, settings.quiet_after)
        if (
            inside := subnetwork.worth_cutting_out(network, awake, silences, settings.top_k)
        ) is None:
            self._scorer = kind(network, settings, allowed={SENDER: awake})
        else:
            self._vertices = np.flatnonzero(inside).astype(np.int32)
            part, predictives = subnetwork.within(network, inside)
            # The subnetwork's last vertex stands for the rest, and is in no pair.
            sources, targets = (np.append(each[inside], False) for each in (awake, inside))
            self._scorer = kind(part, settings, predictives, {SENDER: sources, RECEIVER: targets})
            self._is_source = mask_of(len(self._vertices) + 1, self._scorer.sources())

    @property
    def scorer(self) -> Scorer:
        """The scorer that the forecast is made with, which has its own numbers."""
        return self._scorer

    def make_forecast(self) -> Network:
        """Return the network with a new forecast for the vertices that are awake.

        This also sets the level of the probabilities, which then holds for every pair. The leaders
        of the communities are chosen among all vertices, quiet or not.
        """
        shortlists = ranking.shortlist(self._scorer)
        self._scorer = self._scorer.levelled(shortlists)
        self._network = network = self._network._replace(level=self._scorer.network.level)
        sources, *lists = ranking.ranked(self._scorer, shortlists)
        lists = [Links(self._outer(each.src), self._outer(each.dst), each.p) for each in lists]
        return network._replace(
            forecast=Forecast(self._outer(sources), *lists),
            leaders=self._outer(community_leaders(self._scorer.predictive)),
        )

    def learn(self, before: Network, happened: Pairs) -> Learned:
        """Let the scorer learn from the outcome of its forecast, which `before` holds."""
        inner = happened._replace(src=self._inner(happened.src), dst=self._inner(happened.dst))
        return self._scorer.learn(before, happened, inner)

    def score_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return the probability of any pairs, quiet or not.

        A number that no vertex of the network has stands for a vertex that is yet to appear, which
        is scored from the model's prior. The cost of a call does not grow with the network, once
        the structures that it needs have been built.
        """
        p, known = np.zeros(len(src)), self._is_known(src) & self._is_known(dst)
        for part in self.parts(src, dst):
            p[part.rows] = part.scorer.score_pairs(part.src, part.dst)
        if not known.all():
            p[~known] = self._score_with_unseen(src[~known], dst[~known])
        return p

    def score_as_published(
        self, forecast: Forecast, src: np.ndarray, dst: np.ndarray
    ) -> np.ndarray:
        """Return the probability that `forecast` lists for each pair, or else a rounded score.

        The two follow one rule. They differ only in a last digit, or if the network has changed
        since the forecast was ranked, as when a vertex has been forgotten.
        """
        p = listed_probability(forecast, src, dst)
        if not self._settings.ordered:
            p = np.where(p > 0, p, listed_probability(forecast, dst, src))
        if len(rest := np.flatnonzero(p == 0)):
            p[rest] = rounded(self.score_pairs(src[rest], dst[rest]))
        return p

    def worth_scoring(self, forecast: Forecast, vertex: int, role: int, wanted: int) -> np.ndarray:
        """Return the vertices among which to seek the `wanted` likeliest partners of one vertex.

        It has this `role`. They are those that the `forecast` pairs it with, its candidates, its
        latest partners and the most active vertices. In a small network they are all there are.
        """
        scorer, room = self._whole_scorer(), _ALWAYS_SCORED + 4 * wanted
        memory, as_source = scorer.memory, role == SENDER or not self._settings.ordered
        others = scorer.targets() if as_source else scorer.sources()
        if len(others) > room:
            own, other = pair_ends(memory.keys)[:: 1 if as_source else -1]
            entries = np.flatnonzero(own == vertex)
            times = memory.pairs.take(memory.rows[entries])["last_time"]
            activity = scorer.activity(RECEIVER if as_source else SENDER)[others]
            found = [other[entries[largest(times, room)]], others[largest(activity, room)]]
            if as_source:
                found.append(scorer.candidates(np.array([vertex])).dst)
            if role == RECEIVER or not self._settings.ordered:
                found += [
                    each.src[each.dst == vertex] for each in (forecast.links, forecast.new_links)
                ]
            others = np.unique(np.concatenate(found))
        return others[others != vertex].astype(np.int32)

    def parts(self, src: np.ndarray, dst: np.ndarray) -> Iterator[PairsToScore]:
        """Share out the pairs of known vertices among the scorers that should score them.

        Those that the forecast could have listed are scored as it would have scored them, and the
        others on the whole network.
        """
        src, dst = src.astype(np.int32), dst.astype(np.int32)  # or searches would convert arrays
        rest = self._is_known(src) & self._is_known(dst)
        if self._vertices is not None:
            ends = self._inner(src), self._inner(dst)
            from_awake = self._is_source[ends[0]]
            if not self._settings.ordered:
                from_awake |= self._is_source[ends[1]]
            within = from_awake & (np.maximum(*ends) < len(self._vertices))
            if len(rows := np.flatnonzero(within)):
                yield PairsToScore(rows, self._scorer, ends[0][rows], ends[1][rows])
            rest &= ~within
        if len(rows := np.flatnonzero(rest)):
            yield PairsToScore(rows, self._whole_scorer(), src[rows], dst[rows])

    def _is_known(self, numbers: np.ndarray) -> np.ndarray:
        return (numbers >= 0) & (numbers < len(self._network.ids))

    def _whole_scorer(self) -> Scorer:
        """Return a scorer for all the vertices. It is built when it is first needed."""
        if self._vertices is None:
            return self._scorer
        self._whole = self._whole or scorer_for(self._network, self._settings)
        return self._whole

    def _score_with_unseen(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return the model's probability of pairs in which an end is yet to appear."""
        predictive, ends = self._whole_scorer().predictive, np.array([src, dst])
        known = self._is_known(ends)
        # Only these pairs' vertices are copied. The unseen vertex follows them, as number -1.
        few = predictive._replace(shares=predictive.shares[ends[known]]).with_unseen_vertex()
        numbers = np.full(ends.shape, -1)
        numbers[known] = np.arange(known.sum())
        return -np.expm1(-few.rate(*numbers), dtype=np.float64)

    def _outer(self, numbers: np.ndarray) -> np.ndarray:
        """Turn the scorer's numbers into the network's."""
        return numbers if self._vertices is None else self._vertices[numbers]

    def _inner(self, numbers: np.ndarray) -> np.ndarray:
        """Turn the network's numbers into the scorer's. All outside become its last vertex."""
        if self._vertices is None:
            return numbers
        places = np.searchsorted(self._vertices, numbers)
        is_inside = self._vertices.take(places, mode="clip") == numbers
        return np.where(is_inside, places, len(self._vertices))
