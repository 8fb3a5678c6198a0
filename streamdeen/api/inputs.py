"""Convert the events that callers of the Python API pass into the internal table."""

import os
from typing import Any

from streamdeen.files import read_columns, read_events
from streamdeen.stream.events import Events


def as_events(events: Any) -> Events:
    """Read events from the path of a file, a DataFrame, an Arrow table or a dict of columns."""
    if isinstance(events, str | os.PathLike):
        return read_events(os.fspath(events)).events
    return read_columns(events)
