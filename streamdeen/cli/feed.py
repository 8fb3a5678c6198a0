"""Send a file's events to a Kafka topic."""

from typing import Literal

from pydantic import Field

from streamdeen.cli.event_file import EventFile
from streamdeen.cli.terminal import note, progress
from streamdeen.kafka.client import Connection, Topic
from streamdeen.kafka.feeding import FeedPlan, feed
from streamdeen.kafka.topics import ReplicationFactor, create_missing
from streamdeen.settings import Duration
from streamdeen.stream.serialization import FORMATS


class Arguments(Connection, EventFile):
    topic: Topic = Field(description="the topic of events; it is created if it is missing")
    partitions: int = Field(default=1, ge=1, description="of a topic that is created")
    replication_factor: ReplicationFactor = None
    keyed: bool = Field(
        default=False,
        description="keep even an unnamed network to one partition, for serve --keyed",
    )
    format: Literal["msgpack", "json"] = Field(default="msgpack", description="of the records")
    events_per_record: int = Field(default=500, ge=1, description="above 1, they travel in arrays")
    speed: float | None = Field(
        default=None, gt=0, description="times faster than they happened (default: flat out)"
    )
    close: Duration | None = Field(
        default=None, description="promise no event for so long after the last; give the window"
    )


def run(arguments: Arguments) -> None:
    events = arguments.read()
    watermark = arguments.close and events["time"][-1].as_py() + arguments.close
    form = FORMATS[arguments.format]
    plan = FeedPlan(
        arguments.topic,
        form,
        arguments.events_per_record,
        arguments.speed,
        watermark or None,
        arguments.keyed,
    )
    configs: dict[str, dict[str, str]] = {arguments.topic: {}}
    create_missing(arguments, configs, arguments.partitions, arguments.replication_factor)
    with progress(len(events)) as done:
        feed(arguments, events, plan, done)
    note(f"Sent {len(events):,} events to {arguments.topic}")
