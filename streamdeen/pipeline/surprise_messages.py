"""Encode the surprises of a window as messages, one for each.

docs/reference/surprises.md defines their fields, which are a public interface.
"""

from typing import Any

from streamdeen.pipeline.messages import SCHEMA, KeyedRecord
from streamdeen.pipeline.updater import Update
from streamdeen.settings import Settings
from streamdeen.stream.serialization import JSON, Format


def surprise_messages(update: Update, settings: Settings) -> list[dict[str, Any]]:
    """Return the closed window's vertices and then its pairs, each most surprising first."""
    if (surprises := update.stats.surprises) is None:
        return []
    header = {
        "type": "surprise",
        "schema": SCHEMA,
        "network": update.name,
        "window_start": surprises.start,
        "window_end": settings.grid.end_of(surprises.start),
    }
    return [
        {**header, "kind": kind, **fields}
        for kind, findings in surprises.by_kind.items()
        for fields in findings.published
    ]


def surprise_lines(update: Update, settings: Settings) -> bytes:
    """Return the messages as JSON, one on each line."""
    return b"".join(JSON.dumps(each) + b"\n" for each in surprise_messages(update, settings))


def surprise_records(update: Update, settings: Settings, form: Format) -> list[KeyedRecord]:
    """Return the messages as Kafka records. A network's share a key, which keeps them in order."""
    key = JSON.dumps(["surprise", update.name])
    return [KeyedRecord(key, form.dumps(each)) for each in surprise_messages(update, settings)]
