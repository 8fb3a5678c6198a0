"""Queries to a daemon on a real broker answer what its topic says, and nothing else."""

from contextlib import ExitStack

import pytest
from benchmarks.harness import flags, free_port, wait_for

import streamdeen
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.cli import main
from streamdeen.daemon.shard import Shard
from streamdeen.errors import BrokerError
from streamdeen.kafka.producer import TransactionalProducer
from streamdeen.pipeline.window_processor import WindowProcessor
from tests.support.queries import Client, cause
from tests.support.streams import START, WIDTH, forecast, in_windows, teams

EVENTS = teams(windows=4)


@pytest.fixture
def api():
    return Client(free_port())


def window_served(api):
    return (api.links("a1")[1].get("window_start", 0) - START) // WIDTH


def assert_answers_as(api, messages):
    latest = [x for x in messages if x["window_start"] == messages[-1]["window_start"]][:-1]
    network = messages[-1]["network"]
    assert [api.links(each["src"], network=network)[1] for each in latest] == latest
    listed = [(each["src"], x) for each in latest for x in each["links"] + each["new_links"]]
    _, answer = api.score([[src, x["dst"]] for src, x in listed], network=network)
    assert answer["p"] == [x["p"] for _, x in listed]


def test_only_what_is_committed_is_served(site, api, monkeypatch):
    """Follow one window through its fit, a commit that fails, and one that succeeds."""
    close, commit, during = WindowProcessor.close, TransactionalProducer.commit, []
    expected = [forecast(in_windows(EVENTS, 0, end)) for end in (1, 2)]

    def watched_close(processor, window):
        stats = close(processor, window)
        assert_answers_as(api, expected[0])
        during.append("fit")
        return stats

    def commit_that_fails_once(*arguments):
        if during[-1:] == ["fit"]:
            assert_answers_as(api, expected[0])
            during.append("commit")
            if during.count("commit") == 1:
                raise BrokerError("the transaction failed")
        commit(*arguments)

    with site.serving(api_port=api.port):
        assert cause(api.links("a1")) == (404, "unknown_network")
        site.feed(in_windows(EVENTS, 0, 1), close=True)
        site.wait_for_metric("forecasts_total", 1)
        monkeypatch.setattr(WindowProcessor, "close", watched_close)
        monkeypatch.setattr(TransactionalProducer, "commit", commit_that_fails_once)
        site.feed(in_windows(EVENTS, 1, 2), close=True)
        wait_for(lambda: cause(api.links("a1")) == (503, "not_ready"), "the failure", 60)
        wait_for(lambda: window_served(api) == 2, "the second try", 60)
        assert during == ["fit", "commit"] * 2
        assert_answers_as(api, site.subscriber().messages(len(expected[1])))
        assert site.metric("queries_total", route="/v1/score", status="200") == 5


@pytest.mark.parametrize(
    ("keyed", "refusal"), [(False, (503, "standby")), (True, (421, "wrong_instance"))]
)
def test_the_other_instance_says_so_and_answers_once_it_takes_over(site, keyed, refusal):
    events = teams(windows=2, network="named")
    site.feed(events, close=True)
    with ExitStack() as first, ExitStack() as second:
        daemons = {Client(free_port()): each for each in (first, second)}
        for api, stack in daemons.items():
            site.port = free_port()
            stack.enter_context(site.serving(api_port=api.port, keyed=keyed))

        def roles():
            by_cause = {cause(api.links("a1", network="named")): api for api in daemons}
            return by_cause.keys() == {(200, None), refusal} and by_cause

        by_cause = wait_for(roles, "one instance to answer, and one to refuse", 60)
        messages, other = site.subscriber().messages(len(forecast(events))), by_cause[refusal]
        daemons[by_cause[200, None]].close()
        wait_for(lambda: other.links("a1", network="named")[0] == 200, "the takeover", 60)
        assert_answers_as(other, messages)


def test_a_state_that_is_behind_the_topic_is_not_served(site, api, monkeypatch):
    site.feed(in_windows(EVENTS, 0, 1), close=True)
    with site.serving():
        site.wait_for_metric("forecasts_total", 1)
        site.feed(in_windows(EVENTS, 1, 2), close=True)
        site.wait_for_metric("forecasts_total", 2)
    (site.state / CheckpointStore(site.state).names()[0]).write_bytes(b"")
    take, meanwhile = Shard.take, []

    def watched_take(*arguments):
        meanwhile.append(cause(api.links("a1")))
        return take(*arguments)

    monkeypatch.setattr(Shard, "take", watched_take)
    with site.serving(api_port=api.port):
        wait_for(lambda: api.links("a1")[0] == 200, "the state to catch up", 60)
        assert_answers_as(api, site.subscriber().messages(1))
    assert meanwhile[0] == (503, "not_ready")


def test_what_is_forgotten_is_unknown(site, api):
    forget = [
        "forget",
        *flags(bootstrap_servers=site.options["bootstrap_servers"], topic=site.input),
    ]
    site.feed(in_windows(EVENTS, 0, 2), close=True)
    with site.serving(api_port=api.port):
        wait_for(lambda: window_served(api) == 2, "the forecast", 60)
        partner = api.links("a1")[1]["links"][0]["dst"]
        assert main([*forget, "--vertex", partner]) == 0
        wait_for(lambda: cause(api.links(partner)) == (404, "unknown_vertex"), "the vertex", 60)
        assert f"'{partner}'" not in str(api.links("a1"))
        forgotten, unseen = api.score([["a1", partner], ["a1", "nobody"]])[1]["p"]
        assert forgotten == unseen
        assert main([*forget, "--network", "default"]) == 0
        wait_for(lambda: cause(api.links("a1")) == (404, "unknown_network"), "the network", 60)


def test_a_daemon_continues_from_python_and_python_from_a_daemon(site, api):
    history = streamdeen.Forecaster(window=WIDTH, communities=4, lag=3)
    history.add(EVENTS[:90])
    history.save(site.state)
    site.feed(EVENTS[90:120], close=True)
    with site.serving(api_port=api.port):
        wait_for(lambda: window_served(api) == 2, "the daemon's first forecast", 60)
        assert streamdeen.Forecaster.load(site.state).forecast()[0] == api.links("a0")[1]
    middle = streamdeen.Forecaster.load(site.state)
    middle.add(EVENTS[120:170])
    middle.save(moved := site.state.with_name("moved"))
    site.feed(EVENTS[170:], close=True)
    with site.serving(state=moved, recover=True):
        expected = [each for each in forecast(EVENTS) if each["window_start"] > START + WIDTH]
        assert site.subscriber().messages(len(expected)) == expected
