"""Decide when a shard commits.

A commit writes a checkpoint, so it can cost far more than the work that it publishes. Forecasts
that outweigh the state are committed at once. Anything less waits for long enough that such commits
take only a bounded share of the time.
"""

from typing import NamedTuple

from streamdeen.checkpoint.pacing import UnsavedWork
from streamdeen.clock import Clock

_IDLE_SECONDS, _IDLE_SHARE = 5.0, 0.05
"""Commits that publish no forecast are this far apart, and take at most this share of the time."""
_PROMPT_SHARE = 0.2
"""Those for forgetting, for what is live or for a few of many networks take at most this share."""
_LIVE_SECONDS = 1.0
"""Those for next partners and alarms are at least this far apart."""
_BACKLOG_SECONDS = 1.0
"""Windows that close in quick succession share a commit, for at least this long."""


class Waiting(NamedTuple):
    """What waits for a shard's next commit."""

    anything: bool = False  # if only offsets
    forecasts: bool = False
    tombstones: bool = False
    many_letters: bool = False  # as many dead letters as a transaction should hold
    request: bool = False  # to forget, which cannot be carried out until the forecasts have gone
    live: bool = False  # next partners, or alarms of open windows


class CommitPolicy:
    """Times one shard's commits, and says when the next is due. `work` is told of its forecasts."""

    def __init__(self, work: UnsavedWork, clock: Clock) -> None:
        self.work, self._clock = work, clock
        self._began = self._next_idle = self._next_partial = 0.0
        self._next_tombstones = self._next_in_backlog = self._next_live = 0.0

    def is_due(self, waiting: Waiting) -> bool:
        """Whether to commit now, when no more windows can close."""
        now = self._clock.monotonic()
        for_forecasts = waiting.forecasts and (
            now >= self._next_partial or waiting.request or self.work.is_worth_saving()
        )
        for_tombstones = waiting.tombstones and now >= self._next_tombstones
        is_overdue = waiting.anything and now >= self._next_idle
        for_next = waiting.live and (now >= self._next_live or waiting.request)
        return for_forecasts or for_tombstones or for_next or is_overdue or waiting.many_letters

    def is_due_in_backlog(self) -> bool:
        """Whether to commit now, although more windows may be waiting to close."""
        return self._clock.monotonic() > self._next_in_backlog and self.work.is_worth_saving()

    def closing_begins(self) -> None:
        """Note that a run of windows is about to close."""
        self._next_in_backlog = self._clock.monotonic() + _BACKLOG_SECONDS

    def commit_begins(self) -> None:
        self._began = self._clock.monotonic()

    def checkpoint_is_saved(self) -> None:
        """Note how long the checkpoint took, which a commit costs however little it publishes."""
        seconds = self._clock.monotonic() - self._began
        self._next_idle = self._began + max(_IDLE_SECONDS, seconds / _IDLE_SHARE)
        self._next_partial = self._began + seconds / _PROMPT_SHARE

    def commit_ends(self, *, forgot: bool) -> None:
        """Note a commit that went through, and whether it carried out a request to forget."""
        now = self._clock.monotonic()
        within_share = self._began + (now - self._began) / _PROMPT_SHARE
        if forgot:
            self._next_tombstones = within_share
        self._next_live = max(within_share, self._began + _LIVE_SECONDS)
        self._next_in_backlog = now + _BACKLOG_SECONDS
        self.work.clear()
