"""Print a topic's messages as JSON lines, from its beginning."""

import json
import sys
from typing import Any

from streamdeen.kafka.client import Connection, Topic
from streamdeen.kafka.consumer import Record, follow, read_all
from streamdeen.settings import Heading, option
from streamdeen.stream.unpacking import loads, split_wire_format


class Arguments(Connection):
    """The options of `streamdeen tail`."""

    topic: Topic = option(
        Heading.REQUIRED, "TOPIC", description="topic of forecasts, events or dead letters to print"
    )
    follow: bool = option(
        Heading.SELECTION,
        default=True,
        description="keep waiting for new messages at the end of the topic",
    )


def run(arguments: Arguments) -> None:
    """Print the topic's messages as they are read, flushing after each batch."""
    read = follow if arguments.follow else read_all
    for records in read(arguments, arguments.topic):
        sys.stdout.writelines(map(_json_lines, records))
        sys.stdout.flush()


def _json_lines(record: Record) -> str:
    """Format a Kafka record as JSON lines, one for each message in it.

    A dead letter, or a record that cannot be decoded, becomes one line with its headers and its raw
    value. A tombstone becomes one line with its key.
    """
    if record.value is None:
        return _tombstone_line(record.key)
    headers = {key: _decode(value) for key, value in record.headers}
    if "reason" not in headers:
        try:
            framed = split_wire_format(record.value or b"")
            content = loads(framed[1] if framed else record.value or b"")
            return "".join(map(_json_line, content if isinstance(content, list) else [content]))
        except (ValueError, TypeError, OverflowError, RecursionError):
            pass
    return _json_line({**headers, "value": _decode(record.value)})


def _tombstone_line(key: bytes | None) -> str:
    """Format a record without a value. Its key is shown as JSON if it is that, or else as text."""
    try:
        return _json_line({"type": "tombstone", "key": json.loads(key or b"null"), "value": None})
    except (ValueError, RecursionError):
        return _json_line({"type": "tombstone", "key": _decode(key), "value": None})


def _json_line(message: Any) -> str:
    return json.dumps(message, separators=(",", ":"), allow_nan=False) + "\n"


def _decode(data: bytes | None) -> str:
    """Decode UTF-8, showing invalid bytes as backslash escapes."""
    return (data or b"").decode(errors="backslashreplace")
