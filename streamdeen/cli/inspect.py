"""Show what the newest checkpoint holds, or the current forecast for one vertex."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from rich.console import RenderableType
from rich.filesize import decimal

from streamdeen.cli.options import POSITIONAL
from streamdeen.cli.terminal import console, table
from streamdeen.errors import StateError
from streamdeen.settings import BaseSettings, Heading, Settings, describe, option
from streamdeen.stream.pairs import mark_sides
from streamdeen.text import format_time, printable

if TYPE_CHECKING:
    from streamdeen.pipeline.state import Network
    from streamdeen.pipeline.updater import Snapshot

_Output = Iterator[RenderableType]


class Arguments(BaseSettings):
    """The options of `streamdeen inspect`."""

    state: Annotated[Path, POSITIONAL] = option(
        Heading.REQUIRED, "STATE", description="directory given to serve or replay as --state"
    )
    vertex: str | None = option(
        Heading.SELECTION,
        "ID",
        default=None,
        min_length=1,
        description="show the current forecast for this vertex, instead of a summary",
    )
    network: str | None = option(
        Heading.SELECTION, "NAME", default=None, description="show only the network of this name"
    )


class _LoadedCheckpoint(NamedTuple):
    """A checkpoint's contents, with the path and the size in bytes of its file."""

    path: Path
    size: int
    snapshot: "Snapshot"
    source_position: dict[str, Any]
    version: int


def run(arguments: Arguments) -> None:
    """Describe the newest checkpoint of each partition in the state directory.

    If one partition is damaged, the others are still shown, and the command fails afterwards.
    """
    vertex, network = arguments.vertex, arguments.network
    problems, has_network, has_shown = [], network is None, False
    for folder in _checkpoint_folders(arguments.state):
        try:
            loaded = _load_newest(folder)
        except StateError as error:
            problems.append(str(error))
            continue
        names = [name for name in sorted(loaded.snapshot.networks) if network in (None, name)]
        if not names and network is not None:
            continue
        has_network = True
        if vertex is None:
            parts = _describe_checkpoint(loaded, names)
        else:
            parts = _describe_vertex(loaded, names, vertex)
        for part in parts:
            _print(part)
            has_shown = True
    if problems:
        raise StateError("; ".join(problems))
    if not has_network:
        raise StateError(f"{arguments.state} has no network {network!r}")
    if not has_shown:
        place = arguments.state if network is None else f"the network {network!r}"
        raise StateError(f"{place} has no vertex {vertex!r} in any window that has closed")


def _print(part: RenderableType) -> None:
    """Print a table or a line. A line is never wrapped, so that a path in it can be copied."""
    if isinstance(part, str):
        console().print(printable(part), soft_wrap=True)
    else:
        console().print(part)


def _checkpoint_folders(state: Path) -> list[Path]:
    """Return the partitions' folders in numeric order, or `state` itself if it has none."""
    try:
        partitions = [each for each in state.iterdir() if each.match("partition-*")]
    except OSError as error:
        raise StateError(f"cannot read the state directory {state}: {error.strerror}") from None
    return sorted(partitions, key=lambda each: (len(each.name), each.name)) or [state]


def _load_newest(folder: Path) -> _LoadedCheckpoint:
    """Load the newest intact checkpoint in `folder`.

    No lock is taken, so that a running daemon is not disturbed. It may delete a checkpoint between
    the listing and the reading, so a failed read is tried again if the listing has changed.
    """
    from streamdeen.checkpoint.store import CheckpointStore

    store = CheckpointStore(folder)
    while names := store.names():
        try:
            name, checkpoint = store.load(names)
            return _LoadedCheckpoint(folder / name, store.size(name), *checkpoint)
        except StateError:
            if store.names() == names:
                raise
    raise StateError(f"{folder} holds no checkpoint")


