"""A request to forget takes effect once, at its place in the stream, whatever fails."""

import json
import logging
import runpy
from collections import Counter
from contextlib import contextmanager
from functools import partialmethod
from itertools import islice
from pathlib import Path

import msgspec
from benchmarks.harness import flags, wait_for
from kafka import KafkaProducer, TopicPartition
from kafka.errors import KafkaTimeoutError

from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.cli import main
from streamdeen.kafka.client import Connection
from streamdeen.kafka.forget_requests import FORGET_HEADER, send_request
from streamdeen.kafka.topics import create_missing
from streamdeen.stream.events import concatenate
from streamdeen.stream.unpacking import loads
from tests.daemon.test_security import grant, new_user
from tests.support.forgetting import SECRET, files_naming, with_secret, without
from tests.support.streams import START, events_of, forecast, in_windows, small, teams

EVENTS = with_secret(teams(windows=6))
KEY = ["links", "default", SECRET]
SUBSCRIBER = Path(__file__).parents[2] / "services/subscriber/subscriber.py"


def forget(site, *words, topic=None, status=0):
    cluster = flags(bootstrap_servers=site.connection.bootstrap_servers, topic=topic or site.input)
    assert main(["forget", *cluster, *words]) == status


@contextmanager
def serving(site, **changes):
    """Yield the forecast topic of a daemon, and read it to its end once the daemon has stopped."""
    with site.connection.consumer(auto_offset_reset="earliest") as consumer:
        with site.serving(**changes):
            yield (topic := Topic(consumer, site.output))
        topic.read()


class Topic:
    """What a subscriber has read of the forecast topic, as pairs of a key and a value or None."""

    def __init__(self, consumer, name):
        self._consumer, self._partition, self.records = consumer, TopicPartition(name, 0), []
        consumer.assign([self._partition])

    def read(self):
        (end,) = self._consumer.end_offsets([self._partition]).values()
        while self._consumer.position(self._partition) < end:
            for each in self._consumer.poll(timeout_ms=20).get(self._partition, ()):
                self.records.append((json.loads(each.key), each.value and loads(each.value)))
        return self

    def tombstones(self):
        return [key for key, value in self.records if value is None]

    def compacted(self):
        latest = {tuple(key): value for key, value in self.records}
        return {key: value for key, value in latest.items() if value}

    def around(self, key):
        """The messages before the key's tombstone, and those after it."""
        place, values = self.records.index((key, None)), [value for _, value in self.records]
        return values[:place], values[place + 1 :]

    def wait_for_window(self, number, network="default"):
        def has_closed():
            latest = self.read().compacted().get(("window", network), {})
            return latest.get("window_start", 0) >= START + 100 * number

        wait_for(has_closed, f"the forecast for window {number}")

    def wait_for_tombstone(self, key):
        wait_for(lambda: key in self.read().tombstones(), "the tombstone")


def wait_until_gone(site, text=SECRET):
    wait_for(lambda: not files_naming(site.state, text), "the older checkpoints to go", 5)


def test_an_idle_daemon_forgets_at_once_and_neither_a_duplicate_nor_falling_back_undoes_it(
    site, caplog
):
    site.send(b"[]", headers=[(FORGET_HEADER, b'{"network": "default"}')])
    site.feed(in_windows(EVENTS, 0, 3), close=True)
    site.feed(in_windows(EVENTS, 3, 4))
    with caplog.at_level(logging.INFO, "streamdeen"), serving(site) as topic:
        topic.wait_for_window(3)
        site.feed(events_of((SECRET, "late-partner", 250)))
        site.wait_for_metric("events_total", 241)
        assert site.metric("rejects_total", reason="unreadable") == 1, "the malformed request"
        vertices = site.metric("vertices")
        request = send_request(site.connection, [site.input], "default", [SECRET, "never-seen"])
        topic.wait_for_tombstone(KEY)
        wait_until_gone(site)
        assert site.metric("vertices") == vertices - 1
        assert site.metric("forget_requests_total") == 1
        assert site.metric("watermark_timestamp_seconds") < START + 400
    assert "carried out a request to forget" in caplog.text
    assert SECRET not in repr([vars(each) for each in caplog.records])

    newest, _ = CheckpointStore(site.state).names()
    (site.state / newest).write_bytes(b"damaged")
    site.send(b"[]", headers=[(FORGET_HEADER, msgspec.json.encode(request))])
    site.feed(without(in_windows(EVENTS, 4, 6)), close=True)
    with serving(site) as topic:
        topic.wait_for_window(6)
    assert topic.tombstones() == [KEY, ["links", "default", "never-seen"]]
    assert SECRET not in json.dumps(topic.around(KEY)[1])
    assert not files_naming(site.state)
    assert len(site.subscriber(".dead-letters").read()) == 1
    assert not any(SECRET.encode() in each.value for each in site.subscriber(".commits").read())


