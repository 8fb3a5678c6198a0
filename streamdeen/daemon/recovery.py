"""Find where a shard left off, and refuse to go on if its state and Kafka disagree.

A checkpoint on disk counts only if the shard's latest commit in Kafka names it.
"""

import logging
from collections.abc import Collection
from typing import Any, NamedTuple

from kafka import TopicPartition

from streamdeen.checkpoint.positions import read_position
from streamdeen.checkpoint.store import CheckpointStore, resume
from streamdeen.daemon.commits import Commit
from streamdeen.daemon.history_window import HistoryWindow
from streamdeen.daemon.settings import ServeSettings
from streamdeen.errors import DamagedStateError, StateError
from streamdeen.pipeline.updater import Updater

_log = logging.getLogger(__name__)


def partition_name(partition: TopicPartition) -> str:
    """Spell a partition as checkpoints and commits do. No topic's name holds a colon."""
    return f"{partition.topic}:{partition.partition}"


def named_partition(name: str) -> TopicPartition:
    """Parse the result of `partition_name`."""
    topic, _, number = name.partition(":")
    return TopicPartition(topic, int(number))


class SourcePosition(NamedTuple):
    """How far the daemon had read its input. It is saved in each checkpoint."""

    inputs: dict[str, str | None]  # the id of each topic, where it is known
    output: str
    offsets: dict[str, int]  # by partition
    watermark: dict[str, Any]  # by partition
    requests: Collection[str] = ()  # the ids of the latest requests to forget that were carried out

    def moved_to(self, inputs: Collection[str], output: str) -> "SourcePosition":
        """Return the position for another output topic, and for just these input topics."""

        def kept(by_name: dict[str, Any]) -> dict[str, Any]:
            return {key: each for key, each in by_name.items() if key.partition(":")[0] in inputs}

        return SourcePosition(
            kept(self.inputs), output, kept(self.offsets), kept(self.watermark), self.requests
        )


class Recovered(NamedTuple):
    """What a shard starts from. `commit` is None if the state has to be committed first."""

    updater: Updater
    source_position: SourcePosition
    checkpoint: str | None
    commit: Commit | None
    history: HistoryWindow


def store_of(options: ServeSettings, shard: str) -> CheckpointStore:
    """Return the store that holds a shard's checkpoints."""
    return CheckpointStore(options.state / shard if options.keyed else options.state)


def recover(options: ServeSettings, store: CheckpointStore, commit: Commit | None) -> Recovered:
    """Load the checkpoint that `commit` names, or the one before it if that is damaged."""
    blank = SourcePosition(dict.fromkeys(options.input_topic), options.output_topic, {}, {})
    named = [name for name in commit[:2] if isinstance(name, str)] if commit else store.names()
    if not named:
        return Recovered(Updater(options.forecasting()), blank, None, None, HistoryWindow())
    try:
        name, checkpoint = store.load(named)
    except DamagedStateError as error:
        if commit is None:
            raise
        disagree(options, str(error), "use whatever --state holds, or nothing")
        return recover(options, store, None)

    updater, history = resume(checkpoint, options.forecasting()), HistoryWindow(checkpoint)
    source_position = (
        read_position(SourcePosition, checkpoint.source_position["serve"], store.address)
        if "serve" in checkpoint.source_position
        else blank
    )
    if source_position.output != options.output_topic or source_position.inputs.keys() - set(
        options.input_topic
    ):
        topics = f"{' and '.join(source_position.inputs)} to {source_position.output}"
        disagree(
            options, f"the state in {store.address} is for {topics}", "move it to these topics"
        )
        source_position = source_position.moved_to(options.input_topic, options.output_topic)
        return Recovered(updater, source_position, name, None, history)
    if commit is None and source_position.offsets:
        problem = f"{options.commit_topic} has no record of the state in {store.address}"
        disagree(options, problem, "go on from its newest checkpoint")
    return Recovered(
        updater, source_position, name, commit and _with_topics(commit, source_position), history
    )


def _with_topics(commit: Commit, source_position: SourcePosition) -> Commit:
    """Add the topic to partitions that are spelled by number alone, as before format 3."""
    topic = next(iter(source_position.inputs), "")
    offsets = {key if ":" in key else f"{topic}:{key}": at for key, at in commit.offsets.items()}
    return commit._replace(offsets=offsets)


def usable_offset(
    options: ServeSettings, partition: TopicPartition, saved: int | None, held: range
) -> int:
    """Return the offset to read on from, in a partition that now holds the offsets `held`."""
    if saved is None or held.start <= saved <= held.stop:
        return held.start if saved is None else saved
    problem = (
        f"the state stops at offset {saved} of {partition.topic} partition {partition.partition}, "
        f"which now runs from {held.start} to {held.stop}: records have expired, or the topic is "
        "a new one"
    )
    disagree(options, problem, "go on from the oldest record")
    return held.start


def check_sharding(options: ServeSettings, committed: Collection[str]) -> None:
    """Raise if --keyed differs from what the state was served with, which cannot be changed."""
    whole = "all" in committed or CheckpointStore(options.state).names()
    split = set(committed) - {"all"} or any(options.state.glob("partition-*"))
    if whole if options.keyed else split:
        was = "without" if options.keyed else "with"
        raise StateError(
            f"this state was made {was} --keyed: keep that, or use a new --state and --output-topic"
        )


def disagree(options: ServeSettings, problem: str, remedy: str) -> None:
    """Raise `StateError` for a problem, unless --recover allows the daemon to apply the remedy."""
    if not options.recover:
        raise StateError(f"{problem}. Mend that, or start with --recover to {remedy}")
    _log.warning("%s. Recovering: will %s", problem, remedy)
