"""Find where a shard left off. Kafka's latest commit names the checkpoint that counts."""

import json
import logging
from collections.abc import Collection
from typing import Any, NamedTuple

from streamdeen.checkpoint.store import Store, resume
from streamdeen.connectors.kafka.reading import read_all
from streamdeen.daemon.options import Serving
from streamdeen.errors import DamagedStateError, StateError
from streamdeen.updater import Updater

_log = logging.getLogger(__name__)


class Commit(NamedTuple):
    """The record that ends each transaction. Partitions are spelled as text."""

    checkpoint: str
    previous: str | None
    offsets: dict[str, int]  # below these, every dead letter has been published
    forecasts: dict[str, int]  # by network, the latest window_start that has been published


class Bookmark(NamedTuple):
    """What a checkpoint keeps beside the updater."""

    topics: list[str]
    offsets: dict[str, int]
    watermark: dict[str, Any] | None


class Recovered(NamedTuple):
    updater: Updater
    bookmark: Bookmark
    checkpoint: str | None
    commit: Commit | None


def latest_commits(options: Serving) -> dict[str, Commit]:
    """By shard. Fence the shard's earlier owner first, or it could still add one."""
    records = (each for batch in read_all(options, options.commit_topic) for each in batch)
    latest = {record.key: record.value for record in records}
    try:
        return {key.decode(): Commit(**json.loads(value)) for key, value in latest.items() if value}
    except (AttributeError, TypeError, ValueError):
        raise StateError(f"{options.commit_topic} holds records that are not commits") from None


def recover(options: Serving, store: Store, commit: Commit | None) -> Recovered:
    topics = [options.input_topic, options.output_topic]
    blank = Bookmark(topics, {}, None)
    named = [name for name in commit[:2] if isinstance(name, str)] if commit else store.names()
    if not named:
        return Recovered(Updater(options.forecasting()), blank, None, None)
    try:
        name, checkpoint = store.load(named)
    except DamagedStateError as error:
        if commit is None:
            raise
        disagree(options, str(error), "use whatever --state holds, or nothing")
        return recover(options, store, None)

    updater = resume(checkpoint, options.forecasting())
    bookmark = Bookmark(**checkpoint.bookmark["serve"]) if "serve" in checkpoint.bookmark else blank
    if bookmark.topics != topics:
        problem = f"the state in {store.directory} is for {' to '.join(bookmark.topics)}"
        disagree(options, problem, "move it to these topics")
        bookmark = bookmark._replace(topics=topics) if bookmark.topics[0] == topics[0] else blank
        return Recovered(updater, bookmark, name, None)
    if commit is None and bookmark.offsets:
        problem = f"{options.commit_topic} has no record of the state in {store.directory}"
        disagree(options, problem, "go on from its newest checkpoint")
    return Recovered(updater, bookmark, name, commit)


def usable_offset(options: Serving, partition: int, saved: int | None, first: int, end: int) -> int:
    if saved is None or first <= saved <= end:
        return first if saved is None else saved
    problem = (
        f"the state stops at offset {saved} of {options.input_topic} partition {partition}, "
        f"which now runs from {first} to {end}: records have expired, or the topic is a new one"
    )
    disagree(options, problem, "go on from the oldest record")
    return first


def check_sharding(options: Serving, committed: Collection[str]) -> None:
    """State cannot be split or merged, so --keyed must stay as it was."""
    whole = "all" in committed or Store(options.state).names()
    split = set(committed) - {"all"} or any(options.state.glob("partition-*"))
    if whole if options.keyed else split:
        was = "without" if options.keyed else "with"
        raise StateError(
            f"this state was made {was} --keyed: keep that, or use a new --state and --output-topic"
        )


def disagree(options: Serving, problem: str, remedy: str) -> None:
    if not options.recover:
        raise StateError(f"{problem}. Mend that, or start with --recover to {remedy}")
    _log.warning("%s. Recovering: will %s", problem, remedy)
