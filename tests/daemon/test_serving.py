"""The main job, against real Kafka."""

import json
import sys
from pathlib import Path

import msgpack
import pytest
from benchmarks.harness import Process, flags
from kafka import TopicPartition

from streamdeen.cli import main
from streamdeen.errors import BrokerError
from tests.support.streams import START, events_of, in_windows, reference, teams, write_csv

SUBSCRIBER = Path(__file__).parents[2] / "services/subscriber/subscriber.py"


def test_three_partitions_give_what_replay_gives_across_a_restart(site):
    events, subscriber = teams(), site.subscriber()
    expected = reference(events)
    with site.serving():
        site.feed(events.slice(0, 270))
        site.wait_for_metric("events_total", 270)
    with site.serving():
        site.feed(events.slice(270), close=True)
        assert subscriber.messages(len(expected)) == expected
        site.wait_for_metric("vertices", expected[-1]["vertices"])
        assert site.metric("events_total") == len(events) - 270
        assert site.metric("recall_ratio") == pytest.approx(
            expected[-1]["score"]["recall"], abs=1e-4
        )
        assert site.metric("elbo_per_edge") < 0 < site.metric("fit_seconds_sum")
        assert [site.get(path)[0] for path in ("/healthz", "/readyz", "/")] == [200, 200, 404]
    assert json.loads(subscriber.records[0].key) == ["links", "default", expected[0]["src"]]

    with site.connection.consumer(group_id=f"streamdeen.{site.output}") as consumer:
        ends = consumer.end_offsets([TopicPartition(site.input, each) for each in range(3)])
        assert {each: consumer.committed(each) for each in ends} == ends


def test_feed_tail_and_the_example_subscriber_read_batches_of_json(site, tmp_path, capsys):
    events, servers = teams(windows=3), site.connection.bootstrap_servers
    path = write_csv(tmp_path / "events.csv", events)
    common = flags(bootstrap_servers=servers)
    assert (
        main(["feed", path, *common, "--topic", site.input, "--format=json", "--close=100s"]) == 0
    )
    with site.serving(format="json", messages_per_record=10):
        site.wait_for_metric("forecasts_total", 3)

    capsys.readouterr()
    assert main(["tail", *common, "--topic", site.output, "--no-follow"]) == 0
    expected = reference(events)
    assert list(map(json.loads, capsys.readouterr().out.splitlines())) == expected
    assert (
        max(
            len(json.loads(each.value)) for each in site.subscriber().read() if b"batch" in each.key
        )
        == 10
    )
    with Process(
        [sys.executable, str(SUBSCRIBER), servers, site.output], tmp_path / "log"
    ) as client:
        client.wait_for_log(f"from {START + 300}: {expected[-1]['vertices']} vertices")


def test_bad_records_are_set_aside_with_reason_origin_and_bytes(site, capsys):
    events, letters = teams(windows=3), site.subscriber(".dead-letters")
    bad = [
        b"\xff\x00",
        b'{"src": "a"}',
        b"",
        msgpack.packb({"src": "a", "dst": "b", "weight": -1}),
    ]
    offsets = site.send(*bad, partition=1)
    site.send(b"[]", partition=2, headers=[("watermark", b"soon")])
    site.send(b'{"src": "a", "dst": "b", "time": 9e10}', partition=2)
    site.feed(events, close=True)
    with site.serving():
        assert site.subscriber().messages(len(reference(events))) == reference(events)
        assert site.metric("rejects_total", reason="unreadable") == 5
        assert site.metric("rejects_total", reason="future") == 1

    own = [each for each in letters.read() if dict(each.headers)["partition"] == b"1"]
    assert [each.value for each in own] == bad
    assert [int(dict(each.headers)["offset"]) for each in own] == offsets
    assert dict(own[1].headers)["detail"] == b"dst is missing"
    capsys.readouterr()
    topic = f"{site.output}.dead-letters"
    main(
        [
            "tail",
            *flags(bootstrap_servers=site.connection.bootstrap_servers, topic=topic),
            "--no-follow",
        ]
    )
    assert r"\xff" + "\0" in [
        json.loads(line)["value"] for line in capsys.readouterr().out.splitlines()
    ]


def test_late_events_are_folded_in_or_set_aside(site):
    events = teams(windows=6)
    with site.serving():
        site.feed(in_windows(events, 0, 5), close=True)
        site.wait_for_metric("forecasts_total", 5)
        stale, recent = events_of(("old", "a0", 10), ("tardy", "a0", 410)).to_pylist()
        site.send(msgpack.packb([stale, recent]))
        site.wait_for_metric("folded_events_total", 1)
        site.feed(in_windows(events, 5, 6), close=True)
        site.wait_for_metric("forecasts_total", 6)
    sources = {message.get("src") for message in site.subscriber().messages()}
    assert "tardy" in sources
    assert "old" not in sources
    (letter,) = site.subscriber(".dead-letters").read()
    assert dict(letter.headers)["reason"] == b"late"
    assert msgpack.unpackb(letter.value) == [{"src": "old", "dst": "a0", "time": START + 10}]


def test_every_compression_and_the_timestamp_of_the_record(site):
    codecs = ["gzip", "snappy", "lz4", "zstd"]
    for codec in codecs:
        value = json.dumps([{"src": codec, "dst": 7}] * 50).encode()
        site.send(value, compression_type=codec, timestamp_ms=START * 1000)
    for partition in range(3):
        site.send(b"[]", partition=partition, headers=[("watermark", b"%d" % (START + 100))])
    with site.serving():
        *links, window = site.subscriber().messages(6)
    assert {each["src"] for each in links} == {*codecs, "7"}
    assert (window["window_start"], window["closed"]["events"]) == (START + 100, 200)


def test_a_missing_input_topic_is_named(site):
    with (
        pytest.raises(BrokerError, match="absent does not exist"),
        site.serving(input_topic="absent"),
    ):
        pass


def test_a_process_logs_a_json_line_a_window_and_stops_cleanly_on_sigterm(site):
    site.feed(teams(windows=3), close=True)
    daemon = site.process(Process, log_format="json")
    daemon.wait_for_log('"forecast"', times=3)
    assert daemon.stop() == 0
    lines = list(map(json.loads, daemon.log.splitlines()))
    assert [each["message"] for each in lines[1:]] == ["forecast"] * 3 + ["stopped"]
