"""Choose the pairs that are worth scoring, at a bounded cost for each source.

Scoring every pair would take quadratic time, so a forecast ranks only a source's strongest past
partners and some of its non-neighbours, which are the vertices that it has never met:

- those that each model rates highest, among vertices with a large share of some community;
- those that have lately gained the most new partners, or were active just before the window;
- those that random walks of two steps from the source are likeliest to reach, and of three.
"""

import threading
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel, runtime_int, weigh_rows
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.arrays.top import largest, select_largest
from streamdeen.forecast.graph import Graphs
from streamdeen.forecast.leaders import peak_shares
from streamdeen.forecast.memory import RECEIVER, SLOW, PairMemory
from streamdeen.forecast.walks import (
    WALKS,
    WalkBuffer,
    clear_walks,
    new_walk_buffer,
    walk,
    walk_probabilities,
)
from streamdeen.model.online import Predictives
from streamdeen.model.types import PredictiveDistribution
from streamdeen.stream.pairs import pair_ends

_PARTNERS = 48
"""How many past partners a source gets, or `top_k` if that is more."""
_NON_NEIGHBOURS = 14
"""How many non-neighbours a source gets from each strategy, or `top_k` if that is more."""
_WALK_SHARES = 2
"""The walks of each length propose this many times as many."""
_SHARES = 2 * _WALK_SHARES + 3
"""`_collect` has room for this many times as many: the walks, the popular, and two by models."""
_PROMINENT_POOL = 512
"""The model chooses among this many vertices: those with the largest share of any community."""
_POPULAR_POOL = 128
"""How many of the vertices that gain partners fastest are considered."""

# The values of `_Workspace.relation` that do not stand for a past partner.
_NON_NEIGHBOUR, _ITSELF = 0, -1


class Candidates(NamedTuple):
    """Pairs to be scored, grouped by source."""

    src: np.ndarray
    dst: np.ndarray
    rows: np.ndarray  # the pair's row in pair memory, or -1 if it has never met
    reverse_rows: np.ndarray  # the same for (dst, src)
    walks: np.ndarray  # the probability that a walk from src ends at dst: [kind of walk, pair]

    def take(self, indices: np.ndarray) -> "Candidates":
        """Return the candidates at these indices."""
        return Candidates(*(column.take(indices, axis=-1) for column in self))


class Contenders(NamedTuple):
    """The vertices among which the most prominent and the most popular are sought."""

    vertices: np.ndarray  # sorted
    models: list[PredictiveDistribution]  # with a row for each of them


class _ModelPool(NamedTuple):
    """The targets among which one model chooses."""

    prominent: np.ndarray  # vertices with a large share of some community
    target_factors: np.ndarray  # P(community) P(target | community): [community, prominent target]


class _Pools(NamedTuple):
    """Everything that candidates are drawn from. It is built once and shared by all sources."""

    graphs: Graphs
    is_target: np.ndarray  # whether the vertex may be proposed: [vertex]
    models: tuple[_ModelPool, ...]
    popular: np.ndarray  # the vertices that gain partners fastest
    partner_gains: np.ndarray  # how fast: [popular vertex]
    max_partners: int
    max_non_neighbours: int  # for each strategy
    model_may_pick_partners: bool  # whether the model also chooses among past partners


class _Asked(NamedTuple):
    """Targets that are wanted beside the candidates: `dst[firsts[i]:ends[i]]` for source i."""

    firsts: np.ndarray
    ends: np.ndarray
    dst: np.ndarray


class _Workspace(NamedTuple):
    """The scratch space and the output of `_collect`."""

    relation: np.ndarray  # for a partner of the source, the pair's row plus one: [vertex]
    reverse: np.ndarray  # the same for the pair that leads to the source
    taken: np.ndarray  # whether it is already a candidate for the source: [vertex]
    scores: np.ndarray  # a strategy's scores, with those of past partners set to zero
    selected: np.ndarray  # the indices of a strategy's best scores
    is_candidate: np.ndarray  # false for a pair that is listed only because it was asked for
    src: np.ndarray  # this field and the following ones become the `Candidates`
    dst: np.ndarray
    rows: np.ndarray
    reverse_rows: np.ndarray
    walks: np.ndarray


