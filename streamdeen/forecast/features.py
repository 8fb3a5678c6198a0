"""The features that describe a candidate pair to the blend.

`feature_names` lists them in the order of the blend's weights. There is a constant, the volume that
the window is expected to have, what the two models say of the pair, the short walks between its
ends, their profiles, and the histories of the pair and of its ends. Counts and rates enter as
logarithms, so that one prior suits any stream.

docs/contributing.md lists the places to touch when you add a feature.
"""

from collections.abc import Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.graph import WALK_NAMES, WALKS
from streamdeen.forecast.memory import (
    COUNT_NAMES,
    DECAY_NAMES,
    PERIOD_NAMES,
    PERIODS,
    SLOW,
    Counters,
    PairMemory,
    phases,
)
from streamdeen.forecast.model_features import MODEL_FEATURES, ModelFeatures
from streamdeen.forecast.profiles import PROFILE_FEATURES, ProfileFeatures
from streamdeen.forecast.volume import VOLUME_FEATURES

HISTORY_FEATURES = (
    *COUNT_NAMES,  # the decayed counters of pair memory
    "total_meetings",  # without decay
    "recency",  # falls with the time since the latest event, measured in windows
    *(f"{period}_cycle" for period in PERIOD_NAMES),  # whether it tends to meet at this time
    *(f"latest_{span}" for span in ("thirtieth", "sixth", "window")),  # decayed in event time
)

_HISTORY_COLUMN = {name: column for column, name in enumerate(HISTORY_FEATURES)}

_WALK_UNIT = 1e-4
_COUNT_UNIT = 0.1
_RECENCY_UNIT = 0.01
_LEAST_AGE = 0.03
"""Recency is 1 / (age + this), so that it is finite for an event that has only just happened."""


def feature_names(*, directed: bool) -> list[str]:
    """Return the name of every feature, in the order of the blend's weights.

    For example, `dict(zip(feature_names(directed=False), blend.met.mean))` labels the weights that
    were learned for pairs that have met. A bipartite network counts as directed.
    """
    return [name for names in _feature_blocks(directed).values() for name in names]


def _feature_blocks(directed: bool) -> dict[str, list[str]]:
    """Return the features' names in order, in blocks that are each computed together."""
    roles = ["_as_sender", "_as_receiver"] if directed else [""]
    ends = [end + role for end in ("source", "target") for role in roles]
    return {
        "bias": ["bias"],
        "volume": [f"volume.{name}" for name in VOLUME_FEATURES],
        "model": [f"model.{name}" for name in MODEL_FEATURES],
        "two_sided": [f"two_sided.{name}" for name in MODEL_FEATURES],
        "walk": [f"walk.{name}" for name in WALK_NAMES],
        "walk_lift": [f"walk_lift.{name}" for name in WALK_NAMES],
        "profile": [f"profile.{name}" for name in PROFILE_FEATURES],
        "pair": [f"pair.{name}" for name in HISTORY_FEATURES],
        "ends": [f"{end}.{name}" for end in ends for name in HISTORY_FEATURES],
        "reverse_pair": [f"reverse_pair.{name}" for name in HISTORY_FEATURES if directed],
    }


def prior_weights(*, directed: bool) -> np.ndarray:
    """Return weights that rank sensibly before the blend has learned anything: [head, feature].

    A head is one of the blend's two regressions: for pairs that have not met, and that have.
    """
    shared = {
        "model.rate": 0.2,
        "two_sided.rate": 0.1,
        "volume.daily_change": 0.7,
        "volume.weekly_change": 0.7,
        **{f"{block}.{name}": 0.07 for block in ("walk", "walk_lift") for name in WALK_NAMES},
        **{f"pair.strength_{speed}": 0.3 for speed in DECAY_NAMES},
    }
    heads = shared | {"bias": -7.0}, shared | {"bias": -3.5}
    names = feature_names(directed=directed)
    return np.array([[head.get(name, 0.0) for name in names] for head in heads])


