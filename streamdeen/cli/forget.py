"""Remove a vertex, or retire a whole network, from a running daemon or from a saved state."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from streamdeen.cli.terminal import note
from streamdeen.errors import SettingsError, StateError
from streamdeen.kafka.client import Connection, Topic
from streamdeen.kafka.forget_requests import send_request
from streamdeen.settings import Heading, option
from streamdeen.stream.limits import MAX_ID_LENGTH

if TYPE_CHECKING:
    from streamdeen.checkpoint.codec import Checkpoint
    from streamdeen.pipeline.forgetting import Removed

_Servers = Annotated[str, *Connection.model_fields["bootstrap_servers"].metadata]
_Name = Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH)]
_LABEL_LISTS = {"flushed", "surprises_flushed"}
"""Where `replay` notes what it wrote last, with labels that read "START EVENTS NETWORK"."""


class Arguments(Connection):
    """The options of `streamdeen forget`."""

    vertex: tuple[_Name, ...] = option(
        Heading.FORGETTING,
        "ID",
        default=(),
        description="vertex to forget; repeat the flag for several. Only this flag sets it",
    )
    network: _Name | None = option(
        Heading.FORGETTING,
        "NAME",
        default=None,
        description="network that holds the vertex (default: the one named default); without "
        "--vertex, this whole network is retired, and only this flag can name it",
    )
    side: Literal["src", "dst"] | None = option(
        Heading.FORGETTING,
        default=None,
        description="in a bipartite network, forget only the vertex on this side (default: both)",
    )
    topic: tuple[Topic, ...] = option(
        Heading.FORGETTING,
        "TOPIC",
        default=(),
        description="the daemon's --input-topic; repeat the flag to name each that it reads. Only "
        "this flag sets it",
    )
    state: Path | None = option(
        Heading.FORGETTING,
        "DIR",
        default=None,
        description="instead of asking a daemon, rewrite this directory of `replay` or of Python",
    )
    bootstrap_servers: _Servers | None = option(  # type: ignore[assignment]
        Heading.KAFKA,
        "HOST:PORT",
        default=None,
        description="Kafka brokers that hold --topic, comma-separated",
    )

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        """Require a topic or a state. The topic wins, since a --config file may name a state."""
        if not (self.bootstrap_servers if self.topic else self.state):
            raise ValueError("give --bootstrap-servers and --topic, or --state")
        return self


def check_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return the flags, completed so that no variable or shared file can choose what is forgotten.

    Forgetting cannot be undone, and other commands have options of the same names.
    """
    if "vertex" not in flags:
        if "network" not in flags:
            raise SettingsError(
                "give --vertex ID to forget a vertex, or --network NAME alone to retire a network"
            )
        if "side" in flags or "STREAMDEEN_VERTEX" in os.environ:
            raise SettingsError(
                "this would retire the whole network, although --side or STREAMDEEN_VERTEX speaks "
                "of a vertex: give --vertex ID, or remove that"
            )
    if "topic" in flags and "state" in flags:
        raise SettingsError("give --topic for a daemon or --state for a saved state, but not both")
    return {"vertex": (), "topic": (), **flags}


def run(arguments: Arguments) -> None:
    """Send the request to the daemon's input, or carry it out on the saved state."""
    from streamdeen.stream.events import DEFAULT_NETWORK

    network, vertices = arguments.network or DEFAULT_NETWORK, list(dict.fromkeys(arguments.vertex))
    if arguments.topic:
        topics = sorted(set(arguments.topic))
        request = send_request(arguments, topics, network, vertices or None, arguments.side)
        wish = f"forget {_counted(len(vertices))}" if vertices else "retire a whole network"
        note(
            f"Sent the request {request.id}, to {wish}, to {' and '.join(topics)}. The daemon logs "
            "that id once it has read that far and has committed"
        )
    elif arguments.state:
        _forget_in_state(arguments.state, network, vertices, arguments.side)


def _forget_in_state(
    directory: Path, network: str, vertices: list[str], side: Literal["src", "dst"] | None
) -> None:
    """Replace all the checkpoints in a directory with two that lack the vertices or the network."""
    from streamdeen.checkpoint.reading import checkpoint_folders
    from streamdeen.checkpoint.store import CheckpointStore

    store = CheckpointStore(directory)
    if checkpoint_folders(directory) != [directory]:
        raise _belongs_to_serve(directory)
    if not store.names():
        raise StateError(f"{directory} holds no checkpoint")
    with store.locked():
        _, checkpoint = store.load(store.names())
        if "replay" not in checkpoint.source_position:  # Python writes this key too
            raise _belongs_to_serve(directory)
        has_network = network in checkpoint.snapshot.networks
        checkpoint, removed = _without(checkpoint, network, vertices, side)
        # Even if nothing was found, an older checkpoint or an unfinished one may hold the id.
        previous, newest = store.save(checkpoint), store.save(checkpoint)
        store.purge(newest, previous)
    if not has_network:
        note(f"{directory} has no such network, so there was nothing to forget")
    else:
        note(
            f"{'Forgot' if vertices else 'Retired the network, with'} {_counted(removed.vertices)} "
            f"that had been learned, and the events in open windows: {removed.events:,}"
        )


def _without(
    checkpoint: "Checkpoint", network: str, vertices: list[str], side: Literal["src", "dst"] | None
) -> "tuple[Checkpoint, Removed]":
    from streamdeen.pipeline.forgetting import Unwanted
    from streamdeen.pipeline.updater import Updater

    updater, position = Updater.restore(checkpoint.snapshot), checkpoint.source_position
    if vertices:
        removed = updater.forget(network, Unwanted.of(vertices, side, updater.settings))
    else:
        removed = updater.retire(network)
        replay = dict(position["replay"])
        for key in replay.keys() & _LABEL_LISTS:
            replay[key] = [label for label in replay[key] if label.split(" ", 2)[2] != network]
        position = position | {"replay": replay}
    return checkpoint._replace(snapshot=updater.snapshot(), source_position=position), removed


def _belongs_to_serve(directory: Path) -> StateError:
    return StateError(
        f"{directory} belongs to `serve`, which accepts only the checkpoints that it has committed "
        "to Kafka, and must also publish tombstones. Give --bootstrap-servers and --topic with its "
        "input topic instead; if the daemon is stopped, it forgets when it is next started"
    )


def _counted(vertices: int) -> str:
    return "1 vertex" if vertices == 1 else f"{vertices:,} vertices"
