"""`NextPartners`, which takes a network's events as they come and says whom a vertex meets next."""

import copy
import threading
from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.arrays.kernels import kernel, lean_kernel, runtime_int
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.arrays.text_index import ABSENT, TextIndex, hashes
from streamdeen.arrays.top import run_offsets
from streamdeen.forecast import explain
from streamdeen.forecast.explain import Reason
from streamdeen.forecast.lists import rounded
from streamdeen.forecast.live import tables
from streamdeen.forecast.live.features import (
    FEATURES,
    FIRST_CANDIDATE,
    HEAD_PRIORS,
    MET,
    NEW,
    REST,
    Outcomes,
    describe,
    new_outcomes,
)
from streamdeen.forecast.live.tables import TARGETS, VERTICES, Tables, read_pair
from streamdeen.forecast.live.weights import Layers, Weights, first_weights, forward, layers_of
from streamdeen.forecast.network import Network
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, folded
from streamdeen.stream.pairs import folded_pairs, is_on_src_side, mark_side, unmark_sides

Partner = dict[str, Any]
"""An id, `dst`, and its probability, `p`."""

_SOURCES_OF_A_THREAD = 1024


class _Wanted(NamedTuple):
    """Which partners a list should have."""

    length: int
    only_new: bool
    excluded: np.ndarray  # sorted vertices
    newcomers: np.ndarray  # the targets that `Closed.by_share` lacks, in the order that breaks ties


def weights_of(network: Network) -> Weights:
    """Return what a network's live layer has learned, or else the first weights."""
    return network.live or first_weights(FEATURES, HEAD_PRIORS)


