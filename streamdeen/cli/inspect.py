"""Show what a state directory's newest checkpoint holds, or one vertex's current forecast."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import Field
from rich.console import RenderableType
from rich.filesize import decimal

from streamdeen.cli.options import POSITIONAL
from streamdeen.cli.terminal import console, table
from streamdeen.errors import StateError
from streamdeen.settings import BaseSettings, format_duration
from streamdeen.stream.pairs import mark_sides
from streamdeen.stream.serialization import JSON
from streamdeen.text import moment, printable

if TYPE_CHECKING:
    from streamdeen.pipeline.updater import Snapshot

Shown = Iterator[RenderableType]


class Arguments(BaseSettings):
    state: Annotated[Path, POSITIONAL] = Field(description="the --state of `serve` or `replay`")
    vertex: str | None = Field(default=None, min_length=1, description="show this id's forecast")
    network: str | None = Field(default=None, description="look at this network alone")


class _Saved(NamedTuple):
    path: Path
    size: int
    snapshot: "Snapshot"
    source_position: dict[str, Any]
    version: int


def run(arguments: Arguments) -> None:
    """One damaged partition does not hide the others, but the command still fails."""
    vertex, network = arguments.vertex, arguments.network
    problems, has_network, has_shown = [], network is None, False
    for folder in _folders(arguments.state):
        try:
            saved = _newest(folder)
        except StateError as error:
            problems.append(str(error))
            continue
        names = [name for name in sorted(saved.snapshot.networks) if network in (None, name)]
        if not names and network is not None:
            continue
        has_network = True
        for part in _contents(saved, names) if vertex is None else _forecasts(saved, names, vertex):
            _show(part)
            has_shown = True
    if problems:
        raise StateError("; ".join(problems))
    if not has_network:
        raise StateError(f"{arguments.state} has no network {network!r}")
    if not has_shown:
        place = arguments.state if network is None else f"the network {network!r}"
        raise StateError(f"{place} has no vertex {vertex!r} in any window that has closed")


def _show(part: RenderableType) -> None:
    """A line is never broken, so that a path in it can be copied."""
    if isinstance(part, str):
        console().print(printable(part), soft_wrap=True)
    else:
        console().print(part)


def _folders(state: Path) -> list[Path]:
    try:
        partitions = [each for each in state.iterdir() if each.match("partition-*")]
    except OSError as error:
        raise StateError(f"cannot read the state directory {state}: {error.strerror}") from None
    return sorted(partitions, key=lambda each: (len(each.name), each.name)) or [state]


def _newest(folder: Path) -> _Saved:
    """Take no lock. A writer may prune what was just listed, and then there is a newer list."""
    from streamdeen.checkpoint.store import CheckpointStore

    store = CheckpointStore(folder)
    while names := store.names():
        try:
            name, checkpoint = store.load(names)
            return _Saved(folder / name, store.size(name), *checkpoint)
        except StateError:
            if store.names() == names:
                raise
    raise StateError(f"{folder} holds no checkpoint")


def _contents(saved: _Saved, names: list[str]) -> Shown:
    settings, frontier, networks, held = saved.snapshot
    values = settings.model_dump() | {"window": format_duration(settings.window)}
    yield f"Checkpoint {saved.path}"
    yield f"Format {saved.version}, {decimal(saved.size)}"
    yield "Settings: " + ", ".join(f"{name}={str(each).lower()}" for name, each in values.items())
    yield f"Frontier: {'none yet' if frontier is None else moment(frontier)}"
    yield from _position(saved.source_position)
    rows = []
    for name in names:
        network = networks[name]
        pairs = len(network.memory.keys) // (1 if settings.ordered else 2)
        counts = (f"{count:,}" for count in (len(network.ids), pairs, len(held[name])))
        rows.append([name, *counts, "none yet" if network.start is None else moment(network.start)])
    yield table("", ["network", "vertices", "pairs", "held events", "forecast from"], rows)


def _position(source_position: dict[str, Any]) -> Shown:
    if serve := source_position.get("serve"):
        topics, offsets = serve["inputs"], []
        for name, at in serve["offsets"].items():
            topic, _, number = name.partition(":")
            offsets.append((f" of {topic}" if len(topics) > 1 else "", int(number), at))
        spelled = ", ".join(f"{at:,} in partition {n}{of}" for of, n, at in sorted(offsets))
        yield f"Written by serve, from the topic {' and '.join(topics)} to {serve['output']}"
        yield f"Next offsets: {spelled or 'none yet'}"
    if replay := source_position.get("replay"):
        yield f"Written by replay, after {replay['position']:,} events of its file"
        if output := replay["output"]:
            yield f"Output: {output[0]}, up to byte {output[1]:,}"


def _forecasts(saved: _Saved, names: list[str], vertex: str) -> Shown:
    settings, ends = saved.snapshot.settings, pa.table({"src": [vertex], "dst": [vertex]})
    spellings = (mark_sides(ends) if settings.bipartite else ends).to_pylist()[0].values()
    for name in names:
        network, who = saved.snapshot.networks[name], f"Vertex {vertex} of the network {name}"
        as_src, as_dst = (pc.index(network.ids, each).as_py() for each in spellings)
        if as_src in network.forecast.sources:
            message = _message(saved.snapshot, name, as_src)
            start, end = message["window_start"], message["window_end"]
            yield f"{who}, in community {message['community']}"
            yield f"Forecast for {moment(start)} to {moment(end)}"
            for key, head in (("links", "likeliest partners"), ("new_links", "never met")):
                yield table("", [head, "p"], ([x["dst"], str(x["p"])] for x in message[key]))
        elif as_src >= 0:
            yield f"{who} has no forecast: only the likeliest {settings.max_sources:,} get one."
        elif as_dst >= 0:
            yield f"{who} has no forecast: it has only been a dst, and the network is bipartite."


def _message(snapshot: "Snapshot", name: str, source: int) -> dict[str, Any]:
    """The `links` message that was published for it."""
    from streamdeen.forecast.predict import Forecast
    from streamdeen.pipeline.messages import links_messages
    from streamdeen.pipeline.state import publication_of
    from streamdeen.pipeline.updater import Update
    from streamdeen.pipeline.window_processor import WindowStats

    network = snapshot.networks[name]
    lists = (each.take(each.src == source) for each in network.forecast[1:])
    alone = network._replace(forecast=Forecast(np.array([source]), *lists))
    update = Update(name, publication_of(alone), WindowStats())
    return json.loads(links_messages(update, snapshot.settings, JSON)[0].as_py())
