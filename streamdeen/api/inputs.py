"""Events as the Python API takes them."""

import os
from typing import Any

from streamdeen.files import read_columns, read_events
from streamdeen.stream.events import Events


def as_events(events: Any) -> Events:
    """From the path of a file, or a DataFrame, an Arrow table or a dict of columns."""
    if isinstance(events, str | os.PathLike):
        return read_events(os.fspath(events)).events
    return read_columns(events)
