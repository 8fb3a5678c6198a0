"""Write log lines to standard error, as text or as JSON.

To attach details to a line, log it with `extra={"fields": {...}}`. Only the command line calls
`configure`, so a program that imports the library keeps its own logging set-up.
"""

import json
import logging
from typing import Any

from streamdeen.text import format_time, printable


def configure(style: str = "text") -> None:
    """Send the `streamdeen` logger's lines to standard error. `style` is "text" or "json"."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter() if style == "json" else _TextFormatter())
    logger = logging.getLogger("streamdeen")
    logger.handlers = [handler]
    logger.setLevel(logging.INFO)


class _TextFormatter(logging.Formatter):
    """Formats a record as one line: time, level, message, and each detail as key=value."""

    def format(self, record: logging.LogRecord) -> str:
        details = "".join(f" {key}={json.dumps(each)}" for key, each in _fields(record).items())
        line = f"{format_time(record.created)} {record.levelname} {record.getMessage()}{details}"
        return printable(line)


class _JsonFormatter(logging.Formatter):
    """Formats a record as one JSON object, with a key for each detail."""

    def format(self, record: logging.LogRecord) -> str:
        head = {"time": format_time(record.created), "level": record.levelname}
        return json.dumps({**head, "message": record.getMessage(), **_fields(record)})


def _fields(record: logging.LogRecord) -> dict[str, Any]:
    return getattr(record, "fields", {})
