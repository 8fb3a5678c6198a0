"""`add`, `save` and `load`, and the directory that they share with the commands."""

import json
from itertools import pairwise
from pathlib import Path

import pytest
from benchmarks.harness import flags

import streamdeen
from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.cli import main
from streamdeen.daemon.recovery import SourcePosition
from streamdeen.errors import EventsWarning, InputError, SettingsError, StateError
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.events import concatenate
from tests.support.streams import (
    SMALL,
    START,
    WIDTH,
    backtest,
    events_of,
    forecast,
    in_windows,
    small,
    teams,
    write_csv,
)

EVENTS = teams(windows=5)
END = START + 5 * WIDTH
pytestmark = pytest.mark.filterwarnings("error::streamdeen.errors.EventsWarning")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def expected():
    return forecast(EVENTS)


def fed(events, **changes):
    forecaster = streamdeen.Forecaster(**SMALL | changes)
    forecaster.add(events)
    return forecaster


def last_links(messages):
    return messages[-1 - messages[-1]["links_messages"] : -1]


def finished(forecaster, events):
    forecaster.add(events)
    forecaster.update([], until=END)
    return forecaster.forecast()


def replay(events, **options):
    assert main(["replay", write_csv(Path("e.csv"), events), *flags(**SMALL, **options)]) == 0
    return [json.loads(line) for line in Path(options["output"]).read_text().splitlines()]


def save_as_daemon(folder):
    updater = Updater(small())
    updater.add(EVENTS.slice(0, 150))
    list(updater.advance(START + 2 * WIDTH))
    position = SourcePosition({"in": None}, "out", {"in:0": 150}, {})
    CheckpointStore(Path(folder)).save(Checkpoint(updater.snapshot(), {"serve": position}))


@pytest.mark.parametrize("cuts", [[], [0, 1, 2, 59, 60, 61, 61, 200], range(7, 130, 7)], ids=str)
def test_any_split_into_batches_gives_the_answers_of_replay(cuts):
    with_a_gap = concatenate([in_windows(EVENTS, 0, 2), in_windows(EVENTS, 4, 5)])
    events = concatenate([with_a_gap, teams(3, 10, network="other")]).sort_by("time")
    forecaster, windows, whole = streamdeen.Forecaster(**SMALL), [], forecast(events)
    for first, end in pairwise([0, *cuts, len(events)]):
        windows += forecaster.add(events[first:end].to_pydict())
    assert max(each["window_start"] for each in windows) == END - WIDTH
    windows += forecaster.update([], until=END)
    for name in ("default", "other"):
        own = [each for each in whole if each["network"] == name]
        assert [x for x in windows if x["network"] == name] == [x for x in own if "closed" in x]
        assert forecaster.forecast(name) == last_links(own)


def test_add_folds_late_events_in_and_warns_of_those_that_it_leaves_out():
    forecaster = fed(EVENTS)
    forecaster.add(events_of(("late", "a0", 3 * WIDTH)))
    with pytest.warns(EventsWarning, match="1 events were left out: their window closed") as caught:
        forecaster.add(events_of(("lost", "a0", 0), ("on time", "a0", 5 * WIDTH)))
    assert caught[0].filename == __file__
    forecaster.update([], until=END + WIDTH)
    sources = set(forecaster.forecast_table()["src"].to_pylist())
    assert sources & {"late", "lost", "on time"} == {"late", "on time"}


def test_add_takes_nothing_of_a_batch_that_meets_a_cap(expected):
    forecaster = fed(EVENTS[:100], max_networks=1)
    with pytest.raises(InputError, match="one more than max_networks"):
        forecaster.add(concatenate([EVENTS[100:], events_of(("x", "y", 450, 1.0, "other"))]))
    assert finished(forecaster, EVENTS[100:]) == last_links(expected)


@pytest.mark.parametrize("method", ["update", "add"])
def test_events_of_a_window_that_update_closed_bring_a_warning(method):
    forecaster = streamdeen.Forecaster(**SMALL)
    forecaster.update(EVENTS[:60])
    forecaster.update(EVENTS[60:100])
    with pytest.warns(EventsWarning, match="^20 events came .* Use `add`") as caught:
        getattr(forecaster, method)(EVENTS[100:130])
    assert caught[0].filename == __file__


def test_a_restart_inside_a_window_changes_nothing(expected):
    renamed = EVENTS.rename_columns(["p", "q", "r", "weight", "network"])
    streamdeen.Forecaster(**SMALL, columns=["p", "q", "r"]).save("state")
    for batch in (renamed[:30], renamed[30:150], renamed[150:200]):
        before = streamdeen.Forecaster.load("state")
        before.add(batch)
        before.save("state")
    after = streamdeen.Forecaster.load(Path("state"))
    pairs = ["a0", "a0", "a0"], ["a1", "c7", "nobody"]
    assert after.forecast() == before.forecast()
    assert after.score(*pairs).tolist() == before.score(*pairs).tolist()
    assert after.explain(*pairs) == before.explain(*pairs)
    assert finished(after, renamed[200:]) == last_links(expected)
    assert len(CheckpointStore(Path("state")).names()) == 2


