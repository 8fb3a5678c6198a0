"""Publish the next partners of the sources whose lists have changed, on the topic OUTPUT.next."""

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.arrays.resources import spans
from streamdeen.daemon.intake import IntakeResult
from streamdeen.daemon.settings import ServeSettings
from streamdeen.kafka.producer import OutgoingRecord
from streamdeen.pipeline import messages
from streamdeen.pipeline.updater import Update, Updater
from streamdeen.stream.events import networks_of, split_by
from streamdeen.stream.serialization import FORMATS

_SOURCES_AT_ONCE = 8192
_MOST_PARTS = 64


class NextTopic:
    """The sources of one shard that its next commit will publish. Without --live there are none.

    Such a source gets a message if the network still knows it, and otherwise a tombstone. So the
    topic has no key that the state does not account for.
    """

    def __init__(self, options: ServeSettings, updater: Updater) -> None:
        self._options, self._updater = options, updater
        self._due: dict[str, list[pa.Array]] = {}
        """By network, the ids of those sources, in parts that may overlap."""
        self._all_due: set[str] = set()

    @property
    def is_empty(self) -> bool:
        return not self._due

    def took(self, taken: IntakeResult) -> None:
        """Note the sources of events that were accepted. Undirected, both ends are sources."""
        if not self._options.live:
            return
        names, numbers = networks_of(events := taken.accepted())
        for number, own in split_by(events, numbers):
            for end in ["src"] if self._options.ordered else ["src", "dst"]:
                self._note(names[number], pc.unique(own[end]))

    def closed(self, update: Update) -> None:
        """Note the sources that a window has evicted."""
        if self._options.live and (evicted := update.stats.evicted_ids) is not None:
            self._note(update.name, messages.source_ids(evicted, self._options))

    def before_forgetting(self, name: str, sources: Sequence[str]) -> None:
        """Note these sources and all that a network has, since any list may name a vertex."""
        if not self._options.live:
            return
        self._note(name, pa.array(sources, pa.large_string()))
        if name not in self._all_due:
            self._note(name, self._updater.next_partners(name).sources())
            self._all_due.add(name)

    def records(self) -> Iterator[OutgoingRecord]:
        """Yield one record for each source that is due."""
        options, form = self._options, FORMATS[self._options.format]
        for name, parts in sorted(self._due.items()):
            partners, due = self._updater.next_partners(name), _distinct(parts).sort()
            is_known = partners.knows(due)
            for key in messages.next_keys(name, due.filter(~is_known)):
                yield OutgoingRecord(options.next_topic, key, None)
            known = due.filter(is_known)
            for sources in (known[span] for span in spans(len(known), _SOURCES_AT_ONCE)):
                lists = partners.lists(sources, options.top_k)
                keys = messages.next_keys(name, sources)
                for key, src, own in zip(keys, sources.to_pylist(), lists, strict=True):
                    message = messages.next_message(name, src, partners.time, own)
                    yield OutgoingRecord(options.next_topic, key, form.dumps(message))

    def committed(self) -> None:
        """Note that the `records` have been published."""
        self._due, self._all_due = {}, set()

    def _note(self, name: str, sources: pa.Array) -> None:
        parts = self._due.setdefault(name, [])
        parts.append(sources)
        if len(parts) > _MOST_PARTS and sum(map(len, parts[1:])) > len(parts[0]):
            parts[:] = [_distinct(parts)]


def _distinct(parts: list[pa.Array]) -> pa.Array:
    return pc.unique(pa.chunked_array(parts))
