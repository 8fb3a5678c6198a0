"""Convert the events that callers of the Python API pass into the internal table."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping, Set
from numbers import Integral, Real
from typing import Any

from streamdeen.errors import EventsWarning, InputError
from streamdeen.ingest import doubts
from streamdeen.ingest.fields import naming_arguments
from streamdeen.ingest.files import ReadSettings, read_columns, read_events
from streamdeen.ingest.files.pairs import pair_columns
from streamdeen.settings import Settings, validate
from streamdeen.stream.events import Events


class EventReader:
    """Reads batches of events with the same options, and voices each kind of doubt only once."""

    def __init__(self, options: Mapping[str, Any], bipartite: bool | None = None) -> None:
        self._options, self._bipartite = options, bipartite
        self._settled: set[str] = set()
        self.options = self._checked({})
        """The value of every option, as it is once checked."""

    def read(self, events: Any, overrides: Mapping[str, Any]) -> Events:
        """Read paths, a DataFrame, an Arrow table, a dict of columns or a list of dicts.

        A warning points at the line that called the caller, which is in the user's own code.
        """
        if isinstance(events, Iterator) and not hasattr(events, "__arrow_c_stream__"):
            events = list(events)
        options, paths = self._checked(overrides), _as_paths(events)
        with naming_arguments():
            if paths:
                reading = read_events(paths, bipartite=self._bipartite, **options)
            else:
                reading = read_columns(events, bipartite=self._bipartite, **options)
        new = [text for topic, text in reading.warnings.items() if topic not in self._settled]
        for text in filter(None, ["\n".join(reading.bad_rows.summary("left out")), *new]):
            warnings.warn(text, EventsWarning, stacklevel=3)
        self._settled.update(reading.warnings)
        if len(reading.events):  # In a stream of batches, some will look odd by chance.
            self._settled |= {doubts.UNIQUE_IDS, doubts.BIPARTITE}
        return reading.events

    def _checked(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        options = {**self._options, **overrides}
        if unknown := [name for name in options if name not in ReadSettings.model_fields]:
            raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
        with naming_arguments():
            return validate(ReadSettings, options).model_dump()


def split_settings(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Sort keyword arguments into the forecast's settings and the options on reading.

    `timezone` and `fold_case` are among both. An unknown name goes with the settings, which refuse
    it.
    """
    reading = {k: v for k, v in given.items() if k in ReadSettings.model_fields}
    own = {k: v for k, v in given.items() if k in Settings.model_fields or k not in reading}
    return own, reading


def with_argument_names(text: str) -> str:
    """Respell the flags in one of the commands' messages as keyword arguments."""
    return re.sub(r"--([\w-]+)", lambda flag: flag[1].replace("-", "_"), text)


def _as_paths(events: Any) -> list[str]:
    """Return the paths if the events are a path or a list of paths, and otherwise none."""
    given = events if isinstance(events, list | tuple) else [events]
    are_paths = all(isinstance(each, str | os.PathLike) for each in given)
    return list(map(os.fspath, given)) if are_paths else []


def id_list(ids: Any) -> list[str]:
    """Return any collection of ids as texts, read as those of events are."""
    if isinstance(ids, str | bytes | Real):
        raise InputError("exclude is a collection of ids; put a single id in a list")
    column = list(ids) if isinstance(ids, Set) else ids
    return list(pair_columns(column, column)["src"].to_pylist()) if len(column) else []


def one_id(vertex: Any) -> str:
    """Return one id as a text."""
    if not isinstance(vertex, str | Real):
        raise InputError(f"give one id, as a text or a number, and not a {type(vertex).__name__}")
    return id_list([vertex])[0]


def list_length(k: int) -> int:
    """Return the length that the argument `k` asks for."""
    if not isinstance(k, Integral) or k < 1:
        raise InputError(f"k is {k!r}, and should be a whole number from 1 up")
    return int(k)