def test_scores_are_not_rounded_into_ties():
    p = fed(EVENTS, directed=True).score(["a0"] * 3, ["a1", "c7", "nobody"])
    assert all(each != float(f"{each:.4g}") for each in p)


def test_only_adjustable_settings_may_change():
    fed(EVENTS[:70]).save("state")
    assert len(finished(streamdeen.Forecaster.load("state", top_k=2), [])[0]["links"]) == 2
    with pytest.raises(SettingsError, match="made with directed=False, which cannot change"):
        streamdeen.Forecaster.load("state", directed=True)


def test_replay_continues_from_python(expected):
    fed(EVENTS[:150]).save("state")
    written = replay(EVENTS[150:], state="state", output="out")
    assert written == [each for each in expected if each["window_start"] > START + 2 * WIDTH]


def test_python_takes_a_turn_between_two_replays_and_no_output_is_lost(expected):
    first = replay(EVENTS[:120], state="state", output="out")
    forecaster = streamdeen.Forecaster.load("state")
    forecaster.save("state")
    assert replay(EVENTS[:120], state="state", output="out") == first
    forecaster = streamdeen.Forecaster.load("state")
    forecaster.add(EVENTS[120:150])
    forecaster.save("state")
    assert replay(EVENTS[150:], state="state", output="out") == expected


def test_a_daemons_state_is_continued_but_never_written_to(expected):
    save_as_daemon("state")
    save_as_daemon("keyed/partition-0")
    save_as_daemon("keyed/partition-1")
    files = set(Path().rglob("*.checkpoint"))
    forecaster = streamdeen.Forecaster.load("state")
    assert finished(forecaster, EVENTS[150:]) == last_links(expected)
    for directory in ("state", "keyed", "keyed/partition-1"):
        with pytest.raises(StateError, match=r"belongs to `serve`.* save to another directory"):
            forecaster.save(directory, overwrite=True)
    assert set(Path().rglob("*.checkpoint")) == files
    with pytest.raises(StateError, match="load one of its folders, such as keyed/partition-0"):
        streamdeen.Forecaster.load("keyed")
    assert streamdeen.Forecaster.load("keyed/partition-1").forecast()


def test_no_state_is_overwritten_unasked():
    first = fed(EVENTS[:70])
    first.save("state")
    second = streamdeen.Forecaster.load("state")
    second.add(EVENTS[70:130])
    second.save("state")
    for other in (first, streamdeen.Forecaster("1h")):
        with pytest.raises(StateError, match="does not continue, which would be lost"):
            other.save("state")
    with CheckpointStore(Path("state")).locked(), pytest.raises(StateError, match="is using"):
        second.save("state")
    first.save("state", overwrite=True)
    assert streamdeen.Forecaster.load("state").forecast() == first.forecast()
    assert len(CheckpointStore(Path("state")).names()) == 1


def test_a_damaged_checkpoint_gives_way_to_the_one_before():
    forecaster = fed(EVENTS[:70])
    forecaster.save("state")
    forecaster.save("state")
    Path("state", CheckpointStore(Path("state")).names()[0]).write_bytes(b"")
    streamdeen.Forecaster.load("state").save("state")
    assert streamdeen.Forecaster.load("state").forecast() == forecaster.forecast()


@pytest.mark.parametrize(("path", "cause"), [("missing", "No such file"), (".", "no checkpoint")])
def test_a_directory_without_state_is_named(path, cause):
    with pytest.raises(StateError, match=cause):
        streamdeen.Forecaster.load(path)


def test_evaluate_gives_the_figures_of_the_command():
    renamed = EVENTS.rename_columns(["p", "q", "r", "weight", "network"])
    assert streamdeen.evaluate(renamed, **SMALL, columns="p,q,r") == backtest(EVENTS, small())


def test_evaluate_names_what_is_wrong():
    with pytest.raises(InputError, match="no events"):
        streamdeen.evaluate([], "1h")
    with pytest.raises(InputError, match=r"already holds max_window_events$"):
        streamdeen.evaluate(EVENTS, **SMALL, max_window_events=1)
    with pytest.raises(SettingsError, match="comunities"):
        streamdeen.evaluate(EVENTS, "1h", comunities=3)
    with pytest.raises(EventsWarning, match="all the events fall in one window"):
        streamdeen.evaluate(EVENTS, "1y")
