"""Records that are refused: their dead letters, the log, readiness, and sending them back."""

import json
import logging
import secrets
from collections import namedtuple

import msgpack
import numpy as np
import pytest
from benchmarks.administration import raw_batch, raw_record, send_batch, set_largest_message
from benchmarks.harness import flags, wait_for
from kafka.record.default_records import DefaultRecordBatchBuilder

from streamdeen.cli import main, resend
from streamdeen.daemon.intake import REASONS, IntakeResult, take
from streamdeen.daemon.refusals import REMEDIES, RefusalMonitor
from streamdeen.ingest.fields import FieldSettings
from streamdeen.ingest.records import decoding
from streamdeen.ingest.records.decoding import RecordDecoder
from streamdeen.kafka.dead_letters import Refusal, dead_letter
from streamdeen.kafka.topics import create_missing
from streamdeen.pipeline.updater import EventStatus, Updater
from streamdeen.stream.events import concatenate
from streamdeen.stream.serialization import JSON
from tests.support.clock import StoppedClock
from tests.support.streams import START, events_of, in_windows, reference, small, teams

EVENTS = teams(windows=3)
Record = namedtuple(
    "Record", "key topic partition offset timestamp headers value", defaults=[(), b""]
)


def test_records_of_any_size_and_with_any_header_leave_the_others_to_be_forecast(site):
    create_missing(site.connection, {f"{site.output}.dead-letters": {}})
    set_largest_message(site.connection, site.input, 2_000_000)
    good = [msgpack.packb(each) for each in EVENTS.slice(0, 3).to_pylist()]
    records = [
        raw_record(good[0], 0),
        raw_record(b"x" * 34 * 2**20, 1),
        raw_record(good[1], 2, headers=[(b"caf\xe9", b"")]),
        raw_record(b"nonsense", 3, key=b"k" * 2**21),
        raw_record(good[2], 4),
    ]
    send_batch(site.connection, site.input, 0, raw_batch(records))
    site.send(secrets.token_bytes(1_500_000), secrets.token_bytes(900_000))
    site.feed(EVENTS.slice(3), close=True)
    with site.serving():
        assert site.subscriber().messages(len(reference(EVENTS))) == reference(EVENTS)

    letters = site.subscriber(".dead-letters").read()
    headers = [dict(each.headers) for each in letters]
    assert [(int(each["offset"]), "cut" in each) for each in headers] == [
        (1, True),
        (3, True),
        (5, True),
        (6, False),
    ]
    assert b"too large" in headers[0]["detail"]
    assert letters[0].value == b"x" * 65536
    assert (letters[1].key, letters[1].value) == (b"k" * 16384, b"nonsense")
    assert len(letters[3].value) == 900_000


@pytest.mark.parametrize("limit", [250, 400, 700, 5000, 10**6])
@pytest.mark.parametrize("key", [None, b"k" * 10**6])
def test_a_letter_fits_any_limit_and_says_that_it_was_cut(limit, key):
    record = Record(key, "t" * 249, 10**6, 10**15, 10**12)
    letter = dead_letter(
        Refusal(record, "too_many_networks", "d" * 200, bytes(10**6)), "out", limit
    )
    batch = DefaultRecordBatchBuilder(2, 0, True, 1, 1, 1, batch_size=1)
    batch.append(0, None, letter.key, letter.value, letter.headers)
    assert len(batch.build()) <= limit
    assert dict(letter.headers).keys() >= {"reason", "offset", "cut"}


def test_a_daemon_that_refuses_nearly_everything_says_why_and_is_not_ready(site, caplog):
    with caplog.at_level(logging.WARNING), site.serving():
        site.send(*[b'{"from": "ana"}'] * 30)
        wait_for(lambda: site.get("/readyz")[0] == 503, "it to be not ready")
        assert site.get("/readyz")[1] == "Service Unavailable: it refuses nearly all events\n"
        assert (site.metric("ready"), site.get("/healthz")[0]) == (0, 200)
        site.send(b"more nonsense")
        site.feed(EVENTS)
        site.wait_for_metric("ready", 1)
    (line,) = (each for each in caplog.records if "refusing" in each.message)
    assert "src is missing. Mend the producer" in line.message
    assert line.fields["example"] == '{"from": "ana"}'


def test_refusals_are_logged_once_a_minute_and_judged_over_half_a_minute(caplog):
    def observe(taken, late):
        record = Record(None, "in", 0, 7, -1)
        refusals = [Refusal(record, "late", "too late", b"")] * late
        examples = {"late": {"src": "a", "dst": "b", "time": 0, "network": "default"}}
        statuses = np.repeat([EventStatus.TAKEN, EventStatus.LATE], [taken, late])
        monitor.observe(
            IntakeResult(statuses, np.zeros(0), 0, refusals, examples, [], {}, {}, 1, None)
        )
        monitor.log()
        return monitor.refuses_nearly_all

    monitor = RefusalMonitor(clock := StoppedClock())
    assert [observe(0, 19), observe(0, 1), observe(3, 0), observe(0, 1000)] == [0, 1, 0, 1]
    clock.now = 59
    assert [observe(0, 0), observe(19, 0), observe(1, 0)] == [1, 1, 0]
    clock.now = 60
    observe(0, 0)
    assert [each.fields["dead_letters"] for each in caplog.records] == [19, 1001]
    assert caplog.records[0].fields["example"] == (
        "a to b at 1970-01-01T00:00:00Z in the network default"
    )


