"""Whatever fails, a read_committed subscriber sees each forecast once."""

import errno
import time

import pytest
from benchmarks.administration import set_largest_message
from benchmarks.harness import flags, wait_for
from kafka import KafkaProducer, TopicPartition
from kafka.errors import KafkaTimeoutError

from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.cli import main
from streamdeen.daemon.shard_manager import ShardManager
from streamdeen.errors import BrokerError, StateError
from tests.support.streams import SMALL, in_windows, reference, teams, write_csv

EVENTS = teams(windows=6)


def wait_for_window(site, end):
    site.subscriber().messages(len(reference(in_windows(EVENTS, 0, end))))


def finish(site):
    """Feed on from the middle, and check the whole output."""
    site.feed(in_windows(EVENTS, 3, 6), close=True)
    wait_for_window(site, 6)
    assert site.subscriber().messages() == reference(EVENTS)


@pytest.fixture
def midway(site):
    """A stopped daemon that has published three of the six forecasts."""
    with site.serving():
        site.feed(in_windows(EVENTS, 0, 3), close=True)
        wait_for_window(site, 3)
    return site


@pytest.mark.parametrize("committed", [False, True])
def test_a_transaction_whose_outcome_is_unknown(midway, monkeypatch, committed):
    real, calls = KafkaProducer.commit_transaction, []

    def fails_once(producer):
        calls.append(producer)
        if committed or len(calls) > 1:
            real(producer)
        if len(calls) == 1:
            raise KafkaTimeoutError("no answer")

    monkeypatch.setattr(KafkaProducer, "commit_transaction", fails_once)
    with midway.serving():
        finish(midway)
        assert midway.metric("broker_errors_total") == 1


def test_a_damaged_checkpoint_falls_back_and_publishes_nothing_twice(site, caplog):
    site.send(b"nonsense")
    site.feed(in_windows(EVENTS, 0, 3))
    with site.serving():
        wait_for_window(site, 2)
    newest, previous = (site.state / name for name in CheckpointStore(site.state).names()[:2])
    newest.write_bytes(newest.read_bytes()[:-1])
    with site.serving():
        finish(site)
    assert f"going back to {previous.name}" in caplog.text
    assert len(site.subscriber(".dead-letters").read()) == 1


def test_a_full_disk_stops_the_daemon_before_it_publishes(midway, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = midway.subscriber().messages()
    midway.feed(in_windows(EVENTS, 3, 6), close=True)
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        with pytest.raises(StateError, match="No space left"), midway.serving() as thread:
            thread.join()
    assert midway.subscriber().messages() == before
    assert not list(midway.state.glob("*.partial"))
    with midway.serving():
        wait_for_window(midway, 6)
    assert midway.subscriber().messages() == reference(EVENTS)


@pytest.mark.own_broker
def test_a_broker_restart(midway, broker):
    with midway.serving():
        broker.stop()
        try:
            wait_for(lambda: midway.get("/readyz")[0] == 503, "the outage to be noticed")
            assert midway.get("/healthz")[0] == 200
        finally:
            broker.start()
        finish(midway)


def test_what_does_not_fit_stops_the_start(midway, tmp_path):
    refusals = [
        ({"lag": 2}, r"lag = 3 \(not 2\)"),
        ({"keyed": True}, "made without --keyed"),
        ({"state": tmp_path / "unmounted"}, "it is missing.*--recover"),
        ({"output_topic": f"{midway.output}-2"}, f"is for {midway.input} to {midway.output}\\."),
    ]
    for changes, message in refusals:
        with pytest.raises(StateError, match=message), midway.serving(**changes):
            pass
    with midway.serving(max_sources=1000):
        finish(midway)


def test_expired_offsets_stop_the_start_unless_told_to_recover(midway):
    *_, last = midway.send(b"[]", b"[]", partition=1)
    with midway.connection.admin() as admin:
        admin.delete_records({TopicPartition(midway.input, 1): last})
    with pytest.raises(StateError, match=r"partition 1.*expired.*--recover"), midway.serving():
        pass
    with midway.serving(recover=True):
        pass
    with midway.serving():
        finish(midway)


def test_lost_commits_stop_the_start_unless_told_to_recover(midway):
    with midway.connection.producer() as producer:
        producer.send(f"{midway.output}.commits", None, b"all").get()
    with pytest.raises(StateError, match="has no record of the state"), midway.serving():
        pass
    with midway.serving(recover=True):
        finish(midway)


def test_recover_has_no_force_when_the_daemon_connects_again(midway, monkeypatch):
    """The commits are lost while it runs. Going on would publish forecasts twice, unasked."""

    def lose_the_commits_and_fail(*_):
        with midway.connection.producer() as producer:
            producer.send(f"{midway.output}.commits", None, b"all").get()
        monkeypatch.undo()
        raise BrokerError("the broker is away")

    with (  # noqa: PT012
        pytest.raises(StateError, match=r"has no record of the state.*--recover"),
        midway.serving(recover=True) as thread,
    ):
        monkeypatch.setattr(ShardManager, "check_topics", lose_the_commits_and_fail)
        thread.join(30)


def test_the_state_of_a_replay_warms_up_the_daemon(site, tmp_path):
    history = write_csv(tmp_path / "history.csv", EVENTS.slice(0, 200))
    assert main(["replay", history, *flags(**SMALL, state=site.state)]) == 0
    site.feed(EVENTS.slice(200), close=True)
    expected = reference(EVENTS)[len(reference(in_windows(EVENTS, 0, 3))) :]
    with site.serving():
        assert site.subscriber().messages(len(expected)) == expected
    assert main(["replay", history, *flags(**SMALL, state=site.state)]) == 1


def test_commits_that_keep_failing_pile_up_no_checkpoints_and_fail_readiness(midway):
    set_largest_message(midway.connection, midway.output, 200)
    committed = len(CheckpointStore(midway.state).names())
    with midway.serving():
        midway.feed(in_windows(EVENTS, 3, 6), close=True)
        midway.wait_for_metric("broker_errors_total", 1)
        while midway.metric("broker_errors_total") < 4:
            time.sleep(0.01)  # or the probes would take the daemon's share of the processor
            assert midway.get("/readyz") == (503, "Service Unavailable: it cannot commit\n")
            assert len(CheckpointStore(midway.state).names()) <= committed + 1
        set_largest_message(midway.connection, midway.output, 10**6)
        wait_for_window(midway, 6)
        midway.wait_for_metric("ready", 1)
    assert midway.subscriber().messages() == reference(EVENTS)
    assert len(CheckpointStore(midway.state).names()) <= 4


def test_checkpoints_that_no_commit_names_are_deleted_before_any_is_written(midway):
    store = CheckpointStore(midway.state)
    live = store.names()
    for _ in range(5):
        store.save(store.load(live)[1])
    with midway.serving():
        assert store.names() == live