class CandidateGenerator:
    """Proposes candidates for one forecast. Several threads may call `propose` at once.

    There are one or two `models`. `is_target` marks the vertices that may be proposed, which in a
    bipartite network are those of the target side. The window begins at `start`.
    """

    def __init__(
        self,
        memory: PairMemory,
        graphs: Graphs,
        models: Predictives,
        among: Contenders,
        is_target: np.ndarray,
        start: int,
        top_k: int,
        model_may_pick_partners: bool,
    ) -> None:
        self._memory, self._models = memory, models
        self._per_thread = threading.local()
        self.graphs, contenders = graphs, among.vertices
        allowed = np.flatnonzero(is_target[contenders])

        def best_targets(scores: np.ndarray, size: int) -> np.ndarray:
            return np.sort(allowed[largest(scores[allowed], size)])

        def pool_of(model: PredictiveDistribution) -> _ModelPool:
            prominent = best_targets(peak_shares(model.shares), _PROMINENT_POOL)
            factors = (model.shares[prominent, RECEIVER] * model.weights).T
            return _ModelPool(contenders[prominent], np.ascontiguousarray(factors))

        def partner_gains(span: slice) -> np.ndarray:
            """Sum the new partners over all decays but the slowest, and favour those active now."""
            vertices = memory.lookup(memory.roles[RECEIVER], contenders[span])
            latest = vertices.latest_strength(start, memory.width)[:, 1]
            return np.einsum("vd->v", vertices.first_meetings[:, :SLOW]) * (1 + latest)

        gains = np.concatenate(in_threads(partner_gains, spans(len(contenders))))
        popular = best_targets(gains, _POPULAR_POOL)
        self._pools = _Pools(
            graphs=graphs,
            is_target=is_target,
            models=tuple(map(pool_of, among.models)),
            popular=contenders[popular],
            partner_gains=gains[popular] + np.float32(1e-6),
            max_partners=max(_PARTNERS, top_k),
            max_non_neighbours=max(_NON_NEIGHBOURS, top_k),
            model_may_pick_partners=model_may_pick_partners,
        )

    def propose(self, sources: np.ndarray) -> Candidates:
        """Return the candidates of a batch of sources, in the order of the sources."""
        return self.propose_with(sources, np.zeros(0, np.int64))[0]

    def propose_with(self, sources: np.ndarray, keys: np.ndarray) -> tuple[Candidates, np.ndarray]:
        """Return the candidates of sorted sources, and also their pairs among the sorted `keys`.

        The second result marks the pairs that are candidates in their own right.
        """
        pools, (src, dst) = self._pools, pair_ends(keys)
        firsts, ends = np.searchsorted(src, [sources, sources + 1])
        walks, relation, reverse, taken = self._vertex_buffers()
        capacity = len(sources) * (pools.max_partners + _SHARES * pools.max_non_neighbours)
        capacity += int((ends - firsts).sum())
        longest_pool = max(len(walks.reached), _PROMINENT_POOL, _POPULAR_POOL)
        work = _Workspace(
            relation=relation,
            reverse=reverse,
            taken=taken,
            scores=np.empty(longest_pool, np.float32),
            selected=np.empty(
                max(pools.max_partners, _WALK_SHARES * pools.max_non_neighbours), np.int32
            ),
            is_candidate=np.ones(capacity, bool),
            src=np.empty(capacity, np.int32),
            dst=np.empty(capacity, np.int32),
            rows=np.empty(capacity, np.int32),
            reverse_rows=np.empty(capacity, np.int32),
            walks=np.empty((WALKS, capacity), np.float32),
        )
        shares = tuple(
            model.source_shares(np.arange(len(sources))) for model in self._models.among(sources)
        )
        asked = _Asked(firsts, ends, dst.astype(np.int32))
        count = _collect(sources.astype(np.int32), shares, asked, pools, walks, work)
        columns = work.src, work.dst, work.rows, work.reverse_rows, work.walks
        return Candidates(*(column[..., :count] for column in columns)), work.is_candidate[:count]

    def from_pairs(self, src: np.ndarray, dst: np.ndarray) -> Candidates:
        """Turn any pairs, grouped by source, into candidates, so that they can be scored."""
        src, dst = src.astype(np.int32), dst.astype(np.int32)
        walks = walk_probabilities(src, dst, self.graphs, self._vertex_buffers()[0])
        rows = self._memory.rows_of(src, dst)
        reverse_rows = self._memory.rows_of(dst, src) if self._memory.is_directed else rows
        return Candidates(src, dst, rows, reverse_rows, walks)

    def near(self, vertex: int, limit: int) -> np.ndarray:
        """Return up to `limit` of a vertex's partners, and as many of those that its walks reach.

        Both follow edges in either direction.
        """
        graphs, buffer = self.graphs, self._vertex_buffers()[0]
        place = graphs.places[vertex]
        layer, row = (graphs.fresh, place) if place >= 0 else (graphs.stale, vertex)
        edges = slice(*layer.neighbours.offsets[row : row + 2])
        partners = layer.neighbours.dst[edges][largest(layer.strength[edges], limit)]
        used = walk(vertex, graphs, buffer)
        reached = buffer.reached[1:used][
            largest(buffer.probabilities[:, 1:used].sum(axis=0), limit)
        ]
        clear_walks(buffer, used)
        return np.append(partners, reached)

    def notable(self) -> np.ndarray:
        """Return the vertices that are proposed to any source, whoever its partners are."""
        return np.concatenate(
            [self._pools.popular, *(each.prominent for each in self._pools.models)]
        )

    def _vertex_buffers(self) -> tuple[WalkBuffer, np.ndarray, np.ndarray, np.ndarray]:
        """Return this thread's walk buffer and its `relation`, `reverse` and `taken` arrays.

        They have an entry for every vertex, so they are too large to allocate for each batch.
        `_collect` leaves them clear.
        """
        if not hasattr(self._per_thread, "buffers"):
            vertices = self._memory.vertices
            relations, taken = np.zeros((2, vertices), np.int32), np.zeros(vertices, bool)
            self._per_thread.buffers = new_walk_buffer(vertices), *relations, taken
        return self._per_thread.buffers