def test_in_a_backlog_a_request_falls_between_the_same_events_whatever_fails(site, monkeypatch):
    """The returning vertex is on the partitions that are read first, and its past on the last."""
    real_send, real_commit = KafkaProducer.send, KafkaProducer.commit_transaction
    failures, tombstones = ["aborted", "committed"], []

    def send(producer, topic, value=None, *rest):
        if value is None:
            tombstones.append(topic)
        return real_send(producer, topic, value, *rest)

    def commit(producer):
        failure = failures.pop(0) if tombstones and failures else None
        tombstones.clear()
        if failure != "aborted":
            real_commit(producer)
        if failure:
            raise KafkaTimeoutError("no answer")

    monkeypatch.setattr(KafkaProducer, "send", send)
    monkeypatch.setattr(KafkaProducer, "commit_transaction", commit)
    small_polls = partialmethod(Connection.consumer, max_poll_records=50)
    monkeypatch.setattr(Connection, "consumer", small_polls)
    site.feed(in_windows(EVENTS, 0, 3), close=True)
    site.send(*[b"[]"] * 100, partition=2)  # more than one poll takes
    site.send(json.dumps({"src": SECRET, "dst": "b1", "time": START + 310}).encode(), partition=2)
    forget(site, f"--vertex={SECRET}")
    site.feed(events_of((SECRET, "c1", 320), ("b1", "b2", 330)), close=True)
    with serving(site) as topic:
        topic.wait_for_window(4)
        site.wait_for_metric("broker_errors_total", 2)
        wait_for(lambda: site.metric("ready"), "the last commit to be restored")
        assert site.metric("broker_errors_total") == 2

    before, (*links, window) = topic.around(KEY)
    assert before == forecast(in_windows(EVENTS, 0, 3))
    assert topic.tombstones() == [KEY]
    assert window["closed"].items() >= {"events": 2, "pairs": 2, "new_vertices": 1}.items()
    (own,) = (each for each in links if each["src"] == SECRET)
    assert {e["dst"] for e in own["links"]} - {e["dst"] for e in own["new_links"]} == {"c1"}


def test_a_backlog_in_two_topics_closes_its_windows_first_and_no_request_blocks_another(site):
    other = f"{site.input}-other"
    create_missing(site.connection, {other: {"cleanup.policy": "compact"}})
    events = with_secret(teams(windows=4, per_window=120))
    site.feed(events.take(list(range(1, len(events), 4))))
    rest = events.filter([row % 4 != 1 for row in range(len(events))]).to_pylist()
    with site.connection.producer() as producer:
        producer.send(other, json.dumps(rest).encode(), b"key").get()
    site.feed(events_of(*[("b1", "b2", 399)] * 48), per_record=1)
    forget(site, f"--topic={other}", f"--vertex={SECRET}")
    forget(site, "--vertex=a2")
    forget(site, "--vertex=a3", topic=other)
    with serving(site, input_topic=[site.input, other], columns="src,dst,time") as topic:
        topic.wait_for_tombstone(["links", "default", "a3"])
        wait_until_gone(site)
    assert topic.around(KEY) == (forecast(in_windows(events, 0, 3)), [None, None])


