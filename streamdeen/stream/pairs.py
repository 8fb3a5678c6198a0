"""Give vertices numbers, and reduce the events of a window to its distinct pairs.

The model and the pair memory work on these numbers and pairs, never on ids or single events. No
result here depends on the order in which the window's events arrived.
"""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.stream.events import Events, folded

TIME_CONSTANTS = np.array([1 / 30, 1 / 6, 1])
"""Events are also counted with a decay in event time, with these time constants in windows."""
_ROUNDING = 2.0**20
"""Decayed weights are rounded to one over this, so that ordinary sums are exact in any order."""

_NOT_IN_WINDOW = pa.scalar(-1, pa.int32())

_SIDE_PREFIXES = {"src": "s", "dst": "d"}


class Pairs(NamedTuple):
    """The distinct pairs of a window, as parallel arrays sorted by the vertex numbers (src, dst).

    An undirected pair appears once, with src < dst.
    """

    src: np.ndarray
    dst: np.ndarray
    meetings: np.ndarray
    """True, except where late events add to a pair that its window has already counted."""
    strength: np.ndarray
    """The summed weight of the pair's events, damped by the function `strength`."""
    first_time: np.ndarray
    """The time of the pair's first event in the window."""
    last_time: np.ndarray
    """The time of the pair's last event in the window."""
    forward: np.ndarray
    """The summed weight of the events that src sent to dst."""
    backward: np.ndarray
    """The same for those that dst sent to src, which only an undirected pair has."""
    latest: np.ndarray
    """The summed weight, decayed in event time up to `last_time`: [pair, time constant]."""

    def take(self, rows: np.ndarray) -> "Pairs":
        """Return the pairs that these indices or this mask select."""
        return Pairs(*(column[rows] for column in self))


def number_vertices(ids: pa.Array, events: Events) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """Return `ids` extended with the new ids in the events, and each event's src and dst numbers.

    A vertex's number is its position in `ids`. New ids are appended in sorted order.
    """
    ends = pa.concat_arrays([*events["src"].chunks, *events["dst"].chunks]).dictionary_encode()
    window_ids, numbers = ends.dictionary, np.full(len(ends.dictionary) + 1, -1, np.int32)
    # Only this window's ids go into a hash table, however many ids are known. The known ids that
    # are absent from the window all write to the spare last entry of `numbers`.
    numbers[pc.coalesce(pc.index_in(ids, window_ids), _NOT_IN_WINDOW).to_numpy()] = np.arange(
        len(ids)
    )
    new = np.flatnonzero(numbers[:-1] < 0)
    if len(new):
        new = new[pc.sort_indices(window_ids.take(new)).to_numpy()]
        numbers[new] = len(ids) + np.arange(len(new))
        ids = pa.concat_arrays([ids, window_ids.take(new)])
    src, dst = numbers.take(ends.indices.to_numpy()).reshape(2, -1)
    return ids, src, dst


def distinct_pairs(
    src: np.ndarray, dst: np.ndarray, events: Events, *, directed: bool, width: float = math.inf
) -> Pairs:
    """Merge the events that have the same pair. `src` and `dst` come from `number_vertices`.

    `width` is that of a window, in seconds. It is the unit of the `TIME_CONSTANTS`.
    """
    is_backward = (src > dst) & (not directed)
    if not directed:
        src, dst = np.minimum(src, dst), np.maximum(src, dst)
    coded = pa.array(pair_keys(src, dst)).dictionary_encode()
    keys, pair = coded.dictionary.to_numpy(), coded.indices.to_numpy().astype(np.intp)
    times, weight = events["time"].to_numpy(), events["weight"].to_numpy()
    first, last = np.full(len(keys), np.inf), np.full(len(keys), -np.inf)
    np.minimum.at(first, pair, times)
    np.maximum.at(last, pair, times)
    if (weight != weight[:1]).any():  # A sum of floats depends on their order, so fix one.
        by_weight = np.argsort(weight)
        pair, weight, times, is_backward = (
            each[by_weight] for each in (pair, weight, times, is_backward)
        )
    forward, backward = np.bincount(2 * pair + is_backward, weight, 2 * len(keys)).reshape(-1, 2).T
    age, scaled = ((times - last[pair]) / width).astype(np.float32), weight * _ROUNDING
    latest = [
        np.bincount(pair, np.rint(scaled * np.exp(age / constant))) / _ROUNDING
        for constant in TIME_CONSTANTS.tolist()
    ]
    meetings, summed = np.ones(len(keys), bool), strength(forward + backward)
    columns = meetings, summed, first, last, forward, backward, np.array(latest, np.float32).T
    return Pairs(*pair_ends(keys), *columns).take(np.argsort(keys))


