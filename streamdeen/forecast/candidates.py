"""The loop that gathers each source's candidates. `candidates` says which, and why.

Choose the pairs that are worth scoring, at a bounded cost for each source.

They are a source's strongest past partners, the ends of short walks from it, the model's choice
among the communities' leaders, and the vertices that are gaining partners fastest.
"""

import threading
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel, variable
from streamdeen.arrays.resources import in_threads
from streamdeen.arrays.top import choose, largest
from streamdeen.forecast import graph
from streamdeen.forecast.graph import (
    WALKS,
    Adjacency,
    PairIndex,
    Trail,
    clear_trail,
    empty_adjacency,
    new_trail,
    walk,
)
from streamdeen.forecast.leaders import peaks
from streamdeen.forecast.memory import Counters, PairMemory
from streamdeen.model.types import PredictiveDistribution
from streamdeen.settings import Settings

_STRANGER, _ITSELF = 0, -1


class CandidateSources(NamedTuple):
    met: PairIndex
    targets: np.ndarray  # whether it may be proposed: [vertex]
    partners: Adjacency
    paces: tuple[Adjacency, Adjacency]
    leaders: np.ndarray
    appeal: np.ndarray  # [community, leader]
    popular: np.ndarray
    gains: np.ndarray  # [popular vertex]
    most_partners: int
    most_strangers: int
    any_leader: bool


class _Basket(NamedTuple):
    """Room to work in. `known` and `taken` are blank between sources."""

    known: np.ndarray  # one more than the row of its pair with the source: [vertex]
    taken: np.ndarray  # [vertex]
    scores: np.ndarray
    chosen: np.ndarray
    src: np.ndarray  # this and the rest: [candidate]
    dst: np.ndarray
    rows: np.ndarray
    chances: np.ndarray


class Gatherer:
    """Each thread keeps its arrays that have an entry for every vertex. They come back blank."""

    def __init__(self, ways: CandidateSources) -> None:
        self.ways, self._own = ways, threading.local()

    def gather(self, sources: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, ...]:
        """The fields of `Candidates`. `shares` are the sources' own: [source, community]."""
        ways, vertices = self.ways, len(self.ways.targets)
        if not hasattr(self._own, "blanks"):
            marks = np.zeros(vertices, np.int32), np.zeros(vertices, bool)
            self._own.blanks = new_trail(vertices), *marks
        trail, known, taken = self._own.blanks
        room = len(sources) * (ways.most_partners + (WALKS + 3) * ways.most_strangers)
        basket = _Basket(
            known,
            taken,
            np.empty(max(len(trail.ends), len(ways.leaders), len(ways.popular)), np.float32),
            np.empty(max(ways.most_partners, ways.most_strangers), np.int32),
            np.empty(room, np.int32),
            np.empty(room, np.int32),
            np.empty(room, np.int32),
            np.empty((WALKS, room), np.float32),
        )
        count = _gather(sources, shares, ways, trail, basket)
        return tuple(column[..., :count] for column in basket[4:])


@kernel
def _gather(
    sources: np.ndarray, shares: np.ndarray, ways: CandidateSources, trail: Trail, basket: _Basket
) -> int:
    met, partners, count = ways.met, ways.partners, variable(0)
    affinity = np.empty(len(ways.leaders), np.float32)
    for number, source in enumerate(sources):
        first, used = count, walk(source, ways.paces, trail)
        _affinity(shares[number], ways.appeal, affinity)
        basket.known[source], basket.taken[source] = _ITSELF, True

        own = slice(partners.offsets[source], partners.offsets[source + 1])
        count = _take(
            partners.dst[own], partners.values[own], ways.most_partners, ways, basket, count
        )
        if ways.any_leader:
            count = _take_strangers(ways.leaders, affinity, ways, basket, count)
        for listing in range(met.offsets[source], met.offsets[source + 1]):
            basket.known[met.dst[listing]] = met.rows[listing] + 1
        count = _take_strangers(ways.leaders, affinity, ways, basket, count)
        count = _take_strangers(ways.popular, ways.gains, ways, basket, count)
        for kind in range(WALKS):
            count = _take_strangers(trail.ends[:used], trail.chances[kind], ways, basket, count)

        _label(source, first, count, trail, basket)
        for listing in range(met.offsets[source], met.offsets[source + 1]):
            basket.known[met.dst[listing]] = _STRANGER
        basket.known[source], basket.taken[source] = _STRANGER, False
        clear_trail(trail, used)
    return count


@lean_kernel
def _affinity(shares: np.ndarray, appeal: np.ndarray, affinity: np.ndarray) -> None:
    """Four communities at a time, since most of the cost is in reading and writing `affinity`."""
    for leader in range(len(affinity)):
        affinity[leader] = 0
    fours = len(shares) // 4 * 4
    for m in range(0, fours, 4):
        (a, b, c, d), rows = shares[m : m + 4], appeal[m : m + 4]
        for at in range(len(affinity)):
            affinity[at] += a * rows[0, at] + b * rows[1, at] + c * rows[2, at] + d * rows[3, at]
    for m in range(fours, len(shares)):
        share = shares[m]
        for at in range(len(affinity)):
            affinity[at] += share * appeal[m, at]


