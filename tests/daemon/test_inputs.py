"""Input topics: several at once, recreated ones, and networks that ignore their keys."""

import fcntl
import logging
from collections import Counter

import msgpack
import pytest
from benchmarks.administration import recreate
from benchmarks.harness import flags, wait_for

from streamdeen.cli import main
from streamdeen.daemon import claims
from streamdeen.daemon.claims import Claims
from streamdeen.daemon.output_topics import OutputTopics
from streamdeen.daemon.settings import ServeSettings
from streamdeen.errors import StateError, UnavailableError
from streamdeen.kafka.topics import create_missing
from streamdeen.settings import Settings
from tests.support.streams import in_windows, reference, teams, write_csv

EVENTS = teams(windows=6)


def test_topics_share_the_watermark_and_one_can_be_added_but_not_dropped(site):
    other = f"{site.input}-other"
    create_missing(site.connection, {other: {}}, partitions=2)
    later = in_windows(EVENTS, 2, 6)
    halves = [later.take(list(range(first, len(later), 2))) for first in range(2)]
    site.feed(in_windows(EVENTS, 0, 2), close=True)
    with site.serving():
        site.wait_for_metric("forecasts_total", 2)

    site.feed(halves[0], close=True)
    with site.serving(input_topic=[site.input, other]):
        site.wait_for_metric("held_events", len(halves[0]))
        assert site.metric("forecasts_total") == 0
        assert f'streamdeen_lag_records{{partition="{other}:1"}}' in site.get("/metrics")[1]
        site.feed(halves[1], close=True, topic=other)
        assert site.subscriber().messages(len(reference(EVENTS))) == reference(EVENTS)
    with pytest.raises(StateError, match=f"is for {site.input} and {other} to"), site.serving():
        pass


@pytest.mark.parametrize("while_serving", [False, True])
def test_a_topic_that_was_recreated_and_refilled_is_noticed(site, while_serving):
    def refill():
        recreate(site.connection, site.input, partitions=3)
        site.feed(in_windows(EVENTS, 1, 6), close=True, per_record=1)

    def serve_until_it_is_noticed():
        with site.serving() as thread:
            site.wait_for_metric("forecasts_total", 1)
            if while_serving:
                refill()
                thread.join(60)
        refill()
        with site.serving():
            pass

    site.feed(in_windows(EVENTS, 0, 1), close=True)
    with pytest.raises(StateError, match=r"deleted and recreated.*--recover"):
        serve_until_it_is_noticed()
    with site.serving(recover=True):
        assert site.subscriber().messages(len(reference(EVENTS))) == reference(EVENTS)


def test_a_network_on_three_partitions_gets_one_forecast_a_window_and_a_remedy(
    site, tmp_path, caplog
):
    def windows():
        return [each for each in site.subscriber().messages() if each["type"] == "window"]

    cluster = flags(bootstrap_servers=site.connection.bootstrap_servers)
    site.feed(in_windows(EVENTS, 0, 2), close=True, per_record=100)
    with caplog.at_level(logging.WARNING), site.serving(keyed=True):
        site.wait_for_metric("forecasts_total", 2)
        site.wait_for_metric("rejects_total", 2, reason="wrong_partition")
        rest = write_csv(tmp_path / "rest.csv", in_windows(EVENTS, 3, 6))
        assert (
            main(["feed", rest, *cluster, f"--topic={site.input}", "--keyed", "--close=100"]) == 0
        )
        wait_for(lambda: [each["closed"]["events"] for each in windows()][-3:] == [60] * 3, "all")
        assert site.metric("events_total") == 40 + 180
        letters = site.subscriber(".dead-letters")
        wait_for(lambda: len(letters.read()) == 2, "the dead letters")
        assert [len(msgpack.unpackb(each.value)) for each in letters.records] == [40, 40]

        sending = flags(output_topic=site.output, reason="wrong_partition")
        assert main(["resend", *cluster, *sending]) == 0
        site.wait_for_metric("events_total", 300)
    assert set(Counter(each["window_start"] for each in windows()).values()) == {1}
    assert "also arrives on another partition" in caplog.text
    assert "key its records by network" in caplog.text


def test_claims_follow_months_of_different_lengths(tmp_path):
    grid = Settings(window="1mo", timezone="Europe/Paris").grid
    january = grid.start_of(1705000000)
    february, march = grid.end_of(january), grid.end_of(grid.end_of(january))
    first, second = (Claims(tmp_path, partition, 3, grid) for partition in (0, 1))
    assert first.claim("a", january)
    assert [second.claim("a", start) for start in (january, february, march)] == [0, 0, 1]
    assert [first.claim("a", start) for start in (february, march)] == [1, 0]


def test_a_window_and_the_next_belong_to_the_first_partition_that_claims_them(tmp_path):
    grid = Settings(window=10).grid
    first, second = (Claims(tmp_path, partition, 3, grid) for partition in (0, 1))
    assert first.claim("../a", 100)
    assert [second.claim("../a", start) for start in (100, 110, 90, 150)] == [0, 0, 1, 1]
    assert [first.claim("../a", start) for start in (90, 140, 150, 160)] == [0, 1, 0, 0]
    assert second.claim("b", 100)
    assert Claims(tmp_path, 0, 3, grid).claim("../a", 120), "a restart keeps its claims"
    assert Claims(tmp_path, 3, 4, grid).claim("../a", 120), "a new partition moves keys"
    assert [each.name for each in tmp_path.iterdir()] == ["claims"]


def test_a_claim_does_not_wait_for_ever_for_a_frozen_instance(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "_LOCK_SECONDS", 0.05)
    own = Claims(tmp_path, 0, 3, Settings(window=10).grid)
    own.claim("a", 100)
    with next((tmp_path / "claims").iterdir()).open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(UnavailableError, match="another instance holds the lock"):
            own.claim("a", 200)
    assert own.claim("a", 200)


@pytest.mark.parametrize(
    ("configs", "expires"),
    [
        ({}, True),
        ({"cleanup.policy": "compact,delete"}, True),
        ({"retention.ms": "-1"}, False),
        ({"cleanup.policy": "compact"}, False),
    ],
)
def test_a_commits_topic_that_would_lose_its_records_is_warned_of(site, caplog, configs, expires):
    create_missing(site.connection, {f"{site.output}.commits": configs})
    OutputTopics(ServeSettings(**site.options)).prepare()
    assert ("commits deletes old records" in caplog.text) == expires
