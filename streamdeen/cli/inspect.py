"""Show what the newest checkpoint holds, its groups, or the forecast for one vertex or pair."""

from collections.abc import Iterator
from itertools import islice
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

_Output = Iterator[RenderableType]
_Checkpoints = Iterator[tuple["LoadedCheckpoint", list[str]]]
"""Checkpoints, each with the names of its networks that were asked for."""
_GROUPS_LISTED = 100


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
    groups: bool = option(
        Heading.SELECTION,
        default=False,
        description="list the groups and their most active members, instead of a summary",
    )
    group: int | None = option(
        Heading.SELECTION,
        "NUMBER",
        default=None,
        ge=0,
        lt=2**63,
        description="list all the members of this group, instead of a summary",
    )
    export: Path | None = option(
        Heading.SELECTION,
        "FILE",
        default=None,
        description="write the network with its groups to a .graphml file, for Gephi or NetworkX, "
        "or each vertex's group to a .csv file",
    )
    network: str | None = option(
        Heading.SELECTION, "NAME", default=None, description="show only the network of this name"
    )

    @model_validator(mode="after")
    def _asks_one_thing(self) -> Self:
        if self.vertex is None and (self.partner or self.explain):
            raise ValueError("--partner and --explain need --vertex")
        if self.groups + sum(x is not None for x in (self.vertex, self.group, self.export)) > 1:
            raise ValueError("give only one of --vertex, --groups, --group and --export")
        if self.export and self.export.suffix.lower() not in (".graphml", ".csv"):
            raise ValueError("the name of the file for --export must end in .graphml or .csv")
        return self


def run(arguments: Arguments) -> None:
    """Describe the newest checkpoint of each partition in the state directory.

    If one partition is damaged, the others are still shown, and the command fails afterwards.
    """
    startup.for_forecasting()

    problems: list[str] = []
    checkpoints, network = _checkpoints(arguments, problems), arguments.network
    if arguments.export:
        parts = _export(checkpoints, problems, arguments.export)
    else:
        parts = (part for each in checkpoints for part in _describe(*each, arguments))
    has_shown = False
    for part in parts:
        _print(part)
        has_shown = True
    if problems:
        raise StateError("; ".join(problems))
    if not has_shown:
        place = arguments.state if network is None else f"the network {network!r}"
        if arguments.vertex is not None:
            raise StateError(
                f"{place} has no vertex {arguments.vertex!r} in any window that has closed"
            )
        if arguments.group is not None:
            raise StateError(f"{place} has no group {arguments.group}; --groups lists them")
        raise StateError(f"{place} has no groups, since no window has closed")


def _checkpoints(arguments: Arguments, problems: list[str]) -> _Checkpoints:
    """Yield each partition's newest checkpoint, and add to `problems` why any cannot be read."""
    from streamdeen.checkpoint.reading import checkpoint_folders, load_newest

    network = arguments.network
    has_network = network is None
    for folder in checkpoint_folders(arguments.state):
        try:
            loaded = load_newest(folder)
        except StateError as error:
            problems.append(str(error))
            continue
        names = [x for x in sorted(loaded.checkpoint.snapshot.networks) if network in (None, x)]
        if names or network is None:
            has_network = True
            yield loaded, names
    if not (has_network or problems):
        problems.append(f"{arguments.state} has no network {network!r}")


def _views(loaded: "LoadedCheckpoint", names: list[str]) -> Iterator["ForecastView"]:
    """Yield a view of each of the named networks that has closed a window."""
    from streamdeen.pipeline.queries import ForecastView

    snapshot = loaded.checkpoint.snapshot
    for name in names:
        if snapshot.networks[name].start is not None:
            yield ForecastView(name, snapshot.networks[name], snapshot.settings)


def _describe(loaded: "LoadedCheckpoint", names: list[str], arguments: Arguments) -> _Output:
    """Yield what the arguments ask about the networks in `names`."""
    if arguments.vertex is None and arguments.group is None and not arguments.groups:
        yield from _describe_checkpoint(loaded, names)
        return
    for view in _views(loaded, names):
        if arguments.vertex is not None:
            zone = loaded.checkpoint.snapshot.settings.timezone
            yield from _describe_vertex(view, arguments.vertex, zone, arguments)
        elif arguments.group is not None:
            yield from _describe_group(view, arguments.group)
        else:
            yield from _describe_groups(view)


def _export(checkpoints: _Checkpoints, problems: list[str], path: Path) -> _Output:
    """Write the one network that was chosen, and yield a line that says so."""
    from streamdeen.cli.graphml import write_graphml
    from streamdeen.cli.output_files import write_csv

    found = [(view, loaded) for loaded, names in checkpoints for view in _views(loaded, names)]
    if problems or not found:
        return
    if len(names := sorted({view.name for view, _ in found})) > 1:
        raise StateError(f"choose one of the {len(names):,} networks, as in --network {names[0]!r}")
    view, loaded = max(found, key=lambda each: each[0].start)
    vertices = view.groups.vertices()
    if path.suffix.lower() == ".csv":
        write_csv(path, [vertices])
    else:
        directed = loaded.checkpoint.snapshot.settings.ordered
        write_graphml(path, vertices, view.groups.edges(), directed=directed)
    yield f"Wrote the {len(vertices):,} vertices of the network {view.name} to {path}"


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


def _describe_groups(view: "ForecastView") -> _Output:
    groups = view.groups.groups_message()["groups"]
    rows = ([str(x["group"]), f"{x['size']:,}", ", ".join(x["leaders"])] for x in groups)
    yield f"Groups of the network {view.name}: {len(groups):,}"
    yield table("", ["group", "vertices", "most active"], islice(rows, _GROUPS_LISTED))
    if len(groups) > _GROUPS_LISTED:
        yield f"These are the {_GROUPS_LISTED} largest, and --export writes them all."


def _describe_group(view: "ForecastView", number: int) -> _Output:
    if message := view.groups.group_message(number):
        yield f"Members of group {number} of the network {view.name}: {message['size']:,}"
        sides = [f"{side} " for side in message.get("sides", ())] or [""] * message["size"]
        yield from (side + member for side, member in zip(sides, message["members"], strict=True))


def _describe_vertex(view: "ForecastView", vertex: str, zone: str, arguments: Arguments) -> _Output:
    """Yield the vertex's forecast, or why it has none, if the network knows it."""
    from streamdeen.pipeline.queries import pair_table

    if not view.knows(vertex):
        return
    who = f"Vertex {vertex} of the network {view.name}"
    if arguments.partner is not None:
        [p] = view.score(pair_table([vertex], [arguments.partner]))
        lists = {"partner": [{"dst": arguments.partner, "p": p}]}
    elif message := view.links_message(vertex):
        who += f", in community {message['community']} and group {message['group']}"
        lists = {"likeliest partners": message["links"], "never met": message["new_links"]}
    else:
        yield f"{who} has no forecast: {view.why_no_links(vertex)}."
        return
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
