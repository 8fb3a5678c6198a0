"""Check, while an instance stands by, that it could take over from the latest commits.

The check has a thread of its own, so that neither Kafka nor a hung mount can delay a takeover.
"""

import logging
import threading
from collections.abc import Mapping
from contextlib import closing

from streamdeen.clock import Clock
from streamdeen.daemon import recovery
from streamdeen.daemon.commits import parse_commits
from streamdeen.daemon.settings import ServeSettings
from streamdeen.errors import DamagedStateError, StateError, StreamdeenError
from streamdeen.kafka.consumer import TopicReader

_CHECK_SECONDS = 5.0
_POLL_SECONDS = 0.2
_log = logging.getLogger(__name__)


class StandbyCheck:
    """Follows the commits topic until it is closed, and looks for the checkpoints that it names."""

    def __init__(self, options: ServeSettings, clock: Clock) -> None:
        self._options, self._clock, self._stop = options, clock, threading.Event()
        self.problem: str | None = "it has not yet found the shared state"
        """Why this standby is not ready, or None if it is."""
        threading.Thread(target=self._run, name="standby", daemon=True).start()

    def close(self) -> None:
        self._stop.set()

    def _run(self) -> None:
        while not self._stop.is_set():
            try:
                with closing(TopicReader(self._options, [self._options.commit_topic])) as reader:
                    self._follow(reader)
            except StreamdeenError as error:
                _log.warning("%s; will check the shared state again", error)
                self._clock.sleep(_CHECK_SECONDS, self._stop)

    def _follow(self, reader: TopicReader) -> None:
        (topic,) = reader.describe().values()
        reader.read_from({each: at.start for each, at in reader.bounds(topic.partitions).items()})
        latest: dict[bytes | None, bytes | None] = {}
        while not self._stop.is_set():
            if polled := reader.poll(_POLL_SECONDS):
                latest |= {each.key: each.value for records in polled.values() for each in records}
                continue
            obstacle = self._obstacle(latest)
            # A later commit may have deleted the checkpoints, so there must have been none.
            if [each.lag for each in reader.positions().values()] == [0] * len(topic.partitions):
                self._report(obstacle)
                self._clock.sleep(_CHECK_SECONDS, self._stop)

    def _obstacle(self, latest: Mapping[bytes | None, bytes | None]) -> str | None:
        """Return what would keep this instance from going on after these commits, if anything."""
        options = self._options
        try:
            if commits := parse_commits(options.commit_topic, latest):
                recovery.check_sharding(options, commits)
            for name, commit in commits.items():
                named = [each for each in commit[:2] if isinstance(each, str)]
                recovery.store_of(options, name).check_usable(named)
        except DamagedStateError as error:
            return f"{error}. Give every instance the same --state, on shared storage"
        except StateError as error:
            return str(error)
        return None

    def _report(self, obstacle: str | None) -> None:
        problem = obstacle and f"it could not take over: {obstacle}"
        if problem and problem != self.problem:
            _log.error("this standby is not ready, since %s", problem)
        self.problem = problem
