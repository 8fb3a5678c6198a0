"""Pair memory in event time: counters and lists of partners that take one event at a time.

`Tables` begin as a view of a network's last closed window. Unlike the rest of the state they are
changed in place, but only in arrays of their own. Every change commutes with every other, so the
order in which events arrive does not matter. For that reason ties are broken by a hash of the
vertices' ids, and never by the numbers that new vertices happen to get.
"""

import math
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
from numpy.typing import DTypeLike

from streamdeen.arrays.kernels import kernel, lean_kernel, runtime_int
from streamdeen.arrays.text_index import hashes
from streamdeen.forecast.graph import PairIndex, pair_index
from streamdeen.forecast.lists import Links
from streamdeen.forecast.memory import (
    COUNT_NAMES,
    DECAY_BY_AGE,
    LEAST_EXPONENT,
    RECEIVER,
    SENDER,
    PairMemory,
)
from streamdeen.forecast.network import MODELS, Network
from streamdeen.model.online import predictive_distribution
from streamdeen.settings import Settings
from streamdeen.stream import pairs

TIME_CONSTANTS = np.array([1 / 1000, 1 / 150, *pairs.TIME_CONSTANTS])
"""In windows. Pair memory lacks the first two, which begin a window with only the last event."""
_OWN_CONSTANTS = len(TIME_CONSTANTS) - len(pairs.TIME_CONSTANTS)

ROW = np.dtype(
    [
        ("last_time", np.float64),
        ("latest", np.float64, (len(TIME_CONSTANTS),)),  # the weight, decayed up to `last_time`
        ("medium", np.float32),  # the strength, under two of pair memory's decays
        ("slow", np.float32),
        ("total", np.float32),  # the meetings, without decay
        ("novelty", np.float32),  # the first meetings, under the medium decay
        ("cycle", np.float32, (2,)),  # the mean cosine and sine of the meetings' time of day
    ]
)
"""The counters of a pair or of a vertex. All the open windows together count as one meeting."""

_MEDIUM, _SLOW, _MEETINGS, _NOVELTY = map(
    COUNT_NAMES.index,
    ("strength_medium", "strength_slow", "meetings_slow", "first_meetings_medium"),
)
_CYCLE = len(COUNT_NAMES)

LIST_LENGTH = 32
LATEST_TARGETS, LATEST_SOURCES, STRONGEST_TARGETS = range(3)
"""The lists of partners that each vertex has. Those of `ANYONE` are over the whole network."""
ANYONE = -1
NEWCOMER_SHARE = 1.0
"""The share of a target that has appeared since the last closed window."""
VERTICES, TARGETS, _NEW_TARGETS, _PAIRS, _ENTRIES = range(5)
"""The places in `Tables.counts`."""
_FEW_EVENTS = 65_536
"""For more, it is worth counting the distinct pairs before making room for them."""


class ModelShares(NamedTuple):
    """The fields of a `PredictiveDistribution` that say whom a source chooses."""

    shares: np.ndarray
    weights: np.ndarray
    opposite: np.ndarray


class Closed(NamedTuple):
    """What is taken from the last closed window, and never changes."""

    pair_index: PairIndex
    base: np.ndarray  # the layers of `PairMemory.pairs`
    top: np.ndarray
    places_on_top: np.ndarray
    windows: int
    decay_by_age: np.ndarray
    rates: np.ndarray  # the logarithm of what is left of each `latest` count after a second
    models: tuple[ModelShares, ...]
    forecast: tuple[Links, Links]
    by_share: np.ndarray  # the targets, by falling `Tables.shares`
    total_share: float
    least_age: float  # no younger event has been learned from, so none may look younger
    is_directed: bool
    is_bipartite: bool


class Lists(NamedTuple):
    """Short lists of vertices, each sorted by a falling key, in one pool of entries.

    The first three fields are [kind, owner + 1]. A list moves to the pool's end when it is full.
    """

    firsts: np.ndarray
    sizes: np.ndarray
    room: np.ndarray
    members: np.ndarray  # [entry]
    keys: np.ndarray  # [entry]


