"""The shards that this instance works on, kept in step with what the group has given it."""

import logging
from contextlib import ExitStack, closing

from streamdeen.connectors.kafka.source import Source
from streamdeen.connectors.kafka.transactions import Transactor
from streamdeen.daemon import recovery
from streamdeen.daemon.metrics import Metrics
from streamdeen.daemon.options import Serving
from streamdeen.daemon.shard import Shard

_log = logging.getLogger(__name__)


class Roster:
    def __init__(self, options: Serving, source: Source, metrics: Metrics) -> None:
        self._options, self._source, self._metrics = options, source, metrics
        self._shards: dict[str, Shard] = {}
        self._partitions: set[int] | None = None

    def shards(self) -> list[Shard]:
        return list(self._shards.values())

    def shard_of(self, partition: int) -> Shard:
        return self._shards[self._shard_name(partition)]

    def follow(self, owned: frozenset[int] | None) -> None:
        """Unless the input is keyed, the owner of partition 0 reads all and the rest stand by."""
        if owned is None:
            return
        partitions = set(owned)
        if not self._options.keyed:
            partitions = set(self._source.partitions() if 0 in owned else ())
        if partitions == self._partitions:
            return

        wanted = set(map(self._shard_name, partitions))
        for name in self._shards.keys() - wanted:
            self._drop(name)
        self._open(sorted(wanted - self._shards.keys()))
        if added := partitions - (self._partitions or set()):
            for partition, (first, end) in self._source.bounds(added).items():
                self.shard_of(partition).adopt(partition, first, end)
        self._source.read_from({each: self.shard_of(each).offsets[each] for each in partitions})
        self._partitions = partitions
        self._metrics.assigned(len(partitions))
        _log.info(f"reading partitions {sorted(partitions)}" if partitions else "standing by")

    def close(self) -> None:
        for name in list(self._shards):
            self._drop(name)
        self._partitions = None
        self._metrics.assigned(0)

    def _shard_name(self, partition: int) -> str:
        return f"partition-{partition}" if self._options.keyed else "all"

    def _open(self, names: list[str]) -> None:
        if not names:
            return
        options = self._options
        with ExitStack() as on_failure:
            transactors = {}
            for name in names:
                identity = f"streamdeen.{options.output_topic}.{name}"
                transactor = Transactor(options, identity, options.group_id)
                transactors[name] = on_failure.enter_context(closing(transactor))
            commits = recovery.latest_commits(options)
            recovery.check_sharding(options, commits)
            shards = [Shard(name, options, transactors[name], commits.get(name)) for name in names]
            on_failure.pop_all()
        for shard in shards:
            self._shards[shard.name] = shard
            self._metrics.restored(shard.name, shard.updater.networks)

    def _drop(self, name: str) -> None:
        shard = self._shards.pop(name)
        shard.close()
        self._metrics.forget(name, shard.updater.networks)
