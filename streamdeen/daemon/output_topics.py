"""Create the topics that the daemon writes to, and find out how much they take at a time."""

import logging
from typing import NamedTuple

from streamdeen.daemon.settings import ServeSettings
from streamdeen.errors import UnavailableError
from streamdeen.kafka import topics
from streamdeen.kafka.client import BATCH_BYTES
from streamdeen.kafka.compat.batches import MAX_MESSAGE_BYTES

_KAFKA_DEFAULT_BYTES = 2**20
_SMALLEST_GUESS = 1024
_SIZES = ("max.message.bytes", "segment.bytes")
_RETENTIONS = ("retention.ms", "retention.bytes")
_log = logging.getLogger(__name__)


class SizeLimits(NamedTuple):
    """The most bytes that a dead letter may have, and a batch of any records."""

    dead_letter: int
    batch: int


class OutputTopics:
    """Prepares the topics each time that the daemon connects."""

    def __init__(self, options: ServeSettings) -> None:
        self._options = options
        self._guess = _KAFKA_DEFAULT_BYTES
        """The limit of a topic whose settings this user may not read."""

    def prepare(self) -> SizeLimits:
        """Create any topic that is missing, and return the limits that the topics have now."""
        options = self._options
        large = {"max.message.bytes": str(MAX_MESSAGE_BYTES)}
        compacted = {**large, "cleanup.policy": "compact"}
        configs = {
            options.output_topic: {**compacted, "min.compaction.lag.ms": str(7 * 86400 * 1000)},
            options.commit_topic: {**compacted, "segment.ms": str(3600 * 1000)},
            options.dead_letter_topic: large,
        }
        if options.surprise_rate is not None:
            configs[options.surprise_topic] = large
        if options.live:
            configs[options.next_topic] = {**compacted, "segment.ms": str(3600 * 1000)}
        topics.create_missing(options, configs, replication_factor=options.replication_factor)
        actual = topics.configs_of(options, configs, [*_SIZES, *_RETENTIONS, "cleanup.policy"])
        _warn_if_commits_expire(options.commit_topic, actual.get(options.commit_topic, {}))
        limits = {topic: self._limit(actual.get(topic, {})) for topic in configs}
        return SizeLimits(
            dead_letter=min(limits[options.dead_letter_topic], MAX_MESSAGE_BYTES),
            batch=min(*limits.values(), BATCH_BYTES),
        )

    def learn_from(self, error: UnavailableError) -> None:
        """Lower the guess at unknown limits, if this error says that something was too large."""
        if "TooLarge" in str(error):
            self._guess = max(self._guess // 4, _SMALLEST_GUESS)

    def _limit(self, configs: dict[str, str]) -> int:
        """Return the most bytes that a topic with these settings takes at a time."""
        return min((int(configs[name]) for name in _SIZES if name in configs), default=self._guess)


def _warn_if_commits_expire(topic: str, configs: dict[str, str]) -> None:
    is_limited = any(configs.get(name) != "-1" for name in _RETENTIONS)
    if "delete" in configs.get("cleanup.policy", "") and is_limited:
        _log.warning(
            "%s deletes old records, so after a pause longer than its retention the daemon would "
            "not know which checkpoint to resume from. Set its cleanup.policy to compact",
            topic,
        )
