"""The daemon's settings, and the names that follow from them."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from streamdeen.connectors.kafka.connection import Connection, Topic
from streamdeen.settings import Duration, Settings


class Serving(Settings, Connection):
    input_topic: Topic = Field(description="the topic of events")
    output_topic: Topic = Field(max_length=200, description="the topic of forecasts")
    state: Path = Field(description="a directory for checkpoints, shared by a group's instances")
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
        if self.input_topic in (self.output_topic, self.dead_letter_topic, self.commit_topic):
            raise ValueError(f"{self.input_topic} cannot be both read and written")
        return self

    @property
    def group_id(self) -> str:
        return self.group or f"streamdeen.{self.output_topic}"

    @property
    def dead_letter_topic(self) -> str:
        return f"{self.output_topic}.dead-letters"

    @property
    def commit_topic(self) -> str:
        return f"{self.output_topic}.commits"
