"""Encode a forecast as messages: one `links` message for each vertex, then one `window` message.

docs/reference/messages.md defines their fields, which are a public interface.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.arrays.sets import distinct
from streamdeen.arrays.top import largest
from streamdeen.forecast.accuracy import Score
from streamdeen.forecast.lists import Links
from streamdeen.forecast.live.partners import Partner
from streamdeen.pipeline.links_encoding import Lists, encode_links
from streamdeen.pipeline.updater import Update
from streamdeen.settings import Settings
from streamdeen.stream.pairs import is_on_src_side, pair_keys, unmark_sides
from streamdeen.stream.serialization import JSON, Encoded, Format, joined

SCHEMA = 1
_BATCH_BYTES = 500_000
"""A record of several messages stays near this size, which is half of Kafka's default limit."""
_GROUPS_LISTED = 1000
"""Each list of groups in a `window` message has at most this many, the largest."""


class KeyedRecord(NamedTuple):
    """The key and value of one Kafka record."""

    key: bytes
    value: bytes


def json_lines(update: Update, settings: Settings) -> bytes:
    """Return all the messages of an update as JSON, one on each line."""
    window = JSON.dumps(window_message(update, settings))
    return b"\n".join([*encoded_links_messages(update, settings, JSON).to_pylist(), window, b""])


def records(update: Update, settings: Settings, form: Format, per_record: int) -> list[KeyedRecord]:
    """Return the messages of an update as Kafka records, with `per_record` of `links` in each.

    The keys are chosen so that a compacted topic keeps the latest forecast for each vertex.
    """
    values = encoded_links_messages(update, settings, form)
    if per_record == 1:
        keys = links_keys(update.name, _ids(update, settings, update.publication.forecast.sources))
    else:
        values = form.batches(values, per_record, _BATCH_BYTES)
        keys = batch_keys(update.name, len(values))
    window = KeyedRecord(window_key(update.name), form.dumps(window_message(update, settings)))
    return [*map(KeyedRecord, keys, values.to_pylist()), window]


def links_keys(network: str, sources: pa.Array | Sequence[str]) -> list[bytes]:
    """Return the keys of the records that hold these vertices' `links` messages, one each."""
    return _keys("links", network, pa.array(sources, pa.large_string()))


def batch_keys(network: str, count: int) -> list[bytes]:
    """Return the keys of a network's first `count` records of several messages."""
    return _keys("batch", network, np.arange(count))


def next_keys(network: str, sources: pa.Array) -> list[bytes]:
    """Return the keys of these sources' `next` messages."""
    return _keys("next", network, sources)


def window_key(network: str) -> bytes:
    return JSON.dumps(["window", network])


def source_ids(ids: pa.Array, settings: Settings) -> pa.Array:
    """Return those of a network's ids that can have a message, as the user spelled them."""
    return unmark_sides(ids.filter(is_on_src_side(ids))) if settings.bipartite else ids


def _keys(kind: str, network: str, labels: pa.Array | np.ndarray) -> list[bytes]:
    head = JSON.dumps([kind, network]).removesuffix(b"]") + b","
    return list(joined(head, JSON.values(labels), b"]").to_pylist())


def links_messages(update: Update, settings: Settings) -> list[dict[str, Any]]:
    """Return each source's `links` message."""
    sources, links, new_links = update.publication.forecast
    named, place = distinct(len(update.publication.ids), sources, links.dst, new_links.dst)
    names = np.array(_ids(update, settings, named).to_pylist(), object)

    def lists(links: Links) -> list[list[dict[str, Any]]]:
        columns = zip(names[place[links.dst]], links.p.tolist(), strict=True)
        entries = [{"dst": dst, "p": p} for dst, p in columns]
        return [entries[first:end] for first, end in pairwise(_offsets(links, sources).tolist())]

    head, publication = header("links", update.name, update.start, settings), update.publication
    fields = "src", "group", "community", "links", "new_links"
    columns = names[place[sources]], publication.groups.tolist(), publication.communities.tolist()
    rows = zip(*columns, lists(links), lists(new_links), strict=True)
    return [head | dict(zip(fields, row, strict=True)) for row in rows]


def encoded_links_messages(update: Update, settings: Settings, form: Format) -> Encoded:
    """Encode the `links_messages`, without building them first."""
    sources, *lists = update.publication.forecast
    if not len(sources):
        return pa.array([], pa.large_binary())
    named, place = distinct(len(update.publication.ids), sources, *(each.dst for each in lists))
    best, best_new = (Lists(_offsets(each, sources), place[each.dst], each.p) for each in lists)
    head, names = (
        header("links", update.name, update.start, settings),
        _ids(update, settings, named),
    )
    labels = update.publication.groups, update.publication.communities
    return encode_links(head, names, place[sources], *labels, (best, best_new), form)


