"""A request to forget takes effect once, at its place in the stream, whatever fails."""

import json
import logging
import runpy
from itertools import islice
from pathlib import Path

import pytest
from benchmarks.harness import flags, wait_for
from kafka import KafkaProducer
from kafka.errors import KafkaTimeoutError

from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.cli import main
from streamdeen.daemon import loop
from streamdeen.kafka.forget_requests import FORGET_HEADER
from streamdeen.kafka.topics import create_missing
from streamdeen.stream.events import concatenate
from streamdeen.stream.unpacking import loads
from tests.daemon.test_security import new_user
from tests.support.forgetting import SECRET, files_naming, with_secret, without
from tests.support.streams import START, events_of, forecast, in_windows, teams

EVENTS = with_secret(teams(windows=6))
KEY = ["links", "default", SECRET]
SUBSCRIBER = Path(__file__).parents[2] / "services/subscriber/subscriber.py"


def forget(site, *words):
    cluster = flags(bootstrap_servers=site.connection.bootstrap_servers, topic=site.input)
    assert main(["forget", *cluster, *words]) == 0


class Topic:
    """What a subscriber has seen of the forecast topic, as pairs of a key and a value or None."""

    def __init__(self, site):
        self._subscriber = site.subscriber()

    def records(self):
        read = self._subscriber.read()
        return [(json.loads(each.key), each.value and loads(each.value)) for each in read]

    def tombstones(self):
        return [key for key, value in self.records() if value is None]

    def compacted(self):
        latest = {tuple(key): value for key, value in self.records()}
        return {key: value for key, value in latest.items() if value}

    def around(self, key):
        """The messages before the key's tombstone, and those after it."""
        records = self.records()
        place, values = records.index((key, None)), [value for _, value in records]
        return values[:place], values[place + 1 :]

    def wait_for_window(self, number, network="default"):
        def has_closed():
            latest = self.compacted().get(("window", network), {})
            return latest.get("window_start", 0) >= START + 100 * number

        wait_for(has_closed, f"the forecast for window {number}")

    def wait_for_tombstone(self, key):
        wait_for(lambda: key in self.tombstones(), "the tombstone")


def wait_until_gone(site, text=SECRET):
    wait_for(lambda: not files_naming(site.state, text), "the older checkpoints to go", 5)


def test_an_idle_daemon_forgets_at_once_and_falling_back_undoes_nothing(site, caplog):
    topic = Topic(site)
    site.feed(in_windows(EVENTS, 0, 3), close=True)
    site.feed(in_windows(EVENTS, 3, 4))
    with caplog.at_level(logging.INFO, "streamdeen"), site.serving():
        topic.wait_for_window(3)
        site.feed(events_of((SECRET, "late-partner", 250)))
        site.wait_for_metric("events_total", 241)
        vertices = site.metric("vertices")
        forget(site, f"--vertex={SECRET}", "--vertex=never-seen")
        topic.wait_for_tombstone(KEY)
        wait_until_gone(site)
        assert site.metric("vertices") == vertices - 1
        assert site.metric("forget_requests_total") == 1
        assert site.metric("watermark_timestamp_seconds") < START + 400
    assert "carried out a request to forget" in caplog.text
    assert SECRET not in repr([vars(each) for each in caplog.records])

    newest, _ = CheckpointStore(site.state).names()
    (site.state / newest).write_bytes(b"damaged")
    site.feed(without(in_windows(EVENTS, 4, 6)), close=True)
    with site.serving():
        topic.wait_for_window(6)
    assert topic.tombstones() == [KEY, ["links", "default", "never-seen"]]
    assert SECRET not in json.dumps(topic.around(KEY)[1])
    assert not files_naming(site.state)
    assert not site.subscriber(".dead-letters").read()
    assert not any(SECRET.encode() in each.value for each in site.subscriber(".commits").read())


