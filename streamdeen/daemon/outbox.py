"""Hold what a shard will publish in its next commit, and remember what it has published before.

A shard that falls back from a damaged checkpoint reads some of its input again. The outbox leaves
out the forecasts, alarms and dead letters that this makes a second time.
"""

import json
from collections.abc import Iterator, Mapping, Sequence

from streamdeen.clock import Clock
from streamdeen.daemon.commits import Commit
from streamdeen.daemon.forecast_keys import ForecastKeys
from streamdeen.daemon.settings import ServeSettings
from streamdeen.forecast.network import Network
from streamdeen.kafka.dead_letters import Refusal, dead_letter
from streamdeen.kafka.producer import OutgoingRecord
from streamdeen.pipeline.alarms.account import Surprises
from streamdeen.pipeline.surprise_messages import surprise_key, surprise_messages
from streamdeen.pipeline.updater import Update
from streamdeen.stream.serialization import FORMATS

_MOST_LETTERS = 20_000
_MOST_LETTER_BYTES = 32 * 2**20


class Outbox:
    """The dead letters, tombstones, forecasts and alarms of one shard, from its last `commit` on.

    `served` are the networks that may have records on the forecast topic. `letter_limit` is the
    most bytes that a dead letter may have. Partitions are given by name.
    """

    def __init__(
        self,
        options: ServeSettings,
        commit: Commit | None,
        served: Mapping[str, Network],
        letter_limit: int,
        clock: Clock,
    ) -> None:
        self._options, self._letter_limit = options, letter_limit
        self._letters_sent_until = dict(commit.offsets) if commit else {}
        self._published = dict(commit.forecasts) if commit else {}
        self._keys = ForecastKeys(options, commit.keys if commit else None, served, clock)
        self._alarms_until = dict(commit.alarms or {}) if commit else {}
        self._alarms_repeat_until: dict[str, float] = {}
        self.updates: list[Update] = []
        self.alarms: list[tuple[str, Surprises]] = []
        """By network, those of the `updates` and of open windows, in the order of raising."""
        self._letters: list[OutgoingRecord] = []
        self._letter_bytes = 0

    @property
    def is_empty(self) -> bool:
        return not (self.updates or self.alarms or self._letters or self.has_tombstones)

    @property
    def is_full(self) -> bool:
        """Whether so many dead letters wait that they should be sent now."""
        return len(self._letters) > _MOST_LETTERS or self._letter_bytes > _MOST_LETTER_BYTES

    @property
    def has_tombstones(self) -> bool:
        """Whether a request to forget, or the search that followed one, awaits a commit."""
        return self._keys.is_unsaved

    def add_forecast(self, update: Update) -> None:
        """Queue a forecast, unless it has been published before."""
        if update.start > self._published.get(update.name, update.start - 1):
            self._published[update.name] = update.start
            self.updates.append(update)
            if update.stats.surprises:
                self.add_alarms(update.name, update.stats.surprises)

    def add_alarms(self, name: str, surprises: Surprises) -> None:
        """Queue a network's alarms, apart from any that have been published before."""
        if name in self._alarms_repeat_until:
            surprises = surprises.after(self._alarms_repeat_until[name])
        self.alarms.append((name, surprises))
        if times := [each["time"] for each in surprises.published if "time" in each]:
            self._alarms_until[name] = max(*times, self._alarms_until.get(name, times[0]))

    def expect_repeats(self) -> None:
        """Note that the state has fallen back, and no longer knows of the latest alarms."""
        self._alarms_repeat_until = dict(self._alarms_until)

    def add_letters(self, partition: str, refusals: list[Refusal]) -> list[Refusal]:
        """Queue a dead letter for each refusal that has not had one, and return those refusals."""
        settled = self._letters_sent_until.get(partition, 0)
        refusals = [each for each in refusals if each.record.offset >= settled]
        for refusal in refusals:
            letter = dead_letter(refusal, self._options.dead_letter_topic, self._letter_limit)
            self._letters.append(letter)
            self._letter_bytes += len(letter.key or b"") + len(letter.value or b"")
        return refusals

    def forget(self, name: str, sources: Sequence[str]) -> None:
        """Queue tombstones for some vertices of a network."""
        self._keys.forget(name, sources)

    def retire(self, name: str, network: Network | None, *, is_behind: bool) -> None:
        """Queue tombstones for a network, as `ForecastKeys.retire` does, and let it start anew."""
        self._keys.retire(name, network, is_behind=is_behind)
        for by_network in (self._published, self._alarms_until, self._alarms_repeat_until):
            by_network.pop(name, None)

    def has_published(self, name: str) -> bool:
        return name in self._published

    def is_ahead_of(self, name: str, network: Network | None) -> bool:
        """Whether a later forecast of a network has been published than this state of it made."""
        if name not in self._published:
            return False
        return network is None or network.start is None or network.start < self._published[name]

    def has_letters_beyond(self, offsets: Mapping[str, int]) -> bool:
        """Whether an earlier commit had read further than these offsets."""
        return any(offsets.get(key, at) < at for key, at in self._letters_sent_until.items())

    def restart_letters(self, partition: str) -> None:
        """Note that a partition's offsets now stand for other records."""
        self._letters_sent_until.pop(partition, None)

    def rewind(self, networks: Mapping[str, Network]) -> None:
        """Let these networks publish again the windows that they have reopened."""
        for name, network in networks.items():
            if network.start is not None and name in self._published:
                self._published[name] = min(self._published[name], network.start)
        self._alarms_until, self._alarms_repeat_until = {}, {}

    def records(self, networks: Mapping[str, Network]) -> Iterator[OutgoingRecord]:
        """Yield what is queued. `networks` are those that have a forecast, and need their keys."""
        options, form = self._options, FORMATS[self._options.format]
        yield from self._letters
        for key in self._keys.tombstones(networks):
            yield OutgoingRecord(options.output_topic, key, None)
        for update in self.updates:
            for key, value in self._keys.records(update):
                yield OutgoingRecord(options.output_topic, key, value)
        for name, surprises in self.alarms:
            for message in surprise_messages(name, surprises, options):
                yield OutgoingRecord(
                    options.surprise_topic, surprise_key(name), form.dumps(message)
                )

    def commit_record(
        self, shard: str, checkpoint: str, previous: str | None, offsets: Mapping[str, int]
    ) -> OutgoingRecord:
        """Return the record that ends a transaction. All of `records` must have been taken."""
        for partition, offset in offsets.items():
            sent = self._letters_sent_until.get(partition, 0)
            self._letters_sent_until[partition] = max(offset, sent)
        commit = Commit(
            checkpoint,
            previous,
            self._letters_sent_until,
            self._published,
            self._keys.saved(),
            self._alarms_until,
        )
        body = json.dumps(commit._asdict())
        return OutgoingRecord(self._options.commit_topic, shard.encode(), body.encode())

    def committed(self) -> None:
        """Note that everything that was queued has been published."""
        self.updates, self.alarms, self._letters, self._letter_bytes = [], [], [], 0
        self._keys.committed()

    def close(self) -> None:
        self._keys.close()
