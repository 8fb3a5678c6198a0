"""Surprises against real Kafka."""

import json

from streamdeen.pipeline.surprise_messages import surprise_messages
from tests.support.streams import forecast, in_windows, run, small, teams


def test_the_topic_and_the_metrics_have_what_replay_finds_across_a_restart(site):
    events, options = teams(), {"surprise_rate": 0.1, "max_surprises": 3}
    updates = run(events, small(**options))
    expected = [x for update in updates for x in surprise_messages(update, small(**options))]
    with site.serving(**options):
        site.feed(in_windows(events, 0, 4), close=True)
        site.wait_for_metric("forecasts_total", 4)
    with site.serving(**options):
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
