"""The daemon's settings, and the names that follow from them."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from streamdeen.kafka.client import Connection, Topic
from streamdeen.kafka.topics import ReplicationFactor
from streamdeen.settings import Duration, Settings


def _split_topics(value: object) -> object:
    """A flag may be repeated, a TOML key may hold a list, and any text may hold commas."""
    texts = [value] if isinstance(value, str) else value
    if not isinstance(texts, list | tuple) or not all(isinstance(each, str) for each in texts):
        return value
    return sorted({name.strip() for text in texts for name in text.split(",")})


def dead_letter_topic(output_topic: str) -> str:
    return f"{output_topic}.dead-letters"


class ServeSettings(Settings, Connection):
    input_topic: Annotated[tuple[Topic, ...], BeforeValidator(_split_topics)] = Field(
        min_length=1, description="a topic of events; repeat the flag to read several"
    )
    output_topic: Topic = Field(max_length=200, description="the topic of forecasts")
    state: Path = Field(description="a directory for checkpoints, shared by a group's instances")
    replication_factor: ReplicationFactor = None
    format: Literal["msgpack", "json"] = Field(
        default="msgpack", description="of forecasts; events may be in either"
    )
    messages_per_record: int = Field(
        default=1, ge=1, le=10_000, description="above 1, `links` messages travel in arrays"
    )
    lateness: Duration = Field(default=0, description="how long a window waits for stragglers")
    idle_timeout: Duration = Field(
        default=15, gt=0, description="silence after which a partition no longer holds windows open"
    )
    group: str | None = Field(
        default=None, min_length=1, description="consumer group (default: streamdeen.OUTPUT_TOPIC)"
    )
    keyed: bool = Field(
        default=False, description="each network keeps to one partition, so instances share them"
    )
    session_timeout: Duration = Field(
        default=10, gt=0, le=1800, description="silence after which an instance is replaced"
    )
    recover: bool = Field(
        default=False, description="start although state and Kafka disagree; forecasts may repeat"
    )
    metrics_port: int | None = Field(
        default=None, ge=1, lt=2**16, description="serve /metrics, /healthz and /readyz here"
    )
    metrics_host: str = Field(default="127.0.0.1", description="the address to serve them on")
    log_format: Literal["text", "json"] = Field(default="text", description="of log lines")

    @model_validator(mode="after")
    def _topics_differ(self) -> Self:
        for topic in (self.output_topic, self.dead_letter_topic, self.commit_topic):
            if topic in self.input_topic:
                raise ValueError(f"{topic} cannot be both read and written")
        return self

    @property
    def group_id(self) -> str:
        return self.group or f"streamdeen.{self.output_topic}"

    @property
    def dead_letter_topic(self) -> str:
        return dead_letter_topic(self.output_topic)

    @property
    def commit_topic(self) -> str:
        return f"{self.output_topic}.commits"
