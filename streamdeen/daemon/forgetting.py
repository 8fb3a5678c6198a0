"""Carry out requests to forget on one shard, once `barriers` has given them their turn."""

import logging
from typing import Any

from streamdeen.daemon.history_window import HistoryWindow
from streamdeen.daemon.intake import Forgotten
from streamdeen.daemon.next_topic import NextTopic
from streamdeen.daemon.outbox import Outbox
from streamdeen.daemon.settings import ServeSettings
from streamdeen.forecast.network import Network
from streamdeen.kafka.forget_requests import ForgetRequest
from streamdeen.pipeline.forgetting import Unwanted
from streamdeen.pipeline.updater import Updater

_log = logging.getLogger(__name__)


class Forgetting:
    """Removes what requests name from a shard's state, and reports each once it is committed."""

    def __init__(
        self,
        options: ServeSettings,
        updater: Updater,
        outbox: Outbox,
        next_topic: NextTopic,
        history: HistoryWindow,
    ) -> None:
        self._options, self._updater = options, updater
        self._outbox, self._next, self._history = outbox, next_topic, history
        self._uncommitted: list[dict[str, Any]] = []
        """The log fields of each request that awaits its commit."""

    @property
    def awaits_commit(self) -> bool:
        """Whether the last checkpoints still hold something that has been forgotten."""
        return bool(self._uncommitted)

    def committed(self) -> None:
        """Note that no checkpoint holds what has been forgotten any more."""
        for fields in self._uncommitted:
            _log.info("carried out a request to forget", extra={"fields": fields})
        self._uncommitted = []

    def carry_out(self, request: ForgetRequest) -> Forgotten | None:
        """Remove what a request names, and queue its tombstones."""
        options, outbox, name = self._options, self._outbox, request.network
        network = self._network(name)
        is_known = network is not None or outbox.has_published(name)
        if options.keyed and not is_known:
            return None  # it is another shard's, whose later forecasts no tombstone may follow
        is_behind = outbox.is_ahead_of(name, network)
        self._history.discard_copy()
        if request.vertices is None:
            self._next.before_forgetting(name, ())
            removed = self._updater.retire(name)
            outbox.retire(name, network, is_behind=is_behind)
        else:
            unwanted = Unwanted.of(request.vertices, request.side, options)
            self._next.before_forgetting(name, unwanted.src)
            removed = self._updater.forget(name, unwanted)
            outbox.forget(name, unwanted.src)
        left = self._network(name)
        is_emptied = left is None or (removed.vertices > 0 and not len(left.ids))
        if is_emptied and outbox.has_published(name):  # its vertices' tombstones are queued
            outbox.retire(name, None, is_behind=is_behind)

        fields = {"request": request.id, "network_found": is_known, **removed._asdict()}
        self._uncommitted.append(fields)
        if missing := sorted(set(options.input_topic) - request.ends.keys()):
            _log.warning(
                "a request to forget was not sent to %s, so its place among the events there is "
                "only a guess. Repeat `forget` with a --topic for each input topic",
                " and ".join(missing),
                extra={"fields": {"request": request.id}},
            )
        return Forgotten(name, None if left is None else len(left.ids))

    def _network(self, name: str) -> Network | None:
        return self._updater.network(name) if self._updater.has_network(name) else None