def window_message(update: Update, settings: Settings) -> dict[str, Any]:
    """Return the message that sums up the closed window and the forecast for the next."""
    publication, stats = update.publication, update.stats
    return {
        **header("window", update.name, update.start, settings),
        "closed": {
            "events": stats.events,
            "pairs": stats.pairs,
            "new_vertices": stats.new_vertices,
            "surge_vertices": stats.surge_vertices,
            "flooded_targets": stats.flooded_targets,
        },
        "vertices": len(publication.ids),
        "expected_new_vertices": round(publication.newcomers.expected, 3),
        "new_vertices_interval": list(publication.newcomers.interval),
        "links_messages": len(publication.forecast.sources),
        "top_links": _top_links(publication.ranked.links, update, settings),
        "top_new_links": _top_links(publication.ranked.new_links, update, settings),
        "communities": _communities(update, settings),
        "groups": _groups(update),
        "score": stats.score and _score_fields(stats.score),
        **(
            {"next_score": stats.next_score and stats.next_score.figures()} if settings.live else {}
        ),
    }


def next_message(network: str, src: str, time: float, partners: list[Partner]) -> dict[str, Any]:
    """Return the message of a source's next partners. `time` is that of the latest event."""
    return {
        "type": "next",
        "schema": SCHEMA,
        "network": network,
        "src": src,
        "time": int(time) if time.is_integer() else time,
        "partners": partners,
    }


def header(kind: str, network: str, start: int, settings: Settings) -> dict[str, Any]:
    """Return the fields that every message about a window begins with."""
    return {
        "type": kind,
        "schema": SCHEMA,
        "network": network,
        "window_start": start,
        "window_end": settings.grid.end_of(start),
    }


def _ids(update: Update, settings: Settings, vertices: np.ndarray) -> pa.Array:
    """Return the ids of these vertices as the user spelled them."""
    ids = update.publication.ids.take(vertices)
    return unmark_sides(ids) if settings.bipartite else ids


def _offsets(links: Links, sources: np.ndarray) -> np.ndarray:
    """Return where each source's links begin, and where the last one's end."""
    return np.append(np.searchsorted(links.src, sources), len(links.src))


def _top_links(links: Links, update: Update, settings: Settings) -> list[dict[str, Any]]:
    """Return the whole network's likeliest pairs, with an unordered pair listed once."""
    links = links.take(largest(links.p, 2 * settings.top_k))
    if not settings.ordered:
        links = Links(np.minimum(links.src, links.dst), np.maximum(links.src, links.dst), links.p)
    links = links.take(np.unique(pair_keys(links.src, links.dst), return_index=True)[1])
    src, dst, p = links.take(np.argsort(-links.p, kind="stable")[: settings.top_k])
    ends = _ids(update, settings, np.append(src, dst)).to_pylist()
    return [
        {"src": ends[number], "dst": ends[len(p) + number], "p": each}
        for number, each in enumerate(p.tolist())
    ]


def _communities(update: Update, settings: Settings) -> list[dict[str, Any]]:
    weights, leaders = update.publication.weights.tolist(), update.publication.leaders
    names = np.array(_ids(update, settings, leaders.ravel()).to_pylist(), object)
    return [
        {"community": number, "share": round(weights[number], 4), "leaders": own}
        for number, own in enumerate(names.reshape(leaders.shape).tolist())
    ]


def _groups(update: Update) -> dict[str, Any]:
    (numbers, sizes), changes = update.publication.group_sizes, update.stats.group_changes
    rows = largest(sizes, _GROUPS_LISTED)
    rows = rows[np.lexsort((numbers[rows], -sizes[rows]))]
    listed = zip(numbers[rows].tolist(), sizes[rows].tolist(), strict=True)
    born, split, merged, ended = (each[:_GROUPS_LISTED].tolist() for each in changes[:4])
    return {
        "count": len(numbers),
        "sizes": [{"group": number, "size": size} for number, size in listed],
        "born": born,
        "merged": [{"group": number, "into": other} for number, other in merged],
        "split": [{"group": number, "from": other} for number, other in split],
        "ended": ended,
        "moved": changes.moved,
    }


def _score_fields(score: Score) -> dict[str, Any]:
    ratios = {"recall": score.recall, "new_recall": score.new_recall, "ece": score.ece}
    return {
        "pairs": score.pairs,
        "hits": score.hits,
        "new_pairs": score.new_pairs,
        "new_hits": score.new_hits,
        **{name: ratio and round(ratio, 4) for name, ratio in ratios.items()},
        "unseen_pairs": score.unseen_pairs,
        "unseen_share": score.unseen_share and round(score.unseen_share, 4),
    }
