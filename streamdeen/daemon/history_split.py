"""Warm-start `serve --keyed`: share the networks of a replayed history among the partitions.

The first instance does it for all, under the directory's lock. The whole state is deleted last, so
after an interruption the next start does it again, and no shard opens until it is done.
"""

import logging
import zlib
from collections.abc import Callable, Collection, Mapping

from kafka.partitioner import murmur2

from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import CheckpointStore, resume
from streamdeen.daemon.claims import Claims
from streamdeen.daemon.recovery import store_of
from streamdeen.daemon.settings import ServeSettings
from streamdeen.kafka.sampling import sample_topic
from streamdeen.stream.events import Events

_PARTITIONERS: dict[str, Callable[[bytes], int]] = {
    "Kafka's Java producer": lambda key: murmur2(key) & 0x7FFFFFFF,
    "librdkafka": zlib.crc32,
}
"""How the usual clients hash a key. The first is assumed unless the input speaks for another."""
_log = logging.getLogger(__name__)


def split_history(options: ServeSettings, count: int) -> None:
    """Split any state that `replay` or Python left in --state among `count` partitions."""
    whole = CheckpointStore(options.state)
    if not whole.names():
        return
    stores = [store_of(options, f"partition-{number}") for number in range(count)]
    with whole.locked(wait=True):
        if not (names := whole.names()) or any(map(_has_served, stores)):
            return
        name, history = whole.load(names)
        if "serve" in history.source_position:
            return
        resume(history, options.forecasting())  # which refuses other settings, while none is lost
        places = _places(options, history.snapshot.networks, count)
        for number, store in enumerate(stores):
            part = _part_of(history, {each for each, place in places.items() if place == number})
            _claim(Claims(options.state, number, count, options.grid), part.snapshot.held, options)
            saved = store.save(part)
            store.purge(saved, saved)
        whole.clear(last=name)


def _has_served(store: CheckpointStore) -> bool:
    names = store.names()
    return bool(names) and "serve" in store.load(names)[1].source_position


def _places(options: ServeSettings, networks: Collection[str], count: int) -> dict[str, int]:
    """Return each network's partition: where the input has it, or else where its key belongs."""
    seen: dict[str, int] = {}
    for topic in options.input_topic:
        seen |= sample_topic(options, topic).partition_by_network

    def place(network: str, client: str) -> int:
        return _PARTITIONERS[client](network.encode()) % count

    client = max(
        _PARTITIONERS, key=lambda each: sum(place(name, each) == at for name, at in seen.items())
    )
    _log.info(
        f"sharing the history's networks among {count} partitions: {len(seen.keys() & networks):,} "
        f"as they are in the input, and the others as {client} would"
    )
    return {name: seen.get(name, place(name, client)) for name in networks}


def _part_of(history: Checkpoint, names: set[str]) -> Checkpoint:
    snapshot = history.snapshot
    networks = {name: each for name, each in snapshot.networks.items() if name in names}
    held = {name: snapshot.held[name] for name in networks}
    accounts = {name: each for name, each in snapshot.accounts.items() if name in names}
    return history._replace(
        snapshot=snapshot._replace(networks=networks, held=held, accounts=accounts)
    )


def _claim(claims: Claims, held: Mapping[str, Events], options: ServeSettings) -> None:
    """Claim the history's open windows, so that no other partition forecasts them too."""
    for name, events in held.items():
        for start in sorted(set(options.grid.starts(events["time"].to_numpy()).tolist())):
            claims.claim(name, start)
