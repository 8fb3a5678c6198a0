"""Three brokers, of which one at a time is killed."""

import logging
from contextlib import ExitStack, closing

import pytest
from benchmarks.harness import Cluster

from streamdeen.kafka.topics import create_missing, describe
from tests.daemon.conftest import Deployment
from tests.support.streams import in_windows, reference, teams

EVENTS = teams(windows=6)


@pytest.mark.usefixtures("java")
def test_the_leader_and_the_transaction_coordinator_may_die(tmp_path, caplog):
    with closing(Cluster(tmp_path)) as cluster, ExitStack() as stack:
        site = Deployment(cluster, tmp_path, stack, copies=3)
        with caplog.at_level(logging.WARNING):
            create_missing(site.connection, {"lonely": {}})
        assert "3 brokers, but keeps only one copy of lonely" in caplog.text
        caplog.clear()

        with site.serving(replication_factor=3):
            site.feed(in_windows(EVENTS, 0, 2), close=True)
            site.wait_for_metric("forecasts_total", 2)
            victims = {
                2: cluster.transaction_coordinator,
                4: lambda: cluster.leader_of(site.output),
            }
            for first, victim in victims.items():
                (broker := victim()).stop()
                site.feed(in_windows(EVENTS, first, first + 2), close=True)
                expected = reference(in_windows(EVENTS, 0, first + 2))
                assert site.subscriber().messages(len(expected)) == expected
                if first == 2:
                    broker.start()
        with site.connection.admin() as admin:
            topics = [site.output + suffix for suffix in ("", ".commits", ".dead-letters")]
            assert [each.copies for each in describe(admin, topics).values()] == [3, 3, 3]
        assert "only one copy" not in caplog.text