class OpenPairs(NamedTuple):
    """A hash table of the pairs that have had an event since the last closed window."""

    slots: np.ndarray  # the pair in each slot, or -1; at most half are in use
    keys: np.ndarray  # [pair]
    rows: np.ndarray  # [pair]


class Tables(NamedTuple):
    """All that the features are read from. The arrays have spare room, and one blank vertex."""

    closed: Closed
    counts: np.ndarray
    vertices: np.ndarray  # rows: [role, vertex]
    codes: np.ndarray  # a hash of each vertex's id
    shares: np.ndarray  # how likely a vertex is among those that are no candidates; 0 if no target
    lists: Lists
    pairs: OpenPairs


def build(network: Network, settings: Settings) -> Tables:
    """Return the tables of a network, without any of the events that wait for their windows."""
    memory, known = network.memory, network.memory.vertices
    vertices = np.empty((len(memory.roles), known), ROW)
    for role, table in enumerate(memory.roles):
        _load_all(table.take(np.arange(known)), memory.windows, DECAY_BY_AGE, vertices[role])
    received = vertices[RECEIVER]
    shares = (received["slow"].astype(float) + 0.1) * memory.standing()
    shares *= (received["total"] > 0) | (not settings.bipartite)
    targets = np.count_nonzero(shares)
    # Only the panel is sure to have been ranked, whatever is published.
    forecast = network.forecast.of_sources((network.panel or network.forecast).sources)
    closed = Closed(
        pair_index(memory),
        _writable(memory.pairs.base),
        _writable(memory.pairs.top),
        memory.pairs.places_on_top(),
        memory.windows,
        DECAY_BY_AGE,
        rates=-1 / (TIME_CONSTANTS * memory.width),
        models=tuple(_model_shares(network, name) for name in MODELS),
        forecast=(_uniform(forecast.links), _uniform(forecast.new_links)),
        by_share=np.argsort(-shares, kind="stable")[:targets].astype(np.int32),
        total_share=float(shares.sum()),
        least_age=network.live.resolution if network.live else 0.0,
        is_directed=settings.ordered,
        is_bipartite=settings.bipartite,
    )
    lists = _empty_lists(memory, closed.pair_index)
    no_pairs = OpenPairs(np.full(1, -1, np.int32), np.zeros(0, np.int64), np.zeros(0, ROW))
    counts = np.array([known, targets, 0, 0, len(lists.members)])
    tables = Tables(closed, counts, vertices, hashes(network.ids), shares, lists, no_pairs)
    _fill_lists(tables, np.empty(1, ROW))
    return with_vertices(tables, np.zeros(0, np.uint64))


def copy_of(tables: Tables) -> Tables:
    """Return tables that can take events without changing these."""
    closed, *arrays, lists, open_pairs = tables
    own = Lists(*map(np.copy, lists)), OpenPairs(*map(np.copy, open_pairs))
    return Tables._make([closed, *map(np.copy, arrays), *own])


def with_vertices(tables: Tables, codes: np.ndarray) -> Tables:
    """Append vertices that have had no event, given the `hashes` of their ids."""
    first = tables.counts[VERTICES]
    if (needed := first + len(codes) + 1) > len(tables.codes):
        size, blank = needed + needed // 8 + 64, np.zeros((), ROW)
        blank["last_time"] = -np.inf
        firsts, sizes, room = (_longer(each, size + 1) for each in tables.lists[:3])
        tables = tables._replace(
            vertices=_longer(tables.vertices, size, blank),
            codes=_longer(tables.codes, size),
            shares=_longer(tables.shares, size),
            lists=tables.lists._replace(firsts=firsts, sizes=sizes, room=room),
        )
    tables.codes[first : first + len(codes)] = codes
    tables.counts[VERTICES] += len(codes)
    return tables


