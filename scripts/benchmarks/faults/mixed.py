"""Let accidents of every kind befall a live deployment, and then look for every good event."""

import sys
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack, closing
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.faults.accidents import Accident, Accidents
from benchmarks.faults.deployment import NETWORKS, OUTPUT, WINDOW, Deployment, GoodEvent
from benchmarks.harness import Subscriber, wait_for
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.kafka.dead_letters import resend
from streamdeen.stream.unpacking import loads

SCHEDULE: dict[Accident, int] = {
    Accidents.one_event_ahead: 10,
    Accidents.a_batch_ahead: 10,
    Accidents.a_fast_producer: 3,
    Accidents.a_slow_producer: 2,
    Accidents.a_pause_and_then_a_lag: 3,
    Accidents.the_stream_catches_up: 1,
    Accidents.a_record_that_unpacks_to_34_mib: 8,
    Accidents.a_record_too_large_for_a_letter: 8,
    Accidents.a_header_that_is_not_utf8: 8,
    Accidents.nonsense: 5,
    Accidents.late_events_of_many_networks: 5,
    Accidents.events_on_the_wrong_partition: 5,
    Accidents.a_kill: 7,
    Accidents.a_kill_during_a_commit: 8,
    Accidents.a_stop: 2,
    Accidents.a_freeze: 3,
    Accidents.a_busy_metrics_port: 1,
    Accidents.an_unreadable_secret: 1,
    Accidents.the_input_leader_dies: 2,
    Accidents.the_output_leader_dies: 2,
    Accidents.the_transaction_coordinator_dies: 2,
    Accidents.the_group_coordinator_dies: 1,
    Accidents.commits_are_refused: 2,
    Accidents.a_quota_of_100_kb_a_second: 1,
    Accidents.the_password_is_rotated: 2,
    Accidents.an_input_topic_is_recreated: 1,
}
"""How often each accident happens in a run."""


class Outcome(NamedTuple):
    """What a run sent, and what became of it."""

    faults: int
    good_events: int
    good_events_lost: int
    counted_twice: int
    folded_in_afterwards: int  # these are in the state, but missed their own window's forecast
    forecasts: int
    messages_repeated: int
    dead_letters_amiss: int
    most_checkpoints: int
    longest_wait_seconds: int

    @property
    def is_sound(self) -> bool:
        faults = self.good_events_lost, self.counted_twice, self.messages_repeated
        return not any([*faults, self.dead_letters_amiss])


def run(
    folder: Path, schedule: Mapping[Accident, int], seed: int, *, keyed: bool
) -> tuple[Outcome, dict[str, float]]:
    """Run the accidents in a random order, and return the outcome.

    Also return, for each kind of accident, the longest that a network went without a forecast.
    """
    random = np.random.default_rng(seed)
    order = [accident for accident, count in schedule.items() for _ in range(count)]
    # Recovering publishes again whatever was forecast for the future, so this one goes first.
    order = [
        Accidents.a_frontier_in_the_future,
        *(order[i] for i in random.permutation(len(order))),
    ]
    with ExitStack() as stack:
        site = Deployment(folder, stack, keyed=keyed)
        accidents, began = Accidents(site, random), []
        site.wait_for_forecast()
        for number, accident in enumerate(order, 1):
            name = accident.__name__.replace("_", " ")
            print(
                f"{time.strftime('%X')} {number}/{len(order)} {name}", file=sys.stderr, flush=True
            )
            began.append((time.monotonic(), name))
            accident(accidents)
            time.sleep(random.uniform(0, 1))
        site.wait_for_forecast()
        waits = _longest_waits(began, site.forecast_times)
        _finish(site)
        return _outcome(site, len(order), accidents.unreadable, max(waits.values())), waits


def _longest_waits(
    began: list[tuple[float, str]], forecast_times: Mapping[str, list[float]]
) -> dict[str, float]:
    """A network's wait counts for every accident that was under way during any of it."""
    gaps = [gap for times in forecast_times.values() for gap in pairwise(times)]
    waits: dict[str, float] = {}
    for (start, name), (end, _) in pairwise([*began, (time.monotonic(), "")]):
        during = (later - earlier for earlier, later in gaps if earlier < end and later > start)
        waits[name] = max([waits.get(name, 0), *during])
    return waits


def _finish(site: Deployment) -> None:
    """Resend what came on the wrong partition, and close the last windows."""
    for _ in range(3):
        site.wait_for_forecast()
        resend(site.connection, f"{OUTPUT}.dead-letters", "wrong_partition")
    time.sleep(2 * WINDOW)
    site.wait_for_both()
    site.running.close()
    last = {event.network: event.time for event in site.producer.sent}

    def all_closed() -> bool:
        windows = (loads(e.value) for e in site.subscriber.read() if e.key.startswith(b'["window"'))
        reached = {each["network"]: each["window_start"] for each in windows}
        return all(reached[network] > last[network] for network in NETWORKS)

    wait_for(all_closed, "the wall clock to close the last windows")
    for instance in site.instances:
        instance.close()


def _outcome(site: Deployment, faults: int, unreadable: int, longest_wait: float) -> Outcome:
    good, messages = site.producer.sent, site.subscriber.messages()
    keys = Counter((each["network"], each["window_start"], each.get("src")) for each in messages)
    windows = [each for each in messages if each["type"] == "window"]
    sent = Counter((each.network, each.time // WINDOW * WINDOW) for each in good)
    counted = Counter[tuple[str, float]]()
    for each in (each for each in windows if each["network"] in NETWORKS):
        counted[each["network"], each["window_start"] - WINDOW] += each["closed"]["events"]
    meetings = _meetings(site.state, good)

    with closing(Subscriber(site.cluster.servers, f"{OUTPUT}.dead-letters")) as reader:
        wait_for(reader.read, "the dead letters")
        headers = [dict(each.headers) for each in reader.read()]
    origins = [(e["partition"], e["offset"]) for e in headers if e["reason"] == b"unreadable"]
    return Outcome(
        faults=faults,
        good_events=len(good),
        good_events_lost=int((meetings == 0).sum()),
        counted_twice=(counted - sent).total() + int((meetings > 1).sum()),
        folded_in_afterwards=(sent - counted).total() - int((meetings == 0).sum()),
        forecasts=len(windows),
        messages_repeated=keys.total() - len(keys),
        dead_letters_amiss=abs(len(set(origins)) - unreadable) + len(origins) - len(set(origins)),
        most_checkpoints=site.most_checkpoints,
        longest_wait_seconds=round(longest_wait),
    )


def _meetings(state: Path, events: list[GoodEvent]) -> np.ndarray:
    """In how many windows each event's pair has met, according to the last checkpoints."""
    stores = [CheckpointStore(each) for each in sorted(state.glob("partition-*")) or [state]]
    counts = []
    for store in stores:
        for name, network in store.load(store.names())[1].snapshot.networks.items():
            if name not in NETWORKS or (
                len(stores) > 1 and store is not stores[NETWORKS.index(name)]
            ):
                continue
            ends = zip(*((e.src, e.dst) for e in events if e.network == name), strict=True)
            src, dst = (
                pc.index_in(pa.array(ids, pa.large_string()), network.ids).fill_null(-1).to_numpy()
                for ids in ends
            )
            rows = network.memory.rows_of(src, dst)
            counts.append(network.memory.lookup(network.memory.pairs, rows[rows >= 0]).total)
    found = np.concatenate(counts)
    return np.pad(found, (0, len(events) - len(found)))
