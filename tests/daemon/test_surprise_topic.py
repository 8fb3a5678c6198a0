"""Surprises against real Kafka: each is published once, whatever happens to the daemon."""

import json

import pytest
from benchmarks.harness import free_port, wait_for

from streamdeen.checkpoint.chains import Chains
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.daemon.shard import Shard
from tests.support.queries import Client, cause
from tests.support.streams import (
    START,
    alarms_of,
    events_of,
    flood,
    forecast,
    in_windows,
    run,
    small,
    teams,
    with_floods,
)


@pytest.fixture(autouse=True)
def _falls_back_to_an_older_state(monkeypatch):
    """Make every commit like the first after a start, whose fallback is the commit before it."""
    save = Chains.save

    def as_first(chains, *given, **options):
        saved = save(chains, *given, **options)
        chains._chains, chains._loaded = [], saved.newest
        return saved

    monkeypatch.setattr(Chains, "save", as_first)


def test_what_replay_finds_is_published_once_and_no_query_sees_the_older_state(site, monkeypatch):
    events, options = with_floods(teams()), {"surprise_rate": 0.1, "max_surprises": 3}
    updates = run(events, small(**options))
    expected = alarms_of(updates, small(**options))
    assert len(expected) >= 5
    site.feed(in_windows(events, 0, 2), close=True)
    with site.serving(**options):
        site.wait_for_metric("forecasts_total", 2)
        site.feed(in_windows(events, 2, 4), close=True)
        site.wait_for_metric("forecasts_total", 4)
    (site.state / CheckpointStore(site.state).names()[0]).write_bytes(b"")
    api, take, while_behind = Client(free_port()), Shard.take, []

    def watched_take(*arguments):
        while_behind.append(cause(api.links("a1")))
        return take(*arguments)

    monkeypatch.setattr(Shard, "take", watched_take)
    with site.serving(api_port=api.port, **options):
        wait_for(lambda: api.links("a1")[0] == 200, "the state to catch up", 60)
        assert api.links("a1")[1]["window_start"] == updates[3].start
        assert while_behind[0] == (503, "not_ready")

        site.feed(in_windows(events, 4, 8), close=True)
        assert site.subscriber().messages(len(forecasts := forecast(events))) == forecasts
        subscriber = site.subscriber(".surprises")
        assert subscriber.messages(len(expected)) == expected

        site.wait_for_metric("judged_total", sum(x.stats.pairs for x in updates[4:]), kind="pair")
        names = ("judged_total", "surprises_total", "surprises_held_back_total")
        for kind in ("vertex", "pair"):
            counts = [x.stats.surprises.by_kind[kind].counts for x in updates[4:]]
            found = [site.metric(name, network="default", kind=kind) for name in names]
            assert found == list(map(sum, zip(*counts, strict=True)))
    assert json.loads(subscriber.records[0].key) == ["surprise", "default"]


def test_an_event_raises_its_alarm_at_once_and_only_once(site, tmp_path):
    ignored = tmp_path / "ignored.txt"
    ignored.write_text("")
    options = {"surprise_rate": 0.05, "live": True, "surprise_ignore": ignored}

    def send(events):
        site.send(json.dumps(events.to_pylist()).encode())

    def of_open_window():
        return [
            (x["src"], x["dst"]) for x in subscriber.messages(0) if x["window_start"] == START + 600
        ]

    site.feed(teams(windows=6), close=True)
    with site.serving(**options):
        site.wait_for_metric("forecasts_total", 6)
        send(flood("a0", "a1", 6, at=10))
        subscriber = site.subscriber(".surprises")
        wait_for(of_open_window, "an alarm while its window is open")
        site.wait_for_metric("surprises_by_reason_total", 1, reason="burst")
        assert subscriber.messages(0)[-1]["time"] == flood("a0", "a1", 6, at=10)["time"][-1].as_py()
    with site.serving(**options):
        send(flood("a0", "a1", 6, at=20))
        ignored.write_text("c0\n")
        send(flood("c0", "c1", 6, at=25))
        send(flood("b0", "b1", 6, at=30))
        wait_for(lambda: ("b0", "b1") in of_open_window(), "the second alarm")
    (site.state / CheckpointStore(site.state).names()[0]).write_bytes(b"")
    with site.serving(**options):
        send(flood("b4", "b5", 6, at=40))
        site.feed(events_of(("a0", "a2", 690)), close=True)
        site.wait_for_metric("forecasts_total", 1)
    assert of_open_window() == [("a0", "a1"), ("b0", "b1"), ("b4", "b5")]
