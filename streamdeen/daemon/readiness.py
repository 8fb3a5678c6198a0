"""Decide whether the daemon is doing its job, for /readyz and the metric `streamdeen_ready`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from streamdeen.daemon.health import Health
from streamdeen.daemon.refusals import RefusalMonitor
from streamdeen.daemon.shard import Shard
from streamdeen.errors import UnavailableError


class _FailedCommit(NamedTuple):
    checkpoint: str | None  # the last that was known to be committed
    had_forecasts: bool


class Readiness:
    """It outlives the clients, since connecting again does not show that a commit would work."""

    def __init__(self, health: Health) -> None:
        self.health, self.refusals = health, RefusalMonitor()
        self._failed: dict[str, _FailedCommit] = {}
        self._has_joined = False

    def follow(self, shards: list[Shard] | None) -> None:
        """Note which shards are open. None says that the group has not answered."""
        self._has_joined = shards is not None
        if shards is None:
            return
        # A shard that opens at a later checkpoint was committed after all, here or elsewhere.
        checkpoints = {shard.name: shard.checkpoint for shard in shards}
        self._failed = {
            name: failed
            for name, failed in self._failed.items()
            if name in checkpoints and checkpoints[name] == failed.checkpoint
        }
        if not shards:
            self.refusals.forget_recent()

    @contextmanager
    def committing(self, shard: Shard) -> Iterator[None]:
        """Remember a failure, until a commit gets as far as the one that failed."""
        has_forecasts, earlier = bool(shard.updates), self._failed.pop(shard.name, None)
        awaits_forecasts = earlier is not None and earlier.had_forecasts
        try:
            yield
        except UnavailableError:
            self._failed[shard.name] = _FailedCommit(
                shard.checkpoint, has_forecasts or awaits_forecasts
            )
            raise
        if awaits_forecasts and not has_forecasts:
            self._failed[shard.name] = _FailedCommit(shard.checkpoint, had_forecasts=True)

    def report(self, *, answered: bool) -> None:
        """Publish the verdict. `answered` says whether Kafka answered the last request."""
        problems = {
            "it cannot commit": bool(self._failed),
            "Kafka does not answer, or refuses it": not answered,
            "it has not joined its consumer group": not self._has_joined,
            "it refuses nearly all events": self.refusals.refuses_nearly_all,
        }
        self.health.problem = next((text for text, holds in problems.items() if holds), None)
        self.health.beat()
