"""Encode many `links` messages at once, with no Python code running for each link.

A forecast has few distinct ids and probabilities for its size. Each is encoded once, as a piece,
and so is the syntax between them. A kernel lists the pieces of every message in order, and Arrow
copies them together. The bytes are the same as if each message had been encoded by itself.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.arrays.kernels import kernel
from streamdeen.arrays.resources import in_threads, spans
from streamdeen.stream.serialization import Encoded, Format

_HEAD, _GROUP, _FIRST_LINK, _NEXT_LINK, _P, _END_OF_LINKS, _NEW_LINKS, _TAIL = range(8)
"""The numbers of the pieces of syntax, which come first."""


class Lists(NamedTuple):
    """One list of links for each source. Ids are given by their places among the names."""

    offsets: np.ndarray  # where each source's links begin, and where the last one's end
    dst: np.ndarray
    p: np.ndarray


class _Pieces(NamedTuple):
    """The numbers of the pieces that vary. A tuple is for `links` and for `new_links`."""

    src: np.ndarray
    group: np.ndarray
    community: np.ndarray
    offsets: tuple[np.ndarray, ...]
    dst: tuple[np.ndarray, ...]
    p: tuple[np.ndarray, ...]
    empty_array: int  # it is followed by the piece that opens an array of one item, and so on


def encode_links(
    header: dict[str, Any],
    names: pa.Array,
    src: np.ndarray,
    groups: np.ndarray,
    communities: np.ndarray,
    lists: tuple[Lists, Lists],
    form: Format,
) -> Encoded:
    """Return a message for each source, which begins with the fields of `header`."""

    def key(name: str) -> bytes:
        return form.dumps(name) + form.colon

    fields = b"".join(key(name) + form.dumps(each) + form.comma for name, each in header.items())
    pieces = [
        form.open_map(len(header) + 5) + fields + key("src"),
        form.comma + key("group"),
        form.open_map(2) + key("dst"),
        form.close_map + form.comma + form.open_map(2) + key("dst"),
        form.comma + key("p"),
        form.close_map,
        form.close_array + form.comma + key("new_links"),
        form.close_array + form.close_map,
    ]
    first_community = len(pieces)
    pieces += [
        form.comma + key("community") + form.number(number) + form.comma + key("links")
        for number in range(communities.max(initial=0) + 1)
    ]
    empty_array, longest = len(pieces), max(np.diff(each.offsets).max(initial=0) for each in lists)
    pieces += map(form.open_array, range(longest + 1))
    first_p, coded = len(pieces), pa.array(np.append(lists[0].p, lists[1].p)).dictionary_encode()
    pieces += map(form.number, coded.dictionary.to_numpy().tolist())
    first_group, (distinct, group) = len(pieces), np.unique(groups, return_inverse=True)
    pieces += map(form.number, distinct.tolist())
    table = pa.concat_arrays([pa.array(pieces, pa.large_binary()), form.values(names)])

    p = first_p + coded.indices.to_numpy()
    numbers = _Pieces(
        src=len(pieces) + src,
        group=first_group + group,
        community=first_community + communities,
        offsets=tuple(each.offsets for each in lists),
        dst=tuple(len(pieces) + each.dst for each in lists),
        p=(p[: len(lists[0].p)], p[len(lists[0].p) :]),
        empty_array=empty_array,
    )

    def encode(span: slice) -> Encoded:
        picks, ends = _pieces_in_order(numbers, span.start, span.stop)
        _, offsets, data = table.take(picks).buffers()
        ends = pa.py_buffer(np.frombuffer(offsets, np.int64)[ends])
        return pa.Array.from_buffers(table.type, span.stop - span.start, [None, ends, data])

    return pa.concat_arrays([table[:0], *in_threads(encode, spans(len(src)))])


@kernel
def _pieces_in_order(numbers: _Pieces, first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the pieces of the messages `first` up to `end`, and the offsets of each among them."""
    links = 0
    for offsets in numbers.offsets:
        links += offsets[end] - offsets[first]
    picks = np.empty(11 * (end - first) + 4 * links, np.int32)
    ends, at = np.zeros(end - first + 1, np.int64), 0
    for source in range(first, end):
        picks[at], picks[at + 1] = _HEAD, numbers.src[source]
        picks[at + 2], picks[at + 3] = _GROUP, numbers.group[source]
        at += 4
        for kind, offsets in enumerate(numbers.offsets):
            start, stop = offsets[source], offsets[source + 1]
            picks[at] = _NEW_LINKS if kind else numbers.community[source]
            picks[at + 1] = numbers.empty_array + stop - start
            at += 2
            dst, p = numbers.dst[kind], numbers.p[kind]
            for link in range(start, stop):
                picks[at], picks[at + 1] = _NEXT_LINK if link > start else _FIRST_LINK, dst[link]
                picks[at + 2], picks[at + 3] = _P, p[link]
                at += 4
            if stop > start:
                picks[at] = _END_OF_LINKS
                at += 1
        picks[at] = _TAIL
        at += 1
        ends[source - first + 1] = at
    return picks[:at], ends
