"""Create the topics that the daemon writes to, and find out how much they take at a time."""

from typing import NamedTuple

from streamdeen.daemon.settings import ServeSettings
from streamdeen.errors import UnavailableError
from streamdeen.kafka import topics
from streamdeen.kafka.client import BATCH_BYTES
from streamdeen.kafka.compat.batches import MAX_MESSAGE_BYTES

_KAFKA_DEFAULT_BYTES = 2**20
_SMALLEST_GUESS = 1024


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
        limits = dict.fromkeys(configs, self._guess) | topics.largest_batches(options, configs)
        return SizeLimits(
            dead_letter=min(limits[options.dead_letter_topic], MAX_MESSAGE_BYTES),
            batch=min(*limits.values(), BATCH_BYTES),
        )

    def learn_from(self, error: UnavailableError) -> None:
        """Lower the guess at unknown limits, if this error says that something was too large."""
        if "TooLarge" in str(error):
            self._guess = max(self._guess // 4, _SMALLEST_GUESS)
