"""Log lines on standard error, as text or as JSON. A record's `fields` are its details."""

import json
import logging
from typing import Any

from streamdeen.text import moment, printable


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        details = "".join(f" {key}={json.dumps(each)}" for key, each in _fields(record).items())
        line = f"{moment(record.created)} {record.levelname} {record.getMessage()}{details}"
        return printable(line)


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        head = {"time": moment(record.created), "level": record.levelname}
        return json.dumps({**head, "message": record.getMessage(), **_fields(record)})


def _fields(record: logging.LogRecord) -> dict[str, Any]:
    return getattr(record, "fields", {})


def configure(style: str = "text") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if style == "json" else _Text())
    logger = logging.getLogger("streamdeen")
    logger.handlers = [handler]
    logger.setLevel(logging.INFO)
