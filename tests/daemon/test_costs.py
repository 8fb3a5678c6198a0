"""The daemon's commits and waits do not multiply with its networks or its requests to forget."""

import json

import pytest
from benchmarks.harness import wait_for

from streamdeen.daemon import commit_policy
from streamdeen.daemon.shard import Shard
from streamdeen.kafka.consumer import TopicReader
from streamdeen.kafka.forget_requests import send_request
from streamdeen.stream.events import concatenate
from tests.support.streams import events_of, in_windows, teams

NAMES = "abcdef"
NETWORKS = concatenate(teams(windows=2, network=name) for name in NAMES).sort_by("time")


@pytest.fixture
def commits(monkeypatch):
    """The number of forecasts in each commit that had any."""
    real, sizes = Shard.commit, []

    def counted(own, *given, **named):
        sizes.extend([len(own.updates)] if own.updates else [])
        return real(own, *given, **named)

    monkeypatch.setattr(Shard, "commit", counted)
    return sizes


def test_many_networks_share_a_commit_however_long_they_take(site, monkeypatch, commits):
    """Here any fit counts as slow, and so does any checkpoint."""
    monkeypatch.setattr(commit_policy, "_BACKLOG_SECONDS", 0)
    monkeypatch.setattr(commit_policy, "_IDLE_SHARE", 1e-9)
    monkeypatch.setattr(commit_policy, "_PROMPT_SHARE", 1e-9)
    with site.serving():
        for number in range(2):
            site.feed(in_windows(NETWORKS, number, number + 1), close=True)
            site.wait_for_metric("forecasts_total", len(NAMES) * (number + 1))
        assert commits == [len(NAMES)] * 2

        # The forecasts of two networks wait for more, but not in front of a request to forget.
        site.feed(events_of(("u", "v", 250, 1, "a")), close=True)
        site.feed(events_of(("u", "v", 310, 1, "b")))
        wait_for(lambda: site.metric("fit_seconds_count") == 2 * len(NAMES) + 2, "the two", 30)
        send_request(site.connection, [site.input], "a", ["u"])
        site.wait_for_metric("forget_requests_total", 1)
        assert commits[2:] == [2]


def test_a_few_networks_among_many_do_not_wait_for_the_rest(site, monkeypatch):
    monkeypatch.setattr(commit_policy, "_IDLE_SHARE", 1e-9)
    site.feed(events_of(("u", "v", 10, 1, "alone")), close=True)
    site.feed(in_windows(NETWORKS, 1, 2))
    with site.serving():
        site.wait_for_metric("forecasts_total", 1, network="alone")


def test_requests_to_forget_in_a_backlog_never_leave_the_daemon_idle(site, monkeypatch):
    """Nothing declares a watermark, so the votes before each request must close a window."""
    requests, poll, idle = 4, TopicReader.poll, []

    def watched_poll(source, seconds, without=()):
        idle.extend([seconds] if seconds and len(without) == 3 else [])
        return poll(source, seconds, without)

    monkeypatch.setattr(TopicReader, "poll", watched_poll)
    events = teams(windows=requests + 1, per_window=120)
    for number in range(requests):
        site.feed(in_windows(events, number + bool(number), number + 2))
        send_request(site.connection, [site.input], "default", [f"a{number}"])
    with site.serving():
        site.wait_for_metric("forget_requests_total", requests)
    assert idle == []

    order = [
        json.loads(each.key)[-1] if each.value is None else "window"
        for each in site.subscriber().read()
        if each.value is None or json.loads(each.key)[0] == "window"
    ]
    assert order == [each for number in range(requests) for each in ("window", f"a{number}")]
