"""When windows close, against real Kafka. tests/stream/test_watermark.py has the finer rules."""

import json
import time

import msgpack

from streamdeen.daemon import loop
from tests.support.streams import START, forecast, in_windows, teams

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
        expected = forecast(in_windows(EVENTS, 0, 5))
        assert site.subscriber().messages(len(expected)) == expected


def test_empty_partitions_and_a_stray_time_leave_a_backfill_as_it_is(site):
    stray = msgpack.packb({"src": "a0", "dst": "a1", "time": START + 10**7})
    send(site, EVENTS.slice(0, 100), 0)
    site.send(stray)
    send(site, EVENTS.slice(100, 50), 0)
    with site.serving(idle_timeout=1):
        site.wait_for_metric("forecasts_total", 2)
        time.sleep(3)  # the wall clock, years ahead, must not close the third window
        send(site, EVENTS.slice(150), 0)
        expected = forecast(in_windows(EVENTS, 0, 5))
        assert site.subscriber().messages(len(expected)) == expected


def test_a_quiet_live_stream_closes_its_last_window(site):
    with site.serving(window=2, idle_timeout=1):
        site.send(json.dumps({"src": "ana", "dst": "bo"}).encode())
        *_, window = site.subscriber().messages(3)
    assert window["closed"] == {"events": 1, "pairs": 1, "new_vertices": 2}


def test_a_partition_that_runs_ahead_is_paused(site, monkeypatch):
    monkeypatch.setattr(loop, "_HELD_BEFORE_PAUSE", 10)
    with site.serving():
        send(site, in_windows(EVENTS, 0, 3), 0)
        site.wait_for_metric("held_events", 11)
        send(site, in_windows(EVENTS, 3, 6), 0)
        site.wait_for_metric("lag_records", 180)
        assert site.metric("held_events") <= 180
        for partition in (1, 2):
            site.send(b"[]", partition=partition, headers=[("watermark", b"%d" % (START + 600))])
        expected = forecast(in_windows(EVENTS, 0, 5))
        assert site.subscriber().messages(len(expected)) == expected


def test_a_new_partition_is_picked_up(site):
    with site.serving():
        site.feed(in_windows(EVENTS, 0, 3), close=True)
        with site.connection.admin() as admin:
            admin.create_partitions({site.input: 4})
        site.wait_for_metric("partitions", 4)
        site.feed(in_windows(EVENTS, 3, 6), close=True)
        assert site.subscriber().messages(len(forecast(EVENTS))) == forecast(EVENTS)