@kernel
def _collect(
    sources: np.ndarray,
    shares: tuple[np.ndarray, ...],
    asked: _Asked,
    pools: _Pools,
    walks: WalkBuffer,
    work: _Workspace,
) -> int:
    """Write the candidates of every source to `work`, and return how many there are.

    `shares` holds each model's P(source | community): [source, community].
    """
    graphs, count = pools.graphs, runtime_int(0)
    affinity = np.empty(len(pools.models[0].prominent), np.float32)
    for number, source in enumerate(sources):
        first, used = count, walk(source, graphs, walks)
        work.relation[source], work.taken[source] = _ITSELF, True

        edges, strength, place = graphs.stale.neighbours, graphs.stale.strength, source
        if graphs.places[source] >= 0:
            edges, strength, place = (
                graphs.fresh.neighbours,
                graphs.fresh.strength,
                graphs.places[source],
            )
        row = slice(edges.offsets[place], edges.offsets[place + 1])
        count = _add_best(edges.dst[row], strength[row], pools.max_partners, pools, work, count)
        if pools.model_may_pick_partners:  # no partner is marked yet, so none is skipped
            weigh_rows(shares[0][number], pools.models[0].target_factors, affinity)
            count = _add_non_neighbours(pools.models[0].prominent, affinity, pools, work, count)
        for edge in range(row.start, row.stop):
            work.relation[edges.dst[edge]] = edges.sent[edge] + 1
            work.reverse[edges.dst[edge]] = edges.received[edge] + 1
        for model in range(len(shares)):
            prominent, target_factors = pools.models[model]
            weigh_rows(shares[model][number], target_factors, affinity)
            count = _add_non_neighbours(prominent, affinity, pools, work, count)
        count = _add_non_neighbours(pools.popular, pools.partner_gains, pools, work, count)
        count = _add_walk_ends(walks, used, pools, work, count)
        for vertex in asked.dst[asked.firsts[number] : asked.ends[number]]:
            if not work.taken[vertex]:
                work.dst[count], work.is_candidate[count] = vertex, False
                count += 1

        _finish_source(source, first, count, walks, work)
        for vertex in edges.dst[row]:
            work.relation[vertex] = work.reverse[vertex] = _NON_NEIGHBOUR
        work.relation[source], work.taken[source] = _NON_NEIGHBOUR, False
        clear_walks(walks, used)
    return count


@lean_kernel
def _add_non_neighbours(
    vertices: np.ndarray, scores: np.ndarray, pools: _Pools, work: _Workspace, count: int
) -> int:
    """Append the non-neighbours with the highest scores to the candidates. Return the new count."""
    masked = work.scores[: len(vertices)]
    for at in range(len(vertices)):
        is_non_neighbour = work.relation[np.uint32(vertices[at])] == _NON_NEIGHBOUR
        masked[at] = scores[at] * np.float32(is_non_neighbour)
    return _add_best(vertices, masked, pools.max_non_neighbours, pools, work, count)


@lean_kernel
def _add_walk_ends(
    walks: WalkBuffer, used: int, pools: _Pools, work: _Workspace, count: int
) -> int:
    """Append the non-neighbours that the walks of each length reach most. Return the new count."""
    reached, scores, by_kind = walks.reached[:used], work.scores[:used], walks.probabilities
    for length in range(2):  # `WALK_NAMES` has both lengths for each of the three graphs in turn
        for at in range(used):
            is_non_neighbour = work.relation[np.uint32(reached[at])] == _NON_NEIGHBOUR
            total = by_kind[length, at] + by_kind[length + 2, at] + by_kind[length + 4, at]
            scores[at] = total * np.float32(is_non_neighbour)
        count = _add_best(
            reached, scores, _WALK_SHARES * pools.max_non_neighbours, pools, work, count
        )
    return count


@lean_kernel
def _add_best(
    vertices: np.ndarray,
    scores: np.ndarray,
    limit: int,
    pools: _Pools,
    work: _Workspace,
    count: int,
) -> int:
    """Append the `limit` best vertices to the `count` candidates so far. Return the new count.

    A vertex that is already a candidate, or that cannot be a target, is skipped and not replaced.
    """
    for each in range(select_largest(scores, limit, work.selected)):
        vertex = vertices[work.selected[each]]
        if pools.is_target[vertex] and not work.taken[vertex]:
            work.taken[vertex], work.dst[count] = True, vertex
            count += 1
    return count


@lean_kernel
def _finish_source(source: int, first: int, end: int, walks: WalkBuffer, work: _Workspace) -> None:
    """Fill in the other columns of one source's candidates, and clear their `taken`."""
    for pair in range(first, end):
        vertex = work.dst[pair]
        work.src[pair], work.rows[pair] = source, work.relation[vertex] - 1
        work.reverse_rows[pair], work.taken[vertex] = work.reverse[vertex] - 1, False
        for kind in range(WALKS):
            work.walks[kind, pair] = walks.probabilities[kind, walks.position[vertex]]
