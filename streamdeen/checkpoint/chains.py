"""Save an updater again and again, at a cost that follows what has happened since the last time.

Most checkpoints are a `Continuation`: a log of events, on top of a whole checkpoint and of earlier
logs. Those together are a chain. Two chains are kept, which have no file in common, and every save
extends both. So a damaged file leaves the same state whole in the other chain.

Opening a chain does its logs again. When even the shorter chain would take too long, the longer one
is replaced by a whole checkpoint. So the chains take turns, and the shorter is always opened first.
"""

from collections import Counter
from typing import Any, NamedTuple

from streamdeen.checkpoint.codec import Checkpoint, Continuation
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.pipeline import journal
from streamdeen.pipeline.journal import Journal, Log, Work
from streamdeen.pipeline.updater import Updater

MOST_WINDOWS, _MOST_IN_ALL, _MOST_PAIRS = 24, 400, 5_000_000
"""The shorter chain has fewer windows of any one network, of all networks, and pairs in them."""
_MOST_FILES = 256
_SHORT_LOG = 16_384
"""A log with fewer events is written again as part of the next, so that a chain has few files."""


class Saved(NamedTuple):
    """The names of the checkpoints that must be kept after a save."""

    newest: str
    fallback: str | None  # it has the same state, except after the first save


class _Chain(NamedTuple):
    earlier: list[str]  # the whole checkpoint, and the logs that the next one goes on from
    short_log: Log | None  # what the last checkpoint holds beyond those
    work: Work

    @property
    def is_too_long(self) -> bool:
        windows, pairs = self.work
        is_many = (
            max(windows.values(), default=0) >= MOST_WINDOWS or windows.total() >= _MOST_IN_ALL
        )
        return is_many or pairs >= _MOST_PAIRS or len(self.earlier) >= _MOST_FILES


class Chains:
    """Saves an updater in a store. `loaded` names the checkpoint that it was restored from."""

    def __init__(self, store: CheckpointStore, updater: Updater, loaded: str | None) -> None:
        self._store, self._updater, self._loaded = store, updater, loaded
        self._chains: list[_Chain] = []
        """The shorter comes last."""
        updater.journal = Journal()

    def save(self, source_position: dict[str, Any], *, afresh: bool = False) -> Saved:
        """Save the updater's state. After an error, this object must not be used again.

        With `afresh`, neither of the checkpoints goes back to anything that was written before.
        """
        store, updater, noted = self._store, self._updater, self._updater.journal
        assert noted is not None
        chains = [each._replace(work=each.work.plus(noted.work)) for each in self._chains]
        idle = updater.networks.keys() - chains[-1].work.windows.keys() if chains else set()
        files = set(store.names())
        if not (noted.is_whole and all(files.issuperset(each.earlier) for each in chains)):
            afresh = True
        if afresh:
            chains = []
        elif len(chains) == 2 and chains[-1].is_too_long:
            chains = chains[1:]

        names: list[str] = []
        try:
            if chains:
                log = noted.log()
                chains = [self._extended(each, log, source_position, names) for each in chains]
            for _ in range(2 if afresh else min(2 - len(chains), 1)):
                names.append(store.save(Checkpoint(updater.snapshot(), source_position), idle))
                chains.append(_Chain(names[-1:], None, Work(Counter(), 0)))
        except BaseException:
            store.delete(*names)
            raise
        self._chains, updater.journal = chains, Journal()
        return Saved(names[-1], names[0] if len(names) > 1 else self._loaded)

    def _extended(
        self, chain: _Chain, log: Log, source_position: dict[str, Any], names: list[str]
    ) -> _Chain:
        """Write a chain's next checkpoint, and append its name to `names`."""
        log = journal.joined([chain.short_log, log]) if chain.short_log else log
        frontier, accounts = self._updater.frontier, self._updater.alarms.accounts
        names.append(
            self._store.save(Continuation(chain.earlier, log, frontier, accounts, source_position))
        )
        if len(log.events) < _SHORT_LOG:
            return chain._replace(short_log=log)
        return chain._replace(earlier=[*chain.earlier, names[-1]], short_log=None)
