"""Next partners through a real broker: on their topic with each commit, and sooner over HTTP."""

import json
import threading

import pytest
from benchmarks.harness import free_port, wait_for
from jsonschema import validate

import streamdeen
from streamdeen.errors import BrokerError
from streamdeen.kafka.producer import TransactionalProducer
from streamdeen.pipeline.window_processor import WindowProcessor
from streamdeen.stream.events import concatenate
from streamdeen.stream.unpacking import loads
from tests.daemon.test_forgetting import forget
from tests.daemon.test_group import worker_and_standby
from tests.support.forgetting import SECRET, with_secret
from tests.support.queries import OPENAPI, Client, cause
from tests.support.streams import SMALL, START, events_of, in_windows, reference, teams

EVENTS = teams(windows=3)


@pytest.fixture
def api():
    return Client(free_port())


def compacted(subscriber):
    latest = {json.loads(each.key)[2]: each.value for each in subscriber.read()}
    return {src: loads(value) for src, value in latest.items() if value}


def partners(reply):
    return [each["dst"] for each in reply[1].get("partners", ())]


def test_the_topic_and_queries_agree_with_python_through_a_failed_commit_and_a_restart(
    site, api, monkeypatch
):
    last, forecaster = events_of(("a0", "zed", 299.75)), streamdeen.Forecaster(**SMALL, live=True)
    forecaster.add(concatenate([EVENTS, last]))
    expected = {src: forecaster.next_partners(src) for src in ("a0", "zed", "nobody")}
    commit, failures = TransactionalProducer.commit, [BrokerError("the transaction failed")]

    def commit_that_fails_once(producer, records, *arguments):
        records = list(records)
        if failures and any(b"zed" in each.key for each in records):
            raise failures.pop()
        commit(producer, records, *arguments)

    def answers():
        return {src: api.next(src)[1].get("partners") for src in expected}

    monkeypatch.setattr(TransactionalProducer, "commit", commit_that_fails_once)
    with site.serving(live=True, api_port=api.port):
        site.feed(in_windows(EVENTS, 0, 2), close=True)
        site.wait_for_metric("forecasts_total", 2)
        site.send(json.dumps(in_windows(EVENTS, 2, 3).to_pylist()).encode())
        site.send(json.dumps(last.to_pylist()).encode())
        topic = site.subscriber(".next")
        wait_for(lambda: "zed" in compacted(topic), "the newcomer's list")
        wait_for(lambda: answers() == expected, "the answers of the committed state")
        message = compacted(topic)["a0"]
        assert message == api.next("a0")[1]
        assert (message["partners"], message["time"]) == (expected["a0"], START + 299.75)
        validate(message, OPENAPI["components"]["schemas"]["Next"] | OPENAPI)
    assert not failures
    assert sum(b"zed" in each.key for each in topic.read()) == 1
    with site.serving(live=True, api_port=api.port):
        wait_for(lambda: answers() == expected, "the same answers")
        assert cause(api.next("a0", network="other")) == (404, "unknown_network")


def test_a_standby_gives_the_same_answers_after_a_kill(site):
    forecaster, apis = (
        streamdeen.Forecaster(**SMALL, live=True),
        [Client(free_port()) for _ in "ab"],
    )
    forecaster.add(EVENTS)
    expected = forecaster.next_partners("a0")
    by_process = {site.process(live=True, api_port=each.port): each for each in apis}
    worker, standby = worker_and_standby(*by_process)
    site.feed(in_windows(EVENTS, 0, 2), close=True)
    site.subscriber().messages(len(reference(in_windows(EVENTS, 0, 2))))
    site.feed(in_windows(EVENTS, 2, 3))
    for process in (worker, standby):
        asking = by_process[process].next
        wait_for(lambda ask=asking: ask("a0")[1].get("partners") == expected, "the answer")
        process.kill()


def test_an_event_shows_while_a_window_is_fitted_and_counts_once(site, api, monkeypatch):
    close, fitting, may_end = WindowProcessor.close, threading.Event(), threading.Event()

    def slow_close(processor, *given):
        fitting.set()
        may_end.wait(60)
        return close(processor, *given)

    first, last = EVENTS[:60], events_of(("a0", "zed", 150))
    forecaster = streamdeen.Forecaster(**SMALL, live=True)
    forecaster.add(concatenate([first, last]))
    monkeypatch.setattr(WindowProcessor, "close", slow_close)
    with site.serving(live=True, api_port=api.port):
        site.feed(first, close=True)
        assert fitting.wait(60)
        site.send(json.dumps(last.to_pylist()).encode())
        wait_for(lambda: "zed" in partners(api.next("a0")), "the event to show")
        assert not site.metric("forecasts_total")
        may_end.set()
        topic = site.subscriber(".next")
        wait_for(lambda: "zed" in compacted(topic), "the event's commit")
        expected = forecaster.next_partners("a0")
        wait_for(lambda: api.next("a0")[1]["partners"] == expected, "the committed answer")
        assert site.metric("next_events_total") == 60

        # The daemon refuses this as late, so it leaves the answers at the next commit.
        site.send(json.dumps(events_of(("a0", "late", -5000)).to_pylist()).encode())
        site.wait_for_metric("late_events_total", 1)
        site.pass_time(6)
        wait_for(lambda: "late" not in partners(api.next("a0", k=100)), "the refusal to count")


def test_no_list_names_a_forgotten_vertex_and_a_retired_network_has_none(site, api):
    with site.serving(live=True, api_port=api.port):
        site.feed(with_secret(EVENTS))
        topic = site.subscriber(".next")
        wait_for(lambda: SECRET in compacted(topic), "its list")
        assert sum(SECRET in str(each) for each in compacted(topic).values()) > 1
        forget(site, "--vertex", SECRET)
        wait_for(lambda: SECRET not in compacted(topic), "its tombstone")
        wait_for(lambda: SECRET not in str(compacted(topic)), "the other lists")
        wait_for(lambda: SECRET not in partners(api.next("a0", k=100)), "the answers")
        assert len(compacted(topic)) > 20
        forget(site, "--network", "default")
        wait_for(lambda: not compacted(topic), "every tombstone")
        wait_for(lambda: cause(api.next("a0")) == (404, "unknown_network"), "the network to go")
