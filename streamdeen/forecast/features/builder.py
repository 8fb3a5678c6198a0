"""Put the components' features in the order of the blend's weights, and weigh them."""

import threading
from functools import cache
from itertools import accumulate, chain, pairwise, starmap
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import (
    dot,
    kernel,
    lean_kernel,
    runtime_int,
    summing_kernel,
    weigh_rows,
)
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.arrays.sets import distinct
from streamdeen.forecast.blend import Blend, new_blend
from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.features import Feature, models, of_component, profiles, volume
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
from streamdeen.forecast.graph import Graphs, Lasting
from streamdeen.forecast.network import Network
from streamdeen.model.online import Predictives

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
    """What the pairwise features are looked up in, with a row for each vertex."""

    models: tuple[ModelTables, ...]
    stationary: np.ndarray  # see `Graphs.stationary`
    traits: Traits


class _Met(NamedTuple):
    """Those of some pairs that have met."""

    places: np.ndarray  # among all the pairs
    history: np.ndarray  # [pair that has met, feature]
    meetings: np.ndarray  # slowly decayed, and zero for the others: [pair]


class FeatureBuilder:
    """Computes the features and the logits of candidates, for the window from `start` to `end`.

    What the features need to know of a vertex is put in a row of the tables when it is first asked
    for, so the cost follows the pairs that are scored. A row is the same whenever it is filled.
    Several threads may use a builder at once.
    """

    def __init__(
        self,
        network: Network,
        graphs: Graphs,
        lasting: Lasting,
        predictives: Predictives,
        population: float,
        start: int,
        end: int,
    ) -> None:
        memory, weights = network.memory, np.array([x.mean for x in network.blend], np.float32)
        self._memory, self._graphs, self._predictives = memory, graphs, predictives
        self._window = window = coming_window(memory.windows, start, end - start)
        self._constant = np.append(np.float32(1), volume.features(network.volume, start, end))
        self._pairs = Histories(memory.pairs, window)
        self._roles = [Histories(table, window) for table in memory.roles]
        self._stale = network.background.roots if network.background else {}

        blocks = _feature_blocks(memory.is_directed)
        bounds = pairwise(accumulate(map(len, blocks.values()), initial=0))
        self._weights = {
            name: weights[:, slice(*each)].copy() for name, each in zip(blocks, bounds, strict=True)
        }
        self._tables = _Tables(
            tuple(
                models.new_tables(x, memory, population)
                for x in predictives.among(np.zeros(0, np.int32))
            ),
            np.empty((len(graphs.totals), memory.vertices), np.float32),
            profiles.new_traits(memory.vertices),
        )
        self._vertex_terms = np.empty((memory.vertices, len(weights), 2), np.float32)
        """What a vertex adds to the logit of each of its pairs: [row, head, end]."""
        self._places, self._filled = np.full(memory.vertices, -1, np.int32), 0
        self._lock = threading.Lock()
        self._add_rows(np.flatnonzero(graphs.places >= 0).astype(np.int32), {})
        for name, tables in zip(MODEL_FEATURES, self._tables.models, strict=True):
            models.average_over_partners(
                name, tables, lasting, graphs.places, self._stale.get(name)
            )

    def expect_all(self) -> None:
        """Fill every row now, which is faster than piece by piece if most will be needed."""
        self._rows_of(np.arange(self._memory.vertices, dtype=np.int32))

    def roots_for_background(self) -> dict[str, np.ndarray]:
        """Return `Background.roots`, in a network that has no background yet."""
        return dict(
            zip(MODEL_FEATURES, map(models.for_background, self._tables.models), strict=True)
        )

    def matrix(self, candidates: Candidates) -> np.ndarray:
        """Return the candidates' features, in the order of `feature_names`: [pair, feature]."""
        src, dst, (pairs, *reverse) = candidates.src, candidates.dst, self._met(candidates)

        def history(met: _Met) -> np.ndarray:
            columns = np.zeros((len(src), FEATURES_OF_HISTORY), np.float32)
            columns[met.places] = met.history
            return columns

        return np.hstack(
            [
                np.broadcast_to(self._constant, (len(src), len(self._constant))),
                _pairwise_features(self._tables, self._by_row(candidates), pairs.meetings).T,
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
        met, weights, pairs = self._met(candidates), self._weights, self._by_row(candidates)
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

        directions = candidates.rows, candidates.reverse_rows
        return [look_up(each) for each in directions[: len(self._roles)]]

    def _by_row(self, candidates: Candidates) -> Candidates:
        """Replace the ends by their rows, in the one layout for which the kernels are compiled."""
        *columns, walks = candidates
        if self._stale:
            columns[:2] = map(self._rows_of, columns[:2])
        src, dst, rows, _ = (np.require(each, np.int32, ["C", "W"]) for each in columns)
        return Candidates(src, dst, rows, rows, np.ascontiguousarray(walks))

    def _rows_of(self, vertices: np.ndarray) -> np.ndarray:
        """Return the rows of any vertices, after filling those that they lack."""
        if (rows := self._places.take(vertices)).min(initial=0) >= 0:
            return rows
        with self._lock:
            missing = vertices[self._places.take(vertices) < 0]
            self._add_rows(distinct(len(self._places), missing)[0], self._stale)
        return self._places.take(vertices)

    def _add_rows(self, vertices: np.ndarray, stale: dict[str, np.ndarray]) -> None:
        def fill(span: slice) -> None:
            own, rows = vertices[span], slice(self._filled + span.start, self._filled + span.stop)
            self._fill_rows(own, rows)
            for name, tables in zip(stale, self._tables.models, strict=False):
                models.fill_hops_from(tables, rows, stale[name], own)

        in_threads(fill, spans(len(vertices)))
        self._places[vertices] = self._filled + np.arange(len(vertices))
        self._filled += len(vertices)

    def _fill_rows(self, vertices: np.ndarray, rows: slice) -> None:
        """Fill all but the later hops. The term of a source includes the constant features."""
        memory, (of_models, stationary, traits) = self._memory, self._tables
        meetings = np.array([role.take(vertices)["total"] for role in memory.roles])
        for tables, predictive in zip(of_models, self._predictives.among(vertices), strict=True):
            models.fill_rows(tables, rows, predictive, meetings)
        stationary[:, rows] = self._graphs.stationary(vertices)
        own = profiles.traits(memory.profiles.take(vertices), *self._window[:3])
        traits.own[rows], traits.active[rows] = own
        history, terms = (
            np.hstack([role.of(vertices)[0] for role in self._roles]),
            self._vertex_terms[rows],
        )
        _weigh(history, self._weights["ends"].reshape(4, -1), terms.reshape(-1, 4))
        terms[:, :, 0] += (self._weights["constant"] * self._constant).sum(axis=1)


@lean_kernel
def _weigh(features: np.ndarray, weights: np.ndarray, products: np.ndarray) -> None:
    """Set `products` to `features @ weights.T`. No row's result depends on the others."""
    for row in range(len(features)):
        for column in range(len(weights)):
            products[row, column] = dot(features[row], weights[column])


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
