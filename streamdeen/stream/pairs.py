"""Number the vertices, and reduce a window's events to its distinct pairs.

Nothing here depends on the order in which the events arrived.

Keep a bipartite network's two id spaces apart, by a letter in front of each id.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.stream.events import Events

_NO_NAME = pa.scalar(-1, pa.int32())


class Pairs(NamedTuple):
    """Sorted by (src, dst). An undirected pair stands once, with src < dst."""

    src: np.ndarray
    dst: np.ndarray
    meetings: np.ndarray  # one, or zero where late events add to a pair that was counted
    strength: np.ndarray
    first_time: np.ndarray
    last_time: np.ndarray


def strength(weight: np.ndarray) -> np.ndarray:
    """What a pair's summed weight w counts for: 1 + log w, or w itself below one."""
    return (np.minimum(weight, 1) + np.log(np.maximum(weight, 1))).astype(np.float32)


def summed_weight(strength: np.ndarray) -> np.ndarray:
    """The inverse of `strength`."""
    return np.minimum(strength, 1) * np.exp(np.maximum(strength, 1, dtype=np.float64) - 1)


def pair_keys(src: np.ndarray, dst: np.ndarray) -> np.ndarray:
    """One integer for each pair, which sorts as (src, dst) does."""
    return src.astype(np.int64) << 32 | dst


def pair_ends(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return keys >> 32, keys & 0xFFFFFFFF


def number_vertices(ids: pa.Array, events: Events) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """Append the new ids in the order of their text. Return all ids, and each event's ends."""
    ends = pa.concat_arrays([*events["src"].chunks, *events["dst"].chunks]).dictionary_encode()
    names, numbers = ends.dictionary, np.full(len(ends.dictionary) + 1, -1, np.int32)
    # Only the window's own names are hashed into a table, however many ids there are.
    numbers[pc.coalesce(pc.index_in(ids, names), _NO_NAME).to_numpy()] = np.arange(len(ids))
    new = np.flatnonzero(numbers[:-1] < 0)
    if len(new):
        new = new[pc.sort_indices(names.take(new)).to_numpy()]
        numbers[new] = len(ids) + np.arange(len(new))
        ids = pa.concat_arrays([ids, names.take(new)])
    src, dst = numbers.take(ends.indices.to_numpy()).reshape(2, -1)
    return ids, src, dst


def distinct_pairs(src: np.ndarray, dst: np.ndarray, events: Events, *, directed: bool) -> Pairs:
    if not directed:
        src, dst = np.minimum(src, dst), np.maximum(src, dst)
    coded = pa.array(pair_keys(src, dst)).dictionary_encode()
    keys, pair = coded.dictionary.to_numpy(), coded.indices.to_numpy().astype(np.intp)
    times, weight = events["time"].to_numpy(), events["weight"].to_numpy()
    first, last = np.full(len(keys), np.inf), np.full(len(keys), -np.inf)
    np.minimum.at(first, pair, times)
    np.maximum.at(last, pair, times)
    if (weight != weight[:1]).any():  # a sum of floats depends on their order
        rising = np.argsort(weight)
        pair, weight = pair[rising], weight[rising]
    order = np.argsort(keys)
    summed = np.bincount(pair, weight)[order]
    met = np.ones(len(keys), bool)
    return Pairs(*pair_ends(keys[order]), met, strength(summed), first[order], last[order])


def arrival_times(pairs: Pairs, known: int, vertices: int) -> np.ndarray:
    """The time of the first event of each vertex that is numbered from `known` on."""
    times = np.full(vertices - known, np.inf)
    for ends in (pairs.src, pairs.dst):
        np.minimum.at(times, ends[ends >= known] - known, pairs.first_time[ends >= known])
    return times


def from_each_source(pairs: Pairs, *, directed: bool) -> Pairs:
    """List each pair under every vertex that it is forecast for: both ends, unless directed."""
    if directed:
        return pairs
    mirrored = pairs._replace(src=pairs.dst, dst=pairs.src)
    both = Pairs(*map(np.append, pairs, mirrored))
    order = np.argsort(pair_keys(both.src, both.dst))
    return Pairs(*(column[order] for column in both))


_LETTERS = {"src": "s", "dst": "d"}


def mark_sides(table: Events) -> Events:
    for side, letter in _LETTERS.items():
        marked = pc.utf8_replace_slice(table[side], 0, 0, letter)
        table = table.set_column(table.column_names.index(side), side, marked)
    return table


def unmarked(ids: pa.Array) -> pa.Array:
    return pc.utf8_slice_codeunits(ids, 1)
