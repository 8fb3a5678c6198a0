"""The features that describe a candidate pair to the blend.

`feature_names` lists them in the order of the blend's weights. There is a constant, then what the
model says of the pair, the probabilities of short walks between its ends, and the histories of the
pair and of its ends. Counts and rates enter as logarithms, so that one prior suits any stream.

docs/contributing.md lists the places to touch when you add a feature.
"""

from functools import partial, reduce

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel, summing_kernel, total_of
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.graph import WALK_NAMES, Adjacency
from streamdeen.forecast.memory import (
    COUNT_NAMES,
    DECAY_NAMES,
    PERIOD_NAMES,
    PERIODS,
    RECEIVER,
    SENDER,
    SLOW,
    Counters,
    PairMemory,
    phases,
)
from streamdeen.model.types import PredictiveDistribution

_HOPS = 2
"""How many times memberships are averaged over partners. `_compare` is unrolled for two."""
_OVERLAPS = tuple(f"overlap_{i}_{j}" for i in range(_HOPS + 1) for j in range(_HOPS + 1))

MODEL_FEATURES = (
    "rate",  # the number of edges that the model expects of the pair
    "source_activity",  # the source's share of all edges, relative to the average vertex
    "target_activity",
    "lift",  # the rate, relative to what the two activities alone would give
    *_OVERLAPS,  # the similarity of the source's memberships after i hops and the target's after j
    # Products with the logarithm of an end's number of meetings, which let the blend trust the
    # model more where it has seen more of a vertex.
    "source_experience_x_lift",
    "source_experience_x_overlap",
    "target_experience_x_lift",
    "target_experience_x_overlap",
)

HISTORY_FEATURES = (
    *COUNT_NAMES,  # the decayed counters of pair memory
    "total_meetings",  # without decay
    "recency",  # falls with the time since the latest event, measured in windows
    *(f"{period}_cycle" for period in PERIOD_NAMES),  # whether it tends to meet at this time
)

_OVERLAP_ROWS = slice(MODEL_FEATURES.index(_OVERLAPS[0]), MODEL_FEATURES.index(_OVERLAPS[-1]) + 1)
_HISTORY_COLUMN = {name: column for column, name in enumerate(HISTORY_FEATURES)}

_LOG_OFFSETS = {"rate": 1, "source_activity": 0.01, "target_activity": 0.01, "lift": 0.01}
"""These model features enter as log(value + offset) / 2."""
_RATE_UNIT = 1e-5
_WALK_UNIT = 1e-4
_COUNT_UNIT = 0.1
_RECENCY_UNIT = 0.01
_LEAST_AGE = 0.03
"""Recency is 1 / (age + this), so that it is finite for an event that has only just happened."""
_SELF_WEIGHT = 0.5
"""In the average over its partners, a vertex's own memberships count as this many meetings."""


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
        "model": [f"model.{name}" for name in MODEL_FEATURES],
        "walk": [f"walk.{name}" for name in WALK_NAMES],
        "pair": [f"pair.{name}" for name in HISTORY_FEATURES],
        "ends": [f"{end}.{name}" for end in ends for name in HISTORY_FEATURES],
        "reverse_pair": [f"reverse_pair.{name}" for name in HISTORY_FEATURES if directed],
    }


def prior_weights(*, directed: bool) -> np.ndarray:
    """Return weights that rank sensibly before the blend has learned anything: [head, feature].

    A head is one of the blend's two regressions: for pairs that have not met, and that have.
    """
    shared = {
        "model.rate": 0.3,
        **{f"walk.{name}": 0.15 for name in WALK_NAMES},
        **{f"pair.strength_{speed}": 0.3 for speed in DECAY_NAMES},
    }
    heads = shared | {"bias": -7.0}, shared | {"bias": -3.5}
    names = feature_names(directed=directed)
    return np.array([[head.get(name, 0.0) for name in names] for head in heads])


