"""Keep the live layers that answer queries up to date with every record that has been fetched.

The daemon's loop takes no record while it fits a window or commits, but another thread goes on
fetching them. So queries have their own copy of each network's layer, which is shown the records as
they arrive. It cannot know which events the loop will refuse. After each commit it is therefore
checked against the committed layer, and copied again if they differ.
"""

import threading
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from kafka import TopicPartition

from streamdeen.clock import Clock
from streamdeen.daemon.intake import FUTURE_SECONDS
from streamdeen.daemon.settings import ServeSettings
from streamdeen.forecast.live.partners import NextPartners
from streamdeen.kafka.consumer import Record
from streamdeen.kafka.input_records import new_decoder, read_records
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.events import Events, concatenate, group_rows, networks_of, take_rows


class _Shown(NamedTuple):
    """Events of one network that queries have seen."""

    partition: TopicPartition
    offsets: np.ndarray  # of each event's record
    events: Events


class FreshPartners:
    """The live layers of one shard, as queries see them."""

    def __init__(self, options: ServeSettings, updater: Updater, clock: Clock) -> None:
        self._updater, self._clock, self._decoder = updater, clock, new_decoder(options, clock)
        self._empty = Updater(updater.settings).next_partners("")
        self._empty.lists([""], 1)  # so that no query waits for the kernels to be loaded
        self._lock = threading.Lock()
        self._served: dict[str, NextPartners] = {}
        self._origins: dict[str, NextPartners] = {}
        """The committed layer that each was copied from."""
        self._uncommitted: dict[str, list[_Shown]] = defaultdict(list)
        self._shown_until: dict[TopicPartition, int] = {}

    def of(self, network: str) -> NextPartners | None:
        """Return a network's layer, or None if it has had no event."""
        layer = self._served.get(network)
        return layer if layer and layer.time > -np.inf else None

    def show(self, partition: TopicPartition, records: list[Record]) -> None:
        """Count the events of records that have just been fetched."""
        first = self._shown_until.get(partition, 0)  # after a rebalance, some are fetched again
        if not (records := [each for each in records if each.offset >= first]):
            return
        self._shown_until[partition] = records[-1].offset + 1
        horizon = self._clock.time() + FUTURE_SECONDS
        decoded = read_records(records, self._decoder).decoded
        events, offsets = decoded.events, np.array([each.offset for each in records])
        names, numbers = networks_of(events)
        times = events["time"].to_numpy()
        is_usable = ~self._updater.self_loops(events) & (times <= horizon)
        with self._lock:
            for number, rows in group_rows(np.where(is_usable, numbers, -1)):
                if number < 0 or not self._has_room_for(name := names[number]):
                    continue
                own = take_rows(events, rows)
                self._uncommitted[name].append(
                    _Shown(partition, offsets[decoded.records[rows]], own)
                )
                layer = self._served.get(name) or self._empty.copy()
                layer.add(own)
                self._served[name] = layer

    def follow(self, offsets: Mapping[TopicPartition, int]) -> None:
        """Agree with the updater, which has just been committed with these offsets."""
        for name in {*self._updater.networks, *self._served.copy()}:
            is_known = self._updater.has_network(name)
            origin = self._updater.next_partners(name) if is_known else self._empty
            # The copy is made outside the lock, so that records go on being shown meanwhile.
            layer = None if self._agrees(name, origin, offsets) else origin.copy()
            with self._lock:
                if layer:
                    layer.add(concatenate(each.events for each in self._uncommitted[name]))
                    self._served[name], self._origins[name] = layer, origin
                if not (is_known or self._uncommitted[name]):
                    for each in (self._served, self._origins, self._uncommitted):
                        each.pop(name, None)

    def _agrees(
        self, name: str, origin: NextPartners, offsets: Mapping[TopicPartition, int]
    ) -> bool:
        """Drop a network's events that are committed, and tell whether `origin` has just those."""
        with self._lock:
            later = []
            for partition, own, events in self._uncommitted[name]:
                if (is_later := own >= offsets.get(partition, 0)).any():
                    later.append(_Shown(partition, own[is_later], events.filter(is_later)))
            self._uncommitted[name] = later
            expected = origin.events + sum(len(each.events) for each in later)
            return self._origins.get(name) is origin and self._served[name].events == expected

    def _has_room_for(self, name: str) -> bool:
        return name in self._served or len(self._served) < self._updater.settings.max_networks
