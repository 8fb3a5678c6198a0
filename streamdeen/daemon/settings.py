"""The settings of `streamdeen serve`, and the topic and group names derived from them."""

import math
from functools import cache
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from streamdeen.daemon.query_settings import QuerySettings
from streamdeen.kafka.client import Topic
from streamdeen.kafka.topic_settings import TopicSettings
from streamdeen.kafka.topics import ReplicationFactor
from streamdeen.settings import Duration, Heading, IgnoreSettings, Settings, option
from streamdeen.stream.limits import MAX_TIME


def _split_topics(value: object) -> object:
    """Turn a text or a list of texts, each perhaps comma-separated, into sorted distinct names.

    Any other value is left for pydantic to refuse.
    """
    texts = [value] if isinstance(value, str) else value
    if not isinstance(texts, list | tuple) or not all(isinstance(each, str) for each in texts):
        return value
    return sorted({name.strip() for text in texts for name in text.split(",")})


@cache
def _seconds(time: str, zone: str) -> float:
    import pyarrow as pa  # which --help would otherwise wait for

    from streamdeen.ingest.times import from_texts

    return float(from_texts(pa.array([time]), zone=zone)[0])


def dead_letter_topic(output_topic: str) -> str:
    """Name the topic to which the daemon that writes `output_topic` sends what it refuses."""
    return f"{output_topic}.dead-letters"


class ServeSettings(Settings, IgnoreSettings, TopicSettings, QuerySettings):
    """All the daemon's settings: what is forecast, how to read the topics, and how to run."""

    input_topic: Annotated[tuple[Topic, ...], BeforeValidator(_split_topics)] = option(
        Heading.REQUIRED,
        "TOPIC",
        min_length=1,
        description="topic to read events from; repeat the flag to read several",
    )
    output_topic: Topic = option(
        Heading.REQUIRED, "TOPIC", max_length=200, description="topic to publish forecasts to"
    )
    state: Path = option(
        Heading.REQUIRED,
        "DIR",
        description="directory for checkpoints; all instances of a consumer group must share it",
    )
    replication_factor: ReplicationFactor = option(Heading.TOPICS, "N", default=None)
    format: Literal["msgpack", "json"] = option(
        Heading.TOPICS,
        default="msgpack",
        description="encoding of the published forecasts; events are read in either encoding",
    )
    messages_per_record: int = option(
        Heading.TOPICS,
        "N",
        default=1,
        ge=1,
        le=10_000,
        description="number of vertices' forecasts (links messages) in one Kafka record; above 1, "
        "the record holds an array",
    )
    tombstone_evicted: bool = option(
        Heading.TOPICS,
        default=False,
        description="publish a tombstone for each vertex that is evicted at --max-vertices, so "
        "that compaction deletes its last forecast; subscribers must accept null values",
    )
    lateness: Duration = option(
        Heading.WINDOWS,
        "DURATION",
        default=0,
        description="how long a window stays open after its end, for events that arrive late",
    )
    idle_timeout: Duration = option(
        Heading.WINDOWS,
        "DURATION",
        default=15,
        gt=0,
        description="how long a partition may be silent before windows close without waiting "
        "for it",
    )
    start_from: Annotated[str, BeforeValidator(str)] | None = option(
        Heading.WINDOWS,
        "TIME",
        default=None,
        description="leave out the topic's events before this date, time or Unix time, as when a "
        "replayed history already has them",
    )
    group: str | None = option(
        Heading.KAFKA,
        "NAME",
        default=None,
        min_length=1,
        description="Kafka consumer group to join (default: streamdeen.OUTPUT_TOPIC)",
    )
    keyed: bool = option(
        Heading.INSTANCES,
        default=False,
        description="share the partitions among several instances; all events of a network must "
        "then be in one partition",
    )
    session_timeout: Duration = option(
        Heading.INSTANCES,
        "DURATION",
        default=10,
        gt=0,
        le=1800,
        description="how long an instance may be unresponsive before another takes over its work",
    )
    recover: bool = option(
        Heading.INSTANCES,
        default=False,
        description="start even if the checkpoints and Kafka disagree; some forecasts may then be "
        "published twice. It applies once, and not when the daemon reconnects",
    )
    metrics_port: int | None = option(
        Heading.MONITORING,
        "PORT",
        default=None,
        ge=1,
        lt=2**16,
        description="serve /metrics, /healthz and /readyz over HTTP on this port",
    )
    metrics_host: str = option(
        Heading.MONITORING,
        "ADDRESS",
        default="127.0.0.1",
        description="address on which the metrics and health checks are served",
    )
    log_format: Literal["text", "json"] = option(
        Heading.MONITORING, default="text", description="format of the log lines"
    )

    @model_validator(mode="after")
    def _topics_differ(self) -> Self:
        """Refuse settings under which the daemon would read its own output."""
        written = [self.output_topic, self.dead_letter_topic, self.commit_topic]
        if self.surprise_rate is not None:
            written.append(self.surprise_topic)
        if self.live:
            written.append(self.next_topic)
        for topic in written:
            if topic in self.input_topic:
                raise ValueError(f"{topic} cannot be both read and written")
        return self

    @model_validator(mode="after")
    def _start_is_a_time(self) -> Self:
        if self.start_from is not None and not abs(self.start_seconds) <= MAX_TIME:
            raise ValueError("--start-from is a time like 2024-03-01T12:00:00, or a Unix time")
        return self

    @property
    def start_seconds(self) -> float:
        """The Unix time of `start_from`, which is read as an event's time would be."""
        return -math.inf if self.start_from is None else _seconds(self.start_from, self.timezone)

    def without_recovery(self) -> Self:
        return self.model_copy(update={"recover": False})

    @property
    def group_id(self) -> str:
        """The consumer group, which is named after the output topic unless `group` is set."""
        return self.group or f"streamdeen.{self.output_topic}"

    @property
    def dead_letter_topic(self) -> str:
        """The topic that receives refused records and events, each with the reason."""
        return dead_letter_topic(self.output_topic)

    @property
    def surprise_topic(self) -> str:
        """The topic that receives surprises. It is used only if `surprise_rate` is set."""
        return f"{self.output_topic}.surprises"

    @property
    def next_topic(self) -> str:
        """The topic that receives each source's next partners. It is used only with `live`."""
        return f"{self.output_topic}.next"

    @property
    def commit_topic(self) -> str:
        """The topic that records which checkpoint goes with the forecasts published so far."""
        return f"{self.output_topic}.commits"
