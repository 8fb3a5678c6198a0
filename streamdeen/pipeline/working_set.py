"""Make a network's forecast, and rank any of its sources or score any of its pairs on demand.

A list or a probability is the same whether it was made with the forecast or asked for later. So
what is published decides only what is ranked at once, and changes nothing that is learned.
"""

import numpy as np

from streamdeen.arrays.sets import distinct, find
from streamdeen.arrays.top import largest, run_offsets
from streamdeen.forecast import background, panel, publishing, ranking
from streamdeen.forecast.lists import Forecast, JudgedLists, listed_probability, rounded
from streamdeen.forecast.memory import RECEIVER, SENDER
from streamdeen.forecast.network import Network
from streamdeen.forecast.panel import Panel
from streamdeen.forecast.scorers import scorer_for
from streamdeen.settings import Settings
from streamdeen.stream.pairs import Pairs

_ALWAYS_SCORED = 500


class WorkingSet:
    """A network with the scorer that its forecast is made with, which is slow to build."""

    def __init__(self, network: Network, settings: Settings) -> None:
        self.scorer, self._settings = scorer_for(network, settings), settings
        self._most_active: dict[tuple[int, int], np.ndarray] = {}

    @property
    def network(self) -> Network:
        return self.scorer.network

    def make_forecast(self) -> np.ndarray:
        """Give `network` a new forecast, and return the sorted sources that are to be published.

        This also sets the level of the probabilities, which then holds for every pair. The leaders
        of the communities are chosen among all vertices, quiet or not.
        """
        self._refresh_background()
        scorer, covered = self.scorer, self.scorer.covered_sources()
        sample, published = self._draw_panel(covered), covered
        if self._settings.publish == "none":
            published = covered[:0]
        elif self._settings.publish == "changed":
            published = publishing.changed_sources(scorer.memory, covered)
        ranked = (
            distinct(len(self.network.ids), published, sample.sources)[0] if sample else covered
        )
        lists = for_level = ranking.shortlist(scorer, ranked)
        weights = sample.weights_of(lists.src) if sample else np.ones(len(lists.src))
        if sample:
            for_level, weights = lists.take(np.flatnonzero(weights)), weights[weights > 0]
        self.scorer = scorer = scorer.levelled(for_level, weights, len(covered))
        forecast, leaders = ranking.ranked(scorer, lists), scorer.leaders()
        scorer.network = scorer.network._replace(forecast=forecast, panel=sample, leaders=leaders)
        return published

    def covered(self) -> np.ndarray:
        """Return the sorted sources that the forecast is for, ranked or not."""
        forecast, sample = self.network.forecast, self.network.panel
        return self.scorer.covered_sources() if sample else forecast.sources

    def lists_of(self, sources: np.ndarray) -> Forecast:
        """Return the lists of any sorted sources, and rank those that the forecast has not."""
        ready = self.network.forecast.of_sources(sources)
        if len(ready.sources) == len(sources):
            return ready
        rest = sources[~find(ready.sources, sources)[0]].astype(np.int32)
        return ready.joined(ranking.rank(self.scorer, rest))

    def judged_lists(self, happened: Pairs) -> JudgedLists:
        """Return the lists that tell how the whole forecast fared, given the pairs that `happened`.

        Only a source that had an event can have a hit, so those are all ranked. The panel stands
        for the others.
        """
        forecast, covered = self.network.forecast, self.covered()
        if (sample := self.network.panel) is None:
            return JudgedLists(forecast, np.ones(len(forecast.links.p)), covered)
        active = happened.src[run_offsets(happened.src)[:-1]].astype(np.int32)
        active = active[find(covered, active)[0]]
        forecast = self.lists_of(np.union1d(active, sample.sources))
        src = forecast.links.src
        return JudgedLists(
            forecast, np.where(find(active, src)[0], 1, sample.weights_of(src)), covered
        )

    def score_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return the probability of any pairs, quiet or not.

        A number that no vertex of the network has stands for a vertex that is yet to appear, which
        is scored from the model's prior. The cost of a call does not grow with the network, once
        the structures that it needs have been built.
        """
        p, known = np.zeros(len(src)), self.is_known(src) & self.is_known(dst)
        if known.any():
            p[known] = self.scorer.score_pairs(*(x[known].astype(np.int32) for x in (src, dst)))
        if not known.all():
            p[~known] = self._score_with_unseen(src[~known], dst[~known])
        return p

    def score_as_published(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return the probability that the forecast lists for each pair, or else a rounded score.

        The two follow one rule. They differ only if the network has changed since the forecast was
        ranked, as when a vertex has been forgotten.
        """
        p = listed_probability(forecast := self.network.forecast, src, dst)
        if not self._settings.ordered:
            p = np.where(p > 0, p, listed_probability(forecast, dst, src))
        if len(rest := np.flatnonzero(p == 0)):
            p[rest] = rounded(self.score_pairs(src[rest], dst[rest]))
        return p

    def worth_scoring(self, vertex: int, role: int, wanted: int) -> np.ndarray:
        """Return the vertices among which to seek the `wanted` likeliest partners of one vertex.

        It has this `role`. They are its candidates, its partners, those that its walks reach, and
        the most active vertices. In a small network they are all there are.
        """
        scorer, room = self.scorer, _ALWAYS_SCORED + 4 * wanted
        other_role = RECEIVER if role == SENDER or not self._settings.ordered else SENDER
        found = [self._most_active_in(other_role, room), scorer.prepare().near(vertex, room)]
        if other_role == RECEIVER:
            found.append(scorer.candidates(np.array([vertex])).dst)
        others = np.unique(np.concatenate(found))
        return others[scorer.has_role(other_role)[others] & (others != vertex)].astype(np.int32)

    def is_known(self, numbers: np.ndarray) -> np.ndarray:
        """Mark the numbers that a vertex of the network has."""
        return (numbers >= 0) & (numbers < len(self.network.ids))

    def _refresh_background(self) -> None:
        """Drop a background that is stale, and make one if that would pay."""
        network, settings = self.network, self._settings
        if network.background and background.is_stale(network.memory, network.background):
            self.scorer = scorer_for(network := network._replace(background=None), settings)
        if network.background is None and background.would_pay(network.memory):
            made = self.scorer.new_background()
            self.scorer = scorer_for(network._replace(background=made), settings)

    def _draw_panel(self, covered: np.ndarray) -> Panel | None:
        memory, importance = self.network.memory, self.scorer.importance
        active = int(np.count_nonzero(memory.last_slots() == memory.windows))
        if (size := panel.size_for(len(covered), active)) is None:
            return None
        random = np.random.default_rng([self._settings.seed, memory.windows, 3])
        places, weights = panel.draw(importance()[covered], size, random)
        return Panel(covered[places], weights)

    def _most_active_in(self, role: int, count: int) -> np.ndarray:
        """Return `count` of the vertices that are expected to be most active in a role."""
        if (key := (role, count.bit_length())) not in self._most_active:
            activity = np.where(self.scorer.has_role(role), self.scorer.activity(role), -1)
            best = largest(activity, 1 << key[1])
            self._most_active[key] = best[np.argsort(-activity[best], kind="stable")]
        return self._most_active[key][:count]

    def _score_with_unseen(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return the model's probability of pairs in which an end is yet to appear."""
        known = self.is_known(ends := np.array([src, dst]))
        # The unseen vertex follows the known ends, as number -1.
        few = self.scorer.predictives.among(ends[known].astype(np.int32))[0].with_unseen_vertex()
        numbers = np.full(ends.shape, -1)
        numbers[known] = np.arange(known.sum())
        return -np.expm1(-few.rate(*numbers), dtype=np.float64)