def _describe_checkpoint(loaded: _LoadedCheckpoint, names: list[str]) -> _Output:
    """Yield lines about the checkpoint, and then a table of the networks in `names`."""
    settings, frontier, networks, held = loaded.snapshot

    def when(time: int | None) -> str:
        return "none yet" if time is None else format_time(time, settings.timezone)

    yield f"Checkpoint {loaded.path}"
    yield f"Format {loaded.version}, {decimal(loaded.size)}"
    yield f"Settings: {describe(settings.model_dump(exclude_none=True))}"
    yield f"Frontier: {when(frontier)}"
    yield from _describe_position(loaded.source_position)
    rows = []
    for name in names:
        network = networks[name]
        pairs = len(network.memory.keys) // (1 if settings.ordered else 2)
        counts = (f"{count:,}" for count in (len(network.ids), pairs, len(held[name])))
        rows.append([name, *counts, when(network.start)])
    yield table("", ["network", "vertices", "pairs", "held events", "forecast from"], rows)


def _describe_position(source_position: dict[str, Any]) -> _Output:
    """Yield lines that say which command wrote the checkpoint, and how far it had read."""
    if serve := source_position.get("serve"):
        from streamdeen.daemon.recovery import named_partition

        topics, offsets = serve["inputs"], []
        for name, at in serve["offsets"].items():
            topic, number = named_partition(name)
            offsets.append((f" of {topic}" if len(topics) > 1 else "", number, at))
        positions = ", ".join(f"{at:,} in partition {n}{of}" for of, n, at in sorted(offsets))
        yield f"Written by serve, from the topic {' and '.join(topics)} to {serve['output']}"
        yield f"Next offsets: {positions or 'none yet'}"
    if replay := source_position.get("replay"):
        yield f"Written by replay, after {replay['position']:,} events of its file"
        if output := replay["output"]:
            yield f"Output: {output[0]}, up to byte {output[1]:,}"


def _describe_vertex(loaded: _LoadedCheckpoint, names: list[str], vertex: str) -> _Output:
    """Yield the vertex's forecast, or why it has none, for each named network that knows it."""
    settings, ends = loaded.snapshot.settings, pa.table({"src": [vertex], "dst": [vertex]})
    # A bipartite network stores an id in one form as a src, and in another as a dst.
    stored_ids = (mark_sides(ends) if settings.bipartite else ends).to_pylist()[0].values()
    for name in names:
        network, who = loaded.snapshot.networks[name], f"Vertex {vertex} of the network {name}"
        as_src, as_dst = (pc.index(network.ids, each).as_py() for each in stored_ids)
        if as_src in network.forecast.sources:
            message = _links_message(loaded.snapshot, name, as_src)
            start, end = (
                format_time(message[key], settings.timezone)
                for key in ("window_start", "window_end")
            )
            yield f"{who}, in community {message['community']}"
            yield f"Forecast for {start} to {end}"
            for key, head in (("links", "likeliest partners"), ("new_links", "never met")):
                yield table("", [head, "p"], ([x["dst"], str(x["p"])] for x in message[key]))
        elif as_src >= 0:
            yield f"{who} has no forecast: {_why_left_out(network, as_src, settings)}."
        elif as_dst >= 0:
            yield f"{who} has no forecast: it has only been a dst, and the network is bipartite."


def _why_left_out(network: "Network", source: int, settings: Settings) -> str:
    """Say why the vertex numbered `source` is not among those that were forecast for."""
    from streamdeen.forecast.subnetwork import silences

    silence = int(silences(network.memory)[source])
    if settings.quiet_after is not None and silence > settings.quiet_after:
        return (
            f"it has been silent for {silence:,} windows with events, "
            f"and --quiet-after is {settings.quiet_after:,}"
        )
    if len(network.forecast.sources) == settings.max_sources:
        return f"only the likeliest {settings.max_sources:,} get one"
    return "the last one was made with another --quiet-after or --max-sources"


def _links_message(snapshot: "Snapshot", name: str, source: int) -> dict[str, Any]:
    """Rebuild the `links` message that was published for the vertex numbered `source`."""
    from streamdeen.forecast.predict import Forecast
    from streamdeen.pipeline.messages import links_messages
    from streamdeen.pipeline.state import publication_of
    from streamdeen.pipeline.updater import Update
    from streamdeen.pipeline.window_processor import WindowStats

    network = snapshot.networks[name]
    lists = (each.take(each.src == source) for each in network.forecast[1:])
    only_source = network._replace(forecast=Forecast(np.array([source]), *lists))
    update = Update(name, publication_of(only_source), WindowStats())
    return links_messages(update, snapshot.settings)[0]