def strength(weight: np.ndarray) -> np.ndarray:
    """Damp a pair's summed weight w, so that a burst of events does not dominate a window.

    The result is 1 + log w, or w itself if w is below one.
    """
    return (np.minimum(weight, 1) + np.log(np.maximum(weight, 1))).astype(np.float32)


def summed_weight(strength: np.ndarray) -> np.ndarray:
    """Recover a pair's summed weight from its strength. This is the inverse of `strength`."""
    return np.minimum(strength, 1) * np.exp(np.maximum(strength, 1, dtype=np.float64) - 1)


def pair_keys(src: np.ndarray, dst: np.ndarray) -> np.ndarray:
    """Pack each pair of vertex numbers into one integer, which sorts as (src, dst) does."""
    return src.astype(np.int64) << 32 | dst


def pair_ends(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unpack the integers that `pair_keys` makes into the arrays src and dst."""
    return keys >> 32, keys & 0xFFFFFFFF


def arrival_times(pairs: Pairs, known: int, vertices: int) -> np.ndarray:
    """Return the time of the first event of each new vertex, numbered from `known` on.

    `vertices` is the number of vertices, with the new ones.
    """
    times = np.full(vertices - known, np.inf)
    for ends in (pairs.src, pairs.dst):
        np.minimum.at(times, ends[ends >= known] - known, pairs.first_time[ends >= known])
    return times


def in_both_directions(pairs: Pairs, *, directed: bool) -> Pairs:
    """List each pair under every vertex that it is forecast for, sorted by (src, dst).

    An undirected pair is listed in both directions. Directed pairs are returned as they are.
    """
    if directed:
        return pairs
    mirrored = pairs._replace(
        src=pairs.dst, dst=pairs.src, forward=pairs.backward, backward=pairs.forward
    )
    both = Pairs(*map(np.concatenate, zip(pairs, mirrored, strict=True)))
    return both.take(np.argsort(pair_keys(both.src, both.dst)))


def folded_pairs(pairs: pa.Table) -> pa.Table:
    """Return the columns src and dst as --fold-case reads them."""
    return pa.table({end: folded(pairs[end]) for end in ("src", "dst")})


def mark_sides(table: Events) -> Events:
    """Prefix the src ids with "s" and the dst ids with "d", for a bipartite network.

    The two sides then have separate ids: user 7 and item 7 are different vertices.
    """
    for side in _SIDE_PREFIXES:
        table = table.set_column(table.column_names.index(side), side, mark_side(table[side], side))
    return table


def mark_side(ids: pa.Array, side: str) -> pa.Array:
    """Prefix ids as `mark_sides` does those of the column "src" or "dst"."""
    return pc.utf8_replace_slice(ids, 0, 0, _SIDE_PREFIXES[side])


def is_on_src_side(ids: pa.Array) -> pa.Array:
    """Mark the ids that `mark_sides` took from the column src."""
    return pc.starts_with(ids, _SIDE_PREFIXES["src"])


def unmark_sides(ids: pa.Array) -> pa.Array:
    """Remove the prefix that `mark_sides` put on each id."""
    return pc.utf8_slice_codeunits(ids, 1)
