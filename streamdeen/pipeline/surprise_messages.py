"""Encode the surprises of a window as messages, one for each.

docs/reference/surprises.md defines their fields, which are a public interface.
"""

from typing import Any

from streamdeen.pipeline.alarms.account import Surprises
from streamdeen.pipeline.messages import header
from streamdeen.pipeline.updater import Update
from streamdeen.settings import Settings
from streamdeen.stream.serialization import JSON


def surprise_messages(
    network: str, surprises: Surprises | None, settings: Settings
) -> list[dict[str, Any]]:
    """Return a message for each alarm."""
    if surprises is None:
        return []
    head = header("surprise", network, surprises.start, settings)
    return [head | each for each in surprises.published]


def surprise_lines(update: Update, settings: Settings) -> bytes:
    """Return the messages of a closed window as JSON, one on each line."""
    messages = surprise_messages(update.name, update.stats.surprises, settings)
    return b"".join(JSON.dumps(each) + b"\n" for each in messages)


def surprise_key(network: str) -> bytes:
    """Return the key that a network's records share, which keeps them in order."""
    return JSON.dumps(["surprise", network])