def with_room(tables: Tables, src: np.ndarray, dst: np.ndarray) -> Tables:
    """Return tables that have room for the events of these pairs."""
    new_pairs, ends = len(src), min(len(src), int(tables.counts[VERTICES]))
    if len(src) > _FEW_EVENTS:
        new_pairs = len(pc.unique(pairs.pair_keys(src, dst)))
    lists, open_pairs = tables.lists, tables.pairs
    if (needed := tables.counts[_ENTRIES] + 2 * LIST_LENGTH * ends) > len(lists.members):
        members, keys = (_longer(each, needed + needed // 4) for each in lists[3:])
        lists = lists._replace(members=members, keys=keys)
    needed = tables.counts[_PAIRS] + new_pairs * (2 - tables.closed.is_directed)
    if needed > len(open_pairs.keys):
        size = 1 << int(needed).bit_length()
        keys, rows = (_longer(each, size) for each in open_pairs[1:])
        open_pairs = OpenPairs(np.full(2 * size, -1, np.int32), keys, rows)
        _rehash(open_pairs, tables.counts[_PAIRS])
    return tables._replace(lists=lists, pairs=open_pairs)


@kernel
def add_events(
    tables: Tables, src: np.ndarray, dst: np.ndarray, times: np.ndarray, weights: np.ndarray
) -> None:
    """Count events, for which the tables must have the vertices and the room."""
    for event in range(len(src)):
        ends = runtime_int(src[event]), runtime_int(dst[event])
        for way in range(2 - tables.closed.is_directed):
            _add_event(tables, ends[way], ends[1 - way], times[event], weights[event])


@lean_kernel
def read_pair(tables: Tables, src: int, dst: int, rows: np.ndarray) -> None:
    """Write a pair's counters to the first of `rows`."""
    pair = tables.pairs.slots[_slot_of(tables.pairs, src << 32 | dst)]
    if pair >= 0:
        rows[0] = tables.pairs.rows[pair]
    else:
        _load_pair(tables.closed, src, dst, rows)


@lean_kernel
def list_of(tables: Tables, kind: int, owner: int) -> tuple[int, int]:
    """Return where a list begins and ends. Undirected, the latest sources are the targets."""
    kind = kind if tables.closed.is_directed or kind != LATEST_SOURCES else LATEST_TARGETS
    first = tables.lists.firsts[kind, owner + 1]
    return first, first + tables.lists.sizes[kind, owner + 1]


@lean_kernel
def _add_event(tables: Tables, src: int, dst: int, time: float, weight: float) -> None:
    """Count an event from src to dst. An undirected one is counted once in each direction."""
    closed, open_pairs, counts = tables.closed, tables.pairs, tables.counts
    slot = _slot_of(open_pairs, src << 32 | dst)
    is_meeting = open_pairs.slots[slot] < 0
    if is_meeting:
        open_pairs.slots[slot], open_pairs.keys[counts[_PAIRS]] = counts[_PAIRS], src << 32 | dst
        _load_pair(closed, src, dst, open_pairs.rows[counts[_PAIRS] :])
        counts[_PAIRS] += 1
    pair = open_pairs.rows[open_pairs.slots[slot]]
    sender, receiver = tables.vertices[SENDER, src], tables.vertices[RECEIVER, dst]
    is_first = pair["total"] == 0
    _count(pair, time, weight, is_meeting, is_first, closed.rates)
    _count(sender, time, weight, is_meeting, is_first, closed.rates)
    _note(tables, LATEST_TARGETS, src, dst, pair["last_time"])
    if closed.is_directed:
        _count(receiver, time, weight, is_meeting, is_first, closed.rates)
        _note(tables, LATEST_SOURCES, dst, src, pair["last_time"])
        _note(tables, LATEST_SOURCES, ANYONE, src, sender["last_time"])
    _note(tables, LATEST_TARGETS, ANYONE, dst, max(receiver["last_time"], time))
    for end in (dst, dst if closed.is_bipartite else src):
        if tables.shares[end] == 0:
            tables.shares[end] = NEWCOMER_SHARE
            counts[TARGETS] += 1
            counts[_NEW_TARGETS] += 1


@lean_kernel
def total_share(tables: Tables) -> float:
    """Return the sum of all the targets' `shares`."""
    return float(tables.closed.total_share + NEWCOMER_SHARE * tables.counts[_NEW_TARGETS])


@lean_kernel
def left_after(exponent: float) -> float:
    """Return exp(exponent), or zero if that is too small to matter."""
    return math.exp(exponent) if exponent > LEAST_EXPONENT / 2 else 0.0


@lean_kernel
def _count(
    row: np.void, time: float, weight: float, is_meeting: bool, is_first: bool, rates: np.ndarray
) -> None:
    later_by = time - row["last_time"]
    for span in range(len(rates)):
        old, left = row["latest"][span], left_after(abs(later_by) * rates[span])
        row["latest"][span] = old * left + weight if later_by > 0 else old + weight * left
    row["last_time"] = max(row["last_time"], time)
    row["medium"] += np.float32(is_meeting)
    row["slow"] += np.float32(is_meeting)
    row["total"] += np.float32(is_meeting)
    row["novelty"] += np.float32(is_first)


@lean_kernel
def _note(tables: Tables, kind: int, owner: int, member: int, key: float) -> None:
    """Put a vertex in its place in a list. Its key is never lower than it was before."""
    (firsts, sizes, room, members, keys), codes = tables.lists, tables.codes
    first, size, at = firsts[kind, owner + 1], sizes[kind, owner + 1], 0
    while at < size and members[first + at] != member:
        at += 1
    if at == size and size < LIST_LENGTH:
        if size == room[kind, owner + 1]:
            old, first = first, tables.counts[_ENTRIES]
            for each in range(size):
                members[first + each], keys[first + each] = members[old + each], keys[old + each]
            firsts[kind, owner + 1], room[kind, owner + 1] = first, LIST_LENGTH
            tables.counts[_ENTRIES] += LIST_LENGTH
        sizes[kind, owner + 1] += 1
    at += first
    while at > first and key >= keys[at - 1]:
        if key == keys[at - 1] and codes[member] <= codes[members[at - 1]]:
            break
        if at < first + LIST_LENGTH:
            members[at], keys[at] = members[at - 1], keys[at - 1]
        at -= 1
    if at < first + LIST_LENGTH:
        members[at], keys[at] = member, key


@kernel
def _fill_lists(tables: Tables, scratch: np.ndarray) -> None:
    closed, index = tables.closed, tables.closed.pair_index
    for src in range(tables.counts[VERTICES]):
        for entry in range(index.offsets[src], index.offsets[src + 1]):
            _load_row(closed, index.rows[entry], scratch)
            dst, pair = runtime_int(index.dst[entry]), scratch[0]
            _note(tables, LATEST_TARGETS, src, dst, pair["last_time"])
            _note(tables, STRONGEST_TARGETS, src, dst, float(pair["medium"] + pair["slow"]))
            if closed.is_directed:
                _note(tables, LATEST_SOURCES, dst, src, pair["last_time"])
        sender, receiver = tables.vertices[SENDER, src], tables.vertices[RECEIVER, src]
        if receiver["total"]:
            _note(tables, LATEST_TARGETS, ANYONE, src, receiver["last_time"])
            _note(tables, STRONGEST_TARGETS, ANYONE, src, float(receiver["medium"]))
        if sender["total"] and closed.is_directed:
            _note(tables, LATEST_SOURCES, ANYONE, src, sender["last_time"])


@lean_kernel
def _load_pair(closed: Closed, src: int, dst: int, rows: np.ndarray) -> None:
    """Write to the first of `rows` what pair memory holds of a pair, which may be nothing."""
    index = closed.pair_index
    if src + 1 < len(index.offsets):
        first, end = index.offsets[src], index.offsets[src + 1]
        entry = first + np.searchsorted(index.dst[first:end], dst)
        if entry < end and index.dst[entry] == dst:
            _load_row(closed, index.rows[entry], rows)
            return
    row = rows[0]
    row["last_time"] = -np.inf
    row["medium"] = row["slow"] = row["total"] = row["novelty"] = 0
    row["cycle"][0] = row["cycle"][1] = 0
    for span in range(len(TIME_CONSTANTS)):
        row["latest"][span] = 0


@lean_kernel
def _load_row(closed: Closed, number: int, rows: np.ndarray) -> None:
    place = closed.places_on_top[number]
    stored = closed.top[place] if place >= 0 else closed.base[number]
    _load(stored, closed.windows, closed.decay_by_age, rows[0])


@kernel
def _load_all(stored: np.ndarray, windows: int, decay_by_age: np.ndarray, rows: np.ndarray) -> None:
    for number in range(len(stored)):
        _load(stored[number], windows, decay_by_age, rows[number])


@lean_kernel
def _load(stored: np.void, windows: int, decay_by_age: np.ndarray, row: np.void) -> None:
    """Turn a row of pair memory into a `ROW`, decayed up to the slot `windows`."""
    counts = stored["counts"]
    left = decay_by_age[min(max(windows - stored["window"], 0), len(decay_by_age) - 1)]
    row["last_time"], row["total"] = stored["last_time"], stored["total"]
    row["medium"], row["slow"] = counts[_MEDIUM] * left[_MEDIUM], counts[_SLOW] * left[_SLOW]
    row["novelty"] = counts[_NOVELTY] * left[_NOVELTY]
    for part in range(2):
        cycle = counts[_CYCLE + part] * left[_MEETINGS]
        row["cycle"][part] = cycle / (1 + counts[_MEETINGS] * left[_MEETINGS])
    for span in range(len(TIME_CONSTANTS)):
        weight = stored["latest"][max(span - _OWN_CONSTANTS, 0)]
        row["latest"][span] = min(weight, 1) if span < _OWN_CONSTANTS else weight


@lean_kernel
def _slot_of(open_pairs: OpenPairs, key: int) -> int:
    """Return the slot that holds a pair's key, or the free one that would."""
    slots, code = open_pairs.slots, np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    code = (code ^ code >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
    slot = runtime_int(code >> np.uint64(32)) & (len(slots) - 1)
    while slots[slot] >= 0 and open_pairs.keys[slots[slot]] != key:
        slot = (slot + 1) & (len(slots) - 1)
    return int(slot)


@kernel
def _rehash(open_pairs: OpenPairs, count: int) -> None:
    for pair in range(count):
        open_pairs.slots[_slot_of(open_pairs, open_pairs.keys[pair])] = pair


def _empty_lists(memory: PairMemory, index: PairIndex) -> Lists:
    """Return lists with just enough room for the partners in pair memory."""
    targets = np.diff(index.offsets)
    sources = np.bincount(index.dst, minlength=memory.vertices) * memory.is_directed
    room = np.full((3, memory.vertices + 1), LIST_LENGTH, np.int32)
    room[:, 1:] = np.minimum([targets, sources, targets], LIST_LENGTH)
    firsts, entries = np.cumsum(room).reshape(room.shape) - room, room.sum()
    return Lists(firsts, np.zeros_like(room), room, np.empty(entries, np.int32), np.empty(entries))


def _model_shares(network: Network, name: str) -> ModelShares:
    """A model that the network lacks, or has not fitted yet, knows no vertex."""
    if name not in network.models or network.start is None:
        return ModelShares(np.zeros((0, 1, 0), np.float32), np.zeros(0), np.zeros(0, np.int64))
    model = predictive_distribution(network.models[name])
    shares = _writable(model.shares, np.float32)
    return ModelShares(shares, model.weights.astype(float), model.opposite.astype(np.int64))


def _uniform(links: Links) -> Links:
    return Links(*map(_writable, links, (np.int32, np.int32, np.float64)))


def _writable(array: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """Give an array the one layout in memory for which the kernels are compiled."""
    return np.require(array, dtype, ["C", "W"])


def _longer(array: np.ndarray, size: int, blank: np.ndarray | None = None) -> np.ndarray:
    """Return a copy of an array whose last axis is filled up to `size`, with zeros or a `blank`."""
    longer = np.zeros((*array.shape[:-1], size), array.dtype)
    longer[..., : array.shape[-1]] = array
    if blank is not None:
        longer[..., array.shape[-1] :] = blank
    return longer
