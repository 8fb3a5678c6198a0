"""Number the vertices, and reduce a window's events to its distinct pairs.

Nothing here depends on the order in which the events arrived.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.stream.events import Events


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


def find(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of `wanted` are among the sorted `keys`, and the places of those that are."""
    places = np.searchsorted(keys, wanted)
    found = places < len(keys)
    found[found] = keys[places[found]] == wanted[found]
    return found, places[found]


def number_vertices(ids: pa.Array, events: Events) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """Append the new ids in the order of their text. Return all ids, and each event's ends."""
    ends = pa.concat_arrays([*events["src"].chunks, *events["dst"].chunks]).dictionary_encode()
    names = ends.dictionary
    ids = pa.concat_arrays([ids, names.filter(pc.invert(pc.is_in(names, ids))).sort()])
    src, dst = np.split(pc.index_in(names, ids).to_numpy()[ends.indices.to_numpy()], 2)
    return ids, src, dst


def distinct_pairs(src: np.ndarray, dst: np.ndarray, events: Events, *, directed: bool) -> Pairs:
    if not directed:
        src, dst = np.minimum(src, dst), np.maximum(src, dst)
    keys, weight = pair_keys(src, dst), events["weight"].to_numpy()
    order = np.lexsort((weight, keys))  # a sum of floats depends on their order
    first = np.flatnonzero(np.diff(keys[order], prepend=-1))
    times = events["time"].to_numpy()[order]
    return Pairs(
        *pair_ends(keys[order[first]]),
        meetings=np.ones(len(first), bool),
        strength=strength(np.add.reduceat(weight[order], first)),
        first_time=np.minimum.reduceat(times, first),
        last_time=np.maximum.reduceat(times, first),
    )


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
