"""The loop that gathers each source's candidates. `candidates` says which, and why."""

import threading
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel, variable
from streamdeen.forecast.ties import Listings, Ties
from streamdeen.forecast.top import choose
from streamdeen.forecast.walks import WALKS, Trail, clear, new_trail, walk

_STRANGER, _ITSELF = 0, -1


class Ways(NamedTuple):
    met: Listings
    targets: np.ndarray  # whether it may be proposed: [vertex]
    partners: Ties
    paces: tuple[Ties, Ties]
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

    def __init__(self, ways: Ways) -> None:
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
    sources: np.ndarray, shares: np.ndarray, ways: Ways, trail: Trail, basket: _Basket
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
        clear(trail, used)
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
    vertices: np.ndarray, scores: np.ndarray, ways: Ways, basket: _Basket, count: int
) -> int:
    open_scores = basket.scores[: len(vertices)]
    for place in range(len(vertices)):
        is_stranger = basket.known[np.uint32(vertices[place])] == _STRANGER
        open_scores[place] = scores[place] * np.float32(is_stranger)
    return _take(vertices, open_scores, ways.most_strangers, ways, basket, count)


@lean_kernel
def _take(
    vertices: np.ndarray, scores: np.ndarray, limit: int, ways: Ways, basket: _Basket, count: int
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
