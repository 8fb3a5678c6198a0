"""Forecast only for the vertices that have had an event lately, as `quiet_after` asks.

A vertex is quiet once it has been silent for more than `quiet_after` windows with events, and awake
until then. A quiet vertex gets no `links` message, but it may be in the lists of others. Where most
of a large network is quiet, the forecast is made on a `subnetwork` around the awake vertices.

Who is awake follows from pair memory, so nothing is stored for this, and the setting may change
between runs.
"""

import logging
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.sets import mask_of
from streamdeen.forecast import floods, level, ranking, sampling, subnetwork
from streamdeen.forecast.blend import Examples
from streamdeen.forecast.leaders import community_leaders
from streamdeen.forecast.predict import (
    Forecast,
    Knowledge,
    LinkPredictor,
    Links,
    listed_probability,
    rounded,
)
from streamdeen.pipeline import models
from streamdeen.pipeline.state import Network, middle_of_forecast, predictor_for
from streamdeen.settings import Settings
from streamdeen.stream.pairs import Pairs

_FEWEST_VERTICES = 1000
"""A network with fewer vertices is as cheap to use whole as to cut a subnetwork from."""
_LARGEST_SHARE = 0.5
"""So is one whose subnetwork would have more than this share of its vertices."""

_SUGGESTED_VALUES = (100, 30, 10)
_LEAST_QUIET_SHARE, _FEWEST_QUIET_SOURCES = 0.8, 2000
"""The setting is suggested if it would save this share of the messages, and this many a window."""
_log = logging.getLogger(__name__)


class PairsToScore(NamedTuple):
    """Some of the pairs that were asked about, in the numbers of the predictor that scores them."""

    rows: np.ndarray  # their places among all that were asked about
    predictor: LinkPredictor
    src: np.ndarray
    dst: np.ndarray