class FeatureBuilder:
    """Computes the features and the logits of candidates for one window.

    `weights` are the blend's: [head, feature]. `window` is the start and the width, in seconds, of
    the window that is forecast.
    """

    def __init__(
        self,
        memory: PairMemory,
        model_features: "ModelFeatures",
        weights: np.ndarray,
        window: tuple[int, int],
    ) -> None:
        self._memory, self._model_features, self._window = memory, model_features, window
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
        src, dst, rows, walks = candidates
        memory = self._memory
        ends = (memory.lookup(table, end) for end in (src, dst) for table in memory.roles)
        blocks = {
            "bias": [np.ones((len(src), 1), np.float32)],
            "model": [self._model_features.compute(src, dst).T],
            "walk": [_log_scale(walks, _WALK_UNIT).T],
            "pair": [self._pair_history(rows)],
            "ends": [_history(each, *self._window) for each in ends],
            "reverse_pair": (
                [self._pair_history(memory.rows_of(dst, src))] if memory.is_directed else []
            ),
        }
        return np.hstack([columns for name in self._weights for columns in blocks[name]])

    def logits(self, candidates: Candidates) -> np.ndarray:
        """Return each candidate's features times the weights of its head.

        This equals a product with `matrix`, but it is much cheaper: the terms of the vertices are
        computed in advance, and the empty histories of pairs that have not met are skipped.
        """
        src, dst, rows, walks = candidates
        memory, weights = self._memory, self._weights
        head = (rows >= 0).view(np.int8)  # 0 if the pair has not met, and 1 if it has
        by_head = np.einsum("hf,fp->hp", weights["model"], self._model_features.compute(src, dst))
        by_head += (
            np.einsum("hf,fp->hp", weights["walk"], _log_scale(walks, _WALK_UNIT)) + weights["bias"]
        )
        logits = np.where(head, by_head[1], by_head[0])
        _, heads, ends = self._vertex_terms.shape
        for end, vertices in enumerate((src, dst)):
            # A flat index is a faster way to read `_vertex_terms[vertices, head, end]`.
            logits += np.take(self._vertex_terms, heads * ends * vertices + ends * head + end)

        rows_by_block = {"pair": rows}
        if memory.is_directed:
            rows_by_block["reverse_pair"] = memory.rows_of(dst, src)
        for block, pair_rows in rows_by_block.items():
            met = np.flatnonzero(pair_rows >= 0)
            counters = memory.lookup(memory.pairs, pair_rows[met])
            terms = self._weighted_history(counters, weights[block])
            logits[met] += np.where(head[met], terms[:, 1], terms[:, 0])
        return logits

    def _weighted_history(self, counters: Counters, weights: np.ndarray) -> np.ndarray:
        """Multiply each row's history by weights [..., feature], and return [row, ...]."""
        return np.einsum("rf,...f->r...", _history(counters, *self._window), weights)

    def _pair_history(self, rows: np.ndarray) -> np.ndarray:
        """Return the history of the pairs in these rows of memory, with zeros for a row of -1."""
        history = np.zeros((len(rows), len(HISTORY_FEATURES)), np.float32)
        counters = self._memory.lookup(self._memory.pairs, rows[rows >= 0])
        history[rows >= 0] = _history(counters, *self._window)
        return history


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


