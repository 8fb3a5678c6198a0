"""The features that describe a candidate pair to the blend.

`feature_names` lists them in the order of the blend's weights. There is a constant, the volume that
the window is expected to have, what the two models say of the pair, the short walks between its
ends, their profiles, and the histories of the pair and of its ends. Counts and rates enter as
logarithms, so that one prior suits any stream.

docs/contributing.md lists the places to touch when you add a feature.
"""

from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import (
    half_logs,
    kernel,
    lean_kernel,
    runtime_int,
    summing_kernel,
    weigh_rows,
)
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.forecast import profiles
from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.graph import WALK_NAMES, WALKS
from streamdeen.forecast.history import HISTORY_FEATURES, Histories, coming_window
from streamdeen.forecast.memory import DECAY_NAMES, PairMemory
from streamdeen.forecast.model_features import (
    MODEL_FEATURES,
    ModelTables,
    fill_model_features,
    source_buffer,
)
from streamdeen.forecast.profiles import PROFILE_FEATURES, Traits, fill_profile_features
from streamdeen.forecast.volume import VOLUME_FEATURES

_WALK_UNIT = 1e-4
_IF_REACHED = np.float32(4)
"""The value of `reach.any_walk` for a pair that some walk joins, which is otherwise zero.

In a large network nearly no pair is joined, and those that are have far better odds. Without this
feature the weights of the walks would have to span that gap, and be too steep among the joined.
"""
_CHUNK = 176
"""The pairs whose features are computed together, which are few enough for the fastest cache."""

# The pairwise features are those that depend on both ends and that every pair has. These are the
# rows at which their blocks begin.
_TWO_SIDED = len(MODEL_FEATURES)
_WALK = _TWO_SIDED + len(MODEL_FEATURES)
_WALK_LIFT = _WALK + WALKS
_REACHED = _WALK_LIFT + WALKS
_PROFILE = _REACHED + 1
_PAIRWISE_FEATURES = _PROFILE + len(PROFILE_FEATURES)


def feature_names(*, directed: bool) -> list[str]:
    """Return the name of every feature, in the order of the blend's weights.

    For example, `dict(zip(feature_names(directed=False), blend.met.mean))` labels the weights that
    were learned for pairs that have met. A bipartite network counts as directed.
    """
    return [name for names in _feature_blocks(directed).values() for name in names]