def test_refused_events_that_grow_when_encoded_again_stay_readable(monkeypatch):
    events = [{"src": n, "dst": n + 1, "time": START + 10**9} for n in range(30_000)]
    value = msgpack.packb([*events, {"src": 1, "dst": 2, "time": START}])
    monkeypatch.setattr(decoding, "MAX_RECORD_BYTES", len(value))
    record = Record(None, "in", 0, 0, -1, value=value)
    refusals = take([record], RecordDecoder(), Updater(small()), JSON, now=START).refusals
    assert sum(len(each.value) for each in refusals) > len(value)
    decoded = RecordDecoder().decode([each.value for each in refusals], np.zeros(len(refusals)))
    assert (len(decoded.events), decoded.refused) == (len(events), {})


def test_a_warning_is_logged_once_an_hour_and_a_flood_of_them_is_cut_short(caplog):
    def observe(*names):
        values = [json.dumps({"from": "a", "to": "b", name: 1.5e9}) for name in names]
        records = [Record(None, "in", 0, 0, 1000 * START, value=each.encode()) for each in values]
        caplog.clear()
        monitor.observe(take(records, RecordDecoder(), Updater(small()), JSON, now=START))
        return [each.message for each in caplog.records if each.levelname == "WARNING"]

    monitor = RefusalMonitor(clock := StoppedClock())
    (warning,) = observe("paid", "paid")
    assert "--columns from,to,paid" in warning
    clock.now = 3599
    assert (observe("paid"), len(observe(*map("field{}".format, range(50))))) == ([], 19)
    clock.now = 3600
    assert observe("paid") == [warning]


def test_the_letter_for_part_of_a_mapped_record_is_read_back_as_the_same_events():
    fields = FieldSettings(columns="dst,src,time", time_unit="ms", split=";", network_column="to")
    rows = [
        {"src": "a;b", "dst": "c;d", "time": 1000 * (START + each), "to": "x"}
        for each in (0, 10**6)
    ]
    record = Record(b"key", "in", 0, 0, -1, value=json.dumps(rows).encode())

    def intake(record, now):
        return take([record], RecordDecoder(fields), updater, JSON, now)

    updater = Updater(small())
    for _ in range(2):  # a letter that is refused again must keep its mark
        (refusal,) = intake(record, now=START).refusals
        letter = dead_letter(refusal, "out", 10**6)
        record = record._replace(value=letter.value, headers=letter.headers)
    assert intake(record, now=START + 10**6).statuses.tolist() == [EventStatus.TAKEN] * 2
    assert updater.snapshot().held["x"].to_pylist() == [
        {"src": "c;d", "dst": dst, "time": START + later, "weight": 1, "network": "x"}
        for later in (0, 10**6)
        for dst in "ab"
    ]


def test_every_reason_has_a_remedy_and_can_be_sent_back():
    assert REMEDIES.keys() == set(REASONS)
    assert set(resend.Arguments.model_fields["reason"].annotation.__args__) == set(REASONS)


def send_back(site, reason):
    options = flags(bootstrap_servers=site.connection.bootstrap_servers, output_topic=site.output)
    assert main(["resend", *options, f"--reason={reason}"]) == 0


def test_dead_letters_go_back_in_once_however_old_they_are(site, capsys):
    one, two = teams(6, network="one"), teams(2, seed=1, network="two")
    site.feed(in_windows(one, 0, 1))
    with site.serving(max_networks=1):
        site.wait_for_metric("events_total", 60)
        site.feed(two)
        site.wait_for_metric("rejects_total", 18, reason="too_many_networks")
        site.feed(in_windows(one, 1, 5), close=True)
        site.wait_for_metric("forecasts_total", 5)
        stale = json.dumps({"src": "old", "dst": "a0", "network": "one"}).encode()
        site.send(stale, timestamp_ms=1000 * (START + 10))
        site.wait_for_metric("rejects_total", 1, reason="late")
    for reason in ("too_many_networks", "late", "late"):
        send_back(site, reason)
    assert capsys.readouterr().err.endswith("back: 1\nDead letters sent back: 0\n")

    site.feed(in_windows(one, 5, 6), close=True)
    with site.serving(max_networks=2):
        site.wait_for_metric("forecasts_total", 3)
        assert site.metric("events_total") == len(two) + 1 + 60
    published = site.subscriber().messages()
    assert [each for each in published if each["network"] == "two"] == reference(two)
    (old,) = (each for each in published if each.get("src") == "old")
    assert "a0" not in [each["dst"] for each in old["new_links"]]


def test_refused_events_take_no_place_among_the_networks(site):
    late = events_of(*(("a", "b", -500, 1.0, f"stale-{number}") for number in range(5)))
    more = in_windows(teams(4, network="new"), 3, 4)
    with site.serving(max_networks=2):
        site.feed(EVENTS, close=True)
        site.wait_for_metric("forecasts_total", 3)
        site.feed(concatenate([late, more]), close=True)
        site.wait_for_metric("forecasts_total", 1, network="new")
        assert site.metric("late_events_total") == 5