@pytest.mark.parametrize("failure", ["aborted", "committed"])
def test_in_a_backlog_a_request_falls_between_the_same_events(site, monkeypatch, failure):
    """The returning vertex is on the partitions that are read first, and its past on the last."""
    real_send, real_commit, states = KafkaProducer.send, KafkaProducer.commit_transaction, []

    def send(producer, topic, value=None, *rest):
        if value is None and not states:
            states.append("armed")
        return real_send(producer, topic, value, *rest)

    def commit(producer):
        if states != ["armed"] or failure == "committed":
            real_commit(producer)
        if states == ["armed"]:
            states.append("failed")
            raise KafkaTimeoutError("no answer")

    monkeypatch.setattr(KafkaProducer, "send", send)
    monkeypatch.setattr(KafkaProducer, "commit_transaction", commit)
    monkeypatch.setattr(loop, "_RETRY_SECONDS", 0)
    site.feed(in_windows(EVENTS, 0, 3), close=True)
    if failure == "aborted":
        site.send(*[b"[]"] * 11_000, partition=2)  # more than one poll takes
    site.send(json.dumps({"src": SECRET, "dst": "b1", "time": START + 310}).encode(), partition=2)
    forget(site, f"--vertex={SECRET}")
    site.feed(events_of((SECRET, "c1", 320), ("b1", "b2", 330)), close=True)
    topic = Topic(site)
    with site.serving():
        topic.wait_for_window(4)
        assert site.metric("broker_errors_total") == 1

    before, (*links, window) = topic.around(KEY)
    assert before == forecast(in_windows(EVENTS, 0, 3))
    assert topic.tombstones() == [KEY]
    assert window["closed"] == {"events": 2, "pairs": 2, "new_vertices": 1}
    (own,) = (each for each in links if each["src"] == SECRET)
    assert {e["dst"] for e in own["links"]} - {e["dst"] for e in own["new_links"]} == {"c1"}


def test_a_backlog_without_watermarks_closes_its_windows_first_even_over_two_topics(site):
    other = f"{site.input}-other"
    create_missing(site.connection, {other: {"cleanup.policy": "compact"}})
    events = with_secret(teams(windows=4, per_window=120))
    site.feed(events.take(list(range(1, len(events), 4))))
    rest = events.filter([row % 4 != 1 for row in range(len(events))]).to_pylist()
    with site.connection.producer() as producer:
        producer.send(other, json.dumps(rest).encode(), b"key").get()
    site.feed(events_of(*[("b1", "b2", 399)] * 48), per_record=1)
    forget(site, f"--topic={other}", f"--vertex={SECRET}")
    topic = Topic(site)
    with site.serving(input_topic=[site.input, other], columns="src,dst,time"):
        topic.wait_for_tombstone(KEY)
        wait_until_gone(site)
    assert topic.around(KEY) == (forecast(in_windows(events, 0, 3)), [])


def test_a_retired_network_loses_its_keys_place_and_metrics_and_can_come_back(site):
    """It has evicted vertices, whose keys only the topic knows."""
    old = teams(windows=2, network="private")
    late = events_of(*((f"x{n}", f"y{n}", 200 + 100 * n, 1, "private") for n in range(4)))
    topic = Topic(site)
    site.feed(concatenate([old, late]), close=True)
    with site.serving(max_networks=1, max_vertices=10, surprise_rate=0.01):
        topic.wait_for_window(6, "private")
        site.wait_for_metric("evicted_vertices_total", 10)
        assert not topic.tombstones()
        forget(site, "--network=private")
        wait_for(lambda: not topic.compacted(), "every key to have a tombstone")
        wait_until_gone(site, "private")
        assert "private" not in site.get("/metrics")[1]

        site.feed(events_of(("ana", "bo", 610, 1, "next")))
        site.wait_for_metric("held_events", 1)
        forget(site, "--network=next")
        site.feed(events_of(("cy", "di", 620, 1, "private")), close=True)
        topic.wait_for_window(7, "private")
    assert {key[-1] for key in topic.compacted()} == {"cy", "di", "private"}
    assert len(topic.tombstones()) == len(set(map(tuple, topic.tombstones())))


