"""Surprises against real Kafka, across a restart that falls back from a damaged checkpoint."""

import json

from benchmarks.harness import free_port, wait_for

from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.daemon.shard import Shard
from streamdeen.pipeline.surprise_messages import surprise_messages
from tests.support.queries import Client, cause
from tests.support.streams import forecast, in_windows, run, small, teams


def test_what_replay_finds_is_published_once_and_no_query_sees_the_older_state(site, monkeypatch):
    events, options = teams(), {"surprise_rate": 0.1, "max_surprises": 3}
    updates = run(events, small(**options))
    expected = [x for update in updates for x in surprise_messages(update, small(**options))]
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
