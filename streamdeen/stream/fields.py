"""The one description of where an event's fields are, for files, topics and Python alike."""

from streamdeen.settings import BaseSettings, Heading, Timezone, option


class FieldSettings(BaseSettings):
    """Says which value of a row or record is the source, target, time, weight and network."""

    columns: str | None = option(
        Heading.FIELDS,
        "SRC,DST,TIME[,WEIGHT]",
        default=None,
        description="columns or fields to read, as names, positions counted from 1, or dotted "
        "paths like payload.buyer; on Kafka also @key and @timestamp (default: detected)",
    )
    weight_column: str | None = option(
        Heading.FIELDS,
        "NAME|none",
        default=None,
        min_length=1,
        description="column of weights, or none to give every event a weight of 1 (default: the "
        "column named weight, if there is one)",
    )
    network_column: str | None = option(
        Heading.FIELDS,
        "NAME|none",
        default=None,
        min_length=1,
        description="column that separates events into networks, or none for one network "
        "(default: the column named network, if there is one)",
    )
    split: str | None = option(
        Heading.FIELDS,
        "TEXT",
        default=None,
        min_length=1,
        description="text that separates several targets in one cell, like ';'",
    )
    time_format: str | None = option(
        Heading.FIELDS,
        "PATTERN",
        default=None,
        description="strptime pattern of times written as text, like '%d/%m/%Y %H:%M' "
        "(default: detected)",
    )
    time_unit: str | None = option(
        Heading.FIELDS,
        "UNIT",
        default=None,
        description="unit of times written as numbers: s, ms, us or ns (default: detected)",
    )
    timezone: Timezone = "UTC"
