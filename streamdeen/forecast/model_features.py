"""What a model says of a pair, as features of the blend.

The same features are computed twice: from the paper's model, and from the two-sided one.
"""

from functools import partial

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel, summing_kernel, total_of
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.arrays.top import run_offsets
from streamdeen.forecast.graph import Adjacency
from streamdeen.forecast.memory import RECEIVER, SENDER, PairMemory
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

_OVERLAP_ROWS = slice(MODEL_FEATURES.index(_OVERLAPS[0]), MODEL_FEATURES.index(_OVERLAPS[-1]) + 1)
_LOG_OFFSETS = {"rate": 1, "source_activity": 0.01, "target_activity": 0.01, "lift": 0.01}
"""These model features enter as log(value + offset) / 2."""
_RATE_UNIT = 1e-5
_SELF_WEIGHT = 0.5
"""In the average over its partners, a vertex's own memberships count as this many meetings."""


class ModelFeatures:
    """Computes the `MODEL_FEATURES`: a pair's rate, how active its ends are, and how alike.

    The rate alone follows every burst of activity, so it is also split into the activity of each
    end and the similarity of their memberships, P(community | vertex). A vertex with few edges has
    noisy memberships. They are therefore compared as they are, averaged over the vertex's partners
    (one hop), and averaged once more (two hops). `partners` holds the weights of those averages.
    In a two-sided model, a vertex is compared with the opposite sides of its partners and targets.
    `population` is the number of vertices, each counted with its standing.
    """

    def __init__(
        self,
        memory: PairMemory,
        partners: Adjacency,
        predictive: PredictiveDistribution,
        population: float,
    ) -> None:
        self._predictive, (vertices, roles, communities) = predictive, predictive.shares.shape
        self._population = np.float32(population)
        self._experience = [
            role.map(lambda rows: np.log1p(rows["total"]) / 3) for role in memory.roles
        ]
        self._activity = np.empty((roles, vertices), np.float32)
        # Memberships are kept as square roots, whose dot product is the Bhattacharyya coefficient.
        self._roots = np.empty((roles, vertices, _HOPS + 1, communities), np.float32)

        by_role = [partners, partners.transposed()] if roles == 2 else [partners]
        chunks = [(role, span) for role in range(roles) for span in spans(vertices)]
        in_threads(self._fill_own_memberships, chunks)
        self._activity *= self._population
        for hop in range(_HOPS):
            in_threads(partial(self._fill_next_hop, by_role, hop), chunks)

    def compute(self, src: np.ndarray, dst: np.ndarray) -> np.ndarray:
        """Return the `MODEL_FEATURES` of pairs that are grouped by source: [feature, pair]."""
        predictive = self._predictive
        features = np.empty((len(MODEL_FEATURES), len(src)), np.float32)
        row = dict(zip(MODEL_FEATURES, features, strict=True))  # views of `features`
        rate, overlaps = row["rate"], features[_OVERLAP_ROWS]
        offsets = run_offsets(src)
        sources = src[offsets[:-1]]
        source_draws = predictive.source_shares(sources) * predictive.draws
        source_roots = 2 * self._roots[SENDER, sources].take(predictive.opposite, axis=2)
        targets = predictive.shares, self._roots[RECEIVER]
        _compare(offsets, dst, source_draws, source_roots, *targets, rate, overlaps)

        self._activity[SENDER].take(src, out=row["source_activity"], mode="clip")
        self._activity[RECEIVER].take(dst, out=row["target_activity"], mode="clip")
        pairs_per_edge = np.float32(float(self._population) ** 2 / max(predictive.edges, 1))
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
        opposite = self._predictive.opposite
        _average_over_partners(by_role[role], own, other, opposite, hop, span.start, span.stop)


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

    `activity` gets P(vertex), and hop 0 of `roots` gets the square roots of P(community | vertex).
    """
    for vertex in range(first, end):
        for m in range(len(weights)):
            roots[vertex, 0, m] = shares[vertex, role, m] * weights[m] + np.float32(1e-20)
        total = total_of(roots[vertex, 0])
        activity[vertex] = total
        for m in range(len(weights)):
            roots[vertex, 0, m] = np.sqrt(roots[vertex, 0, m] / total)


@kernel
def _average_over_partners(
    partners: Adjacency,
    own: np.ndarray,
    other: np.ndarray,
    opposite: np.ndarray,
    hop: int,
    first: int,
    end: int,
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
            mixed[m] = 0
        for edge in range(partners.offsets[vertex], partners.offsets[vertex + 1]):
            partner, weight = partners.dst[edge], partners.values[edge]
            total += weight
            for m in range(communities):
                mixed[m] += weight * other[partner, hop, m] * other[partner, hop, m]
        for m in range(communities):
            itself = np.float32(_SELF_WEIGHT) * own[vertex, hop, m] * own[vertex, hop, m]
            own[vertex, hop + 1, m] = np.sqrt((itself + mixed[opposite[m]]) / total)


@summing_kernel
def _compare(
    offsets: np.ndarray,
    dst: np.ndarray,
    source_draws: np.ndarray,
    source_roots: np.ndarray,
    shares: np.ndarray,
    roots: np.ndarray,
    rate: np.ndarray,
    overlaps: np.ndarray,
) -> None:
    """Write each pair's expected edges to `rate`, and its overlap features to `overlaps`.

    Row i of `source_draws` and `source_roots` is the source of the pairs from `offsets[i]` on. An
    overlap is 2 Σₘ √(pₘ qₘ), for the memberships p of the source and q of the target.
    """
    receiver, communities, zero = shares.shape[1] - 1, shares.shape[2], np.float32(0)
    for u in range(len(offsets) - 1):
        for pair in range(offsets[u], offsets[u + 1]):
            v, total = np.uint32(dst[pair]), zero
            for m in range(communities):
                total += source_draws[u, m] * shares[v, receiver, m]
            rate[pair] = total
            for hop in range(_HOPS + 1):
                no_hop = one_hop = two_hops = zero
                for m in range(communities):
                    no_hop += source_roots[u, hop, m] * roots[v, 0, m]
                    one_hop += source_roots[u, hop, m] * roots[v, 1, m]
                    two_hops += source_roots[u, hop, m] * roots[v, 2, m]
                first = (_HOPS + 1) * hop
                overlaps[first, pair], overlaps[first + 1, pair] = no_hop, one_hop
                overlaps[first + 2, pair] = two_hops
