"""Keep the accounts of an updater's networks, and the watches on their open windows."""

from collections.abc import Collection, Iterator, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.forecast.surprises.detector import Detector
from streamdeen.pipeline.alarms import account
from streamdeen.pipeline.alarms.account import Account, Surprises
from streamdeen.pipeline.alarms.watch import Sightings, Watch
from streamdeen.pipeline.window_processor import WindowProcessor
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, folded
from streamdeen.stream.windows import WindowBuffer


class AlarmDesk:
    """Raises the alarms of all networks. Only `accounts` are state; a watch can be built again."""

    def __init__(self, settings: Settings, accounts: Mapping[str, Account]) -> None:
        self._settings, self.accounts = settings, dict(accounts)
        self.ignored: pa.Array | None = None
        self._given: pa.Array | None = None  # the same, before --fold-case
        self._watches: dict[str, dict[int, Watch]] = {}

    def copy(self) -> "AlarmDesk":
        """Return a desk that goes on from here and leaves this one as it is."""
        other = AlarmDesk(self._settings, self.accounts)
        other.ignored, other._given = self.ignored, self._given
        return other

    def ignore(self, ids: pa.Array | None) -> None:
        """From now on, leave out the events of these ids, in the open windows too."""
        if ids is not self._given:
            is_folded = ids is not None and self._settings.fold_case
            self._given, self.ignored, self._watches = ids, folded(ids) if is_folded else ids, {}

    def ignored_in(self, events: Events) -> pa.Array | None:
        """Return those of the ignored ids that these events have, or None if there are none."""
        if self.ignored is None:
            return None
        ends = pa.chunked_array([*events["src"].chunks, *events["dst"].chunks], pa.large_string())
        found = pc.unique(ends.filter(pc.is_in(ends, self.ignored)))
        return found if len(found) else None

    def on_arrival(
        self, name: str, processor: WindowProcessor, held: WindowBuffer, most_windows: int
    ) -> Iterator[Surprises]:
        """Judge the events that a network's first open windows have gained since the last call."""
        if (first := processor.network.start) is None:
            return
        watches = self._watches.setdefault(name, {})
        for start in held.starts(first)[:most_windows]:
            if start not in watches:
                watches[start] = processor.watch(start, self.ignored)
            if (watch := watches[start]).events < held.size(start):
                found = watch.add(held.after(start, watch.events))
                self.accounts[name], alarms = account.raise_alarms(self._of(name), watch, found)
                if alarms.published:
                    yield alarms

    def on_close(
        self, name: str, watch: Watch, sightings: list[Sightings], learned: Detector
    ) -> Surprises:
        """Return the alarms that a closing window has yet to raise."""
        self.accounts[name], alarms = account.close_window(
            self._of(name), watch, sightings, learned
        )
        return alarms

    def network_changed(self, name: str) -> None:
        """Drop a network's watches, since its forecast or its held events are no longer theirs."""
        self._watches.pop(name, None)

    def forget(self, name: str, ids: Collection[str] | None) -> None:
        """Remove these ids from a network's account, or with None the whole account."""
        self.network_changed(name)
        if (before := self.accounts.pop(name, None)) and ids is not None:
            self.accounts[name] = before.without(ids)

    def _of(self, name: str) -> Account:
        return self.accounts.get(name) or account.new_account(self._settings.surprise_rate or 0.0)
