"""Queries to a daemon on a real broker answer what its topic says, and nothing else."""

from contextlib import ExitStack, suppress

import pytest
from benchmarks.harness import flags, free_port, wait_for

import streamdeen
from streamdeen.cli import main
from streamdeen.daemon.shard_manager import ShardManager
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


def follow_a_commit_that_fails_once(site, api, monkeypatch):
    """Close the second window. Until its commit succeeds, the first forecast must be served."""
    close, commit, during = WindowProcessor.close, TransactionalProducer.commit, []
    close_shards, committed = ShardManager.close, forecast(in_windows(EVENTS, 0, 1))

    def watched_close(processor, *given):
        stats = close(processor, *given)
        assert_answers_as(api, committed)
        during.append("fit")
        return stats

    def commit_that_fails_once(*arguments):
        if during[-1:] == ["fit"]:
            assert_answers_as(api, committed)
            during.append("commit")
            if during.count("commit") == 1:
                raise BrokerError("the transaction failed")
        commit(*arguments)

    def watched_close_shards(manager):
        close_shards(manager)
        during.append(cause(api.links("a1")))

    with monkeypatch.context() as patch:
        patch.setattr(ShardManager, "close", watched_close_shards)
        patch.setattr(WindowProcessor, "close", watched_close)
        patch.setattr(TransactionalProducer, "commit", commit_that_fails_once)
        site.feed(EVENTS[90:120], close=True)
        wait_for(lambda: window_served(api) == 2, "the second try", 60)
    assert during == ["fit", "commit", (503, "not_ready"), "fit", "commit"]


def forget_a_vertex_and_then_the_network(site, api):
    place = flags(bootstrap_servers=site.options["bootstrap_servers"], topic=site.input)
    partner = api.links("a1")[1]["links"][0]["dst"]
    assert main(["forget", *place, "--vertex", partner]) == 0
    wait_for(lambda: cause(api.links(partner)) == (404, "unknown_vertex"), "the vertex", 60)
    assert f"'{partner}'" not in str(api.links("a1"))
    forgotten, unseen = api.score([["a1", partner], ["a1", "nobody"]])[1]["p"]
    assert forgotten == unseen
    assert main(["forget", *place, "--network", "default"]) == 0
    wait_for(lambda: cause(api.links("a1")) == (404, "unknown_network"), "the network", 60)


def test_the_last_commit_is_served_as_a_state_passes_to_and_from_python(site, api, monkeypatch):
    history = streamdeen.Forecaster(window=WIDTH, communities=4, lag=3)
    history.add(EVENTS[:90])
    history.save(site.state)
    with site.serving(api_port=api.port):
        follow_a_commit_that_fails_once(site, api, monkeypatch)
        assert_answers_as(api, site.subscriber().messages(len(history.forecast()) + 1))
        assert site.metric("queries_total", route="/v1/score", status="200") == 5
        assert streamdeen.Forecaster.load(site.state).forecast()[0] == api.links("a0")[1]

    middle = streamdeen.Forecaster.load(site.state)
    middle.add(EVENTS[120:170])
    middle.save(moved := site.state.with_name("moved"))
    site.feed(EVENTS[170:], close=True)
    with site.serving(api_port=api.port, state=moved, recover=True):
        expected = [each for each in forecast(EVENTS) if each["window_start"] > START + WIDTH]
        assert site.subscriber().messages(len(expected)) == expected
        wait_for(lambda: window_served(api) == 4, "the last forecast", 60)
        forget_a_vertex_and_then_the_network(site, api)


@pytest.mark.parametrize(
    ("keyed", "refusal"), [(False, (503, "standby")), (True, (421, "wrong_instance"))]
)
def test_the_other_instance_says_so_and_a_standby_takes_over(site, keyed, refusal):
    events = teams(windows=2, network="named")
    site.feed(events, close=True)
    with ExitStack() as first, ExitStack() as second:
        daemons = {Client(free_port()): each for each in (first, second)}
        for api, stack in daemons.items():
            site.port = free_port()
            stack.enter_context(site.serving(ready=False, api_port=api.port, keyed=keyed))

        def roles():
            with suppress(ConnectionRefusedError):
                by_cause = {cause(api.links("a1", network="named")): api for api in daemons}
                return by_cause.keys() == {(200, None), refusal} and by_cause

        by_cause = wait_for(roles, "one instance to answer, and one to refuse", 60)
        if not keyed:
            messages, other = site.subscriber().messages(len(forecast(events))), by_cause[refusal]
            daemons[by_cause[200, None]].close()
            wait_for(lambda: other.links("a1", network="named")[0] == 200, "the takeover", 60)
            assert_answers_as(other, messages)
