"""What a model says of a pair, as features of the blend.

The same features are computed twice: from the paper's model, and from the two-sided one.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import (
    half_logs,
    kernel,
    lean_kernel,
    prefetch,
    summing_kernel,
    total_of,
)
from streamdeen.arrays.resources import SPAN, in_threads, spans
from streamdeen.forecast.background import ROOT_STEPS
from streamdeen.forecast.features import Feature, places
from streamdeen.forecast.graph import Adjacency, Lasting
from streamdeen.forecast.memory import RECEIVER, SENDER, PairMemory
from streamdeen.model.types import PredictiveDistribution

_HOPS = 2
"""How many times memberships are averaged over partners. `_compare` is unrolled for two."""


def _features(topic: str, prior_of_rate: float) -> tuple[Feature, ...]:
    return (
        # The number of edges that the model expects of the pair.
        Feature("rate", topic, prior_of_rate, is_gauge=False),
        # An end's share of all edges, relative to the average vertex.
        Feature("source_activity", "source_activity"),
        Feature("target_activity", "target_activity"),
        # The rate, relative to what the two activities alone would give.
        Feature("lift", topic),
        # The similarity of the source's memberships after i hops and the target's after j.
        *(Feature(f"overlap_{i}_{j}", topic) for i, j in np.ndindex(_HOPS + 1, _HOPS + 1)),
        # Products with the logarithm of an end's number of meetings, which let the blend trust the
        # model more where it has seen more of a vertex.
        *(
            Feature(f"{end}_experience_x_{other}", topic, is_gauge=False)
            for end in ("source", "target")
            for other in ("lift", "overlap")
        ),
    )


MODEL_FEATURES = {
    "model": _features("communities", 0.2),
    "two_sided": _features("first_meetings", 0.1),
}
"""The features of each of `network.MODELS`, in the same order."""

_RATE, _SOURCE_ACTIVITY, _TARGET_ACTIVITY, _LIFT = range(4)
_FIRST_OVERLAP, _OVERLAP_1_1, _PRODUCTS = places(
    MODEL_FEATURES["model"], "overlap_0_0", "overlap_1_1", "source_experience_x_lift"
)
_ACTIVITY, _EXPERIENCE = range(2)
_LEAST_RATIO = 0.01
"""An activity or a lift enters as log(value + this) / 2."""
_RATE_UNIT = 1e-5
"""A rate enters as log(1 + rate / this) / 2."""
_PAIRS_AHEAD, _MANY_EDGES = 8, 20_000
_SELF_WEIGHT = 0.5
"""In the average over its partners, a vertex's own memberships count as this many meetings."""


class ModelTables(NamedTuple):
    """What the `MODEL_FEATURES` of one window are computed from. A vertex is known by its row."""

    shares: np.ndarray  # P(vertex | community) as a sender: [vertex, community]
    opposite: np.ndarray  # see `PredictiveDistribution`
    roots: np.ndarray  # [role, vertex, hop, community]
    """The square roots of the memberships, whose dot product is the Bhattacharyya coefficient."""
    traits: np.ndarray  # the activity and the experience: [role, vertex, trait]
    population: float
    draws_per_vertex: float  # a pair's chances of being drawn, over the population
    lift_per_rate: float  # for two ends of average activity


def new_tables(
    predictive: PredictiveDistribution, memory: PairMemory, population: float
) -> ModelTables:
    """Return tables with room for every vertex, of which no row is filled.

    `population` is the number of vertices, each counted with its standing.
    """
    _, roles, communities = predictive.shares.shape
    return ModelTables(
        np.empty((memory.vertices, communities), np.float32),
        predictive.opposite,
        np.empty((roles, memory.vertices, _HOPS + 1, communities), np.float32),
        np.empty((len(memory.roles), memory.vertices, 2), np.float32),
        population,
        draws_per_vertex=(2 if roles == 1 else 1) * predictive.edges / population,
        lift_per_rate=population**2 / max(predictive.edges, 1),
    )