@cache
def _feature_blocks(directed: bool) -> dict[str, list[str]]:
    """Return the features' names in order, in blocks that are each computed together."""
    roles = ["_as_sender", "_as_receiver"] if directed else [""]
    ends = [end + role for end in ("source", "target") for role in roles]
    pairwise = {
        "model": MODEL_FEATURES,
        "two_sided": MODEL_FEATURES,
        "walk": WALK_NAMES,
        "walk_lift": WALK_NAMES,
        "reach": ("any_walk",),
        "profile": PROFILE_FEATURES,
    }
    return {
        "constant": ["bias", *(f"volume.{name}" for name in VOLUME_FEATURES)],
        "pairwise": [f"{kind}.{name}" for kind, names in pairwise.items() for name in names],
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
    model: ModelTables
    two_sided: ModelTables
    stationary: np.ndarray  # see `graph.WalkGraphs`
    volume: np.ndarray  # the `VOLUME_FEATURES`
    start: int  # of the window that is forecast
    width: int


class _Tables(NamedTuple):
    """What the pairwise features are looked up in."""

    model: ModelTables
    two_sided: ModelTables
    stationary: np.ndarray
    traits: Traits


class _Met(NamedTuple):
    """Those of some pairs that have met."""

    places: np.ndarray  # among all the pairs
    history: np.ndarray  # [pair that has met, feature]
    meetings: np.ndarray  # slowly decayed, and zero for the others: [pair]


class FeatureBuilder:
    """Computes the features and the logits of candidates for one window.

    `weights` are the blend's: [head, feature].
    """

    def __init__(self, inputs: FeatureInputs, weights: np.ndarray) -> None:
        memory, model, two_sided, stationary, volume, start, width = inputs
        traits = profiles.traits(memory.profiles, memory.windows, start, width)
        window = coming_window(memory.windows, start, width)
        self._memory, self._tables = memory, _Tables(model, two_sided, stationary, traits)
        self._constant = np.append(np.float32(1), volume)
        self._pairs = Histories(memory.pairs, window)
        self._roles = [Histories(table, window) for table in memory.roles]

        blocks = _feature_blocks(memory.is_directed)
        ends = accumulate(map(len, blocks.values()))
        self._weights = {
            name: weights[:, end - len(names) : end].copy()
            for (name, names), end in zip(blocks.items(), ends, strict=True)
        }
        self._vertex_terms = np.empty((memory.vertices, len(weights), 2), np.float32)
        """What a vertex adds to the logit of each of its pairs: [vertex, head, end]."""
        in_threads(self._fill_vertex_terms, spans(memory.vertices))

    def matrix(self, candidates: Candidates) -> np.ndarray:
        """Return the candidates' features, in the order of `feature_names`: [pair, feature]."""
        (src, dst, _, _), (pairs, *reverse) = candidates, self._met(candidates)

        def history(met: _Met) -> np.ndarray:
            columns = np.zeros((len(src), len(HISTORY_FEATURES)), np.float32)
            columns[met.places] = met.history
            return columns

        return np.hstack(
            [
                np.broadcast_to(self._constant, (len(src), len(self._constant))),
                _pairwise_features(self._tables, _uniform(candidates), pairs.meetings).T,
                history(pairs),
                *(role.of(end)[0] for end in (src, dst) for role in self._roles),
                *map(history, reverse),
            ]
        )

    def logits(self, candidates: Candidates) -> np.ndarray:
        """Return each candidate's features times the weights of its head.

        This equals a product with `matrix`, but it is much cheaper: the terms of the vertices are
        computed in advance, the empty histories of pairs that have not met are skipped, and the
        other features never leave the processor's cache.
        """
        met, weights, pairs = self._met(candidates), self._weights, _uniform(candidates)
        logits = _pairwise_logits(
            self._tables, pairs, met[0].meetings, weights["pairwise"], self._vertex_terms
        )
        for name, each in zip(("pair", "reverse_pair"), met, strict=False):
            _add_histories(each, pairs.rows, weights[name], logits)
        return logits

    def _met(self, candidates: Candidates) -> list[_Met]:
        """Look up the candidates in pair memory, and if it is directed their reverse pairs too."""

        def look_up(rows: np.ndarray) -> _Met:
            places, meetings = np.flatnonzero(rows >= 0), np.zeros(len(rows), np.float32)
            history, meetings[places] = self._pairs.of(rows[places])
            return _Met(places, history, meetings)

        src, dst, rows, _ = candidates
        reverse = [self._memory.rows_of(dst, src)] if self._memory.is_directed else []
        return [look_up(each) for each in (rows, *reverse)]

    def _fill_vertex_terms(self, span: slice) -> None:
        """Weigh some vertices' histories. The term of a source includes the constant features."""
        vertices, terms = np.arange(span.start, span.stop), self._vertex_terms[span]
        history = np.hstack([role.of(vertices)[0] for role in self._roles])
        weights = self._weights["ends"].reshape(*terms.shape[1:], -1)
        np.einsum("vf,hef->vhe", history, weights, out=terms)
        terms[:, :, 0] += (self._weights["constant"] * self._constant).sum(axis=1)


def _uniform(candidates: Candidates) -> Candidates:
    """Give candidates the one layout in memory for which the kernels are compiled."""
    src, dst, rows, walks = candidates
    src, dst, rows = (np.require(each, np.int32, ["C", "W"]) for each in (src, dst, rows))
    return Candidates(src, dst, rows, np.ascontiguousarray(walks))


@kernel
def _pairwise_features(tables: _Tables, pairs: Candidates, meetings: np.ndarray) -> np.ndarray:
    """Return the pairwise features of all the pairs: [feature, pair]."""
    features = np.empty((_PAIRWISE_FEATURES, len(meetings)), np.float32)
    buffers = source_buffer(tables.model), source_buffer(tables.two_sided)
    _fill_pairwise(tables, pairs, meetings, runtime_int(0), len(meetings), buffers, features)
    return features


@kernel
def _pairwise_logits(
    tables: _Tables,
    pairs: Candidates,
    meetings: np.ndarray,
    weights: np.ndarray,
    vertex_terms: np.ndarray,
) -> np.ndarray:
    """Return the logits without the pairs' histories, taking a chunk of pairs at a time."""
    logits = np.empty(len(meetings), np.float32)
    features = np.empty((_PAIRWISE_FEATURES, min(len(logits), _CHUNK)), np.float32)
    by_head = np.empty((len(weights), _CHUNK), np.float32)
    buffers = source_buffer(tables.model), source_buffer(tables.two_sided)
    for first in range(0, len(logits), _CHUNK):
        end = min(first + _CHUNK, len(logits))
        _fill_pairwise(tables, pairs, meetings, first, end, buffers, features)
        for head in range(len(weights)):
            weigh_rows(weights[head], features, by_head[head, : end - first])
        for pair in range(first, end):
            head = int(pairs.rows[pair] >= 0)
            ends = vertex_terms[pairs.src[pair], head, 0] + vertex_terms[pairs.dst[pair], head, 1]
            logits[pair] = by_head[head, pair - first] + ends
    return logits


@lean_kernel
def _fill_pairwise(
    tables: _Tables,
    pairs: Candidates,
    meetings: np.ndarray,
    first: int,
    end: int,
    buffers: tuple[np.ndarray, np.ndarray],
    features: np.ndarray,
) -> None:
    """Write the pairwise features of the pairs `first` up to `end` to the first columns."""
    src, dst = pairs.src[first:end], pairs.dst[first:end]
    fill_model_features(tables.model, src, dst, buffers[0], features[:_TWO_SIDED])
    fill_model_features(tables.two_sided, src, dst, buffers[1], features[_TWO_SIDED:_WALK])
    fill_profile_features(tables.traits, src, dst, meetings[first:end], features[_PROFILE:])
    for kind in range(WALKS):
        reached = pairs.walks[kind, first:end]
        anywhere = tables.stationary[kind * len(tables.stationary) // WALKS]
        walk, lift = features[_WALK + kind, : len(dst)], features[_WALK_LIFT + kind, : len(dst)]
        for pair in range(len(dst)):
            walk[pair] = reached[pair] * np.float32(1 / _WALK_UNIT)
            # How much likelier the target is to be reached from this source than from anywhere.
            lift[pair] = reached[pair] / anywhere[np.uint32(dst[pair])]
        half_logs(walk, 1.0)
        half_logs(lift, 1.0)
    for pair in range(first, end):
        total = np.float32(0)
        for kind in range(WALKS):
            total += pairs.walks[kind, pair]
        features[_REACHED, pair - first] = _IF_REACHED * np.float32(total > 0)


@summing_kernel
def _add_histories(met: _Met, rows: np.ndarray, weights: np.ndarray, logits: np.ndarray) -> None:
    """Add the weighted histories to the logits. `rows` says which head each pair has."""
    for at, pair in enumerate(met.places):
        head, total = int(rows[pair] >= 0), np.float32(0)
        for feature in range(weights.shape[1]):
            total += weights[head, feature] * met.history[at, feature]
        logits[pair] += total