class WorkingSet:
    """The vertices that a network's forecast is made on, with the predictor for them.

    They are all the vertices, or those of a subnetwork. The predictor has its own numbers for them,
    but every method here takes and returns the network's numbers.
    """

    def __init__(self, network: Network, settings: Settings) -> None:
        self._network, self._settings = network, settings
        self._vertices: np.ndarray | None = None
        """The sorted vertices of the subnetwork, or None if the whole network is used."""
        self._whole: LinkPredictor | None = None
        if settings.quiet_after is None:
            self._predictor = predictor_for(network, settings)
            return
        silence = subnetwork.silences(network.memory)
        awake = silence <= settings.quiet_after
        if (inside := _worth_cutting_out(network, awake, silence, settings)) is None:
            self._predictor = predictor_for(network, settings).restricted(awake)
        else:
            self._vertices = np.flatnonzero(inside).astype(np.int32)
            # The subnetwork's last vertex stands for the rest, and is in no pair.
            self._predictor = _predictor_within(network, inside, settings).restricted(
                np.append(awake[inside], False), np.append(inside[inside], False)
            )
            self._is_source = mask_of(len(self._vertices) + 1, self._predictor.sources())

    @property
    def predictor(self) -> LinkPredictor:
        """The predictor that the forecast is made with, which has its own numbers."""
        return self._predictor

    def make_forecast(self) -> Network:
        """Return the network with a new forecast for the vertices that are awake.

        This also sets the level of the probabilities, which then holds for every pair. The leaders
        of the communities are chosen among all vertices, quiet or not.
        """
        network, shortlists = self._network, ranking.shortlist(self._predictor)
        if self._settings.scorer == "blend":
            logits, dst = ranking.likeliest_logits(self._predictor, shortlists)
            middle = middle_of_forecast(network, self._settings)
            before = level.under_limits(network.level, self._settings, len(shortlists.sources))
            network = network._replace(level=level.anticipate(before, logits, dst, middle))
        self._network, self._predictor = network, self._predictor.at_level(network.level)
        sources, *lists = ranking.ranked(self._predictor, shortlists)
        lists = [Links(self._outer(each.src), self._outer(each.dst), each.p) for each in lists]
        return network._replace(
            forecast=Forecast(self._outer(sources), *lists),
            leaders=self._outer(community_leaders(self._predictor.predictive)),
        )

    def examples(self, happened: Pairs, random: np.random.Generator) -> list[Examples]:
        """Draw the blend's examples from the pairs that this forecast could have listed."""
        inner = happened._replace(src=self._inner(happened.src), dst=self._inner(happened.dst))
        return sampling.sample_examples(self._predictor, inner, random)

    def score_pairs(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return the probability of any pairs, quiet or not.

        A number that no vertex of the network has stands for a vertex that is yet to appear, which
        is scored from the model's prior. The cost of a call does not grow with the network, once
        the structures that it needs have been built.
        """
        p, known = np.zeros(len(src)), self._is_known(src) & self._is_known(dst)
        for part in self.parts(src, dst):
            p[part.rows] = part.predictor.score_pairs(part.src, part.dst)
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

    def parts(self, src: np.ndarray, dst: np.ndarray) -> Iterator[PairsToScore]:
        """Share out the pairs of known vertices among the predictors that should score them.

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
                yield PairsToScore(rows, self._predictor, ends[0][rows], ends[1][rows])
            rest &= ~within
        if len(rows := np.flatnonzero(rest)):
            yield PairsToScore(rows, self._whole_predictor(), src[rows], dst[rows])

    def _is_known(self, numbers: np.ndarray) -> np.ndarray:
        return (numbers >= 0) & (numbers < len(self._network.ids))

    def _whole_predictor(self) -> LinkPredictor:
        """Return a predictor for all the vertices. It is built when it is first needed."""
        if self._vertices is None:
            return self._predictor
        self._whole = self._whole or predictor_for(self._network, self._settings)
        return self._whole

    def _score_with_unseen(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return the model's probability of pairs in which an end is yet to appear."""
        predictive, ends = self._whole_predictor().predictive, np.array([src, dst])
        known = self._is_known(ends)
        # Only these pairs' vertices are copied. The unseen vertex follows them, as number -1.
        few = predictive._replace(shares=predictive.shares[ends[known]]).with_unseen_vertex()
        numbers = np.full(ends.shape, -1)
        numbers[known] = np.arange(known.sum())
        return -np.expm1(-few.rate(*numbers), dtype=np.float64)

    def _outer(self, numbers: np.ndarray) -> np.ndarray:
        """Turn the predictor's numbers into the network's."""
        return numbers if self._vertices is None else self._vertices[numbers]

    def _inner(self, numbers: np.ndarray) -> np.ndarray:
        """Turn the network's numbers into the predictor's. All outside become its last vertex."""
        if self._vertices is None:
            return numbers
        places = np.searchsorted(self._vertices, numbers)
        is_inside = self._vertices.take(places, mode="clip") == numbers
        return np.where(is_inside, places, len(self._vertices))


def _worth_cutting_out(
    network: Network, awake: np.ndarray, silence: np.ndarray, settings: Settings
) -> np.ndarray | None:
    """Mark the subnetwork around the `awake` vertices, or return None if it would save little."""
    most = _LARGEST_SHARE * len(awake)
    if len(awake) < _FEWEST_VERTICES or awake.sum() > most:
        return None
    sources = np.flatnonzero(awake)
    fitted = list(models.of(network).values())
    inside = subnetwork.surroundings(network.memory, fitted, sources, silence, settings.top_k)
    return inside if inside.sum() <= most else None


def _predictor_within(network: Network, inside: np.ndarray, settings: Settings) -> LinkPredictor:
    assert network.start is not None
    known = Knowledge(
        subnetwork.memory_within(network.memory, inside),
        subnetwork.predictive_within(network.model, inside),
        network.two_sided and subnetwork.predictive_within(network.two_sided, inside),
        network.blend,
        network.volume,
        network.level,
        network.calibrations,
        floods.keep_vertices(network.floods, inside),
    )
    return LinkPredictor(known, network.start, settings)


class QuietAdvisor:
    """Suggests `quiet_after` in the log, when a forecast is large and mostly for silent vertices.

    It then says nothing for `interval` seconds, or by default ever again.
    """

    def __init__(self, settings: Settings, interval: float = math.inf) -> None:
        self._interval = interval
        self._next_time = -math.inf if settings.quiet_after is None else math.inf

    def observe(self, name: str, network: Network, now: float = 0.0) -> None:
        """Look at the forecast that the network `name` has just made, at the time `now`."""
        sources = network.forecast.sources
        if now < self._next_time or len(sources) < _FEWEST_QUIET_SOURCES:
            return
        silence = subnetwork.silences(network.memory)[sources]
        for windows in _SUGGESTED_VALUES:
            quiet = int((silence > windows).sum())
            if quiet >= max(_FEWEST_QUIET_SOURCES, _LEAST_QUIET_SHARE * len(sources)):
                self._next_time = now + self._interval
                _log.warning(
                    f"{quiet:,} of the {len(sources):,} vertices that are ranked and published in "
                    f"every window have been silent for over {windows} windows. --quiet-after "
                    f"{windows} would leave them out until their next event, which saves time and "
                    "messages; `streamdeen evaluate` shows what it costs in recall",
                    extra={"fields": {"network": name}},
                )
                return