def fill_rows(
    tables: ModelTables, rows: slice, predictive: PredictiveDistribution, meetings: np.ndarray
) -> None:
    """Fill the rows of the vertices that `predictive` covers, apart from their later hops.

    The rate alone follows every burst of activity, so it is also split into the activity of each
    end and the similarity of their memberships, P(community | vertex). `meetings` is [role,
    vertex].
    """
    tables.shares[rows] = predictive.shares[:, SENDER]
    activity = np.empty((len(tables.roots), len(predictive.shares)), np.float32)
    for role, roots in enumerate(tables.roots):
        _normalise(predictive.shares, predictive.weights, role, roots[rows], activity[role])
    # A directed network has two roles in pair memory, but only one in the two-sided model.
    tables.traits[:, rows, _ACTIVITY] = activity * np.float32(tables.population)
    tables.traits[:, rows, _EXPERIENCE] = np.log1p(meetings) / 3


def fill_hops_from(
    tables: ModelTables, rows: slice, stale: np.ndarray, vertices: np.ndarray
) -> None:
    """Fill the later hops of vertices of the background, from its `Background.roots`."""
    for roots, of_role in zip(tables.roots, stale, strict=True):
        _expand(of_role, vertices, roots[rows])


def average_over_partners(
    name: str, tables: ModelTables, lasting: Lasting, places: np.ndarray, stale: np.ndarray | None
) -> None:
    """Fill the later hops of the foreground, which has the first rows, in the order of `places`.

    A vertex with few edges has noisy memberships. They are therefore compared as they are, averaged
    over the vertex's partners (one hop), and averaged once more (two hops). In a two-sided model, a
    vertex is compared with the opposite sides of its partners and targets. A partner in the
    background counts with its `stale` roots.
    """
    roots, by_role = tables.roots, [lasting.sent, lasting.received]
    if name == "two_sided":  # it learns from first meetings, so every partner counts about the same
        values = np.minimum(lasting.sent.values, 1)
        if lasting.received is not lasting.sent:
            values += np.minimum(lasting.received.values, 1)
        by_role = [lasting.sent._replace(values=values)]

    def add_background(chunk: tuple[int, slice]) -> None:
        """Begin some vertices' sums in one role. Their partners have the opposite one."""
        role, span = chunk
        assert stale is not None
        of_partners = stale[::-1][role].reshape(stale.shape[1], -1)
        _sum_background(by_role[role], places, of_partners, roots[role], span.start, span.stop)

    def fill_hop(hop: int, chunk: tuple[int, slice]) -> None:
        role, span = chunk
        partners = _Partners(by_role[role], places, roots[::-1][role], stale is not None)
        _average(partners, roots[role], tables.opposite, hop, span.start, span.stop)

    rows = spans(count := len(lasting.sent.offsets) - 1, min(count // 4 + 1, SPAN))
    chunks = [(role, span) for role in range(len(roots)) for span in rows]
    is_large = len(lasting.sent.dst) > _MANY_EDGES
    if stale is not None:
        in_threads(add_background, chunks, when=is_large)
    for hop in range(_HOPS):
        in_threads(partial(fill_hop, hop), chunks, when=is_large)


def for_background(tables: ModelTables) -> np.ndarray:
    """Return the roots of tables whose rows are the vertices in order, as `Background` has them."""
    stored = np.empty(tables.roots.shape, np.uint8)

    def fill(span: slice) -> None:
        stored[:, span] = tables.roots[:, span] * np.float32(ROOT_STEPS) + np.float32(0.5)

    in_threads(fill, spans(len(stored[0])))
    return stored


@lean_kernel
def fill_model_features(
    model: ModelTables, src: np.ndarray, dst: np.ndarray, source: np.ndarray, features: np.ndarray
) -> None:
    """Write the `MODEL_FEATURES` of pairs that are grouped by source: [feature, pair].

    `source` is scratch space, in the shape that `source_buffer` gives it.
    """
    pairs, senders, receivers = len(src), model.traits[SENDER], model.traits[RECEIVER]
    first, draws, lift = 0, np.float32(model.draws_per_vertex), np.float32(model.lift_per_rate)
    while first < pairs:
        u, end = src[first], first + 1
        while end < pairs and src[end] == u:
            end += 1
        for m, opposite in enumerate(model.opposite):
            for hop in range(_HOPS + 1):
                source[hop, m] = 2 * model.roots[SENDER, u, hop, opposite]
            source[_HOPS + 1, m] = draws * model.shares[u, opposite]
        _compare(source, model.roots[RECEIVER], dst, first, end, features)
        first = end

    for pair in range(pairs):
        of_source, of_target = senders[src[pair], _ACTIVITY], receivers[dst[pair], _ACTIVITY]
        features[_SOURCE_ACTIVITY, pair], features[_TARGET_ACTIVITY, pair] = of_source, of_target
        rate = features[_RATE, pair] * of_target
        features[_LIFT, pair] = rate * lift / (of_source * of_target + np.float32(1e-30))
        features[_RATE, pair] = rate * np.float32(1 / _RATE_UNIT)
    for feature in (_RATE, _SOURCE_ACTIVITY, _TARGET_ACTIVITY, _LIFT):
        half_logs(features[feature, :pairs], 1.0 if feature == _RATE else _LEAST_RATIO)

    for pair in range(pairs):
        of_source, of_target = senders[src[pair], _EXPERIENCE], receivers[dst[pair], _EXPERIENCE]
        log_lift, overlap = features[_LIFT, pair], features[_OVERLAP_1_1, pair]
        features[_PRODUCTS, pair] = of_source * log_lift
        features[_PRODUCTS + 1, pair] = of_source * overlap
        features[_PRODUCTS + 2, pair] = of_target * log_lift
        features[_PRODUCTS + 3, pair] = of_target * overlap


@kernel
def source_buffer(model: ModelTables) -> np.ndarray:
    """Return room for a source's memberships at each hop, and then for its shares."""
    return np.empty((_HOPS + 2, len(model.opposite)), np.float32)


@lean_kernel
def _normalise(
    shares: np.ndarray, weights: np.ndarray, role: int, roots: np.ndarray, activity: np.ndarray
) -> None:
    """Split P(vertex, community) into activity and memberships.

    `activity` gets P(vertex), and hop 0 of `roots` gets the square roots of P(community | vertex).
    """
    for vertex in range(len(shares)):
        own, joint = shares[vertex, role], roots[vertex, 0]
        for m in range(len(weights)):
            joint[m] = own[m] * weights[m] + np.float32(1e-20)
        activity[vertex] = total = total_of(joint)
        for m in range(len(weights)):
            joint[m] = np.sqrt(joint[m] / total)


@lean_kernel
def _expand(stale: np.ndarray, vertices: np.ndarray, roots: np.ndarray) -> None:
    for row, vertex in enumerate(vertices):
        for hop in range(1, _HOPS + 1):
            stored, own = stale[vertex, hop], roots[row, hop]
            for m in range(len(own)):
                own[m] = np.float32(stored[m]) * np.float32(1 / ROOT_STEPS)


@kernel
def _sum_background(
    weights: Adjacency, places: np.ndarray, stale: np.ndarray, own: np.ndarray, first: int, end: int
) -> None:
    """Put in each row's later hops the weighted sums over its partners in the background.

    Most of a hub's partners are there, so one pass serves both hops. `stale` is [vertex, hop and
    community].
    """
    (offsets, dst, values), size = weights, _HOPS * own.shape[2]
    chosen = np.empty(offsets[end] - offsets[first] + 1, np.uint32)
    sums, by_row = np.empty(size, np.float32), own.reshape(len(own), -1)
    for row in range(first, end):
        count = 0
        for edge in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            chosen[count] = edge  # a branch here would be mispredicted too often
            count += (values[edge] > 0) & (places[np.uint32(dst[edge])] < 0)
        sums[:] = 0
        for at in range(count):
            ahead = dst[chosen[min(at + _PAIRS_AHEAD, count - 1)]]
            prefetch(stale, ahead, ahead + 1)
            partner, weight = np.uint32(dst[chosen[at]]), values[chosen[at]]
            for m in range(size):
                root = np.float32(stale[partner, m])
                sums[m] += weight * root * root
        for m in range(size):
            by_row[row, own.shape[2] + m] = sums[m] * np.float32(1 / ROOT_STEPS**2)


class _Partners(NamedTuple):
    """The partners of the foreground in one role, and the roots of their memberships."""

    weights: Adjacency
    places: np.ndarray  # see `Graphs.places`
    roots: np.ndarray  # of those in the foreground: [row, hop, community]
    has_background: bool  # if so, `_sum_background` has dealt with the others


@kernel
def _average(
    partners: _Partners, own: np.ndarray, opposite: np.ndarray, hop: int, first: int, end: int
) -> None:
    """Set each row's memberships at `hop + 1` to a mean of its `own` and its partners' at `hop`."""
    mixed, facing = np.empty(len(opposite), np.float32), np.empty(len(opposite), np.float32)
    by_hop = partners.roots.reshape(-1, len(opposite))
    for row in range(first, end):
        for m in range(len(mixed)):
            mixed[m] = own[row, hop + 1, m] if partners.has_background else 0
        total = np.float32(_SELF_WEIGHT) + _sum_over_partners(partners, by_hop, row, hop, mixed)
        # These are three loops and not one, so that the slow square roots are vectorised.
        for m in range(len(mixed)):
            facing[m] = mixed[opposite[m]]
        for m in range(len(mixed)):
            itself = np.float32(_SELF_WEIGHT) * own[row, hop, m] * own[row, hop, m]
            facing[m] = np.sqrt((itself + facing[m]) / total)
        for m in range(len(mixed)):
            own[row, hop + 1, m] = facing[m]


@lean_kernel
def _sum_over_partners(
    partners: _Partners, by_hop: np.ndarray, row: int, hop: int, mixed: np.ndarray
) -> np.float32:
    """Add to `mixed` the memberships of a row's partners in the foreground, times their weights.

    Return the total weight of all its partners.
    """
    (offsets, dst, values), places, roots, has_background = partners
    for edge in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
        place = dst[edge]
        if has_background:
            place = places[np.uint32(place)]
        else:
            ahead = dst[min(int(np.int64(edge)) + _PAIRS_AHEAD, len(dst) - 1)] * (_HOPS + 1) + hop
            prefetch(by_hop, ahead, ahead + 1)
        if place >= 0:
            weight, partner = values[edge], np.uint32(place)
            for m in range(len(mixed)):
                mixed[m] += weight * roots[partner, hop, m] * roots[partner, hop, m]
    return total_of(values[offsets[row] : offsets[row + 1]])


@summing_kernel
def _compare(
    source: np.ndarray,
    roots: np.ndarray,
    dst: np.ndarray,
    first: int,
    end: int,
    features: np.ndarray,
) -> None:
    """Compare one source with the targets `dst[first:end]`, in one pass over each one's `roots`.

    An overlap is 2 Σₘ √(pₘ qₘ), for the memberships p of the source and q of the target. The rate
    that is written is for a target of average activity.
    """
    zero = np.float32(0)
    for pair in range(first, end):
        ahead = dst[min(pair + _PAIRS_AHEAD, len(dst) - 1)]
        prefetch(roots, ahead, ahead + 1)
        v, rate = np.uint32(dst[pair]), zero
        o00 = o01 = o02 = o10 = o11 = o12 = o20 = o21 = o22 = zero
        for m in range(roots.shape[2]):
            p0, p1, p2 = source[0, m], source[1, m], source[2, m]
            q0, q1, q2 = roots[v, 0, m], roots[v, 1, m], roots[v, 2, m]
            rate += source[3, m] * q0 * q0
            o00, o01, o02 = o00 + p0 * q0, o01 + p0 * q1, o02 + p0 * q2
            o10, o11, o12 = o10 + p1 * q0, o11 + p1 * q1, o12 + p1 * q2
            o20, o21, o22 = o20 + p2 * q0, o21 + p2 * q1, o22 + p2 * q2
        features[_RATE, pair] = rate
        for number, overlap in enumerate((o00, o01, o02, o10, o11, o12, o20, o21, o22)):
            features[_FIRST_OVERLAP + number, pair] = overlap