class NextPartners:
    """The live layer of one network, from its last closed window on. Threads may share it.

    Ids are as the user spelled them, and may be unknown. `at` is a Unix time, or None for `time`.

    Attributes:
        events: How many events have been added.
        time: That of the network's latest event, or minus infinity if it has had none.
    """

    def __init__(self, network: Network, settings: Settings) -> None:
        self._settings, self._ids, self._index = settings, network.ids, TextIndex(network.ids)
        self._new_ids: list[str] = []
        self._new_numbers: dict[str, int] = {}
        self._newcomers, self._newcomer_codes = np.zeros(0, np.int32), np.zeros(0, np.uint64)
        self._tables, self._weights = tables.build(network, settings), weights_of(network)
        self.events, self.time = 0, float(self._tables.vertices["last_time"].max())
        self._begin()

    def copy(self) -> "NextPartners":
        """Return a layer that can take events without changing this one."""
        with self._lock:
            other = copy.copy(self)
            other._tables = tables.copy_of(self._tables)
            other._new_ids, other._new_numbers = self._new_ids.copy(), self._new_numbers.copy()
        other._begin()
        return other

    def add(self, events: Events) -> None:
        """Count events, which may come in any order. They must not include self-loops."""
        if not len(events):
            return
        times, weights = (np.array(events[name]) for name in ("time", "weight"))
        with self._lock:
            src, dst = (self._numbers(events[end], end, admit=True) for end in ("src", "dst"))
            self._tables = tables.with_room(self._tables, src, dst)
            tables.add_events(self._tables, src, dst, times, weights)
            self.events, self.time = self.events + len(events), max(self.time, float(times.max()))

    def sources(self) -> pa.Array:
        """Return the id of every vertex that can be a source."""
        with self._lock:
            ids = pa.concat_arrays([self._ids, pa.array(self._new_ids, pa.large_string())])
        return unmark_sides(ids.filter(is_on_src_side(ids))) if self._settings.bipartite else ids

    def knows(self, sources: pa.Array) -> np.ndarray:
        """Mark the ids that are among the `sources`."""
        with self._lock:
            return self._numbers(sources, "src") != ABSENT

    def score(self, pairs: pa.Table, at: float | None) -> np.ndarray:
        """Return the probability that the next event of each src is with its dst."""
        pairs = folded_pairs(pairs) if self._settings.fold_case else pairs
        with self._lock:
            src, dst = (self._numbers(pairs[end], end) for end in ("src", "dst"))
            order, p = np.argsort(src, kind="stable"), np.empty(len(src))
            sorted_pairs = src[order], dst[order], run_offsets(src[order])
            p[order] = _score_pairs(*self._arguments(at), *sorted_pairs)
        is_self = pc.equal(pairs["src"], pairs["dst"]).to_numpy() & (not self._settings.bipartite)
        return np.where(is_self, 0.0, p)

    def lists(
        self,
        sources: Sequence[str] | pa.Array,
        length: int,
        at: float | None = None,
        only_new: bool = False,
        exclude: Sequence[str] = (),
    ) -> list[list[Partner]]:
        """Return each source's likeliest next partners, or those that it has never met."""
        with self._lock:
            excluded = np.sort(self._numbers(exclude, "dst"))
            length = min(length, int(self._tables.counts[TARGETS]))
            wanted = _Wanted(length, only_new, excluded, self._newcomers)
            src, (own, layers, out, time) = self._numbers(sources, "src"), self._arguments(at)

            def of_span(span: slice) -> tuple[np.ndarray, ...]:
                scratch = self._new_scratch() if span.start else (layers, out)
                return _lists(own, *scratch, time, src[span], wanted)

            found = in_threads(of_span, spans(len(src), _SOURCES_OF_A_THREAD) or [slice(0, 0)])
            dst, p, sizes = map(np.concatenate, zip(*found, strict=True))
            columns = zip(self._names(dst), rounded(p).tolist(), strict=True)
        entries = ({"dst": name, "p": each} for name, each in columns)
        return [list(islice(entries, size)) for size in sizes.tolist()]

    def explain(self, pairs: pa.Table, at: float | None) -> list[list[Reason]]:
        """Return for each pair the few reasons that set it apart from the source's candidates."""
        names = pairs["src"].to_pylist(), pairs["dst"].to_pylist()
        with self._lock:
            numbers = (self._numbers(pairs[end], end).tolist() for end in ("src", "dst"))
            columns = zip(*numbers, *names, strict=True)
            return [self._reasons(u, v, src, dst, at) for u, v, src, dst in columns]

    def _reasons(
        self, source: int, target: int, src: str, dst: str, at: float | None
    ) -> list[Reason]:
        """A topic's effect is what the logit would lose if its features were those of the mean."""
        if src == dst and not self._settings.bipartite:
            return [dict(explain.SELF_PAIR)]
        if target == ABSENT:
            return [explain.unseen("dst", dst, self._settings)]
        own, layers, out, time = self._arguments(at)
        size = predict(own, layers, out, time, source)
        if not (place := out.places[target]):
            text = f"Nothing of late ties {dst} to {src}, so it is scored by its popularity alone."
            return [explain.plain_reason("no_candidate", text)]
        values, heads = out.values[:, FIRST_CANDIDATE:size], out.heads[FIRST_CANDIDATE:size]
        logits, head = layers.logits[FIRST_CANDIDATE:size].copy(), out.heads[place]
        unusual = out.values[:, place] - values[:, heads == head].mean(axis=1)
        members, gauges = explain.grouping(FEATURES)
        varied = np.array(
            out.values[:, [place]] - unusual[:, None] * members, np.float32, order="C"
        )
        forward(layers, varied, np.full(varied.shape[1], head), 0)
        lost = logits[place - FIRST_CANDIDATE] - layers.logits[: varied.shape[1]]
        effects = np.array([lost, unusual @ gauges])
        of_head = logits[heads == head].mean() - logits.mean()
        effects[:, explain.NUMBER_OF_TOPIC["met_before"]] = of_head, head == MET
        return explain.reasons(effects, src, dst, self._settings)

    def _begin(self) -> None:
        """Make the lock and the scratch space, which no copy shares."""
        self._lock, (self._layers, self._outcomes) = threading.Lock(), self._new_scratch()

    def _new_scratch(self) -> tuple[Layers, Outcomes]:
        outcomes = new_outcomes(self._tables)
        return layers_of(self._weights, len(outcomes.heads)), outcomes

    def _arguments(self, at: float | None) -> tuple[Tables, Layers, Outcomes, float]:
        if len(self._outcomes.places) < len(self._tables.codes):
            self._outcomes = new_outcomes(self._tables)
        time = self.time if at is None else at
        return self._tables, self._layers, self._outcomes, float(time) if time > -np.inf else 0.0

    def _numbers(self, ids: Any, end: str, admit: bool = False) -> np.ndarray:
        """Return the numbers of ids at one end of a pair. Unknown ones are `ABSENT` or new."""
        ids = ids.combine_chunks() if isinstance(ids, pa.ChunkedArray) else ids
        ids = ids if isinstance(ids, pa.Array) else pa.array(ids, pa.large_string())
        ids = folded(ids) if self._settings.fold_case and not admit else ids
        ids = mark_side(ids, end) if self._settings.bipartite else ids
        numbers = self._index.positions(ids)
        if len(rows := np.flatnonzero(numbers == ABSENT)):
            absent, known = ids.take(rows).dictionary_encode(), self._new_numbers
            names = absent.dictionary.to_pylist()
            if admit and (new := [name for name in names if name not in known]):
                self._admit(new, are_targets=end == "dst" or not self._settings.bipartite)
            numbers[rows] = np.array([known.get(x, ABSENT) for x in names])[absent.indices]
        return numbers

    def _admit(self, ids: list[str], are_targets: bool) -> None:
        """Give numbers to new vertices."""
        first, codes = len(self._ids) + len(self._new_ids), hashes(pa.array(ids, pa.large_string()))
        self._new_numbers.update((name, number) for number, name in enumerate(ids, first))
        self._new_ids += ids
        self._tables = tables.with_vertices(self._tables, codes)
        if are_targets:
            order = np.argsort(codes)
            places = self._newcomer_codes.searchsorted(codes[order])
            self._newcomer_codes = np.insert(self._newcomer_codes, places, codes[order])
            self._newcomers = np.insert(self._newcomers, places, first + order)

    def _names(self, vertices: np.ndarray) -> list[str]:
        is_old, names = vertices < len(self._ids), np.empty(len(vertices), object)
        new = [self._new_ids[each] for each in vertices[~is_old] - len(self._ids)]
        for rows, ids in ((is_old, self._ids.take(vertices[is_old])), (~is_old, new)):
            ids = pa.array(ids, pa.large_string())
            names[rows] = (unmark_sides(ids) if self._settings.bipartite else ids).to_pylist()
        return list(names)