class ModelFeatures:
    """Computes the `MODEL_FEATURES`: a pair's rate, how active its ends are, and how alike.

    The rate alone follows every burst of activity, so it is also split into the activity of each
    end and the similarity of their memberships, P(community | vertex). A vertex with few edges has
    noisy memberships. They are therefore compared as they are, averaged over the vertex's partners
    (one hop), and averaged once more (two hops). `partners` holds the weights of those averages.
    """

    def __init__(
        self, memory: PairMemory, partners: Adjacency, predictive: PredictiveDistribution
    ) -> None:
        self._predictive, (vertices, roles, communities) = predictive, predictive.shares.shape
        self._experience = [
            role.map(lambda rows: np.log1p(rows["total"]) / 3) for role in memory.roles
        ]
        self._activity = np.empty((roles, vertices), np.float32)
        # Memberships are kept as square roots, whose dot product is the Bhattacharyya coefficient.
        self._roots = np.empty((roles, vertices, _HOPS + 1, communities), np.float32)

        by_role = [partners, partners.transposed()] if memory.is_directed else [partners]
        chunks = [(role, span) for role in range(roles) for span in spans(vertices)]
        in_threads(self._fill_own_memberships, chunks)
        for hop in range(_HOPS):
            in_threads(partial(self._fill_next_hop, by_role, hop), chunks)

    def compute(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return the features of these pairs, in the order of `MODEL_FEATURES`: [feature, pair]."""
        predictive = self._predictive
        features = np.empty((len(MODEL_FEATURES), len(src)), np.float32)
        row = dict(zip(MODEL_FEATURES, features, strict=True))  # views of `features`
        rate, overlaps = row["rate"], features[_OVERLAP_ROWS]
        _compare(src, dst, predictive.shares, predictive.draws, self._roots, rate, overlaps)

        self._activity[SENDER].take(src, out=row["source_activity"], mode="clip")
        self._activity[RECEIVER].take(dst, out=row["target_activity"], mode="clip")
        pairs_per_edge = np.float32(len(predictive.shares) ** 2 / max(predictive.edges, 1))
        activities = row["source_activity"] * row["target_activity"]
        row["lift"][:] = rate * pairs_per_edge / (activities + 1e-30)
        rate /= _RATE_UNIT
        for name, offset in _LOG_OFFSETS.items():
            row[name][:] = np.log(row[name] + offset) / 2

        for end, role, vertices in (("source", SENDER, src), ("target", RECEIVER, dst)):
            experience = self._experience[role].take(vertices)
            row[f"{end}_experience_x_lift"][:] = experience * row["lift"]
            row[f"{end}_experience_x_overlap"][:] = experience * row["overlap_1_1"]
        return features

    def _fill_own_memberships(self, chunk: tuple[int, slice]) -> None:
        """Compute the activity and the memberships at hop 0 of some vertices in one role."""
        role, span = chunk
        shares, weights = self._predictive.shares, self._predictive.weights
        _normalise(
            shares, weights, role, self._roots[role], self._activity[role], span.start, span.stop
        )

    def _fill_next_hop(self, by_role: list[Adjacency], hop: int, chunk: tuple[int, slice]) -> None:
        """Compute the memberships at `hop + 1`. A vertex's partners have the opposite role."""
        role, span = chunk
        own, other = self._roots[role], self._roots[RECEIVER if role == SENDER else SENDER]
        _average_over_partners(by_role[role], own, other, hop, span.start, span.stop)


@lean_kernel
def _normalise(
    shares: np.ndarray,
    weights: np.ndarray,
    role: int,
    roots: np.ndarray,
    activity: np.ndarray,
    first: int,
    end: int,
) -> None:
    """Split P(vertex, community) into activity and memberships, for vertices `first` up to `end`.

    `activity` gets P(vertex) times the number of vertices, which is 1 on average. Hop 0 of `roots`
    gets the square roots of P(community | vertex).
    """
    for vertex in range(first, end):
        for m in range(len(weights)):
            roots[vertex, 0, m] = shares[vertex, role, m] * weights[m] + np.float32(1e-20)
        total = total_of(roots[vertex, 0])
        activity[vertex] = total * len(shares)
        for m in range(len(weights)):
            roots[vertex, 0, m] = np.sqrt(roots[vertex, 0, m] / total)


@kernel
def _average_over_partners(
    partners: Adjacency, own: np.ndarray, other: np.ndarray, hop: int, first: int, end: int
) -> None:
    """Set each vertex's memberships at `hop + 1` to a mean of its own and its partners' at `hop`.

    `own` and `other` hold the square roots of the memberships in the vertex's role and in its
    partners' role: [vertex, hop, community].
    """
    communities = own.shape[2]
    mixed = np.empty(communities, np.float32)
    for vertex in range(first, end):
        total = np.float32(_SELF_WEIGHT)
        for m in range(communities):
            mixed[m] = total * own[vertex, hop, m] * own[vertex, hop, m]
        for edge in range(partners.offsets[vertex], partners.offsets[vertex + 1]):
            partner, weight = partners.dst[edge], partners.values[edge]
            total += weight
            for m in range(communities):
                mixed[m] += weight * other[partner, hop, m] * other[partner, hop, m]
        for m in range(communities):
            own[vertex, hop + 1, m] = np.sqrt(mixed[m] / total)


@summing_kernel
def _compare(
    src: np.ndarray,
    dst: np.ndarray,
    shares: np.ndarray,
    draws: np.ndarray,
    roots: np.ndarray,
    rate: np.ndarray,
    overlaps: np.ndarray,
) -> None:
    """Write each pair's expected edges to `rate`, and its overlap features to `overlaps`.

    An overlap is 2 Σₘ √(pₘ qₘ), for the memberships p of the source and q of the target.
    """
    receiver, zero = len(roots) - 1, np.float32(0)
    for pair in range(len(src)):
        u, v, total = np.uint32(src[pair]), np.uint32(dst[pair]), zero
        for m in range(len(draws)):
            total += shares[u, SENDER, m] * draws[m] * shares[v, receiver, m]
        rate[pair] = total
        for hop in range(_HOPS + 1):
            no_hop = one_hop = two_hops = zero
            for m in range(len(draws)):
                doubled = roots[SENDER, u, hop, m] + roots[SENDER, u, hop, m]
                no_hop += doubled * roots[receiver, v, 0, m]
                one_hop += doubled * roots[receiver, v, 1, m]
                two_hops += doubled * roots[receiver, v, 2, m]
            first = (_HOPS + 1) * hop
            overlaps[first, pair], overlaps[first + 1, pair] = no_hop, one_hop
            overlaps[first + 2, pair] = two_hops
