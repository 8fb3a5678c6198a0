"""When windows close, against real Kafka. tests/stream/test_watermark.py has the finer rules."""

import json
from collections import Counter

import msgpack
import pytest
from benchmarks.harness import wait_for

from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.daemon import loop
from streamdeen.kafka.consumer import TopicReader
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.events import make_events
from tests.support.streams import START, in_windows, reference, small, teams

EVENTS = teams(windows=6)


def send(site, events, partition):
    site.send(*map(msgpack.packb, events.to_pylist()), partition=partition)


def test_a_window_waits_for_every_partition(site):
    thirds = [EVENTS.take(list(range(first, len(EVENTS), 3))) for first in range(3)]
    with site.serving():
        send(site, thirds[0], 0)
        send(site, thirds[1], 1)
        site.wait_for_metric("held_events", 240)
        assert site.subscriber().messages() == []
        send(site, thirds[2], 2)
        expected = reference(in_windows(EVENTS, 0, 5))
        assert site.subscriber().messages(len(expected)) == expected


def test_empty_partitions_and_wrong_times_leave_a_backfill_as_it_is(site):
    def strays(ahead, count):
        return msgpack.packb([{"src": "a0", "dst": "a1", "time": START + ahead}] * count)

    send(site, EVENTS.slice(0, 100), 0)
    site.send(strays(10**7, 200))
    send(site, EVENTS.slice(100, 50), 0)
    site.send(strays(625, 1))
    with site.serving(idle_timeout=1):
        site.wait_for_metric("events_total", 351)
        site.pass_time(3)
        site.wait_for_metric("forecasts_total", 2)
        site.pass_time(3)  # neither the wall clock nor the last stray may close the third window
        send(site, EVENTS.slice(150), 0)
        site.wait_for_metric("events_total", len(EVENTS) + 201)
        site.pass_time(3)
        expected = reference(in_windows(EVENTS, 0, 5))
        assert site.subscriber().messages(len(expected)) == expected


def test_a_quiet_live_stream_closes_its_last_window(site):
    with site.serving(window=2, idle_timeout=1):
        site.send(json.dumps({"src": "ana", "dst": "bo"}).encode())
        site.wait_for_metric("events_total", 1)
        site.pass_time(4)
        *_, window = site.subscriber().messages(3)
    assert window["closed"].items() >= {"events": 1, "pairs": 1, "new_vertices": 2}.items()


def test_a_partition_that_runs_ahead_is_paused(site, monkeypatch):
    def watched(reader, partitions):
        pause_only(reader, partitions)
        paused.update(partitions)

    pause_only, paused = TopicReader.pause_only, set()
    monkeypatch.setattr(TopicReader, "pause_only", watched)
    monkeypatch.setattr(loop, "_HELD_BEFORE_PAUSE", 10)
    site.send(msgpack.packb(in_windows(EVENTS, 0, 3).to_pylist()))
    with site.serving():
        site.wait_for_metric("held_events", 180)
        wait_for(lambda: paused, "the partition to be paused")
        send(site, in_windows(EVENTS, 3, 6), 0)
        site.wait_for_metric("lag_records", 180)
        assert site.metric("held_events") <= 180
        for partition in (1, 2):
            site.send(b"[]", partition=partition, headers=[("watermark", b"%d" % (START + 600))])
        expected = reference(in_windows(EVENTS, 0, 5))
        assert site.subscriber().messages(len(expected)) == expected


def test_a_new_partition_is_picked_up(site):
    with site.serving():
        site.feed(in_windows(EVENTS, 0, 3), close=True)
        with site.connection.admin() as admin:
            admin.create_partitions({site.input: 4})
        site.wait_for_metric("partitions", 4)
        site.feed(in_windows(EVENTS, 3, 6), close=True)
        assert site.subscriber().messages(len(reference(EVENTS))) == reference(EVENTS)


