"""Show what the newest checkpoint holds, or the current forecast for one vertex or pair."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import model_validator
from rich.console import RenderableType
from rich.filesize import decimal

from streamdeen.cli import startup
from streamdeen.cli.options import POSITIONAL
from streamdeen.cli.terminal import console, table
from streamdeen.errors import StateError
from streamdeen.settings import BaseSettings, Heading, describe, option
from streamdeen.text import format_time, printable

if TYPE_CHECKING:
    from streamdeen.checkpoint.reading import LoadedCheckpoint
    from streamdeen.pipeline.queries import ForecastView
    from streamdeen.pipeline.updater import Snapshot

_Output = Iterator[RenderableType]


class Arguments(BaseSettings):
    """The options of `streamdeen inspect`."""

    state: Annotated[Path, POSITIONAL] = option(
        Heading.REQUIRED, "STATE", description="state directory of serve, replay or a Forecaster"
    )
    vertex: str | None = option(
        Heading.SELECTION,
        "ID",
        default=None,
        min_length=1,
        description="show the current forecast for this vertex, instead of a summary",
    )
    partner: str | None = option(
        Heading.SELECTION,
        "ID",
        default=None,
        min_length=1,
        description="show the probability that --vertex meets this one, instead of its lists",
    )
    explain: bool = option(
        Heading.SELECTION,
        default=False,
        description="say what moved each probability of --vertex most",
    )
    network: str | None = option(
        Heading.SELECTION, "NAME", default=None, description="show only the network of this name"
    )

    @model_validator(mode="after")
    def _has_vertex(self) -> Self:
        if self.vertex is None and (self.partner or self.explain):
            raise ValueError("--partner and --explain need --vertex")
        return self


def run(arguments: Arguments) -> None:
    """Describe the newest checkpoint of each partition in the state directory.

    If one partition is damaged, the others are still shown, and the command fails afterwards.
    """
    startup.for_forecasting()

    from streamdeen.checkpoint.reading import checkpoint_folders, load_newest

    vertex, network = arguments.vertex, arguments.network
    problems, has_network, has_shown = [], network is None, False
    for folder in checkpoint_folders(arguments.state):
        try:
            loaded = load_newest(folder)
        except StateError as error:
            problems.append(str(error))
            continue
        snapshot = loaded.checkpoint.snapshot
        names = [name for name in sorted(snapshot.networks) if network in (None, name)]
        if not names and network is not None:
            continue
        has_network = True
        if vertex is None:
            parts = _describe_checkpoint(loaded, names)
        else:
            parts = _describe_vertex(snapshot, names, vertex, arguments)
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


def _describe_checkpoint(loaded: "LoadedCheckpoint", names: list[str]) -> _Output:
    """Yield lines about the checkpoint, and then a table of the networks in `names`."""
    snapshot, source_position, version = loaded.checkpoint
    settings, networks, held = snapshot.settings, snapshot.networks, snapshot.held

    def when(time: int | None) -> str:
        return "none yet" if time is None else format_time(time, settings.timezone)

    yield f"Checkpoint {loaded.path}"
    yield f"Format {version}, {decimal(loaded.size)}"
    yield f"Settings: {describe(settings.model_dump(exclude_none=True))}"
    yield f"Frontier: {when(snapshot.frontier)}"
    yield from _describe_position(source_position)
    rows = []
    for name in names:
        network = networks[name]
        pairs = len(network.memory.keys) // (1 if settings.ordered else 2)
        counts = (f"{count:,}" for count in (len(network.ids), pairs, len(held[name])))
        rows.append([name, *counts, when(network.start)])
    yield table("", ["network", "vertices", "pairs", "held events", "forecast from"], rows)


def _describe_position(source_position: dict[str, Any]) -> _Output:
    """Yield lines that say which command wrote the checkpoint, and how far it had read."""
    written = "Written"
    if "python" in source_position:
        yield "Written by a Forecaster in Python"
        written = "Continued from a state written"
    if serve := source_position.get("serve"):
        from streamdeen.daemon.recovery import named_partition

        topics, offsets = serve["inputs"], []
        for name, at in serve["offsets"].items():
            topic, number = named_partition(name)
            offsets.append((f" of {topic}" if len(topics) > 1 else "", number, at))
        positions = ", ".join(f"{at:,} in partition {n}{of}" for of, n, at in sorted(offsets))
        yield f"{written} by serve, from the topic {' and '.join(topics)} to {serve['output']}"
        yield f"Next offsets: {positions or 'none yet'}"
    if replay := source_position.get("replay"):
        yield f"{written} by replay, after {replay['position']:,} events of its file"
        if output := replay["output"]:
            yield f"Output: {output[0]}, up to byte {output[1]:,}"


def _describe_vertex(
    snapshot: "Snapshot", names: list[str], vertex: str, arguments: Arguments
) -> _Output:
    """Yield the vertex's forecast, or why it has none, for each named network that knows it."""
    from streamdeen.pipeline.queries import ForecastView, pair_table

    for name in names:
        if snapshot.networks[name].start is None:
            continue
        view = ForecastView(name, snapshot.networks[name], snapshot.settings)
        if not view.knows(vertex):
            continue
        who, zone = f"Vertex {vertex} of the network {name}", snapshot.settings.timezone
        if arguments.partner is not None:
            [p] = view.score(pair_table([vertex], [arguments.partner]))
            lists = {"partner": [{"dst": arguments.partner, "p": p}]}
        elif message := view.links_message(vertex):
            who += f", in community {message['community']}"
            lists = {"likeliest partners": message["links"], "never met": message["new_links"]}
        else:
            yield f"{who} has no forecast: {view.why_no_links(vertex)}."
            continue
        yield who
        yield f"Forecast for {format_time(view.start, zone)} to {format_time(view.end, zone)}"
        for head, links in lists.items():
            if arguments.explain:
                yield table("", [head, "p", "why"], _explained_rows(view, vertex, links))
            else:
                yield table("", [head, "p"], ([each["dst"], str(each["p"])] for each in links))


def _explained_rows(
    view: "ForecastView", vertex: str, links: list[dict[str, Any]]
) -> Iterator[list[str]]:
    """Yield a row for each reason of each link. Only the first of a link's rows names it."""
    from streamdeen.pipeline.queries import pair_table

    pairs = pair_table([vertex] * len(links), [each["dst"] for each in links])
    for link, (first, *others) in zip(links, view.explain(pairs), strict=True):
        yield [link["dst"], str(link["p"]), first["text"]]
        yield from (["", "", each["text"]] for each in others)