def test_a_retired_network_loses_its_keys_place_and_metrics_and_can_come_back(site):
    """It has evicted vertices, whose keys only the topic knows."""
    old = teams(windows=2, network="private")
    late = events_of(*((f"x{n}", f"y{n}", 200 + 100 * n, 1, "private") for n in range(4)))
    site.feed(concatenate([old, late]), close=True)
    with serving(site, max_networks=1, max_vertices=10, surprise_rate=0.01) as topic:
        topic.wait_for_window(6, "private")
        site.wait_for_metric("evicted_vertices_total", 10)
        assert not topic.tombstones()
        forget(site, "--network=private")
        wait_for(lambda: not topic.read().compacted(), "every key to have a tombstone")
        wait_until_gone(site, "private")
        assert "private" not in site.get("/metrics")[1]

        site.feed(events_of(("ana", "bo", 610, 1, "next")))
        site.wait_for_metric("held_events", 1)
        forget(site, "--network=next")
        site.feed(events_of(("cy", "di", 620, 1, "private")), close=True)
        topic.wait_for_window(7, "private")
    assert {key[-1] for key in topic.compacted()} == {"cy", "di", "private"}
    assert len(topic.tombstones()) == len(set(map(tuple, topic.tombstones())))


def test_with_keyed_only_the_owner_answers_and_the_documented_rights_are_enough(
    site, broker, caplog
):
    """Those rights do not let the daemon find the keys of evicted vertices, and it says so."""
    chain = [(f"x{n}", f"y{n}", 100 * n, 1, "private") for n in range(6)]
    events, user = events_of(*chain, (SECRET, "x5", 510, 1, "private")), new_user(site, broker)
    grant(site, user["sasl_username"], [("TOPIC", site.input, "LITERAL", "WRITE")])
    site.feed(events, close=True)
    forget(site, "--network=private", f"--vertex={SECRET}")
    with serving(site, keyed=True, max_vertices=10, **user) as topic:
        topic.wait_for_tombstone(["links", "private", SECRET])
        wait_until_gone(site)
        assert len(list((site.state / "claims").iterdir())) == 1
        assert main(["forget", *flags(**user, topic=site.input, network="private")]) == 0
        wait_for(lambda: "may not read it" in caplog.text, "the warning")
    expected = forecast(events, small(max_vertices=10))
    assert topic.around(["links", "private", SECRET])[0] == expected
    assert len(topic.tombstones()) == expected[-1]["vertices"] + 1
    assert len(topic.compacted()) == 13 - expected[-1]["vertices"] > 0
    assert not list((site.state / "claims").iterdir())


def test_every_batch_goes_even_a_stale_one_and_readers_understand(site, capsys):
    servers = site.connection.bootstrap_servers
    site.feed(in_windows(EVENTS, 0, 1), close=True)
    with site.serving(messages_per_record=5):
        site.wait_for_metric("vertices", 1)
    site.feed(in_windows(EVENTS, 1, 2), close=True)
    forget(site, f"--vertex={SECRET}")
    with serving(site, messages_per_record=100) as topic:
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


def test_a_network_goes_with_its_last_vertices_and_evicted_ones_get_tombstones_if_asked(site):
    """The network "renewed" still holds a late event when its vertices go, and starts from that."""
    chain = [(f"x{n}", f"y{n}", 100 * n, 1, "default") for n in range(7)]
    pairs = [("ana", "bo", 610, 1, name) for name in ("gone", "renewed")]
    site.feed(events_of(*chain, *pairs), close=True)
    with serving(site, max_vertices=10, tombstone_evicted=True) as topic:
        topic.wait_for_window(7, "renewed")
        site.feed(events_of(("cy", "di", 620, 1, "renewed")))
        for name in ("gone", "renewed"):
            send_request(site.connection, [site.input], name, ["ana", "bo"])
        topic.wait_for_tombstone(["window", "renewed"])
        topic.wait_for_window(7, "renewed")
        assert 'network="gone"' not in site.get("/metrics")[1]
    latest, deleted = topic.compacted(), Counter(key[1] for key in topic.tombstones())
    evicted = 14 - latest["window", "default"]["vertices"]
    assert deleted == {"default": evicted, "gone": 3, "renewed": 3}
    assert {key[-1] for key in latest if key[1] != "default"} == {"cy", "di", "renewed"}
    assert {each["window_start"] for each in latest.values()} == {START + 700}


def test_the_command_refuses_the_forecast_topic_and_explains_a_request_too_large(site, capsys):
    narrow = {"max.message.bytes": "1000"}
    create_missing(site.connection, {site.output: {}, f"{site.output}.commits": narrow})
    forget(site, "--vertex=ana", topic=site.output, status=2)
    assert "holds forecasts" in capsys.readouterr().err
    forget(site, f"--vertex={'x' * 1000}", topic=f"{site.output}.commits", status=2)
    assert "several commands" in capsys.readouterr().err