class FeatureInputs(NamedTuple):
    """What the features of one window are computed from."""

    memory: PairMemory
    model: ModelFeatures
    two_sided: ModelFeatures
    stationary: np.ndarray  # see `graph.WalkGraphs`
    volume: np.ndarray  # the `VOLUME_FEATURES`
    start: int  # of the window that is forecast
    width: int


class _Met(NamedTuple):
    """Those of some pairs that have met: their places among them, and their counters."""

    places: np.ndarray
    counters: Counters


class FeatureBuilder:
    """Computes the features and the logits of candidates for one window.

    `weights` are the blend's: [head, feature].
    """

    def __init__(self, inputs: FeatureInputs, weights: np.ndarray) -> None:
        self._inputs, self._window, memory = inputs, (inputs.start, inputs.width), inputs.memory
        self._memory = memory
        self._profiles = ProfileFeatures(memory.profiles, memory.windows, *self._window)
        blocks = _feature_blocks(memory.is_directed)
        *cuts, _ = np.cumsum([len(names) for names in blocks.values()])
        self._weights = dict(zip(blocks, np.split(weights, cuts, axis=1), strict=True))
        heads, ends, roles = len(weights), 2, len(memory.roles)
        end_weights = self._weights["ends"].reshape(heads, ends, roles, len(HISTORY_FEATURES))

        def terms_of(role: int) -> np.ndarray:
            weigh = partial(self._weighted_history, weights=end_weights[:, :, role])
            return memory.map_rows(memory.roles[role], weigh)

        # What a vertex's history adds to a logit is the same in all its pairs: [vertex, head, end].
        self._vertex_terms = reduce(np.add, map(terms_of, range(roles)))

    def matrix(self, candidates: Candidates) -> np.ndarray:
        """Return the candidates' features, in the order of `feature_names`: [pair, feature]."""
        (src, dst, rows, _), memory = candidates, self._memory
        pairs, *reverse = (self._met(each) for each in self._pair_rows(candidates))
        ends = (memory.lookup(table, end) for end in (src, dst) for table in memory.roles)

        def history(met: np.ndarray, counters: Counters) -> np.ndarray:
            columns = np.zeros((len(rows), len(HISTORY_FEATURES)), np.float32)
            columns[met] = _history(counters, *self._window)
            return columns

        blocks: dict[str, list[np.ndarray]] = {
            "bias": [np.ones((len(src), 1), np.float32)],
            "volume": [np.tile(self._inputs.volume, (len(src), 1))],
            **{name: [block.T] for name, block in self._shared_blocks(candidates, pairs)},
            "pair": [history(*pairs)],
            "ends": [_history(each, *self._window) for each in ends],
            "reverse_pair": [history(*each) for each in reverse],
        }
        return np.hstack([columns for name in self._weights for columns in blocks[name]])

    def logits(self, candidates: Candidates) -> np.ndarray:
        """Return each candidate's features times the weights of its head.

        This equals a product with `matrix`, but it is much cheaper: the terms of the vertices are
        computed in advance, and the empty histories of pairs that have not met are skipped.
        """
        (src, dst, rows, _), weights = candidates, self._weights
        pairs = [self._met(each) for each in self._pair_rows(candidates)]
        head = (rows >= 0).view(np.int8)  # 0 if the pair has not met, and 1 if it has
        constant = weights["bias"] + (weights["volume"] * self._inputs.volume).sum(1, keepdims=True)
        by_head = np.tile(constant, len(src))
        for name, block in self._shared_blocks(candidates, pairs[0]):
            by_head += np.einsum("hf,fp->hp", weights[name], block)
        logits = np.where(head, by_head[1], by_head[0])
        _, heads, ends = self._vertex_terms.shape
        for end, vertices in enumerate((src, dst)):
            # A flat index is a faster way to read `_vertex_terms[vertices, head, end]`.
            logits += np.take(self._vertex_terms, heads * ends * vertices + ends * head + end)

        for name, (met, counters) in zip(("pair", "reverse_pair"), pairs, strict=False):
            terms = self._weighted_history(counters, weights[name])
            logits[met] += np.where(head[met], terms[:, 1], terms[:, 0])
        return logits

    def _pair_rows(self, candidates: Candidates) -> Iterator[np.ndarray]:
        """Yield the candidates' rows in pair memory, and if it is directed their reverse pairs'."""
        yield candidates.rows
        if self._memory.is_directed:
            yield self._memory.rows_of(candidates.dst, candidates.src)

    def _met(self, rows: np.ndarray) -> _Met:
        met = np.flatnonzero(rows >= 0)
        return _Met(met, self._memory.lookup(self._memory.pairs, rows[met]))

    def _shared_blocks(
        self, candidates: Candidates, pairs: _Met
    ) -> Iterator[tuple[str, np.ndarray]]:
        """Yield by name the blocks that `logits` and `matrix` compute alike: [feature, pair]."""
        (src, dst, _, walks), inputs = candidates, self._inputs
        yield "model", inputs.model.compute(src, dst)
        yield "two_sided", inputs.two_sided.compute(src, dst)
        yield "walk", _log_scale(walks, _WALK_UNIT)
        # How much likelier the target is to be reached from this source than from anywhere.
        anywhere = inputs.stationary.take(dst, axis=1)[:, None]
        by_graph = walks.reshape(len(anywhere), WALKS // len(anywhere), len(dst))
        yield "walk_lift", _log_scale(by_graph / anywhere, 1).reshape(walks.shape)
        meetings = np.zeros(len(src), np.float32)
        meetings[pairs.places] = pairs.counters.meetings[:, SLOW]
        yield "profile", self._profiles.compute(src, dst, meetings)

    def _weighted_history(self, counters: Counters, weights: np.ndarray) -> np.ndarray:
        """Multiply each row's history by weights [..., feature], and return [row, ...]."""
        return np.einsum("rf,...f->r...", _history(counters, *self._window), weights)


def _history(counters: Counters, start: int, width: int) -> np.ndarray:
    """Return the `HISTORY_FEATURES` of pairs or vertices, for a window: [row, feature].

    They are all zero for a pair or vertex that has had no event.
    """
    column = _HISTORY_COLUMN
    # Scaling whole rows is faster than scaling a slice of each. So the phase sums, which follow the
    # counts and may be negative, are scaled too, and the columns that they land in are overwritten.
    history = np.zeros((len(counters.counts), len(HISTORY_FEATURES)), np.float32)
    np.abs(counters.counts, out=history[:, : counters.counts.shape[1]])
    history = _log_scale(history, _COUNT_UNIT)
    history[:, column["total_meetings"]] = _log_scale(counters.total, _COUNT_UNIT)
    age = np.maximum(start - counters.last_time, 0) / width  # a wrong time may lie after `start`
    recency = (1 / (age + _LEAST_AGE)).astype(np.float32)
    history[:, column["recency"]] = _log_scale(recency, _RECENCY_UNIT)
    latest = counters.latest_strength(start, width)
    history[:, column["latest_thirtieth"] :] = _log_scale(latest, _COUNT_UNIT)

    # A cycle feature is about the mean cosine between the phases of past meetings and the mean
    # phase of the window. The latter is zero if the window spans whole days or whole weeks.
    [middle] = phases(np.array([start + width / 2]))
    mean_phases = middle * np.sinc(width / PERIODS).astype(np.float32)
    for period, sums, phase in zip(
        PERIOD_NAMES, counters.phase_sums.T, mean_phases.conj(), strict=True
    ):
        history[:, column[f"{period}_cycle"]] = (sums * phase).real / (
            1 + counters.meetings[:, SLOW]
        )
    return history


def _log_scale(values: np.ndarray, unit: float) -> np.ndarray:
    """Return log(1 + values / unit) / 2, which maps zero to zero."""
    scaled = values * np.float32(1 / unit)
    scaled += 1
    return np.multiply(np.log(scaled, out=scaled), 0.5, out=scaled)
