"""Print a topic's messages as JSON lines, from its beginning."""

import json
import sys
from typing import Any

from pydantic import Field

from streamdeen.kafka.client import Connection, Topic
from streamdeen.kafka.consumer import Record, follow, read_all
from streamdeen.stream.unpacking import loads


class Arguments(Connection):
    topic: Topic = Field(description="a topic of forecasts, events or dead letters")
    follow: bool = Field(default=True, description="wait for more at the end of the topic")


def run(arguments: Arguments) -> None:
    read = follow if arguments.follow else read_all
    for records in read(arguments, arguments.topic):
        sys.stdout.writelines(map(_lines, records))
        sys.stdout.flush()


def _lines(record: Record) -> str:
    """A dead letter, or any record that holds no messages, is shown with its headers."""
    headers = {key: _text(value) for key, value in record.headers}
    if "reason" not in headers:
        try:
            content = loads(record.value or b"")
            return "".join(map(_line, content if isinstance(content, list) else [content]))
        except (ValueError, TypeError, OverflowError, RecursionError):
            pass
    return _line({**headers, "value": _text(record.value)})


def _line(message: Any) -> str:
    return json.dumps(message, separators=(",", ":"), allow_nan=False) + "\n"


def _text(data: bytes | None) -> str:
    return (data or b"").decode(errors="backslashreplace")