@lean_kernel
def _take_strangers(
    vertices: np.ndarray, scores: np.ndarray, ways: CandidateSources, basket: _Basket, count: int
) -> int:
    open_scores = basket.scores[: len(vertices)]
    for place in range(len(vertices)):
        is_stranger = basket.known[np.uint32(vertices[place])] == _STRANGER
        open_scores[place] = scores[place] * np.float32(is_stranger)
    return _take(vertices, open_scores, ways.most_strangers, ways, basket, count)


@lean_kernel
def _take(
    vertices: np.ndarray,
    scores: np.ndarray,
    limit: int,
    ways: CandidateSources,
    basket: _Basket,
    count: int,
) -> int:
    """Add the best of these to the `count` candidates so far, and return the new count."""
    for each in range(choose(scores, limit, basket.chosen)):
        vertex = vertices[basket.chosen[each]]
        if ways.targets[vertex] and not basket.taken[vertex]:
            basket.taken[vertex], basket.dst[count] = True, vertex
            count += 1
    return count


@lean_kernel
def _label(source: int, first: int, end: int, trail: Trail, basket: _Basket) -> None:
    for pair in range(first, end):
        vertex = basket.dst[pair]
        basket.src[pair], basket.rows[pair] = source, basket.known[vertex] - 1
        basket.taken[vertex] = False
        for kind in range(WALKS):
            basket.chances[kind, pair] = trail.chances[kind, trail.place[vertex]]


_PARTNERS = 48
_STRANGERS = 20
"""From each way of proposing a pair that never met."""
_LEADERS = 1024
_POPULAR = 128


class Candidates(NamedTuple):
    """Grouped by source."""

    src: np.ndarray
    dst: np.ndarray
    rows: np.ndarray  # of the pair in memory, or -1 if it never met
    walks: np.ndarray  # the chance that a walk from src ends at dst: [kind of walk, pair]

    def take(self, places: np.ndarray) -> "Candidates":
        return Candidates(*(column.take(places, axis=-1) for column in self))


class CandidateGenerator:
    def __init__(
        self,
        memory: PairMemory,
        met: PairIndex,
        predictive: PredictiveDistribution,
        targets: np.ndarray,
        settings: Settings,
    ) -> None:
        self._memory, self._predictive = memory, predictive
        strength, *paces = memory.map_rows(memory.pairs, _weights).T

        def ties(weights: np.ndarray) -> Adjacency:
            return met.weighed(weights).both_ways(directed=memory.is_directed)

        recent = lasting = empty_adjacency(memory.vertices)
        if settings.scorer == "blend":
            recent, lasting = in_threads(lambda pace: ties(pace).steps(graph.WALK_WIDTH), paces)

        def pool(merit: np.ndarray, size: int) -> np.ndarray:
            allowed = np.flatnonzero(targets).astype(np.int32)
            return np.sort(allowed[largest(merit[allowed], size)])

        gains = memory.map_rows(
            memory.roles[-1], lambda each: np.einsum("vd->v", each.novelty[:, :3])
        )
        leaders, popular = pool(peaks(predictive.shares), _LEADERS), pool(gains, _POPULAR)
        ways = CandidateSources(
            met=met,
            targets=targets,
            partners=ties(strength),
            paces=(recent, lasting),
            leaders=leaders,
            appeal=np.ascontiguousarray((predictive.shares[leaders, -1] * predictive.weights).T),
            popular=popular,
            gains=gains[popular] + np.float32(1e-6),
            most_partners=max(_PARTNERS, settings.top_k),
            most_strangers=max(_STRANGERS, settings.top_k),
            # The model alone may favour a past partner that memory does not.
            any_leader=settings.scorer == "model",
        )
        self._gatherer = Gatherer(ways)

    def propose(self, sources: np.ndarray) -> Candidates:
        """Candidates for a batch of sources."""
        affinity = self._predictive.shares[sources, 0]
        return Candidates(*self._gatherer.gather(sources.astype(np.int32), affinity))

    def adopt(self, src: np.ndarray, dst: np.ndarray) -> Candidates:
        """Make candidates of any pairs that are grouped by source."""
        src, dst = src.astype(np.int32), dst.astype(np.int32)
        trail = graph.new_trail(self._memory.vertices)
        chances = graph.walk_probabilities(src, dst, self._gatherer.ways.paces, trail)
        return Candidates(src, dst, self._memory.rows_of(src, dst), chances)


def _weights(pairs: Counters) -> np.ndarray:
    """How strong a partner is, and how much a walk follows the tie: lately, and over time."""
    _, fast, medium, slow = pairs.strength.T
    recent, lasting = pairs.meetings[:, 1], pairs.meetings[:, -1]
    return np.column_stack([fast + medium + slow / 2 + 1e-6, recent + 1e-3, lasting + 1e-3])
