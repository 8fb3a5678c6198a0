"""A daemon goes on from a replayed history, with or without --keyed, and answers from its end."""

import json
import zlib
from operator import itemgetter

import pytest
from benchmarks.harness import flags, free_port, wait_for

from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.cli import main
from streamdeen.daemon.history_split import split_history
from streamdeen.daemon.history_window import HistoryWindow
from streamdeen.daemon.settings import ServeSettings
from streamdeen.errors import SettingsError, StateError
from streamdeen.kafka.feeding import by_network
from streamdeen.kafka.forget_requests import send_request
from streamdeen.pipeline.updater import Updater
from streamdeen.settings import validate
from streamdeen.stream.events import concatenate
from tests.support.forgetting import SECRET, files_naming, with_secret
from tests.support.queries import Client, cause
from tests.support.streams import SMALL, START, WIDTH, in_windows, reference, teams, write_csv

NAMES = ["west", "south", "east", "north"]
NETWORKS = {name: teams(3, seed=seed, network=name) for seed, name in enumerate(NAMES)}
EVENTS = concatenate(NETWORKS.values()).sort_by("time")


def replay(site, events):
    history = write_csv(site.state.with_name("history.csv"), events)
    assert main(["replay", history, *flags(**SMALL, state=site.state)]) == 0
    store = CheckpointStore(site.state)
    return store.load(store.names())[1]


def test_the_last_forecast_of_the_history_is_served_until_the_daemon_makes_its_own(site):
    events, api = with_secret(teams(windows=3)), Client(free_port())
    checkpoint = replay(site, history := in_windows(events, 0, 2))
    last = [each for each in reference(history) if each.get("src") == "b1"][-1]
    updater = Updater.restore(checkpoint.snapshot)
    assert HistoryWindow(checkpoint).closed(updater, now=last["window_start"] - 1) is None

    with site.serving(api_port=api.port):
        assert api.links("b1") == (200, last)
    with site.serving(api_port=api.port):  # which now starts from a checkpoint of its own
        assert api.links("b1") == (200, last)
        assert api.links(SECRET)[0] == 200
        send_request(site.connection, [site.input], "default", [SECRET])
        wait_for(lambda: cause(api.links(SECRET)) == (404, "unknown_vertex"), "the vertex", 60)
        assert api.links("b1")[1]["window_start"] == START + 2 * WIDTH
        site.feed(in_windows(events, 2, 3), close=True)
        wait_for(lambda: api.links("b1")[1]["window_start"] == START + 3 * WIDTH, "the next", 60)


@pytest.mark.parametrize("keyed", [False, True])
def test_start_from_leaves_out_what_the_history_has(site, caplog, keyed):
    start, network = START + 1.5 * WIDTH, itemgetter("network")
    replay(site, history := EVENTS.filter(EVENTS["time"].to_numpy() < start))
    site.feed(EVENTS, close=True)
    expected = [each for each in reference(EVENTS) if each["window_start"] > START + WIDTH]
    with site.serving(start_from=start, keyed=keyed):
        published = site.subscriber().messages(len(expected))
        assert sorted(published, key=network) == sorted(expected, key=network)
        assert site.metric("filtered_rows_total") == len(history)
        assert site.metric("rejects_total") == 0
    assert "count twice" not in caplog.text


@pytest.mark.parametrize("keyed", [False, True])
def test_an_overlap_with_the_history_is_warned_of_once(site, caplog, keyed):
    events = teams(windows=2)
    replay(site, events[:-20])
    site.feed(events, close=True)
    with site.serving(keyed=keyed):
        site.wait_for_metric("forecasts_total", 1)
    assert caplog.text.count("count twice") == 1


def test_start_from_is_read_as_a_time_in_the_zone(site):
    def seconds(time):
        options = site.options | {"timezone": "Europe/Paris", "start_from": time}
        return validate(ServeSettings, options).start_seconds

    same = "2024-03-01", "2024-02-29T23:00:00Z", 1709247600, "1709247600000"
    assert [seconds(each) for each in same] == [1709247600] * 4
    for bad in ("soon", "01/03/2024", ""):
        with pytest.raises(SettingsError, match="--start-from is a time"):
            seconds(bad)


def test_keyed_goes_on_from_a_history_as_if_it_had_read_it(site):
    replay(site, EVENTS[:400])
    with pytest.raises(StateError, match="lag = 3"), site.serving(keyed=True, lag=2):
        pass
    site.feed(EVENTS[400:], close=True)
    expected = [each for each in reference(EVENTS) if each["window_start"] > START + WIDTH]
    with site.serving(keyed=True):
        published = site.subscriber().messages(len(expected))
    for name in NAMES:
        ours, due = ([x for x in each if x["network"] == name] for each in (published, expected))
        assert ours == due
    assert not CheckpointStore(site.state).files()


@pytest.mark.parametrize("seen", [[], NAMES[:3]], ids=["an empty topic", "another partitioner"])
def test_each_network_goes_to_the_partition_of_its_events_even_after_an_interruption(
    site, monkeypatch, seen
):
    by_java = {name: next(by_network(own, 3))[0] for name, own in NETWORKS.items()}
    by_crc = {name: zlib.crc32(name.encode()) % 3 for name in NAMES}
    assert by_java[NAMES[3]] != by_crc[NAMES[3]]
    for name in seen:
        site.send(json.dumps(NETWORKS[name][-1:].to_pylist()).encode(), partition=by_crc[name])
    replay(site, in_windows(EVENTS, 0, 1))
    options = ServeSettings(**site.options, keyed=True)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):  # noqa: PT012
        patch.setattr(CheckpointStore, "clear", lambda *_, **__: 1 / 0)
        split_history(options, 3)
    split_history(options, 3)

    stores = [CheckpointStore(site.state / f"partition-{number}") for number in range(3)]
    held = [each.load(each.names())[1].snapshot.networks for each in stores]
    found = sorted((name, number) for number, names in enumerate(held) for name in names)
    assert found == sorted((by_crc if seen else by_java).items())
    assert len(files_naming(site.state, NAMES[0])) == 1