@kernel
def predict(tables: Tables, layers: Layers, out: Outcomes, time: float, source: int) -> int:
    """Describe a source's outcomes and give them probabilities. Return how many there are."""
    size = describe(tables, tables.counts[VERTICES] if source == ABSENT else source, time, out)
    forward(layers, out.values, out.heads[:size], REST if out.rest_share[0] else NEW)
    return size


@lean_kernel
def probability(tables: Tables, layers: Layers, out: Outcomes, target: int) -> float:
    """Return the probability of a target other than the source, after `predict`.

    A given id that is unknown is taken for one of as many new vertices as there are targets.
    """
    if target == ABSENT or not tables.shares[target]:
        return float(layers.p[NEW] / (tables.counts[TARGETS] + 1))
    if out.places[target]:
        return float(layers.p[out.places[target]])
    return float(layers.p[REST] * tables.shares[target] / max(out.rest_share[0], 1e-9))


@kernel
def _score_pairs(
    tables: Tables,
    layers: Layers,
    out: Outcomes,
    time: float,
    src: np.ndarray,
    dst: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    p = np.empty(len(src))
    for run in range(len(offsets) - 1):
        predict(tables, layers, out, time, runtime_int(src[offsets[run]]))
        for pair in range(offsets[run], offsets[run + 1]):
            p[pair] = probability(tables, layers, out, runtime_int(dst[pair]))
    return p


@kernel
def _lists(
    tables: Tables, layers: Layers, out: Outcomes, time: float, src: np.ndarray, wanted: _Wanted
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the targets and the probabilities of all the lists, and the length of each."""
    dst, p = np.empty(len(src) * wanted.length, np.int32), np.empty(len(src) * wanted.length)
    pool = np.empty(len(out.heads) + 2 * wanted.length, np.int32)
    sizes, count = np.zeros(len(src), np.int64), 0
    for number, source in enumerate(src):
        size = predict(tables, layers, out, time, runtime_int(source))
        found = pool[: _fill_pool(tables, out, size, runtime_int(source), wanted, pool)]
        chances = np.empty(len(found))
        for at, target in enumerate(found):
            chances[at] = probability(tables, layers, out, runtime_int(target))
        for at in np.argsort(-chances, kind="mergesort")[: wanted.length]:
            dst[count], p[count] = found[at], chances[at]
            sizes[number] += 1
            count += 1
    return dst[:count], p[:count], sizes


@lean_kernel
def _fill_pool(
    tables: Tables, out: Outcomes, size: int, source: int, wanted: _Wanted, pool: np.ndarray
) -> int:
    """Write the candidates that are wanted, and enough of the likeliest others. Return how many."""
    count = 0
    for target in out.targets[FIRST_CANDIDATE:size]:
        pool[count] = target
        count += _is_wanted(tables, out, source, runtime_int(target), wanted)
    for others in (tables.closed.by_share, wanted.newcomers):
        end = count + wanted.length
        for target in others:
            if count == end:
                break
            if not out.places[target]:
                pool[count] = target
                count += _is_wanted(tables, out, source, runtime_int(target), wanted)
    return count


@lean_kernel
def _is_wanted(tables: Tables, out: Outcomes, source: int, target: int, wanted: _Wanted) -> bool:
    at = np.searchsorted(wanted.excluded, target)
    if target == source or (at < len(wanted.excluded) and wanted.excluded[at] == target):
        return False
    if not wanted.only_new or source == ABSENT:
        return True
    read_pair(tables, source, target, out.rows)
    return not out.rows[0]["total"]
