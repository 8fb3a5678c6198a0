"""Put the components' features in the order of the blend's weights, and weigh them."""

from functools import cache
from itertools import accumulate, chain, pairwise, starmap
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel, runtime_int, summing_kernel, weigh_rows
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.forecast.blend import Blend, new_blend
from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.features import Feature, of_component, profiles, volume
from streamdeen.forecast.features.history import (
    FEATURES_OF_HISTORY,
    Histories,
    coming_window,
    history_features,
)
from streamdeen.forecast.features.models import (
    MODEL_FEATURES,
    ModelTables,
    fill_model_features,
    source_buffer,
)
from streamdeen.forecast.features.profiles import PROFILE_FEATURES, Traits, fill_profile_features
from streamdeen.forecast.features.walks import WALK_FEATURES, fill_walk_features
from streamdeen.forecast.network import Network

_PRIOR_BIAS = (-7.0, -3.5)
"""For pairs that have not met, and for those that have."""
_CHUNK = 176
"""The pairs whose features are computed together, which are few enough for the fastest cache."""

# The pairwise features are those that depend on both ends and that every pair has. These are the
# rows at which their components begin.
_OF_A_MODEL = len(MODEL_FEATURES["model"])
_WALKS = len(MODEL_FEATURES) * _OF_A_MODEL
_PROFILE = _WALKS + len(WALK_FEATURES)
_PAIRWISE_FEATURES = _PROFILE + len(PROFILE_FEATURES)


@cache
def _feature_blocks(directed: bool) -> dict[str, list[Feature]]:
    """Return the features in order, in blocks that are each computed together."""
    roles = ["_as_sender", "_as_receiver"] if directed else [""]
    ends = (history_features(end, role) for end in ("source", "target") for role in roles)
    return {
        "constant": [
            Feature("bias", "met_before"),
            *of_component("volume", volume.VOLUME_FEATURES),
        ],
        "pairwise": [
            *chain.from_iterable(starmap(of_component, MODEL_FEATURES.items())),
            *WALK_FEATURES,
            *of_component("profile", PROFILE_FEATURES),
        ],
        "pair": history_features("pair"),
        "ends": list(chain.from_iterable(ends)),
        "reverse_pair": history_features("reverse_pair") if directed else [],
    }


def all_features(*, directed: bool) -> tuple[Feature, ...]:
    """Return every feature, in the order of the weights. A bipartite network counts as directed."""
    return tuple(chain.from_iterable(_feature_blocks(directed).values()))


def feature_names(*, directed: bool) -> list[str]:
    """Return the name of every feature, in the order of the blend's weights.

    For example, `dict(zip(feature_names(directed=False), blend.met.mean))` labels the weights that
    were learned for pairs that have met.
    """
    return [each.name for each in all_features(directed=directed)]


@cache
def prior_blend(*, directed: bool) -> Blend:
    """Return the blend's prior, which it starts from and fades towards. It ranks sensibly."""
    _, *others = (each.prior for each in all_features(directed=directed))
    return new_blend(np.array([[bias, *others] for bias in _PRIOR_BIAS]))


class _Tables(NamedTuple):
    """What the pairwise features are looked up in."""

    models: tuple[ModelTables, ...]
    stationary: np.ndarray  # see `graph.WalkGraphs`
    traits: Traits


class _Met(NamedTuple):
    """Those of some pairs that have met."""

    places: np.ndarray  # among all the pairs
    history: np.ndarray  # [pair that has met, feature]
    meetings: np.ndarray  # slowly decayed, and zero for the others: [pair]


class FeatureBuilder:
    """Computes the features and the logits of candidates, for the window from `start` to `end`."""

    def __init__(
        self,
        network: Network,
        models: tuple[ModelTables, ...],
        stationary: np.ndarray,
        start: int,
        end: int,
    ) -> None:
        memory, weights = network.memory, np.array([x.mean for x in network.blend], np.float32)
        traits = profiles.traits(memory.profiles, memory.windows, start, end - start)
        window = coming_window(memory.windows, start, end - start)
        self._memory, self._tables = memory, _Tables(models, stationary, traits)
        self._constant = np.append(np.float32(1), volume.features(network.volume, start, end))
        self._pairs = Histories(memory.pairs, window)
        self._roles = [Histories(table, window) for table in memory.roles]

        blocks = _feature_blocks(memory.is_directed)
        bounds = pairwise(accumulate(map(len, blocks.values()), initial=0))
        self._weights = {
            name: weights[:, slice(*each)].copy() for name, each in zip(blocks, bounds, strict=True)
        }
        self._vertex_terms = np.empty((memory.vertices, len(weights), 2), np.float32)
        """What a vertex adds to the logit of each of its pairs: [vertex, head, end]."""
        in_threads(self._fill_vertex_terms, spans(memory.vertices))

    def matrix(self, candidates: Candidates) -> np.ndarray:
        """Return the candidates' features, in the order of `feature_names`: [pair, feature]."""
        (src, dst, _, _), (pairs, *reverse) = candidates, self._met(candidates)

        def history(met: _Met) -> np.ndarray:
            columns = np.zeros((len(src), FEATURES_OF_HISTORY), np.float32)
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
    buffers = source_buffer(tables.models[0]), source_buffer(tables.models[1])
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
    buffers = source_buffer(tables.models[0]), source_buffer(tables.models[1])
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
    for model in range(len(buffers)):
        own = features[model * _OF_A_MODEL :]
        fill_model_features(tables.models[model], src, dst, buffers[model], own)
    fill_walk_features(tables.stationary, pairs.walks, first, dst, features[_WALKS:])
    fill_profile_features(tables.traits, src, dst, meetings[first:end], features[_PROFILE:])


@summing_kernel
def _add_histories(met: _Met, rows: np.ndarray, weights: np.ndarray, logits: np.ndarray) -> None:
    """Add the weighted histories to the logits. `rows` says which head each pair has."""
    for at, pair in enumerate(met.places):
        head, total = int(rows[pair] >= 0), np.float32(0)
        for feature in range(weights.shape[1]):
            total += weights[head, feature] * met.history[at, feature]
        logits[pair] += total
