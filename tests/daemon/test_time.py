"""When windows close, against real Kafka. tests/stream/test_watermark.py has the finer rules."""

import json
import time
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
        site.wait_for_metric("forecasts_total", 2)
        time.sleep(3)  # neither the wall clock nor the last stray may close the third window
        send(site, EVENTS.slice(150), 0)
        expected = reference(in_windows(EVENTS, 0, 5))
        assert site.subscriber().messages(len(expected)) == expected


def test_a_quiet_live_stream_closes_its_last_window(site):
    with site.serving(window=2, idle_timeout=1):
        site.send(json.dumps({"src": "ana", "dst": "bo"}).encode())
        *_, window = site.subscriber().messages(3)
    assert window["closed"].items() >= {"events": 1, "pairs": 1, "new_vertices": 2}.items()


def test_a_partition_that_runs_ahead_is_paused(site, monkeypatch):
    def watched(reader, partitions):
        pause_only(reader, partitions)
        paused.update(partitions)

    pause_only, paused = TopicReader.pause_only, set()
    monkeypatch.setattr(TopicReader, "pause_only", watched)
    monkeypatch.setattr(loop, "_HELD_BEFORE_PAUSE", 10)
    with site.serving():
        send(site, in_windows(EVENTS, 0, 3), 0)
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


def send_times(site, times):
    events = [{"src": f"a{int(each) % 5}", "dst": "b", "time": each} for each in times]
    site.send(json.dumps(events).encode())


def send_live(site, seconds, delay=0):
    """Twenty events a second, and return their times."""
    sent, end = [], time.time() + seconds
    while time.time() < end:
        sent += [time.time() - delay] * 4
        send_times(site, sent[-4:])
        time.sleep(0.15)
    return sent


def closed_events(site, least):
    """The number of events in each window that has closed with any, by its start."""

    def sizes():
        windows = [each for each in subscriber.messages() if each["type"] == "window"]
        closed = {e["window_start"] * 2 - e["window_end"]: e["closed"]["events"] for e in windows}
        assert len(closed) == len(windows)
        return sum(closed.values()) >= least and +Counter(closed)

    subscriber = site.subscriber()
    return wait_for(sizes, f"{least} events in closed windows", 60)


def by_window(times, width):
    return Counter(int(each // width * width) for each in times)


@pytest.mark.parametrize("delay", [0, 120])
def test_fast_clocks_close_no_window_of_a_live_stream_early_and_its_last_one_closes(site, delay):
    with site.serving(window=3, idle_timeout=3):
        good = []
        for ahead, count in [(4500, 1), (7200, 10), (45, 30), (7200, 500)]:
            good += send_live(site, 1.5, delay)
            send_times(site, [time.time() - delay + ahead] * count)
        assert closed_events(site, len(good)) == by_window(good, 3)
        assert site.metric("watermark_timestamp_seconds") <= time.time()
        assert site.metric("folded_events_total") == site.metric("rejects_total") == 0


def test_a_stream_that_pauses_and_goes_on_behind_loses_nothing(site):
    with site.serving(window=2, idle_timeout=1):
        before = send_live(site, 3)
        closed_events(site, len(before))
        time.sleep(5)
        after = send_live(site, 6, delay=time.time() - before[-1])
        later = by_window(after, 2)
        folded = later.pop(max(by_window(before, 2)), 0)
        assert closed_events(site, len(before + after) - folded) == by_window(before, 2) + later
        assert (site.metric("folded_events_total"), site.metric("rejects_total")) == (folded, 0)


def test_a_state_whose_frontier_is_in_the_future_recovers(site, caplog):
    now = time.time()
    updater = Updater(small(window=2))
    updater.add(make_events(["a", "a", "a"], ["b", "c", "d"], [now - 60, now + 7200, now + 7202]))
    list(updater.advance(now + 7202))
    CheckpointStore(site.state).save(Checkpoint(updater.snapshot(), {}))
    with site.serving(window=2, idle_timeout=1):
        good = send_live(site, 3)
        assert closed_events(site, len(good)) == by_window(good, 2)
    assert caplog.text.count("opening them again") == 1


def test_a_watermark_that_was_declared_in_the_future_holds_until_told_to_recover(site):
    site.send(b"[]", headers=[("watermark", b"%d" % (time.time() + 7200))])
    with site.serving(window=2, idle_timeout=1):
        site.wait_for_metric("watermark_timestamp_seconds", time.time() + 7000)
        send_times(site, [time.time()])
        site.wait_for_metric("late_events_total", 1)
    with site.serving(window=2, idle_timeout=1, recover=True):
        good = send_live(site, 1)
        assert closed_events(site, len(good)) == by_window(good, 2)
