"""Keep each shard's last committed forecasts for the threads that answer queries.

The loop replaces a shard's forecasts after each commit, and withdraws them when the shard closes.
Either is one assignment, and no forecast that a query reads is ever changed, so neither side waits
for the other. Only the live layers, in `fresh`, run ahead of the commits.
"""

from collections.abc import Callable
from http import HTTPStatus
from typing import NamedTuple, TypeVar

from streamdeen.daemon.fresh import FreshPartners
from streamdeen.daemon.shard import Shard
from streamdeen.forecast.live.partners import NextPartners
from streamdeen.pipeline.queries import ForecastView
from streamdeen.pipeline.updater import Updater

T = TypeVar("T")


class _Served(NamedTuple):
    """What one shard answers from."""

    views: dict[str, ForecastView | None]  # by network; None until it has closed a window
    fresh: FreshPartners | None  # None without --live


class QueryError(Exception):
    """A query cannot be answered. `code` names the cause for programs, and the text for people."""

    def __init__(self, status: HTTPStatus, code: str, message: str) -> None:
        super().__init__(message)
        self.status, self.code = status, code


class CommittedForecasts:
    """What this instance may answer queries from."""

    def __init__(self) -> None:
        self.ownership: Callable[[], dict[str, bool] | None] = lambda: None
        """Returns for each shard's name whether the group gives it to this instance, if known.

        It is asked for every query, since the loop hears nothing while it fits a window.
        """
        self._by_shard: dict[str, _Served] = {}

    def offer(
        self, shard: Shard, ahead: Updater | None = None, fresh: FreshPartners | None = None
    ) -> None:
        """Serve a shard's state, which must be just as it was committed.

        A network is served from `ahead` instead, if that has a later forecast of it.
        """
        if shard.is_catching_up:
            self.withdraw(shard.name)
            return
        before = self._by_shard.get(shard.name, _Served({}, None)).views
        views: dict[str, ForecastView | None] = {}
        for name in shard.updater.networks:
            updater = ahead if ahead and _is_later(ahead, shard.updater, name) else shard.updater
            network = updater.network(name)
            if network.start is None:
                views[name] = None
            elif (view := before.get(name)) and view.shows(network):
                views[name] = view
            else:
                working_set = updater.working_set(name)
                views[name] = ForecastView(name, network, updater.settings, working_set)
        self._by_shard = self._by_shard | {shard.name: _Served(views, fresh)}

    def serves(self, shard: str) -> bool:
        return shard in self._by_shard

    def withdraw(self, shard: str) -> None:
        self._by_shard = {name: each for name, each in self._by_shard.items() if name != shard}

    def view_of(self, network: str) -> ForecastView:
        """Return a network's committed forecast, or raise a `QueryError` that says why not."""
        # Adding partitions moves a network's key, and leaves its old state behind.
        return max(self._find(network, lambda x: x.views.get(network)), key=lambda x: x.start)

    def partners_of(self, network: str) -> NextPartners:
        """Return a network's live layer, or raise a `QueryError` that says why not."""

        def of_shard(served: _Served) -> NextPartners | None:
            if served.fresh is None:
                message = "next partners are forecast only by a daemon that was started with --live"
                raise QueryError(HTTPStatus.NOT_FOUND, "not_live", message)
            return served.fresh.of(network)

        return max(self._find(network, of_shard), key=lambda each: each.time)

    def _find(self, network: str, of_shard: Callable[[_Served], T | None]) -> list[T]:
        """Return what this instance's shards have of a network, or raise if they have nothing."""
        ownership, by_shard = self.ownership(), self._by_shard
        unavailable = HTTPStatus.SERVICE_UNAVAILABLE
        if ownership is None:
            message = "this instance is starting, or cannot reach its consumer group; try again"
            raise QueryError(unavailable, "not_ready", message)
        if not (own := [name for name, is_own in ownership.items() if is_own]):
            message = "this instance is a standby; ask one that is reading partitions"
            raise QueryError(unavailable, "standby", message)
        served = [by_shard[name] for name in own if name in by_shard]
        if found := [each for each in map(of_shard, served) if each]:
            return found
        if len(served) < len(own):
            message = "this instance is restoring its state from the last commit; try again"
            raise QueryError(unavailable, "not_ready", message)
        if any(network in each.views for each in served):
            message = f"no window of the network {network!r} has closed yet"
            raise QueryError(HTTPStatus.NOT_FOUND, "no_forecast", message)
        if len(own) < len(ownership):
            message = (
                f"this --keyed instance has only {', '.join(own)}, where there is no "
                f"network {network!r}; ask the other instances"
            )
            raise QueryError(HTTPStatus.MISDIRECTED_REQUEST, "wrong_instance", message)
        raise QueryError(
            HTTPStatus.NOT_FOUND, "unknown_network", f"there is no network {network!r}"
        )


def _is_later(one: Updater, other: Updater, name: str) -> bool:
    """Tell whether one updater has a later forecast of a network than the other, which has it."""
    start = one.network(name).start if one.has_network(name) else None
    other_start = other.network(name).start
    return start is not None and (other_start is None or start > other_start)
