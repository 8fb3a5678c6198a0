"""Open and close shards as the consumer group gives partitions to this instance and takes them."""

import logging
from collections.abc import Collection
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

from kafka import TopicPartition

from streamdeen.clock import Clock
from streamdeen.daemon import recovery
from streamdeen.daemon.commits import latest_commits
from streamdeen.daemon.fresh import FreshPartners
from streamdeen.daemon.history_split import split_history
from streamdeen.daemon.metrics import Metrics
from streamdeen.daemon.output_topics import OutputTopics
from streamdeen.daemon.settings import ServeSettings
from streamdeen.daemon.shard import Lease, Shard
from streamdeen.daemon.standby import StandbyCheck
from streamdeen.errors import BrokerError
from streamdeen.kafka.consumer import Polled, TopicReader
from streamdeen.kafka.group import GroupMember
from streamdeen.kafka.producer import TransactionalProducer

if TYPE_CHECKING:
    from streamdeen.daemon.committed import CommittedForecasts

_log = logging.getLogger(__name__)


class ShardManager:
    """Holds this instance's open shards, and tells the reader which partitions to read.

    If queries are answered, it also keeps `committed` to the shards' last commits. It adds
    each shard that it starts to `started`, which outlives it, since --recover applies only once.
    """

    def __init__(
        self,
        options: ServeSettings,
        source: TopicReader,
        outputs: OutputTopics,
        metrics: Metrics,
        clock: Clock,
        started: set[str],
        committed: "CommittedForecasts | None" = None,
    ) -> None:
        self._committed, self._started, self._clock = committed, started, clock
        self._options, self._source, self._metrics = options, source, metrics
        self._topics = source.describe()  # first, so that a missing input leaves no output topics
        self._limits = outputs.prepare()
        self._shards: dict[str, Shard] = {}
        self._partitions: set[TopicPartition] | None = None
        self._standby: StandbyCheck | None = None
        self._fresh: dict[str, FreshPartners] = {}
        source.on_fetch = self._show

    @property
    def standby_problem(self) -> str | None:
        """Why this instance could not take over, if it is standing by."""
        return self._standby.problem if self._standby else None

    def shards(self) -> list[Shard]:
        return list(self._shards.values())

    def shard_of(self, partition: TopicPartition) -> Shard:
        return self._shards[self._shard_name(partition)]

    def label(self, partition: TopicPartition) -> str:
        """Name a partition for logs and metrics. Its topic is named only if there are several."""
        several = len(self._topics) > 1
        return recovery.partition_name(partition) if several else str(partition.partition)

    def check_topics(self) -> None:
        """Learn of new partitions. Raise if a topic was recreated, since its offsets are void."""
        topics = self._source.describe()
        for name, description in topics.items():
            if description.id != self._topics[name].id:
                raise BrokerError(f"the topic {name} has been deleted and recreated")
        self._topics = topics

    def follow(self, owned: Collection[TopicPartition] | None) -> None:
        """Open and close shards, so that this instance reads what the group has given it."""
        if owned is None or (partitions := self._to_read(owned)) == self._partitions:
            return
        wanted = set(map(self._shard_name, partitions))
        self._stand_by(not wanted)
        for name in self._shards.keys() - wanted:
            self._drop(name)
        self._open(sorted(wanted - self._shards.keys()))
        bounds = self._source.bounds(partitions) if partitions else {}
        for shard in self.shards():
            own = {each: held for each, held in bounds.items() if self.shard_of(each) is shard}
            shard.adopt(own, self._topics)
            self._started.add(shard.name)
        self._source.read_from({each: self.shard_of(each).offsets[each] for each in partitions})
        self._partitions = partitions
        self._metrics.assigned(len(partitions))
        labels = ", ".join(map(self.label, sorted(partitions)))
        _log.info(f"reading partitions [{labels}]" if partitions else "standing by")

    def serve_share_of(self, member: GroupMember) -> None:
        """Let queries see at once which shards the group gives this instance, even during a fit."""

        def shards() -> dict[str, bool] | None:
            if (owned := member.owned) is None:
                return None
            own = self._to_read(owned)
            every = sorted(each for topic in self._topics.values() for each in topic.partitions)
            return {self._shard_name(each): each in own for each in every}

        if self._committed:
            self._committed.ownership = shards

    def offer(self, shard: Shard) -> None:
        """Answer queries from a shard's state, which has just been committed or restored."""
        if not self._committed:
            return
        if self._options.live:
            fresh = self._fresh.get(shard.name)
            fresh = fresh or FreshPartners(self._options, shard.updater, self._clock)
            fresh.follow(shard.offsets)
            self._fresh[shard.name] = fresh
        ahead = shard.history.closed(shard.updater, self._clock.time())
        self._committed.offer(shard, ahead, self._fresh.get(shard.name))

    def offer_if_caught_up(self, shard: Shard) -> None:
        """Offer a state that was behind its forecasts, since catching up may need no commit."""
        if self._committed and not self._committed.serves(shard.name) and not shard.is_unsaved:
            self.offer(shard)

    def close(self) -> None:
        self._stand_by(False)
        for name in list(self._shards):
            self._drop(name)
        self._partitions = None
        self._metrics.assigned(0)

    def _show(self, polled: Polled) -> None:
        """Let queries for next partners see records before the shards have taken them."""
        for partition, records in polled.items():
            if fresh := self._fresh.get(self._shard_name(partition)):
                fresh.show(partition, records)

    def _stand_by(self, wanted: bool) -> None:
        """Start or end the check that this instance could take over."""
        if wanted:
            self._standby = self._standby or StandbyCheck(self._options, self._clock)
        elif self._standby:
            self._standby.close()
            self._standby = None

    def _to_read(self, owned: Collection[TopicPartition]) -> set[TopicPartition]:
        """Return the partitions to read, given those that the group has assigned.

        Without --keyed, the owner of the first partition reads all, and the other instances stand
        by. With it, the topic that has most partitions decides, so that equal numbers stay
        together.
        """
        every = {each for topic in self._topics.values() for each in topic.partitions}
        if not self._options.keyed:
            return every if min(every) in owned else set()
        widest = max(every, key=lambda each: (each.partition, each.topic)).topic
        return {each for each in every if TopicPartition(widest, each.partition) in owned}

    def _shard_name(self, partition: TopicPartition) -> str:
        return f"partition-{partition.partition}" if self._options.keyed else "all"

    def _open(self, names: list[str]) -> None:
        """Fence the earlier owners of these shards, and restore each from its latest commit."""
        if not names:
            return
        options, limits, clock = self._options, self._limits, self._clock
        with ExitStack() as on_failure:
            leases = {}
            for name in names:
                store = recovery.store_of(options, name)
                old_files, identity = store.files(), f"streamdeen.{options.output_topic}.{name}"
                producer = TransactionalProducer(
                    options, identity, options.group_id, batch_size=limits.batch
                )
                leases[name] = Lease(on_failure.enter_context(closing(producer)), store, old_files)
            commits = latest_commits(options)
            if options.keyed and not commits:
                split_history(options, max(len(each.partitions) for each in self._topics.values()))
            recovery.check_sharding(options, commits)
            shards = [
                Shard(
                    name,
                    self._options_of(name),
                    lease,
                    commits.get(name),
                    limits.dead_letter,
                    clock,
                )
                for name, lease in leases.items()
            ]
            on_failure.pop_all()
        for shard in shards:
            self._shards[shard.name] = shard
            self._metrics.restored(shard.name, shard.updater.networks)
            self.offer(shard)

    def _options_of(self, name: str) -> ServeSettings:
        return self._options.without_recovery() if name in self._started else self._options

    def _drop(self, name: str) -> None:
        if self._committed:
            self._committed.withdraw(name)
        self._fresh.pop(name, None)
        shard = self._shards.pop(name)
        shard.close()
        self._metrics.forget(name, shard.updater.networks)
