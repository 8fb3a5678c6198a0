"""Encode a forecast as messages: one `links` message for each vertex, then one `window` message.

docs/reference/messages.md defines their fields, which are a public interface.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamdeen.arrays.sets import distinct
from streamdeen.arrays.top import largest
from streamdeen.forecast.accuracy import Score
from streamdeen.forecast.predict import Links
from streamdeen.pipeline.state import Publication
from streamdeen.pipeline.updater import Update
from streamdeen.settings import Settings
from streamdeen.stream.pairs import pair_keys, unmark_sides
from streamdeen.stream.serialization import JSON, Encoded, Format, joined

SCHEMA = 1
_BATCH_BYTES = 500_000
"""A record of several messages stays near this size, which is half of Kafka's default limit."""


class KeyedRecord(NamedTuple):
    """The key and value of one Kafka record."""

    key: bytes
    value: bytes


def json_lines(update: Update, settings: Settings) -> bytes:
    """Return all the messages of an update as JSON, one on each line."""
    window = JSON.dumps(window_message(update, settings))
    return b"\n".join([*links_messages(update, settings, JSON).to_pylist(), window, b""])


def records(update: Update, settings: Settings, form: Format, per_record: int) -> list[KeyedRecord]:
    """Return the messages of an update as Kafka records, with `per_record` of `links` in each.

    The keys are chosen so that a compacted topic keeps the latest forecast for each vertex.
    """
    values = links_messages(update, settings, form)
    if per_record == 1:
        kind, labels = (
            "links",
            JSON.values(_ids(update, settings).take(update.publication.forecast.sources)),
        )
    else:
        values = form.batches(values, per_record, _BATCH_BYTES)
        kind, labels = "batch", JSON.values(np.arange(len(values)))
    keys = joined(JSON.dumps([kind, update.name]).removesuffix(b"]") + b",", labels, b"]")
    window = KeyedRecord(
        JSON.dumps(["window", update.name]), form.dumps(window_message(update, settings))
    )
    return [*map(KeyedRecord, keys.to_pylist(), values.to_pylist()), window]


def links_messages(update: Update, settings: Settings, form: Format) -> Encoded:
    """Encode each source's `links` message. The work is done a column at a time, for speed."""
    ids, (sources, links, new_links) = _ids(update, settings), update.publication.forecast
    named, place = distinct(len(ids), sources, links.dst, new_links.dst)
    names = form.values(ids.take(named))

    def lists(links: Links) -> Encoded:
        entries = form.maps({"dst": names.take(place[links.dst]), "p": form.values(links.p)})
        return form.arrays(entries, np.append(np.searchsorted(links.src, sources), len(entries)))

    best, best_new = map(lists, (links, new_links))
    return form.maps(
        {
            **{key: form.dumps(each) for key, each in _header("links", update, settings).items()},
            "src": names.take(place[sources]),
            "community": form.values(update.publication.communities),
            "links": best,
            "new_links": best_new,
        }
    )


def window_message(update: Update, settings: Settings) -> dict[str, Any]:
    """Return the message that sums up the closed window and the forecast for the next."""
    ids, stats = _ids(update, settings), update.stats
    forecast = update.publication.forecast
    return {
        **_header("window", update, settings),
        "closed": {
            "events": stats.events,
            "pairs": stats.pairs,
            "new_vertices": stats.new_vertices,
        },
        "vertices": len(ids),
        "expected_new_vertices": round(update.publication.newcomers.expected, 3),
        "new_vertices_interval": list(update.publication.newcomers.interval),
        "links_messages": len(forecast.sources),
        "top_links": _top_links(forecast.links, ids, settings),
        "top_new_links": _top_links(forecast.new_links, ids, settings),
        "communities": _communities(update.publication, ids),
        "score": stats.score and _score_fields(stats.score),
    }


def _header(kind: str, update: Update, settings: Settings) -> dict[str, Any]:
    """Return the fields that every message begins with."""
    return {
        "type": kind,
        "schema": SCHEMA,
        "network": update.name,
        "window_start": update.start,
        "window_end": settings.grid.end_of(update.start),
    }


def _ids(update: Update, settings: Settings) -> pa.Array:
    """Return the vertices' ids as the user spelled them."""
    return unmark_sides(update.publication.ids) if settings.bipartite else update.publication.ids


def _top_links(links: Links, ids: pa.Array, settings: Settings) -> list[dict[str, Any]]:
    """Return the whole network's likeliest pairs, with an unordered pair listed once."""
    links = links.take(largest(links.p, 2 * settings.top_k))
    if not settings.ordered:
        links = Links(np.minimum(links.src, links.dst), np.maximum(links.src, links.dst), links.p)
    links = links.take(np.unique(pair_keys(links.src, links.dst), return_index=True)[1])
    src, dst, p = links.take(np.argsort(-links.p, kind="stable")[: settings.top_k])
    return pa.table({"src": ids.take(src), "dst": ids.take(dst), "p": p}).to_pylist()


def _communities(publication: Publication, ids: pa.Array) -> list[dict[str, Any]]:
    weights = publication.weights.tolist()
    return [
        {"community": number, "share": round(weight, 4), "leaders": ids.take(leaders).to_pylist()}
        for number, (weight, leaders) in enumerate(zip(weights, publication.leaders, strict=True))
    ]


def _score_fields(score: Score) -> dict[str, Any]:
    ratios = {"recall": score.recall, "new_recall": score.new_recall, "ece": score.ece}
    return {
        "pairs": score.pairs,
        "hits": score.hits,
        "new_pairs": score.new_pairs,
        "new_hits": score.new_hits,
        **{name: ratio and round(ratio, 4) for name, ratio in ratios.items()},
    }