def test_retiring_needs_no_more_rights_but_says_what_stays(site, broker, caplog):
    topic = Topic(site)
    site.feed(events_of(*((f"x{n}", f"y{n}", 100 * n) for n in range(6))), close=True)
    with site.serving(max_vertices=10, **new_user(site, broker)):
        topic.wait_for_window(6)
        forget(site, "--network=default")
        wait_for(lambda: "may not read it" in caplog.text, "the warning")
    assert len(topic.compacted()) == 3


def test_with_keyed_only_the_owner_answers_and_its_claims_go(site):
    topic, events = Topic(site), in_windows(with_secret(teams(network="private")), 0, 2)
    site.feed(events, close=True)
    forget(site, "--network=private", f"--vertex={SECRET}")
    with site.serving(keyed=True):
        topic.wait_for_tombstone(["links", "private", SECRET])
        wait_until_gone(site)
        assert len(list((site.state / "claims").iterdir())) == 1
        forget(site, "--network=private")
        topic.wait_for_tombstone(["window", "private"])
    assert topic.around(["links", "private", SECRET])[0] == forecast(events)
    assert len(topic.tombstones()) == forecast(events)[-1]["vertices"] + 1
    assert not topic.compacted()
    assert not list((site.state / "claims").iterdir())


def test_every_batch_goes_even_a_stale_one_and_readers_understand(site, capsys):
    topic, servers = Topic(site), site.connection.bootstrap_servers
    site.feed(in_windows(EVENTS, 0, 1), close=True)
    with site.serving(messages_per_record=5):
        topic.wait_for_window(1)
    site.feed(in_windows(EVENTS, 1, 2), close=True)
    forget(site, f"--vertex={SECRET}")
    with site.serving(messages_per_record=100):
        topic.wait_for_tombstone(KEY)
    assert topic.tombstones() == [KEY, *(["batch", "default", n] for n in range(5))]
    assert list(topic.compacted()) == [("window", "default")]

    capsys.readouterr()
    assert main(["tail", *flags(bootstrap_servers=servers, topic=site.output), "--no-follow"]) == 0
    lines = list(map(json.loads, capsys.readouterr().out.splitlines()))
    assert lines[-6] == {"type": "tombstone", "key": KEY, "value": None}
    messages = runpy.run_path(str(SUBSCRIBER))["messages"](servers, site.output)
    *_, last = islice(messages, len(lines) - 5)
    assert last == {"type": "tombstone", "network": "default", "src": SECRET}


def test_a_network_goes_with_its_last_vertices(site):
    topic = Topic(site)
    site.feed(events_of(("ana", "bo", 10)), close=True)
    forget(site, "--vertex=ana", "--vertex=bo")
    with site.serving():
        topic.wait_for_tombstone(["window", "default"])
        assert 'network="default"' not in site.get("/metrics")[1]
    assert len(topic.tombstones()) == len(topic.records()) / 2 == 3


def test_evicted_vertices_get_tombstones_if_asked(site):
    topic = Topic(site)
    site.feed(events_of(*((f"x{n}", f"y{n}", 100 * n) for n in range(7))), close=True)
    with site.serving(max_vertices=10, tombstone_evicted=True):
        topic.wait_for_window(7)
    latest = topic.compacted()
    assert len(topic.tombstones()) == 14 - latest["window", "default"]["vertices"] > 0
    assert {each["window_start"] for each in latest.values()} == {START + 700}


def test_a_malformed_request_is_refused_and_the_forecast_topic_takes_none(site, capsys):
    site.send(b"[]", headers=[(FORGET_HEADER, b'{"network": "default"}')])
    with site.serving():
        site.wait_for_metric("rejects_total", 1, reason="unreadable")
        assert site.metric("forget_requests_total") == 0
    cluster = flags(bootstrap_servers=site.connection.bootstrap_servers, topic=site.output)
    assert main(["forget", *cluster, "--vertex=ana"]) == 2
    assert "holds forecasts" in capsys.readouterr().err