@pytest.fixture
def live(site):
    """A site whose wall clock moves only when the test lets time pass."""
    site.clock.stop_wall_clock()
    with site.connection.producer(linger_ms=0) as site.producer:
        yield site


def send_times(live, times):
    events = [{"src": f"a{int(each) % 5}", "dst": "b", "time": each} for each in times]
    live.producer.send(live.input, json.dumps(events).encode(), partition=0).get()


def send_live(live, seconds, delay=0):
    """Twenty events a second, and return their times."""
    sent = []
    for _ in range(round(5 * seconds)):
        sent += [live.clock.time() - delay] * 4
        send_times(live, sent[-4:])
        live.pass_time(0.2)
    return sent


def closed_events(live, least):
    """Let time pass, and return the number of events in each window that closed with any."""

    def sizes():
        live.pass_time(2)
        windows = [each for each in subscriber.messages() if each["type"] == "window"]
        closed = {e["window_start"] * 2 - e["window_end"]: e["closed"]["events"] for e in windows}
        assert len(closed) == len(windows)
        return sum(closed.values()) >= least and +Counter(closed)

    subscriber, deadline = live.subscriber(), live.clock.time() + 60
    while not (found := sizes()):
        assert live.clock.time() < deadline, f"{least} events should be in closed windows by now"
    return found


def by_window(times, width):
    return Counter(int(each // width * width) for each in times)


@pytest.mark.parametrize("delay", [0, 120])
def test_fast_clocks_close_no_window_of_a_live_stream_early_and_its_last_one_closes(live, delay):
    with live.serving(window=3, idle_timeout=3):
        good = []
        for ahead, count in [(4500, 1), (7200, 10), (45, 30), (7200, 500)]:
            good += send_live(live, 1.5, delay)
            send_times(live, [live.clock.time() - delay + ahead] * count)
        assert closed_events(live, len(good)) == by_window(good, 3)
        assert live.metric("watermark_timestamp_seconds") <= live.clock.time()
        assert live.metric("folded_events_total") == live.metric("rejects_total") == 0


def test_a_stream_that_pauses_and_goes_on_behind_loses_nothing(live):
    with live.serving(window=2, idle_timeout=1):
        before = send_live(live, 3)
        closed_events(live, len(before))
        live.pass_time(5)
        after = send_live(live, 6, delay=live.clock.time() - before[-1])
        later = by_window(after, 2)
        folded = later.pop(max(by_window(before, 2)), 0)
        assert closed_events(live, len(before + after) - folded) == by_window(before, 2) + later
        assert (live.metric("folded_events_total"), live.metric("rejects_total")) == (folded, 0)


def test_a_state_whose_frontier_is_in_the_future_recovers(live, caplog):
    now = live.clock.time()
    updater = Updater(small(window=2))
    updater.add(make_events(["a", "a", "a"], ["b", "c", "d"], [now - 60, now + 7200, now + 7202]))
    list(updater.advance(now + 7202))
    CheckpointStore(live.state).save(Checkpoint(updater.snapshot(), {}))
    with live.serving(window=2, idle_timeout=1):
        good = send_live(live, 3)
        assert closed_events(live, len(good)) == by_window(good, 2)
    assert caplog.text.count("opening them again") == 1


def test_a_watermark_that_was_declared_in_the_future_holds_until_told_to_recover(live):
    live.send(b"[]", headers=[("watermark", b"%d" % (live.clock.time() + 7200))])
    with live.serving(window=2, idle_timeout=1):
        live.pass_time(2)  # after which the other partitions count as silent
        live.wait_for_metric("watermark_timestamp_seconds", live.clock.time() + 7000)
        send_times(live, [live.clock.time()])
        live.wait_for_metric("late_events_total", 1)
    with live.serving(window=2, idle_timeout=1, recover=True):
        good = send_live(live, 1)
        assert closed_events(live, len(good)) == by_window(good, 2)
