"""The record that ends each transaction, and how the latest of each shard is read back."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec

from streamdeen.daemon.settings import ServeSettings
from streamdeen.errors import NewerReleaseError, StateError
from streamdeen.kafka.consumer import read_all

_SHARD_NAME = re.compile(rb"all|partition-\d+")


class Commit(NamedTuple):
    """The record that ends each transaction, in the commits topic under the shard's name."""

    checkpoint: str
    previous: str | None  # the checkpoint to fall back to
    offsets: dict[str, int]  # by partition; below these, every dead letter has been published
    forecasts: dict[str, int]  # by network, the latest window_start that has been published
    keys: dict[str, Any] | None = None  # see `ForecastKeys.saved`; earlier releases wrote none
    alarms: dict[str, float] | None = None  # by network, the latest `time` of an alarm


class _KnownKeys(msgspec.Struct, forbid_unknown_fields=True):
    batches: dict[str, int]
    with_strays: list[str]
    to_search: list[str]


class _KnownCommit(msgspec.Struct, forbid_unknown_fields=True):
    """All that this release or an earlier one has written in a `Commit`."""

    checkpoint: str
    previous: str | None
    offsets: dict[str, int]
    forecasts: dict[str, float]
    keys: _KnownKeys | None = None
    alarms: dict[str, float] | None = None


def latest_commits(options: ServeSettings) -> dict[str, Commit]:
    """Return the latest commit of each shard, by the shard's name.

    Fence the shard's earlier owner first, or it could still add one.
    """
    records = (each for batch in read_all(options, options.commit_topic) for each in batch)
    return parse_commits(options.commit_topic, {each.key: each.value for each in records})


def parse_commits(topic: str, latest: Mapping[bytes | None, bytes | None]) -> dict[str, Commit]:
    """Parse the last value of each key of a commits topic. Raise if any cannot be understood."""
    return dict(_parsed(topic, key or b"", value) for key, value in latest.items() if value)


def _parsed(topic: str, key: bytes, value: bytes) -> tuple[str, Commit]:
    name, fields = key[:100].decode(errors="replace"), None
    with suppress(ValueError, RecursionError):
        fields = json.loads(value)
    if not isinstance(fields, dict) or fields.keys().isdisjoint(Commit._fields):
        raise StateError(
            f"the last record of {topic} with the key {name!r} is no commit that this release "
            "knows. If a newer release has run on these topics, upgrade. Otherwise another "
            "program writes to it: use a new --output-topic, and start once with --recover"
        )
    what = f"the last commit in {topic}"
    if not _SHARD_NAME.fullmatch(key):
        raise NewerReleaseError(what, f"it is for a shard named {name!r}")
    try:
        msgspec.convert(fields, _KnownCommit)
    except msgspec.ValidationError as error:
        raise NewerReleaseError(what, str(error)) from None
    return name, Commit(**fields)
