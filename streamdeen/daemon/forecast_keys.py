"""Keep track of the keys that a shard has on the forecast topic, and queue tombstones for them.

Most keys follow from the state, since each vertex has one. Two kinds do not. The keys of batches
are counted as they are published. The keys of vertices that were evicted without a tombstone are
called strays: nothing remembers them, so when their network is retired the topic is searched.
"""

import json
import logging
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from streamdeen.clock import Clock
from streamdeen.daemon.settings import ServeSettings
from streamdeen.errors import StreamdeenError
from streamdeen.forecast.network import Network
from streamdeen.kafka.consumer import read_all
from streamdeen.pipeline import messages
from streamdeen.pipeline.updater import Update
from streamdeen.stream.serialization import FORMATS

_RETRY_SECONDS = 30.0
_log = logging.getLogger(__name__)


class ForecastKeys:
    """The keys of one shard's networks.

    `saved` is the result of that method in the last commit. Without it, nothing is known of how the
    `published` networks were published, and the worst is assumed.
    """

    def __init__(
        self,
        options: ServeSettings,
        saved: Mapping[str, Any] | None,
        published: Mapping[str, Network],
        clock: Clock,
    ) -> None:
        if saved is None:
            batched = published if options.messages_per_record > 1 else {}
            most = {name: min(len(each.ids), options.max_sources) for name, each in batched.items()}
            saved = {"batches": most, "with_strays": published, "to_search": ()}
        self._options, self._clock = options, clock
        self._batches: dict[str, int] = dict(saved["batches"])
        """By network, how many keys of batches may hold a record."""
        self._with_strays: set[str] = set(saved["with_strays"])
        self._to_search: set[str] = set(saved["to_search"])
        """The retired networks whose strays are still to be found."""
        self._search: _Search | None = None
        self._tombstones: list[bytes] = []
        self._has_changed = False
        self._start_search()

    def saved(self) -> dict[str, Any]:
        """Return what a commit must keep. It names networks, but no vertex."""
        return {
            "batches": self._batches,
            "with_strays": sorted(self._with_strays),
            "to_search": sorted(self._to_search),
        }

    def records(self, update: Update) -> Iterator[tuple[bytes, bytes | None]]:
        """Yield the keys and values that publish a forecast, and take note of the keys."""
        options, name, evicted = self._options, update.name, update.stats.evicted_ids
        per_record = options.messages_per_record
        records = messages.records(update, options, FORMATS[options.format], per_record)
        batches, before = len(records) - 1 if per_record > 1 else 0, self._batches.pop(name, 0)
        if evicted is not None and options.tombstone_evicted:
            keys = messages.links_keys(name, messages.source_ids(evicted, options))
            # A batch beyond this forecast's last would keep the evicted vertices' messages too.
            yield from ((key, None) for key in keys + messages.batch_keys(name, before)[batches:])
            before = 0
        elif evicted is not None:
            self._with_strays.add(name)
        if most := max(batches, before):
            self._batches[name] = most
        yield from records

    def forget(self, name: str, sources: Sequence[str]) -> None:
        """Queue tombstones for some vertices, and for all batches, since any may name them."""
        self._tombstones += messages.links_keys(name, sources)
        self._tombstones += messages.batch_keys(name, self._batches.pop(name, 0))
        self._has_changed = True

    def retire(self, name: str, network: Network | None, *, is_behind: bool) -> None:
        """Queue tombstones for all of a network's keys, with that of its `window` message last.

        `is_behind` says that later forecasts have been published than `network` knows of.
        """
        self._tombstones += self._keys_of(name, network)
        self._batches.pop(name, None)
        if is_behind or name in self._with_strays:
            self._with_strays.discard(name)
            self._to_search.add(name)
        if name in self._to_search:
            self.close()  # a search that is under way might miss its latest keys
        self._has_changed = True

    def tombstones(self, published: Mapping[str, Network]) -> list[bytes]:
        """Return the keys that the next commit deletes, before it publishes any forecast.

        They include any strays that have been found, unless a `published` network uses them again.
        """
        if self._search and self._search.found is not None:
            for name, keys in self._search.found.items():
                in_use = self._keys_of(name, published[name]) if name in published else []
                self._tombstones += sorted(keys.difference(in_use))
                self._to_search.discard(name)
            self._search = None
        return self._tombstones

    @property
    def is_unsaved(self) -> bool:
        """Whether a request has changed anything since the last commit, or a search has ended."""
        return self._has_changed or (self._search is not None and self._search.found is not None)

    def committed(self) -> None:
        """Note that the queued tombstones have been published."""
        self._tombstones, self._has_changed = [], False
        self._start_search()

    def close(self) -> None:
        """Stop any search."""
        if self._search:
            self._search.stop.set()
        self._search = None

    def _keys_of(self, name: str, network: Network | None) -> list[bytes]:
        """Return every key that a network's state accounts for."""
        sources = messages.source_ids(network.ids, self._options) if network else []
        batches = messages.batch_keys(name, self._batches.get(name, 0))
        return [*messages.links_keys(name, sources), *batches, messages.window_key(name)]

    def _start_search(self) -> None:
        if self._to_search and self._search is None:
            self._search = _Search(self._options, set(self._to_search), self._clock)


class _Search:
    """Reads the forecast topic in the background, to find the keys that some networks still have.

    `found` is None until it has finished.
    """

    def __init__(self, options: ServeSettings, networks: Collection[str], clock: Clock) -> None:
        self._options, self._networks, self._clock = options, networks, clock
        self.found: dict[str, set[bytes]] | None = None
        self.stop = threading.Event()
        threading.Thread(target=self._run, name="strays", daemon=True).start()

    def _run(self) -> None:
        topic = self._options.output_topic
        while self.found is None and not self.stop.is_set():
            try:
                self.found = self._read()
            except StreamdeenError as error:
                if "AuthorizationFailed" in str(error):
                    _log.warning(
                        "the keys of any vertices that a retired network had evicted stay on %s, "
                        "since this user may not read it. Grant Read on it for later requests",
                        topic,
                    )
                    self.found = {name: set() for name in self._networks}
                else:
                    _log.warning("%s; will look for a retired network's keys again", error)
                    self._clock.sleep(_RETRY_SECONDS, self.stop)

    def _read(self) -> dict[str, set[bytes]] | None:
        """Return by network the keys whose last record is no tombstone, or None if stopped."""
        found: dict[str, set[bytes]] = {name: set() for name in self._networks}
        for records in read_all(self._options, self._options.output_topic):
            if self.stop.is_set():
                return None
            for record in records:
                # The key may be another network's, or anything that another producer has written.
                with suppress(ValueError, TypeError, LookupError, RecursionError):
                    keys = found[json.loads(record.key)[1]]
                    (keys.discard if record.value is None else keys.add)(record.key)
        return found
