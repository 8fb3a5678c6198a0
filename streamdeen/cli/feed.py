"""Send a file's events to a Kafka topic."""

import math
from typing import Literal

from streamdeen.cli.event_file import EventFileArguments
from streamdeen.cli.terminal import note, progress
from streamdeen.kafka.client import Connection, Topic
from streamdeen.kafka.feeding import FeedPlan, feed
from streamdeen.kafka.topics import ReplicationFactor, create_missing
from streamdeen.settings import Heading, Span, option
from streamdeen.stream.serialization import FORMATS
from streamdeen.stream.windows import window_grid

MOST_USED = ("columns", "close", "speed")


class Arguments(Connection, EventFileArguments):
    """The options of `streamdeen feed`."""

    topic: Topic = option(
        Heading.REQUIRED, "TOPIC", description="topic to send the events to; created if missing"
    )
    partitions: int = option(
        Heading.TOPICS,
        "N",
        default=1,
        ge=1,
        description="number of partitions to give the topic, if it has to be created",
    )
    replication_factor: ReplicationFactor = option(Heading.TOPICS, "N", default=None)
    keyed: bool = option(
        Heading.SENDING,
        default=False,
        description="send events that name no network to a single partition, as serve --keyed "
        "needs, instead of spreading them over all",
    )
    format: Literal["msgpack", "json"] = option(
        Heading.SENDING, default="msgpack", description="encoding of the Kafka records"
    )
    events_per_record: int = option(
        Heading.SENDING,
        "N",
        default=500,
        ge=1,
        description="number of events in one Kafka record; above 1, the record holds an array",
    )
    speed: float | None = option(
        Heading.SENDING,
        "FACTOR",
        default=None,
        gt=0,
        description="send the events this many times faster than they happened "
        "(default: as fast as possible)",
    )
    close: Span | None = option(
        Heading.SENDING,
        "DURATION",
        default=None,
        description="after the last event, declare that none follows for this long; give the "
        "daemon's --window to make it close the last window",
    )

    def watermark_after(self, last: float) -> float | None:
        """Return the time that --close declares, given that of the last event."""
        if isinstance(self.close, str):
            second = math.floor(last)
            return window_grid(self.close, second, self.timezone).end_of(second)
        return last + self.close if self.close else None


def run(arguments: Arguments) -> None:
    """Create the topic if it is missing, and send the events in order of time."""
    events = arguments.read()
    plan = FeedPlan(
        arguments.topic,
        FORMATS[arguments.format],
        arguments.events_per_record,
        arguments.speed,
        arguments.watermark_after(events["time"][-1].as_py()),
        arguments.keyed,
        verbatim=arguments.changes_plain_events,
    )
    topic_configs: dict[str, dict[str, str]] = {arguments.topic: {}}
    create_missing(arguments, topic_configs, arguments.partitions, arguments.replication_factor)
    with progress(len(events)) as show_progress:
        feed(arguments, events, plan, show_progress)
    note(f"Sent {len(events):,} events to {arguments.topic}")
